"""Joint normal and t likelihoods in one form: e = W (y − mean), with W lower triangular.

The precision is Q = WᵀW, and the log density is `radial` of Σ e², plus the sum of log diag W.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pmstack.errors import InputError


def radial(library: ModuleType, distance: Any, count: Any, nu: Any) -> Any:
    """The log density of `count` white values whose squares sum to `distance`.

    `library` is NumPy or PyTensor, and `nu` is None for a normal.
    """
    if nu is None:
        return -(distance + count * np.log(2 * np.pi)) / 2
    gammaln = special.gammaln if library is np else pt.gammaln
    constant = gammaln((nu + count) / 2) - gammaln(nu / 2) - count / 2 * library.log(nu * np.pi)
    return constant - (nu + count) / 2 * library.log1p(distance / nu)


class Whitened(ABC):
    """A joint normal or t likelihood, as graphs of its whitened errors and their precision.

    Attributes
    ----------
    nu : Variable or None
        The degrees of freedom; None for a normal.
    errors : Variable
        e = W (y − mean).
    diagonal : Variable
        The diagonal of W.
    pull : Variable
        Q (y − mean).
    precision : Variable
        The diagonal of Q.
    """

    nu: Variable | None = None
    errors: Variable
    diagonal: Variable
    pull: Variable
    precision: Variable

    @abstractmethod
    def times(self, matrix: Variable) -> Variable:
        """W times an (n, k) matrix."""

    @abstractmethod
    def impulses(self, count: int) -> list[Variable]:
        """For j under `count`, the element (t, t − j) of W's inverse at each t, or 0."""

    def block(self, at: Variable) -> tuple[Variable, Variable]:
        """`pull` and Q at some positions."""
        columns = self.times(pt.eq(pt.arange(self.errors.shape[0])[:, None], at).astype(float))
        return self.errors @ columns, columns.T @ columns

    def noise_terms(self) -> list[Variable]:
        """The matrices whose sum is the covariance, some of which may be independent noise."""
        return []


class Dense(Whitened):
    """An MvNormal or MvStudentT, for which W is the inverse of the covariance's Cholesky factor."""

    def __init__(self, model: pm.Model, variable: Variable, y: Variable) -> None:
        self.nu, mean, self._covariance = elliptical(model, variable)
        self._root = pt.linalg.cholesky(self._covariance)
        self.errors = pt.linalg.solve_triangular(self._root, y - mean, lower=True, b_ndim=1)
        self.diagonal = 1 / pt.diagonal(self._root)
        inverse = self.times(pt.eye(y.shape[0]))
        self.pull, self.precision = self.errors @ inverse, (inverse**2).sum(axis=0)

    def times(self, matrix: Variable) -> Variable:
        return pt.linalg.solve_triangular(self._root, matrix, lower=True, b_ndim=2)

    def impulses(self, count: int) -> list[Variable]:
        return [pt.concatenate([pt.zeros(j), pt.diagonal(self._root, -j)]) for j in range(count)]

    def noise_terms(self) -> list[Variable]:
        return summands_of(self._covariance) if self.nu is None else []


def summands_of(variable: Variable) -> list[Variable]:
    """The terms whose sum is `variable`; itself alone if it is no sum."""
    op = variable.owner and variable.owner.op
    kind = type(getattr(op, "scalar_op", op)).__name__
    if kind in ("SpecifyShape", "Cast"):
        return summands_of(variable.owner.inputs[0])
    if kind != "Add":
        return [variable]
    return [summand for term in variable.owner.inputs for summand in summands_of(term)]


