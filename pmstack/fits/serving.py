"""A fit cut down to what predicting needs, and joined to its model again in another process."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pmstack.backends import backend_for, predict_hook
from pmstack.backends.offers import Supplied
from pmstack.backends.predict_hook.fitted import Fitted, outcome_names
from pmstack.backends.protocols import SAME_MODEL, Fingerprint, ModelData, Predictor, Simulator
from pmstack.data import Observations, transforms
from pmstack.data.outcomes import observed_values
from pmstack.errors import InputError
from pmstack.fits.fit import Fit
from pmstack.fits.fit_data import FitData, Served, differs
from pmstack.runtime import SAMPLE_DIMS

# The log posterior, and the signs of steps under which it is not to be checked.
_STATS = ("lp", "logp", "accept", "nstep_in", "p_jump")
_SMALL = 100
# Among the names that are saved of a fit with a `predict=`: those of its outcomes.
HOOKED = "outcome of hook"


def names_of(fit: FitData) -> dict[str, list[str]]:
    """By which new data may refer to its model: inputs, dims and parameters."""
    if not fit.backend.offers(Predictor):
        return {
            kind: list(of_kind)
            for kind, of_kind in (fit.served.names if fit.served else {}).items()
        }
    names, parameters = fit.backend.get(Predictor).names, fit.groups.get("posterior", ())
    known = {"input": names.inputs, "dim": names.dims, "parameter": parameters}
    found = {kind: sorted(map(str, of_kind)) for kind, of_kind in known.items()}
    if fit.backend.offers(Simulator):
        found[HOOKED] = [aliases[0] for aliases in names.outcomes]
    return found


def cut_down(fit: FitData, has_weight: bool) -> Served:
    if not has_weight:
        return Served({}, None, names_of(fit), None)
    if fit.served is not None and fit.served.groups:
        return fit.served
    fit.backend.require_draws()
    is_hooked = fit.backend.offers(Simulator)
    has_model = fit.backend.offers(Fingerprint) and not is_hooked
    model = fit.backend.get(Fingerprint) if has_model else None
    named = (name for name, known in transforms.NAMED.items() if known == fit.transform)
    transform = None if fit.transform is None else next(named, "own")
    if is_hooked and "posterior" not in fit.groups:
        return Served({}, None, names_of(fit), transform)
    posterior, stats = fit.groups.get("posterior"), fit.groups.get("sample_stats", xr.Dataset())
    if not posterior and model is not None and not model.needed():  # it has no parameters
        posterior = xr.Dataset(coords={dim: [0] for dim in SAMPLE_DIMS})
    if posterior is None:
        raise InputError(
            "it has weight but no posterior to save. Pass pmstack.Fit(idata, model) to stack, or "
            "save without draws=True."
        )
    count, needed = posterior.sizes["chain"] * posterior.sizes["draw"], model and model.needed()
    kept = [
        name
        for name, draws in posterior.items()
        if set(SAMPLE_DIMS) <= set(draws.dims)
        and (name in (needed or ()) or draws.size < count * max(fit.observations.size, _SMALL))
    ]
    groups = {"posterior": posterior[kept]} | ({} if model is None else model.further_groups())
    if all(stats.sizes.get(dim) == posterior.sizes[dim] for dim in SAMPLE_DIMS):
        groups["sample_stats"] = stats[[name for name in _STATS if name in stats]]
    probe, marks = (None, {}) if model is None else (model.probe(), model.marks())
    left_out = [str(name) for name in posterior if name not in kept]
    return Served(groups, probe, names_of(fit), transform, marks, left_out, fit.lags)


def needs_hook(stub: FitData, given: object) -> bool:
    """Whether a saved fit predicted by a function, or is to from now on."""
    assert stub.served is not None
    return HOOKED in stub.served.names or (isinstance(given, Fit) and given.predict is not None)


def with_hook(stub: FitData, given: object) -> FitData:
    """`given` is a `Fit` for its `predict=` and its own transform. Code cannot be checked."""
    assert stub.served is not None
    if not isinstance(given, Fit) or given.predict is None:
        raise InputError(
            "it predicts by a function, which is code and is not saved. Add it to models= as "
            "pmstack.Fit(None, predict=function)."
        )
    saved = stub.served.transform
    transform = None if saved is None else _transform(stub, given)
    is_checkable = given.transform is not None and saved != "own"
    if is_checkable and transforms.resolve(given.transform) != transforms.NAMED.get(saved or ""):
        raise InputError(
            f"it was stacked with transform={saved!r}, so its predict= must draw on that scale. "
            "Leave transform= out here."
        )
    modelled = stub.observed
    if transform is not None and modelled is not None:
        modelled = transform.forward(modelled)
    names = list(stub.served.names.get(HOOKED, ())) or outcome_names({}, stub.observations)
    fitted = Fitted(stub.name, stub.observations, names, modelled)
    backend = predict_hook.protocols(given.predict, fitted)
    return replace(stub, backend=backend, groups=dict(stub.served.groups), transform=transform)


def with_model(stub: FitData, given: object) -> FitData:
    """`given` is a model, or a `Fit` for its model and its own transform."""
    assert stub.served is not None
    if stub.served.probe is None:
        raise InputError(
            "it was stacked without its model, so none can be checked against it. Stack "
            "pmstack.Fit(idata, model) and save that, or pass Fit(None, predict=function) here."
        )
    groups, layout = dict(stub.served.groups), stub.observations
    model = (given if isinstance(given, Fit) else Fit(None, given)).model
    if model is None:
        raise InputError("it has a share of the mixture. Add its model to models=.")
    lags = stub.served.lags
    backend = backend_for(Supplied(groups, model, layout.names, saved_layout=layout, lags=lags))
    _require_same_terms(backend.get(Fingerprint), stub.served, layout)
    _require_same_marks(backend.get(Fingerprint), stub.served)
    fit = replace(stub, backend=backend, groups=groups, lags=lags)
    if stub.served.transform is None:
        return fit
    censored = backend.get(ModelData).censored()
    fit = replace(fit, transform=_transform(stub, given), censors=censored is not None)
    _require_same_outcome(fit)
    return fit


def _require_same_terms(model: Fingerprint, served: Served, layout: Observations) -> None:
    assert served.probe is not None
    found = model.probe()
    if (wrong := ~np.isclose(found, served.probe, rtol=1e-5, atol=1e-5, equal_nan=True)).any():
        draw, row = np.argwhere(wrong)[0]
        raise InputError(
            f"its model is not the saved one: its log likelihood at {layout.label(row)} is "
            f"{found[draw, row]:.6g}, and was {served.probe[draw, row]:.6g}. {SAME_MODEL}"
        )


def _require_same_marks(model: Fingerprint, served: Served) -> None:
    for words, mark in model.marks().items():
        saved = served.marks.get(words, mark)
        if abs(mark.value - saved.value) > 1e-5 * saved.size:
            raise InputError(f"its model is not the saved one: the {words} differs. {SAME_MODEL}")


def _transform(stub: FitData, given: object) -> transforms.Transform:
    assert stub.served is not None
    given_transform = given.transform if isinstance(given, Fit) else None
    if given_transform is None and stub.served.transform == "own":
        raise InputError(
            "it had a transform= of your own, which is code and is not saved. Pass "
            "pmstack.Fit(None, model, transform=...) in place of its model."
        )
    return transforms.resolve(given_transform or stub.served.transform)


def _require_same_outcome(fit: FitData) -> None:
    modelled = observed_values(fit.groups, fit.observations)
    assert fit.transform is not None
    assert fit.observed is not None
    assert modelled is not None
    if differs(fit.transform.undo(modelled, fit.observations)[0], fit.observed).any():
        raise InputError("its transform= is not the one that was stacked. Pass that one.")
