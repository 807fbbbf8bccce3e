"""The `Describer` of a PyMC model. It predicts by copies that have another outcome."""

from dataclasses import replace
from functools import cached_property

from pmstack.backends.protocols import Described
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.backends.pymc.new_rows import stand_ins
from pmstack.backends.pymc.new_rows.inputs import NewInputs
from pmstack.backends.pymc.new_rows.prepared import PreparedModel
from pmstack.backends.pymc.predictor import ModelPredictor
from pmstack.data import NewData
from pmstack.errors import InputError
from pmstack.runtime import Array, Positions

_NO_CHANGE = NewData({}, None, {})


class ModelDescriber:
    """A `Describer`. `order` is the model's position of each of the fit's observations."""

    def __init__(self, predictor: ModelPredictor, order: Positions) -> None:
        self.predictor, self.order = predictor, order
        self.n_chains, self.n_draws = predictor.n_chains, predictor.n_draws
        self._of_variables: dict[str, ModelPredictor] = {}

    @cached_property
    def _uncensored(self) -> ModelPredictor:
        fitted = stand_ins.uncensored(self.predictor.fitted)
        return self.predictor if fitted is self.predictor.fitted else ModelPredictor(fitted)

    def describe(self, new: NewData | None, variable: str | None) -> Described | None:
        predictor = self._uncensored
        fitted = self.predictor.fitted
        if (
            new is not None
            and new.future
            and fitted.lags
            and (variable or predictor.fitted is not fitted)
        ):
            raise InputError(
                "its outcome is fed back through lags=, so only that outcome itself can be "
                "forecast, with any censoring. Use sample()."
            )
        if variable is not None:
            if variable not in self._of_variables:
                stand_in = stand_ins.of_variable(predictor.fitted, variable)
                self._of_variables[variable] = ModelPredictor(stand_in)
            if new is not None:
                inputs = {k: v for k, v in new.inputs.items() if k not in predictor.fitted.names}
                new = replace(new, inputs=inputs)
            predictor = self._of_variables[variable]
        if new is not None:
            prepared = predictor.prepare(new)
            if variable is not None and isinstance(prepared, PreparedModel):
                stand_ins.require_by_row(prepared.graph, variable)
            return prepared
        # A joint or imputed outcome is drawn at the fitted rows in a way of its own.
        if any(likelihood.derived for likelihood in predictor.fitted.likelihoods):
            return None
        try:
            return predictor.prepare(_NO_CHANGE)
        except InputError as error:
            log_fallback("the likelihood at the fitted rows, to simulation", str(error))
            return None

    def fitted_inputs(self) -> dict[str, Array]:
        outcomes = self._uncensored.outcomes
        names = outcomes.fitted.names
        used, _ = outcomes.names_behind(
            [outcomes.random[name] for name in names if name in outcomes.random]
        )
        inputs = {name: outcomes.known[name] for name in used if name not in names}
        along = NewInputs(outcomes, _NO_CHANGE).axes
        for name, values in inputs.items():
            if 0 in along(name) and len(values) == len(self.order):
                inputs[name] = values[self.order]
        return inputs

    def classes(self) -> None:
        """None: PyMC has only their numbers."""
