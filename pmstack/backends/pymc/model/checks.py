"""Checks that a model is the one that a fit was sampled from, and that its terms are pointwise."""

from collections.abc import Hashable, Mapping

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
from pmstack.runtime import SAMPLE_DIMS, Floats, Positions, some_draws

_CHECKED_DRAWS = 8


def require_pointwise(fitted: FittedModel) -> None:
    """Refuse a Potential that is one number, and derived terms that do not sum to their joint."""
    for likelihood, template in zip(fitted.likelihoods, fitted.templates, strict=True):
        if isinstance(likelihood, Potential) and not template.ndim:
            raise InputError(
                f"its Potential {template.name!r} is one number, and leaving one out needs a "
                "value for each observation. Give pm.Potential the terms themselves, without their "
                "sum. gp.MarginalApprox has no such terms: use gp.Marginal or gp.HSGP."
            )
    for name in fitted.joint:
        model = fitted.constrained
        variable = model[name]
        (term,) = terms_of(model, [variable])
        pointwise = Sequential().scored(model, variable, term)
        joint, summed = fitted.at_the_ends([term, pointwise.sum()])
        if not np.allclose(joint, summed, rtol=1e-5, atol=1e-3):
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
        in_posterior, in_group = posterior.get_index(dim), group.get_index(dim)
        if len(in_posterior) == len(in_group):
            shared = np.tile(np.arange(len(in_posterior)), (2, 1))
        else:
            shared = np.array(np.intersect1d(in_posterior, in_group, return_indices=True)[1:])
        if not shared.size:
            return None
        picks = np.linspace(0, shared.shape[1] - 1, _CHECKED_DRAWS).round().astype(int)
        flat = flat * np.array([[len(in_posterior)], [len(in_group)]]) + shared[:, picks]
    return flat[0], flat[1]


def require_same_log_likelihood(fitted: FittedModel, groups: Groups, order: Positions) -> None:
    """Refuse a model that does not give the stored log likelihood at a few draws."""
    group = groups["log_likelihood"]
    if (positions := _checked_draws(fitted, group)) is None:
        raise InputError(
            "its log likelihood and its posterior have no draws in common. Compute the log "
            "likelihood again, or drop that group."
        )
    rows = [take_draws(group[name].variable, positions[1]) for name in fitted.names]
    stored = np.hstack([row.reshape(_CHECKED_DRAWS, -1) for row in rows])
    draws = some_draws(fitted.draws, positions[0])
    computed = fitted.log_likelihood(draws, _CHECKED_DRAWS, order)
    wrong = ~np.isclose(computed, stored, rtol=1e-4, atol=1e-4, equal_nan=True)
    if wrong.any():
        draw, point = np.argwhere(wrong)[0]
        label = Observations.from_arrays([group[name] for name in fitted.names]).label(point)
        raise InputError(
            f"its model does not reproduce the stored log likelihood at {label} "
            f"({computed[draw, point]:.6g} against {stored[draw, point]:.6g}). {OTHER_MODEL}"
        )


def require_same_data(fitted: FittedModel, groups: Groups) -> None:
    """Refuse a model whose observed values or inputs differ from those stored with the fit."""
    for group, variables, values_of in (
        ("observed_data", fitted.model.observed_RVs, fitted.observed),
        ("constant_data", fitted.model.data_vars, fitted.data),
    ):
        for name in {variable.name for variable in variables} & set(groups.get(group, ())):
            if not _same(fitted.labelled(name, values_of(name)), groups[group][name]):
                raise InputError(
                    f"its model's {name!r} is not the one in the fit's {group}. {OTHER_MODEL}"
                )


def require_same_prior(fitted: FittedModel, groups: Groups) -> None:
    """Refuse a model that does not give the recorded log posterior, up to a constant.

    NUTS records the log posterior, which shows a changed prior as the likelihood cannot. NumPyro
    records its negative.
    """
    stats = groups.get("sample_stats", xr.Dataset())
    recorded = stats.get("lp", stats.get("logp"))
    other_steps = {"accept", "nstep_in", "p_jump"} & set(stats)
    if (
        recorded is None
        or recorded.ndim != 2
        or _is_of_a_twin({**stats.attrs, **fitted.posterior.attrs})
    ):
        return
    positions = _checked_draws(fitted, stats)
    if other_steps or fitted.model.discrete_value_vars or not fitted.draws or positions is None:
        return
    space = Space(fitted)
    values = space.unconstrain(some_draws(fitted.draws, positions[0]), _CHECKED_DRAWS)
    expected = take_draws(recorded.variable.compute(), positions[1])
    tolerance = 1e-3 + 1e-6 * abs(expected).max()
    found = space.log_posterior(space.flatten(values))
    if all(_spread(found - sign * expected) > tolerance for sign in (1, -1)):
        raise InputError(
            "its model does not reproduce the log posterior that the sampler recorded, so its "
            f"priors or data are not the fit's. {OTHER_MODEL}"
        )


def _is_of_a_twin(attrs: Mapping[Hashable, object]) -> bool:
    """Whether draws are of the model as another library has it, perhaps in another space.

    nutpie, called by itself, may leave no name. PyMC adds the time to what JAX's samplers return.
    """
    library = attrs.get("inference_library", "nutpie")
    through_pymc = library in ("numpyro", "blackjax") and "sampling_time" in attrs
    return library not in ("pymc", "nutpie") and not through_pymc


def _spread(gaps: Floats) -> float:
    gaps = gaps[np.isfinite(gaps)]
    return float(np.median(abs(gaps - np.median(gaps)))) if gaps.size else 0.0


def _same(modelled: xr.DataArray, stored: xr.DataArray) -> bool:
    """Whether two arrays hold the same values under the same labels, in whatever order."""
    try:
        order = alignment.match(
            Observations.from_arrays([modelled]), Observations.from_arrays([stored]), "the fit"
        )
    except InputError:
        return False
    values = modelled.values.ravel()[order]
    return bool(np.allclose(values, stored.values.ravel(), rtol=2e-6, atol=0, equal_nan=True))
