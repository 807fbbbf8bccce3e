"""`FittedModel`: a snapshot of a PyMC model, with the draws of its parameters."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.variational.minibatch_rv import MinibatchRandomVariable

from pmstack.backends.pymc import graphs
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.errors import InputError, first_line
from pmstack.runtime import SAMPLE_DIMS, Array, Draws, Floats, Positions, some_draws

OTHER_MODEL = "Pass the model that was fitted; after pm.set_data, set the original data again."


def observed_names(model: pm.Model) -> list[str]:
    """The observed variables, if the model's form lets their points be left out."""
    if not model.observed_RVs:
        raise InputError(
            "its model has no observed variable. A Potential is one joint term, and leaving one "
            "out needs a pointwise term for each observation. Write the likelihood as "
            "pm.CustomDist(..., logp=..., observed=...)."
        )
    for rv in model.observed_RVs:
        if isinstance(rv.owner.op, MinibatchRandomVariable):
            raise InputError(
                f"the likelihood of {rv.name!r} is scaled for minibatches (total_size), so its "
                "terms are not the densities of single observations. Build the model again on all "
                "the data, without total_size, and pass that with a fit that has no log_likelihood."
            )
    return [rv.name for rv in model.observed_RVs]


class FittedModel:
    """Later changes to the user's model do not reach this, nor the other way round.

    Parameters
    ----------
    names : sequence of str
        The observed variables that are scored. Their terms are flattened and joined end to end.
    """

    def __init__(self, model: pm.Model, names: Sequence[str], posterior: xr.Dataset) -> None:
        self.model = graphs.private_copy(model)
        self.names = list(names)
        self.posterior = posterior
        self.n_chains = posterior.sizes["chain"]
        self.n_draws = self.n_chains * posterior.sizes["draw"]

    @cached_property
    def constrained(self) -> pm.Model:
        """The model with its parameters as the posterior has them: not transformed."""
        return graphs.private_copy(self.model, transforms=False)

    @cached_property
    def draws(self) -> Draws:
        """The posterior draws of the free variables."""
        return {rv.name: self.stored(rv.name) for rv in self.model.free_RVs}

    def stored(self, name: str) -> Array:
        """One variable of the posterior, (draws, ...), laid out as the model has it."""
        if name not in self.posterior:
            raise InputError(
                f"its posterior has no draws of the model's parameter {name!r}. Pass the model "
                "that was fitted, and keep all its free variables in the posterior."
            )
        array = self.posterior[name].compute()
        dims = self.model.named_vars_to_dims.get(name, ())
        if set(dims) == set(array.dims) - set(SAMPLE_DIMS):
            array = array.transpose(*SAMPLE_DIMS, *dims)
            for dim in set(dims) & set(array.indexes):
                labels, found = self.labels(dim), array.indexes[dim]
                if labels is not None and found.is_unique and set(labels) == set(found):
                    array = array.isel({dim: found.get_indexer(labels)})
        values = array.transpose(*SAMPLE_DIMS, ...).values
        return values.reshape(self.n_draws, *values.shape[2:])

    def labels(self, dim: Hashable) -> pd.Index | None:
        values = self.model.coords.get(dim)
        return None if values is None else pd.Index(list(values), tupleize_cols=False)

    def labelled(self, name: str, values: Array) -> xr.DataArray:
        """Values of a variable, or of its pointwise terms, under the model's dims and coords."""
        given = [*self.model.named_vars_to_dims.get(name, ()), *[None] * values.ndim]
        dims = [given[axis] or f"{name}_dim_{axis}" for axis in range(values.ndim)]
        coords = {}
        for dim, size in zip(dims, values.shape, strict=True):
            labels = self.labels(dim)
            coords[dim] = labels if labels is not None and len(labels) == size else np.arange(size)
        return xr.DataArray(values, coords, dims, name)

    def observed(self, name: str) -> Array:
        value = self.model.rvs_to_values[self.model[name]]
        return np.array(graphs.as_tensor(value).eval(mode="FAST_COMPILE"))

    def observed_data(self) -> xr.Dataset:
        return xr.Dataset({name: self.labelled(name, self.observed(name)) for name in self.names})

    def data(self, name: str) -> Array:
        return np.array(graphs.as_tensor(self.model[name]).eval(mode="FAST_COMPILE"))

    @cached_property
    def _terms(self) -> PerDraw:
        # The model's own terms: pm.logp(rv, value) can leave random variables in the graph.
        rvs = [self.constrained[name] for name in self.names]
        with graphs.quiet():
            terms = self.constrained.logp(vars=rvs, sum=False)
        tensors = [pt.as_tensor(graphs.as_tensor(*pair)) for pair in zip(terms, rvs, strict=True)]
        return PerDraw(self.constrained.value_vars, tensors)

    @cached_property
    def templates(self) -> list[xr.DataArray]:
        """The layout of each scored variable's pointwise terms."""
        try:
            terms = self._terms(some_draws(self.draws, [0]), 1)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"its model cannot be evaluated at its posterior draws ({first_line(error)}). "
                f"{OTHER_MODEL}"
            ) from error
        return [self.labelled(name, t[0]) for name, t in zip(self.names, terms, strict=True)]

    @property
    def n_obs(self) -> int:
        return sum(template.size for template in self.templates)

    def log_likelihood(self, draws: Draws, count: int, columns: Positions | slice) -> Floats:
        """Some columns of the pointwise log likelihood of `count` draws."""
        out = np.empty((count, len(np.arange(self.n_obs)[columns])))
        with graphs.quiet():
            for draw, terms in enumerate(self._terms.each(draws, count)):
                flat = terms[0].ravel() if len(terms) == 1 else np.concatenate(terms, axis=None)
                out[draw] = flat[columns]
        return out

    def for_refits(self) -> "FittedModel":
        """Only what a refit needs, to be sent to another process."""
        slim = object.__new__(FittedModel)
        for name in ("model", "names", "n_chains", "n_draws", "draws", "templates"):
            setattr(slim, name, getattr(self, name))
        return slim
