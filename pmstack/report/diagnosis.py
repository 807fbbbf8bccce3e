"""In plain words, how far a stack's weights can be trusted."""

import numpy as np

from pmstack.cv.estimate import Estimate, standard_error
from pmstack.report import reliability
from pmstack.report.score import Score
from pmstack.report.summary import Summary
from pmstack.report.words import counted, listed, unit_of

# Yao et al. (2018) find leave-one-out poor with fewer observations for each parameter.
_POINTS_PER_PARAMETER = 5
_NOTABLE_WEIGHT = 0.01
# The standard error of a smaller difference is itself unreliable (Sivula et al., 2025).
_NOTABLE_GAIN = 4.0


def of_stack(summary: Summary, score: Score | None) -> list[str]:
    """The sentences, the gravest first. Without `score`, the gain is judged in sample."""
    sentences = reliability.stack_concerns(summary)
    repaired = sum(int(estimate.repaired.sum()) for estimate in summary.estimates.values())
    if repaired:
        unit = unit_of(next(iter(summary.estimates.values())))
        sentences.append(f"Repaired: {counted(repaired, unit)} that PSIS could not handle.")
    if crowded := [name for name, one in summary.estimates.items() if _is_crowded(one)]:
        sentences.append(
            f"There are under {_POINTS_PER_PARAMETER} observations for each effective parameter "
            f"of {listed(crowded)}, so cross-validation is noisy, and so are the weights."
        )
    if len(summary.names) == 1:
        return sentences
    sentences += _interchangeable(summary)
    if not summary.found.on_simplex:
        return [*sentences, "These weights combine point predictions only: use predict_mean()."]
    if (local := summary.found.local) is not None:
        names = listed(covariate.name for covariate in local.covariates)
        sentences.append(
            f"The weights vary with {names}; these are their averages. See weights_at()."
        )
    sentences += _gain(summary, score)
    if "log_evidence" in summary.found.columns:
        return [
            *sentences,
            "A weight is the probability that a model is true only if one of these is true, and "
            "it depends strongly on their priors.",
        ]
    return [
        *sentences,
        "A weight is a model's share of the prediction, not the probability that it is true.",
    ]


def of_elpd(estimate: Estimate) -> list[str]:
    sentences = reliability.concerns({None: estimate})
    if _is_crowded(estimate):
        sentences.append(
            f"There are under {_POINTS_PER_PARAMETER} observations for each effective parameter, "
            "so cross-validation is noisy."
        )
    return sentences


def _is_crowded(estimate: Estimate) -> bool:
    n = estimate.units.size if estimate.members is None else sum(map(len, estimate.members))
    return bool(n < _POINTS_PER_PARAMETER * estimate.p < np.inf)


def _interchangeable(summary: Summary) -> list[str]:
    """Models between which moving all the weight changes the log score by under about 1."""
    sentences = []
    seen: set[int] = set()
    for model in np.argsort(-summary.weights)[: np.sum(summary.weights > _NOTABLE_WEIGHT)]:
        if model in seen:
            continue
        with np.errstate(invalid="ignore"):
            differences = summary.log_density - summary.log_density[:, [model]]
            alike = (abs(differences.sum(axis=0)) < 1) & (np.sum(differences**2, axis=0) < 1)
        seen.update(np.flatnonzero(alike))
        if alike.sum() > 1:
            names = listed(summary.names[other] for other in np.flatnonzero(alike))
            sentences.append(
                f"{names} are interchangeable: they predict so nearly alike that only their total "
                f"weight, {summary.weights[alike].sum():.2f}, means anything."
            )
    return sentences


def _gain(summary: Summary, score: Score | None) -> list[str]:
    best = summary.ranking[0]
    if score is None:
        gains, how = summary.gains(), "on the data that chose the weights"
        gain, se = float(gains.sum()), standard_error(gains)
    else:
        gain, se, how = score.elpd_diff, score.dse, "with the weights cross-validated"
    name = summary.names[best]
    if not np.isfinite(se):
        return []
    if summary.weights[best] > 1 - 1e-6:
        return [f"The mixture is just the best single model, {name!r}."]
    if abs(gain) <= 2 * se:
        verdict = "That is within the noise."
    elif abs(gain) <= _NOTABLE_GAIN:
        verdict = "That is too little to count."
    elif gain < 0:
        verdict = "That is a clear loss."
    else:
        verdict = "That figure is optimistic." if score is None else "That is a clear gain."
    return [
        f"The mixture's elpd is {abs(gain):.1f} {'lower' if gain < 0 else 'higher'} (se {se:.1f}) "
        f"than that of the best single model, {name!r}, {how}. {verdict}"
    ]
