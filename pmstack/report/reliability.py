"""What in the estimates should not be trusted, and what to do about it."""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from pmstack.cv import LOO, WAIC
from pmstack.cv.estimate import Estimate
from pmstack.cv.scheme import Scheme
from pmstack.report.summary import Summary
from pmstack.report.words import counted, unit_of

_SHOWN = 3


def concerns(estimates: Mapping[str | None, Estimate]) -> list[str]:
    """A sentence for each model's trouble, and then the remedies."""
    sentences = []
    remedies: dict[str, None] = {}
    for name, estimate in estimates.items():
        own = [*_unreliable(estimate), *_impossible(estimate), *estimate.notes]
        sentences += [
            text[0].upper() + text[1:] if name is None else f"Model {name!r}: {text}"
            for text in own
        ]
        remedies |= dict.fromkeys(_remedies(estimate))
    if any(estimate.units.size == 1 for estimate in estimates.values()):
        sentences.append(
            "There is only one observation: no standard error can be had, and any weights rest "
            "on it alone."
        )
    schemes = {estimate.scheme for estimate in estimates.values()} - {"held-out"}
    if len(schemes) > 1:
        sentences.append(
            f"The models were cross-validated in different ways ({', '.join(sorted(schemes))}), "
            "which can favour some of them. Use one way for all."
        )
    return sentences + list(remedies)


def stack_concerns(summary: Summary) -> list[str]:
    """`concerns`, and those of the weighting method."""
    own = concerns(dict(summary.estimates.items()))
    return [*own, *_other_folds(summary), *summary.found.concerns]


def unused(scheme: Scheme, estimates: Iterable[Estimate]) -> list[str]:
    """For a `cv=` that had nothing to do. The default is silent, so that any can be reweighted."""
    same = isinstance(scheme, WAIC) and all(estimate.scheme == "waic" for estimate in estimates)
    if same or isinstance(scheme, LOO):
        return []
    return [
        f"cv= ({type(scheme).__name__}) was not used, because every model came with its held-out "
        "densities. Pass the fits themselves, or leave cv= out."
    ]


def _other_folds(summary: Summary) -> list[str]:
    folds = {}
    for name, estimate in summary.estimates.items():
        if estimate.scheme == "kfold" and estimate.refits:
            shared = np.argsort(summary.alignment.order[name])
            folds[name] = {frozenset(shared[refit.holdout].tolist()) for refit in estimate.refits}
    return [
        f"Model {name!r}: its folds are not those of {first!r}, which can favour either. Stack "
        "the fits themselves, under one cv=."
        for first, name in pairwise(folds)
        if folds[name] != folds[first]
    ][:1]


def _unreliable(estimate: Estimate) -> list[str]:
    positions = np.flatnonzero(~estimate.reliable)
    if not positions.size or estimate.beyond_repair:
        return []
    worst = positions[np.argsort(-estimate.pareto_k[positions], kind="stable")].tolist()
    # A failed refit must be seen even when other points have a higher k̂.
    worst.sort(key=lambda position: position not in estimate.problems)
    cases = [
        f"{estimate.units.label(position)} "
        f"({estimate.problems.get(position) or f'k̂ = {estimate.pareto_k[position]:.2f}'})"
        for position in worst[:_SHOWN]
    ]
    if len(worst) > _SHOWN:
        cases.append(f"and {len(worst) - _SHOWN} more")
    return [
        f"{len(worst)} of {counted(estimate.units.size, unit_of(estimate))} "
        f"{'is' if len(worst) == 1 else 'are'} unreliable: {'; '.join(cases)}."
    ]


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
    if estimate.beyond_repair:
        return []
    if positions and estimate.scheme == "waic":
        return ["WAIC cannot be repaired. Use cv='loo'."]
    tried = [
        estimate.source[position] in ("refit", "kfold")
        or estimate.scheme == "lfo"
        or estimate.problems.get(position, "").startswith("the refit")
        for position in positions
    ]
    remedies = []
    if not all(tried):
        remedies.append(
            "To repair the rest, raise max_refits, as in cv=pmstack.cv.LOO(max_refits=100)."
            if estimate.can_refit
            else "To have such points refitted exactly, pass pmstack.Fit(idata, model), or "
            "Fit(..., refit=function) for a fit from elsewhere."
        )
    if any(tried):
        remedies.append(
            "Where a refit fell short, give it more draws or a higher target_accept "
            "(Fit(..., sample_kwargs=) for a PyMC model), or use a likelihood with heavier tails."
        )
    return remedies
