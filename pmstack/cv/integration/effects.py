"""Find the parameters that are effects of single points or groups, by moving them and watching.

Lines along their axes share no term, so all are integrated at once, in time linear in the data.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmstack.backends.protocols import Summands
from pmstack.cv.integration.sweep import Sweep
from pmstack.montecarlo.quadrature import RULES
from pmstack.runtime import Floats, Positions, evenly_spaced

# In posterior standard deviations. As far as the grids reach: a term may be flat near the draws.
_STEPS = np.array([1.0, -1.0, 6.0, -6.0, 60.0, -60.0, 2000.0, -2000.0])
_FEWEST_ROWS = 3
_MOST_SHARED = 3
_MOST_ENTRIES = 20_000_000


class Effect(NamedTuple):
    """A parameter whose rows each move terms that no other row does, as a group's effect.

    `parameters` has its flat positions, (rows, k). `row_of` has the one row that moves each term,
    or −1.
    """

    parameters: Positions
    row_of: Positions


def effects(summands: Summands, draws: Floats, scales: Floats) -> list[Effect]:
    """The model's effects, those with the most rows first."""
    probes = draws[evenly_spaced(len(_STEPS), len(draws))]
    detected = []
    for shape, span in zip(summands.shapes, summands.slices, strict=True):
        places = np.arange(span.start, span.stop).reshape(shape)
        layouts = [
            np.moveaxis(places, axis, 0).reshape(length, -1)
            for axis, length in enumerate(shape)
            if length
        ]
        for rows in [places.reshape(-1, 1), *(rows for rows in layouts if rows.shape[1] > 1)]:
            is_candidate = len(rows) >= _FEWEST_ROWS and rows.shape[1] in RULES
            if is_candidate and (row_of := _row_of(summands, probes, scales, rows)) is not None:
                detected.append(Effect(rows, row_of))
                break
    return sorted(detected, key=lambda effect: -len(effect.parameters))


def _row_of(summands: Summands, draws: Floats, scales: Floats, rows: Positions) -> Positions | None:
    """The one row that moves each term, or −1. None if any term is moved by several.

    For each bit of the rows' numbers, move the rows that have it, and then those that lack it. A
    term of one row changes in just one of the two, which spells out that row's number.
    """

    def terms(points: Floats) -> Floats:
        arrays = summands.terms([points[:, None, span] for span in summands.slices])
        return np.hstack(
            [np.broadcast_to(array[:, 0], (len(points), array.shape[2])) for array in arrays]
        )

    before = terms(draws)
    numbers = np.arange(len(rows))
    # Unequal steps, or those of two rows could cancel in a term that has their difference.
    steps = _STEPS[:, None] * scales * np.random.default_rng(0).uniform(0.5, 1.5, draws.shape)
    row_of = np.zeros(before.shape[1], np.intp)
    touched = np.zeros(before.shape[1], bool)
    for bit in range((len(rows) - 1).bit_length()):
        changed = []
        for side in (0, 1):
            moved = draws.copy()
            chosen = rows[(numbers >> bit) & 1 == side].ravel()
            moved[:, chosen] += steps[:, chosen]
            changed.append(~np.isclose(terms(moved), before, rtol=1e-11, atol=1e-11).all(axis=0))
        if np.any(changed[0] & changed[1]):
            return None
        row_of |= changed[1].astype(np.intp) << bit
        touched |= changed[0] | changed[1]
    return np.where(touched, row_of, -1) if row_of.max() < len(rows) else None


def sweeps(
    model_effects: list[Effect], unit_terms: sparse.csr_array, n_scored: int, scales: Floats
) -> Iterator[Sweep]:
    """Sweeps to try in turn, for the units that have `unit_terms`, (units, terms).

    First all the effects that a unit has to itself, together; then each that units share.
    """
    rows = [_row_by_unit(effect, unit_terms) for effect in model_effects]
    alone = np.zeros((unit_terms.shape[0], len(model_effects)), bool)
    for number, (effect, row) in enumerate(zip(model_effects, rows, strict=True)):
        n_scored_by_row = np.bincount(
            effect.row_of[:n_scored] + 1, minlength=len(effect.parameters) + 1
        )
        n_moved_by_unit = unit_terms @ (effect.row_of >= 0).astype(int)
        alone[:, number] = (row >= 0) & (n_scored_by_row[row + 1] == n_moved_by_unit)
    for pattern in np.unique(alone[alone.any(axis=1)], axis=0):
        units = np.flatnonzero((alone == pattern).all(axis=1))
        chosen = np.flatnonzero(pattern)
        if sum(model_effects[number].parameters.shape[1] for number in chosen) in RULES:
            together = [(model_effects[number], rows[number][units]) for number in chosen]
            yield from _sweep(together, units, unit_terms, scales)
    scalar = [
        number for number, effect in enumerate(model_effects) if effect.parameters.shape[1] == 1
    ]
    for number in scalar[:_MOST_SHARED]:
        if (units := np.flatnonzero((rows[number] >= 0) & ~alone[:, number])).size:
            shared = [(model_effects[number], rows[number][units])]
            yield from _sweep(shared, units, unit_terms, scales)


def _row_by_unit(effect: Effect, unit_terms: sparse.csr_array) -> Positions:
    """The row that moves each unit's terms; −1 where none does, or several."""
    rows = effect.row_of[unit_terms.indices]
    starts = unit_terms.indptr[:-1]
    highest = np.maximum.reduceat(rows, starts)
    lowest = np.minimum.reduceat(np.where(rows < 0, len(effect.parameters), rows), starts)
    return np.where(highest == lowest, highest, -1)


def _sweep(
    effects_and_rows: list[tuple[Effect, Positions]],
    units: Positions,
    unit_terms: sparse.csr_array,
    scales: Floats,
) -> Iterator[Sweep]:
    """The sweep along these effects, each of which comes with the row of each unit.

    It yields nothing if two lines would share a term, or if the sweep would be too large.
    """
    lines = np.unique(effects_and_rows[0][1], return_inverse=True)[1]
    line_of = np.full(unit_terms.shape[1], -1)
    moved_by = np.zeros(len(scales), np.intp)
    directions = []
    for effect, rows in effects_and_rows:
        line_of_row = np.full(len(effect.parameters) + 1, -1)
        line_of_row[rows] = lines
        claimed = line_of_row[effect.row_of]
        if np.any((claimed >= 0) & (line_of >= 0) & (claimed != line_of)):
            return
        line_of = np.maximum(line_of, claimed)
        for parameters in effect.parameters[rows].T:
            moved_by[parameters] = lines
            directions.append(np.zeros(len(scales)))
            directions[-1][parameters] = scales[parameters]
    (terms,) = np.nonzero(line_of >= 0)
    if np.bincount(line_of[terms])[lines].sum() <= _MOST_ENTRIES:
        shape = lines.max() + 1, unit_terms.shape[1]
        moved = sparse.csr_array((np.ones(len(terms)), (line_of[terms], terms)), shape)[lines]
        other_terms = sparse.csr_array(moved > unit_terms[units], dtype=float)
        yield Sweep(units, lines, np.array(directions), moved_by, unit_terms[units], other_terms)
