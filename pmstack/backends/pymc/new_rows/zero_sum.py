"""New groups of a `ZeroSumNormal`.

Its values are independent normal effects e with sd σ, less their mean over the n fitted groups. A
new group is one more such effect, less that same mean. The fitted values say nothing of the mean,
so a new value is normal with variance σ² (1 + 1/n), and any two have the covariance σ² / n.
"""

from collections.abc import Mapping

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import as_tensor
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.runtime import Floats, Positions


def axes(rv: Variable) -> list[int]:
    """The axes along which a random variable sums to zero, if any."""
    if kind_of(rv) != "ZeroSumNormalRV":
        return []
    op = rv.owner.op
    if hasattr(rv.type, "dims"):
        return [axis for axis, dim in enumerate(rv.type.dims) if dim in op.core_dims[1]]
    return list(range(rv.ndim - op.ndim_supp, rv.ndim))


def scale(rv: Variable) -> Variable:
    """σ, as a tensor that broadcasts to the variable."""
    sigma = rv.owner.inputs[-2]
    if not hasattr(rv.type, "dims"):
        return sigma
    return as_tensor(sigma.expand_dims([d for d in rv.dims if d not in sigma.dims]), rv)


def drawn(
    sigma: Floats,
    shape: tuple[int, ...],
    places: Mapping[int, Positions],
    n_fitted: Mapping[int, int],
    rng: np.random.Generator,
) -> Floats:
    """Values of this `shape` for each draw of `sigma`.

    For each axis that sums to zero, `n_fitted` has its fitted length, and `places` the fitted
    position of each wanted group, or −1.
    """
    whole, wanted = list(shape), {}
    for axis, at in places.items():
        is_new = at < 0
        wanted[axis] = np.where(is_new, n_fitted[axis] + np.cumsum(is_new) - 1, at)
        whole[axis] = n_fitted[axis] + int(is_new.sum())
    effects = rng.normal(size=(len(sigma), *whole))
    for axis, at in wanted.items():
        mean = effects.take(range(n_fitted[axis]), axis + 1).mean(axis + 1, keepdims=True)
        effects = effects.take(at, axis + 1) - mean
    return effects * sigma.reshape(len(sigma), *[1] * (effects.ndim - sigma.ndim), *sigma.shape[1:])
