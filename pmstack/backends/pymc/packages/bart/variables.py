"""A model's BART variables, and a copy of the model that shares nothing with them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc_bart.bart import BARTRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import constant_value
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.errors import InputError
from pmstack.runtime import Floats, Mask, Positions

# What the package's sampler reads from the op, besides the data. Only 0.11 has the last.
_OPTIONS = ("m", "alpha", "beta", "response", "split_prior", "split_rules", "separate_trees")
# Places among the inputs of the op.
_SIZE, _X, _Y = 1, 2, 3


class PrivateBART(BARTRV):
    """The package's op, without the user's data and trees that it keeps on its class."""


@dataclass(frozen=True, eq=False)
class Bart:
    """One BART variable as it was defined. `inputs` are (rows, columns), and `response` is its Y.

    `outputs` is (k,) for a variable of shape (k, rows), and else empty.
    """

    name: str
    inputs: Floats
    response: Floats
    outputs: tuple[int, ...]
    options: dict[str, Any]

    @classmethod
    def from_variable(cls, model: pm.Model, rv: Variable) -> "Bart":
        data = [rv.owner.inputs[_X], rv.owner.inputs[_Y]]
        if not set(model.basic_RVs).isdisjoint(ancestors(data)):
            raise InputError(
                f"the X or Y of its trees {rv.name!r} is random, and pymc-bart grows them on just "
                "one draw of that. Give them data, and fit the model again."
            )
        op = rv.owner.op
        outputs = tuple(constant_value(rv.owner.inputs[_SIZE]).tolist()) if rv.ndim > 1 else ()
        options = {key: getattr(op, key) for key in _OPTIONS if hasattr(op, key)}
        inputs, response = map(constant_value, data)
        inputs = inputs.reshape(inputs.shape[-2:])
        if response.size == len(inputs):
            response = response.ravel()
        return cls(rv.name, inputs.astype(float), response.astype(float), outputs, options)

    @property
    def n_rows(self) -> int:
        return len(self.inputs)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.outputs, self.n_rows)

    def at_rows(self, rows: Positions) -> "Bart":
        """The variable that the same call would define on just these rows."""
        return replace(self, inputs=self.inputs[rows], response=self.response[..., rows])

    def unmoved_rows(self) -> Mask:
        """The rows that the sampler sees as they are. The first is always among them.

        In a column of whole numbers that it splits by size, it adds noise to each repeated value.
        """
        rules = dict(enumerate(self.options["split_rules"] or ()))
        unmoved = np.ones(self.n_rows, bool)
        for at, column in enumerate(self.inputs.T):
            if "Continuous" in str(rules.get(at, "Continuous")) and not np.any(column % 1):
                firsts = np.unique(column, return_index=True)[1]
                unmoved &= np.isin(np.arange(self.n_rows), firsts)
        return unmoved

    def random_variable(self) -> Variable:
        """A new variable for a model. Its op is empty until `fill` is called."""
        numbers = (self.options[key] for key in ("m", "alpha", "beta"))
        return PrivateBART()(self.inputs, self.response, *numbers, size=self.outputs or None)

    def fill(self, op: PrivateBART, history: list[Any]) -> None:
        """Give an op what the sampler reads, and the list in which that is to leave its trees."""
        data = {"X": self.inputs.copy(), "Y": self.response.copy(), "all_trees": history}
        for key, value in (self.options | data).items():
            setattr(op, key, value)


def bart_variables(model: pm.Model) -> list[Variable]:
    return [rv for rv in model.free_RVs if isinstance(rv.owner.op, BARTRV)]


def inputs_of(rv: Variable) -> Variable:
    """The graph of a BART variable's X, without the axes that broadcast it over the outputs."""
    inputs = rv.owner.inputs[_X]
    return inputs.squeeze(tuple(range(inputs.ndim - 2))) if inputs.ndim > 2 else inputs


def detached(model: pm.Model) -> pm.Model:
    """A copy that cannot reach the user's trees, and so can also be sent to another process.

    Y is blanked, as it only starts the sampler, and would look like an input that leaks.
    """
    copy = private_copy(model)
    for node in (rv.owner for rv in bart_variables(copy)):
        node.op = PrivateBART()
        node.inputs[_Y] = pt.as_tensor(np.zeros_like(constant_value(node.inputs[_Y])))
    return copy
