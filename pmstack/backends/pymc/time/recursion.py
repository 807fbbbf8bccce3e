"""Series in which each value is drawn given the last few: walks, `pm.AR`, and `scan`."""

from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.graph.rewrites import inner_outputs
from pmstack.backends.pymc.new_rows.resizing import resized

# The place of the location among a family's parameters.
_LOCATIONS = {"NormalRV": 0, "LaplaceRV": 0, "CauchyRV": 0, "LogisticRV": 0, "StudentTRV": 1}


@dataclass(frozen=True, eq=False)
class Recursion:
    """One time's value as a random variable, `step`, of the parameters and some further inputs.

    Attributes
    ----------
    step : Variable
        It may have a first axis of length 1, and then so have the `earlier` values.
    earlier : dict
        By lag, the input for the value of so many times before.
    sequences : dict
        For each input that changes in time, the graph of its values, with time first.
    first : int
        The time that takes the first element of each sequence.
    """

    step: Variable
    earlier: dict[int, Variable]
    sequences: dict[Variable, Variable] = field(default_factory=dict)
    first: int = 0

    @property
    def graphs(self) -> list[Variable]:
        return [self.step, *self.sequences.values()]

    def with_graphs(self, graphs: list[Variable]) -> "Recursion":
        step, *sequences = graphs
        return replace(self, step=step, sequences=dict(zip(self.sequences, sequences, strict=True)))


def recursion_of(
    rv: Variable, shape: tuple[int, ...], axis: int, values: GraphValues
) -> Recursion | None:
    """None unless it has one of the known forms along `axis`. `values` are at the fitted data."""
    kind, sizes = kind_of(rv), [*shape[:axis], *shape[axis + 1 :]]
    if kind == "AutoRegressiveRV" and axis == rv.ndim - 1:
        return _autoregression(rv, sizes)
    if kind == "RandomWalkRV" and axis == rv.ndim - rv.owner.op.ndim_supp:
        # PyMC has its steps along a first axis, which stays.
        return _walk(resized(rv.owner.inputs[1], list(map(pt.as_tensor, (1, *shape[:axis])))))
    if not isinstance(rv.owner.op, CustomSymbolicDistRV):
        return None
    series = inner_outputs(rv.owner.op, rv.owner.inputs)[rv.index]
    while kind_of(series) in ("Subtensor", "SpecifyShape", "Join"):
        series = series.owner.inputs[-1 if kind_of(series) == "Join" else 0]
    if kind_of(series) == "Scan" and axis == 0:
        n_steps = series.owner.inputs[0]
        return _scan(series, shape[0] - int(values.fill([n_steps])[n_steps]))
    if kind_of(series) == "CumOp" and series.owner.op.mode == "add":
        return _cumulative_sum(series.owner.inputs[0], sizes, axis)
    return None


def _lagged(lag: int, template: Variable) -> Variable:
    return pt.tensor(f"lag {lag}", dtype=template.dtype, shape=(None,) * template.ndim)


def _walk(innovation: Variable) -> Recursion:
    last = _lagged(1, innovation)
    return Recursion(_located(innovation + last), {1: last})


def _autoregression(rv: Variable, sizes: list[int]) -> Recursion:
    op, (rho, sigma, *_) = rv.owner.op, rv.owner.inputs
    earlier = {lag: _lagged(lag, rv[..., 0]) for lag in range(1, op.ar_order + 1)}
    mean = sum(rho[..., lag - 1 + op.constant_term] * value for lag, value in earlier.items())
    mean = mean + rho[..., 0] if op.constant_term else mean
    return Recursion(pm.Normal.dist(mean, sigma, size=sizes), earlier)


def _cumulative_sum(steps: Variable, sizes: list[int], axis: int) -> Recursion | None:
    op = steps.owner and steps.owner.op
    if not isinstance(op, RandomVariable) or op.ndim_supp:
        return None
    sequences: dict[Variable, Variable] = {}
    parameters = []
    for parameter in op.dist_params(steps.owner):
        by_time = pt.moveaxis(pt.atleast_Nd(parameter, n=steps.ndim), axis, 0)
        if by_time.type.broadcastable[0]:
            parameters.append(by_time[0])
        else:
            parameters.append(by_time[0].type(f"sequence {len(sequences)}"))
            sequences[parameters[-1]] = by_time
    return replace(
        _walk(_drawn(op, pt.as_tensor(sizes, dtype="int64"), parameters)), sequences=sequences
    )


def _scan(states: Variable, first: int) -> Recursion | None:
    """Of a scan that has one state, which is the series itself."""
    node, info = states.owner, states.owner.op.info
    graph = node.op.fgraph.unfreeze() if hasattr(node.op.fgraph, "unfreeze") else node.op.fgraph
    n_changing = len(graph.inputs) - info.n_non_seqs
    carried = graph.inputs[info.n_seqs : n_changing]
    taps = next(iter((*info.mit_sot_in_slices, *info.sit_sot_in_slices)), ())
    generators = carried[len(taps) :]
    if states.index or not taps or not all(isinstance(v.type, RandomType) for v in generators):
        return None
    earlier = {
        -int(tap): inner.type(f"lag {-tap}") for tap, inner in zip(taps, carried, strict=False)
    }
    sequences = {}
    for number, outer in enumerate(node.inputs[1 : 1 + info.n_seqs]):
        # Scan has cut each to the number of steps.
        uncut = outer.owner.inputs[0] if kind_of(outer) == "Subtensor" else outer
        sequences[graph.inputs[number].type(f"sequence {number}")] = uncut
    fixed = node.inputs[len(node.inputs) - info.n_non_seqs :]
    outer = [*sequences, *earlier.values(), *(_generator() for _ in generators), *fixed]
    (step,) = walk.rewritten(graph.outputs[:1], dict(zip(graph.inputs, outer, strict=True)))
    return Recursion(_located(step), earlier, sequences, first)


def _located(step: Variable) -> Variable:
    """`mean + Normal.dist(0, σ)` as `Normal.dist(mean, σ)`, which has a family and quick draws."""
    if walk.op_class(step) is not ps.Add:
        return step
    random = [
        v for v in step.owner.inputs if any(isinstance(a.type, RandomType) for a in ancestors([v]))
    ]
    if len(random) != 1 or kind_of(noise := random[0]) not in _LOCATIONS:
        return step
    parameters = list(noise.owner.op.dist_params(noise.owner))
    shift = sum(v for v in step.owner.inputs if v is not noise)
    parameters[_LOCATIONS[kind_of(noise)]] += shift
    return _drawn(noise.owner.op, noise.owner.inputs[1], parameters)


def _drawn(op: RandomVariable, size: Variable, parameters: list[Variable]) -> Variable:
    return op.make_node(_generator(), size, *parameters).outputs[1]


def _generator() -> Variable:
    return pytensor.shared(np.random.default_rng(0))
