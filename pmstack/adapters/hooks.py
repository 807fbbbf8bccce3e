"""The user's own way to refit: a function, or an ArviZ SamplingWrapper."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters import generations, matching, variables
from pmstack.adapters.generations import Groups
from pmstack.adapters.observations import Observations
from pmstack.arrays import SAMPLE_DIMS, Floats, Positions
from pmstack.errors import InputError

_WRAPPER_METHODS = ("sel_observations", "sample", "get_inference_data", "log_likelihood__i")


@dataclass(frozen=True, eq=False)
class Hook:
    """`Fit(..., refit=)`, with what is needed to read its answers."""

    refit: Any
    observations: Observations

    def __post_init__(self) -> None:
        if not (self.is_wrapper or callable(self.refit)):
            raise InputError(
                f"refit= is a {type(self.refit).__name__}. Pass a function of the held-out "
                "positions, or an ArviZ SamplingWrapper."
            )

    @property
    def is_wrapper(self) -> bool:
        return all(hasattr(self.refit, method) for method in _WRAPPER_METHODS)

    def __call__(self, holdout: Positions) -> tuple[Floats, Groups]:
        """The held-out log likelihood, (chain, draw, len(holdout)), and any groups of the refit."""
        answer = self._ask_wrapper(holdout) if self.is_wrapper else self.refit(holdout.copy())
        groups = generations.groups_of(answer)
        if isinstance(answer, xr.Dataset):
            groups = {"log_likelihood": answer}
        if groups is None:
            return self._from_array(answer, len(holdout)), {}
        try:
            several = len(groups.get("log_likelihood", ())) > 1
            names = [str(part.name) for part in self.observations.parts] if several else None
            matrix, layout = variables.log_likelihood(groups, names)
            order = matching.match(layout, self.observations, "the full fit")
        except InputError as error:
            raise InputError(
                "refit= must return the log likelihood of all points, the held-out ones too, "
                f"but {error}"
            ) from error
        return matrix.columns(order[holdout]).reshape(matrix.n_chains, -1, len(holdout)), groups

    def _ask_wrapper(self, holdout: Positions) -> Any:
        template = self.observations.template
        if len(holdout) == 1:
            index = generations.wrapper_index(int(holdout[0]), template)
        elif template.ndim == 1:
            index = holdout.copy()
        else:
            raise InputError(
                "a SamplingWrapper cannot be told to hold out several observations that have more "
                "than one dim. Pass a function as refit=."
            )
        kept, excluded = self.refit.sel_observations(index)
        refitted = self.refit.get_inference_data(self.refit.sample(kept))
        return self.refit.log_likelihood__i(excluded, refitted)

    @staticmethod
    def _from_array(answer: Any, count: int) -> Floats:
        chains = 1
        if isinstance(answer, xr.DataArray) and "draw" in answer.dims:
            answer = answer.transpose(*SAMPLE_DIMS, ..., missing_dims="ignore")
            chains = answer.sizes.get("chain", 1)
            answer = answer.values.reshape(chains * answer.sizes["draw"], -1)
        values = np.asarray(answer)
        if values.ndim == 1 and count == 1:
            values = values[:, None]
        if values.ndim == 3:
            chains = len(values)
        shaped = values.ndim in (2, 3) and values.shape[-1] == count and values.size > count
        if not shaped or values.dtype.kind not in "iuf":
            got = f"shape {values.shape}" if values.ndim else f"a {type(answer).__name__}"
            raise InputError(
                f"refit= returned {got}. It must return the log likelihood of the held-out points "
                f"under each draw, shape (draws, {count}), or an InferenceData with all points."
            )
        return values.astype(float).reshape(chains, -1, count)
