"""`load`: a saved `Stack`, with the fits handed back whose draws it does not hold."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pmstack.api.elpd import unpacked
from pmstack.api.result import Stack
from pmstack.data import alignment
from pmstack.errors import InputError, about_model
from pmstack.fits import Fit, FitData, named_fits, opened, serving
from pmstack.fits.fit_data import differs
from pmstack.methods.core import WeightedRecord
from pmstack.store import reading


def load(
    path: str | os.PathLike[str], fits: object = None, *, models: Mapping[Any, object] | None = None
) -> Stack:
    """Open a stack that `Stack.save` wrote, under either generation of ArviZ.

    It can be shown, plotted, and weighted anew with ``stack(loaded.elpd, method)``.

    Parameters
    ----------
    path : str or path
        Of the netCDF file.
    fits : mapping or list, optional
        The fits that were stacked, or those of them that have weight. With them the stack can do
        all that it could before it was saved.
    models : mapping, optional
        For a stack that was saved with ``draws=True``: by name, the PyMC or Bambi models that have
        weight, built again on the data that they were fitted to. The stack then predicts. For a
        transform of your own, pass ``Fit(None, model, transform=...)`` in place of the model; for
        a fit that predicts by a function, ``Fit(None, predict=function)``.

    Raises
    ------
    InputError
        If the file is damaged or from a newer pmstack, or a fit or model is not the one that was
        stacked.

    Examples
    --------
    >>> result.save("stack.nc", draws=True)
    >>> models = {name: fit.model for name, fit in fits.items()}
    >>> pmstack.load("stack.nc", models=models).predict_mean({"x": [0.0, 2.0]}).shape
    (2,)
    """
    saved = reading.load(Path(path).expanduser())
    if fits is not None:
        given = {name: (unpacked(fit) or [fit])[0] for name, fit in named_fits(fits).items()}
        saved = _with_fits(saved, given)
    if models is not None:
        saved = _with_models(saved, models)
    return Stack(saved, progressbar=True)


def _with_models(saved: WeightedRecord, models: Mapping[Any, object]) -> WeightedRecord:
    if not isinstance(models, Mapping):
        raise InputError(f"models= must be a dict by name. The models are {saved.names}.")
    fits, given = dict(saved.fits), {str(name): model for name, model in models.items()}
    if unknown := [name for name in given if name not in fits]:
        raise InputError(f"The saved stack has no model {unknown[0]!r}, only {list(fits)}.")
    for (name, stub), weight in zip(saved.fits.items(), saved.weights, strict=True):
        if not stub.backend.saved:  # its whole fit was handed back
            continue
        if stub.served is None:
            raise InputError("This stack was saved without draws=True. Pass its fits as fits=.")
        with about_model(name):
            if weight and serving.needs_hook(stub, given.get(name)):
                fits[name] = serving.with_hook(stub, given.get(name))
            elif stub.served.groups and name in given:
                fits[name] = serving.with_model(stub, given[name])
            elif stub.served.probe is not None:
                raise InputError("it has a share of the mixture. Add its model to models=.")
    return replace(saved, fits=fits)


def _with_fits(saved: WeightedRecord, given: dict[str, Fit | FitData]) -> WeightedRecord:
    """Put fits in the place of their stubs, if they are the ones that were stacked."""
    fits = dict(saved.fits)
    for name, fit in given.items():
        if name not in fits:
            raise InputError(f"The saved stack has no model {name!r}, only {list(fits)}.")
        stub = fits[name]
        names = stub.observations.names
        if isinstance(fit, Fit):
            if fit.log_evidence is None:
                fit = replace(fit, log_evidence=stub.log_evidence)
            fit = opened(fit, name, None if names == ["None"] else names)
        same = fit.log_evidence == stub.log_evidence
        fits[name] = replace(fit, log_evidence_mcse=stub.log_evidence_mcse) if same else fit
        with about_model(name):
            _require_same(fits[name], stub)
    return replace(saved, fits=fits)


def _require_same(fit: FitData, stub: FitData) -> None:
    order = alignment.match(fit.observations, stub.observations, "the saved fit")
    mine, saved = fit.fingerprint(), stub.fingerprint()
    if (np.diff(order) < 0).any():
        cause = "its observations are in another order"
    elif mine.shape != saved.shape or not np.allclose(mine, saved, rtol=1e-6, atol=1e-9):
        cause = "its log likelihood has other draws"
    elif not np.isclose(fit.log_jacobian.sum(), stub.log_jacobian.sum()):
        cause = "it has another transform="
    elif (
        fit.observed is not None
        and stub.observed is not None
        and differs(fit.observed, stub.observed).any()
    ):
        cause = "its observed data differ"
    else:
        return
    raise InputError(
        f"this is not the fit that was stacked: {cause}. Pass that one, or stack the new fits."
    )
