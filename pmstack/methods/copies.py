"""Exact copies of a model, which are weighted as one and then share that weight."""

import numpy as np

from pmstack.arrays import Floats, Positions


def first_of(terms: Floats) -> Positions:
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
