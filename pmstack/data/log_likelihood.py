"""Which of a fit's observed variables are scored, and their log likelihood in checked blocks."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pmstack.data.generations import Groups
from pmstack.data.observations import Observations
from pmstack.errors import InputError, remedy_for
from pmstack.montecarlo import log_mean_exp
from pmstack.psis.matrix import JoinedMatrix, Matrix, VariableMatrix
from pmstack.runtime import Floats, Positions, VarName, as_names

# Of a bare array, which any var_name is taken to mean.
UNNAMED = "log_likelihood"
_COMPUTE_IT = (
    "Run pm.compute_log_likelihood(idata, model=model) first, or pass pmstack.Fit(idata, model). "
    "For a likelihood that is written as a Potential, give its name too, as var_name=."
)


def stored_matrix(groups: Groups, var_name: VarName) -> tuple[Matrix, Observations]:
    """The chosen variables of the stored log likelihood."""
    dataset = groups.get("log_likelihood")
    if not dataset and UNNAMED in groups.get("sample_stats", ()):  # where ArviZ kept it until 0.7
        dataset = groups["sample_stats"][[UNNAMED]]
    if dataset is None or not dataset.data_vars:
        raise InputError(
            "it has no log_likelihood group. "
            + remedy_for(
                _COMPUTE_IT,
                "Add it where the model was fitted (PyMC has compute_log_likelihood for that), and "
                "save the fit again.",
            )
        )
    names = chosen([str(name) for name in dataset.data_vars], var_name)
    arrays = [_with_sample_dims(dataset[name]) for name in names]
    parts: list[Matrix] = [VariableMatrix(array.variable) for array in arrays]
    if not parts[0].n_draws:
        raise InputError("its log likelihood has no draws. Check how the draws were selected.")
    return parts[0] if len(parts) == 1 else JoinedMatrix(parts), Observations.from_arrays(arrays)


def chosen(available: list[str], var_name: VarName) -> list[str]:
    """The observed variables that `var_name` asks for."""
    if var_name is None or available == [UNNAMED]:
        if len(available) > 1:
            raise InputError(
                f"it has several observed variables, {available}. "
                + remedy_for(
                    f"Choose one with var_name=, or score them all with var_name={available}.",
                    "Choose one with --var-name, and repeat that to score several.",
                )
            )
        return available
    names = as_names(var_name)
    if not names or len(set(names)) < len(names):
        given = remedy_for(f"var_name={names}", "--var-name")
        raise InputError(f"{given} must name each variable once, from {available}.")
    for name in names:
        if name not in available:
            raise InputError(
                f"it has no observed variable {name!r}, only {available}. Where models name "
                "theirs differently, "
                + remedy_for("use Fit(..., var_name=) for each.", "give them one name.")
            )
    return names


def _with_sample_dims(array: xr.DataArray) -> xr.DataArray:
    for dim in ("sample", "__sample__"):
        if dim in array.dims and "draw" not in array.dims:
            stacked = [name for name, coord in array.coords.items() if dim in coord.dims]
            array = array.drop_vars(stacked).rename({dim: "draw"})
    if "draw" not in array.dims:
        raise InputError(
            f"its log likelihood {array.name!r} has dims {array.dims}, none of them 'draw'. Name "
            "the dims of the draws 'chain' and 'draw'."
        )
    if "chain" not in array.dims:
        array = array.drop_vars("chain", errors="ignore").expand_dims("chain")
    return array


def valid_blocks(
    matrix: Matrix, units: Observations, positions: Positions | None = None
) -> Iterator[tuple[Positions, Floats]]:
    """`Matrix.blocks`, each of them checked."""
    for block_positions, log_p in matrix.blocks(positions):
        require_valid(log_p, block_positions, units)
        yield block_positions, log_p


def lpd_i(matrix: Matrix, units: Observations) -> Floats:
    """Each observation's log predictive density, with nothing held out."""
    out = np.empty(matrix.n_obs)
    for positions, log_p in valid_blocks(matrix, units):
        out[positions] = log_mean_exp(log_p)
    return out


def sums(
    matrix: Matrix, layout: Observations, members: list[Positions], weights: Floats | None = None
) -> Floats:
    """Over each of some disjoint sets of observations, (draws, sets)."""
    out, set_of = np.zeros((matrix.n_draws, len(members))), np.zeros(matrix.n_obs, np.intp)
    set_of[wanted := np.concatenate(members)] = np.repeat(
        range(len(members)), list(map(len, members))
    )
    for positions, log_p in valid_blocks(matrix, layout, np.sort(wanted)):
        log_p = log_p if weights is None else weighted(log_p, weights[positions])
        order = np.argsort(set_of[positions], kind="stable")
        present, starts = np.unique(set_of[positions][order], return_index=True)
        out[:, present] += np.add.reduceat(log_p[:, order], starts, axis=1)
    return out


def weighted(log_p: Floats, weights: Floats) -> Floats:
    """A weight of 0 takes away even a term of -inf."""
    return np.where(weights > 0, log_p, 0) * weights


def require_valid(log_p: Floats, positions: Positions, units: Observations) -> None:
    """Refuse NaN and +inf in the (draws, len(positions)) log likelihood."""
    invalid = ~(log_p < np.inf)
    if invalid.any():
        column = int(np.argmax(invalid.any(axis=0)))
        kind = "NaN" if np.isnan(log_p[:, column]).any() else "+inf"
        raise InputError(
            f"the log likelihood is {kind} at {units.label(positions[column])} "
            f"({invalid[:, column].sum()} of {len(log_p)} draws). Check that the model's "
            "parameters stay in their support there."
        )
