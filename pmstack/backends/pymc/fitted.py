"""`FittedModel`: a snapshot of a PyMC model, with the draws of its parameters."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pmstack.backends.protocols import Given
from pmstack.backends.pymc import as_fitted, graphs, likelihoods
from pmstack.backends.pymc.evaluator import Evaluator
from pmstack.backends.pymc.likelihoods import missing
from pmstack.backends.pymc.likelihoods.missing import Imputed
from pmstack.backends.pymc.likelihoods.separate import Likelihood, Potential, Weighted, weights_of
from pmstack.errors import InputError, first_line
from pmstack.runtime import SAMPLE_DIMS, Array, Draws, Floats, Positions, some_draws

OTHER_MODEL = "Pass the model that was fitted; after pm.set_data, set the original data again."


class FittedModel:
    """Later changes to the user's model do not reach this, nor the other way round.

    Parameters
    ----------
    names : sequence of str
        The variables that are scored. Their terms are flattened and joined end to end.
    in_order : bool
        Whether a joint likelihood's terms are each given the past, and not given all others.
    """

    def __init__(
        self, model: pm.Model, names: Sequence[str], posterior: xr.Dataset, in_order: bool = False
    ) -> None:
        self.model = as_fitted.copy(model, set(posterior.data_vars))
        added = len(model.free_RVs) > len(self.model.free_RVs)
        self.with_additions = graphs.private_copy(model) if added else None
        self.names = list(names)
        self.likelihoods = [likelihoods.of(self.model, name, in_order) for name in names]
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
        if name in self._rows and values.shape[:1] == self._rows[name].shape:
            rows, more = self._rows[name], [f"{name}_dim_{axis}" for axis in range(1, values.ndim)]
            return xr.DataArray(values, rows.coords, [*rows.dims, *more], name)
        return self._by_dims(name, values)

    def _by_dims(self, name: str, values: Array) -> xr.DataArray:
        given = [*self.model.named_vars_to_dims.get(name, ()), *[None] * values.ndim]
        dims = [given[axis] or f"{name}_dim_{axis}" for axis in range(values.ndim)]
        coords = {}
        for dim, size in zip(dims, values.shape, strict=True):
            labels = self.labels(dim)
            coords[dim] = labels if labels is not None and len(labels) == size else np.arange(size)
        return xr.DataArray(values, coords, dims, name)

    @cached_property
    def _rows(self) -> dict[str, xr.DataArray]:
        """For each outcome with missing values, the labels of the rows that have a term."""
        rows = {}
        for name, own in zip(self.names, self.likelihoods, strict=True):
            if isinstance(own, Imputed):
                whole = self._by_dims(
                    name.removesuffix("_observed"), missing.seen(self.model, name)
                )
                if self.model[name].owner.op.ndim_supp:
                    whole = whole.any(whole.dims[-1:])
                dim = whole.dims[0] if whole.ndim == 1 else f"{name}_dim_0"
                places = (xr.Variable([dim], at) for at in np.nonzero(whole.values))
                rows[name] = whole.isel(dict(zip(whole.dims, places, strict=True)))
        return rows

    def observed(self, name: str) -> Array:
        value = self.model.rvs_to_values[self.model[name]]
        return np.array(graphs.as_tensor(value).eval(mode="FAST_COMPILE"))

    def observed_data(self) -> xr.Dataset:
        return xr.merge(self.outcomes().values(), join="outer", compat="override")

    def outcomes(self) -> dict[str, xr.DataArray]:
        """A Potential has no values, and gets NaN."""
        arrays = {}
        for own, like in zip(self.likelihoods, self.templates, strict=True):
            name = str(like.name)
            if isinstance(own, Potential):
                arrays[name] = like.copy(data=np.full(like.shape, np.nan))
            else:
                arrays[name] = self.labelled(name, own.outcome(self.observed(name)))
        return arrays

    def data(self, name: str) -> Array:
        return np.array(graphs.as_tensor(self.model[name]).eval(mode="FAST_COMPILE"))

    def each_term(self, model: pm.Model) -> Iterator[tuple[Likelihood, Variable, Variable]]:
        """Each scored variable's likelihood, and the variable and its own term in this copy."""
        variables = [model[name] for name in self.names]
        return zip(self.likelihoods, variables, graphs.terms_of(model, variables), strict=True)

    def evaluator(self, outputs: Sequence[Variable]) -> Evaluator:
        """Of graphs of the `constrained` model."""
        return Evaluator(self.constrained.value_vars, outputs, some_draws(self.draws, [0, -1]))

    @cached_property
    def _terms(self) -> Evaluator:
        model = self.constrained
        try:
            with graphs.quiet():
                return self.evaluator(
                    [own.scored(model, *pair) for own, *pair in self.each_term(model)]
                )
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"its model cannot be evaluated at its posterior draws ({first_line(error)}). "
                f"{OTHER_MODEL}"
            ) from error

    @cached_property
    def templates(self) -> list[xr.DataArray]:
        """The layout of each scored variable's pointwise terms."""
        return [
            self.labelled(n, t[0]) for n, t in zip(self.names, self._terms.examples, strict=True)
        ]

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each scored variable's terms lie among all."""
        edges = np.cumsum([0, *(like.size for like in self.templates)]).tolist()
        return dict(zip(self.names, map(slice, edges, edges[1:]), strict=True))

    @property
    def joint(self) -> dict[str, slice]:
        """The `spans` of the variables whose terms are each given all the others."""
        pairs = zip(self.spans.items(), self.likelihoods, strict=True)
        return dict(item for item, own in pairs if own.given is Given.OTHERS)

    @cached_property
    def weights(self) -> Floats | None:
        """How often each observation counts in the posterior, unless all count once."""
        if not any(isinstance(own, Weighted) for own in self.likelihoods):
            return None
        model = self.constrained
        parts = [own.summands(model, *pair)[0] for own, *pair in self.each_term(model)]
        pair = self.evaluator(parts).examples, self._terms.examples
        return weights_of(*(np.hstack([t.reshape(2, -1) for t in terms]) for terms in pair))

    @property
    def n_obs(self) -> int:
        return sum(template.size for template in self.templates)

    def log_likelihood(self, draws: Draws, count: int, columns: Positions | slice) -> Floats:
        """Some columns of the pointwise log likelihood of `count` draws."""
        out = np.empty((count, len(np.arange(self.n_obs)[columns])))
        for rows, terms in self._terms.blocks(draws, count):
            flat = [term.reshape(len(term), -1) for term in terms]
            out[rows] = (flat[0] if len(flat) == 1 else np.hstack(flat))[:, columns]
        return out

    def for_refits(self) -> "FittedModel":
        """Only what a refit needs, to be sent to another process."""
        slim = object.__new__(FittedModel)
        for name in ("model", "names", "likelihoods", "n_chains", "n_draws", "draws", "templates"):
            setattr(slim, name, getattr(self, name))
        return slim
