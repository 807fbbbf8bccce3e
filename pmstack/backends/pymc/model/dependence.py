"""What the terms of an op that pmstack does not know are conditioned on.

PyMC's own distributions give each observation a term that reads no other. A `pm.CustomDist`, or an
op from another package, may read any. Unless its graph is elementwise, moving some observations
shows which.
"""

import math
from collections.abc import Iterator

import numpy as np
import pymc as pm
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pmstack.backends.protocols import Given
from pmstack.backends.pymc.graph import PerDraw, falling_back, parameter_checks, quiet, walk
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.likelihoods.separate import Likelihood, Potential
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import terms_of
from pmstack.data import Observations
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Mask, Positions, some_draws

_MOVED_ALONE = 24
# Less may be a matter of rounding, or of where the greatest value cuts off a sum.
_NOISE = 1e-6
# A series is cut at every time, unless that would compute more terms than these.
_TERMS_OF_CUTS = 40_000
_REMEDY = (
    "Give each observation its density given only those before it, and use "
    "cv=pmstack.cv.LeaveFutureOut. Or write what they share as a parameter, or with pm.MvNormal. "
    "If they share nothing, return the terms in the order of the observations."
)


def conditioning(fitted: FittedModel) -> Given:
    """`NOTHING` or `PAST`, for all but a joint likelihood. Any other dependence is refused."""
    found = Given.NOTHING
    for name, likelihood in zip(fitted.names, fitted.likelihoods, strict=True):
        if likelihood.given is Given.PAST:
            found = Given.PAST
        elif _has_own_terms(likelihood) and _is_unknown(fitted.model, name):
            if _is_elementwise(fitted, name):
                continue
            span = fitted.spans[name]
            if span.stop - span.start > 1 and _Trials(fitted, name).read_the_past():
                found = Given.PAST
    if found is Given.PAST and len(fitted.names) > 1:
        raise InputError(
            f"some terms of {fitted.names} depend on earlier observations, and only one variable "
            "can be scored in time. Name it as var_name=, and use cv=pmstack.cv.LeaveFutureOut."
        )
    return found


def are_apart(fitted: FittedModel, codes: Positions) -> bool:
    """Whether no term reads an observation that has another code, as in a panel of series."""
    (name,), (likelihood,) = fitted.names, fitted.likelihoods
    if likelihood.given is not Given.NOTHING:
        return False
    trials = _Trials(fitted, name)
    return not any(trials.reach_others(half[codes]) for half in _halves(int(codes.max()) + 1))


def _has_own_terms(likelihood: Likelihood) -> bool:
    """Whether the op's terms are scored as they stand. A Potential has no observations to move."""
    return type(likelihood).scored is Likelihood.scored and not isinstance(likelihood, Potential)


def _is_unknown(model: pm.Model, name: str) -> bool:
    """Whether a variable, or a part of it such as a mixture's component, is not PyMC's own."""
    others = {rv for rv in model.basic_RVs if rv.name != name}
    parts = (v for v in ancestors([model[name]], others) if v.owner and v not in others)
    kinds = {
        kind
        for part in parts
        if part is model[name] or isinstance(part.owner.op, MeasurableOp)
        for kind in type(part.owner.op).__mro__
    }
    # PyMC makes some classes as it runs, and `abc` is then named as their module.
    known = "pymc", "pytensor", "abc", "builtins", "typing"
    return any(
        kind.__name__.startswith("Custom") or kind.__module__.partition(".")[0] not in known
        for kind in kinds
    )


def _terms_by_value(fitted: FittedModel, name: str) -> tuple[list[Variable], list[Variable]]:
    """The inputs of a variable's terms, and those. The last input stands for its observations."""
    model = private_copy(fitted.constrained)
    rv = model[name]
    data, value = model.rvs_to_values[rv], rv.type(f"{name} as moved")
    model.rvs_to_values[rv] = value
    inputs = [*model.value_vars, value]
    # One failed check would take the density from all observations.
    terms = parameter_checks.removed(terms_of(model, [rv]))
    if isinstance(data, SharedVariable):  # a filter reads its past from there
        scales = _summaries(terms, data, inputs)
        terms = walk.rewritten(terms, {scale: scale for scale in scales} | {data: value})
    return inputs, terms


def _summaries(terms: list[Variable], data: Variable, varying: list[Variable]) -> list[Variable]:
    """Single numbers such as the data's mean. They scale a model, as its constants may do."""
    candidates = walk.dependents(terms, [data]) - walk.dependents(terms, varying)
    return [
        one
        for one in candidates
        if one.owner and isinstance(one.owner.op, CAReduce) and one.ndim == 0
    ]


def _is_elementwise(fitted: FittedModel, name: str) -> bool:
    """Whether each term is proved to read only the observation at its own place."""

    def by_value(node: Apply) -> list[Variable]:
        return [] if kind_of(node.outputs[0]) in ("Shape", "Shape_i") else node.inputs

    with falling_back(f"reading the graph of {name!r}, to moving its observations"):
        (*_, value), terms = _terms_by_value(fitted, name)
        steps = walk.dependents(terms, [value], by_value) - {value}
        could_broadcast = 1 in fitted.observed(name).shape
        return not could_broadcast and all(
            isinstance(step.owner.op, Elemwise) or kind_of(step) == "SpecifyShape" for step in steps
        )
    return False


