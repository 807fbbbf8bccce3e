"""`FittedBambi`: a Bambi model with its draws, as its PyMC model sampled them."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pmstack.backends.pymc.bambi import private
from pmstack.backends.pymc.graph import Graph, as_tensor, walk
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.runtime import Array, Draws

if TYPE_CHECKING:
    import bambi


class FittedBambi(FittedModel):
    """A `FittedModel` that undoes what Bambi does to the posterior after sampling."""

    def __init__(self, spec: "bambi.Model", names: Sequence[str], posterior: xr.Dataset) -> None:
        super().__init__(private.pymc_model(spec), names, posterior)
        self.spec = spec

    @cached_property
    def draws(self) -> Draws:
        """The draws as they were sampled: with the offsets, and with centred intercepts."""
        draws: Draws = {}
        for rv in self.model.free_RVs:
            dropped = rv.name.endswith("_offset") and rv.name not in self.posterior
            draws[rv.name] = np.empty(0) if dropped else self.stored(rv.name)
        for name in [name for name, values in draws.items() if not values.size]:
            draws[name] = self._offset(name, draws)
        # Bambi samples the intercept at the predictors' means, and stores it at 0.
        for name, terms, means in private.centring(self.spec):
            levels = self.stored(name)[0].size
            slopes = [self.stored(term).reshape(self.n_draws, -1, levels) for term in terms]
            shift = means @ np.concatenate(slopes, axis=1)
            draws[name] = draws[name] + shift.reshape(draws[name].shape)
        return draws

    def _offset(self, name: str, draws: Draws) -> Array:
        """The draws of an offset that Bambi dropped, from the effect, which is offset × sigma."""
        model = self.constrained
        effect = name.removesuffix("_offset")
        values = self.stored(effect)
        ones = as_tensor(model[name]).type.filter_variable(np.ones(values.shape[1:]))
        known = model.rvs_to_values | {model[name]: ones}
        sigma = walk.rewritten([model[effect]], known)
        inputs = [value for value in model.value_vars if draws[value.name].size]
        return values / Graph(inputs, sigma)(draws, self.n_draws)[0]
