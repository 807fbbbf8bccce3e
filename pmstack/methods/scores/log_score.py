"""Maximise Σ_i c_i log Σ_k w_k p_ik over the simplex.

With the c_i summing to 1, the maximum of that less Σ_k w_k over w ≥ 0 lies on the simplex by
itself, so each Newton step is a non-negative least-squares problem (Kim, Carbonetto, Stephens and
Anitescu, 2020).
"""

import numpy as np

from pmstack.methods.core import Weights
from pmstack.methods.solvers import simplex
from pmstack.runtime import Floats, Positions

_WANTED_GAP = 1e-11
_EM_STEPS = 5
_BLOCK_ELEMENTS = 1 << 18
_NEWTON_STEPS = 200
_AT_ONCE = 500
_BROUGHT_IN = 100


def relative_density(log_density: Floats) -> Floats:
    """Each observation's densities over their largest, which changes no weight."""
    density = log_density - log_density.max(axis=1, keepdims=True)
    return np.exp(density, out=density)


def maximise(log_density: Floats, counts: Floats, concentration: float) -> Weights:
    """The best weights for (obs, models) log densities, each observation counted `counts` times."""
    density = relative_density(log_density)
    if concentration > 1:
        # The prior Σ (α − 1) log w_k is the log score of points that only one model allows.
        density = np.vstack([density, np.eye(density.shape[1])])
        counts = np.append(counts, np.full(density.shape[1], concentration - 1))
    density, first = distinct(density)
    wide = density.shape[1] > _AT_ONCE and concentration == 1
    weights, gap = (_among_many if wide else solve)(density, counts / counts.sum())
    return simplex.optimum(simplex.shared_equally(weights, first), gap)


def distinct(density: Floats) -> tuple[Floats, Positions]:
    """Without exact copies, and for each model the first that it equals."""
    kept = np.unique(first := simplex.first_of(density))
    return density[:, kept] if len(kept) < len(first) else density, first


def from_near(density: Floats, shares: Floats, start: Floats | None) -> tuple[Floats, float]:
    """As `solve`, from the optimum under other shares."""
    wide = density.shape[1] > _AT_ONCE
    return _among_many(density, shares) if wide else solve(density, shares, start)


def _among_many(density: Floats, shares: Floats) -> tuple[Floats, float]:
    """As `solve`, for a few models at a time: those with weight, and those that would add most."""
    weights = np.full(density.shape[1], 1 / density.shape[1])
    chosen, mixture = np.empty(0, np.intp), density @ weights
    for _ in range(_NEWTON_STEPS):
        slope = (shares / mixture) @ density - 1
        wanting = np.setdiff1d(np.flatnonzero(slope > _WANTED_GAP), chosen)
        if not wanting.size:
            break
        best = wanting[np.argsort(-slope[wanting], kind="stable")[:_BROUGHT_IN]]
        chosen = np.union1d(chosen[weights[chosen] > 0], best)
        # A row that all of these rule out needs a model of its own.
        while (bare := np.flatnonzero(density[:, chosen].max(axis=1) < 1e-50)).size:
            chosen = np.union1d(chosen, density[bare[:_BROUGHT_IN]].argmax(axis=1))
        weights = np.zeros(len(weights))
        weights[chosen] = solve(np.asfortranarray(density[:, chosen]), shares)[0]
        mixture = density @ weights
    return weights, max(float(slope.max()), 0.0)


def solve(density: Floats, shares: Floats, start: Floats | None = None) -> tuple[Floats, float]:
    """The weights, and their gap: how far the largest partial derivative exceeds 1."""
    weights = _start(density, shares) if start is None else start.copy()
    working, hessian, residual = np.empty(0, np.intp), np.empty((0, 0)), np.inf
    for steps_left in reversed(range(_NEWTON_STEPS)):
        weights /= weights.sum()
        mixture = density @ weights
        slope = (shares / mixture) @ density - 1
        before, residual = residual, max(slope.max(), -slope[weights > 0].min())
        if not steps_left or residual <= _WANTED_GAP:
            break
        needed = np.flatnonzero((weights > 0) | (slope > 0))
        # The Hessian is most of the cost, so it is kept for as long as it makes quick progress.
        if residual > min(before / 8, 0.01) or not np.isin(needed, working).all():
            working = np.flatnonzero((weights > 0) | (slope > -residual / 10))
            if _is_tall(density) and residual > 1e-3 and _NEWTON_STEPS - steps_left <= 5:
                rows, stands_for = _telling_rows(mixture)
                scale = np.sqrt(shares[rows] * stands_for) / mixture[rows]
                hessian = _hessian(density[rows], working, scale)
            else:
                hessian = _hessian(density, working, np.sqrt(shares) / mixture)
        step = -weights
        step[working] += simplex.minimise_nonnegative(hessian, -slope[working], weights[working])
        length = _step_length(density @ step / mixture, shares, float(slope @ step))
        if not length and residual == before:  # even a new Hessian gave no step
            break
        weights = weights + length * step
    return weights, max(float(slope.max()), 0.0)


def _is_tall(density: Floats) -> bool:
    return len(density) > max(20_000, 100 * density.shape[1])


def _telling_rows(mixture: Floats) -> tuple[Positions, Floats]:
    """Enough for a rough Hessian: the worst predicted rows, and each 16th of the others."""
    worst = mixture <= np.quantile(mixture, 0.02)
    rows = np.flatnonzero(worst | (np.arange(len(mixture)) % 16 == 0))
    return rows, np.where(worst[rows], 1.0, 16.0)


def _start(density: Floats, shares: Floats) -> Floats:
    """A few steps of EM; for many observations, from near the optimum of a tenth of them."""
    weights = np.full(density.shape[1], 1 / density.shape[1])
    if _is_tall(density):
        rough = solve(np.asfortranarray(density[::10]), shares[::10] / shares[::10].sum())[0]
        # The other observations may need a model that this tenth has no use for.
        weights = 0.8 * rough + 0.2 * weights
    for _ in range(_EM_STEPS):
        weights *= (shares / (density @ weights)) @ density
    return weights


def _hessian(density: Floats, working: Positions, scale: Floats) -> Floats:
    """A block of rows at a time, which stays in the processor's cache."""
    hessian = np.zeros((len(working), len(working)))
    step = max(256, _BLOCK_ELEMENTS // len(working))
    for start in range(0, len(density), step):
        block = density.T[working, start : start + step] * scale[start : start + step]
        hessian += block @ block.T
    return hessian


def _step_length(change: Floats, shares: Floats, rise: float) -> float:
    """Backtrack from a full step, given the relative change that it makes to each density."""
    # Newton steps can only double a density that has fallen too far, so none falls by over 99%.
    length = min(1.0, 0.99 / max(-change.min(), 0.5))
    for _ in range(40):
        curvature = shares @ (np.log1p(length * change) - length * change)
        if rise > 0 and length * rise + curvature >= 0.01 * length * rise:
            return length
        length /= 2
    return 0.0
