"""How refits are sampled: as the fit was, unless the user says otherwise."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import pymc as pm
import xarray as xr

from pmstack.data import Groups
from pmstack.data.approximations import is_approximate
from pmstack.data.generations import is_legacy
from pmstack.errors import InputError, require_count

SampleKwargs = Mapping[str, Any] | None

# Beyond either of these a sample is not trusted.
MAX_DIVERGENT_SHARE = 0.005
MAX_R_HAT = 1.05
_CAREFUL_ACCEPT = 0.99
_NUTPIE_TUNE = 400
_INTERNAL = "fixed", "brief_tune"

# Users pass on the arguments that they gave pm.sample. These have no bearing on a refit.
_IRRELEVANT = {
    "compute_convergence_checks",
    "discard_tuned_samples",
    "idata_kwargs",
    "init",
    "initvals",
    "progressbar",
    "quiet",
    "random_seed",
    "return_inferencedata",
}


@dataclass(frozen=True)
class Settings:
    """The arguments of `pm.sample` for a refit, except that `step` is a class and not an instance.

    `fixed` names those that the user chose. nutpie takes any `brief_tune` in place of `tune`.
    """

    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.8
    max_treedepth: int = 10
    nuts_sampler: str = "nutpie"
    step: type | None = None
    fixed: frozenset[str] = frozenset()
    brief_tune: int | None = None

    def more_careful(self) -> "Settings":
        """The settings for a second try: longer, and in smaller steps. The user's own stay."""
        changes: dict[str, Any] = {
            "draws": 2 * self.draws,
            "tune": max(2 * self.tune, 1000),
            "brief_tune": None,
            "target_accept": max(self.target_accept, _CAREFUL_ACCEPT),
        }
        return replace(self, **{k: v for k, v in changes.items() if k not in self.fixed})


def recorded(posterior: xr.Dataset, groups: Groups) -> Settings:
    """What a fit says of how it was sampled. One that is not from MCMC says nothing."""
    stats = groups.get("sample_stats", xr.Dataset())
    by_mcmc = (stats or "tuning_steps" in posterior.attrs) and not is_approximate(groups)
    if not by_mcmc or "log_marginal_likelihood" in stats:
        return Settings()
    options: dict[str, Any] = {"draws": posterior.sizes["draw"], "chains": posterior.sizes["chain"]}
    attrs = {**stats.attrs, **posterior.attrs}
    if "tuning_steps" in attrs:
        options["tune"] = int(attrs["tuning_steps"])
    nutpie = json.loads(attrs.get("inference_library_settings", "{}")).get("settings", {})
    step_size = nutpie.get("adapt_options", {}).get("step_size_settings", {})
    for name, holder, key in (
        ("tune", nutpie, "num_tune"),
        ("max_treedepth", nutpie, "maxdepth"),
        ("target_accept", step_size, "target_accept"),
    ):
        if key in holder:
            options[name] = holder[key]
    # PyMC 5 hands nutpie the default of its own sampler, and PyMC 6 leaves it to its shorter one.
    by_nutpie = attrs.get("inference_library") == "nutpie"
    if is_legacy() and by_nutpie and options.get("tune") == Settings.tune:
        options["brief_tune"] = _NUTPIE_TUNE
    # Refits would diverge as the fit did, and each would then be tried again at twice the length.
    if "diverging" in stats and stats["diverging"].mean() > MAX_DIVERGENT_SHARE:
        options["target_accept"] = max(options.get("target_accept", 0), _CAREFUL_ACCEPT)
    if "diverging" not in stats and "nstep_in" in stats:
        options["step"] = pm.Slice
    return Settings(**options)


def overridden(settings: Settings, sample_kwargs: SampleKwargs) -> Settings:
    """`settings` with the user's `sample_kwargs`, once those have been checked."""
    given = {key: value for key, value in (sample_kwargs or {}).items() if key not in _IRRELEVANT}
    given |= given.pop("nuts", {})
    known = [field.name for field in fields(Settings) if field.name not in _INTERNAL]
    for key, value in given.items():
        if key not in known:
            raise InputError(f"sample_kwargs has {key!r}, but refits take only {known}.")
        if key in ("draws", "tune", "chains", "cores", "max_treedepth"):
            require_count(f"sample_kwargs[{key!r}]", value, 1)
    result = replace(settings, **given, fixed=frozenset(given))
    if "tune" in given:
        result = replace(result, brief_tune=None)
    if not 0 < result.target_accept < 1:
        raise InputError("sample_kwargs['target_accept'] must lie between 0 and 1.")
    if not isinstance(result.step, type | None):
        raise InputError(
            "sample_kwargs['step'] must be a class, such as pm.Slice: an instance is bound to the "
            "model with all its data."
        )
    return result
