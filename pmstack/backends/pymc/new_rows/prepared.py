"""A PyMC model set to new data: its draws and its densities."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pmstack.backends.pymc.graph import GraphValues, PerDraw, constant_value, drawing, quiet
from pmstack.backends.pymc.new_rows.inputs import NEW_GROUP, NewInputs, like_old
from pmstack.backends.pymc.new_rows.new_graph import Rebuilt, Request, Setting, anew
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.validate import Trial
from pmstack.data import NewData, axis_key
from pmstack.errors import InputError, first_line
from pmstack.montecarlo import log_sum_exp
from pmstack.runtime import Array, Draws, Positions, branch, machine, some_draws


class Resized:
    """`proven` keeps the graphs that have passed their trial, for later calls."""

    def __init__(self, outcomes: Outcomes, new: NewData, proven: dict[Request, Rebuilt]) -> None:
        self.outcomes, self.fitted, self.new = outcomes, outcomes.fitted, new
        self.inputs = NewInputs(outcomes, new)
        self.new_lengths = {**new.lengths, **self.inputs.lengths()}
        # A process is continued from the fit, which drawing it again would discard.
        redrawn = [n for n in self.fitted.draws if n in new.redraw and not outcomes.in_process(n)]
        self.changes = {n: own for n in (*outcomes.inputs, *redrawn) if (own := self._changes(n))}
        lengths = self._dim_lengths()
        axes = tuple((name, tuple(own)) for name, own in self.changes.items())
        request = Request(axes, tuple(lengths), tuple(self.inputs.values), tuple(redrawn))
        if request not in proven:
            proven[request] = Trial(outcomes, request, set(self.inputs.groups)).rebuilt()
        self.model = proven[request]
        shapes = {
            str(like.name): self._shape(str(like.name), like.shape)
            for like in self.fitted.templates
        }
        shapes |= {name: self._shape(name, self.fitted.draws[name].shape[1:]) for name in redrawn}
        self.setting = Setting(self.inputs.values, lengths, shapes)
        self._require_inputs()
        self._try_out()

    def _new_length(self, keys: Sequence[Hashable]) -> int | None:
        return next((self.new_lengths[key] for key in keys if key in self.new_lengths), None)

    def _changes(self, name: str) -> dict[int, int]:
        """The new length of each of a variable's axes that has one."""
        found = {
            a: n for a, keys in self.inputs.axes(name).items() if (n := self._new_length(keys))
        }
        dims = self.fitted.model.named_vars_to_dims.get(name, ())
        return found | {dims.index(d): len(at) for d, at in self.inputs.groups.items() if d in dims}

    def _dim_lengths(self) -> dict[str, int]:
        model = self.fitted.constrained
        found: dict[Any, int] = {}
        for name, changes in self.changes.items():
            dims = model.named_vars_to_dims.get(name, ())
            found |= {dims[axis]: length for axis, length in changes.items() if axis < len(dims)}
        found |= {d: n for d, n in self.new_lengths.items() if d in model.dim_lengths}
        return {d: n for d, n in found.items() if hasattr(model.dim_lengths.get(d), "set_value")}

    def _shape(self, name: str, old: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.changes.get(name, {}).get(axis, size) for axis, size in enumerate(old))

    def _require_inputs(self) -> None:
        for name in self.model.needs(list(self.model.random.values())):
            if name not in self.inputs.values:
                raise InputError(
                    f"it also needs the input {name!r} for the new rows. Add it to the data."
                )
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
        if self.model.noises or self.fitted.joint:
            size = self.fitted.n_obs + self.setting.shapes[self.fitted.names[0]][0]
            machine.require_memory(
                80 * size**2, "its process at the new rows", "Predict fewer at a time."
            )

    def _try_out(self) -> None:
        """At one draw, for what is wrong with these values and not with the model."""
        try:
            draws = self._draws(np.zeros(1, np.intp), 0, interpreted=True)
            inputs = self.model.parameters + self.model.noises
            with self.model.at(self.setting), quiet():
                values = GraphValues((v, draws[v.name][0]) for v in inputs).fill(
                    list(self.model.random.values())
                )
                kept = self.outcomes.selection
                if kept and kept.live and self.changes:
                    (name,), rows = (
                        self.fitted.names,
                        len(values.fill([self.model.selected])[self.model.selected]),
                    )
                    shape = (rows, *self.setting.shapes[name][1:])
                    self.setting = self.setting._replace(
                        shapes={**self.setting.shapes, name: shape}
                    )
        except IndexError as error:
            raise InputError(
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
        counts_back = any(
            np.min(v, initial=0) < 0 for v in self.outcomes.known.values() if v.dtype.kind == "i"
        )
        for index in (values[v] for v in self.model.indices):
            if (
                index is not GraphValues.UNKNOWN
                and np.min(index, initial=0) < 0
                and not counts_back
            ):
                raise InputError(
                    "the new data hold a negative index, which would count from the end; pandas "
                    f"codes an unknown level as -1. {NEW_GROUP}"
                )

    def _draws(self, positions: Positions | None, seed: int, interpreted: bool = False) -> Draws:
        """With what is new: the redrawn parameters, and the processes' white noise. None is all."""
        model, count = self.model, self.fitted.n_draws if positions is None else len(positions)
        draws = some_draws(self.fitted.draws, slice(None) if positions is None else positions)
        random = model.random  # which finds the noises
        if model.noises:
            rng = np.random.default_rng(branch(seed, "processes"))
            for noise in model.noises:
                draws[noise.name] = rng.normal(size=(count, model.noise_size(self.setting)))
        for name in model.request.redrawn:
            inputs = [v for v in model.parameters + model.noises if v.name in draws]
            with model.at(self.setting):
                (values,) = PerDraw(inputs, [random[name]], interpreted)(
                    draws, count, branch(seed, anew(name))
                )
            dims = self.fitted.model.named_vars_to_dims.get(name, ())
            places = [
                self.inputs.groups.get(dim, np.arange(n))
                for dim, n in zip(dims, values.shape[1:], strict=False)
            ]
            if set(dims) & set(self.inputs.groups) and not self._along_rows(name):
                fitted = np.ix_(range(count), *(at[at >= 0] for at in places))
                values[np.ix_(range(count), *(np.flatnonzero(at >= 0) for at in places))] = draws[
                    name
                ][fitted]
            draws[anew(name)] = values
        return draws

    def _along_rows(self, name: str) -> bool:
        return any(map(self._new_length, self.inputs.axes(name).values()))

    def _labelled(self, number: int, values: Array) -> xr.DataArray:
        name, like = self.fitted.names[number], self.fitted.templates[number]
        resized = {
            axis: dim
            for axis, dim in enumerate(like.dims)
            if self._new_length([dim, axis_key(self.fitted.names, number, axis)]) is not None
        }
        dims, coords = list(resized.values()), {}
        if len(resized) < values.ndim:
            array = self.fitted.labelled(name, values)
            dims, coords = list(array.dims), dict(array.coords.variables)
        elif self.new.frame is None and not self.new.coords:
            return xr.DataArray(values, list(map(np.arange, values.shape)), dims, name)
        for axis, dim in resized.items():
            rows = self.new.frame.index if self.new.frame is not None and not axis else None
            labels, count = self.new.coords.get(str(dim), rows), values.shape[axis]
            labels = np.arange(count) if labels is None or len(labels) != count else labels
            coords = {key: own for key, own in coords.items() if dims[axis] not in own.dims}
            dims[axis], coords[dim] = dim, xr.Variable([dim], np.asarray(labels))
        return xr.DataArray(values, coords, dims, name)

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        """Of each outcome, with the values of a vector."""
        shapes = [self.setting.shapes[name] for name in self.fitted.names]
        known = (self.outcomes.known[name] for name in self.fitted.names)
        return [shape + old.shape[len(shape) :] for shape, old in zip(shapes, known, strict=True)]

    @property
    def templates(self) -> list[xr.DataArray]:
        return [self._labelled(n, np.zeros(shape, bool)) for n, shape in enumerate(self._shapes)]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        draws = self._draws(positions, seed)
        with self.model.at(self.setting), drawing():
            return self.model.sampler(draws, len(positions), seed)

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        values, count = {}, self.fitted.n_draws
        for name, given, shape in zip(
            self.fitted.names, outcomes or self._coded(), self._shapes, strict=True
        ):
            values[name] = like_old(name, given, self.outcomes.known[name])
            if given.shape != shape:
                raise InputError(
                    f"the new outcome {name!r} has shape {given.shape}, but the new inputs give it "
                    f"shape {shape}. Pass one value for each row."
                )
        draws, terms = self._draws(None, seed), self.model.terms
        totals = [np.array(-np.inf)] * len(terms)
        with (
            self.model.at(self.setting._replace(values={**self.setting.values, **values})),
            quiet(),
        ):
            for _, block in self.model.density.at(draws, count).blocks():
                totals = [
                    np.logaddexp(a, log_sum_exp(np.asfortranarray(b), axis=0))
                    for a, b in zip(totals, block, strict=True)
                ]
        return [self._labelled(n, np.asarray(t - np.log(count))) for n, t in enumerate(totals)]

    def _coded(self) -> list[Array]:
        """The outcomes, where the model computes them from its data."""
        coded, needed = self.model.observed, [self.model.needs([v]) for v in self.model.observed]
        if not all(names and set(names) <= set(self.inputs.values) for names in needed):
            data = [name for names in needed for name in names]
            raise InputError(
                f"the new data lack its outcome, {self.fitted.names}. Pass it as observed="
                + (f", or add {data} to the data." if data else ".")
            )
        with self.model.at(self.setting):
            return list(map(constant_value, coded))
