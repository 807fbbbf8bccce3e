"""A PyMC model set to new data: its draws and its densities."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pmstack.backends.protocols import ByRow, RowFamilies
from pmstack.backends.pymc.graph import Evaluator, GraphValues, constant_value, drawing, quiet
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.likelihoods.separate import side
from pmstack.backends.pymc.new_rows import indices, redraw
from pmstack.backends.pymc.new_rows.inputs import NEW_GROUP, NewInputs, cast_as_fitted
from pmstack.backends.pymc.new_rows.new_graph import NewGraph
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.request import Request, Setting, anew
from pmstack.backends.pymc.new_rows.validate import RowsNotSeparate, Validation
from pmstack.backends.pymc.row_families import ModelRowFamilies
from pmstack.data import NewData, axis_key
from pmstack.data.new_data import as_index
from pmstack.distributions import Family
from pmstack.errors import InputError, first_line
from pmstack.montecarlo.log_sums import RunningLogSum
from pmstack.runtime import Array, Draws, Floats, Positions, branch, machine, progress, some_draws

_INVALID = (
    "under some draws a new row gives its distribution a parameter that is out of range, such as a "
    "chance over 1, and PyMC then takes the density from all rows. Score the rows one by one, or "
    "give the model a link that keeps that parameter in range."
)
# The columns are not picked by the table's labels, as it may have been fitted in other units.
_BESIDE_THE_FRAME = (
    "That is a table, which a frame's column cannot hold. Pass dict(frame) | {{{!r}: table}}, "
    "with the table coded and scaled as it was fitted, or give each column a pm.Data of its own."
)


class PreparedModel:
    """A `Described`: a PyMC model that is set to one batch of new data.

    Attributes
    ----------
    changes : dict
        For each input or redrawn parameter that is resized, the new length of each such axis.
    graph : NewGraph
        The model's graphs for new rows, shared by all data that make the same `Request`.
    setting : Setting
        The values, lengths and shapes that these data give the graph.
    """

    def __init__(
        self, outcomes: Outcomes, new: NewData, validated: dict[Request, NewGraph]
    ) -> None:
        """`validated` keeps the graphs that have passed their validation, for later calls."""
        self.outcomes = outcomes
        self.fitted = outcomes.fitted
        self.new = new
        self.inputs = NewInputs(outcomes, new)
        self.new_lengths = {**new.lengths, **self.inputs.lengths()}
        # A process is continued from the fit, which drawing it again would discard.
        redrawn = [n for n in self.fitted.draws if n in new.redraw and not outcomes.in_process(n)]
        # What is listed under just its fitted labels has nothing new to draw.
        redrawn = [n for n in redrawn if self._changes(n) or not self.inputs.fitted_places(n)]
        self.changes = {
            name: changes
            for name in (*outcomes.inputs, *redrawn)
            if (changes := self._changes(name))
        }
        lengths = self._dim_lengths()
        axes = tuple((name, tuple(changes)) for name, changes in self.changes.items())
        groups = self.inputs.groups
        reordered = tuple(dim for dim in groups if not self._extends(dim))
        request = Request(
            axes,
            tuple(lengths),
            tuple(self.inputs.values),
            tuple(redrawn),
            tuple(groups),
            reordered,
        )
        if request not in validated:
            validated[request] = Validation(outcomes, request).validated_graph()
        self.graph = validated[request]
        self.setting = Setting(self.inputs.values, lengths, self._random_shapes(redrawn))
        self._parameters: dict[int, Evaluator] = {}
        self._require_inputs()
        self._try_out()

    def _extends(self, dim: str) -> bool:
        """Whether a dim's new labels begin with all the fitted ones, in their order."""
        n_fitted = len(self.fitted.model.coords[dim])
        return np.array_equal(self.inputs.groups[dim][:n_fitted], np.arange(n_fitted))

    def _random_shapes(self, redrawn: list[str]) -> dict[str, tuple[int, ...]]:
        """The new shape of each outcome's terms, and of each redrawn parameter."""
        old = {str(template.name): template.shape for template in self.fitted.templates}
        old |= {name: self.fitted.draws[name].shape[1:] for name in redrawn}
        return {name: self._shape(name, shape) for name, shape in old.items()}

    def _new_length(self, keys: Sequence[Hashable]) -> int | None:
        return next((self.new_lengths[key] for key in keys if key in self.new_lengths), None)

    def _changes(self, name: str) -> dict[int, int]:
        """The new length of each of a variable's axes that has one."""
        changes = {
            axis: length
            for axis, keys in self.inputs.axes(name).items()
            if (length := self._new_length(keys))
        }
        dims = self.fitted.model.named_vars_to_dims.get(name, ())
        return changes | {
            dims.index(d): len(at) for d, at in self.inputs.groups.items() if d in dims
        }

    def _dim_lengths(self) -> dict[str, int]:
        """The new length of each of the model's dims that gets one and can be resized."""
        model = self.fitted.constrained
        lengths: dict[Any, int] = {}
        for name, changes in self.changes.items():
            dims = model.named_vars_to_dims.get(name, ())
            lengths |= {dims[axis]: length for axis, length in changes.items() if axis < len(dims)}
        resizable = set(model.dim_lengths) - self.inputs.kept
        lengths |= {d: n for d, n in self.new_lengths.items() if d in resizable}
        return {d: n for d, n in lengths.items() if hasattr(model.dim_lengths.get(d), "set_value")}

    def _shape(self, name: str, old: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.changes.get(name, {}).get(axis, size) for axis, size in enumerate(old))

    def _require_inputs(self) -> None:
        """Refuse data that lack an input, would change nothing, or need too much memory."""
        for name in self.graph.needs(list(self.graph.random.values())):
            if name not in self.inputs.values:
                remedy = "Add it to the data."
                if self.new.frame is not None and self.inputs.old[name].ndim > 1:
                    remedy = _BESIDE_THE_FRAME.format(name)
                raise InputError(f"it also needs the input {name!r} for the new rows. {remedy}")
        used = self.outcomes.names_behind(
            [*self.outcomes.random.values(), *self.outcomes.observed.values()]
        )[0]
        if (
            self.inputs.values
            and not self.new_lengths
            and not {*used, *self.fitted.names} & set(self.inputs.values)
        ):
            raise InputError(
                f"its outcome does not depend on {list(self.inputs.values)}, so they would change "
                "nothing. Put the inputs that it was fitted with in pm.Data, and pass those."
            )
        if self.graph.noises or self.fitted.joint:
            size = self.fitted.n_obs + self.setting.shapes[self.fitted.names[0]][0]
            machine.require_memory(
                80 * size**2, "its process at the new rows", "Predict fewer at a time."
            )

    def _try_out(self) -> None:
        """Evaluate the graph at one draw, to find what is wrong with the new values themselves."""
        try:
            draws = self._draws(np.zeros(1, np.intp), 0)
            inputs = self.graph.parameters + self.graph.noises
            with self.graph.at(self.setting), quiet():
                values = GraphValues(((v, draws[v.name][0]) for v in inputs), self.graph.ops)
                values = values.fill(list(self.graph.random.values()))
                self._count_selected_rows(values)
                indices.refuse_unknown_levels(self.graph, self.inputs.values, values)
        except IndexError as error:
            raise RowsNotSeparate(
                f"the new data hold an index that it has no parameter for ({first_line(error)}). "
                f"{NEW_GROUP}"
            ) from error
        except InputError:
            raise
        except (ValueError, AssertionError) as error:
            raise InputError(
                f"the new data do not fit its model ({first_line(error)}). Give each input its "
                "fitted shape, but for the number of rows."
            ) from error

    def _count_selected_rows(self, values: GraphValues) -> None:
        """Where an input selects the outcome's rows, give the outcome as many as it selects."""
        selection = self.outcomes.selection
        if selection and selection.live and self.changes:
            (name,) = self.fitted.names
            selected = self.graph.selected
            n_rows = len(values.fill([selected])[selected])
            shape = (n_rows, *self.setting.shapes[name][1:])
            self.setting = self.setting._replace(shapes={**self.setting.shapes, name: shape})

    def _draws(self, positions: Positions | None, seed: int) -> Draws:
        """Posterior draws (all, for None), with the redrawn parameters and the processes' noise."""
        graph = self.graph
        count = self.fitted.n_draws if positions is None else len(positions)
        draws = some_draws(self.fitted.draws, slice(None) if positions is None else positions)
        assert graph.random  # which finds the noises
        if graph.noises:
            rng = np.random.default_rng(branch(seed, "processes"))
            for noise in graph.noises:
                draws[noise.name] = rng.normal(size=(count, graph.noise_size(self.setting)))
        for name in graph.request.redrawn:
            places = self.inputs.fitted_places(name)
            with graph.at(self.setting):
                draws[anew(name)] = redraw.drawn(
                    graph, name, self.setting.shapes[name], places, draws, branch(seed, anew(name))
                )
        return draws

    def _labelled(self, number: int, values: Array) -> xr.DataArray:
        """Values of the `number`th outcome, under the new rows' labels and the other dims' old."""
        name, template = self.fitted.names[number], self.fitted.templates[number]
        resized = {
            axis: dim
            for axis, dim in enumerate(template.dims)
            if self._new_length([dim, axis_key(self.fitted.names, number, axis)]) is not None
            and dim not in self.inputs.kept
        }
        dims, coords = list(resized.values()), {}
        if len(resized) < values.ndim:
            array = self.fitted.labelled(name, values)
            dims, coords = list(array.dims), dict(array.coords.variables)
        elif self.new.frame is None and not self.new.coords:
            return xr.DataArray(values, list(map(np.arange, values.shape)), dims, name)
        for axis, dim in resized.items():
            rows = self.new.frame.index if self.new.frame is not None and not axis else None
            labels = self.new.coords.get(str(dim), rows)
            count = values.shape[axis]
            labels = np.arange(count) if labels is None or len(labels) != count else labels
            coords = {key: coord for key, coord in coords.items() if dims[axis] not in coord.dims}
            dims[axis] = dim
            coords[dim] = xr.Variable([dim], _plain_labels(labels))
        return xr.DataArray(values, coords, dims, name)

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        """The shape of each outcome, with a last axis for the values of a vector."""
        shapes = [self.setting.shapes[name] for name in self.fitted.names]
        known = (self.outcomes.known[name] for name in self.fitted.names)
        return [shape + old.shape[len(shape) :] for shape, old in zip(shapes, known, strict=True)]

    @property
    def templates(self) -> list[xr.DataArray]:
        return [self._labelled(n, np.zeros(shape, bool)) for n, shape in enumerate(self._shapes)]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        draws = self._draws(positions, seed)
        with self.graph.at(self.setting), drawing():
            return self.graph.sampler(draws, len(positions), seed)

    @property
    def draws_effects(self) -> bool:
        return bool(self.graph.request.redrawn or self.graph.noises)

    def families(self, positions: Positions, seed: int) -> list[Family] | None:
        if (translated := self.graph.translated) is None:
            return None
        translation, parameters = translated
        with self.graph.at(self.setting), quiet():
            if seed not in self._parameters:  # each draw keeps its new effects in every question
                self._parameters[seed] = parameters.at(self._draws(None, seed), self.fitted.n_draws)
            return translation(self._parameters[seed](positions))

    def by_row(self, positions: Positions, seed: int) -> tuple[RowFamilies, ByRow] | None:
        if self.graph.translated is None or self._shapes != [
            self.setting.shapes[self.fitted.names[0]]
        ]:
            return None
        (translation, parameters), (shape,) = self.graph.translated, self._shapes
        draws, rows = some_draws(self._draws(None, seed), positions), np.arange(math.prod(shape))
        with self.graph.at(self.setting):
            families = ModelRowFamilies(translation, parameters.inputs, shape, rows, draws)
            given = families.given(draws, len(positions))

        def at(rows: Positions) -> Floats:
            with self.graph.at(self.setting):
                return given(rows)

        return families, at

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        values = {}
        for name, given, shape in zip(
            self.fitted.names, outcomes or self._coded(), self._shapes, strict=True
        ):
            values[name] = cast_as_fitted(name, given, self.outcomes.known[name])
            if given.shape != shape:
                raise InputError(
                    f"the new outcome {name!r} has shape {given.shape}, but the new inputs give it "
                    f"shape {shape}. Pass one value for each row."
                )
        count = self.fitted.n_draws
        draws = self._draws(None, seed)
        totals = [RunningLogSum() for _ in self.graph.terms]
        with (
            self.graph.at(self.setting._replace(values={**self.setting.values, **values})),
            quiet(),
            progress.bar("Predicting", count) as advance,
        ):
            doubtful = np.zeros(count, bool)
            for at, block in self.graph.density.at(draws, count).blocks():
                for total, terms in zip(totals, block, strict=True):
                    total.add(terms)
                    if terms[0].size > 1:
                        doubtful[at] |= ~np.isfinite(terms.reshape(len(terms), -1).sum(axis=1))
                advance(at.stop - at.start)
            some = some_draws(draws, np.flatnonzero(doubtful))
            if doubtful.any() and not self.graph.validity(some, int(doubtful.sum()))[0].all():
                raise InputError(_INVALID)
            about = [{"observed": y, **self._censored(name, draws)} for name, y in values.items()]
        arrays = [
            self._labelled(n, np.asarray(t.value - np.log(count))) for n, t in enumerate(totals)
        ]
        return [array.assign_attrs(attrs) for array, attrs in zip(arrays, about, strict=True)]

    def _censored(self, name: str, draws: Draws) -> dict[str, Array]:
        """The attributes of an outcome's density, at the values to which the graph is set."""
        if kind_of(rv := self.graph.random[name]) != "CensoredRV":
            return {}
        sides = side(self.graph.value_of(name), *rv.owner.inputs[1:3])
        values = GraphValues((v, draws[v.name][0]) for v in self.graph.inputs_of([sides]))
        return {"censored": values.fill([sides])[sides]}

    def _coded(self) -> list[Array]:
        """The outcomes, where the model computes them from its data."""
        coded = self.graph.observed
        needed = [self.graph.needs([outcome]) for outcome in coded]
        if not all(names and set(names) <= set(self.inputs.values) for names in needed):
            data = [name for names in needed for name in names]
            raise InputError(
                f"the new data lack its outcome, {self.fitted.names}. Pass it as observed="
                + (f", or add {data} to the data." if data else ".")
            )
        with self.graph.at(self.setting):
            return list(map(constant_value, coded))


def _plain_labels(labels: Any) -> Array:
    """An array that has one element for each label, even if that is a tuple."""
    return np.asarray(as_index(labels) if np.ndim(labels) > 1 else labels)
