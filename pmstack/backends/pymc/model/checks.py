"""That a model is the one that a fit was sampled from, and that its terms are pointwise."""

import numpy as np
import xarray as xr

from pmstack.backends.pymc.likelihoods.joint import Sequential
from pmstack.backends.pymc.likelihoods.separate import Potential
from pmstack.backends.pymc.model.fitted import OTHER_MODEL, FittedModel
from pmstack.backends.pymc.model.log_terms import terms_of
from pmstack.backends.pymc.model.space import Space
from pmstack.data import Groups, Observations, alignment
from pmstack.errors import InputError
from pmstack.psis.matrix import take_draws
from pmstack.runtime import SAMPLE_DIMS, Positions, some_draws

_CHECKED_DRAWS = 8


def require_pointwise(fitted: FittedModel) -> None:
    for own, like in zip(fitted.likelihoods, fitted.templates, strict=True):
        if isinstance(own, Potential) and not like.ndim:
            raise InputError(
                f"its Potential {like.name!r} is one number, and leaving one out needs a value for "
                "each observation. Give pm.Potential the terms themselves, without their sum. "
                "gp.MarginalApprox has no such terms: use gp.Marginal or gp.HSGP."
            )
    for name in fitted.joint:
        model, variable = fitted.constrained, fitted.constrained[name]
        (term,) = terms_of(model, [variable])
        pair = fitted.at_the_ends([term, Sequential().scored(model, variable, term).sum()])
        if not np.allclose(pair[0], pair[1], rtol=1e-5, atol=1e-3):
            raise InputError(
                f"the pointwise terms that pmstack derives for {name!r} do not add up to its joint "
                "term. Write it with a term for each observation."
            )


def _checked_draws(fitted: FittedModel, group: xr.Dataset) -> tuple[Positions, Positions] | None:
    """A few draws' flat positions in the posterior and in `group`, which may be thinned."""
    posterior = fitted.posterior
    if not set(SAMPLE_DIMS) <= set(group.dims):
        return None
    flat = np.zeros((2, _CHECKED_DRAWS), np.intp)
    for dim in SAMPLE_DIMS:
        mine, theirs = posterior.get_index(dim), group.get_index(dim)
        if len(mine) == len(theirs):
            pairs = np.tile(np.arange(len(mine)), (2, 1))
        else:
            pairs = np.array(np.intersect1d(mine, theirs, return_indices=True)[1:])
        if not pairs.size:
            return None
        picks = np.linspace(0, pairs.shape[1] - 1, _CHECKED_DRAWS).round().astype(int)
        flat = flat * np.array([[len(mine)], [len(theirs)]]) + pairs[:, picks]
    return flat[0], flat[1]


def require_same_log_likelihood(fitted: FittedModel, groups: Groups, order: Positions) -> None:
    group = groups["log_likelihood"]
    if (positions := _checked_draws(fitted, group)) is None:
        raise InputError(
            "its log likelihood and its posterior have no draws in common. Compute the log "
            "likelihood again, or drop that group."
        )
    rows = [take_draws(group[name].variable, positions[1]) for name in fitted.names]
    stored = np.hstack([row.reshape(_CHECKED_DRAWS, -1) for row in rows])
    draws = some_draws(fitted.draws, positions[0])
    found = fitted.log_likelihood(draws, _CHECKED_DRAWS, order)
    wrong = ~np.isclose(found, stored, rtol=1e-4, atol=1e-4, equal_nan=True)
    if wrong.any():
        draw, point = np.argwhere(wrong)[0]
        label = Observations.from_arrays([group[name] for name in fitted.names]).label(point)
        raise InputError(
            f"its model does not reproduce the stored log likelihood at {label} "
            f"({found[draw, point]:.6g} against {stored[draw, point]:.6g}). {OTHER_MODEL}"
        )


def require_same_data(fitted: FittedModel, groups: Groups) -> None:
    for group, values in (
        ("observed_data", {rv.name: fitted.observed for rv in fitted.model.observed_RVs}),
        ("constant_data", {data.name: fitted.data for data in fitted.model.data_vars}),
    ):
        for name in set(values) & set(groups.get(group, ())):
            own, stored = fitted.labelled(name, values[name](name)), groups[group][name]
            if not _same(own, stored):
                raise InputError(
                    f"its model's {name!r} is not the one in the fit's {group}. {OTHER_MODEL}"
                )


def require_same_prior(fitted: FittedModel, groups: Groups) -> None:
    """NUTS records the log posterior, which shows a changed prior as the likelihood cannot."""
    stats = groups.get("sample_stats", xr.Dataset())
    recorded = stats.get("lp", stats.get("logp"))
    library = fitted.posterior.attrs.get("inference_library", stats.attrs.get("inference_library"))
    other_steps = {"accept", "nstep_in", "p_jump"} & set(stats)
    if recorded is None or recorded.ndim != 2 or library not in ("pymc", "nutpie"):
        return
    positions = _checked_draws(fitted, stats)
    if other_steps or fitted.model.discrete_value_vars or not fitted.draws or positions is None:
        return
    space = Space(fitted)
    values = space.unconstrain(some_draws(fitted.draws, positions[0]), _CHECKED_DRAWS)
    expected = take_draws(recorded.variable.compute(), positions[1])
    points, tolerance = space.flatten(values), 1e-3 + 1e-6 * abs(expected).max()
    gaps = space.log_posterior(points) - expected
    gaps = gaps[np.isfinite(gaps)]
    if gaps.size and np.median(abs(gaps - np.median(gaps))) > tolerance:
        raise InputError(
            "its model does not reproduce the log posterior that the sampler recorded, so its "
            f"priors or data are not the fit's. {OTHER_MODEL}"
        )


def _same(own: xr.DataArray, stored: xr.DataArray) -> bool:
    try:
        order = alignment.match(
            Observations.from_arrays([own]), Observations.from_arrays([stored]), "the fit"
        )
    except InputError:
        return False
    values = own.values.ravel()[order]
    return bool(np.allclose(values, stored.values.ravel(), rtol=2e-6, atol=0, equal_nan=True))
