"""How an outcome rests on its own past: through which inputs, and whether on nothing later."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from pmstack.backends.forecasting import LooksAhead
from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.time.steps import Coding, Past, Steps
from pmstack.errors import InputError
from pmstack.runtime import Array, Draws, Floats, Mask, some_draws

_CUTS = 24
# The type of their output follows that of their inputs.
_ANY_TYPE = ("Subtensor", "DimShuffle", "Join", "Dot", "SpecifyShape", "Reshape")


def own_lags(outcomes: Outcomes, axis: int) -> dict[str, int]:
    """The declared lags, and 0 for each `pm.Data` that ends in the outcome and bears on it."""
    used = used_inputs([outcomes.random[outcomes.fitted.names[0]]], outcomes.inputs)
    own = {name: 0 for name in used if _ends_in_outcome(outcomes, name, axis)}
    return {**outcomes.fitted.lags, **own}


def in_priors(outcomes: Outcomes) -> set[Variable]:
    """All that bears on the parameters' priors row by row, and not just through a summary."""
    priors = [outcomes.random[name] for name in outcomes.fitted.draws]
    values, used = outcomes.at_first_draw, set(priors)
    for node in reversed(walk.nodes(priors)):
        shape = values.shape(node.outputs[0])
        is_summary = shape is not None and 2 * math.prod(shape) < outcomes.fitted.n_obs
        if not is_summary and not used.isdisjoint(node.outputs):
            used.update(by_value(node))
    return used


def require_none_in_priors(outcomes: Outcomes, axis: int) -> None:
    """Refuse a latent series that follows the outcome: a refit draws it given unseen values."""
    behind = in_priors(outcomes)
    for name in (name for name, variable in outcomes.inputs.items() if variable in behind):
        if name in outcomes.fitted.lags or _ends_in_outcome(outcomes, name, axis):
            raise InputError(
                f"a parameter's prior rests on the outcome through {name!r}, which pmstack cannot "
                "feed back. Add that part to the parameter after it is drawn."
            )


def _ends_in_outcome(outcomes: Outcomes, name: str, axis: int) -> bool:
    values, y = outcomes.known[name], outcomes.known[outcomes.fitted.names[0]]
    if values.ndim != y.ndim:
        return False
    return np.array_equal(np.moveaxis(values, axis, 0)[-y.shape[axis] :], np.moveaxis(y, axis, 0))


def plain_coding(lags: Mapping[str, int]) -> Coding:
    return lambda times, lagged: {name: lagged[lag] for name, lag in lags.items()}


def placeholder(outcomes: Outcomes, name: str, held: Collection[Apply]) -> Variable:
    """For an input that gets its own values in each draw. The `held` summaries do not follow it.

    Data that happen to be whole numbers must not round the paths of a continuous outcome.
    """
    rv, values = outcomes.random[outcomes.fitted.names[0]], outcomes.known[name]
    dtype = values.dtype.name
    if values.dtype.kind != "f" and rv.dtype.startswith("float"):
        _require_room_for_fractions(rv, outcomes.inputs[name], name, held)
        dtype = rv.dtype
    # pt.tensor would try to read the user's name as a dtype, and fail at a comma.
    return pt.TensorType(dtype, (None,) * values.ndim)(f"{name} as fed")


def _require_room_for_fractions(
    rv: Variable, data: Variable, name: str, held: Collection[Apply]
) -> None:
    """Refuse whole numbers that meet an op which keeps their type, such as a scan."""
    whole = {data}
    for node in walk.nodes([rv]):
        output = node.outputs[-1]
        if whole.isdisjoint(by_value(node)) or node in held:
            continue
        is_rounded = walk.op_class(output) is ps.Cast and "int" in output.dtype
        is_plain = isinstance(node.op, Elemwise | RandomVariable) or kind_of(output) in _ANY_TYPE
        is_index = kind_of(output) == "Subtensor" and not whole.isdisjoint(node.inputs[1:])
        if is_rounded or is_index or not is_plain:
            raise InputError(
                f"its input {name!r} holds whole numbers, and would round the paths that are fed "
                "through it. Give the model those data as floats."
            )
        if "int" in output.dtype:
            whole.add(output)


def by_value(node: Apply) -> list[Variable]:
    """The inputs whose values, and not just their shapes, bear on a node's."""
    return [] if kind_of(node.outputs[0]) in ("Shape", "Shape_i") else list(node.inputs)


def used_inputs(graphs: list[Variable], variables: Mapping[str, Variable]) -> list[str]:
    """The names of those `variables` whose values bear on the graphs."""
    return [
        name
        for name, variable in variables.items()
        if not walk.dependents(graphs, [variable], by_value).isdisjoint(graphs)
    ]


class Sensitivity:
    """Which of an outcome's terms move when some of its values do, at one draw.

    `values` are of all times, (1, times, series). Each trial is a further draw to the graph.
    """

    def __init__(self, steps: Steps, draws: Draws, values: Array) -> None:
        self.steps, self.draws, self.values = steps, draws, values
        self.times = np.arange(max([1, *steps.lags]), values.shape[1])

    def require_causal(self, names: Collection[str]) -> None:
        """Refuse inputs through which a time rests on its own outcome, or on a later one."""
        cuts = np.unique(self.times[np.linspace(0, len(self.times) - 1, _CUTS).astype(int)])
        is_changed = np.arange(self.values.shape[1]) >= cuts[:, None]
        moved = self._moved(is_changed, partial(self._terms, self.steps.lags))
        if (moved & (self.times <= cuts[:, None])).any():
            raise LooksAhead(
                f"it looks ahead through {list(names)}: a time rests on its own outcome, or on a "
                "later one. Use only earlier values, and compute any scaling before the model."
            )

    def rests_on_lags_alone(self) -> bool:
        """Whether a time's term moves with just the values at its lags."""
        is_changed = self._halves()
        return 0 not in self.steps.lags and not any(
            (
                self._moved(is_changed, partial(self._terms, [lag]))
                & ~is_changed[:, self.times - lag]
            ).any()
            for lag in self.steps.lags
        )

    def has_separate_terms(self) -> bool:
        """Whether its density, apart from any inputs, has no term that reads another time."""
        is_changed = self._halves()
        moved = self._moved(is_changed, partial(self._terms, [], is_scored=True))
        return not (moved & ~is_changed[:, self.times]).any()

    def _halves(self) -> Mask:
        """Sets of times, such that any time is changed in one in which any other is not."""
        n_times = self.values.shape[1]
        digits = (np.arange(n_times) >> np.arange(n_times.bit_length())[:, None]) % 2 == 1
        return np.vstack([digits, ~digits])

    def _terms(self, lags: list[int], trials: Array, is_scored: bool = False) -> Floats:
        same = np.broadcast_to(self.values, trials.shape)
        past = Past(0, {lag: trials if lag in lags else same for lag in self.steps.lags})
        draws = some_draws(self.draws, np.zeros(len(trials), np.intp))
        return self.steps.log_density(
            draws, len(trials), self.times, past, trials if is_scored else same
        )

    def _moved(self, is_changed: Mask, terms_of: Callable[[Array], Floats]) -> Mask:
        """(trials, times). A changed value is another that was observed, and so is in range."""
        low, high = self.values.min(), self.values.max()
        other = np.where(self.values - low < high - self.values, high, low)
        trials = np.vstack([self.values, np.where(is_changed[..., None], other, self.values)])
        terms = terms_of(trials)
        return ~np.isclose(terms[1:], terms[0], rtol=1e-7, atol=1e-7, equal_nan=True).all(axis=2)
