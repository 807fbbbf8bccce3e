"""The back end of a user's own function or ArviZ SamplingWrapper. It offers `Refitter`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.protocols import Refit, RefitDraws, Refitter, Terms
from pmstack.data import Groups, Observations, alignment, generations, log_likelihood, outcomes
from pmstack.errors import InputError
from pmstack.runtime import SAMPLE_DIMS, Entry, Floats, Positions

_WRAPPER_METHODS = ("sel_observations", "sample", "get_inference_data", "log_likelihood__i")


def recognises(supplied: Supplied) -> bool:
    return supplied.refit is not None


def extend(backend: Backend, supplied: Supplied) -> Backend:
    hook = Hook(supplied.refit, backend.get(Terms).observations)
    return backend | Backend.offering(Refitter, hook)


@dataclass(frozen=True, eq=False)
class Hook:
    """A `Refitter` that calls the user's `Fit(..., refit=)`, and reads its answers."""

    refit: Any
    observations: Observations

    tempers = False

    def __post_init__(self) -> None:
        if not (self.is_wrapper or callable(self.refit)):
            raise InputError(
                f"refit= is a {type(self.refit).__name__}. Pass a function of the held-out "
                "positions, or an ArviZ SamplingWrapper."
            )

    @property
    def is_wrapper(self) -> bool:
        return all(hasattr(self.refit, method) for method in _WRAPPER_METHODS)

    def entry(self, work: Hashable) -> Entry[Any]:
        return Entry.for_owner(self.refit, work)

    def __call__(
        self, held_out: Positions, powers: Floats, seed: int, sizes: Sequence[int] = ()
    ) -> Refit:
        values, groups = self._ask(held_out)
        predictive = outcomes.predicted_values(groups, self.observations, held_out)
        return Refit(values.reshape(-1, len(held_out)), RefitDraws(held_out, None, predictive))

    def _ask(self, held_out: Positions) -> tuple[Floats, Groups]:
        """The held-out log likelihood, (chain, draw, len(held_out)), and the refit's groups."""
        answer = self._ask_wrapper(held_out) if self.is_wrapper else self.refit(held_out.copy())
        groups = generations.groups_of(answer)
        if isinstance(answer, xr.Dataset):
            groups = {"log_likelihood": answer}
        if groups is None:
            return self._from_array(answer, len(held_out)), {}
        try:
            several = len(groups.get("log_likelihood", ())) > 1
            names = self.observations.names if several else None
            matrix, layout = log_likelihood.stored_matrix(groups, names)
            order = alignment.match(layout, self.observations, "the full fit")
        except InputError as error:
            raise InputError(
                "refit= must return the log likelihood of all points, the held-out ones too, "
                f"but {error}"
            ) from error
        return matrix.columns(order[held_out]).reshape(matrix.n_chains, -1, len(held_out)), groups

    def _ask_wrapper(self, held_out: Positions) -> object:
        """The held-out log likelihood from a SamplingWrapper, called as ArviZ would call it."""
        template = self.observations.template
        if len(held_out) == 1:
            index = generations.wrapper_index(int(held_out[0]), template)
        elif template.ndim == 1:
            index = held_out.copy()
        else:
            raise InputError(
                "a SamplingWrapper cannot be told to hold out several observations that have more "
                "than one dim. Pass a function as refit=."
            )
        training, excluded = self.refit.sel_observations(index)
        refitted = self.refit.get_inference_data(self.refit.sample(training))
        return self.refit.log_likelihood__i(excluded, refitted)

    @staticmethod
    def _from_array(answer: object, count: int) -> Floats:
        """An answer that is a bare array, as (chain, draw, count)."""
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
