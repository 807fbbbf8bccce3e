"""`Sweep`: lines through each draw that share no term, so that one evaluation serves them all."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pmstack.backends.protocols import Summands
from pmstack.montecarlo import quadrature
from pmstack.montecarlo.quadrature import Frame, Grid, Integral, Rule
from pmstack.runtime import Floats, Mask, Positions

_HELD_ELEMENTS = 1 << 18


class Values(NamedTuple):
    """For each draw and unit: log q; its error; and the draw's normal score along the line.

    `log_gain` is the log of q with the unit's own density in place of its weighted term, over q.
    """

    log_q: Floats
    error: Floats
    score: Floats
    log_gain: Floats


@dataclass(frozen=True, eq=False)
class Sweep:
    """A line may have k dimensions, and several units if k is 1.

    Attributes
    ----------
    units, lines : (units,) arrays
        Which units are served, and the line of each. Lines count from 0, with no gaps.
    directions : (k, parameters) array
        All lines' together, each about one posterior standard deviation long.
    moved_by : (parameters,) array
        The line of each parameter that has a direction.
    own, rest : sparse (units, terms)
        Each unit's terms, and the others that its line moves. None stands for all others.
    """

    units: Positions
    lines: Positions
    directions: Floats
    moved_by: Positions
    own: sparse.csr_array
    rest: sparse.csr_array | None

    @property
    def rules(self) -> tuple[Rule, ...]:
        return quadrature.RULES[len(self.directions)]

    def only(self, kept: Positions) -> "Sweep":
        """With just these of its units."""
        if self.rest is None:
            return self
        present, lines = np.unique(self.lines[kept], return_inverse=True)
        directions = self.directions * np.isin(self.moved_by, present)
        moved_by = np.searchsorted(present, self.moved_by).clip(max=len(present) - 1)
        return Sweep(self.units[kept], lines, directions, moved_by, self.own[kept], self.rest[kept])

    def only_prior(self, summands: Summands) -> Mask:
        """The units whose lines move nothing else than their own proper prior."""
        if self.rest is None:
            return np.zeros(1, bool)
        counts = np.diff(self.rest.indptr)
        return (self.rest @ summands.normalised == counts) & (counts == len(self.directions))

    def values(self, summands: Summands, draws: Floats, rule: Rule) -> Values:
        """Each (draws, units)."""
        parts = [self._values(summands, part, rule) for part in self._parts(draws, rule)]
        return Values(*map(np.concatenate, zip(*parts, strict=True)))

    def steps_without(
        self, summands: Summands, draws: Floats, rule: Rule, levels: Floats
    ) -> tuple[Floats, Floats]:
        """Quantiles of t under π₋ᵢ at `levels` (draws, count, units), and log q (draws, units)."""
        steps, log_q, done = np.empty((*levels.shape, len(self.directions))), [], 0
        for part in self._parts(draws, rule):
            grid, full, without, _ = self._integrals(summands, part, rule)
            for at, below in enumerate(np.cumsum(without.shares, axis=1)):
                nodes = np.sum(levels[done + at][:, None] > below[:-1], axis=1)
                steps[done + at] = grid.points[at, nodes, self.lines]
            log_q.append(full.log_value - without.log_value)
            done += len(part)
        return steps, np.concatenate(log_q)

    def _parts(self, draws: Floats, rule: Rule) -> list[Floats]:
        size = (2 * rule.half + 1) ** len(self.directions) * len(self.units)
        return np.array_split(draws, min(len(draws), len(draws) * size // _HELD_ELEMENTS + 1))

    def _values(self, summands: Summands, draws: Floats, rule: Rule) -> Values:
        grid, full, without, plain = self._integrals(summands, draws, rule)
        score = np.full(full.error.shape, np.nan)
        if len(self.directions) == 1:
            below = quadrature.share_below(full.shares, grid.origin[:, self.lines])
            score = special.ndtri(np.clip(below, 1e-6, 1 - 1e-6))
        with np.errstate(invalid="ignore"):
            error = np.maximum(full.error, plain.error) + without.error
            # A prior integrates to 1, which shows any mode that the grid has missed.
            if (alone := self.only_prior(summands)).any():
                lengths = [np.bincount(self.moved_by, d)[self.lines] for d in self.directions]
                error += np.where(alone, abs(without.log_value + np.log(lengths).sum(axis=0)), 0)
            log_gain = plain.log_value - full.log_value
            return Values(full.log_value - without.log_value, error, score, log_gain)

    def _integrals(
        self, summands: Summands, draws: Floats, rule: Rule
    ) -> tuple[Grid, Integral, Integral, Integral]:
        """The grid of π₋ᵢ, and the integrals of π, of π₋ᵢ, and of π with the unit unweighted."""
        on_a_line = len(self.directions) == 1
        grid = Grid.from_frame(self._frame(summands, draws, True, 2 if on_a_line else 3), rule)
        own, rest = self._sums(summands, draws, grid.points)
        full = plain = grid.integral(rest + own + grid.log_volumes[..., self.lines])
        if summands.weights is not None and self.own.nnz:
            own /= summands.weights[self.own.indices]
            plain = grid.integral(rest + own + grid.log_volumes[..., self.lines])
        if not on_a_line:  # one grid for both would need too many nodes
            grid = Grid.from_frame(self._frame(summands, draws, False, 5), rule)
            rest = self._sums(summands, draws, grid.points)[1]
        return grid, full, grid.integral(rest + grid.log_volumes[..., self.lines]), plain

    def _frame(self, summands: Summands, draws: Floats, with_own: bool, steps: int) -> Frame:
        firsts, k = np.unique(self.lines, return_index=True)[1], len(self.directions)

        def log_density(t: Floats) -> Floats:
            own, rest = self._sums(summands, draws, t)
            return (rest + own if with_own else rest)[..., firsts]

        centre = np.zeros((len(draws), len(firsts), k))
        return quadrature.fitted(log_density, Frame(centre, centre[..., None] + np.eye(k)), steps)

    def _sums(self, summands: Summands, draws: Floats, t: Floats) -> Floats:
        """Of `own` and `rest`, (2, draws, nodes, units), at steps t (draws, nodes, lines, k).

        The rest is summed by itself: taking the unit's terms from the total would cancel far out.
        """
        count, nodes = t.shape[:2]
        out = np.zeros((2, count, nodes, len(self.units)))
        step, edges = max(1, summands.block // nodes), np.cumsum([0, *summands.sizes])
        spans = slices(summands)
        for first in range(0, count, step):
            for start in range(0, nodes, summands.block):
                box = slice(first, first + step), slice(start, start + summands.block)
                terms = summands.terms([self._moved(draws[box[0]], t[box], s) for s in spans])
                with np.errstate(invalid="ignore", over="ignore"):
                    for at, values in enumerate(terms):
                        self._add(values, edges[at], out[:, *box])
        out[~(out < np.inf)] = -np.inf
        return out

    def _moved(self, draws: Floats, t: Floats, span: slice) -> Floats:
        values, directions = draws[:, None, span], self.directions[:, span]
        if not directions.any():
            return values
        t = t if t.shape[2] == 1 else t.take(self.moved_by[span], axis=2)
        for axis, direction in enumerate(directions):
            values = values + t[..., axis] * direction
        return values

    def _add(self, terms: Floats, offset: int, out: Floats) -> None:
        """Add one array of terms, which starts at `offset` among all, to the two sums."""
        if self.rest is None:
            own = self.own.indices - offset
            own = own[(own >= 0) & (own < terms.shape[2])]
            if own.size:
                out[0, ..., 0] += terms[..., own].sum(axis=2)
                terms = terms.copy()
                terms[..., own] = 0
            out[1, ..., 0] += terms.sum(axis=2)
            return
        if offset not in self._pieces:
            span = slice(offset, offset + terms.shape[2])
            self._pieces[offset] = [self.own[:, span], self.rest[:, span]]
        for piece, total in zip(self._pieces[offset], out, strict=True):
            if piece.nnz:
                sums = piece @ terms.reshape(-1, terms.shape[2]).T
                total += sums.T.reshape(*terms.shape[:2], -1)

    @cached_property
    def _pieces(self) -> dict[int, list[sparse.csr_array]]:
        return {}


def slices(summands: Summands) -> list[slice]:
    """Where each parameter lies in a flat draw."""
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in summands.shapes)]).tolist()
    return list(map(slice, edges, edges[1:]))


def along(directions: Floats, unit: int, own: sparse.csr_array) -> Sweep:
    """For one unit, with a line that may move every term."""
    moved_by = np.zeros(directions.shape[1], np.intp)
    return Sweep(np.array([unit]), np.zeros(1, np.intp), directions, moved_by, own, None)
