"""The back end of a user's own function for new rows. It offers `Simulator` and `Predictor`."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from pmstack.backends.offers import Backend
from pmstack.backends.predict_hook import plausibility
from pmstack.backends.predict_hook.answer import Answer
from pmstack.backends.predict_hook.fitted import Fitted
from pmstack.backends.protocols import Names, Predictor, Simulator
from pmstack.data import NewData, axis_key
from pmstack.errors import InputError, first_line


def protocols(predict: object, fitted: Fitted) -> Backend:
    if not callable(predict):
        raise InputError(
            f"predict= is a {type(predict).__name__}. Pass a function from new data to draws of "
            "the outcome."
        )
    hook = PredictHook(predict, fitted)
    return Backend.offering(Simulator, hook) | Backend.offering(Predictor, hook)


@dataclass(frozen=True, eq=False)
class PredictHook:
    """Calls the user's `Fit(..., predict=)`, once for each set of new rows."""

    predict: Callable[[Any], object]
    fitted: Fitted

    takes_frames = True
    # The function chooses its number of draws anew at each call: `outcomes` shows it.
    n_chains = n_draws = 0

    @property
    def names(self) -> Names:
        dims = {str(dim) for part in self.fitted.layout.parts for dim in part.dims}
        return Names(set(), dims, [[name] for name in self.fitted.outcome_names], {})

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        """Only `coords` can tell, as nothing is known of the function's inputs."""
        layout = self.fitted.layout
        return {
            key: len(new.coords[str(dim)])
            for number, part in enumerate(layout.parts)
            for axis, dim in enumerate(part.dims)
            if dim in new.coords
            for key in (dim, axis_key(layout.names, number, axis))
        }

    def outcomes(self, new: NewData) -> list[xr.DataArray]:
        return self.prepare(new).outcomes

    def prepare(self, new: NewData) -> Answer:
        if self not in new.given.answers:
            answer = Answer(self._called(new.given.data), self.fitted, new)
            plausibility.check(answer.outcomes, self.fitted)
            new.given.answers[self] = answer
        return new.given.answers[self].with_rows(new)

    def _called(self, data: object) -> object:
        try:
            return self.predict(copy.deepcopy(data))  # the other models' data must not change
        except Exception as error:
            raise InputError(
                f"its predict= raised {first_line(error)}. It got the new data as a "
                f"{type(data).__name__}. Mend the function, or give the data all that it reads."
            ) from error
