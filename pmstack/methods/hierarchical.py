"""Bayesian hierarchical stacking (Yao, Pirš, Vehtari and Gelman, 2022)."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmstack.cv.core.scored_rows import of_units
from pmstack.errors import InputError, require_count, require_positive
from pmstack.methods.core import Candidates, Method, Weights, as_frame, record_of, resampling
from pmstack.methods.core.local import Covariate, LocalWeights, design, has_index, weight_blocks
from pmstack.methods.scores.log_score import relative_density
from pmstack.montecarlo import Dependence, log_mixture
from pmstack.montecarlo.r_hat import worst_r_hat
from pmstack.psis import pareto, plain
from pmstack.psis.plain import Pointwise
from pmstack.runtime import Floats, Mask

_CHAINS = 4
# How often the weights of forecasts are learned anew as time goes on, for their honest score.
_UPDATES = 6
# Where whole groups are held out, the weights are learned without each of this many sets of them.
_GROUP_FOLDS = 5


@dataclass(frozen=True, eq=False)
class HierarchicalStacking(Method):
    """Weights that vary with covariates: a softmax of a linear function of them for each model.

    Each covariate's effects share a scale that is learned, so they shrink to nothing where the
    weights do not vary, and a category's levels are partially pooled.

    Parameters
    ----------
    covariates : DataFrame, str or list of str
        A row for each observation: matched by index where that holds the observations' labels,
        else in the order of the first fit. Numbers and dates are continuous; text, booleans and
        categoricals have levels. Or names, as for `pmstack.cv.KFold`, or ``"lead"`` for forecasts.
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
        given = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        are_names = (
            isinstance(given, list | tuple) and given and all(isinstance(v, str) for v in given)
        )
        object.__setattr__(self, "covariates", list(given) if are_names else as_frame(given).copy())
        require_positive("scale", self.scale)
        require_count("draws", self.draws, 50)

    def __repr__(self) -> str:
        names = list(self.covariates)
        return f"HierarchicalStacking({names}, scale={self.scale:g}, draws={self.draws})"

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        frame = self._lined_up(candidates)
        covariates = tuple(Covariate.from_column(name, column) for name, column in frame.items())
        features, density = design(covariates, frame), relative_density(candidates.log_density)
        dependence = record_of(candidates).dependence
        # Random numbers go to models by their values, so that their order changes nothing.
        order = np.argsort(density.sum(axis=0), kind="stable")
        sampler = _Sampler(self, [c.width for c in covariates], features, density[:, order])
        counts, as_known = np.ones(len(density)), None
        if dependence is not None and dependence.known_at is not None:
            counts = _discounted(density, dependence, np.ones(len(density), bool))
            turns = [
                (is_served, _discounted(density, dependence, is_known))
                for is_served, is_known in resampling.in_time(dependence, _UPDATES)
            ]
            as_known = sampler.in_turns(turns, rng)
        draws, concerns = sampler(counts, rng)
        if dependence is not None and dependence.known_at is None:
            # Without just its own row, a weight would have learned from the rest of its group.
            fold_of = rng.permutation(dependence.n_groups)[dependence.groups] % _GROUP_FOLDS
            turns = [(fold_of == fold, counts * (fold_of != fold)) for fold in np.unique(fold_of)]
            as_known = sampler.in_turns(turns, rng)
        coefficients = draws[:, :, np.argsort(order)]

        fitted, average_draws, loo = _summarised(features, coefficients, density)
        if density.shape[1] > 1:
            concerns += _disagreement(average_draws)
        if np.sum(loo.mcse_i**2) > 1 and as_known is None:
            concerns.append("Single points sway the weights so much that score() is rough.")
        held_out = loo.elpd_i + candidates.log_density.max(axis=1)
        if as_known is not None:
            as_known = as_known[:, np.argsort(order)]
            held_out = log_mixture(candidates.log_density, as_known)
        values = {name: column.to_numpy() for name, column in frame.items()}
        local = LocalWeights(
            covariates, values, coefficients, fitted, average_draws, held_out, as_known
        )
        return Weights(fitted.mean(axis=0), concerns=tuple(concerns), local=local)

    def _lined_up(self, candidates: Candidates) -> pd.DataFrame:
        record = record_of(candidates)
        if not (record.scores_single_points or record.scores_single_forecasts):
            raise InputError(
                "HierarchicalStacking weights single observations. Use cv='loo' or 'kfold', or for "
                "a time series pmstack.cv.RollingOrigin."
            )
        if isinstance(self.covariates, list):
            return pd.DataFrame(
                {name: of_units(record, name, "covariates") for name in self.covariates}
            )
        numbers = pd.Series(np.arange(len(self.covariates)), self.covariates.index)
        given = numbers if self._indexed else numbers.to_numpy()
        return self.covariates.iloc[of_units(record, given, "covariates")]


