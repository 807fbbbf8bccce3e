"""Hand fits back to a saved stack, which does not hold their draws."""

from dataclasses import replace

import numpy as np

from pmstack.adapters import alignment, matching, reading
from pmstack.adapters.fit import Fit
from pmstack.adapters.fit_data import FitData
from pmstack.errors import InputError, about_model
from pmstack.store.reading import Saved


def with_fits(saved: Saved, given: dict[str, Fit | FitData]) -> Saved:
    """Put fits in the place of their stubs, if they are the ones that were stacked."""
    fits = dict(saved.inputs.fits)
    for name, fit in given.items():
        if name not in fits:
            raise InputError(f"The saved stack has no model {name!r}, only {list(fits)}.")
        stub = fits[name]
        names = [str(part.name) for part in stub.observations.parts]
        if isinstance(fit, Fit):
            if fit.log_evidence is None:
                fit = replace(fit, log_evidence=stub.given.log_evidence)
            fit = reading.read(fit, name, None if names == ["None"] else names)
        fits[name] = fit
        with about_model(name):
            _require_same(fits[name], stub)
    return replace(saved, inputs=replace(saved.inputs, fits=fits))


def _require_same(fit: FitData, stub: FitData) -> None:
    order = matching.match(fit.observations, stub.observations, "the saved fit")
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
        and alignment.differs(fit.observed, stub.observed).any()
    ):
        cause = "its observed data differ"
    else:
        return
    raise InputError(
        f"this is not the fit that was stacked: {cause}. Pass that one, or stack the new fits."
    )
