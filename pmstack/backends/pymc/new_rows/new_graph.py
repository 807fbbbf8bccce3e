"""`Rebuilt`: a model's graphs for new rows, made once for each way of asking, and checked."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import constant_fold
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from pmstack.backends.pymc.graph import Drawer, Graph, building, quiet, walk
from pmstack.backends.pymc.graph.op_classes import INDEXING, kind_of
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.log_terms import log_density
from pmstack.backends.pymc.new_rows import processes
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.row_axes import RowAxes
from pmstack.runtime import Array


class Request(NamedTuple):
    """What changes: for each name the axes, and the dims. `given` inputs change their values."""

    axes: tuple[tuple[str, tuple[int, ...]], ...]
    dims: tuple[str, ...]
    given: tuple[str, ...]
    redrawn: tuple[str, ...]


class Setting(NamedTuple):
    """Values by an input's name, lengths by a dim's, and shapes by a random variable's."""

    values: Mapping[str, Array]
    lengths: Mapping[str, int]
    shapes: Mapping[str, tuple[int, ...]]


def anew(name: str) -> str:
    """The name of a parameter's draws for the new rows."""
    return f"{name} anew"


class Rebuilt:
    """`noises` are the further inputs of the Gaussian processes: white, and of `noise_size`."""

    def __init__(self, outcomes: Outcomes, request: Request, found: RowAxes) -> None:
        self.outcomes, self.request, self.found = outcomes, request, found
        self.fitted, self.axes = outcomes.fitted, dict(request.axes)
        model, copy = self.fitted.constrained, private_copy(self.fitted.constrained)
        self.noises: list[Variable] = []
        self._moving = {*self.axes, *request.given}
        self._shared, self._lengths = {}, {dim: copy.dim_lengths[dim] for dim in request.dims}
        self._sizes: dict[str, list[Variable]] = {}
        self._known = {model.dim_lengths[dim]: length for dim, length in self._lengths.items()}
        for name, variable in outcomes.inputs.items():
            if name in self.axes or name in request.given or variable not in model.data_vars:
                is_data = variable in model.data_vars
                self._shared[name] = copy[name] if is_data else _shared_like(variable)
                self._known[variable] = self._shared[name]
        self._known = {k: _typed_like(k, v) for k, v in self._known.items()}
        self.parameters = list(model.value_vars)
        for name in request.redrawn:
            old = outcomes.parameter(name)
            shape = [
                None if a in self.axes.get(name, ()) else n for a, n in enumerate(old.type.shape)
            ]
            self._known[old] = old.type.clone(shape=shape)(anew(name))
            self.parameters.append(self._known[old])
        for name in self.fitted.draws:
            if name not in request.redrawn and outcomes.is_process(name, self._moving):
                mean, root = self._continued(name, outcomes.parameter(name))
                self._known[outcomes.parameter(name)] = (
                    mean + root @ self._noise(name)[: root.shape[0]]
                )

    @contextmanager
    def at(self, setting: Setting) -> Iterator[None]:
        """The graphs are shared by all calls, so each sets its own data, and holds them."""
        with building:
            for name, shared in self._shared.items():
                values = setting.values.get(name, self.outcomes.known[name])
                shared.set_value(np.asarray(values, shared.dtype))
            for dim, length in self._lengths.items():
                length.set_value(setting.lengths[dim])
            for name, shape in setting.shapes.items():
                for size, length in zip(self._size_of(name, len(shape)), shape, strict=True):
                    size.set_value(length)
            yield

    def noise_size(self, setting: Setting) -> int:
        """Enough for a process over the rows, or over any input."""
        values = (setting.values.get(name, self.outcomes.known[name]) for name in self._shared)
        return max(
            size for own in (*setting.shapes.values(), *map(np.shape, values)) for size in own
        )

    @cached_property
    def random(self) -> dict[str, Variable]:
        """The outcomes and the redrawn parameters, each given the values of all the others."""
        found = {}
        for name in (*self.request.redrawn, *self.fitted.names):
            if name in self.fitted.joint:
                mean, root = self._continued(name, pt.as_tensor(self.outcomes.known[name]))
                found[name] = pm.MvNormal.dist(mean, chol=root)
                continue
            rv = self._new([self.outcomes.random[name]])[0]
            if name in self.axes and not hasattr(rv.type, "dims"):  # those follow their inputs
                sizes = list(self._size_of(name, rv.ndim - rv.owner.op.ndim_supp))
                if name in self.fitted.names and (kept := self.outcomes.selection) and kept.live:
                    sizes[0] = self.selected.shape[0]
                rv = _resized(rv, sizes)
            found[name] = rv
        return found

    @cached_property
    def selected(self) -> Variable:
        """Something at the rows that an input selects."""
        assert self.outcomes.selection is not None
        return self._new(self.outcomes.selection.live[:1])[0]

    def drawn(self, names: tuple[str, ...]) -> list[Variable]:
        """Jointly: each is given the draws of those before it."""
        known: dict[Variable, Variable] = {}
        for rv in self.fitted.constrained.basic_RVs:
            if rv.name in names:
                known[self._value_of(rv.name)] = walk.rewritten([self.random[rv.name]], known)[0]
        return [known[self._value_of(name)] for name in names]

    @cached_property
    def sampler(self) -> Drawer:
        outputs = self.drawn(tuple(self.fitted.names))
        return Drawer(self.parameters + self.noises, outputs)

    @cached_property
    def density(self) -> Graph:
        terms = self.terms  # which finds the noises
        return Graph(self.parameters + self.noises, terms)

    @cached_property
    def terms(self) -> list[Variable]:
        """Each row's own log density, of the values that the outcomes' names are set to."""
        terms = []
        for name in self.fitted.names:
            rv = self.random[name]
            if name in self.fitted.joint:
                mean, covariance = rv.owner.inputs[2:]
                rv = pm.Normal.dist(mean, pt.sqrt(pt.diagonal(covariance)))
            with quiet():
                terms.append(log_density(rv, self._value_of(name)))
        return terms

    def prior_moments(self, name: str) -> list[Variable]:
        """Of a process over the fitted rows and then the new ones."""
        return self._both(self.outcomes.random[name].owner.inputs[2:])

    @cached_property
    def observed(self) -> list[Variable]:
        """The outcomes as the model computes them from its data."""
        return self._new(list(self.outcomes.observed.values()))

    @cached_property
    def indices(self) -> list[Variable]:
        """The arrays by which the new rows pick their parameters."""
        rows = [self._known[self.outcomes.inputs[n]] for n in self.axes if n in self._shared]
        picking = (
            v.owner
            for v in ancestors(self.random.values())
            if kind_of(v) in INDEXING - {"Subtensor"}
        )
        arrays = (
            v
            for node in picking
            for v in node.inputs[1:]
            if getattr(v, "dtype", "").startswith("int")
        )
        return [v for v in arrays if not set(rows).isdisjoint(ancestors([v]))]

    def needs(self, outputs: list[Variable]) -> list[str]:
        """The inputs with rows that these follow from, besides the outcomes."""
        behind = set(ancestors(outputs))
        others = (
            name for name in self.axes if name in self._shared and name not in self.fitted.names
        )
        return [name for name in others if self._shared[name] in behind]

    def _value_of(self, name: str) -> Variable:
        inputs = self.outcomes.inputs
        return self._known[inputs[name] if name in inputs else self.outcomes.parameter(name)]

    def _size_of(self, name: str, ndim: int) -> list[Variable]:
        sizes = self._sizes.setdefault(name, [])
        sizes += [pytensor.shared(np.int64(1)) for _ in range(ndim - len(sizes))]
        return sizes[:ndim]

    def _new(self, outputs: list[Variable]) -> list[Variable]:
        return walk.rewritten(outputs, self._known, self._rule)

    def _both(self, outputs: list[Variable]) -> list[Variable]:
        """At the fitted rows and then the new ones."""
        model, known = self.fitted.constrained, {}
        for name in self._moving & set(self._shared):
            old = pt.as_tensor(self.outcomes.known[name])
            if name not in self.axes and not self._spans(name, outputs):
                continue
            known[self.outcomes.inputs[name]] = pt.concatenate(
                [old, self._shared[name]], self.axes.get(name, (0,))[0]
            )
        for dim, length in self._lengths.items():
            known[model.dim_lengths[dim]] = model.dim_lengths[dim] + length
        return walk.rewritten(outputs, known, self._rule)

    def _spans(self, name: str, moments: list[Variable]) -> bool:
        """Whether an input without rows has the places of this process, and not its settings."""
        return (
            self.outcomes.known[name].shape[:1]
            == (self.outcomes.first.shape(moments[-1]) or ())[-1:]
        )

    def _rule(self, node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if node in self.found.skipped - self.found.summaries:
            return inputs[:1]
        if node in self.found.processes:
            shift, root = processes.given_noise(
                self._both(node.inputs[:1])[0], node.inputs[1].ravel()
            )
            values = shift + root @ self._noise(node)[: root.shape[0]]
            return [values if node.outputs[0].ndim == 1 else values[:, None]]
        return self.found.held(node, inputs, self._as_fitted)

    def _as_fitted(self, outputs: list[Variable]) -> list[Variable]:
        inputs, values = self.outcomes.inputs, self.outcomes.known
        bare = self.fitted.constrained.observed_RVs
        known = {inputs[v.name]: _typed_like(v, pt.as_tensor(values[v.name])) for v in bare}
        return walk.rewritten(outputs, known)

    def _continued(self, name: str, values: Variable) -> tuple[Variable, Variable]:
        mean, covariance = self.prior_moments(name)
        return processes.given_values(mean, covariance, values)

    def _noise(self, owner: object) -> Variable:
        if owner not in self._noise_of:
            self._noise_of[owner] = pt.vector(f"white noise {len(self.noises)}")
            self.noises.append(self._noise_of[owner])
        return self._noise_of[owner]

    @cached_property
    def _noise_of(self) -> dict[object, Variable]:
        return {}


def _resized(rv: Variable, sizes: list[Variable]) -> Variable:
    """PyMC resizes a `CustomDist(dist=)` with the parameters that it was first given."""
    new = change_dist_size(rv, sizes)
    if not isinstance(rv.owner.op, CustomSymbolicDistRV):
        return walk.rewritten([new], {}, _shape_without_drawing)[0]
    size, *rest = zip(new.owner.inputs, rv.owner.inputs, strict=True)
    inputs = (fresh if isinstance(own.type, RandomType) else own for fresh, own in rest)
    return new.owner.op(size[0], *inputs)


def _shape_without_drawing(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A resized mixture asks its old components for their shape, which no longer fits the data."""
    drawn = inputs[0].owner if isinstance(node.op, Shape) else None
    if drawn is None or not isinstance(drawn.op, RandomVariable) or not inputs[0].ndim:
        return None
    lengths = constant_fold(list(inputs[0].shape), raise_not_constant=False)
    return [pt.stack([pt.cast(length, "int64") for length in lengths])]


def _shared_like(variable: Variable) -> Variable:
    return pytensor.shared(np.zeros((1,) * variable.ndim, variable.dtype), variable.name)


def _typed_like(variable: Variable, tensor: Variable) -> Variable:
    """With the dims of a variable of `pymc.dims`."""
    if hasattr(variable.type, "dims") and not hasattr(tensor.type, "dims"):
        from pytensor.xtensor import as_xtensor

        return as_xtensor(tensor, dims=variable.type.dims)
    return tensor