@dataclass(eq=False)
class _Sampler:
    """The posterior of the coefficients. `widths` count each covariate's features."""

    method: HierarchicalStacking
    widths: list[int]
    features: Floats
    density: Floats

    def __call__(self, counts: Floats, rng: np.random.Generator) -> tuple[Floats, list[str]]:
        """Draws, (draws, features, models), and any trouble, with each row counted so often."""
        if self.density.shape[1] == 1:
            return np.zeros((_CHAINS * self.method.draws, self.features.shape[1], 1)), []
        from pmstack.backends.pymc.graph import quiet
        from pmstack.backends.pymc.sampling.samplers import run_nutpie
        from pmstack.backends.pymc.sampling.settings import MAX_DIVERGENT_SHARE, Settings

        settings = Settings(draws=self.method.draws, tune=500, chains=_CHAINS, target_accept=0.9)
        with quiet():
            compiled = self._compiled.with_data(counts=counts)
            for attempt in (settings, settings.more_careful()):
                trace = run_nutpie(compiled, attempt, int(rng.integers(2**31)))
                diverging = trace["sample_stats"]["diverging"].values
                draws = np.concatenate(trace["posterior"]["coefficients"].values)
                if diverging.mean() <= MAX_DIVERGENT_SHARE:
                    return draws, []
        return draws, [f"The weights' sampler had {diverging.sum()} divergences. Lower scale=."]

    def in_turns(self, turns: Iterable[tuple[Mask, Floats]], rng: np.random.Generator) -> Floats:
        """Weights, (rows, models). Each turn has the rows that it serves, and each row's count.

        A row that no turn serves has equal weights.
        """
        found = np.full(self.density.shape, 1 / self.density.shape[1])
        for is_served, counts in turns:
            blocks = weight_blocks(self.features[is_served], self(counts, rng)[0])
            found[is_served] = np.concatenate([weights.mean(axis=0) for _, weights in blocks])
        return found

    @cached_property
    def _compiled(self) -> Any:
        import nutpie
        import pymc as pm

        features, density = self.features, self.density
        owner = np.repeat(np.arange(len(self.widths)), self.widths)
        with pm.Model(model=None) as model:
            scales = pm.HalfStudentT("scales", 3, self.method.scale, shape=len(self.widths))
            # The paper fixes one model's coefficients at 0; a zero sum treats all models alike.
            standard = pm.ZeroSumNormal("standard", shape=(features.shape[1], density.shape[1]))
            spread = pm.math.concatenate([[2.0], scales[owner]])
            coefficients = pm.Deterministic("coefficients", standard * spread[:, None])
            weights = pm.math.softmax(pm.math.dot(features, coefficients), axis=1)
            counts = pm.Data("counts", np.ones(len(density)))
            pm.Potential("score", (counts * pm.math.log((weights * density).sum(axis=1))).sum())
            return nutpie.compile_pymc_model(model, var_names=["coefficients"])


def _discounted(density: Floats, dependence: Dependence, is_known: Mask) -> Floats:
    """How much each forecast counts: 0 unless it is known, and less where those overlap."""
    shares = density[is_known] / density[is_known].sum(axis=1, keepdims=True)
    known = dependence.at(np.flatnonzero(is_known))
    return np.asarray(is_known / np.mean(list(map(known.design_effect, shares.T))))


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
