"""The `Predictor` of a PyMC model: its outcome at new rows."""

from collections.abc import Hashable
from functools import cached_property

from pmstack.backends.protocols import Described, Names
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.new_rows import by_conditional
from pmstack.backends.pymc.new_rows.inputs import NewInputs
from pmstack.backends.pymc.new_rows.new_graph import NewGraph
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.prepared import PreparedModel
from pmstack.backends.pymc.new_rows.request import Request
from pmstack.backends.pymc.time import forecast
from pmstack.data import NewData
from pmstack.errors import InputError


class ModelPredictor:
    """A `Predictor`, for inputs that the model holds in `pm.Data`."""

    takes_frames = False

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.n_chains, self.n_draws = fitted.n_chains, fitted.n_draws
        self._validated: dict[Request, NewGraph] = {}
        self._forecast: tuple[Hashable, Described] | None = None  # the last one

    @cached_property
    def names(self) -> Names:
        outcomes = self.outcomes
        inputs = {*outcomes.inputs, *(name.removesuffix("_observed") for name in outcomes.inputs)}
        observed = [
            outcomes.outcome_names(name) if name in outcomes.observed else []
            for name in self.fitted.names
        ]
        along = NewInputs(outcomes, NewData({}, None, {})).axes
        places = {dim: at for t in self.fitted.templates for at, dim in enumerate(t.dims)}
        axes = {
            name: {axis: places[keys[0]] for axis, keys in along(name).items()}
            for name in outcomes.inputs
        }
        return Names(inputs, dim_names(self.fitted), observed, axes)

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        return NewInputs(self.outcomes, new).lengths()

    def prepare(self, new: NewData) -> Described:
        if len(self.outcomes.observed) < len(self.fitted.names):
            raise InputError(
                "a Potential has no outcome that new rows could give or get. Write it as an "
                "observed variable, such as pm.Censored or pm.CustomDist."
            )
        if new.future is not None:
            key = new.digest, new.future.size
            if not new.digest or self._forecast is None or self._forecast[0] != key:
                self._forecast = key, forecast.prepare(self.outcomes, new, self._validated)
            return self._forecast[1]
        if (name := by_conditional.find_conditional(self.fitted, new)) is not None:
            return by_conditional.ByConditional(self.fitted, new, name)
        return PreparedModel(self.outcomes, new, self._validated)

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes(self.fitted)


def dim_names(fitted: FittedModel) -> set[str]:
    """The model's dims, and those that ArviZ makes up for an outcome that has none."""
    made_up = {f"{name}_dim_{axis}" for name in fitted.names for axis in range(2)}
    return set(fitted.model.dim_lengths) | made_up
