"""`Family`, and the families that are made of probabilities, of other families, or of draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmstack.runtime import Array, Floats, Mask

Function = Callable[[Floats], Floats]


class Family(ABC):
    """A distribution for each draw and row. Results broadcast to (draws, *rows), as `x` must."""

    @property
    @abstractmethod
    def is_discrete(self) -> bool:
        """Whether it takes whole numbers only."""

    @property
    def n_classes(self) -> int | None:
        """The number of classes, which count from 0, if its values are classes."""
        return None

    @abstractmethod
    def mean(self) -> Floats:
        """NaN or infinite where there is none."""

    @abstractmethod
    def cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def rough_quantile(self, q: float) -> Floats:
        """A place from which to search for the quantile."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """A value from each distribution, all of which broadcast to `shape`."""

    def chance_of(self, code: int) -> Floats:
        """The probability of just this whole number."""
        return self.cdf(np.array(float(code))) - self.cdf(np.array(code - 1.0))

    def around(self, x: Floats) -> tuple[Floats, Floats]:
        """The probabilities of a value below `x`, and of one that is at most `x`."""
        return self.cdf(np.nextafter(x, -np.inf)), self.cdf(x)

    def mean_of(self, function: Function) -> Floats:
        """The mean of a smooth function of its values, unless that can only be simulated."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Classes(Family):
    """The classes 0, 1, 2, ..., whose probabilities lie along the last axis."""

    probabilities: Floats
    is_discrete = True

    @property
    def n_classes(self) -> int:
        return self.probabilities.shape[-1]

    def mean(self) -> Floats:
        return self.mean_of(np.asarray)

    def mean_of(self, function: Function) -> Floats:
        return self._valid(self.probabilities @ function(np.arange(float(self.n_classes))))

    def cdf(self, x: Floats) -> Floats:
        reached = np.arange(self.n_classes) <= np.expand_dims(x, -1)
        return self._valid(np.sum(self.probabilities * reached, axis=-1))

    def rough_quantile(self, q: float) -> Floats:
        return self.mean()

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        ends = np.cumsum(self.probabilities[..., :-1], axis=-1)
        return np.sum(rng.random((*shape, 1)) >= ends, axis=-1, dtype=float)

    def chance_of(self, code: int) -> Floats:
        is_class = 0 <= code < self.n_classes
        return self._valid(self.probabilities[..., code] if is_class else np.zeros(()))

    def _valid(self, values: Floats) -> Floats:
        return np.where(self._is_valid, values, np.nan)

    @cached_property
    def _is_valid(self) -> Mask:
        return np.asarray(self.probabilities.min(axis=-1) >= 0)


@dataclass(frozen=True, eq=False)
class Numbered(Family):
    """Classes that stand for rising numbers, such as the ratings 1 to 5."""

    base: Family
    numbers: Floats

    @property
    def is_discrete(self) -> bool:
        return np.array_equal(self.numbers, self.numbers.round())

    @property
    def n_classes(self) -> int:
        return len(self.numbers)

    def mean(self) -> Floats:
        return self.base.mean_of(lambda codes: self.numbers[codes.astype(int)])

    def cdf(self, x: Floats) -> Floats:
        return self.base.cdf(np.asarray(np.searchsorted(self.numbers, x, "right") - 1, float))

    def rough_quantile(self, q: float) -> Floats:
        return self.mean()

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return self.numbers[self.base.draw(rng, shape).astype(int)]


@dataclass(frozen=True, eq=False)
class Mixture(Family):
    """`weights` has a last axis for the components. A lone component has that axis too."""

    weights: Floats
    components: Sequence[Family]

    @property
    def is_discrete(self) -> bool:
        return all(component.is_discrete for component in self.components)

    def mean(self) -> Floats:
        return self._mixed(lambda component: component.mean())

    def mean_of(self, function: Function) -> Floats:
        return self._mixed(lambda component: component.mean_of(function))

    def cdf(self, x: Floats) -> Floats:
        x = np.expand_dims(x, -1) if len(self.components) == 1 else x
        return self._mixed(lambda component: component.cdf(x))

    def rough_quantile(self, q: float) -> Floats:
        return self._mixed(lambda component: component.rough_quantile(q))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        if len(self.components) == 1:
            values = self.components[0].draw(rng, shape + self.weights.shape[-1:])
        else:
            values = np.stack([component.draw(rng, shape) for component in self.components], -1)
        chosen = Classes(self.weights).draw(rng, shape).astype(np.intp)
        return np.take_along_axis(values, chosen[..., None], axis=-1)[..., 0]

    def _mixed(self, ask: Callable[[Family], Floats]) -> Floats:
        answers = list(map(ask, self.components))
        joined = answers[0] if len(answers) == 1 else np.stack(np.broadcast_arrays(*answers), -1)
        return np.sum(np.where(self.weights == 0, 0, self.weights * joined), axis=-1)


@dataclass(frozen=True, eq=False)
class Simulated(Family):
    """Some outcomes of each draw, (repeats, draws, *rows), in the place of their distribution."""

    values: Array

    @property
    def is_discrete(self) -> bool:
        return bool(np.array_equal(self.values, np.round(self.values)))

    def mean(self) -> Floats:
        return np.asarray(self.values.mean(axis=0, dtype=float))

    def mean_of(self, function: Function) -> Floats:
        return np.asarray(function(self.values.astype(float)).mean(axis=0))

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(np.where(np.isnan(self.values), np.nan, self.values <= x).mean(axis=0))

    def rough_quantile(self, q: float) -> Floats:
        return self.values[0].astype(float)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.broadcast_to(self.values[0].astype(float), shape)
