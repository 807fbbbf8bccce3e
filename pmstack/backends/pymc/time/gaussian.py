"""Forecasts within a joint normal or t likelihood, in closed form.

With y = mean + L e, the error of a forecast at lead h is Σ L[t, t − j] e[t − j] over j < h.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmstack.backends.forecasting import Sample
from pmstack.backends.protocols import RowFamilies
from pmstack.backends.pymc.families import Translation
from pmstack.backends.pymc.graph import Graph, building, quiet
from pmstack.backends.pymc.likelihoods import whitening
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.row_families import ModelRowFamilies
from pmstack.runtime import Floats, Positions


class GaussianAhead:
    """An `Ahead`. `order` is the model's position of each of the fit's observations."""

    has_families = True

    def __init__(self, fitted: FittedModel, order: Positions) -> None:
        self.fitted, self.order = fitted, order
        model, (name,) = fitted.constrained, fitted.names
        self._y = fitted.observed(name).astype(float)
        with building, quiet():
            self._form = whitening.whitened(model, model[name])
        self._graphs: dict[int, Graph] = {}
        given = [pt.vector(key) for key in ("nu", "mean", "scale")][self._form.nu is None :]
        kind = pm.Normal if self._form.nu is None else pm.StudentT
        rv = kind.dist(**dict(zip(("nu", "mu", "sigma")[-len(given) :], given, strict=True)))
        ones = {variable.name: np.ones((1, 1)) for variable in given}
        self.families: RowFamilies = ModelRowFamilies(Translation([rv]), given, (1,), order, ones)

    def parameters(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        n_leads, times = int(leads.max()), self.order[rows]
        if n_leads not in self._graphs:
            self._graphs[n_leads] = Graph(
                self.fitted.constrained.value_vars, self._moments(n_leads)
            )
        values = np.empty((sample.size, len(rows), self.families.width))
        with quiet():
            for block, moments in self._graphs[n_leads].at(sample.draws, sample.size).blocks():
                values[block] = np.stack([one[:, leads - 1, times] for one in moments], axis=-1)
        return values

    def log_density(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        *nu, mean, scale = np.moveaxis(self.parameters(sample, rows, leads), -1, 0)
        squares = ((self._y[self.order[rows]] - mean) / scale) ** 2
        return np.asarray(whitening.radial(np, squares, 1, nu[0] if nu else None) - np.log(scale))

    def outcomes(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        family = self.families.family(self.parameters(sample, rows, leads))
        return family.draw(np.random.default_rng(sample.seed), (sample.size, len(rows)))

    def _moments(self, n_leads: int) -> list[Variable]:
        """Any ν, and the mean and the scale: each (leads, times)."""
        form, n = self._form, len(self._y)
        impulses = pt.stack(form.impulses(n_leads))
        errors = pt.stack([whitening.later(form.errors, steps) for steps in range(n_leads)])
        mean, variance = self._y - (impulses * errors).cumsum(0), (impulses**2).cumsum(0)
        if form.nu is None:
            return [mean, pt.sqrt(variance)]
        nu = form.nu + (np.arange(n) - np.arange(n_leads)[:, None]).clip(0)
        distance = (form.errors**2).cumsum() - (errors**2).cumsum(0)
        return [nu, mean, pt.sqrt(variance * (form.nu + distance) / nu)]
