"""What the optimisers over the simplex share. Exact copies of a model are weighted as one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmstack.methods.core import Weights
from pmstack.runtime import Floats, Positions


def optimum(weights: Floats, gap: float, scale: float = 1.0) -> Weights:
    """An optimiser's result, which says so if it stopped short. `scale` is that of the score."""
    if gap <= 1e-9 * scale:
        return Weights(weights, gap)
    concern = (
        f"The optimiser did not converge: other weights may score up to {gap:.2g} better for each "
        "observation. Try without models that nearly repeat others."
    )
    return Weights(weights, gap, concerns=(concern,))


def minimise_nonnegative(hessian: Floats, gradient: Floats, start: Floats) -> Floats:
    """The w ≥ 0 that minimises the quadratic with this gradient and Hessian at `start`.

    A slight pull toward `start` makes the minimum unique, so that it cannot depend on the order
    of the models. The problem must be scaled so that the curvatures that matter are 1 or more.
    """
    from scipy.optimize import nnls

    scale = np.sqrt(np.maximum(np.diag(hessian), 1))
    factor = np.linalg.cholesky(hessian / np.outer(scale, scale) + 1e-10 * np.eye(len(start))).T
    target = factor @ (scale * start) - np.linalg.solve(factor.T, gradient / scale)
    return nnls(factor, target, maxiter=30 * len(start))[0] / scale


def minimise_quadratic(form: Floats, linear: Floats | None = None) -> Weights:
    """Minimise wᵀ form w − linear · w over the simplex.

    `form` is positive semi-definite but for Monte Carlo noise, which is taken out.
    """
    linear = np.zeros(len(form)) if linear is None else linear
    first = first_of(np.vstack([form, linear]))
    distinct = np.unique(first)
    form, linear = form[np.ix_(distinct, distinct)], linear[distinct]
    diagonal = np.diag(form)
    unit = diagonal[diagonal > 0].min() if diagonal.max() > 0 else 1.0
    scales = np.sqrt(np.maximum(diagonal, unit))
    values, vectors = np.linalg.eigh(form / np.outer(scales, scales))
    hessian = 2 * (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scales, scales) / unit
    linear = linear / unit

    # The sum is held at 1 by an augmented Lagrangian.
    weights, multiplier, penalty = np.full(len(form), 1 / len(form)), 0.0, 100.0
    for _ in range(100):
        slope = hessian @ weights - linear + multiplier + penalty * (weights.sum() - 1)
        weights = minimise_nonnegative(hessian + penalty, slope, weights)
        multiplier += penalty * (weights.sum() - 1)
        if abs(weights.sum() - 1) < 1e-13:
            break
    weights /= weights.sum()
    slope = hessian @ weights - linear
    gap = max(float(slope @ weights - slope.min()), 0.0) * unit
    return optimum(shared_equally(weights, first), gap, unit * max(1, np.abs(linear).max()) * 100)


def search(objective: Callable[[Floats], Any], n_models: int, gradient: bool) -> Weights:
    """Maximise a function that need not be concave, from the centre and the best few corners.

    With `gradient`, the function returns its value and its slopes.
    """
    from scipy.optimize import minimize

    def value(weights: Floats) -> float:
        return float(objective(weights)[0] if gradient else objective(weights))

    corners = sorted(np.eye(n_models), key=value, reverse=True)
    centre = np.full(n_models, 1 / n_models)
    scale = abs(value(corners[0]) - value(corners[min(1, n_models - 1)]))
    scale = max(scale, abs(value(corners[0]) - value((centre + 9 * corners[0]) / 10))) or 1.0

    def loss(weights: Floats) -> Any:
        found = objective(np.maximum(weights, 0) / np.maximum(weights, 0).sum())
        return (-found[0] / scale, -found[1] / scale) if gradient else -found / scale

    starts = [centre, *((centre + 9 * corner) / 10 for corner in corners[: 8 if gradient else 1])]
    runs = [
        minimize(
            loss,
            start,
            method="SLSQP",
            jac=gradient or None,
            bounds=[(0, 1)] * n_models,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            options={"ftol": 1e-12, "maxiter": 300},
        )
        for start in starts
    ]
    best = min(runs, key=lambda run: run.fun)
    weights = np.maximum(best.x, 0) / np.maximum(best.x, 0).sum()
    if any(run.success and run.fun <= best.fun + 1e-7 for run in runs):
        return Weights(max(weights, corners[0], key=value))
    concern = f"The optimiser did not converge ({best.message}): other weights may score better."
    return Weights(max(weights, corners[0], key=value), concerns=(concern,))


def first_of(terms: Floats) -> Positions:
    """For each column of (obs, models), the first that equals it but for rounding."""
    rows = terms[:: max(1, len(terms) // 64)]
    # On a log scale, or all the models that predict badly would look alike.
    signature = np.cos(np.arange(len(rows))) @ np.arcsinh(rows.clip(-1e100, 1e100) * 1e200)
    tolerance = 1e-10 * len(rows)
    first, order = np.arange(terms.shape[1]), np.argsort(signature, kind="stable")
    edges = np.flatnonzero(np.diff(signature[order]) > tolerance) + 1
    for near in (np.sort(run) for run in np.split(order, edges) if len(run) > 1):
        while len(near) > 1:
            same = np.isclose(terms[:, near[1:]], terms[:, near[:1]], 1e-11, 0).all(axis=0)
            first[near[1:][same]], near = near[0], near[1:][~same]
    return first


def shared_equally(weights: Floats, first: Positions) -> Floats:
    """Spread each distinct model's weight over its copies."""
    _, group, sizes = np.unique(first, return_inverse=True, return_counts=True)
    return weights[group] / sizes[group]
