"""Numbers, names, counts and diagnoses, as all reports spell them."""

import sys
from collections.abc import Iterable

import numpy as np

from pmstack.cv.core import Estimate
from pmstack.data import Diagnosis, Kind
from pmstack.errors import at_shell, printable

_SPELLINGS = {"k̂": "k-hat", "−": "-"}
_SCHEMES = {
    "loo": "leave-one-out",
    "kfold": "k-fold",
    "logo": "leave-group-out",
    "lfo": "leave-future-out",
    "rolling": "rolling origin",
    "waic": "WAIC",
}


_DIAGNOSES = {
    Kind.RULED_OUT: "the log likelihood is -inf in {} of {} draws",
    Kind.HIGH_VARIANCE: "its log likelihood has variance {:.2f}",
    Kind.IMPRECISE: "its Monte Carlo error is {:.2g}",
    Kind.UNKNOWN_ERROR: "its Monte Carlo error is too large to tell",
    Kind.REFIT_FAILED: "the refit failed ({})",
    Kind.DIVERGENCES: "the refit had {} divergences in {} draws",
    Kind.CHAINS_DISAGREE: "the refit's chains disagree, with R-hat {:.2f}",
    Kind.SAMPLES_DISAGREE: "the refit and the full fit differ by more than the held-out "
    "likelihood, so one has not converged, or they are not the same model, or the wrong points "
    "were held out",
    Kind.MISSED_MODE: "the refit's chains missed a mode that holds {:.0%} or more of its posterior",
    Kind.HELD_OUT_IN_FOLDS: "{} were flagged, more than max_refits={}, so they were held out in "
    "that many folds (source 'kfold'). Their elpd_i may be a little low; raise max_refits to hold "
    "them out one at a time.",
    Kind.FEW_DRAWS: "{} draws are too few for PSIS to be trusted. Sample 1000 or more.",
    Kind.LUCKY: "it is so influential that its k̂ may be low by luck",
    Kind.TOO_HIGH: "its elpd is probably too high. It follows single points so closely that {} "
    "with a low k̂ are likely to be scored too high as well, and mcse does not show that. Pass "
    "pmstack.Fit(idata, model) to have them integrated. That needs MCMC draws of continuous "
    "parameters; a refit hook turns it off, and so does max_refits=0. Or use cv='kfold', or take "
    "each point's own effect out of its log likelihood by integration.",
    Kind.TOO_HIGH_WITHOUT_DENSITY: "its elpd is probably too high. It follows single points so "
    "closely that {} with a low k̂ are likely to be scored too high as well, and one of its priors "
    "has no density by which to integrate them. Use cv='kfold'.",
    Kind.UNMIXED: "its chains disagree (R-hat {:.2f} in its log likelihood), so its elpd cannot be "
    "trusted, and nothing can be repaired from its draws. Sample until the chains mix, or see "
    "pmstack.stack_chains.",
    Kind.UNSEEN_CLUSTERS: "its points have effects or labels from clusters, and {} of them were "
    "not integrated. Their k̂ shows nothing of a cluster that no draw has visited, so its elpd may "
    "be too high. Sum the clusters out of the likelihood, as with an observed pm.Mixture.",
    Kind.FIT_DIVERGED: "its sampler had {} divergences in {} draws, so it may have missed a part "
    "of the posterior, and its elpd may be off. Raise target_accept, or reparameterise.",
    Kind.NOT_THE_POSTERIOR: "its draws do not follow its model's posterior, so its influential "
    "points cannot be repaired, and its elpd is probably too high. The priors may have changed "
    "since the fit, the draws may be from an approximation, or the sampler may have failed. Sample "
    "this very model by MCMC.",
    Kind.NOT_INTEGRATED: "its influential points could not be integrated ({}). Pass "
    "integrate=False to go straight to refits.",
    Kind.PAST_BUDGET: "{} influential points were left as PSIS gave them, which is probably too "
    "high, because max_integrated={} others came first. Raise it, as in "
    "cv=pmstack.cv.LOO(max_integrated=10_000).",
    Kind.POOR_APPROXIMATION: "its approximation is too far from the posterior to be corrected "
    "(k̂ = {:.2f}), so its draws are taken as they are. Use a richer one, such as full-rank ADVI, "
    "or MCMC.",
    Kind.UNKNOWN_APPROXIMATION: "its draws are from an approximation whose density is not known, "
    "so they are taken as they are. Pass Fit(..., log_ratio=), or for ADVI or Laplace the model "
    "and more draws.",
    Kind.WAIC_OF_APPROXIMATION: "WAIC cannot correct for an approximate posterior. Use cv='loo'.",
    Kind.WAIC_OF_UNLIKE_TERMS: "WAIC scores it given only the past, and {} given later "
    "observations too, which can favour those. Use cv=pmstack.cv.LeaveFutureOut(min_train).",
    Kind.POTENTIAL: "its Potentials {} are taken as part of the prior. If they hold observations, "
    "such as censored rows, the weights are wrong without them: pass Fit(..., var_name={}). If "
    "they are prior, say so with var_name={}.",
    Kind.WEIGHTED: "its observations are weighted. Each is left out with its weight, and scored "
    "by its own density, unweighted.",
    Kind.MINIBATCHES: "it was fitted in minibatches, and is scored on all its data, unscaled.",
    Kind.ARVIZ_WARNED: "ArviZ warned when it computed these densities.",
    Kind.CODE_PAGE: "its table is not in UTF-8, and was read as Windows-1252. The numbers are "
    "safe. If a name looks wrong, save the file as CSV UTF-8.",
    Kind.COLUMNS_LIKE_POINTS: "it and the table's other numbered columns look like observations, "
    "and not like models: they differ more than the rows do. If the rows are draws, name the "
    "columns log_lik[1], log_lik[2] and so on. If the rows are models, turn the table round. If "
    "the columns are models, name them model_1, model_2 and so on.",
    Kind.UNKNOWN_WARM_UP: "its quantities were generated from {!r}, which is not to be found, so "
    "any warm-up in that is scored as draws. Keep that file beside this one, or pass the CmdStanPy "
    "object.",
    Kind.MASKED: "its log likelihood is exactly 0 in every draw at {} of its rows ({}), where "
    "another model's is not. If those rows are masked, they count as density 1 and the weights "
    "are wrong: pass shared_rows=True to compare on the rows that all models score. For a "
    "discrete outcome that is certain, 0 is right.",
    Kind.OTHER_OUTCOMES: "it also observes {}, whose future is not held out, so its forecasts look "
    "too good. Fit it without those.",
    Kind.LOOKS_AHEAD: "its scores are not those of forecasts, as {}",
    Kind.TIED_TIMES: "some rows have the same time, and each is scored given those before it. To "
    "cut all at the same time, pass time={!r}.",
    Kind.WORDED: "{}",
}
# In the place of those above, where a remedy there is an argument of a Python function.
_AT_SHELL = {
    Kind.TOO_HIGH: "its elpd is probably too high. It follows single points so closely that {} "
    "with a low k̂ are likely to be scored too high as well, and mcse does not show that. Store a "
    "log likelihood with each point's own effect integrated out, or stack in Python.",
    Kind.UNKNOWN_APPROXIMATION: "its draws are from an approximation whose density is not known, "
    "so they are taken as they are. Sample it by MCMC, or stack in Python.",
    Kind.UNKNOWN_WARM_UP: "its quantities were generated from {!r}, which is not to be found, so "
    "any warm-up in that is scored as draws. Keep that file beside this one.",
    Kind.MASKED: "its log likelihood is exactly 0 in every draw at {} of its rows ({}), where "
    "another model's is not. If those rows are masked, the weights are wrong: add --shared-rows. "
    "For a discrete outcome that is certain, 0 is right.",
}


def in_words(diagnosis: Diagnosis) -> str:
    """To follow a model's name or a point's label."""
    texts = _DIAGNOSES | _AT_SHELL if at_shell.get() else _DIAGNOSES
    return texts[diagnosis.kind].format(*diagnosis.figures)


def scheme_of(estimate: Estimate) -> str:
    return _SCHEMES.get(estimate.scheme, estimate.scheme)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def unit_of(estimate: Estimate) -> str:
    return {"logo": "group", "lfo": "step", "rolling": "forecast"}.get(estimate.scheme, "point")


def number(value: float, decimals: int = 1) -> str:
    return "-" if np.isnan(value) else f"{value:z.{decimals}f}"


def listed(names: Iterable[str]) -> str:
    shown = [repr(name) for name in names]
    if len(shown) > 6:
        shown[5:] = [f"{len(shown) - 5} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def showable(text: str) -> str:
    """Text that the output can encode: k̂ becomes k-hat where it cannot, and the rest is escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, words in _SPELLINGS.items():
        if symbol.encode(encoding, "ignore").decode(encoding) != symbol:
            text = text.replace(symbol, words)
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)
