"""The `Summands` of a PyMC model: every term of its log posterior, for many points at once."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmstack.backends.protocols import SomeTerms
from pmstack.backends.pymc.graph import (
    Drawer,
    Evaluator,
    Graph,
    PerDraw,
    building,
    constant_value,
    falling_back,
    quiet,
)
from pmstack.backends.pymc.graph.tensors import as_plain_function
from pmstack.backends.pymc.model import priors
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import given_parameters, terms_of
from pmstack.backends.pymc.model.space import Space
from pmstack.runtime import Array, Floats, Positions, branch


class ModelSummands:
    """A `Summands`. `order` is the model's position of each of the fit's observations.

    The scored terms come first, then the rest of their likelihoods, and then all other variables'.
    `slices` say where each parameter lies in a flat draw.
    """

    def __init__(self, fitted: FittedModel, order: Positions) -> None:
        self.fitted = fitted
        self.order = order
        self.weights = fitted.weights
        model = fitted.model
        space = Space(fitted)
        others = [v for v in model.basic_RVs + model.potentials if v.name not in fitted.names]
        self._graph = fitted.cache.get("summands", lambda: _graph_of(fitted, space, others))
        self._draws = space.unconstrain(fitted.draws, fitted.n_draws)
        self.evaluator = self._graph.at(self._draws, fitted.n_draws)
        self.shapes = space.shapes
        edges = list(accumulate(map(math.prod, self.shapes), initial=0))
        self.slices = list(map(slice, edges, edges[1:]))
        self.sizes = list(map(math.prod, self.evaluator.shapes))
        proper = [v in model.free_RVs and priors.fault(model, v) is None for v in others]
        self.normalised = np.repeat([False] * (len(self.sizes) - len(others)) + proper, self.sizes)
        starts = np.cumsum([0, *self.sizes])[-1 - len(others) : -1]
        first_term = dict(zip(others, starts, strict=True))
        self.own_priors = np.concatenate(
            [
                first_term[rv] + np.arange(size)
                if priors.is_plain(model, rv)
                else np.full(size, -1)
                for rv, size in zip(model.free_RVs, map(math.prod, self.shapes), strict=True)
            ]
            or [np.empty(0, np.intp)]
        )
        self.block = self.evaluator.line_block

    def __reduce__(self) -> tuple[object, ...]:
        return ModelSummands, (self.fitted.for_refits(), self.order)

    def terms(self, values: Sequence[Array]) -> list[Floats]:
        return _flattened(self.evaluator.along_lines(_shaped(values, self.shapes)))

    def with_rows(self, rows: Positions) -> SomeTerms | None:
        if (found := self.evaluator.rows_along_lines(rows)) is None:
            return None
        on_lines, block = found
        return SomeTerms(lambda values: _flattened(on_lines(_shaped(values, self.shapes))), block)

    def from_priors(self, points: Floats, elements: Positions, seed: int) -> Floats:
        model, constrained = self.fitted.model, self.fitted.constrained
        draws = Space(self.fitted).constrain(points)
        out = np.empty((len(points), len(elements)))
        for rv, span in zip(model.free_RVs, self.slices, strict=True):
            if (wanted := (elements >= span.start) & (elements < span.stop)).any():
                prior = given_parameters(constrained, [rv.name])
                make = partial(Drawer, constrained.value_vars, prior, interpreted=True)
                drawer = self.fitted.cache.get(("prior", rv.name), make)
                (values,) = drawer(draws, len(points), branch(seed, rv.name))
                values = values.reshape(len(points), -1)[:, elements[wanted] - span.start]
                if (transform := model.rvs_to_transforms[rv]) is not None:
                    with quiet():
                        values = constant_value(transform.forward(pt.as_tensor(values)))
                out[:, wanted] = values
        return out

    def slopes(self, values: Sequence[Array], weights: Sequence[Array]) -> Floats:
        lead = np.broadcast_shapes(*(array.shape[:2] for array in (*values, *weights)))
        with building:
            gradient = self._gradient
        if gradient is None:
            return self._by_differences(values, weights, lead)
        inputs = _shaped(values, self.shapes) + _shaped(weights, self.evaluator.shapes)
        slopes = _joined(gradient.along_lines(inputs), lead)
        # PyMC's own gradient may find a slope where a branch that is not taken has none.
        if (undefined := np.isnan(slopes).any(axis=2)).any():
            points = {
                variable.name: np.broadcast_to(array, lead + array.shape[2:])[undefined]
                for variable, array in zip(gradient.graph.inputs, inputs, strict=True)
            }
            with falling_back("PyMC's own gradient, to NaN"):
                own = self.fitted.cache.get("own slopes", lambda: _own_gradient(self._graph))
                count = int(undefined.sum())
                slopes[undefined] = _joined(own(points, count), (count,))
        return slopes

    @cached_property
    def _gradient(self) -> Evaluator | None:
        """The gradient of the terms' weighted sum, or None where an op has no gradient.

        It is audited with unequal weights of the terms.
        """
        with falling_back("the gradient, to finite differences"):
            graph = self.fitted.cache.get("slopes", lambda: _gradient_of(self._graph))
            rng = np.random.default_rng(0)
            count = self.fitted.n_draws
            weights = {
                variable.name: np.broadcast_to(rng.uniform(0.5, 1.5, shape), (count, *shape))
                for variable, shape in zip(
                    graph.inputs[len(self.shapes) :], self.evaluator.shapes, strict=True
                )
            }
            return graph.at(self._draws | weights, count)
        return None

    def _by_differences(
        self, values: Sequence[Array], weights: Sequence[Array], lead: tuple[int, ...]
    ) -> Floats:
        """`slopes` by central differences, one element of a parameter at a time."""
        slopes = []
        for at, parameter in enumerate(values):
            # This step balances rounding against curvature.
            size = float(np.finfo(self._graph.inputs[at].dtype).eps) ** (1 / 3)
            for element in range(parameter.shape[2]):
                step = size * (np.arange(parameter.shape[2]) == element)
                high, low = (
                    self.terms([*values[:at], parameter + shift, *values[at + 1 :]])
                    for shift in (step, -step)
                )
                with np.errstate(invalid="ignore"):
                    triples = zip(weights, high, low, strict=True)
                    change = sum(np.sum(weight * (a - b), 2) for weight, a, b in triples)
                slopes.append(np.broadcast_to(change, lead) / (2 * size))
        return np.stack(slopes, axis=2)


def _graph_of(fitted: FittedModel, space: Space, others: list[Variable]) -> Graph:
    """All terms of the log posterior, in the order that `ModelSummands` gives them."""
    parts = [
        likelihood.summands(fitted.model, variable, term)
        for likelihood, variable, term in fitted.each_term(fitted.model)
    ]
    scored = [part[0] for part in parts]
    rest = [term for part in parts for term in part[1:]]
    return Graph(space.value_vars, scored + rest + terms_of(fitted.model, others))


def _gradient_of(graph: Graph) -> Graph:
    """The gradient on the fast path. PyTensor 2 might never finish rewriting it."""
    if graph.forms is None:
        raise NotImplementedError("the graph could not be rewritten")
    return Graph(*_gradient(graph.forms.inputs, graph.forms.unchecked), stabilise=False)


def _own_gradient(graph: Graph) -> PerDraw:
    """The gradient as PyMC would compile it."""
    return PerDraw(*_gradient(*as_plain_function(graph.inputs, graph.outputs)))


def _gradient(
    parameters: list[Variable], terms: list[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """The inputs and outputs of the gradient of the terms' sum, whose weights are inputs too."""
    weights = [pt.tensor(f"weights {at}", shape=t.type.shape) for at, t in enumerate(terms)]
    total = pt.sum([(weight * term).sum() for weight, term in zip(weights, terms, strict=True)])
    with quiet():
        return [*parameters, *weights], pt.grad(total, parameters, disconnected_inputs="ignore")


def _joined(arrays: Sequence[Array], lead: tuple[int, ...]) -> Floats:
    """Arrays with these leading axes, each flattened behind them, end to end."""
    whole = (np.broadcast_to(array, lead + array.shape[len(lead) :]) for array in arrays)
    return np.concatenate([array.reshape(*lead, -1) for array in whole], axis=-1, dtype=float)


def _flattened(arrays: Sequence[Array]) -> list[Floats]:
    return [array.reshape(*array.shape[:2], -1) for array in arrays]


def _shaped(arrays: Sequence[Array], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Arrays of (draws, points, elements), with their elements in these shapes."""
    return [a.reshape(a.shape[:2] + shape) for a, shape in zip(arrays, shapes, strict=True)]
