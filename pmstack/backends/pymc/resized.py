"""A PyMC model set to new data: its draws, its densities, and the checks that it follows them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.pytensorf import find_rng_nodes
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.shape import Shape, Shape_i

from pmstack.backends.pymc import graphs
from pmstack.backends.pymc.fitted import FittedModel
from pmstack.backends.pymc.graphs import PerDraw, given_parameters
from pmstack.backends.pymc.input_values import NEW_GROUP, NewInputs, like_old
from pmstack.data import NewData, axis_key
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Draws, Positions, some_draws

# By name, because the generations of PyTensor and pymc.dims do not all have all of them.
_INDEXING = {"AdvancedSubtensor", "AdvancedSubtensor1", "Index"}


class Resized:
    """A private copy of the model that has taken on the new data; an error says why it cannot."""

    def __init__(self, fitted: FittedModel, new: NewData) -> None:
        self.fitted = fitted
        self.model = graphs.private_copy(fitted.constrained)
        self.new, self.inputs = new, NewInputs(fitted, new)
        self.new_lengths = {**new.lengths, **self.inputs.lengths()}
        self.redrawn = [rv.name for rv in self.model.free_RVs if rv.name in new.redraw]
        self.sizes = {
            like.name: [pytensor.shared(np.int64(size)) for size in like.shape]
            for like in self.fitted.templates
        }
        for rv in self.model.observed_RVs:
            if rv.name in self.inputs.values and rv.name not in self.fitted.names:
                self.model.rvs_to_values[rv] = pytensor.shared(self.inputs.values[rv.name], rv.name)
        try:
            self.outcomes = given_parameters(self.model, self.fitted.names, self.sizes)
        except Exception as error:
            raise self._tied(error) from error
        self._require_inputs()
        self._try_out()

    def _new_length(self, keys: Sequence[Hashable]) -> int | None:
        return next((self.new_lengths[key] for key in keys if key in self.new_lengths), None)

    def _apply(self, extra: int) -> None:
        """Set the shared variables, with `extra` more rows along each new axis."""
        for name, values in self.inputs.values.items():
            for axis in self.inputs.axes(name):
                rows = np.arange(values.shape[axis] + extra)
                values = values.take(rows, axis, mode="wrap")
            variable = self.model[name]
            if variable in self.model.observed_RVs and name not in self.fitted.names:
                self.model.rvs_to_values[variable].set_value(values)
            elif variable in self.model.data_vars:
                variable.set_value(values)
        for number, like in enumerate(self.fitted.templates):
            for axis, dim in enumerate(like.dims):
                if (
                    length := self._new_length([dim, axis_key(self.fitted.names, number, axis)])
                ) is not None:
                    self.sizes[like.name][axis].set_value(length + extra)
                    if hasattr(self.model.dim_lengths.get(dim), "set_value"):
                        self.model.dim_lengths[dim].set_value(length + extra)

    def _require_inputs(self) -> None:
        latent = given_parameters(self.model, self.redrawn)
        used = set(ancestors(self.outcomes + latent))
        for data in self.model.data_vars:
            along_new = any(map(self._new_length, self.inputs.axes(data.name).values()))
            if data in used and along_new and data.name not in self.inputs.values:
                raise InputError(
                    f"it also needs the input {data.name!r} for the new rows. Add it to the data."
                )

    def _try_out(self) -> None:
        """Old rows that stay in the graph unnoticed would not fit one more new row."""
        summaries = PerDraw(self.model.value_vars, self._reductions(), interpreted=True)
        outcomes = PerDraw(self.model.value_vars, self.outcomes, interpreted=True)
        first = some_draws(self.fitted.draws, [0])
        indices = PerDraw(self.model.value_vars, self._indices(), interpreted=True)
        found, old_indices = [summaries(first, 1)], indices(first, 1)
        for extra in (1, 0):
            self._apply(extra)
            try:
                first = self._with_redrawn(first, 1, 0, True)
                values = outcomes(first, 1, 0)
                found.append(summaries(first, 1))
            except IndexError as error:
                raise InputError(
                    f"the new data hold an index that it has no parameter for "
                    f"({first_line(error)}). {NEW_GROUP}"
                ) from error
            except Exception as error:
                raise self._tied(error) from error
        self.examples = [value[0] for value in values]
        for old, new in zip(old_indices, indices(first, 1), strict=True):
            if new.min(initial=0) < 0 <= old.min(initial=0):
                raise InputError(
                    "the new data hold a negative index, which would count from the end; pandas "
                    f"codes an unknown level as -1. {NEW_GROUP}"
                )
        for old, longer, new in zip(*found, strict=True):
            if old.shape == longer.shape == new.shape and not np.allclose(old, new):
                raise InputError(
                    "its model summarises an input over its rows, as x.mean() does, and the new "
                    "rows would change that summary. Build the model with the summary as a plain "
                    "number, as np.mean(values) is."
                )

    def _following(self, variables: Iterable[Variable]) -> list[Variable]:
        """Those that depend on the values of a new input's rows, and on nothing random."""
        inputs = {self.model[name] for name in self.inputs.values if self.inputs.axes(name)}
        shapes = [v for v in self._applied() if isinstance(v.owner.op, Shape | Shape_i)]
        following = (v for v in variables if not inputs.isdisjoint(ancestors([v], blockers=shapes)))
        return [variable for variable in following if not find_rng_nodes([variable])]

    def _applied(self) -> list[Variable]:
        return [variable for variable in ancestors(self.outcomes) if variable.owner]

    def _reductions(self) -> list[Variable]:
        """The sums, means and the like over the new rows."""
        reduced = [v for v in self._applied() if isinstance(v.owner.op, CAReduce)]
        return self._following(v for v in reduced if 0 in (v.owner.op.axis or (0,)))

    def _indices(self) -> list[Variable]:
        """The arrays by which the new rows pick their parameters."""
        picking = [v.owner for v in self._applied() if type(v.owner.op).__name__ in _INDEXING]
        return self._following(index for node in picking for index in node.inputs[1:])

    def _tied(self, error: Exception) -> InputError:
        rows = {size for like in self.fitted.templates for size in like.shape[:1]}
        latent = [name for name, v in self.fitted.draws.items() if rows & set(v.shape[1:])]
        if set(latent) - set(self.redrawn):
            return InputError(
                f"{latent} have a fitted value for each old row, and none for the new ones. To "
                f"draw them anew from their priors, pass redraw={latent}."
            )
        return InputError(
            f"its model does not follow the new data ({first_line(error)}). Put every input "
            "that has a value for each row in pm.Data, size variables by dims and not by a fixed "
            "shape, and pass all those inputs."
        )

    def _with_redrawn(
        self, draws: Draws, count: int, seed: int, interpreted: bool = False
    ) -> Draws:
        if not self.redrawn:
            return draws
        inputs = [value for value in self.model.value_vars if value.name not in self.redrawn]
        function = PerDraw(inputs, given_parameters(self.model, self.redrawn), interpreted)
        return draws | dict(zip(self.redrawn, function(draws, count, seed + 1), strict=True))

    def _labelled(self, number: int, values: Array) -> xr.DataArray:
        array = self.fitted.labelled(self.fitted.names[number], values)
        for axis, dim in enumerate(array.dims[: self.fitted.templates[number].ndim]):
            if self._new_length([dim, axis_key(self.fitted.names, number, axis)]) is not None:
                rows = self.new.frame.index if self.new.frame is not None and not axis else None
                labels = self.new.coords.get(str(dim), rows)
                labels = np.arange(array.shape[axis]) if labels is None else np.asarray(labels)
                array = array.assign_coords({dim: labels})
        return array

    @property
    def templates(self) -> list[xr.DataArray]:
        """The layout of each outcome."""
        return [self._labelled(number, values) for number, values in enumerate(self.examples)]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        """Each outcome under the chosen posterior draws, (len(positions), ...)."""
        draws = self._with_redrawn(some_draws(self.fitted.draws, positions), len(positions), seed)
        return PerDraw(self.model.value_vars, self.outcomes)(draws, len(positions), seed)

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        """The pointwise log posterior predictive density of each outcome."""
        if outcomes is None:
            raise InputError(
                f"the new data lack its outcome, {self.fitted.names}. Pass it as observed=."
            )
        values = {}
        for name, given, example in zip(self.fitted.names, outcomes, self.examples, strict=True):
            values[name] = like_old(name, given, self.inputs.old[name])
            if given.shape != example.shape:
                raise InputError(
                    f"the new outcome {name!r} has shape {given.shape}, but the new inputs give it "
                    f"shape {example.shape}. Pass one value for each row."
                )
        terms = []
        for name in self.fitted.names:
            # Each outcome is conditioned on the others' new values, as in the log likelihood.
            for other in set(self.fitted.names) - {name}:
                self.model.rvs_to_values[self.model[other]] = pytensor.shared(values[other])
            (rv,) = given_parameters(self.model, [name], self.sizes)
            with graphs.quiet():
                terms.append(pm.logp(rv, values[name]))
        count = self.fitted.n_draws
        draws = self._with_redrawn(self.fitted.draws, count, seed)
        totals: list[Any] = [-np.inf] * len(terms)
        with graphs.quiet():
            for each in PerDraw(self.model.value_vars, terms).each(draws, count):
                totals = list(map(np.logaddexp, totals, each))
        return [self._labelled(n, np.asarray(t - np.log(count))) for n, t in enumerate(totals)]
