"""Outcomes with missing values, which PyMC splits into `y_observed` and `y_unobserved`."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import constant_value, walk
from pmstack.backends.pymc.likelihoods import whitening
from pmstack.backends.pymc.likelihoods.separate import Likelihood
from pmstack.errors import InputError
from pmstack.runtime import Array, Mask


class Imputed(Likelihood):
    """An outcome of which whole observations are missing. The others keep their rows' labels."""

    derived = True


def seen(model: pm.Model, name: str) -> Mask:
    """Which elements of the whole variable are in `name`, its observed part."""
    stem = name.removesuffix("_observed")
    observed = model[name]
    unobserved = model[f"{stem}_unobserved"]
    marks = {}
    for mark, variable in enumerate((unobserved, observed)):
        shape = pm.pytensorf.constant_fold([variable.shape], raise_not_constant=False)[0]
        marks[variable] = variable.type.filter_variable(pt.full(shape, mark, variable.dtype))
    joined = walk.rewritten([model[stem]], marks)[0]
    return constant_value(joined) == 1


@dataclass(frozen=True, eq=False)
class PartlyMissing(Imputed):
    """Rows of a multivariate normal or t, scored by the marginal density of what was observed.

    Leaving a row out takes that away, and keeps its imputed values' density given it.
    """

    missing: Mask

    @classmethod
    def from_variable(cls, variable: Variable) -> "PartlyMissing":
        whole, mask = variable.owner.inputs
        if type(whole.owner.op).__name__ not in ("MvNormalRV", "MvStudentTRV") or whole.ndim < 2:
            raise InputError(
                f"{variable.name!r} has values missing inside a joint term, and the density of the "
                "rest is known only for rows of an MvNormal or MvStudentT. Drop the missing "
                "values from the data, or write a term for each value."
            )
        missing = constant_value(mask)
        return cls(missing.reshape(-1, missing.shape[-1]))

    @property
    def _rows(self) -> Array:
        """The rows in which anything was observed, and which therefore have a term."""
        return np.flatnonzero(~self.missing.all(axis=1))

    def scored(self, model: pm.Model, variable: Variable, term: Variable) -> Variable:
        whole = variable.owner.inputs[0]
        n, k = self.missing.shape
        nu, mean, covariance = whitening.elliptical(model, whole)
        batch = pm.pytensorf.constant_fold([whole.shape], raise_not_constant=False)[0]
        mean = pt.broadcast_to(mean, (*(batch[a] for a in range(whole.ndim - 1)), k))
        covariance = pt.broadcast_to(covariance, (*tuple(mean.shape), k)).reshape((n, k, k))
        present = (~self.missing).astype(float)
        values = pt.zeros(n * k)[np.flatnonzero(present)].set(model.rvs_to_values[variable])
        residuals = (values.reshape((n, k)) - mean.reshape((n, k))) * present
        # A missing value gets a unit variance of its own and no residual, so it adds nothing.
        masked = (
            covariance * present[:, None] * present[..., None] + np.eye(k) * self.missing[:, None]
        )
        root = pt.linalg.cholesky(masked)
        errors = pt.linalg.solve_triangular(root, residuals, lower=True, b_ndim=1)
        nu = None if nu is None else pt.broadcast_to(nu, tuple(mean.shape)[:-1]).ravel()
        radial = whitening.radial(pt, (errors**2).sum(axis=1), present.sum(axis=1), nu)
        return (radial - pt.log(root[:, np.arange(k), np.arange(k)]).sum(axis=1))[self._rows]

    def summands(self, model: pm.Model, variable: Variable, term: Variable) -> list[Variable]:
        scored = self.scored(model, variable, term)
        return [scored, term[self._rows].inc(-scored)]

    def outcome(self, values: Array) -> Array:
        whole = np.full(self.missing.shape, np.nan)
        whole[~self.missing] = values
        return whole[self._rows]

    def drawn(self, random: Variable) -> Variable:
        return random.owner.inputs[0].reshape(self.missing.shape)[self._rows]
