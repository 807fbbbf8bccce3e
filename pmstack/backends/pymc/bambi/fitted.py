"""`FittedBambi`: a Bambi model with its draws, as its PyMC model sampled them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.pymc.bambi import private
from pmstack.backends.pymc.graph import Graph, as_tensor, walk
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.runtime import Array, Draws, Floats, Positions

if TYPE_CHECKING:
    import bambi


class FittedBambi(FittedModel):
    """A `FittedModel` that undoes what Bambi does to the posterior after sampling."""

    def __init__(self, spec: "bambi.Model", names: Sequence[str], posterior: xr.Dataset) -> None:
        super().__init__(private.pymc_model(spec), names, posterior)
        self.spec = spec

    @cached_property
    def input_columns(self) -> list[str]:
        """The columns of the data that the right-hand sides read."""
        parts = private.conditional_parameters(self.spec).values()
        names = {
            name for part in parts for term in part.terms.values() for name in term.term.var_names
        }
        return sorted(names.intersection(self.spec.data.columns))

    @cached_property
    def kept(self) -> Positions:
        """The places in the data of the rows that were fitted: Bambi may have dropped others."""
        data = self.spec.data
        outcome = set(private.response_term(self.spec).term.var_names) & set(data.columns)
        return np.flatnonzero(data[[*self.input_columns, *outcome]].notna().all(axis=1))

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.spec.data.iloc[self.kept]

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
        for name, terms, means in self._centring():
            levels = self.stored(name)[0].size
            slopes = [self.stored(term).reshape(self.n_draws, -1, levels) for term in terms]
            shift = means @ np.concatenate(slopes, axis=1)
            draws[name] = draws[name] + shift.reshape(draws[name].shape)
        return draws

    def _centring(self) -> Iterator[tuple[str, list[str], Floats]]:
        """Each intercept that is sampled at its predictors' means, their slopes, and the means."""
        for part in private.conditional_parameters(self.spec).values():
            if part.intercept_term and part.common_terms and self.spec.center_predictors:
                terms = part.common_terms.values()
                means = np.column_stack([term.data for term in terms]).mean(axis=0)
                yield private.label(part.intercept_term), list(map(private.label, terms)), means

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
