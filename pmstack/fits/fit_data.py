"""`FitData`: a fit once it has been opened, and has been checked against the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pmstack import readers
from pmstack.backends import backend_for, predict_hook
from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.predict_hook.fitted import Fitted, outcome_names, value_labels
from pmstack.backends.protocols import Given, Marks, ModelData, Terms
from pmstack.data import Alignment, Diagnosis, Groups, HeldOut, Observations, transforms
from pmstack.data.alignment import by_label, require_no_doubt
from pmstack.data.outcomes import observed_values
from pmstack.data.repeated_dims import named_apart
from pmstack.data.transforms import Transform
from pmstack.errors import InputError, about_model, at_shell, require_count
from pmstack.fits.fit import Fit
from pmstack.runtime import Array, Floats, Mask, VarName


@dataclass(frozen=True, eq=False)
class Served:
    """What predicting needs of a fit, besides its model.

    Attributes
    ----------
    groups : Groups
        The posterior, and the sampler's log posterior. Empty for a model without weight.
    probe : (2, obs) array or None
        `Fingerprint.probe`, where there was a model.
    names : dict
        Of the model's inputs, dims and parameters, by which new data may refer to it.
    transform : str or None
        Its name, or ``"own"``.
    marks : dict
        `Fingerprint.marks`.
    left_out : sequence of str
        The variables of the posterior that were too large to keep.
    lags : dict
        ``Fit(..., lags=)``.
    """

    groups: Groups
    probe: Floats | None
    names: Mapping[str, Sequence[str]]
    transform: str | None
    marks: Marks = field(default_factory=dict)
    left_out: Sequence[str] = ()
    lags: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class FitData:
    """What pmstack knows of one fit, in the fit's own order of observations.

    Attributes
    ----------
    held_out : HeldOut or None
        Held-out log densities that need no more work, in place of the back end's `Terms`. Both
        are of the modelled values: `log_jacobian` (obs,) turns them into densities of the outcome.
    observed : (obs, values) array or None
        The outcome, with any transform undone.
    observed_names : sequence of str
        All its observed variables, scored or not.
    censors : bool
        Whether it has a transform, and some values may be probabilities that need no Jacobian.
    notes : tuple
        What was doubtful in its files.
    served : Served or None
        What a stack that was saved with its draws has kept of this fit.
    """

    name: str | None
    observations: Observations
    backend: Backend
    held_out: HeldOut | None
    observed: Floats | None
    log_jacobian: Floats
    log_evidence: float | None
    transform: Transform | None = None
    groups: Groups = field(default_factory=dict)
    observed_names: Sequence[str] = ()
    paths: Sequence[Path] = ()
    saved_fingerprint: Floats | None = None
    censors: bool = False
    notes: tuple[Diagnosis, ...] = ()
    log_evidence_mcse: float = np.nan
    served: "Served | None" = None
    lags: Mapping[str, int] = field(default_factory=dict)

    @property
    def terms(self) -> Terms:
        return self.backend.get(Terms)

    def fingerprint(self) -> Floats:
        """A few numbers that tell this fit's draws from any other's."""
        if self.saved_fingerprint is not None:
            return self.saved_fingerprint
        if self.held_out is not None:
            columns = self.held_out.elpd_i.values.reshape(-1, 1)
        else:
            positions = np.linspace(0, self.observations.size - 1, 16).round().astype(np.intp)
            columns = self.terms.matrix.columns(np.unique(positions))
        columns = np.maximum(columns, -1e6)
        return np.concatenate([[len(columns)], columns[0], columns[-1], columns.mean(axis=0)])


Fits = Mapping[str, FitData]


def opened(fit: Fit, name: str | None, var_name: VarName = None) -> FitData:
    """Open a fit and check what can be checked without reading its draws."""
    with about_model(name):
        _require_evidence(fit.log_evidence)
        transform = None if fit.transform is None else transforms.resolve(fit.transform)
        wanted = fit.var_name or var_name
        content, paths, notes = readers.open_data(fit.data, wanted)
        held_out, groups = (content, {}) if isinstance(content, HeldOut) else (None, dict(content))
        if "posterior" in groups:
            groups["posterior"] = named_apart(groups["posterior"])
        if held_out is None:
            backend, names, censored = _backend(fit, groups, wanted)
            layout = backend.get(Terms).observations
        else:
            backend, names, censored = Backend(), [], None
            layout = Observations.from_arrays([held_out.elpd_i])
        if not layout.size:
            raise InputError("it has no observations. Check how its data were selected.")

        observed, log_jacobian = observed_values(groups, layout), np.zeros(layout.size)
        if fit.predict is not None:
            terms = backend.get(Terms).matrix if held_out is None else None
            outcomes, labels = outcome_names(groups, layout), value_labels(groups, layout)
            fitted = Fitted(name, layout, outcomes, observed, terms, labels)
            backend |= predict_hook.protocols(fit.predict, fitted)
        if transform is not None:
            if observed is None or np.isnan(observed).all():
                raise InputError(
                    "transform= needs the observed values for its Jacobian, and this fit has "
                    "none. Pass an InferenceData with an observed_data group."
                )
            observed, log_jacobian = transform.undo(observed, layout)
            if censored is not None:  # a probability is the same on either scale
                log_jacobian[censored != 0] = 0
    data = FitData(name, layout, backend, held_out, observed, log_jacobian, fit.log_evidence)
    data = replace(data, censors=censored is not None, notes=notes, lags=_lags(fit))
    return replace(data, transform=transform, groups=groups, observed_names=names, paths=paths)


def _backend(
    fit: Fit, groups: Groups, var_name: VarName
) -> tuple[Backend, list[str], Array | None]:
    """The fit's back end, its observed variables' names, and which values are censored.

    Censoring is looked for only under a transform, whose Jacobian it bears on.
    """
    options = fit.refit, fit.sample_kwargs, fit.log_ratio, _given(fit.terms)
    supplied = Supplied(groups, fit.model, var_name, *options, lags=_lags(fit))
    backend = backend_for(replace(supplied, has_transform=fit.transform is not None))
    if not backend.offers(ModelData):
        return backend, list(map(str, groups.get("observed_data", ()))), None
    data = backend.get(ModelData)
    return backend, data.observed_names, None if fit.transform is None else data.censored()


def _lags(fit: Fit) -> dict[str, int]:
    if fit.lags is None:
        return {}
    if fit.model is None or not isinstance(fit.lags, Mapping):
        raise InputError(
            "lags= names inputs of a model, as in Fit(idata, model, lags={'last': 1})."
        )
    for name, lag in fit.lags.items():
        require_count(f"lags[{name!r}]", lag, 1)
    return {str(name): int(lag) for name, lag in fit.lags.items()}


def _given(terms: object) -> Given:
    if terms not in (known := [kind.value for kind in Given]) and terms is not None:
        raise InputError(f"terms={terms!r} is not known. Use one of {known}.")
    return Given(terms or "independent")


def _require_evidence(value: float | None) -> None:
    if value is None:
        return
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not value < np.inf:
        raise InputError(f"log_evidence={value!r} is not a log marginal likelihood. Pass a number.")


def line_up(fits: Fits) -> Alignment:
    """Line up fits, and refuse those that describe different data."""
    _require_one_horizon(fits)
    layouts = {name: fit.observations for name, fit in fits.items()}
    lined_up = by_label(layouts)
    observed = {
        name: fit.observed[lined_up.order[name]]
        for name, fit in fits.items()
        if fit.observed is not None and not np.isnan(fit.observed).all()
    }
    # A Potential's rows have no values, so all are held against the fit that lacks the fewest.
    first = min(observed, key=lambda name: np.isnan(observed[name]).all(axis=1).sum(), default="")
    for name in (name for name in observed if name != first):
        with about_model(name):
            _require_same_outcome(observed[name], observed[first], first, lined_up.observations)
    require_no_doubt(layouts, lined_up, settled=observed if len(observed) > 1 else ())
    return lined_up


def _require_one_horizon(fits: Fits) -> None:
    given = {name: fit.held_out for name, fit in fits.items() if fit.held_out is not None}
    horizons = {densities.horizon: name for name, densities in given.items() if densities.horizon}
    if len(horizons) > 1:
        (steps, name), (others, other), *_ = horizons.items()
        raise InputError(
            f"Model {name!r}: its forecast_horizon is {steps}, and that of {other!r} is {others}, "
            "so their densities are of different things. Compute all with one horizon."
        )


def differs(mine: Floats, theirs: Floats) -> Mask:
    """Which rows of (obs, values) differ by more than storing them as float32 would explain."""
    finite = np.abs(theirs[np.isfinite(theirs)])
    floor = 1e-9 * np.median(finite) if finite.size else 0.0
    return ~np.isclose(mine, theirs, rtol=2e-6, atol=floor, equal_nan=True).all(axis=1)


def _require_same_outcome(mine: Floats, theirs: Floats, other: str, layout: Observations) -> None:
    if mine.shape != theirs.shape:
        raise InputError(
            f"each of its observations holds {mine.shape[1]} values, but each of {other!r} holds "
            f"{theirs.shape[1]}. Fit every model to the same outcome."
        )
    known = ~(np.isnan(mine).all(axis=1) | np.isnan(theirs).all(axis=1))  # not of a Potential
    wrong = np.flatnonzero(differs(mine, theirs) & known)
    if not wrong.size:
        return
    remedy = "Fit every model to the same data, or declare a rescaling with Fit(..., transform=)."
    if reordered := not differs(np.sort(mine, axis=0), np.sort(theirs, axis=0)).any():
        remedy = "They are the same values in another order: give the observations coords."
    for name, transform in transforms.NAMED.items():
        with np.errstate(all="ignore"):
            if not differs(mine, transform.forward(theirs)).any():
                remedy = f"It models the {name} of that outcome: pass Fit(..., transform={name!r})."
            elif not differs(theirs, transform.forward(mine)).any():
                remedy = (
                    f"{other!r} models the {name} of this outcome: pass Fit(..., "
                    f"transform={name!r}) for {other!r}."
                )
    if at_shell.get() and not reordered:
        remedy = "Fit every model to the same outcome. A transform can be declared only in Python."
    at = wrong[0]
    raise InputError(
        f"its observed data differ from those of {other!r} at {wrong.size} of {len(mine)} points, "
        f"first at {layout.label(at)} ({mine[at].squeeze()} against {theirs[at].squeeze()}), so "
        f"their densities cannot be compared. {remedy}"
    )
