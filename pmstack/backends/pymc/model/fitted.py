"""`FittedModel`: a snapshot of a PyMC model, with the draws of its parameters."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pmstack.backends.protocols import Given
from pmstack.backends.pymc.graph import Evaluator, Graph, constant_value, quiet
from pmstack.backends.pymc.likelihoods import likelihood_of, missing
from pmstack.backends.pymc.likelihoods.missing import Imputed
from pmstack.backends.pymc.likelihoods.separate import (
    Likelihood,
    Potential,
    WeightedLikelihood,
    weights_of,
)
from pmstack.backends.pymc.model.cache import Cache, cache_of
from pmstack.backends.pymc.model.copies import as_fitted, private_copy
from pmstack.backends.pymc.model.log_terms import terms_of
from pmstack.errors import InputError, first_line
from pmstack.runtime import SAMPLE_DIMS, Array, Draws, Floats, Positions, some_draws

OTHER_MODEL = "Pass the model that was fitted; after pm.set_data, set the original data again."


@contextmanager
def at_its_draws() -> Iterator[None]:
    """A model that fails at its own posterior draws is most likely not the one that was fitted."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"its model cannot be evaluated at its posterior draws ({first_line(error)}). "
            f"{OTHER_MODEL}"
        ) from error


class FittedModel:
    """A private copy of a model, with its posterior draws and its pointwise log likelihood.

    Later changes to the user's model do not reach this, nor the other way round.
    Parameters
    ----------
    names : sequence of str
        The variables that are scored. Their terms are flattened and joined end to end.
    in_order : bool
        Whether a joint likelihood's terms are each given the past, and not given all others.

    Attributes
    ----------
    model : pm.Model
        The copy, as it was when it was sampled.
    with_additions : pm.Model or None
        A copy with the variables that were added since, such as a `gp.conditional`, if any were.
    lags : mapping
        The inputs that are the outcome of some times before, and how many.
    """

    def __init__(
        self, model: pm.Model, names: Sequence[str], posterior: xr.Dataset, in_order: bool = False
    ) -> None:
        sampled = frozenset(rv.name for rv in model.free_RVs if rv.name in posterior)
        shapes = tuple(posterior[name].size // _count(posterior) for name in sorted(sampled))
        self.cache = cache_of(model).get((sampled, shapes, tuple(names), in_order), Cache)
        self.model = self.cache.get("model", lambda: as_fitted(model, sampled))
        added = len(model.free_RVs) > len(self.model.free_RVs)
        self.with_additions = private_copy(model) if added else None
        self.names = list(names)
        self.likelihoods = [likelihood_of(self.model, name, in_order) for name in names]
        self.posterior = posterior
        self.lags: Mapping[str, int] = {}
        self.n_chains = posterior.sizes["chain"]
        self.n_draws = self.n_chains * posterior.sizes["draw"]

    @cached_property
    def constrained(self) -> pm.Model:
        """The model with its parameters as the posterior has them: not transformed."""
        return self.cache.get("constrained", lambda: private_copy(self.model, transforms=False))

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
        if any(rv.name == name for rv in self.model.free_RVs):
            self.posterior.variables[name].load()
        dims = self.model.named_vars_to_dims.get(name, ())
        array = self._in_model_order(self.posterior[name].compute(), dims)
        values = array.transpose(*SAMPLE_DIMS, ...).values
        return values.reshape(self.n_draws, *values.shape[2:])

    def _in_model_order(self, array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
        """Draws with their dims and labels ordered as the model's, where they are the same ones."""
        stored_dims = [dim for dim in array.dims if dim not in SAMPLE_DIMS]
        # Dims that the model repeats were named apart in the posterior, and go by position.
        repeated = len(set(dims)) < len(dims) == len(stored_dims)
        if not repeated:
            if set(dims) != set(stored_dims):
                return array
            stored_dims = list(dims)
        array = array.transpose(*SAMPLE_DIMS, *stored_dims)
        for dim, labels in zip(stored_dims, map(self.labels, dims), strict=True):
            if labels is None or (index := array.indexes.get(dim)) is None:
                continue
            if index.is_unique and set(labels) == set(index):
                array = array.isel({dim: index.get_indexer(labels)})
        return array

    def labels(self, dim: Hashable) -> pd.Index | None:
        """The model's labels along a dim, if it has any."""
        if (values := self.model.coords.get(dim)) is None:
            return None
        return self.cache.get(("labels", dim), lambda: pd.Index(list(values), tupleize_cols=False))

    def labelled(self, name: str, values: Array) -> xr.DataArray:
        """Values of a variable, or of its pointwise terms, under the model's dims and coords."""
        if name in self._rows and values.shape[:1] == self._rows[name].shape:
            rows = self._rows[name]
            more = [f"{name}_dim_{axis}" for axis in range(1, values.ndim)]
            return xr.DataArray(values, rows.coords, [*rows.dims, *more], name)
        return self._by_dims(name, values)

    def dims(self, name: str, values: Array) -> Sequence[Hashable]:
        """The dims that `labelled` would give these values."""
        return self.labelled(name, values).dims if name in self._rows else self._dims(name, values)

    def _dims(self, name: str, values: Array) -> list[str]:
        given = [*self.model.named_vars_to_dims.get(name, ()), *[None] * values.ndim]
        return [given[axis] or f"{name}_dim_{axis}" for axis in range(values.ndim)]

    def _by_dims(self, name: str, values: Array) -> xr.DataArray:
        dims = self._dims(name, values)
        coords = {}
        for dim, size in zip(dims, values.shape, strict=True):
            labels = self.labels(dim)
            coords[dim] = labels if labels is not None and len(labels) == size else np.arange(size)
        return xr.DataArray(values, coords, dims, name)

    @cached_property
    def _rows(self) -> dict[str, xr.DataArray]:
        """For each outcome with missing values, the labels of the rows that have a term."""
        rows = {}
        for name, likelihood in zip(self.names, self.likelihoods, strict=True):
            if isinstance(likelihood, Imputed):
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
        """The values of an observed variable."""
        return self._value(self.model.rvs_to_values[self.model[name]])

    def observed_data(self) -> xr.Dataset:
        return xr.merge(self.outcomes().values(), join="outer", compat="override")

    def outcomes(self) -> dict[str, xr.DataArray]:
        """The labelled values of each scored variable. A Potential has none, and gets NaN."""
        arrays = {}
        for likelihood, template in zip(self.likelihoods, self.templates, strict=True):
            name = str(template.name)
            if isinstance(likelihood, Potential):
                arrays[name] = template.copy(data=np.full(template.shape, np.nan))
            else:
                arrays[name] = self.labelled(name, likelihood.outcome(self.observed(name)))
        return arrays

    def data(self, name: str) -> Array:
        """The values of a `pm.Data`."""
        return self._value(self.model[name])

    def _value(self, variable: Variable) -> Array:
        return self.cache.get(variable, lambda: constant_value(variable)).copy()

    def each_term(self, model: pm.Model) -> Iterator[tuple[Likelihood, Variable, Variable]]:
        """Each scored variable's likelihood, and the variable and its own term in this copy."""
        variables = [model[name] for name in self.names]
        return zip(self.likelihoods, variables, terms_of(model, variables), strict=True)

    def at_the_ends(self, outputs: Sequence[Variable]) -> list[Array]:
        """Graphs of the `constrained` model at the first and the last draw, each (2, ...)."""
        return Graph(self.constrained.value_vars, outputs)(some_draws(self.draws, [0, -1]), 2)

    def _scored_terms(self) -> Graph:
        model = self.constrained
        terms = [
            likelihood.scored(model, variable, term)
            for likelihood, variable, term in self.each_term(model)
        ]
        return Graph(model.value_vars, terms)

    @cached_property
    def terms(self) -> Evaluator:
        """The pointwise log likelihood of each scored variable, at the fit's draws."""
        with at_its_draws(), quiet():
            evaluator = self.cache.get("terms", self._scored_terms).at(self.draws, self.n_draws)
            assert evaluator.shapes  # which the model's own code may be needed to find
            return evaluator

    @cached_property
    def templates(self) -> list[xr.DataArray]:
        """The layout of each scored variable's pointwise terms."""
        shapes = zip(self.names, self.terms.shapes, strict=True)
        return [self.labelled(name, np.zeros(shape)) for name, shape in shapes]

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each scored variable's terms lie among all."""
        edges = np.cumsum([0, *(template.size for template in self.templates)]).tolist()
        return dict(zip(self.names, map(slice, edges, edges[1:]), strict=True))

    @property
    def joint(self) -> dict[str, slice]:
        """The `spans` of the variables whose terms are each given all the others."""
        return {
            name: span
            for (name, span), likelihood in zip(self.spans.items(), self.likelihoods, strict=True)
            if likelihood.given is Given.OTHERS
        }

    @cached_property
    def weights(self) -> Floats | None:
        """How often each observation counts in the posterior, unless all count once."""
        if not any(isinstance(likelihood, WeightedLikelihood) for likelihood in self.likelihoods):
            return None
        model = self.constrained
        weighted = self.at_the_ends(
            [
                likelihood.summands(model, variable, term)[0]
                for likelihood, variable, term in self.each_term(model)
            ]
        )
        plain = self.log_likelihood(some_draws(self.draws, [0, -1]), 2, slice(None))
        return weights_of(np.hstack([terms.reshape(2, -1) for terms in weighted]), plain)

    @property
    def n_obs(self) -> int:
        return sum(template.size for template in self.templates)

    def log_likelihood(self, draws: Draws, count: int, columns: Positions | slice) -> Floats:
        """Some columns of the pointwise log likelihood at `count` draws, the fit's or others."""
        return self.terms.graph.at(draws, count).columns(columns)

    def with_model(self, model: pm.Model, names: Sequence[str]) -> "FittedModel":
        """Another model that has the same parameters, with these draws."""
        other = FittedModel(model, names, self.posterior)
        other.draws = {name: self.draws[name] for name in (rv.name for rv in other.model.free_RVs)}
        other.lags = self.lags
        return other

    def for_refits(self) -> "FittedModel":
        """A copy with only what a refit needs, to be sent to another process."""
        slim = object.__new__(FittedModel)
        for name in ("model", "names", "likelihoods", "n_chains", "n_draws", "draws", "templates"):
            setattr(slim, name, getattr(self, name))
        slim.cache = self.cache
        return slim


def _count(posterior: xr.Dataset) -> int:
    """The number of draws in all chains, and at least 1."""
    return max(1, posterior.sizes["chain"] * posterior.sizes["draw"])
