"""The back end of a PyMC or Bambi model, checked to be the one that the fit was sampled from."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Backend, Density, Predictor, Refitter, Terms
from pmstack.backends.pymc import bambi_draws, private, settings
from pmstack.backends.pymc.bambi_rows import BambiPredictor
from pmstack.backends.pymc.density import ModelDensity
from pmstack.backends.pymc.fitted import OTHER_MODEL, FittedModel, observed_names
from pmstack.backends.pymc.predictor import ModelPredictor
from pmstack.backends.pymc.refitter import ModelRefitter
from pmstack.backends.pymc.settings import SampleKwargs
from pmstack.backends.pymc.space import Space
from pmstack.backends.pymc.terms import ModelTerms, computed
from pmstack.data import Groups, Observations, alignment, log_likelihood
from pmstack.data.log_likelihood import chosen
from pmstack.errors import InputError
from pmstack.psis.matrix import take_draws
from pmstack.runtime import SAMPLE_DIMS, Positions, VarName, some_draws

_CHECKED_DRAWS = 8


class BoundModel:
    """A fit's model. It is checked against the fit when it is first used."""

    def __init__(
        self, model: object, groups: Groups, var_name: VarName, sample_kwargs: SampleKwargs
    ) -> None:
        spec = bambi_draws.built(model) if bambi_draws.is_bambi(model) else None
        inner: pm.Model = model if spec is None else private.bambi_pymc_model(spec)
        if not hasattr(inner, "observed_RVs"):
            raise InputError(
                f"its model is a {type(model).__name__}. Pass a PyMC or Bambi model, as in "
                "pmstack.Fit(idata, model), or use Fit(..., refit=function)."
            )
        self.observed_names = observed_names(inner)
        names = _chosen_of_model(self.observed_names, groups, var_name)
        posterior = groups.get("posterior")
        if posterior is None or not set(SAMPLE_DIMS) <= set(posterior.dims):
            if inner.free_RVs:
                raise InputError(
                    "it has a model but no posterior draws. Pass the InferenceData or DataTree "
                    "that sampling returned."
                )
            posterior = xr.Dataset(coords={"chain": [0], "draw": np.arange(1000)})
        self.owner, self.groups = model, groups
        self.stored = all(name in groups.get("log_likelihood", ()) for name in names)
        self.settings = settings.overridden(
            settings.recorded(posterior, groups.get("sample_stats")), sample_kwargs
        )
        self._fitted = (
            FittedModel(inner, names, posterior)
            if spec is None
            else bambi_draws.FittedBambi(spec, names, posterior)
        )

    def backend(self, log_ratio: ArrayLike | None) -> Backend:
        """A stored log likelihood is taken as it is. Without one, the model computes it."""
        if self.stored:
            matrix, layout = log_likelihood.stored_matrix(self.groups, self._fitted.names)
        else:
            matrix = computed(self.fitted)
            layout = Observations.of(self.fitted.templates)
        terms = ModelTerms(matrix, layout, self.groups, log_ratio, density=lambda: self._density)
        lazily: dict[type, Callable[[], object]] = {
            Refitter: lambda: ModelRefitter(self.fitted, self.order, self.settings, self.owner),
            Density: lambda: self._density,
            Predictor: lambda: self._predictor,
        }
        return Backend.of(Terms, terms) | Backend(lazily)

    @cached_property
    def _density(self) -> Density:
        return ModelDensity(self.fitted, self.order)

    @cached_property
    def _predictor(self) -> Predictor:
        is_bambi = isinstance(self.fitted, bambi_draws.FittedBambi)
        return (BambiPredictor if is_bambi else ModelPredictor)(self.fitted, self.order)

    @cached_property
    def fitted(self) -> FittedModel:
        """The model, once it has been seen to be the fit's own."""
        if self.stored:
            _require_same_log_likelihood(self._fitted, self.groups, self.order)
        else:
            _require_same_data(self._fitted, self.groups)
        _require_same_prior(self._fitted, self.groups)
        return self._fitted

    @cached_property
    def order(self) -> Positions:
        """The model's position of each of the fit's observations."""
        own = Observations.of(self._fitted.templates)
        if not self.stored:
            return np.arange(own.size)
        stored = Observations.of(
            [self.groups["log_likelihood"][name] for name in self._fitted.names]
        )
        try:
            return alignment.match(own, stored, "its stored log likelihood")
        except InputError as error:
            raise InputError(
                f"its model does not reproduce the stored log likelihood: the model has "
                f"{own.size} observations and the fit {stored.size}, or their labels differ. "
                f"{OTHER_MODEL}"
            ) from error


def _chosen_of_model(observed: list[str], groups: Groups, var_name: VarName) -> list[str]:
    """Of a model's observed variables. Without `var_name`, a stored log likelihood decides."""
    stored = [str(name) for name in groups.get("log_likelihood", ())]
    if stored and not set(stored) & set(observed):
        raise InputError(
            f"its log likelihood is of {stored}, but its model observes {observed}. Pass the "
            "model that was fitted."
        )
    return chosen(stored if stored and var_name is None else observed, var_name)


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


def _require_same_log_likelihood(fitted: FittedModel, groups: Groups, order: Positions) -> None:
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
        label = Observations.of([group[name] for name in fitted.names]).label(point)
        raise InputError(
            f"its model does not reproduce the stored log likelihood at {label} "
            f"({found[draw, point]:.6g} against {stored[draw, point]:.6g}). {OTHER_MODEL}"
        )


def _require_same_data(fitted: FittedModel, groups: Groups) -> None:
    if (
        isinstance(fitted, bambi_draws.FittedBambi)
        and "modeling_interface" not in fitted.posterior.attrs
    ):
        raise InputError(
            "its posterior was not made by Bambi, which moves the intercept after sampling. "
            "Pass what model.fit() returned, or pass model.backend.model as the model."
        )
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


def _require_same_prior(fitted: FittedModel, groups: Groups) -> None:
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
    expected = take_draws(recorded.variable, positions[1])
    gaps = space.log_posterior(space.flatten(values)) - expected
    gaps = gaps[np.isfinite(gaps)]
    if gaps.size and np.median(abs(gaps - np.median(gaps))) > 1e-3 + 1e-6 * abs(expected).max():
        raise InputError(
            "its model does not reproduce the log posterior that the sampler recorded, so its "
            f"priors or data are not the fit's. {OTHER_MODEL}"
        )


def _same(own: xr.DataArray, stored: xr.DataArray) -> bool:
    try:
        order = alignment.match(Observations.of([own]), Observations.of([stored]), "the fit")
    except InputError:
        return False
    values = own.values.ravel()[order]
    return bool(np.allclose(values, stored.values.ravel(), rtol=2e-6, atol=0, equal_nan=True))
