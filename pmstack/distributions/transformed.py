"""The distribution of a function of another's values, such as an outcome whose log is modelled."""

from dataclasses import dataclass

import numpy as np

from pmstack.distributions.family import Family, Function
from pmstack.runtime import Floats, Mask


@dataclass(frozen=True, eq=False)
class Transformed(Family):
    """`inverse` of the values of `base`, which `forward` gives back.

    `inverse` is monotone, or it is the square. `inside` is a value that it takes.
    """

    base: Family
    forward: Function
    inverse: Function
    inside: float
    is_discrete = False

    def mean(self) -> Floats:
        if getattr(getattr(self.base, "kind", None), "name", None) == "norm":
            loc, variance = self.base.mean(), np.square(vars(self.base)["scale"])
            if self.inverse in (np.exp, np.expm1):
                return self.inverse(loc + variance / 2)
            if self.inverse is np.square:
                return np.asarray(loc**2 + variance)
        return self.base.mean_of(self.inverse)

    def mean_of(self, function: Function) -> Floats:
        return self.base.mean_of(lambda values: function(self.inverse(values)))

    def cdf(self, x: Floats) -> Floats:
        modelled = self._modelled(x)
        below = self.base.cdf(modelled)
        if self.inverse is np.square:
            below = below - self.base.cdf(np.nextafter(-modelled, -np.inf))
        elif not self._rises:
            below = 1 - self.base.cdf(np.nextafter(modelled, -np.inf))
        return np.where(self._takes(x), below, x > self.inside)

    def rough_quantile(self, q: float) -> Floats:
        return self.inverse(self.base.rough_quantile(q))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return self.inverse(self.base.draw(rng, shape))

    def around(self, x: Floats) -> tuple[Floats, Floats]:
        if self.inverse is np.square:
            return super().around(x)
        below, up_to = self.base.around(self._modelled(x))
        ends = (below, up_to) if self._rises else (1 - up_to, 1 - below)
        low, high = (np.where(self._takes(x), end, x > self.inside) for end in ends)
        return low, high

    def _takes(self, x: Floats) -> Mask:
        back = self.inverse(self._modelled(x))
        return np.isclose(back, x, rtol=1e-6, atol=1e-12) & np.isfinite(x)

    def _modelled(self, x: Floats) -> Floats:
        return np.asarray(self.forward(np.asarray(x, float)), float)

    @property
    def _rises(self) -> bool:
        here, beside = self._modelled(self.inside + np.array([0, 1e-7 * (abs(self.inside) or 1)]))
        return bool(beside > here)
