"""Find the parameters that are effects of single points or groups, by moving them and watching.

Lines along their axes share no term, so all are integrated at once, in time linear in the data.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmstack.backends.protocols import Summands
from pmstack.cv.integration.sweep import Sweep, slices
from pmstack.montecarlo.quadrature import RULES
from pmstack.runtime import Floats, Positions

# In posterior standard deviations. As far as the grids reach: a term may be flat near the draws.
_STEPS = np.array([1.0, -1.0, 6.0, -6.0, 60.0, -60.0, 2000.0, -2000.0])
_FEWEST_ROWS = 3
_MOST_SHARED = 3
_MOST_ENTRIES = 20_000_000


class Effect(NamedTuple):
    """A parameter's flat positions, (rows, k), and the one row that moves each term, or −1."""

    parameters: Positions
    row_of: Positions


def effects(summands: Summands, draws: Floats, scales: Floats) -> list[Effect]:
    """Those with the most rows first."""
    some, found = draws[np.arange(len(_STEPS)) * len(draws) // len(_STEPS)], []
    for shape, span in zip(summands.shapes, slices(summands), strict=True):
        places = np.arange(span.start, span.stop).reshape(shape)
        layouts = [np.moveaxis(places, a, 0).reshape(n, -1) for a, n in enumerate(shape) if n]
        for rows in [places.reshape(-1, 1), *(rows for rows in layouts if rows.shape[1] > 1)]:
            fits = len(rows) >= _FEWEST_ROWS and rows.shape[1] in RULES
            if fits and (row_of := _row_of(summands, some, scales, rows)) is not None:
                found.append(Effect(rows, row_of))
                break
    return sorted(found, key=lambda effect: -len(effect.parameters))


def _row_of(summands: Summands, draws: Floats, scales: Floats, rows: Positions) -> Positions | None:
    """For each bit of the rows' numbers, move the rows that have it, and then those that lack it.

    A term of one row changes in just one of the two, which spells out that row's number.
    """

    def terms(points: Floats) -> Floats:
        found = summands.terms([points[:, None, span] for span in slices(summands)])
        return np.hstack([np.broadcast_to(t[:, 0], (len(points), t.shape[2])) for t in found])

    before, numbers = terms(draws), np.arange(len(rows))
    # Unequal steps, or those of two rows could cancel in a term that has their difference.
    steps = _STEPS[:, None] * scales * np.random.default_rng(0).uniform(0.5, 1.5, draws.shape)
    row_of, touched = np.zeros(before.shape[1], np.intp), np.zeros(before.shape[1], bool)
    for bit in range((len(rows) - 1).bit_length()):
        changed = []
        for side in (0, 1):
            moved, chosen = draws.copy(), rows[(numbers >> bit) & 1 == side].ravel()
            moved[:, chosen] += steps[:, chosen]
            changed.append(~np.isclose(terms(moved), before, rtol=1e-11, atol=1e-11).all(axis=0))
        if np.any(changed[0] & changed[1]):
            return None
        row_of |= changed[1].astype(np.intp) << bit
        touched |= changed[0] | changed[1]
    return np.where(touched, row_of, -1) if row_of.max() < len(rows) else None


def sweeps(
    found: list[Effect], own: sparse.csr_array, n_scored: int, scales: Floats
) -> Iterator[Sweep]:
    """Sweeps to try in turn, for the units whose terms are `own` (units, terms).

    First all the effects that a unit has to itself, together; then each that units share.
    """
    rows = [_rows(effect, own) for effect in found]
    alone = np.zeros((own.shape[0], len(found)), bool)
    for at, (effect, row) in enumerate(zip(found, rows, strict=True)):
        scored = np.bincount(effect.row_of[:n_scored] + 1, minlength=len(effect.parameters) + 1)
        alone[:, at] = (row >= 0) & (scored[row + 1] == own @ (effect.row_of >= 0).astype(int))
    for kind in np.unique(alone[alone.any(axis=1)], axis=0):
        units, chosen = np.flatnonzero((alone == kind).all(axis=1)), np.flatnonzero(kind)
        if sum(found[at].parameters.shape[1] for at in chosen) in RULES:
            yield from _sweep([(found[at], rows[at][units]) for at in chosen], units, own, scales)
    scalar = [at for at, effect in enumerate(found) if effect.parameters.shape[1] == 1]
    for at in scalar[:_MOST_SHARED]:
        if (units := np.flatnonzero((rows[at] >= 0) & ~alone[:, at])).size:
            yield from _sweep([(found[at], rows[at][units])], units, own, scales)


def _rows(effect: Effect, own: sparse.csr_array) -> Positions:
    """The row that moves each unit's terms; −1 where none does, or several."""
    rows, starts = effect.row_of[own.indices], own.indptr[:-1]
    highest = np.maximum.reduceat(rows, starts)
    lowest = np.minimum.reduceat(np.where(rows < 0, len(effect.parameters), rows), starts)
    return np.where(highest == lowest, highest, -1)


def _sweep(
    parts: list[tuple[Effect, Positions]], units: Positions, own: sparse.csr_array, scales: Floats
) -> Iterator[Sweep]:
    """`parts` has each effect with the row of each unit. Nothing, if two lines share a term."""
    lines = np.unique(parts[0][1], return_inverse=True)[1]
    line_of, moved_by = np.full(own.shape[1], -1), np.zeros(len(scales), np.intp)
    directions = []
    for effect, rows in parts:
        of_row = np.full(len(effect.parameters) + 1, -1)
        of_row[rows] = lines
        claimed = of_row[effect.row_of]
        if np.any((claimed >= 0) & (line_of >= 0) & (claimed != line_of)):
            return
        line_of = np.maximum(line_of, claimed)
        for parameters in effect.parameters[rows].T:
            moved_by[parameters] = lines
            directions.append(np.zeros(len(scales)))
            directions[-1][parameters] = scales[parameters]
    (terms,) = np.nonzero(line_of >= 0)
    if np.bincount(line_of[terms])[lines].sum() <= _MOST_ENTRIES:
        shape = lines.max() + 1, own.shape[1]
        moved = sparse.csr_array((np.ones(len(terms)), (line_of[terms], terms)), shape)[lines]
        rest = sparse.csr_array(moved > own[units], dtype=float)
        yield Sweep(units, lines, np.array(directions), moved_by, own[units], rest)
