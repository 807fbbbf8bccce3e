"""From a `Fit` to its `FitData`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pmstack.adapters import outcomes, transforms, variables
from pmstack.adapters.fit import Fit
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.generations import Groups
from pmstack.adapters.held_out import HeldOut
from pmstack.adapters.observations import Observations
from pmstack.adapters.opening import open_data
from pmstack.adapters.variables import VarName
from pmstack.errors import InputError, about_model
from pmstack.psis.matrix import Matrix

if TYPE_CHECKING:
    from pmstack.adapters.models import BoundModel


def read(fit: Fit, name: str | None, var_name: VarName = None) -> FitData:
    """Open a fit and check what can be checked without reading its draws."""
    with about_model(name):
        _require_evidence(fit.log_evidence)
        transform = transforms.resolve(fit.transform)
        wanted = fit.var_name or var_name
        content, paths = open_data(fit.data, wanted)
        densities: Matrix | HeldOut
        model = None
        if isinstance(content, HeldOut):
            groups, densities, layout = {}, content, Observations.of([content.elpd_i])
        else:
            groups = dict(content)
            model = None if fit.model is None else _bind(fit, groups, wanted)
            if model is None or model.stored:
                densities, layout = variables.log_likelihood(groups, wanted)
            else:
                densities, layout = model.log_likelihood()
            if model is not None and not (model.stored and "observed_data" in groups):
                groups["observed_data"] = model.observed_data()
        if not layout.size:
            raise InputError("it has no observations. Check how its data were selected.")

        observed = outcomes.observed_values(groups, layout)
        log_jacobian = np.zeros(layout.size)
        if transform is not None:
            if observed is None:
                raise InputError(
                    "transform= needs the observed values for its Jacobian, and this fit has "
                    "none. Pass an InferenceData with an observed_data group."
                )
            observed, log_jacobian = transform.undo(observed, layout)
        return FitData(
            name,
            fit,
            groups,
            layout,
            densities,
            observed,
            transform,
            log_jacobian,
            model,
            tuple(paths),
        )


def _require_evidence(value: Any) -> None:
    if value is None:
        return
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not value < np.inf:
        raise InputError(f"log_evidence={value!r} is not a log marginal likelihood. Pass a number.")


def _bind(fit: Fit, groups: Groups, var_name: VarName) -> "BoundModel":
    from pmstack.adapters.models import BoundModel  # which loads PyMC

    return BoundModel(fit.model, groups, var_name, fit.sample_kwargs)
