"""Whether a refit's chains, which start at the fit's draws, missed a mode that the refit opens.

Each draw is offered one Metropolis step to a draw from the prior of an element on which the
held-out points rest. True draws of the refit's posterior stay true under that. So if many steps
give those points an unusual log likelihood, and few take one away, the chains missed a mode.
"""

import numpy as np

from pmstack.backends.pymc.model.space import Space
from pmstack.backends.pymc.summands import ModelSummands
from pmstack.runtime import Draws, Floats, Positions, some_draws

_DRAWS = 200
_ELEMENTS, _OF_EACH_PARAMETER = 10, 4
_MOST_UNSEEN = 0.05
_SIGMAS = 5.0
# How far beyond the chains' central 90% a log likelihood must lie, as a share of that range.
_MARGIN = 0.25


def unseen_share(
    summands: ModelSummands, draws: Draws, held_out: Positions, log_likelihood: Floats, seed: int
) -> float:
    """The greatest share of steps that find something new, or 0 if that is too small to count.

    `held_out` are the model's positions of the columns of `log_likelihood`, (draws, points).
    """
    space = Space(summands.fitted)
    picks = np.unique(np.linspace(0, len(log_likelihood) - 1, _DRAWS).astype(np.intp))
    points = space.flatten(space.unconstrain(some_draws(draws, picks), len(picks)))
    before = _terms(summands, points)
    weights = 1 if summands.weights is None else summands.weights[held_out]
    low, high = np.quantile(log_likelihood, [0.05, 0.95], axis=0, method="nearest")

    def is_unusual(terms: Floats) -> Floats:
        beyond = abs(terms[:, held_out] / weights - (low + high) / 2)
        return 1.0 * (beyond > (0.5 + _MARGIN) * (high - low) + 0.01).any(axis=1)

    elements = _elements(summands, points[:3], held_out)
    offers = summands.from_priors(points, elements, seed)
    shares = [0.0]
    for element, offer in zip(elements, offers.T, strict=True):
        moved = points.copy()
        moved[:, element] = offer
        after = _terms(summands, moved)
        with np.errstate(all="ignore"):
            change = np.delete(after - before, [*held_out, summands.own_priors[element]], axis=1)
            chance = np.nan_to_num(np.exp(np.minimum(change.sum(axis=1), 0)))
            flow = chance * (is_unusual(after) - is_unusual(before))
        noise = _SIGMAS * flow.std() / np.sqrt(len(flow))
        if flow.mean() > max(_MOST_UNSEEN, noise, 20 / len(log_likelihood)):
            shares.append(float(flow.mean()))
    return max(shares)


def _terms(summands: ModelSummands, points: Floats) -> Floats:
    """All terms of the log posterior, (points, terms)."""
    terms = summands.terms([points[:, None, span] for span in summands.slices])
    return np.hstack([np.broadcast_to(t[:, 0], (len(points), t.shape[2])) for t in terms])


def _elements(summands: ModelSummands, points: Floats, held_out: Positions) -> Positions:
    """Some elements that move the held-out terms and can be drawn, of large parameters first."""
    before = _terms(summands, points)[:, held_out]
    steps = 0.5 + np.random.default_rng(0).random(size=(len(points[0]),))

    def moving(elements: Positions, wanted: int) -> list[int]:
        """Up to `wanted` of them, found by halving."""
        moved = points.copy()
        moved[:, elements] += steps[elements]
        if not (wanted and elements.size) or (_terms(summands, moved)[:, held_out] == before).all():
            return []
        if len(elements) == 1:
            return [int(elements[0])]
        first, second = np.array_split(elements, 2)
        found = moving(first, wanted)
        return found + moving(second, wanted - len(found))

    by_parameter = [np.arange(span.start, span.stop) for span in summands.slices]
    chosen: list[int] = []
    for elements in sorted(by_parameter, key=len, reverse=True):
        drawable = elements[summands.own_priors[elements] >= 0]
        chosen += moving(drawable, min(_OF_EACH_PARAMETER, _ELEMENTS - len(chosen)))
    return np.array(chosen, np.intp)
