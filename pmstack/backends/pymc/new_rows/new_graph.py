"""`NewGraph`: a model's graphs for new rows, made once for each way of asking, and checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.families import Translation
from pmstack.backends.pymc.graph import Drawer, Graph, building, parameter_checks, quiet, walk
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.backends.pymc.graph.numpy.interpreter import varying_variables
from pmstack.backends.pymc.graph.own_code import OwnOps
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.log_terms import log_density
from pmstack.backends.pymc.new_rows import processes, zero_sum
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.request import Request, Setting, anew
from pmstack.backends.pymc.new_rows.resizing import resized
from pmstack.backends.pymc.new_rows.row_axes import RowAxes


class NewGraph:
    """A model's outcomes and their densities as graphs for new rows. `at` sets their data.

    Attributes
    ----------
    parameters : list of Variable
        The inputs that take draws: the model's parameters, and the redrawn ones.
    noises : list of Variable
        Further inputs: white noise of `noise_size` for each Gaussian process. The list grows as
        the graphs are built, so it is complete only once `random` has been read.
    processes : list of str
        The parameters that are continued as Gaussian processes.
    ops : OwnOps
        For evaluating its graphs op by op, at one batch of data after another.
    """

    def __init__(self, outcomes: Outcomes, request: Request, row_axes: RowAxes) -> None:
        self.outcomes = outcomes
        self.request = request
        self.row_axes = row_axes
        self.fitted = outcomes.fitted
        self.axes = dict(request.axes)
        self.parameters = list(self.fitted.constrained.value_vars)
        self.noises: list[Variable] = []
        self.processes: list[str] = []
        self._noise_of: dict[object, Variable] = {}
        self.ops = OwnOps()
        self._moving = {*self.axes, *request.given}
        # The shared variables that `at` sets: data, dims' lengths and random variables' sizes.
        self._shared: dict[str, Variable] = {}
        self._lengths: dict[str, Variable] = {}
        self._sizes: dict[str, list[Variable]] = {}
        self._replacements: dict[Variable, Variable] = {}
        self._setting: Setting | None = None
        self._prior_samplers: dict[str, Drawer] = {}
        self._replace_data()
        self._replace_redrawn()
        self._replace_processes()

    def _replace_data(self) -> None:
        """Give each dim and input that can change a shared variable that only this graph sets."""
        model = self.fitted.constrained
        copy = private_copy(model)
        self._lengths = {dim: copy.dim_lengths[dim] for dim in self.request.dims}
        shared = {model.dim_lengths[dim]: length for dim, length in self._lengths.items()}
        for name, variable in self.outcomes.inputs.items():
            is_data = variable in model.data_vars
            if name in self._moving or not is_data:
                self._shared[name] = copy[name] if is_data else _shared_like(variable)
                shared[variable] = self._shared[name]
        self._replacements |= {old: _typed_like(old, new) for old, new in shared.items()}

    def _replace_redrawn(self) -> None:
        """Give each redrawn parameter a further input, of any length along its resized axes."""
        for name in self.request.redrawn:
            old = self.outcomes.parameter(name)
            changed = self.axes.get(name, ())
            shape = [None if axis in changed else n for axis, n in enumerate(old.type.shape)]
            self._replacements[old] = old.type.clone(shape=shape)(anew(name))
            self.parameters.append(self._replacements[old])

    def _replace_processes(self) -> None:
        """Continue each parameter that is a Gaussian process over inputs that change."""
        for name in self.fitted.draws:
            if name not in self.request.redrawn and self.outcomes.is_process(name, self._moving):
                self.processes.append(name)
                old = self.outcomes.parameter(name)
                mean, root = self._continued(name, old)
                self._replacements[old] = mean + root @ self._noise(name)[: root.shape[0]]

    @contextmanager
    def at(self, setting: Setting) -> Iterator[None]:
        """Set the graphs to some data. All calls share them, so the lock is held meanwhile."""
        with building:
            if setting is self._setting:  # setting it again would undo the fast path
                yield
                return
            self._setting = None
            for name, shared in self._shared.items():
                values = setting.values.get(name, self.outcomes.known[name])
                shared.set_value(np.asarray(values, shared.dtype))
            for dim, length in self._lengths.items():
                length.set_value(setting.lengths[dim])
            for name, shape in setting.shapes.items():
                for size, length in zip(self._size_of(name, len(shape)), shape, strict=True):
                    size.set_value(length)
            self._setting = setting
            yield

    def noise_size(self, setting: Setting) -> int:
        """A length of white noise that is enough for a process over the rows, or any input."""
        values = (setting.values.get(name, self.outcomes.known[name]) for name in self._shared)
        return max(
            size for shape in (*setting.shapes.values(), *map(np.shape, values)) for size in shape
        )

    @cached_property
    def random(self) -> dict[str, Variable]:
        """The outcomes and the redrawn parameters, each given the values of all the others."""
        random = {}
        for name in (*self.request.redrawn, *self.fitted.names):
            if name in self.fitted.joint:
                mean, root = self._continued(name, pt.as_tensor(self.outcomes.known[name]))
                random[name] = pm.MvNormal.dist(mean, chol=root)
                continue
            rv = self.at_new_rows([self.outcomes.random[name]])[0]
            # A variable of pymc.dims follows its inputs, and a zero sum is not drawn as it stands.
            if name in self.axes and not hasattr(rv.type, "dims") and not self.sums_to_zero(name):
                sizes = list(self._size_of(name, rv.ndim - rv.owner.op.ndim_supp))
                selection = self.outcomes.selection if name in self.fitted.names else None
                if selection and selection.live:
                    sizes[0] = self.selected.shape[0]
                rv = resized(rv, sizes)
            random[name] = rv
        return random

    def sums_to_zero(self, name: str) -> bool:
        return name in self.request.redrawn and bool(zero_sum.axes(self.outcomes.random[name]))

    @cached_property
    def selected(self) -> Variable:
        """A value at the rows that an input selects, whose length is their number."""
        assert self.outcomes.selection is not None
        return self.at_new_rows(self.outcomes.selection.live[:1])[0]

    def drawn(self, names: tuple[str, ...]) -> list[Variable]:
        """These random variables drawn jointly: each is given the draws of those before it."""
        known: dict[Variable, Variable] = {}
        for rv in self.fitted.constrained.basic_RVs:
            if rv.name in names:
                known[self.value_of(rv.name)] = walk.rewritten([self.random[rv.name]], known)[0]
        return [known[self.value_of(name)] for name in names]

    @cached_property
    def sampler(self) -> Drawer:
        outputs = self.drawn(tuple(self.fitted.names))
        return Drawer(self.parameters + self.noises, outputs)

    @cached_property
    def translated(self) -> tuple[Translation, Graph] | None:
        """The outcomes' families and parameters. None if one has none, or rests on another."""
        try:
            translation = Translation([self.random[name] for name in self.fitted.names])
        except NotImplementedError as error:
            log_fallback("an outcome's family, to simulation", str(error))
            return None
        values = [self._shared[name] for name in self.fitted.names]
        if not varying_variables(values, translation.parameters).isdisjoint(translation.parameters):
            return None
        return translation, Graph(self.parameters + self.noises, translation.parameters)

    def prior_sampler(self, name: str) -> Drawer:
        """Draws a redrawn parameter, given those that come before it."""
        if name not in self._prior_samplers:
            self._prior_samplers[name] = Drawer(
                self.inputs_of([self.random[name]]), [self.random[name]]
            )
        return self._prior_samplers[name]

    def inputs_of(self, outputs: list[Variable]) -> list[Variable]:
        """The parameters and noises that these follow from."""
        behind = set(ancestors(outputs))
        return [v for v in self.parameters + self.noises if v in behind]

    @cached_property
    def density(self) -> Graph:
        terms = self.terms  # which finds the noises
        return Graph(self.parameters + self.noises, terms)

    @cached_property
    def validity(self) -> Graph:
        """Whether the parameters of every distribution behind the `terms` are in range."""
        return Graph(self.parameters + self.noises, parameter_checks.as_switches(self.terms)[-1:])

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
                terms.append(log_density(rv, self.value_of(name)))
        return terms

    def prior_moments(self, name: str) -> list[Variable]:
        """The prior mean and covariance of a process over the fitted rows and then the new."""
        return self._at_all_rows(self.outcomes.random[name].owner.inputs[2:])

    @cached_property
    def observed(self) -> list[Variable]:
        """The outcomes as the model computes them from its data."""
        return self.at_new_rows(list(self.outcomes.observed.values()))

    def needs(self, outputs: list[Variable]) -> list[str]:
        """The inputs with rows that these follow from, besides the outcomes."""
        behind = set(ancestors(outputs))
        others = (
            name for name in self.axes if name in self._shared and name not in self.fitted.names
        )
        return [name for name in others if self._shared[name] in behind]

    def value_of(self, name: str) -> Variable:
        """What stands for an input's or a parameter's value at the new rows."""
        inputs = self.outcomes.inputs
        return self._replacements[inputs[name] if name in inputs else self.outcomes.parameter(name)]

    def _size_of(self, name: str, ndim: int) -> list[Variable]:
        """The shared lengths of a random variable's first `ndim` axes, made when first needed."""
        sizes = self._sizes.setdefault(name, [])
        sizes += [pytensor.shared(np.int64(1)) for _ in range(ndim - len(sizes))]
        return sizes[:ndim]

    def at_new_rows(self, outputs: list[Variable]) -> list[Variable]:
        return walk.rewritten(outputs, self._replacements, self._rewrite)

    def _at_all_rows(self, outputs: list[Variable]) -> list[Variable]:
        """The same graphs at the fitted rows followed by the new ones."""
        model = self.fitted.constrained
        known = {}
        for name in self._moving & set(self._shared):
            old = pt.as_tensor(self.outcomes.known[name])
            if name not in self.axes and not self._spans(name, outputs):
                continue
            known[self.outcomes.inputs[name]] = pt.concatenate(
                [old, self._shared[name]], self.axes.get(name, (0,))[0]
            )
        for dim, length in self._lengths.items():
            known[model.dim_lengths[dim]] = model.dim_lengths[dim] + length
        return walk.rewritten(outputs, known, self._rewrite)

    def _spans(self, name: str, moments: list[Variable]) -> bool:
        """Whether an input without rows has the places of this process, and not its settings."""
        return (
            self.outcomes.known[name].shape[:1]
            == (self.outcomes.at_first_draw.shape(moments[-1]) or ())[-1:]
        )

    def _rewrite(self, node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        """A `walk.Rewrite`: drop fixed selections, continue processes and hold summaries."""
        if node in self.row_axes.skipped - self.row_axes.summaries:
            return inputs[:1]
        if node in self.row_axes.processes:
            shift, root = processes.given_noise(
                self._at_all_rows(node.inputs[:1])[0], node.inputs[1].ravel()
            )
            values = shift + root @ self._noise(node)[: root.shape[0]]
            return [values if node.outputs[0].ndim == 1 else values[:, None]]
        return self.row_axes.held(node, inputs, self._as_fitted)

    def _as_fitted(self, outputs: list[Variable]) -> list[Variable]:
        """The same graphs at the fitted data, with the observed values as constants."""
        inputs, values = self.outcomes.inputs, self.outcomes.known
        bare = self.fitted.constrained.observed_RVs
        known = {inputs[v.name]: _typed_like(v, pt.as_tensor(values[v.name])) for v in bare}
        return walk.rewritten(outputs, known)

    def _continued(self, name: str, values: Variable) -> tuple[Variable, Variable]:
        """A process's mean and covariance root at the new rows, given its fitted `values`."""
        mean, covariance = self.prior_moments(name)
        return processes.given_values(mean, covariance, values)

    def _noise(self, owner: object) -> Variable:
        """The input of white noise for one process, made when first needed."""
        if owner not in self._noise_of:
            self._noise_of[owner] = pt.vector(f"white noise {len(self.noises)}")
            self.noises.append(self._noise_of[owner])
        return self._noise_of[owner]


def _shared_like(variable: Variable) -> Variable:
    return pytensor.shared(np.zeros((1,) * variable.ndim, variable.dtype), variable.name)


def _typed_like(variable: Variable, tensor: Variable) -> Variable:
    """`tensor`, with the dims of `variable` if that is one of `pymc.dims`."""
    if hasattr(variable.type, "dims") and not hasattr(tensor.type, "dims"):
        from pytensor.xtensor import as_xtensor

        return as_xtensor(tensor, dims=variable.type.dims)
    return tensor