class Banded(Whitened):
    """A series in which each point depends on a few before it, so that W is banded.

    y[t] is normal about `offset`[t] + Σ `lags`[j][t] y[t − 1 − j], with sd `scale`[t].
    """

    def __init__(
        self, y: Variable, offset: Variable, lags: list[Variable], scale: Variable
    ) -> None:
        self._lags, self._scale = lags, scale
        self._bands = [1 / scale, *(-lag / scale for lag in lags)]
        self.errors = self.times(y[:, None])[:, 0] - offset / scale
        self.diagonal = self._bands[0]
        self.pull = pt.add(*(_earlier(b * self.errors, j) for j, b in enumerate(self._bands)))
        self.precision = pt.add(*(_earlier(b**2, j) for j, b in enumerate(self._bands)))

    def times(self, matrix: Variable) -> Variable:
        return pt.add(*(band[:, None] * later(matrix, j) for j, band in enumerate(self._bands)))

    def impulses(self, count: int) -> list[Variable]:
        found = [self._scale]
        while len(found) < count:
            pairs = enumerate(zip(self._lags, reversed(found), strict=False), 1)
            found.append(pt.add(0, *(lag * later(impulse, j) for j, (lag, impulse) in pairs)))
        return found


def later(values: Variable, steps: int) -> Variable:
    """Values moved `steps` places towards their end, and filled with zeros."""
    return pt.concatenate([pt.zeros_like(values[:steps]), values[:-steps]]) if steps else values


def _earlier(vector: Variable, steps: int) -> Variable:
    """A vector moved `steps` places towards its start, and filled with zeros."""
    return pt.concatenate([vector[steps:], pt.zeros(steps)]) if steps else vector


def _at_values(model: pm.Model, variables: list[Variable]) -> list[Variable]:
    """Graphs as floats, with the model's random variables replaced by their values."""
    return [v.astype(float) for v in model.replace_rvs_by_values(variables)]


def elliptical(model: pm.Model, variable: Variable) -> tuple[Variable | None, Variable, Variable]:
    """ν, the mean and the covariance or scale of an MvNormal or MvStudentT."""
    *nu, mean, covariance = _at_values(model, variable.owner.inputs[2:])
    return nu[0] if nu else None, mean, covariance


def _normal(model: pm.Model, part: Variable, count: Variable | int, name: str) -> list[Variable]:
    """The means and sds of a series' start or its steps."""
    if type(part.owner.op).__name__ != "NormalRV":
        raise InputError(
            f"the start or the steps of {name!r} are not normal, so its points have no closed form "
            "given the others. Use pm.Normal.dist, or write a term for each time, with the lags as "
            "inputs."
        )
    return [pt.broadcast_to(v, (count,)) for v in _at_values(model, part.owner.inputs[2:])]


def _autoregression(model: pm.Model, variable: Variable, y: Variable) -> Whitened:
    """The banded form of a `pm.AR`."""
    op = variable.owner.op
    order = op.ar_order
    rho, sigma, start, *_ = variable.owner.inputs
    rho, sigma = _at_values(model, [rho, sigma])
    mean, scale = _normal(model, start, order, variable.name)

    def after(first: Variable, value: Variable | float) -> Variable:
        return pt.concatenate([first, pt.ones_like(y[order:]) * value])

    lags = [after(pt.zeros(order), rho[j + op.constant_term]) for j in range(order)]
    return Banded(y, after(mean, rho[0] if op.constant_term else 0.0), lags, after(scale, sigma))


def _random_walk(model: pm.Model, variable: Variable, y: Variable) -> Whitened:
    """The banded form of a random walk: one lag, whose coefficient is 1 after the start."""
    start, steps = variable.owner.inputs[:2]
    start_mean, start_sd = _normal(model, start, 1, variable.name)
    step_means, step_sds = _normal(model, steps, y.shape[0] - 1, variable.name)
    offset = pt.concatenate([start_mean, step_means])
    scale = pt.concatenate([start_sd, step_sds])
    return Banded(y, offset, [pt.ones_like(y)[0].set(0)], scale)


FORMS: dict[str, Callable[[pm.Model, Variable, Variable], Whitened]] = {
    "MvNormalRV": Dense,
    "MvStudentTRV": Dense,
    "AutoRegressiveRV": _autoregression,
    "RandomWalkRV": _random_walk,
}


def whitened(model: pm.Model, variable: Variable) -> Whitened:
    """The whitened form of an observed variable whose op is among `FORMS`."""
    y = pt.as_tensor(model.rvs_to_values[variable]).astype(float)
    return FORMS[type(variable.owner.op).__name__](model, variable, y)
