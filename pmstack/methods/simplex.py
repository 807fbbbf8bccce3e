"""What the optimisers over the simplex share."""

import numpy as np

from pmstack.arrays import Floats, Positions


def minimise_nonnegative(hessian: Floats, gradient: Floats, start: Floats) -> Floats:
    """The w ≥ 0 that minimises the quadratic with this gradient and Hessian at `start`.

    A slight pull toward `start` makes the minimum unique, so that it cannot depend on the order
    of the models. The problem must be scaled so that the curvatures that matter are 1 or more.
    """
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import nnls

    scale = np.sqrt(np.maximum(np.diag(hessian), 1))
    factor = cholesky(hessian / np.outer(scale, scale) + 1e-10 * np.eye(len(start)))
    target = factor @ (scale * start) - solve_triangular(factor, gradient / scale, trans="T")
    return nnls(factor, target, maxiter=30 * len(start))[0] / scale


def copy_of(terms: Floats) -> Positions:
    """For each column of (obs, models), the first that equals it but for rounding."""
    rows = terms[:: max(1, len(terms) // 64)]
    signature = np.cos(np.arange(len(rows))) @ rows
    tolerance = 1e-10 * np.abs(rows).max(initial=0) * len(rows)
    first = np.arange(terms.shape[1])
    for column in range(terms.shape[1]):
        near = np.abs(signature[:column] - signature[column]) <= tolerance
        for other in np.flatnonzero(near & (first[:column] == np.arange(column))):
            if np.allclose(terms[:, column], terms[:, other], rtol=1e-11, atol=0):
                first[column] = other
                break
    return first


def shared_equally(weights: Floats, first: Positions) -> Floats:
    """Spread each distinct model's weight over its copies."""
    _, group, sizes = np.unique(first, return_inverse=True, return_counts=True)
    return weights[group] / sizes[group]
