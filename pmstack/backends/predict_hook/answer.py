"""`Answer`: what a hook returned for new rows, read as outcomes and perhaps their densities."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmstack.backends.predict_hook.fitted import Fitted
from pmstack.backends.predict_hook.rows import laid_out
from pmstack.data import NewData, Observations, generations
from pmstack.errors import InputError
from pmstack.montecarlo import log_mean_exp
from pmstack.psis.matrix import take_draws
from pmstack.runtime import SAMPLE_DIMS, Array, Floats, Positions

Variables = Mapping[Any, Any]

_DRAWS = ("predictions", "posterior_predictive")
_WITH_DENSITY = (
    "Put the outcome among the new data, and let predict= return an InferenceData whose "
    "log_likelihood and observed_data are of the new rows."
)


class Answer:
    """The checked answer of one call of a user's `predict=`, in the place of a `Prepared` model.

    `outcomes` has the draws of each scored variable, (chain, draw, rows...). A log likelihood that
    came with them is read only when a density is asked for, so a bad one does not stop predictions.
    """

    def __init__(self, returned: object, fitted: Fitted, new: NewData) -> None:
        self.fitted, self.new = fitted, new
        self.groups = _groups(returned, fitted)
        group = next(name for name in _DRAWS if name in self.groups)
        self.outcomes = [
            self._outcome(self._variable(group, number), number)
            for number in range(len(fitted.outcome_names))
        ]
        if len({array.shape[:2] for array in self.outcomes}) > 1:
            raise InputError(
                f"its predict= returned other numbers of draws for each of {fitted.outcome_names}. "
                "Draw them together."
            )

    def with_rows(self, new: NewData) -> "Answer":
        """The same answer for the same rows, whose outcomes may now be known."""
        answer = copy.copy(self)
        answer.new = new
        return answer

    @property
    def templates(self) -> list[xr.DataArray]:
        return list(Observations.from_arrays(self.outcomes).parts)

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        return [take_draws(array.variable, positions) for array in self.outcomes]

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        arrays = []
        for number, template in enumerate(self.templates):
            given = None if outcomes is None else outcomes[number]
            if given is not None and given.shape != template.shape:
                raise InputError(
                    f"the new outcome has shape {given.shape}, and its predictions have "
                    f"{template.shape}. Give one value for each row."
                )
            echoed = self._observed(number, template)
            width, fitted_values = self.fitted.width(number), self.fitted.values_of(number)
            # Unless they are confirmed, the fitted values are more likely left over than meant.
            is_unknown = echoed is None or _are_same(echoed.reshape(-1, width), fitted_values)
            if given is None and is_unknown:
                raise InputError(
                    f"this needs the new outcome. Put it among the data as {template.name!r}, or "
                    "pass observed=."
                )
            if width > 1:
                template = template.isel({template.dims[-1]: 0}, drop=True)
            attrs: dict[str, Any] = {"observed": _as_numbers(echoed if given is None else given)}
            try:
                self._require_density_of(given, echoed, number)
                values = self._density(number, template)
            except InputError as error:
                values, attrs["lacking"] = np.full(template.shape, np.nan), str(error)
            arrays.append(template.copy(data=values).assign_attrs(attrs))
        return arrays

    def _variable(self, group: str, number: int) -> Any:
        """One scored variable in a group: by name, or the only one there."""
        variables, aliases = self.groups[group], self.fitted.aliases[number]
        names = [name for name in aliases if name in variables]
        if not names and len(variables) == len(self.fitted.aliases) == 1:
            names = list(variables)
        if not names:
            raise InputError(
                f"its predict= returned {list(variables)} as {group}. Name the outcome "
                f"{aliases[0]!r} there."
            )
        return variables[names[0]]

    def _outcome(self, returned: Any, number: int) -> xr.DataArray:
        array = laid_out(returned, self.fitted, number, self.new, self.fitted.width(number))
        finite = np.isfinite(array.values).all(axis=(0, 1))
        if not finite.all():
            where = Observations.from_arrays([array]).label(int(finite.argmin()))
            raise InputError(
                f"its predict= returned NaN or inf at {where}. Check the new data of that row."
            )
        return array

    def _observed(self, number: int, template: xr.DataArray) -> Array | None:
        """The outcome whose log likelihood it has returned, if it says."""
        if "observed_data" not in self.groups:
            return None
        try:
            values = self._variable("observed_data", number).expand_dims(SAMPLE_DIMS)
            width = self.fitted.width(number)
            values = laid_out(values, self.fitted, number, self.new, width, fewest_draws=1)[0, 0]
        except InputError:  # those of the fitted rows, in a fit that was extended
            return None
        return values.values if values.shape == template.shape else None

    def _require_density_of(self, given: Array | None, echoed: Array | None, number: int) -> None:
        """The function sees only the data, so it must be shown to have read these outcomes."""
        if "log_likelihood" not in self.groups:
            raise InputError(f"its predict= returned no log likelihood. {_WITH_DENSITY}")
        if given is None or (echoed is None and self.new.observed is None):
            return
        read = self.new.inputs.get(self.fitted.outcome_names[number]) if echoed is None else echoed
        if not _are_same(read, given):
            raise InputError(
                f"the log likelihood from its predict= may be of other outcomes. {_WITH_DENSITY}"
            )

    def _density(self, number: int, template: xr.DataArray) -> Floats:
        terms = laid_out(self._variable("log_likelihood", number), self.fitted, number, self.new, 1)
        if terms.shape[2:] != template.shape or not (terms < np.inf).all():
            raise InputError(
                "the log likelihood from its predict= has NaN or +inf, or other rows than its "
                "draws. Check it."
            )
        values = terms.values.astype(float).reshape(-1, template.size)
        return log_mean_exp(values).reshape(template.shape)


def _groups(returned: object, fitted: Fitted) -> Mapping[str, Variables]:
    """From an InferenceData, from draws by name, or from the draws of a lone outcome."""
    groups = generations.groups_of(returned)
    if groups is None:
        variables = returned if isinstance(returned, Mapping) else {fitted.aliases[0][0]: returned}
        return {"predictions": variables}
    if not any(name in groups for name in _DRAWS):
        raise InputError(
            f"its predict= returned the groups {list(groups)}. It must have the draws at the new "
            "rows as predictions or posterior_predictive."
        )
    return groups


def _are_same(values: Any, others: Any) -> bool:
    """But for the rounding of single precision."""
    values, others = _as_numbers(values), _as_numbers(others)
    return values.shape == others.shape and np.allclose(values, others, rtol=1e-5, atol=1e-8)


def _as_numbers(values: Any) -> Floats:
    """Classes that are given by name are NaN: only a model knows their codes."""
    values = np.asarray(values)
    return values.astype(float) if values.dtype.kind in "biuf" else np.full(values.shape, np.nan)
