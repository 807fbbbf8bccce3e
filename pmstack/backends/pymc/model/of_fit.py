"""What a model takes from its fit: the posterior draws, and which of its variables are scored."""

import numpy as np
import pymc as pm
import xarray as xr

from pmstack.backends.pymc.model.fitted import OTHER_MODEL
from pmstack.data import Groups
from pmstack.data.log_likelihood import chosen
from pmstack.errors import InputError
from pmstack.runtime import SAMPLE_DIMS, VarName, as_names


def adopt_posterior(model: pm.Model, groups: Groups) -> xr.Dataset:
    """The fit's posterior, now a shallow copy; for a model with no parameters, empty draws."""
    posterior = groups.get("posterior")
    if posterior is None or not all(posterior.sizes.get(dim) for dim in SAMPLE_DIMS):
        if model.free_RVs:
            raise InputError(
                "it has a model but no posterior draws. Pass the InferenceData or DataTree "
                "that sampling returned."
            )
        return xr.Dataset(coords={"chain": [0], "draw": np.arange(1000)})
    # The model loads its parameters into this copy, so a file is unpacked only once.
    groups["posterior"] = posterior.copy(deep=False)
    return groups["posterior"]


def scored_names(model: pm.Model, groups: Groups, var_name: VarName) -> list[str]:
    """The names of the variables that are scored.

    Without `var_name`, a stored log likelihood decides among the observed variables.
    """
    observed = [rv.name for rv in model.observed_RVs]
    potentials = [potential.name for potential in model.potentials]
    stored = [str(name) for name in groups.get("log_likelihood", ())]
    if var_name is None and not observed:
        hint = f"Of its Potentials {potentials}, name the likelihood as var_name=."
        raise InputError(
            f"its model has no observed variable. {hint if potentials else OTHER_MODEL}"
        )
    if stored and not set(stored) & {*observed, *potentials} and not (var_name and potentials):
        raise InputError(
            f"its log likelihood is of {stored}, but its model observes {observed}. Pass the "
            "model that was fitted."
        )
    if var_name is None:
        return chosen(stored or observed, None)
    names = [
        f"{n}_observed" if f"{n}_observed" in observed and n not in observed else n
        for n in as_names(var_name)
    ]
    return chosen(observed + potentials, names)
