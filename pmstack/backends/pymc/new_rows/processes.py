"""Gaussian processes at new rows, given the fit.

With L the Cholesky factor of the covariance of the fitted rows and then the new ones, and v the
white noise that gives the fitted values, the new ones have the mean L₂₁ v and the root L₂₂.
"""

import pytensor.tensor as pt
from pytensor.graph import Variable


def given_noise(root: Variable, white: Variable) -> tuple[Variable, Variable]:
    """The new rows' shift from their prior mean, and the root of their covariance."""
    n = white.shape[0]
    return root[n:, :n] @ white, root[n:, n:]


def given_values(
    mean: Variable, covariance: Variable, values: Variable
) -> tuple[Variable, Variable]:
    """The new rows' mean and root, from the prior of all rows and the values at the fitted ones."""
    n = values.shape[0]
    root = pt.linalg.cholesky(covariance)
    mean = pt.broadcast_to(mean, root.shape[:1])
    white = pt.linalg.solve_triangular(root[:n, :n], values - mean[:n], lower=True, b_ndim=1)
    shift, new_root = given_noise(root, white)
    return mean[n:] + shift, new_root
