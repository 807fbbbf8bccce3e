"""`Prior`: what can be shown of one parameter's prior, from its density and its draws."""

from functools import cached_property

import numpy as np

from pmstack.backends.pymc.graph import Graph, PerDraw
from pmstack.backends.pymc.model import private
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import given_parameters, terms_of
from pmstack.backends.pymc.model.space import Space
from pmstack.backends.pymc.new_rows import zero_sum
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Draws, Floats, Positions, some_draws

TIED = (
    "so a draw from the prior would discard the fit. To draw new groups, write their effects as "
    "independent ones."
)
_PAIRS = 12
# A transform is tried on up to this many draws of the prior, with this many values in all.
_TRIED_DRAWS, _TRIED_VALUES = 1000, 200_000


class Prior:
    """A parameter's prior at the fitted data, given posterior draws of the other parameters."""

    def __init__(self, fitted: FittedModel, name: str) -> None:
        self.fitted = fitted
        self.name = name
        self.model = fitted.constrained
        self.shape = fitted.draws[name].shape[1:]
        self.zero_sum_axes = zero_sum.axes(self.model[name])

    def is_independent(self, axis: int) -> bool:
        """Whether its slices along an axis are independent, given its parents.

        They are if the log density is a sum over them. Then two draws can swap any of their slices,
        and the sum of their densities stays the same. One swap for each binary digit of the
        slices' numbers parts every slice from every other.
        """
        parents, first, second = self._pairs
        of_first, of_second = self._terms(parents, first), self._terms(parents, second)
        before = of_first + of_second
        size = abs(of_first) + abs(of_second) + 1
        tolerance = 1e-4 if first.dtype == np.float32 else 1e-9
        usable = np.isfinite(before)
        slices = np.arange(self.shape[axis]).reshape(-1, *[1] * (len(self.shape) - axis - 1))
        for digit in range((self.shape[axis] - 1).bit_length()):
            swapped = (slices >> digit) % 2 == 1
            after = self._terms(parents, np.where(swapped, first, second))
            after = after + self._terms(parents, np.where(swapped, second, first))
            if not (abs(after[usable] - before[usable]) <= tolerance * size[usable]).all():
                return False
        return bool(usable.any())

    def require_independent(self, axis: int) -> None:
        """Refuse an axis along which new values cannot be drawn. A zero sum has its own way."""
        if axis not in self.zero_sum_axes and not self.is_independent(axis):
            raise InputError(f"each value of {self.name!r} depends on the others, {TIED}")

    def require_uncut(self) -> None:
        """Refuse a prior that its transform cuts or wraps: its draws would not be the model's."""
        rv = self.fitted.model[self.name]
        transform = self.fitted.model.rvs_to_transforms[rv]
        if transform is None or transform is private.default_transform(rv):
            return
        count = int(np.clip(_TRIED_VALUES // np.prod(self.shape, dtype=int), _PAIRS, _TRIED_DRAWS))
        parents = self._parents(self._spread(count))
        drawn = self._drawn(parents, count)
        space = Space(self.fitted)
        unconstrained = space.unconstrain(parents | {self.name: drawn}, count)
        reached = space.constrain(space.flatten(unconstrained))[self.name]
        if not np.allclose(reached, drawn, rtol=1e-4, atol=1e-4 * np.median(abs(drawn))):
            raise InputError(
                f"the transform of {self.name!r} cuts or wraps its prior, which PyMC would draw "
                "whole. Use a prior that has the constraint itself, such as pm.Truncated."
            )

    def _spread(self, count: int) -> Positions:
        return np.linspace(0, self.fitted.n_draws - 1, count).astype(np.intp)

    def _parents(self, positions: Positions) -> Draws:
        return some_draws(self.fitted.draws, positions)

    def _drawn(self, parents: Draws, count: int) -> Array:
        rv = given_parameters(self.model, [self.name])
        try:
            return PerDraw(self.model.value_vars, rv, interpreted=True)(parents, count, 0)[0]
        except NotImplementedError as error:
            raise InputError(
                f"the prior of {self.name!r} cannot be drawn ({first_line(error)}), so it has no "
                "values for new rows or groups. Give it a proper prior that PyMC can draw."
            ) from error

    @cached_property
    def _pairs(self) -> tuple[Draws, Array, Array]:
        """Some draws of the parents, and two draws of the prior for each."""
        positions = self._spread(_PAIRS)
        first, second = np.split(self._drawn(self._parents(np.tile(positions, 2)), 2 * _PAIRS), 2)
        return self._parents(positions), first, second

    @cached_property
    def _density(self) -> Graph:
        return Graph(self.model.value_vars, terms_of(self.model, [self.model[self.name]]))

    def _terms(self, parents: Draws, values: Array) -> Floats:
        return self._density(parents | {self.name: values}, len(values))[0].astype(float)
