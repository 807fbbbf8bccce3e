"""Bayesian hierarchical stacking (Yao, Pirš, Vehtari and Gelman, 2022)."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pmstack.errors import InputError, require_count, require_positive
from pmstack.fits import labels
from pmstack.methods.core import Candidates, Method, Weights, as_frame, record_of
from pmstack.methods.core.local import Covariate, LocalWeights, design, has_index, weight_blocks
from pmstack.methods.scores.log_score import relative_density
from pmstack.montecarlo.r_hat import worst_r_hat
from pmstack.psis import pareto, plain
from pmstack.psis.plain import Pointwise
from pmstack.runtime import Floats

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

    Examples
    --------
    >>> method = pmstack.methods.HierarchicalStacking(pd.DataFrame({"far": abs(x)}))
    >>> varying = pmstack.stack(held_out, method, random_seed=1)
    >>> varying.weights_at({"far": [0.0]}).idxmax("model").item()
    'at 0'
    """

    covariates: Any
    _: KW_ONLY
    scale: float = 1.0
    draws: int = 500
    _indexed: bool = field(init=False)

    _squared = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "_indexed", has_index(self.covariates))
        object.__setattr__(self, "covariates", as_frame(self.covariates).copy())
        require_positive("scale", self.scale)
        require_count("draws", self.draws, 50)

    def __repr__(self) -> str:
        names = list(self.covariates.columns)
        return f"HierarchicalStacking({names}, scale={self.scale:g}, draws={self.draws})"

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        frame = self._lined_up(candidates)
        covariates = tuple(Covariate.from_column(name, column) for name, column in frame.items())
        features, density = design(covariates, frame), relative_density(candidates.log_density)
        coefficients = np.zeros((_CHAINS * self.draws, features.shape[1], 1))
        concerns: list[str] = []
        if density.shape[1] > 1:
            # Random numbers go to models by their values, so that their order changes nothing.
            order = np.argsort(density.sum(axis=0), kind="stable")
            draws, concerns = self._sample(
                [c.width for c in covariates], features, density[:, order], rng
            )
            coefficients = draws[:, :, np.argsort(order)]

        fitted, average_draws, loo = _summarised(features, coefficients, density)
        if density.shape[1] > 1:
            concerns += _disagreement(average_draws)
        if np.sum(loo.mcse_i**2) > 1:
            concerns.append("Single points sway the weights so much that score() is rough.")
        held_out = loo.elpd_i + candidates.log_density.max(axis=1)
        values = {name: column.to_numpy() for name, column in frame.items()}
        local = LocalWeights(covariates, values, coefficients, fitted, average_draws, held_out)
        return Weights(fitted.mean(axis=0), concerns=tuple(concerns), local=local)

    def _lined_up(self, candidates: Candidates) -> pd.DataFrame:
        record = record_of(candidates)
        if not record.scores_single_points:
            raise InputError(
                "HierarchicalStacking weights single observations. Use cv='loo' or 'kfold'."
            )
        numbers = pd.Series(np.arange(len(self.covariates)), self.covariates.index)
        given = numbers if self._indexed else numbers.to_numpy()
        return self.covariates.iloc[
            labels.resolve(given, "covariates", record.fits, record.alignment)
        ]

    def _sample(
        self, widths: list[int], features: Floats, density: Floats, rng: np.random.Generator
    ) -> tuple[Floats, list[str]]:
        """Draws of the coefficients, (draws, features, models), and any trouble with them."""
        import nutpie
        import pymc as pm

        from pmstack.backends.pymc.graph import quiet
        from pmstack.backends.pymc.sampling.samplers import run_nutpie
        from pmstack.backends.pymc.sampling.settings import MAX_DIVERGENT_SHARE, Settings

        owner = np.repeat(np.arange(len(widths)), widths)
        with quiet(), pm.Model(model=None) as model:
            scales = pm.HalfStudentT("scales", 3, self.scale, shape=len(widths))
            # The paper fixes one model's coefficients at 0; a zero sum treats all models alike.
            standard = pm.ZeroSumNormal("standard", shape=(features.shape[1], density.shape[1]))
            spread = pm.math.concatenate([[2.0], scales[owner]])
            coefficients = pm.Deterministic("coefficients", standard * spread[:, None])
            weights = pm.math.softmax(pm.math.dot(features, coefficients), axis=1)
            pm.Potential("score", pm.math.log((weights * density).sum(axis=1)).sum())
            compiled = nutpie.compile_pymc_model(model, var_names=["coefficients"])
            settings = Settings(draws=self.draws, tune=500, chains=_CHAINS, target_accept=0.9)
            for attempt in (settings, settings.more_careful()):
                trace = run_nutpie(compiled, attempt, int(rng.integers(2**31)))
                diverging = trace["sample_stats"]["diverging"].values
                draws = np.concatenate(trace["posterior"]["coefficients"].values)
                if diverging.mean() <= MAX_DIVERGENT_SHARE:
                    return draws, []
        return draws, [f"The weights' sampler had {diverging.sum()} divergences. Lower scale=."]


def _summarised(
    features: Floats, coefficients: Floats, density: Floats
) -> tuple[Floats, Floats, Pointwise]:
    """`fitted` and `average_draws` of `LocalWeights`, and PSIS-LOO of the weights' posterior."""
    fitted, loo = np.empty(density.shape), np.empty((4, len(density)))
    totals = np.zeros((len(coefficients), density.shape[1]))
    for rows, weights in weight_blocks(features, coefficients):
        fitted[rows] = weights.mean(axis=0)
        totals += weights.sum(axis=1)
        log_p = np.log(np.maximum(np.sum(weights * density[rows], axis=2), 1e-300))
        r_eff = np.ones(log_p.shape[1])
        loo[:, rows] = plain.loo(log_p, pareto.tail_length(len(log_p), r_eff), r_eff)
    return fitted, totals / len(density), Pointwise(*loo)


def _disagreement(average_draws: Floats) -> list[str]:
    from pmstack.backends.pymc.sampling.settings import MAX_R_HAT

    r_hat = worst_r_hat(average_draws, _CHAINS)
    concern = f"The weights' chains disagree, with R-hat {r_hat:.2f}. Raise draws=."
    return [concern] if r_hat > MAX_R_HAT else []
