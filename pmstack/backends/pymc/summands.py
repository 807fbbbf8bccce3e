"""The `Summands` of a PyMC model: every term of its log posterior, for many points at once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmstack.backends.pymc import batched, graphs, priors
from pmstack.backends.pymc.batched import Batched
from pmstack.backends.pymc.fitted import FittedModel
from pmstack.backends.pymc.space import Space
from pmstack.runtime import Array, Floats, Positions

_DIFFERENCE = 1e-5


class ModelSummands:
    """`order` is the model's position of each of the fit's observations."""

    def __init__(self, fitted: FittedModel, order: Positions) -> None:
        self.fitted, self.order, model = fitted, order, fitted.model
        with graphs.building:
            space = Space(fitted)
            self.shapes: list[tuple[int, ...]] = [values.shape[1:] for values in space.examples]
            parts = [own.summands(model, v, term) for own, v, term in fitted.each_term(model)]
            others = [v for v in model.basic_RVs + model.potentials if v.name not in fitted.names]
            terms = [part[0] for part in parts] + [term for part in parts for term in part[1:]]
            terms += graphs.terms_of(model, others)
            self._inputs, terms = graphs.with_plain_inputs(space.values, terms)
            self._graph, self._examples = batched.simplified(terms), space.examples
            self._terms = Batched(self._inputs, self._graph, self._examples)
        self.sizes = [int(np.prod(shape)) for shape in self._terms.shapes]
        proper = [v in model.free_RVs and priors.fault(model, v) is None for v in others]
        self.normalised = np.repeat([False] * (len(terms) - len(others)) + proper, self.sizes)
        self.block, self.weights = self._terms.block, fitted.weights

    def __reduce__(self) -> tuple[object, ...]:
        return ModelSummands, (self.fitted.for_refits(), self.order)

    def terms(self, values: Sequence[Array]) -> list[Floats]:
        return [t.reshape(*t.shape[:2], -1) for t in self._terms(self._shaped(values))]

    def slopes(self, values: Sequence[Array], weights: Sequence[Array]) -> Floats:
        lead = np.broadcast_shapes(*(array.shape[:2] for array in (*values, *weights)))
        with graphs.building:
            gradient = self._gradient
        if gradient is None:
            return self._by_differences(values, weights, lead)
        shaped = (
            w.reshape(w.shape[:2] + s) for w, s in zip(weights, self._terms.shapes, strict=True)
        )
        slopes = gradient([*self._shaped(values), *shaped])
        flat = (np.broadcast_to(s, lead + s.shape[2:]).reshape(*lead, -1) for s in slopes)
        return np.concatenate(list(flat), axis=2, dtype=float)

    def _shaped(self, values: Sequence[Array]) -> list[Array]:
        return [v.reshape(v.shape[:2] + s) for v, s in zip(values, self.shapes, strict=True)]

    @cached_property
    def _gradient(self) -> Batched | None:
        weights: list[Variable] = [term.type() for term in self._graph]
        total = pt.add(*((w * term).sum() for w, term in zip(weights, self._graph, strict=True)))
        examples = [*self._examples, *(np.ones((2, *shape)) for shape in self._terms.shapes)]
        try:
            with graphs.quiet():
                slopes = pt.grad(total, self._inputs, disconnected_inputs="ignore")
            return Batched([*self._inputs, *weights], slopes, examples)
        except Exception:  # an op has no gradient
            return None

    def _by_differences(
        self, values: Sequence[Array], weights: Sequence[Array], lead: tuple[int, ...]
    ) -> Floats:
        slopes = []
        for at, own in enumerate(values):
            for element in range(own.shape[2]):
                step = _DIFFERENCE * (np.arange(own.shape[2]) == element)
                high, low = (
                    self.terms([*values[:at], own + shift, *values[at + 1 :]])
                    for shift in (step, -step)
                )
                changes = (
                    np.sum(w * (a - b), 2) for w, a, b in zip(weights, high, low, strict=True)
                )
                slopes.append(np.broadcast_to(sum(changes), lead) / (2 * _DIFFERENCE))
        return np.stack(slopes, axis=2)
