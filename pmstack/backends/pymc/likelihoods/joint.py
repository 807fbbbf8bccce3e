"""One joint term for all points, as of a marginal GP (Bürkner, Gabry and Vehtari, 2021)."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmstack.backends.protocols import Given
from pmstack.backends.pymc.likelihoods import whitening
from pmstack.backends.pymc.likelihoods.separate import Likelihood
from pmstack.backends.pymc.likelihoods.whitening import radial
from pmstack.runtime import Array, Floats


class Sequential(Likelihood):
    """A joint likelihood, scored by each point given those before it, so that the terms sum up."""

    given = Given.PAST
    derived = True

    def scored(self, model: pm.Model, variable: Variable, term: Variable) -> Variable:
        form = whitening.whitened(model, variable)
        squares = form.errors**2
        counts = pt.arange(form.errors.shape[0])
        if form.nu is None:
            return radial(pt, squares, 1, None) + pt.log(form.diagonal)
        distances = pt.cumsum(squares)
        before = radial(pt, distances - squares, counts, form.nu)
        return radial(pt, distances, counts + 1, form.nu) - before + pt.log(form.diagonal)

    def summands(self, model: pm.Model, variable: Variable, term: Variable) -> list[Variable]:
        return [self.scored(model, variable, term)]


class Conditional(Likelihood):
    """A joint likelihood, scored by each point given all the others.

    Leaving several out integrates over them together.
    """

    given = Given.OTHERS
    derived = True

    def scored(self, model: pm.Model, variable: Variable, term: Variable) -> Variable:
        form = whitening.whitened(model, variable)
        squares = form.pull**2 / form.precision
        n = form.errors.shape[0]
        if form.nu is None:
            return radial(pt, squares, 1, None) + pt.log(form.precision) / 2
        distance = (form.errors**2).sum()
        others = radial(pt, distance - squares, n - 1, form.nu)
        return radial(pt, distance, n, form.nu) - others + pt.log(form.precision) / 2

    def summands(self, model: pm.Model, variable: Variable, term: Variable) -> list[Variable]:
        scored = self.scored(model, variable, term)
        return [scored, -scored, Sequential().scored(model, variable, term).sum()]

    def switches(self, powers: Floats) -> list[Array]:
        """The positions that are not wholly in, at least one, and their powers."""
        at = np.flatnonzero(powers < 1) if (powers < 1).any() else np.zeros(1, np.int64)
        return [at.astype(np.int64), powers[at]]

    def tempered(
        self, model: pm.Model, variable: Variable, term: Variable, switches: list[Variable]
    ) -> Variable:
        """A log density between the marginal without the tempered points and that with them."""
        at, powers = switches
        form = whitening.whitened(model, variable)
        pull, precision = form.block(at)
        distance = (form.errors**2).sum()
        n = form.errors.shape[0]

        def without(mask: Variable) -> Variable:
            out = mask.astype(float)
            root = pt.linalg.cholesky(
                precision * pt.outer(out, out) + pt.eye(at.shape[0]) * (1 - out)
            )
            errors = pt.linalg.solve_triangular(root, pull * out, lower=True, b_ndim=1)
            rest = radial(pt, distance - (errors**2).sum(), n - out.sum(), form.nu)
            return rest - pt.log(pt.diagonal(root)).sum()

        power = (powers * (powers < 1)).max()
        between = (1 - power) * without(powers < 1) + power * without(pt.eq(powers, 0))
        return between + pt.log(form.diagonal).sum()
