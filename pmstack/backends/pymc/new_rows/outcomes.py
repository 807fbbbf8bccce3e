"""A model's outcomes as graphs of its parameters and inputs, at the fitted data."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.likelihoods import missing
from pmstack.backends.pymc.likelihoods.missing import PartlyMissing
from pmstack.backends.pymc.likelihoods.separate import Potential, unscaled
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.new_rows.selection import Selection, find_selection
from pmstack.runtime import Array


class Outcomes:
    """Each random variable is a graph in which all others are their value variables.

    Attributes
    ----------
    inputs : dict
        By name, what new data can replace: data, observed values, and imputed inputs.
    known : dict
        Their fitted values, with NaN for what was imputed.
    random : dict
        By name, the scored variables and the parameters.
    """

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted, model = fitted, fitted.constrained
        self.inputs: dict[str, Variable] = {data.name: data for data in model.data_vars}
        self.known: dict[str, Array] = {name: fitted.data(name) for name in self.inputs}
        values = {rv: model.rvs_to_values[rv] for rv in model.free_RVs}
        for rv in model.observed_RVs:
            self.inputs[rv.name] = values[rv] = rv.type(rv.name)
            self.known[rv.name] = fitted.observed(rv.name)
        imputed = [v for v in model.deterministics if f"{v.name}_observed" in self.inputs]
        imputed = [v for v in imputed if f"{v.name}_observed" not in fitted.names]
        for variable, whole in zip(imputed, walk.rewritten(imputed, values), strict=True):
            seen = missing.seen(fitted.model, f"{variable.name}_observed")
            self.inputs[variable.name] = values[variable] = whole
            self.known[variable.name] = np.full(seen.shape, np.nan)
            self.known[variable.name][seen] = self.known[f"{variable.name}_observed"].ravel()

        roots = {rv.name: rv for rv in model.free_RVs}
        for name, own in zip(fitted.names, fitted.likelihoods, strict=True):
            if isinstance(own, Potential):
                continue
            whole = isinstance(own, PartlyMissing)
            roots[name] = model[name].owner.inputs[0] if whole else unscaled(model[name])
            if whole:  # new rows are whole ones
                self.inputs[name], self.known[name] = (
                    roots[name].type(name),
                    own.outcome(self.known[name]),
                )
        self.random = {
            name: walk.rewritten([root], {k: v for k, v in values.items() if k is not root})[0]
            for name, root in roots.items()
        }
        self.observed = {
            name: model.rvs_to_values[model[name]] for name in fitted.names if name in roots
        }
        for name, own in zip(fitted.names, fitted.likelihoods, strict=True):
            if isinstance(own, PartlyMissing):
                self.observed[name] = pt.as_tensor(self.known[name])

    @cached_property
    def first(self) -> GraphValues:
        """All that the outcomes rest on, at the first draw."""
        values = GraphValues({self.parameter(k): v[0] for k, v in self.fitted.draws.items()})
        values.update((v, self.known[k]) for k, v in self.inputs.items() if not v.owner)
        return values.fill([*self.random.values(), *self.observed.values(), *self.inputs.values()])

    @cached_property
    def selection(self) -> Selection | None:
        if (
            len(self.fitted.names) > 1
            or not self.observed
            or not (shape := self.fitted.templates[0].shape)
        ):
            return None
        (name,) = self.observed
        return find_selection([self.random[name], self.observed[name]], self.first, shape[0])

    @cached_property
    def white(self) -> set[Variable]:
        """The parameters that are standard normal."""
        found = set()
        for name in self.fitted.draws:
            if kind_of(rv := self.random[name]) == "NormalRV" and not hasattr(rv.type, "dims"):
                mean, sd = (self.first[v] for v in rv.owner.inputs[2:])
                found |= {self.parameter(name)} if np.all(mean == 0) and np.all(sd == 1) else set()
        return found

    def parameter(self, name: str) -> Variable:
        model: pm.Model = self.fitted.constrained
        return model.rvs_to_values[model[name]]

    def is_process(self, name: str, changing: Collection[str]) -> bool:
        """Whether it is one multivariate normal whose covariance follows some of these inputs."""
        rv = self.random[name]
        if kind_of(rv) != "MvNormalRV" or rv.ndim != 1:
            return False
        return not set(changing).isdisjoint(self.names_behind([rv.owner.inputs[-1]])[0])

    def in_process(self, name: str) -> bool:
        """Whether it is a process over the rows or over an input, or the noise behind one."""
        roots = self.covariances(name)
        by_row = self.first.shape(self.parameter(name)) == self.fitted.templates[0].shape[:1]
        return bool(roots and (by_row or self.names_behind(roots)[0]))

    def covariances(self, name: str) -> list[Variable]:
        """A parameter's own, and the Cholesky factors that it is multiplied by."""
        products = (v.owner.inputs for v in ancestors(self.random.values()) if kind_of(v) == "Dot")
        roots = [
            left
            for left, right in products
            if kind_of(left) == "Cholesky" and name in self.names_behind([right])[1]
        ]
        rv = self.random[name]
        return roots + rv.owner.inputs[-1:] * (kind_of(rv) == "MvNormalRV")

    def is_tied(self, name: str, axis: int) -> bool:
        """Whether a parameter's values along an axis depend on each other, as a walk's do."""
        rv = self.random[name]
        tied = axis >= rv.ndim - getattr(rv.owner.op, "ndim_supp", 0)
        return tied and kind_of(rv) != "ZeroSumNormalRV"

    @cached_property
    def lagged(self) -> list[str]:
        """The inputs that are sliced down to the outcome's rows, and not as the outcome is."""
        rows = self.fitted.templates[0].shape[:1]
        longer = [
            v.owner.inputs[0]
            for v in ancestors(self.random.values())
            if kind_of(v) == "Subtensor"
            and (self.first.shape(v.owner.inputs[0]) or ())[:1]
            > rows
            == (self.first.shape(v) or ())[:1]
        ]
        return [] if self.selection else self.names_behind(longer)[0]

    def outcome_names(self, name: str) -> list[str]:
        """Its own name, and that of any data that it observes as they are."""
        data = (k for k, v in self.inputs.items() if v in ancestors([self.observed[name]]))
        same = [k for k in data if np.array_equal(self.known[k], self.known[name])]
        return [name, *same, *{name.removesuffix("_observed")} - {name}]

    def names_behind(self, variables: list[Variable]) -> tuple[list[str], list[str]]:
        """The inputs and the parameters that these follow from."""
        behind = set(ancestors(variables, blockers=self.inputs.values()))
        inputs = [name for name, variable in self.inputs.items() if variable in behind]
        return inputs, [name for name in self.fitted.draws if self.parameter(name) in behind]
