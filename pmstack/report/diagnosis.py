"""In plain words, what in a result should not be trusted, and what to do about it."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pmstack.cv.core import Estimate, Scheme, dropped_rows
from pmstack.cv.core.estimate import IN_TIME
from pmstack.cv.loo import LOO
from pmstack.cv.waic import WAIC
from pmstack.data import Kind, alignment
from pmstack.data.diagnoses import REMARKS
from pmstack.errors import at_shell, option
from pmstack.methods import BaggedStacking, BayesStacking, PseudoBMA, PseudoBMAPlus
from pmstack.methods.core import Method, WeightedRecord, resampling
from pmstack.methods.fixed import Fixed
from pmstack.methods.stacking import Stacking
from pmstack.report import luck
from pmstack.report.score import Score
from pmstack.report.words import counted, in_words, listed, unit_of

# Yao et al. (2018) find leave-one-out poor with fewer observations for each parameter.
_POINTS_PER_PARAMETER = 5
_NOTABLE_WEIGHT = 0.01
# The standard error of a smaller difference is itself unreliable (Sivula et al., 2025).
_NOTABLE_GAIN = 4.0
_SHOWN = 3
_RESAMPLES = 40
_UNSTABLE = 0.25


class Sentence(NamedTuple):
    """`on_one_model` lets a report with many models fold it away."""

    text: str
    on_one_model: bool = False


def of_stack(record: WeightedRecord, score: Score | None) -> list[Sentence]:
    """The gravest first. Without `score`, the gain is judged in sample."""
    return [*stack_concerns(record), *map(Sentence, _remarks(record, score))]


def _remarks(record: WeightedRecord, score: Score | None) -> list[str]:
    sentences = [text for pair in record.estimates.items() for text in _what_was_scored(*pair)]
    sentences += _resumed(record.estimates.values())
    if (weights := record.row_weights) is not None:
        sentences.append(
            f"The rows are weighted, also in the elpd. They tell as much as about "
            f"{weights.sum() ** 2 / np.sum(weights**2):.0f} rows of equal weight would."
            + f" This method takes the weights' sum, {weights.sum():,.6g}, for the amount of data."
            * _minds_scale(record.method)
        )
    if repaired := int(record.lined_up("repaired").any(axis=0).sum()):
        units = counted(repaired, unit_of(next(iter(record.estimates.values()))))
        sentences.append(f"Repaired: {units} where PSIS was in doubt for some model.")
    if crowded := [name for name, one in record.estimates.items() if _is_crowded(one)]:
        sentences.append(
            f"There are under {_POINTS_PER_PARAMETER} observations for each effective parameter "
            f"of {listed(crowded)}, so cross-validation is noisy, and so are the weights."
        )
    if len(record.names) == 1:
        return sentences
    sentences += _interchangeable(record) + luck.by_chance(record)
    if not record.found.on_simplex:
        return [*sentences, "These weights combine point predictions only: use predict_mean()."]
    if (local := record.found.local) is not None:
        names = listed(covariate.name for covariate in local.covariates)
        sentences.append(
            f"The weights vary with {names}; these are their averages. See weights_at()."
        )
    sentences += _gain(record, score) + _against_equal(score)
    sentences += [] if score is None else _unstable(record)
    meaning = "a model's share of the prediction, not the probability that it is true"
    if "log_evidence" in record.found.columns:
        meaning = "the probability that a model is true only if one of these is true, and it "
        meaning += "depends strongly on their priors"
    return [*sentences, f"A weight is {meaning}."]


def _minds_scale(method: Method) -> bool:
    has_prior = getattr(method, "concentration", 1) != 1
    return has_prior or isinstance(
        method, BaggedStacking | BayesStacking | PseudoBMA | PseudoBMAPlus
    )


def of_elpd(estimate: Estimate) -> list[Sentence]:
    sentences = _what_was_scored(None, estimate) + _resumed([estimate])
    if _is_crowded(estimate):
        sentences.append(
            f"There are under {_POINTS_PER_PARAMETER} observations for each effective parameter, "
            "so cross-validation is noisy."
        )
    return [*concerns({None: estimate}), *map(Sentence, sentences)]


def _resumed(estimates: Iterable[Estimate]) -> list[str]:
    count = sum(estimate.resumed for estimate in estimates)
    kept = f"Kept from an earlier call that did not finish: {counted(count, 'refit')}."
    return [f"{kept} If a refit= function has changed since, define it anew."] if count else []


def _is_crowded(estimate: Estimate) -> bool:
    n = estimate.units.size if estimate.members is None else sum(map(len, estimate.members))
    return bool(n < _POINTS_PER_PARAMETER * estimate.p < np.inf)


def _interchangeable(record: WeightedRecord) -> list[str]:
    """Models between which moving all the weight changes the log score by under about 1."""
    sentences = []
    seen: set[int] = set()
    log_density = record.weighted_log_density()
    for model in np.argsort(-record.weights)[: np.sum(record.weights > _NOTABLE_WEIGHT)]:
        if model in seen:
            continue
        with np.errstate(invalid="ignore"):
            differences = log_density - log_density[:, [model]]
            alike = (abs(differences.sum(axis=0)) < 1) & (np.sum(differences**2, axis=0) < 1)
        seen.update(np.flatnonzero(alike))
        if alike.sum() > 1:
            names = listed(record.names[other] for other in np.flatnonzero(alike))
            sentences.append(
                f"{names} are interchangeable: they predict so nearly alike that only their total "
                f"weight, {record.weights[alike].sum():.2f}, means anything."
            )
    return sentences


def _unstable(record: WeightedRecord) -> list[str]:
    if record.method != Stacking():
        return []
    draws = resampling.bootstrap(record, _RESAMPLES, np.random.default_rng(0))
    if (moved := abs(draws - record.weights).sum(axis=1).mean() / 2) < _UNSTABLE:
        return []
    return [
        f"The weights are unstable: resampling the observations moves about {moved:.0%} of the "
        f"weight. {option('method', 'bagged-stacking')} averages over that, and often predicts "
        "better."
    ]


def _gain(record: WeightedRecord, score: Score | None) -> list[str]:
    best = record.ranking[0]
    if score is None:
        (gain, se), how = record.total(record.gains()), "on the data that chose the weights"
    else:
        gain, se, how = score.elpd_diff, score.dse, "with the weights cross-validated"
        if record.has_baseline:
            how = "with the weights that each origin could have known"
    if is_given := isinstance(record.method, Fixed):
        how = "under these weights"
    name = record.names[best]
    if not np.isfinite(se):
        return []
    if record.weights[best] > 1 - 1e-6 and not record.has_baseline:
        return [f"The mixture is just the best single model, {name!r}."]
    if abs(gain) <= (2 if record.dependence is None else record.dependence.margin) * se:
        verdict = "That is within the noise."
    elif abs(gain) <= _NOTABLE_GAIN:
        verdict = f"A difference under {_NOTABLE_GAIN:.0f} is too little to count."
    elif gain < 0:
        verdict = "That is a clear loss."
    else:
        verdict = (
            "That figure is optimistic."
            if score is None and not is_given
            else "That is a clear gain."
        )
    return [
        f"The mixture's elpd is {abs(gain):.1f} {'lower' if gain < 0 else 'higher'} (se {se:.1f}) "
        f"than that of the best single model, {name!r}, {how}. {verdict}"
    ]


def _against_equal(score: Score | None) -> list[str]:
    if score is None or not np.isfinite(gain := score.elpd_diff_equal):
        return []
    return [
        f"The mixture's elpd is {abs(gain):.1f} {'lower' if gain < 0 else 'higher'} "
        f"(se {score.dse_equal:.1f}) than with equal weights."
        + " Those may forecast as well: method='equal'."
        * (not gain > 2 * score.dse_equal)
    ]


def concerns(estimates: Mapping[str | None, Estimate]) -> list[Sentence]:
    """A sentence for each model's trouble, and then the remedies."""
    sentences = []
    remedies: dict[str, None] = {}
    for name, estimate in estimates.items():
        notes = [in_words(note) for note in estimate.notes if note.kind not in REMARKS]
        texts = [*_unreliable(estimate), *_impossible(estimate), *notes]
        sentences += [Sentence(_about(name, text), name is not None) for text in texts]
        remedies |= dict.fromkeys(_remedies(estimate))
    general = []
    if any(estimate.units.size == 1 for estimate in estimates.values()):
        general.append(
            "There is only one observation: no standard error can be had, and any weights rest "
            "on it alone."
        )
    schemes = {estimate.scheme for estimate in estimates.values()} - {"held-out"}
    if len(schemes) > 1:
        general.append(
            f"The models were cross-validated in different ways ({', '.join(sorted(schemes))}), "
            "which can favour some of them. Use one way for all."
        )
    return [*sentences, *map(Sentence, [*general, *remedies])]


