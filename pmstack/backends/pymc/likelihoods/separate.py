"""Likelihoods that have a term for each observation: plain, in a Potential, or weighted."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph import Variable

from pmstack.backends.protocols import Given
from pmstack.backends.pymc.graph import quiet
from pmstack.backends.pymc.graph.rewrites import inner_outputs
from pmstack.runtime import Array, Floats


class Likelihood:
    """A plain observed variable. `term` is always the model's own log density of `variable`.

    Attributes
    ----------
    given : Given
        What each of its terms is conditioned on.
    derived : bool
        Whether its terms or their labels differ from PyMC's, so that stored ones are of no use.
    """

    given = Given.NOTHING
    derived = False

    def scored(self, model: pm.Model, variable: Variable, term: Variable) -> Variable:
        """Each observation's own log density."""
        return term

    def summands(self, model: pm.Model, variable: Variable, term: Variable) -> list[Variable]:
        """What leaving each observation out takes away, and then whatever else makes up `term`."""
        return [term]

    def switches(self, powers: Floats) -> list[Array]:
        """The values that make `tempered` give each observation its power."""
        return [powers]

    def tempered(
        self, model: pm.Model, variable: Variable, term: Variable, switches: list[Variable]
    ) -> Variable:
        """The total log density, with each observation's part raised to its power."""
        (power,) = switches
        pointwise, *rest = self.summands(model, variable, term)
        # A switch, because 0 times a term of -inf would be NaN.
        tempered = pt.switch(power > 0, power * pointwise, 0)
        return pt.add(0, *(part.sum() for part in (tempered, *rest)))

    def outcome(self, values: Array) -> Array:
        """The observed values, with one row for each term."""
        return values

    def drawn(self, random: Variable) -> Variable:
        """A replicate laid out as `outcome`, from the model's own."""
        return random


class Potential(Likelihood):
    """A `pm.Potential`: a density for each observation, but no values and no way to draw them."""

    derived = True


class WeightedLikelihood(Likelihood):
    """Bambi's `weighted(y, w)`, whose term is w times the density that is scored."""

    derived = True

    def scored(self, model: pm.Model, variable: Variable, term: Variable) -> Variable:
        inputs = model.replace_rvs_by_values(variable.owner.inputs)
        plain = inner_outputs(variable.owner.op, inputs)[variable.index]
        return pm.logp(plain, model.rvs_to_values[variable], warn_rvs=False)


def bounds_of(model: pm.Model, variable: Variable) -> list[Variable] | None:
    """The lower and the upper bound of a censored variable. None for any other."""
    if type(variable.owner.op).__name__ != "CensoredRV":
        return None
    return list(model.replace_rvs_by_values(variable.owner.inputs[1:3]))


def at_a_bound(model: pm.Model, variable: Variable) -> Variable | None:
    """The `side` of each value of a censored variable. None for any other."""
    bounds = bounds_of(model, variable)
    return None if bounds is None else side(model.rvs_to_values[variable], *bounds)


def side(y: Variable, lower: Variable, upper: Variable) -> Variable:
    """−1 or 1 where a censored variable's term is a probability and not a density, and else 0."""
    return pt.switch(pt.eq(y, upper), 1, pt.switch(pt.eq(y, lower), -1, 0))


def weights_of(weighted: Floats, plain: Floats) -> Floats:
    """Each observation's weight, from its weighted and plain terms at some draws, (draws, obs)."""
    best = np.nan_to_num(abs(plain), posinf=0).argmax(axis=0), np.arange(plain.shape[1])
    with quiet():
        return np.nan_to_num(weighted[best] / plain[best], nan=1).round(10)


def unscaled(variable: Variable) -> Variable:
    """A random variable without the wrapper that `total_size` puts around it."""
    wrapped = isinstance(variable.owner.op, MinibatchRandomVariable)
    return variable.owner.inputs[0] if wrapped else variable
