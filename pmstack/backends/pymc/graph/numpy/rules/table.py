"""The table of rules, and what a rule is given."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply, Op
from pytensor.tensor.blockwise import Blockwise

from pmstack.backends.pymc.graph.own_code import GraphValues
from pmstack.runtime import Array

# From an op's inputs to its output, or to a list of several. Each has two leading axes, (draws or
# 1, points or 1, ...), constants too. The inputs must not be changed, and a view will do.
Function = Callable[..., Array | list[Array]]


class PassOn(NamedTuple):
    """What a rule gives for an op whose output is its input at this position."""

    position: int


@dataclass(frozen=True, eq=False)
class Call:
    """One use of an op: its node, and for each input whether it varies from draw to draw."""

    node: Apply
    example: GraphValues
    varies: list[bool]

    @property
    def op(self) -> Op:
        """The op, or for a stack of matrices the op that is applied to each."""
        return self.node.op.core_op if type(self.node.op) is Blockwise else self.node.op

    @property
    def inputs(self) -> list[Any]:
        """Without leading axes. Those that vary are zeros of the right shape and type."""
        return [self.example[variable] for variable in self.node.inputs]

    @property
    def shape(self) -> tuple[int, ...]:
        """The first output's shape, without leading axes."""
        return np.shape(self.example[self.node.outputs[0]])

    @property
    def dtype(self) -> np.dtype:
        """The first output's type."""
        return np.dtype(self.node.outputs[0].dtype)


Rule = Callable[[Call], Function | PassOn | None]


class _Entry(NamedTuple):
    make: Rule
    knows: Collection[str]
    may_vary: Collection[int] | None
    stacks: bool


_TABLE: dict[type, _Entry] = {}


def rule(
    *classes: type,
    knows: Collection[str] = (),
    may_vary: Collection[int] | None = None,
    stacks: bool = False,
) -> Callable[[Rule], Rule]:
    """Enter a rule for ops of exactly these classes. It may still decline, by returning None.

    Parameters
    ----------
    knows : collection of str
        The op's properties, its ``__props__``, for whose every value the rule is right or declines.
    may_vary : collection of int, optional
        The inputs that may vary; by default all. An input that decides a shape must not.
    stacks : bool
        Whether it also serves the op inside a `Blockwise`, whose inputs have further leading axes.
    """

    def enter(make: Rule) -> Rule:
        _TABLE.update(dict.fromkeys(classes, _Entry(make, knows, may_vary, stacks)))
        return make

    return enter


def function_for(call: Call) -> Function | PassOn | None:
    """What the op's rule makes of this call. None if there is none, or if it does not apply."""
    op, entry = call.op, _TABLE.get(type(call.op))
    if entry is None or not set(getattr(op, "__props__", ())) <= set(entry.knows):
        return None
    if op.destroy_map or (op is not call.node.op and not (entry.stacks and _is_plain_stack(call))):
        return None
    varying = {position for position, varies in enumerate(call.varies) if varies}
    if entry.may_vary is not None and not varying <= set(entry.may_vary):
        return None
    return entry.make(call)


def _is_plain_stack(call: Call) -> bool:
    """Whether a `Blockwise` takes the same last axes as the op inside it does."""
    return bool(call.node.op.signature == getattr(call.op, "gufunc_signature", None))
