"""Bayesian hierarchical stacking (Yao, Pirš, Vehtari and Gelman, 2022)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmstack.adapters import generations, labels
from pmstack.arrays import Floats
from pmstack.errors import InputError, require_count, require_positive
from pmstack.methods import local
from pmstack.methods.candidates import Candidates
from pmstack.methods.interface import Method, Weights
from pmstack.methods.local import Covariate, LocalWeights
from pmstack.methods.scores.log_score import relative_density
from pmstack.psis import columns, pareto

_CHAINS = 4


@dataclass(frozen=True, eq=False)
class HierarchicalStacking(Method):
    """Weights that vary with covariates: a softmax of a linear function of them for each model.

    Each covariate's effects share a scale that is learned, so they shrink to nothing where the
    weights do not vary, and a category's levels are partially pooled.

    Parameters
    ----------
    covariates : DataFrame
        A row for each observation: matched by index where that holds the observations' labels,
        else in the order of the first fit. Numbers and dates are continuous; text, booleans and
        categoricals have levels.
    scale : float
        Of the half-Student-t prior on each covariate's scale, in log odds for a standard deviation.
    draws : int
        For each of four chains of NUTS.
    """

    covariates: Any
    _: KW_ONLY
    scale: float = 1.0
    draws: int = 500

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", local.as_frame(self.covariates).copy())
        require_positive("scale", self.scale)
        require_count("draws", self.draws, 50)

    def __repr__(self) -> str:
        names = list(self.covariates.columns)
        return f"HierarchicalStacking({names}, scale={self.scale:g}, draws={self.draws})"

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        frame = self._lined_up(candidates)
        covariates = tuple(Covariate.of(name, column) for name, column in frame.items())
        features = local.design(covariates, frame)
        density = relative_density(candidates.log_density)
        # Random numbers go to models by their values, so that their order changes nothing.
        order = np.argsort(density.sum(axis=0), kind="stable")
        draws, concerns = self._sample(covariates, features, density[:, order], rng)
        coefficients = draws[:, :, np.argsort(order)]

        fitted, totals = np.empty(density.shape), np.zeros((len(draws), len(order)))
        found = np.empty((4, len(density)))
        for rows, weights in local.weight_blocks(features, coefficients):
            fitted[rows], totals = weights.mean(axis=0), totals + weights.sum(axis=1)
            log_p = np.log(np.maximum(np.sum(weights * density[rows], axis=2), 1e-300))
            r_eff = np.ones(log_p.shape[1])
            found[:, rows] = columns.loo(log_p, pareto.tail_length(len(log_p), r_eff), r_eff, False)
        average_draws = totals / len(density)
        r_hat = np.fmax.reduce([generations.r_hat(d.reshape(_CHAINS, -1)) for d in average_draws.T])
        if len(order) > 1 and r_hat > 1.05:
            concerns.append(f"The weights' chains disagree, with R-hat {r_hat:.2f}. Raise draws=.")
        if np.sum(found[2] ** 2) > 1:
            concerns.append("Single points sway the weights so much that score() is rough.")
        held_out = found[0] + candidates.log_density.max(axis=1)
        values = {name: column.to_numpy() for name, column in frame.items()}
        varying = LocalWeights(covariates, values, coefficients, fitted, average_draws, held_out)
        return Weights(fitted.mean(axis=0), concerns=tuple(concerns), local=varying)

    def _lined_up(self, candidates: Candidates) -> pd.DataFrame:
        inputs = candidates._inputs
        if any(estimate.members is not None for estimate in inputs.estimates.values()):
            raise InputError(
                "HierarchicalStacking weights single observations. Use cv='loo' or 'kfold'."
            )
        numbers = pd.Series(np.arange(len(self.covariates)), self.covariates.index)
        return self.covariates.iloc[
            labels.resolve(numbers, "covariates", inputs.fits, inputs.alignment)
        ]

    def _sample(
        self,
        covariates: tuple[Covariate, ...],
        features: Floats,
        density: Floats,
        rng: np.random.Generator,
    ) -> tuple[Floats, list[str]]:
        """Draws of the coefficients, (draws, features, models), and any trouble with them."""
        if density.shape[1] == 1:
            return np.zeros((_CHAINS * self.draws, features.shape[1], 1)), []
        import nutpie
        import pymc as pm

        from pmstack.backend import graphs
        from pmstack.backend.samplers import run_nutpie
        from pmstack.backend.settings import Settings

        owner = np.repeat(np.arange(len(covariates)), [covariate.width for covariate in covariates])
        with graphs.quiet(), pm.Model(model=None) as model:
            scales = pm.HalfStudentT("scales", 3, self.scale, shape=len(covariates))
            # The paper fixes one model's coefficients at 0; a zero sum treats all models alike.
            standard = pm.ZeroSumNormal("standard", shape=(features.shape[1], density.shape[1]))
            spread = pm.math.concatenate([[2.0], scales[owner]])
            scores = pm.math.dot(
                features, pm.Deterministic("coefficients", standard * spread[:, None])
            )
            weights = pm.math.softmax(scores, axis=1)
            pm.Potential("score", pm.math.log((weights * density).sum(axis=1)).sum())
            compiled = nutpie.compile_pymc_model(model, var_names=["coefficients"])
            settings = Settings(draws=self.draws, tune=500, chains=_CHAINS, target_accept=0.9)
            for attempt in (settings, settings.more_careful()):
                trace = run_nutpie(compiled, attempt, int(rng.integers(2**31)))
                diverging = trace["sample_stats"]["diverging"].values
                if diverging.mean() <= 0.005:
                    break
        draws = trace["posterior"]["coefficients"].values
        concern = f"The weights' sampler had {diverging.sum()} divergences. Lower scale=."
        return draws.reshape(-1, *draws.shape[2:]), [concern] * bool(diverging.mean() > 0.005)