class _Trials:
    """One variable's terms at the first and the last draw, with some observations moved."""

    def __init__(self, fitted: FittedModel, name: str) -> None:
        self.name, self.observed = name, fitted.observed(name)
        self.template = fitted.templates[fitted.names.index(name)]
        self._draws = some_draws(fitted.draws, [0, -1])
        inputs, terms = _terms_by_value(fitted, name)
        self._value = inputs[-1]
        try:
            self._function = PerDraw(inputs, terms, interpreted=True)
            self._unmoved = self._terms(self.observed)
        except Exception as error:
            log_fallback("running an unknown op in Python", first_line(error))
            self._function = PerDraw(inputs, terms)
            self._unmoved = self._terms(self.observed)
        # A parameter that was broadcast may have given the terms further axes of length 1.
        of_terms, of_values = self.template.values.squeeze().shape, self.observed.squeeze().shape
        self._is_paired = of_values[: len(of_terms)] == of_terms
        n_rows = self.template.size if self._is_paired else self.observed.size
        self._rows = self.observed.reshape(n_rows, -1)
        self._others = _other_rows(self._rows)

    def read_the_past(self) -> bool:
        """False if no term reads another observation. Raises unless it is only earlier ones."""
        shape, size = self.template.shape, self.template.size
        if not self._is_paired:
            return self._require_one_term_each()
        if not any(map(self.reach_others, _halves(size))):
            return False
        places = np.indices(shape).reshape(len(shape), size)
        axes = [axis for axis, dim in enumerate(self.template.dims) if self._may_be_time(dim)]
        if len(shape) == 1 and axes and self._is_causal(places[0]):
            return True
        # In a table, a term must not read its own time either. In a series, this finds the place.
        for position in _spread(size):
            is_moved = np.arange(size) == position
            readers = np.flatnonzero(self._moved(is_moved) & ~is_moved)
            axes = [a for a in axes if (places[a, readers] > places[a, position]).all()]
            if readers.size and not axes:
                label = Observations.from_arrays([self.template]).label
                raise InputError(
                    f"the term of {self.name!r} at {label(readers[0])} changes with the "
                    f"observation at {label(position)}, so that one cannot be left out. {_REMEDY}"
                )
        if not any(self._is_causal(places[axis]) for axis in axes):
            raise InputError(
                f"some terms of {self.name!r} change with other observations than earlier ones, "
                f"so those cannot be left out. {_REMEDY}"
            )
        return True

    def _may_be_time(self, dim: object) -> bool:
        labels = self.template.get_index(dim)
        return labels.dtype.kind not in "iufM" or bool(labels.is_monotonic_increasing)

    def _is_causal(self, times: Array) -> bool:
        """Whether moving all observations from some time on leaves the earlier terms alone."""
        n_cuts = max(_MOVED_ALONE, _TERMS_OF_CUTS // len(times))
        futures = (times >= cut for cut in _spread(times.max() + 1, n_cuts))
        return not any(map(self.reach_others, futures))

    def _require_one_term_each(self) -> bool:
        """Where terms and observations do not pair off, no observation may be in two terms."""
        size = self.observed.size
        for position in _spread(size):
            if self._moved(np.arange(size) == position).sum() > 1:
                raise InputError(
                    f"{self.name!r} has observations of shape {self.observed.shape} and terms of "
                    f"shape {self.template.shape}, and one observation is in several. {_REMEDY}"
                )
        return False

    def reach_others(self, is_moved: Mask) -> bool:
        """Whether moving these observations changes the term of any other."""
        return bool((self._moved(is_moved) & ~is_moved).any())

    def _moved(self, is_moved: Mask) -> Mask:
        """Which terms change when these observations do.

        A value out of range may raise, or take the density from all. That shows no dependence.
        """
        for others in self._others:
            moved = np.where(is_moved[:, None], others, self._rows)
            with falling_back("moving observations, to other values"):
                terms = self._terms(moved.reshape(self.observed.shape))
                if np.isfinite(terms).any():
                    is_same = np.isclose(terms, self._unmoved, _NOISE, _NOISE, equal_nan=True)
                    return np.asarray(~is_same.all(axis=0))
        return np.zeros(self.template.size, bool)

    def _terms(self, observed: Array) -> Array:
        with quiet():
            (terms,) = self._function(self._draws | {self._value.name: np.stack([observed] * 2)}, 2)
        return terms.reshape(2, -1)


def _other_rows(rows: Array) -> list[Array]:
    """Where to move the rows, best first: the further of the least and greatest, or either."""
    low, high = rows[np.lexsort(rows.T)[[0, -1]]].astype(float)
    high = high + np.array_equal(low, high)
    is_low = abs(rows - low).sum(axis=1) < abs(rows - high).sum(axis=1)
    return [np.where(is_low[:, None], high, low), low, high]


def _halves(size: int) -> Iterator[Mask]:
    """Sets of positions, such that any position is in one that lacks any other."""
    for digit in range(math.ceil(math.log2(size))):
        is_odd = (np.arange(size) >> digit) % 2 == 1
        yield from (is_odd, ~is_odd)


def _spread(size: int, count: int = _MOVED_ALONE) -> list[int]:
    return np.unique(np.linspace(0, size - 1, count).round().astype(int)).tolist()
