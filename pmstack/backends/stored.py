"""The back end of draws that are stored, in memory or in a file. It offers `Terms`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.protocols import Given, Terms
from pmstack.data import (
    Diagnosis,
    Groups,
    Observations,
    approximations,
    log_likelihood,
)
from pmstack.errors import InputError
from pmstack.montecarlo.effective_size import ess
from pmstack.montecarlo.r_hat import r_hat
from pmstack.psis.matrix import Matrix
from pmstack.runtime import SAMPLE_DIMS, Array, Floats, Positions

# The mean ESS settles long before this many, and a file may hold millions.
_ESS_PARAMETERS = 32
_READ_WHOLE = 1 << 20


def recognises(supplied: Supplied) -> bool:
    return supplied.model is None


def extend(backend: Backend, supplied: Supplied) -> Backend:
    matrix, layout = log_likelihood.stored_matrix(supplied.groups, supplied.var_name)
    terms = StoredTerms(matrix, layout, supplied.groups, supplied.log_ratio, supplied.given)
    return backend | Backend.offering(Terms, terms)


@dataclass(eq=False)
class StoredTerms:
    """The `Terms` of a stored log likelihood. `given_ratio` is `Fit(..., log_ratio=)`."""

    matrix: Matrix
    observations: Observations
    groups: Groups
    given_ratio: ArrayLike | None = None
    given: Given = Given.NOTHING
    weights: Floats | None = None
    notes: tuple[Diagnosis, ...] = ()

    def of_units(self, members: list[Positions]) -> Floats:
        return log_likelihood.sums(self.matrix, self.observations, members)

    @cached_property
    def r_eff(self) -> float:
        """The mean relative ESS of the posterior's parameters; 1 without chains or a posterior."""
        draws = self._parameters
        sizes = ess(draws) if len(draws) else np.empty(0)
        known = sizes[sizes > 0]
        return float(known.mean() / draws[0].size) if known.size else 1.0

    @cached_property
    def parameter_r_hat(self) -> float:
        return float(np.fmax.reduce([np.nan, *map(r_hat, self._parameters)]))

    @cached_property
    def _parameters(self) -> Floats:
        return _some_parameters(self.groups.get("posterior"))

    @cached_property
    def approximate(self) -> bool:
        return self.given_ratio is not None or approximations.is_approximate(self.groups)

    @cached_property
    def log_ratio(self) -> Floats | None:
        if self.given_ratio is not None:
            return _checked_log_ratio(self.given_ratio, self.matrix.n_draws)
        return self._inferred_log_ratio() if self.approximate else None

    def _inferred_log_ratio(self) -> Floats | None:
        """An approximation's log ratio where the user gave none, if it can be had."""
        return approximations.stored_ratio(self.groups)


def _some_parameters(posterior: xr.Dataset | None) -> Floats:
    """Draws of a few values spread evenly over the posterior, (parameters, chain, draw)."""
    if posterior is None or posterior.sizes.get("chain", 0) < 2:
        return np.empty((0, 0, 0))
    variables = [
        array.variable
        for array in posterior.data_vars.values()
        if set(SAMPLE_DIMS) <= set(array.dims) and array.dtype.kind in "biuf"
    ]
    shape = (posterior.sizes["chain"], posterior.sizes.get("draw", 0))
    if not variables or shape[1] < 4:
        return np.empty((0, 0, 0))
    offsets = np.cumsum([0] + [variable.size // np.prod(shape) for variable in variables])
    picks = np.linspace(0, offsets[-1] - 1, min(offsets[-1], _ESS_PARAMETERS)).round()
    rows: list[Array] = []
    for variable, start, end in zip(variables, offsets, offsets[1:], strict=False):
        if (within := picks[(start <= picks) & (picks < end)] - start).size:
            rows.extend(_values_at(variable, within.astype(int)))
    draws = np.array(rows, dtype=float).reshape(-1, *shape)
    return draws[np.isfinite(draws).all(axis=(1, 2))]


def _values_at(variable: xr.Variable, picks: Positions) -> list[Array]:
    """A variable's draws, (chain, draw), at each flat position along its other dims."""
    sizes = {dim: size for dim, size in variable.sizes.items() if dim not in SAMPLE_DIMS}
    places = [np.unravel_index(pick, tuple(sizes.values())) for pick in picks]
    if variable.size <= _READ_WHOLE:  # from a file, each pick would unpack it again
        values = variable.compute().transpose(..., *SAMPLE_DIMS).values
        return [values[at] for at in places]
    selected = (variable.isel(dict(zip(sizes, at, strict=True))).compute() for at in places)
    return [draws.transpose(*SAMPLE_DIMS).values for draws in selected]


def _checked_log_ratio(log_ratio: ArrayLike, n_draws: int) -> Floats:
    """`Fit(..., log_ratio=)`, flattened as the draws are."""
    if isinstance(log_ratio, xr.DataArray):
        log_ratio = log_ratio.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")
    values = np.asarray(log_ratio).ravel()
    if values.dtype.kind not in "iuf" or values.size != n_draws or not np.isfinite(values.max()):
        raise InputError(
            f"log_ratio= must be one number for each of its {n_draws} draws, none NaN or +inf: the "
            "log posterior less the approximation's log density."
        )
    return values.astype(float)
