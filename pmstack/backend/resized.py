"""A PyMC model set to new data: its draws, its densities, and the checks that it follows them."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.pytensorf import find_rng_nodes
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.shape import Shape, Shape_i

from pmstack.arrays import Array, Positions
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.forward import given_parameters
from pmstack.backend.graphs import Draws, PerDraw
from pmstack.backend.new_data import NewData
from pmstack.errors import InputError, first_line


class Resized:
    """A private copy of the model, to be set to new data."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted = fitted
        self.model = graphs.private_copy(fitted.constrained)
        self.old = {data.name: fitted.data(data.name) for data in self.model.data_vars}
        self.old |= {rv.name: fitted.observed(rv.name) for rv in self.model.observed_RVs}

    def _axes(self, input_name: str) -> dict[int, list[Hashable]]:
        """Which axes of an input run along which axes of the outcome, by `NewData.lengths` keys."""
        dims = self.fitted.labelled(input_name, self.old[input_name]).dims
        named = self.model.named_vars_to_dims
        found: dict[int, list[Hashable]] = {}
        for number, like in enumerate(self.fitted.templates):
            by_name = input_name in named and like.name in named
            for axis, (dim, size) in enumerate(like.sizes.items()):
                if by_name and dim in dims:
                    found.setdefault(dims.index(dim), []).extend([dim, (number, axis)])
                elif not by_name and self.old[input_name].shape[axis : axis + 1] == (size,):
                    found.setdefault(axis, []).extend([dim, (number, axis)])
        return found

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        found: dict[Hashable, tuple[int, str]] = {}
        claims = [
            (key, len(new.coords[str(dim)]), f"coords[{dim!r}]")
            for number, like in enumerate(self.fitted.templates)
            for axis, dim in enumerate(like.dims)
            if dim in new.coords
            for key in (dim, (number, axis))
        ]
        for name, values in self._inputs(new).items():
            for axis, keys in self._axes(name).items():
                claims += [(key, values.shape[axis], repr(name)) for key in keys]
        for key, length, who in claims:
            if found.setdefault(key, (length, who))[0] != length or not length:
                raise InputError(
                    f"{found[key][1]} has {found[key][0]} rows and {who} has {length}. Give them "
                    "all the same number, at least one."
                )
        return {key: length for key, (length, _) in found.items()}

    def _inputs(self, new: NewData) -> dict[str, Array]:
        inputs = {}
        for name in set(new.inputs) & set(self.old):
            given, old = new.inputs[name], self.old[name]
            dims = self.model.named_vars_to_dims.get(name, ())
            if isinstance(given, xr.DataArray) and set(given.dims) == set(dims):
                given = given.transpose(*dims)
            inputs[name] = _like(name, np.asarray(given), old)
        return dict(sorted(inputs.items()))

    def set(self, new: NewData) -> None:
        """Take on the new data, or say why the model cannot."""
        self.new = new
        self.inputs = self._inputs(new)
        self.new_lengths = {**new.lengths, **self.lengths(new)}
        self.redrawn = [rv.name for rv in self.model.free_RVs if rv.name in new.redraw]
        self.sizes = {
            like.name: [pytensor.shared(np.int64(size)) for size in like.shape]
            for like in self.fitted.templates
        }
        for rv in self.model.observed_RVs:
            if rv.name in self.inputs and rv.name not in self.fitted.names:
                self.model.rvs_to_values[rv] = pytensor.shared(self.inputs[rv.name], rv.name)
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
        for name, values in self.inputs.items():
            for axis in self._axes(name):
                rows = np.arange(values.shape[axis] + extra)
                values = values.take(rows, axis, mode="wrap")
            variable = self.model[name]
            if variable in self.model.observed_RVs and name not in self.fitted.names:
                self.model.rvs_to_values[variable].set_value(values)
            elif variable in self.model.data_vars:
                variable.set_value(values)
        for number, like in enumerate(self.fitted.templates):
            for axis, dim in enumerate(like.dims):
                if (length := self._new_length([dim, (number, axis)])) is not None:
                    self.sizes[like.name][axis].set_value(length + extra)
                    if hasattr(self.model.dim_lengths.get(dim), "set_value"):
                        self.model.dim_lengths[dim].set_value(length + extra)

    def _require_inputs(self) -> None:
        latent = given_parameters(self.model, self.redrawn)
        used = set(ancestors(self.outcomes + latent))
        for data in self.model.data_vars:
            along_new = any(map(self._new_length, self._axes(data.name).values()))
            if data in used and along_new and data.name not in self.inputs:
                raise InputError(
                    f"it also needs the input {data.name!r} for the new rows. Add it to the data."
                )

    def _try_out(self) -> None:
        """Old rows that stay in the graph unnoticed would not fit one more new row."""
        summaries = PerDraw(self.model.value_vars, self._reductions(), interpreted=True)
        outcomes = PerDraw(self.model.value_vars, self.outcomes, interpreted=True)
        first = graphs.some(self.fitted.draws, [0])
        found = [summaries(first, 1)]
        for extra in (1, 0):
            self._apply(extra)
            try:
                first = self._with_redrawn(first, 1, 0, True)
                values = outcomes(first, 1, 0)
                found.append(summaries(first, 1))
            except IndexError as error:
                raise InputError(
                    f"the new data hold an index that it has no parameter for "
                    f"({first_line(error)}). Use only the groups that were fitted."
                ) from error
            except Exception as error:
                raise self._tied(error) from error
        self.examples = [value[0] for value in values]
        for old, longer, new in zip(*found, strict=True):
            if old.shape == longer.shape == new.shape and not np.allclose(old, new):
                raise InputError(
                    "its model summarises an input over its rows, as x.mean() does, and the new "
                    "rows would change that summary. Build the model with the summary as a plain "
                    "number, as np.mean(values) is."
                )

    def _reductions(self) -> list[Any]:
        """The sums, means and the like over the first axis of anything that follows a new input."""
        inputs = {self.model[name] for name in self.inputs if self._axes(name)}
        applied = [variable for variable in ancestors(self.outcomes) if variable.owner]
        shapes = [v for v in applied if isinstance(v.owner.op, Shape | Shape_i)]
        return [
            variable
            for variable in applied
            if isinstance(variable.owner.op, CAReduce)
            and 0 in (variable.owner.op.axis or (0,))
            and not inputs.isdisjoint(ancestors([variable], blockers=shapes))
            and not find_rng_nodes([variable])
        ]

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
            if self._new_length([dim, (number, axis)]) is not None:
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
        draws = self._with_redrawn(graphs.some(self.fitted.draws, positions), len(positions), seed)
        return PerDraw(self.model.value_vars, self.outcomes)(draws, len(positions), seed)

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        """The pointwise log posterior predictive density of each outcome."""
        if outcomes is None:
            raise InputError(
                f"the new data lack its outcome, {self.fitted.names}. Pass it as observed=."
            )
        values = {}
        for name, given, example in zip(self.fitted.names, outcomes, self.examples, strict=True):
            values[name] = _like(name, given, self.old[name])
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


def _like(name: str, values: Array, old: Array) -> Array:
    """New values in the type and number of dims of the old ones, if nothing is lost by that."""
    if values.dtype.kind not in "biuf" or np.isnan(values).any():
        raise InputError(f"the new {name!r} holds text or missing values. Pass numbers only.")
    if values.ndim != old.ndim:
        raise InputError(
            f"the new {name!r} has shape {values.shape}, but the fitted one has {old.shape}. Give "
            "it the same number of dims."
        )
    with np.errstate(invalid="ignore"):
        converted = values.astype(old.dtype)
    if old.dtype.kind != "f" and not np.array_equal(converted, values):
        raise InputError(
            f"the model holds {name!r} as {old.dtype}, which cannot keep the new values. If it is "
            "continuous, build the model with floats."
        )
    return converted
