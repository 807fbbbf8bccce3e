"""Leave-one-out predictive draws of integrated points: each draw is moved along its line."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pmstack.backends.protocols import ByRow, Density, Summands
from pmstack.cv.integration.averaging import SettledUnits
from pmstack.cv.integration.search import Lines, Search
from pmstack.errors import PmstackError
from pmstack.montecarlo import log_sum_exp
from pmstack.runtime import Draws, Floats, Positions, Seeds, progress

_DRAWS = 1024

# From draws of the parameters, their number and a seed, to what is wanted of the observations.
Predict = Callable[[Draws, int, int], ByRow]


def lines_again(density: Density, summands: Summands, members: list[Positions], seed: int) -> Lines:
    """The lines of the integrated units of a saved stack, which does not keep them."""
    search = Search(summands, density.points, members, Seeds(seed, True))
    search.along_effects()
    # These points passed the checks once. Held to them again, a few would fail by chance.
    search.along_directions(np.flatnonzero(search.open), lenient=True)
    if search.open.any():
        raise PmstackError(
            "its held-out predictive draws could not be had by integration. Use "
            "cv=pmstack.cv.LOO(integrate=False)."
        )
    return search.lines


def held_out(
    density: Density, summands: Summands, predict: Predict, lines: Lines, seed: int
) -> dict[int, tuple[Floats, Floats]]:
    """For each observation of the settled units, its draws (count, values) and their weights."""
    draws: dict[int, tuple[Floats, Floats]] = {}
    with progress.bar("Predicting integrated points", len(lines.settled)) as advance:
        for number, settled in enumerate(lines.settled):
            draws |= dict(
                _predict_along_lines(
                    settled, lines.members, density, summands, predict, seed + number
                )
            )
            advance(1)
    return draws


def _predict_along_lines(
    settled: SettledUnits,
    members: list[Positions],
    density: Density,
    summands: Summands,
    predict: Predict,
    seed: int,
) -> Iterator[tuple[int, tuple[Floats, Floats]]]:
    """Each settled point's position, with its predictive draws and their weights.

    Every posterior draw is moved along the point's line, to stratified quantiles of the posterior
    that lacks the point, and the outcome is drawn there.
    """
    sweep = replace(settled.sweep)  # or the kept one would hold on to the model
    points = density.points[settled.draws]
    rng = np.random.default_rng(seed)
    repeats = -(-_DRAWS // len(points))
    levels = rng.uniform(size=(len(points), repeats, len(sweep.units)))
    levels = (levels + np.arange(repeats)[:, None]) / repeats
    steps, log_q = sweep.steps_without(summands, points, settled.rule, levels)
    weights = np.exp(-log_q - log_sum_exp(-log_q, axis=0)).repeat(repeats, axis=0) / repeats
    points = points.repeat(repeats, axis=0)
    steps = steps.reshape(len(weights), *steps.shape[2:])
    # An effect that is left with only its prior is drawn from that, whatever modes it has.
    if (alone := np.flatnonzero(sweep.only_own_prior(summands))).size:
        elements = sweep.parameters[sweep.lines[alone]]
        drawn = summands.from_priors(points, elements, int(rng.integers(2**31)))
        steps[:, alone, 0] = (drawn - points[:, elements]) / sweep.directions[0, elements]
    waiting = np.arange(len(sweep.units))
    while waiting.size:  # one unit of each line at a time
        batch = waiting[np.unique(sweep.lines[waiting], return_index=True)[1]]
        t = np.zeros((len(points), sweep.lines.max() + 1, len(sweep.directions)))
        t[:, sweep.lines[batch]] = steps[:, batch]
        moved = points + np.sum(t[:, sweep.moved_by] * sweep.directions.T, axis=2)
        rows = [members[unit] for unit in sweep.units[batch]]
        positions, units = np.concatenate(rows), np.repeat(batch, list(map(len, rows)))
        draws = predict(density.constrain(moved), len(moved), int(rng.integers(2**31)))(positions)
        for column, (position, unit) in enumerate(zip(positions.tolist(), units, strict=True)):
            yield position, (draws[:, column], weights[:, unit])
        waiting = np.setdiff1d(waiting, batch)
