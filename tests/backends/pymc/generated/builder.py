"""The parameters, made-up draws and data from which a generated model is put together."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

WIDTH = 4  # of every vector of parameters
RARE = np.arange(1, 5)  # which of the distinct draws may take another branch


class Builder:
    """Adds parameters and inputs to the open model, and makes up their values.

    The usual draws lie close together and take the same branches. Each parameter is unusual in two
    of the `RARE` draws, so that some branches are taken alone and some together.

    Attributes
    ----------
    draws, unconstrained : dict of (n_draws, ...) arrays
        By parameter, in the model's order.
    columns : dict
        For each input, a function from a number of rows to its values.
    """

    def __init__(self, rng, n_draws, n_rows, hazard, in_containers):
        self.rng, self.n_draws, self.n_rows = rng, n_draws, n_rows
        self.hazard, self.in_containers = hazard, in_containers
        self.draws, self.unconstrained, self.columns, self._inputs = {}, {}, {}, {}

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def floats(self, values):
        return np.asarray(values, pytensor.config.floatX)

    def _parameter(self, kind, distribution, arguments, usual, rare, unconstrain=np.asarray):
        name = f"{kind}{len(self.draws)}"
        variable = distribution(name, *arguments, shape=usual.shape[1:])
        unusual = self.rng.choice(RARE, 2, replace=False)
        usual[unusual] = rare[unusual]
        self.draws[name] = usual.astype(variable.dtype)
        self.unconstrained[name] = unconstrain(self.draws[name])
        return variable

    def _near_and_far(self, shape):
        size = (self.n_draws, *shape)
        return self.rng.normal(self.rng.uniform(-1, 1, shape), 0.03, size), self.rng.uniform(
            -1.5, 1.5, size
        )

    def real(self, *shape):
        return self._parameter("real", pm.Normal, (), *self._near_and_far(shape))

    def scale(self, *shape):
        near, far = (np.exp(values / 2) for values in self._near_and_far(shape))
        return self._parameter("scale", pm.HalfNormal, (), near, far, np.log)

    def share(self, *shape):
        near, far = map(special.expit, self._near_and_far(shape))
        return self._parameter("share", pm.Beta, (2, 2), near, far, special.logit)

    def _some_elements(self, shape):
        """In each draw, one element for certain and each other by chance."""
        lots = self.rng.random((self.n_draws, int(np.prod(shape))))
        return ((lots < 0.4) | (lots == lots.min(axis=1, keepdims=True))).reshape(-1, *shape)

    def gate(self, *shape):
        """A real parameter that is negative only in rare draws."""
        usual = self.rng.uniform(0.7, 1.3, (self.n_draws, *shape))
        rare = np.where(self._some_elements(shape), -usual, usual)
        return self._parameter("gate", pm.Normal, (), usual, rare)

    def coins(self, *shape):
        """Bernoulli parameters that are 1 only in rare draws."""
        rare = self._some_elements(shape).astype(int)
        return self._parameter("coins", pm.Bernoulli, (0.5,), np.zeros_like(rare), rare)

    def integer(self, usual, rare, *shape):
        """A discrete parameter with the value `usual`, and now and then one of the list `rare`."""
        size, bounds = (self.n_draws, *shape), (min(usual, *rare), max(usual, *rare))
        values = np.full(size, usual), self.rng.choice(rare, size)
        return self._parameter("integer", pm.DiscreteUniform, bounds, *values)

    def column(self, name, make, dims="obs"):
        """An input with a value for each row, as `pm.Data` or as a constant."""

        def typed(n):
            values = make(n)
            return self.floats(values) if values.dtype.kind == "f" else values

        if name not in self._inputs:
            self.columns[name], values = typed, typed(self.n_rows)
            self._inputs[name] = (
                pm.Data(name, values, dims=dims) if self.in_containers else pt.constant(values)
            )
        return self._inputs[name]

    @property
    def x(self):
        return self.column("x", lambda n: self.rng.uniform(-1, 1, n))

    @property
    def design(self):
        return self.column("X", lambda n: self.rng.uniform(-0.7, 0.7, (n, WIDTH)), ("obs", "term"))

    @property
    def group(self):
        return self.column("group", lambda n: self.rng.permutation(np.arange(n) % WIDTH))

    @property
    def dose(self):
        """Every fourth row, from the first, is a control with a dose of exactly 0."""
        return self.column("dose", lambda n: np.resize([0.0, 0.5, 1, 2], n))

    def checked(self, value):
        """A parameter of the likelihood that must not be negative, and is if the hazard says so.

        One row that fails a check makes all of PyMC's terms -inf, also those in other blocks.
        """
        if self.hazard == "a check fails":
            return value * pt.sign(self.gate())
        if self.hazard == "a check fails in one row":
            last = self.column("last", lambda n: 1.0 * (np.arange(n) == n - 1))
            return value * (1 + last * (pt.sign(self.gate()) - 1))
        return value
