"""`Sweep`: lines through each draw that share no term, so that one evaluation serves them all."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pmstack.backends.protocols import Summands
from pmstack.cv.integration.sums import Adder
from pmstack.montecarlo import quadrature
from pmstack.montecarlo.quadrature import Frame, Grid, Integral, Rule
from pmstack.runtime import Floats, Mask, Positions

_HELD_ELEMENTS = 1 << 18
# In posterior standard deviations. A mode that is narrower may be one of several.
_NARROWEST = 0.25


class LineIntegrals(NamedTuple):
    """What quadrature along the units' lines gives. Each array is (draws, units).

    Attributes
    ----------
    log_q : array
        The log of the integral of the posterior π, over that of π₋ᵢ, which lacks the unit's terms.
    error : array
        The quadrature's error in `log_q`.
    score : array
        The draw's normal score along its line. NaN for a line of several dimensions.
    log_gain : array
        The log of q with the unit's density in place of its weighted term, over q.
    """

    log_q: Floats
    error: Floats
    score: Floats
    log_gain: Floats


@dataclass(frozen=True, eq=False)
class Sweep:
    """A set of lines through parameter space, and the units that are integrated along them.

    A line may have k dimensions, and several units if k is 1.

    Attributes
    ----------
    units, lines : (units,) arrays
        Which units are served, and the line of each. Lines count from 0, with no gaps.
    directions : (k, parameters) array
        All lines' together, each about one posterior standard deviation long.
    moved_by : (parameters,) array
        The line of each parameter that has a direction.
    unit_terms, other_terms : sparse (units, terms)
        Each unit's terms, and the others that its line moves. None stands for all others.
    """

    units: Positions
    lines: Positions
    directions: Floats
    moved_by: Positions
    unit_terms: sparse.csr_array
    other_terms: sparse.csr_array | None
    _adders: dict[Summands, Adder] = field(default_factory=dict, init=False)

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The quadrature rules for lines of this dimension, the coarsest first."""
        return quadrature.RULES[len(self.directions)]

    def only(self, kept: Positions) -> "Sweep":
        """The sweep with just these of its units. It holds no model, so a worker can return it."""
        if self.other_terms is None:
            return replace(self)
        present, lines = np.unique(self.lines[kept], return_inverse=True)
        directions = self.directions * np.isin(self.moved_by, present)
        moved_by = np.searchsorted(present, self.moved_by).clip(max=len(present) - 1)
        return Sweep(
            self.units[kept],
            lines,
            directions,
            moved_by,
            self.unit_terms[kept],
            self.other_terms[kept],
        )

    def only_prior(self, summands: Summands) -> Mask:
        """The units whose lines move nothing else than their own proper prior."""
        if self.other_terms is None:
            return np.zeros(1, bool)
        counts = np.diff(self.other_terms.indptr)
        return (self.other_terms @ summands.normalised == counts) & (counts == len(self.directions))

    @cached_property
    def parameters(self) -> Positions:
        """For lines along single effects, the element of the parameters that each moves."""
        (moved,) = np.nonzero(self.directions[0])
        return moved[np.argsort(self.moved_by[moved])]

    def own_priors(self, summands: Summands) -> Positions:
        """`Summands.own_priors` of each unit's effect, or −1 if its line is not a single one."""
        if self.other_terms is None or len(self.directions) > 1:
            return np.full(len(self.units), -1)
        return np.asarray(summands.own_priors[self.parameters][self.lines])

    def only_own_prior(self, summands: Summands) -> Mask:
        """The units without which their single effect has nothing but such a prior."""
        return np.asarray(self.only_prior(summands) & (self.own_priors(summands) >= 0))

    def integrate(self, summands: Summands, draws: Floats, rule: Rule) -> LineIntegrals:
        """The integrals along each unit's line through each of the draws."""
        parts = [self._integrate_part(summands, part, rule) for part in self._parts(draws, rule)]
        return LineIntegrals(*map(np.concatenate, zip(*parts, strict=True)))

    def steps_without(
        self, summands: Summands, draws: Floats, rule: Rule, levels: Floats
    ) -> tuple[Floats, Floats]:
        """Quantiles of t under π₋ᵢ at `levels` (draws, count, units), and log q (draws, units)."""
        steps = np.empty((*levels.shape, len(self.directions)))
        log_q = []
        done = 0
        for part in self._parts(draws, rule):
            grid, full, without, _ = self._integrals(summands, part, rule)
            for draw, cdf in enumerate(np.cumsum(without.shares, axis=1)):
                nodes = np.sum(levels[done + draw][:, None] > cdf[:-1], axis=1)
                steps[done + draw] = grid.points[draw, nodes, self.lines]
            log_q.append(full.log_value - self._denominator(summands, grid, without)[0])
            done += len(part)
        return steps, np.concatenate(log_q)

    def without_units(
        self, summands: Summands, draws: Floats, rule: Rule
    ) -> Iterator[tuple[Floats, Integral]]:
        """For some draws at a time: the nodes along each unit's single line, and π₋ᵢ on them."""
        for part in self._parts(draws, rule):
            grid, _, without, _ = self._integrals(summands, part, rule)
            yield grid.points[..., self.lines, 0], without

    def _parts(self, draws: Floats, rule: Rule) -> list[Floats]:
        """The draws, in parts whose grids are small enough to hold."""
        size = (2 * rule.half + 1) ** len(self.directions) * len(self.units)
        return np.array_split(draws, min(len(draws), len(draws) * size // _HELD_ELEMENTS + 1))

    def _integrate_part(self, summands: Summands, draws: Floats, rule: Rule) -> LineIntegrals:
        grid, full, without, unweighted = self._integrals(summands, draws, rule)
        score = np.full(full.error.shape, np.nan)
        if len(self.directions) == 1:
            below = quadrature.share_below(full.shares, grid.origin[:, self.lines])
            score = special.ndtri(np.clip(below, 1e-6, 1 - 1e-6))
        with np.errstate(invalid="ignore"):
            log_without, error = self._denominator(summands, grid, without)
            error = error + np.maximum(full.error, unweighted.error)
            log_gain = unweighted.log_value - full.log_value
            return LineIntegrals(full.log_value - log_without, error, score, log_gain)

    def _denominator(
        self, summands: Summands, grid: Grid, without: Integral
    ) -> tuple[Floats, Floats]:
        """The log integral of π₋ᵢ and its error. Where π₋ᵢ is only a prior, that integrates to 1.

        So the grid need not find the prior's modes, provided that it finds all of the posterior's:
        the draws must lie within a few widths of one mode. Otherwise what it missed is an error.
        """
        if not (alone := self.only_prior(summands)).any():
            return without.log_value, without.error
        lengths = [np.bincount(self.moved_by, d)[self.lines] for d in self.directions]
        exact = -np.log(lengths).sum(axis=0)
        error = without.error + np.where(alone, abs(without.log_value - exact), 0)
        widths = np.median(grid.widths, axis=0)[self.lines]
        known = self.only_own_prior(summands) & (widths > _NARROWEST)
        return np.where(known, exact, without.log_value), np.where(known, 0, error)

    def _integrals(
        self, summands: Summands, draws: Floats, rule: Rule
    ) -> tuple[Grid, Integral, Integral, Integral]:
        """The grid of π₋ᵢ, and the integrals of π, of π₋ᵢ, and of π with the unit unweighted."""
        on_a_line = len(self.directions) == 1
        frame = self._frame(summands, draws, with_unit=True, newton_steps=2 if on_a_line else 3)
        grid = Grid.from_frame(frame, rule)
        unit_sum, other_sum = self.sums(summands, draws, grid.points)
        full = unweighted = grid.integral(other_sum + unit_sum + grid.log_volumes[..., self.lines])
        if summands.weights is not None and self.unit_terms.nnz:
            unit_sum /= summands.weights[self.unit_terms.indices]
            unweighted = grid.integral(other_sum + unit_sum + grid.log_volumes[..., self.lines])
        if not on_a_line:  # one grid for both would need too many nodes
            frame = self._frame(summands, draws, with_unit=False, newton_steps=5)
            grid = Grid.from_frame(frame, rule)
            other_sum = self.sums(summands, draws, grid.points)[1]
        return grid, full, grid.integral(other_sum + grid.log_volumes[..., self.lines]), unweighted

    def _frame(
        self, summands: Summands, draws: Floats, with_unit: bool, newton_steps: int
    ) -> Frame:
        """The rough mode and width along each line: of π if `with_unit`, and else of π₋ᵢ."""
        first_units = np.unique(self.lines, return_index=True)[1]
        k = len(self.directions)

        def log_density(t: Floats) -> Floats:
            unit_sum, other_sum = self.sums(summands, draws, t)
            return (other_sum + unit_sum if with_unit else other_sum)[..., first_units]

        centre = np.zeros((len(draws), len(first_units), k))
        start = Frame(centre, centre[..., None] + np.eye(k))
        return quadrature.fitted(log_density, start, newton_steps)

    def sums(self, summands: Summands, draws: Floats, t: Floats) -> Floats:
        """The sums of `unit_terms` and of `other_terms`, (2, draws, nodes, units).

        They are taken at the steps `t`, (draws, nodes, lines, k).
        """
        if summands not in self._adders:
            self._adders[summands] = Adder(summands, self.unit_terms, self.other_terms)

        def moved(box: tuple[slice, slice]) -> list[Floats]:
            return [self._moved(draws[box[0]], t[box], span) for span in summands.slices]

        return self._adders[summands].sums(moved, t.shape[:2])

    def _moved(self, draws: Floats, t: Floats, span: slice) -> Floats:
        """One parameter, at `span`, after the steps `t` from each draw."""
        values = draws[:, None, span]
        directions = self.directions[:, span]
        if not directions.any():
            return values
        t = t if t.shape[2] == 1 else t.take(self.moved_by[span], axis=2)
        for axis, direction in enumerate(directions):
            values = values + t[..., axis] * direction
        return values


def single_line(directions: Floats, unit: int, unit_terms: sparse.csr_array) -> Sweep:
    """The sweep of one unit, whose line may move every term."""
    moved_by = np.zeros(directions.shape[1], np.intp)
    return Sweep(np.array([unit]), np.zeros(1, np.intp), directions, moved_by, unit_terms, None)
