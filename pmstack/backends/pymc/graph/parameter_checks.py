"""PyMC's checks of a distribution's parameters, such as sigma > 0, as ordinary arithmetic."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.graph.stable_forms import is_constant

# Comparisons of a function with a number that hold for all its values.
_CERTAIN = ((ps.LE, ps.Sigmoid, 1), (ps.GE, ps.Sigmoid, 0), (ps.GE, ps.Exp, 0))


def as_switches(outputs: Sequence[Variable], drop_certain: bool = False) -> list[Variable]:
    """`outputs`, and then one more that says whether every check holds.

    A value whose check fails is -inf where PyMC makes it so, and NaN where PyMC would raise.
    """
    all_checks = []

    def rewrite(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not isinstance(node.op, CheckAndRaise):
            return None
        value, conditions = inputs[0], list(_conditions(inputs[1:]))
        if drop_certain:
            conditions = [one for one in conditions if not _is_certain(one, value)]
        if not conditions:
            return [value]
        all_checks.append(holds := _all_of(conditions))
        if not isinstance(value.type, pt.TensorType) or not value.dtype.startswith("float"):
            return [value]
        failed = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
        return [pt.switch(holds, value, np.array(failed, value.dtype))]

    return [*walk.rewritten(outputs, rewrite=rewrite), _all_of(all_checks)]


def removed(outputs: Sequence[Variable]) -> list[Variable]:
    """`outputs` as they are where every check holds."""

    def rewrite(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        return inputs[:1] if isinstance(node.op, CheckAndRaise) else None

    return walk.rewritten(outputs, rewrite=rewrite)


def _all_of(conditions: list[Variable]) -> Variable:
    scalars = [pt.all(one) if one.ndim else pt.cast(one, "bool") for one in conditions]
    return reduce(pt.and_, scalars) if scalars else pt.as_tensor(np.array(True))


def _conditions(conjunction: Sequence[Variable]) -> Iterator[Variable]:
    """The single comparisons that must hold in all their elements."""
    for condition in conjunction:
        joins = walk.op_class(condition) in (All, MakeVector, ScalarFromTensor, ps.AND)
        if joins and all(part.dtype == "bool" for part in condition.owner.inputs):
            yield from _conditions(condition.owner.inputs)
        else:
            yield pt.as_tensor(condition)


def _is_certain(condition: Variable, value: Variable) -> bool:
    """Whether a check always holds, such as sigmoid(x) <= 1.

    It could fail only where x is NaN, which a value that is computed from x shows anyway.
    """
    for comparison, function, bound in _CERTAIN:
        if walk.op_class(condition) is comparison:
            left, right = condition.owner.inputs
            if walk.op_class(left) is function and is_constant(right, bound):
                return left.owner.inputs[0] in ancestors([value])
    return False
