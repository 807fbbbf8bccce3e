"""Akaike weights (Akaike, 1978; Burnham and Anderson, 2002)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pmstack.adapters.fit_data import FitData
from pmstack.errors import InputError, require_count
from pmstack.methods.by_score import softmax
from pmstack.methods.candidates import Candidates
from pmstack.methods.interface import Weights
from pmstack.methods.whole_data import WholeDataMethod, for_each_fit, model_of
from pmstack.psis.matrix import Matrix


@dataclass(frozen=True)
class AIC(WholeDataMethod):
    """Weights in proportion to exp(−AIC / 2), with AIC = 2 k − 2 max log likelihood.

    With a model, its likelihood is maximised and its free parameters are counted.

    Parameters
    ----------
    n_parameters : mapping, optional
        k by model name. For a fit without its model it must be given, and the best draw stands in
        for the maximum, which it falls short of by more as k grows.
    """

    n_parameters: Mapping[str, int] | None = None

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        if unknown := set(self.n_parameters or ()) - set(candidates.names):
            raise InputError(
                f"n_parameters names {sorted(unknown)}, which are not among the models."
            )
        aic = np.array(for_each_fit(candidates, self._aic))
        return Weights(softmax(-aic / 2), columns={"aic": aic})

    def _aic(self, name: str, fit: FitData) -> float:
        count = (self.n_parameters or {}).get(name)
        fit.require_draws()
        if not isinstance(fit.densities, Matrix):
            raise InputError("AIC needs its log likelihood, not held-out densities. Pass the fit.")
        totals = np.sum([block.sum(axis=1) for _, block in fit.densities.blocks()], axis=0)
        best = float(totals.max())
        if fit.model is not None or count is None:
            from pmstack.backend.maximum_likelihood import maximise

            model = model_of(fit, "AIC", ", or count its parameters in AIC(n_parameters=)")
            best, free = maximise(model.fitted, int(totals.argmax()))
            count = free if count is None else count
        require_count("n_parameters", count, 0)
        return float(2 * count - 2 * (best + fit.log_jacobian.sum()))