def _about(name: str | None, text: str) -> str:
    return text[0].upper() + text[1:] if name is None else f"Model {name!r}: {text}"


def _what_was_scored(name: str | None, estimate: Estimate) -> list[str]:
    return [_about(name, in_words(note)) for note in estimate.notes if note.kind in REMARKS]


def stack_concerns(record: WeightedRecord) -> list[Sentence]:
    """`concerns`, and those of the weighting method."""
    about_models = concerns(dict(record.estimates.items()))
    return [*about_models, *map(Sentence, [*_other_folds(record), *record.found.concerns])]


def unused(scheme: Scheme, estimates: Iterable[Estimate]) -> list[str]:
    """For a `cv=` that had nothing to do. The default is silent, so that any can be reweighted."""
    same = isinstance(scheme, WAIC) and all(estimate.scheme == "waic" for estimate in estimates)
    if same or isinstance(scheme, LOO):
        return []
    return [
        f"cv= ({type(scheme).__name__}) was not used, because every model came with its held-out "
        "densities. Pass the fits themselves, or leave cv= out."
    ]


def _other_folds(record: WeightedRecord) -> list[str]:
    folds = {}
    refitted = {k: v for k, v in record.estimates.items() if v.scheme == "kfold" and v.refits}
    if len(refitted) > 1 and dropped_rows.differing(record.fits) is not None:
        return ["The models have different rows, and so different folds, which can favour any."]
    if len(refitted) > 1:
        order = alignment.by_label(
            {name: record.fits[name].observations for name in refitted}
        ).order
        for name, estimate in refitted.items():
            shared = np.argsort(order[name])
            folds[name] = {frozenset(shared[refit.held_out].tolist()) for refit in estimate.refits}
    return [
        f"Model {name!r}: its folds are not those of {first!r}, which can favour either. Stack "
        "the fits themselves, under one cv=."
        for first, name in pairwise(folds)
        if folds[name] != folds[first] or refitted[name].unused != refitted[first].unused
    ][:1]


