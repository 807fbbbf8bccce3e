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
    """A model's random variables, each as a graph in which all others are their values.

    Attributes
    ----------
    inputs : dict
        By name, what new data can replace: data, observed values, and imputed inputs.
    known : dict
        Their fitted values, with NaN for what was imputed.
    random : dict
        By name, the scored variables and the parameters.
    observed : dict
        By name, the graph of each scored variable's observed value. A Potential has none."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        model = fitted.constrained
        self.inputs: dict[str, Variable] = {data.name: data for data in model.data_vars}
        self.known: dict[str, Array] = {name: fitted.data(name) for name in self.inputs}
        self.observed: dict[str, Variable] = {}
        values = {rv: model.rvs_to_values[rv] for rv in model.free_RVs}
        values |= self._add_observed_inputs()
        values |= self._add_imputed_inputs(values)
        roots = {rv.name: rv for rv in model.free_RVs} | self._add_scored_variables()
        self.random = {
            name: walk.rewritten([root], {k: v for k, v in values.items() if k is not root})[0]
            for name, root in roots.items()
        }

    def _add_observed_inputs(self) -> dict[Variable, Variable]:
        """Make an input of each observed variable's value. Gives the input for each variable."""
        values = {}
        for rv in self.fitted.constrained.observed_RVs:
            self.inputs[rv.name] = values[rv] = rv.type(rv.name)
            self.known[rv.name] = self.fitted.observed(rv.name)
        return values

    def _add_imputed_inputs(self, values: dict[Variable, Variable]) -> dict[Variable, Variable]:
        """Make one input of the observed and imputed parts of each predictor that has gaps."""
        unscored = set(self.inputs) - set(self.fitted.names)
        deterministics = self.fitted.constrained.deterministics
        imputed = [v for v in deterministics if f"{v.name}_observed" in unscored]
        wholes = dict(zip(imputed, walk.rewritten(imputed, values), strict=True))
        for variable, whole in wholes.items():
            seen = missing.seen(self.fitted.model, f"{variable.name}_observed")
            self.inputs[variable.name] = whole
            self.known[variable.name] = np.full(seen.shape, np.nan)
            self.known[variable.name][seen] = self.known[f"{variable.name}_observed"].ravel()
        return wholes

    def _add_scored_variables(self) -> dict[str, Variable]:
        """Fill `observed`. Gives the random variable from which each outcome's new rows come."""
        model = self.fitted.constrained
        roots = {}
        for name, likelihood in zip(self.fitted.names, self.fitted.likelihoods, strict=True):
            if isinstance(likelihood, PartlyMissing):  # new rows are whole ones
                roots[name] = model[name].owner.inputs[0]
                self.inputs[name] = roots[name].type(name)
                self.known[name] = likelihood.outcome(self.known[name])
                self.observed[name] = pt.as_tensor(self.known[name])
            elif not isinstance(likelihood, Potential):
                roots[name] = unscaled(model[name])
                self.observed[name] = model.rvs_to_values[model[name]]
        return roots

    @cached_property
    def at_first_draw(self) -> GraphValues:
        """The value of all that the outcomes rest on, at the first draw and the fitted data."""
        values = GraphValues({self.parameter(k): v[0] for k, v in self.fitted.draws.items()})
        values.update((v, self.known[k]) for k, v in self.inputs.items() if not v.owner)
        return values.fill([*self.random.values(), *self.observed.values(), *self.inputs.values()])

    @cached_property
    def selection(self) -> Selection | None:
        """The rows of its inputs at which a single outcome is observed, if not at all of them."""
        if (
            len(self.fitted.names) > 1
            or not self.observed
            or not (shape := self.fitted.templates[0].shape)
        ):
            return None
        (name,) = self.observed
        return find_selection(
            [self.random[name], self.observed[name]], self.at_first_draw, shape[0]
        )

    @cached_property
    def white(self) -> set[Variable]:
        """The parameters that are standard normal."""
        white = set()
        for name in self.fitted.draws:
            if kind_of(rv := self.random[name]) == "NormalRV" and not hasattr(rv.type, "dims"):
                mean, sd = (self.at_first_draw[v] for v in rv.owner.inputs[2:])
                if np.all(mean == 0) and np.all(sd == 1):
                    white.add(self.parameter(name))
        return white

    def parameter(self, name: str) -> Variable:
        """The value variable of a parameter, which takes its draws."""
        model: pm.Model = self.fitted.constrained
        return model.rvs_to_values[model[name]]

    def is_process(self, name: str, changing: Collection[str]) -> bool:
        """Whether a variable is one multivariate normal whose covariance follows these inputs."""
        rv = self.random[name]
        if kind_of(rv) != "MvNormalRV" or rv.ndim != 1:
            return False
        return not set(changing).isdisjoint(self.names_behind([rv.owner.inputs[-1]])[0])

    def in_process(self, name: str) -> bool:
        """Whether a parameter is a process over the rows or an input, or the noise behind one."""
        roots = self.covariances(name)
        by_row = (
            self.at_first_draw.shape(self.parameter(name)) == self.fitted.templates[0].shape[:1]
        )
        return bool(roots and (by_row or self.names_behind(roots)[0]))

    def covariances(self, name: str) -> list[Variable]:
        """A parameter's covariance, and the Cholesky factors that it is multiplied by."""
        products = (v.owner.inputs for v in ancestors(self.random.values()) if kind_of(v) == "Dot")
        roots = [
            left
            for left, right in products
            if kind_of(left) == "Cholesky" and name in self.names_behind([right])[1]
        ]
        rv = self.random[name]
        if kind_of(rv) == "MvNormalRV":
            roots.append(rv.owner.inputs[-1])
        return roots

    @cached_property
    def lagged(self) -> list[str]:
        """The inputs that are sliced down to the outcome's rows, and not as the outcome is."""

        def length(variable: Variable) -> tuple[int, ...]:
            return (self.at_first_draw.shape(variable) or ())[:1]

        n_rows = self.fitted.templates[0].shape[:1]
        slices = (v for v in ancestors(self.random.values()) if kind_of(v) == "Subtensor")
        longer = [
            v.owner.inputs[0] for v in slices if length(v.owner.inputs[0]) > n_rows == length(v)
        ]
        return [] if self.selection else self.names_behind(longer)[0]

    def outcome_names(self, name: str) -> list[str]:
        """The names under which new data can hold an outcome: its own, and its `pm.Data`'s."""
        data = (k for k, v in self.inputs.items() if v in ancestors([self.observed[name]]))
        same = [k for k in data if np.array_equal(self.known[k], self.known[name])]
        return [name, *same, *{name.removesuffix("_observed")} - {name}]

    def names_behind(self, variables: list[Variable]) -> tuple[list[str], list[str]]:
        """The inputs and the parameters that these follow from."""
        behind = set(ancestors(variables, blockers=self.inputs.values()))
        inputs = [name for name, variable in self.inputs.items() if variable in behind]
        return inputs, [name for name in self.fitted.draws if self.parameter(name) in behind]
