"""New rows, by a copy of the model in which each BART variable is a function of its X.

The number of a draw's trees is a parameter of that copy, so they stay with that draw's others.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable

from pmstack.backends.protocols import Described
from pmstack.backends.pymc.describer import ModelDescriber
from pmstack.backends.pymc.graph import building, quiet
from pmstack.backends.pymc.model.copies import private_copy, with_replaced
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.packages.bart.forests import Forests
from pmstack.backends.pymc.packages.bart.variables import Bart, inputs_of
from pmstack.backends.pymc.predictor import ModelPredictor
from pmstack.data import NewData
from pmstack.errors import InputError, warn
from pmstack.runtime import SAMPLE_DIMS, Array, Positions


class Paired(NamedTuple):
    """A variable's trees. `numbers` has the forest of each draw, (chain, draw), or −1 for none."""

    bart: Bart
    forests: Forests
    numbers: Positions


class SumOfTrees(Op):
    """One forest's values at some rows, (outputs, rows)."""

    def __init__(self, forests: Forests, n_columns: int) -> None:
        self.forests, self.n_columns = forests, n_columns

    def make_node(self, inputs: Variable, number: Variable) -> Apply:
        shape = self.forests.value.shape[1], None
        return Apply(self, [inputs, number], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: list[list[Any]]) -> None:
        rows, number = inputs
        if rows.shape[1] != self.n_columns:
            raise ValueError(f"its trees take {self.n_columns} columns, and not {rows.shape[1]}")
        output_storage[0][0] = self.forests.at(rows, np.reshape(number, 1))[0].copy()


def chains_with_trees(variables: Sequence[Paired]) -> Positions:
    """Only whole chains are used, so that the draws are not selected by their values."""
    whole = np.array([(paired.numbers >= 0).all(axis=1) for paired in variables])
    if not whole.all(axis=0).any():
        name = variables[int(whole.sum(axis=1).argmin())].bart.name
        raise InputError(
            f"new rows need the trees of {name!r}, and its model has none that give the fit's "
            "draws. pymc-bart keeps them in the model that was sampled, and not in the fit. Pass "
            "that very model, with the chains as pm.sample returned them, or sample this one."
        )
    return np.flatnonzero(whole.all(axis=0))


def warn_of_lost_chains(variables: Sequence[Paired]) -> None:
    if not variables:
        return
    n_kept, n_chains = len(chains_with_trees(variables)), len(variables[0].numbers)
    if n_kept < n_chains:
        sentence = (
            f"New rows of the model with the trees {variables[0].bart.name!r} rest on just "
            f"{n_kept} of its {n_chains} chains, as it has not kept the others' trees. pymc-bart "
            "0.13 loses them when chains run in one process: build the model again, and sample it "
            "with cores=2 or more."
        )
        warn([sentence])


def with_trees(fitted: FittedModel, variables: Sequence[Paired]) -> FittedModel:
    """The copy, with as many draws: a chain that has no trees is replaced by one that has."""
    chains = np.resize(chains_with_trees(variables), fitted.n_chains)
    posterior = fitted.posterior.isel(chain=chains).assign_coords(chain=np.arange(len(chains)))
    model, sums = private_copy(fitted.model), {}
    model.name = ""  # or it would be put before the new names
    with building, quiet():
        for bart, forests, numbers in variables:
            rv = model[bart.name]
            with model:
                number = pm.DiscreteUniform(f"{bart.name} forest", 0, len(forests.roots))
            posterior[number.name] = SAMPLE_DIMS, numbers[chains]
            values = SumOfTrees(forests, bart.inputs.shape[1])(inputs_of(rv), number)
            sums[rv] = (values if bart.outputs else values[0]).astype(rv.dtype)
        grown = FittedModel(with_replaced(model, sums), fitted.names, posterior)
    grown.lags = fitted.lags
    return grown


class BartPredictor(ModelPredictor):
    """A `Predictor` that reads the trees only when there are rows to predict."""

    def __init__(self, fitted: FittedModel, paired: Callable[[], Sequence[Paired]]) -> None:
        super().__init__(fitted)
        self.paired = paired

    @cached_property
    def by_trees(self) -> ModelPredictor:
        return ModelPredictor(with_trees(self.fitted, self.paired()))

    def prepare(self, new: NewData) -> Described:
        warn_of_lost_chains(self.paired())
        return self.by_trees.prepare(new)


class BartDescriber(ModelDescriber):
    """A `Describer`. The fitted rows have the fit's own draws, and need no trees."""

    def __init__(self, predictor: BartPredictor, order: Positions) -> None:
        super().__init__(ModelPredictor(predictor.fitted), order)
        self._predictor = predictor

    @cached_property
    def _by_trees(self) -> ModelDescriber:
        return ModelDescriber(self._predictor.by_trees, self.order)

    def describe(self, new: NewData | None, variable: str | None) -> Described | None:
        if new is None:
            return super().describe(None, variable)
        warn_of_lost_chains(self._predictor.paired())
        return self._by_trees.describe(new, variable)

    def fitted_inputs(self) -> dict[str, Array]:
        return self._by_trees.fitted_inputs()