def _unreliable(estimate: Estimate) -> list[str]:
    positions = np.flatnonzero(~estimate.reliable)
    if not positions.size or estimate.beyond_repair:
        return []
    worst = positions[np.argsort(-estimate.pareto_k[positions], kind="stable")].tolist()
    # A failed refit must be seen even when other points have a higher k̂.
    explained = {at for at, problem in estimate.problems.items() if problem.kind is not Kind.LUCKY}
    worst.sort(key=lambda position: position not in explained)
    cases = [f"{estimate.units.label(at)} ({_why(estimate, at)})" for at in worst[:_SHOWN]]
    if len(worst) > _SHOWN:
        cases.append(f"and {len(worst) - _SHOWN} more")
    return [
        f"{len(worst)} of {counted(estimate.units.size, unit_of(estimate))} "
        f"{'is' if len(worst) == 1 else 'are'} unreliable: {'; '.join(cases)}."
    ]


def _why(estimate: Estimate, position: int) -> str:
    problem = estimate.problems.get(position)
    return f"k̂ = {estimate.pareto_k[position]:.2f}" if problem is None else in_words(problem)


def _impossible(estimate: Estimate) -> list[str]:
    positions = np.flatnonzero(estimate.elpd_i == -np.inf)
    if not positions.size:
        return []
    return [
        f"{counted(positions.size, unit_of(estimate))} with density 0 (a log density of -inf), "
        f"first {estimate.units.label(positions[0])}, so its elpd is -inf. Check the support of "
        "its likelihood."
    ]


def _remedies(estimate: Estimate) -> list[str]:
    positions = np.flatnonzero(~estimate.reliable).tolist()
    if estimate.beyond_repair or not positions:
        return []
    kinds = {one.kind for one in estimate.notes}
    if at_shell.get():
        more = "" if Kind.TOO_HIGH in kinds else " Sample more draws, or stack in Python."
        return [f"A file holds no model to repair them with.{more}"]
    if estimate.scheme == "waic":
        return ["WAIC cannot be repaired. Use cv='loo'."]
    failed = {unit for unit, one in estimate.problems.items() if one.kind is Kind.REFIT_FAILED}
    refitted = np.isin(estimate.source, ("refit", "kfold")) | (estimate.scheme in IN_TIME)
    tried = [refitted[position] or position in failed for position in positions]
    remedies = []
    explained = kinds & {Kind.TOO_HIGH, Kind.TOO_HIGH_WITHOUT_DENSITY, Kind.PAST_BUDGET}
    if not all(tried) and not explained:
        remedies.append(
            "To repair the rest, raise max_refits, as in cv=pmstack.cv.LOO(max_refits=100)."
            if estimate.can_refit
            else "To have such points repaired, pass pmstack.Fit(idata, model), or "
            "Fit(..., refit=function) for a fit from elsewhere."
        )
    if failed:
        remedies.append(
            "Where a refit failed, mend the cause that is quoted, and call again. For a PyMC "
            "model, Fit(..., sample_kwargs={'nuts_sampler': 'pymc'}) tries another sampler."
        )
    missed = {unit for unit, one in estimate.problems.items() if one.kind is Kind.MISSED_MODE}
    if missed:
        remedies.append(
            "Where a refit missed a mode, its density is probably too high. Use cv='loo', which "
            "integrates a point's own effect, or take that effect out of the model by integration."
        )
    if any(refitted[position] and position not in failed | missed for position in positions):
        remedies.append(
            "Where a refit fell short, give it more draws or a higher target_accept "
            "(Fit(..., sample_kwargs=) for a PyMC model), or use a likelihood with heavier tails."
        )
    return remedies
