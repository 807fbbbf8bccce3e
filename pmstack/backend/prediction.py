"""Draw a PyMC model's outcome, or evaluate its density, given draws of its parameters.

Parameters are arguments of the compiled functions, so none can be drawn from its prior by mistake.
"""

from collections.abc import Hashable
from functools import cached_property

from pytensor.graph.traversal import ancestors

from pmstack.arrays import Array
from pmstack.backend.fitted import FittedModel
from pmstack.backend.forward import given_parameters
from pmstack.backend.graphs import Draws, PerDraw
from pmstack.backend.inputs import NewInputs
from pmstack.backend.new_data import NewData, Prepared
from pmstack.backend.resized import Resized


class Predictor:
    """For the data that were fitted, and for new data."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted

    @cached_property
    def _in_sample(self) -> PerDraw:
        model = self.fitted.constrained
        return PerDraw(model.value_vars, given_parameters(model, self.fitted.names))

    def replicate(self, draws: Draws, count: int, seed: int) -> list[Array]:
        """Each scored variable at the fitted data, (count, ...)."""
        return self._in_sample(draws, count, seed)

    def input_names(self) -> set[str]:
        model = self.fitted.model
        return {variable.name for variable in model.data_vars + model.observed_RVs}

    def outcome_names(self) -> list[list[str]]:
        """For each scored variable, the names under which new data can hold it."""
        model = self.fitted.model
        values = [[model.rvs_to_values[model[name]]] for name in self.fitted.names]
        return [
            [name, *(data.name for data in model.data_vars if data in ancestors(value))]
            for name, value in zip(self.fitted.names, values, strict=True)
        ]

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        """See `NewData.lengths`."""
        return NewInputs(self.fitted, new).lengths()

    def prepare(self, new: NewData) -> Prepared:
        return Resized(self.fitted, new)
