"""pmstack's own rewrites, which keep the digits of a small chance or spare a costly function.

Each is an identity in exact arithmetic.
"""

from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pmstack.backends.pymc.graph.walk import op_class


def rewrite(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A `walk.Rewrite` that applies all of them."""
    old = node.outputs[0]
    if not isinstance(node.op, Elemwise) or op_class(old) not in _BY_OP:
        return None
    new = _BY_OP[op_class(old)](*inputs)
    fits = new is not None and new.dtype == old.dtype and new.broadcastable == old.broadcastable
    return [new] if fits else None


def is_constant(variable: Variable, number: float) -> bool:
    return isinstance(variable, Constant) and np.ravel(variable.data).tolist() == [number]


def _power(base: Variable, exponent: Variable) -> Variable | None:
    """x² as a product, which is many times quicker than a general power."""
    return pt.sqr(base) if is_constant(exponent, 2) else None


def _log1p(argument: Variable) -> Variable | None:
    """log(1 − sigmoid(x)) is −softplus(x). PyTensor 2 misses it where the minus is a factor −1."""
    if op_class(argument) is not ps.Mul:
        return None
    factor, chance = argument.owner.inputs
    if is_constant(factor, -1) and op_class(chance) is ps.Sigmoid:
        return -pt.softplus(chance.owner.inputs[0])
    return None


def _switch(condition: Variable, then: Variable, otherwise: Variable) -> Variable | None:
    if (exact := _exact_guard(condition, then, otherwise)) is not None:
        return pt.switch(exact, then, otherwise)
    return _one_branch(condition, then, otherwise)


def _one_branch(condition: Variable, then: Variable, otherwise: Variable) -> Variable | None:
    """A choice between f(a) and f(b) is f of a choice, and one between x and −x is a product.

    So a Bernoulli's −softplus(−x) or −softplus(x) takes one softplus, and not two.
    """
    if not then.dtype == otherwise.dtype == "float64":
        return None
    for minus, plus, sign in ((then, otherwise, -1), (otherwise, then, 1)):
        if op_class(minus) is ps.Neg and minus.owner.inputs[0] is plus:
            return plus * pt.switch(condition, sign, -sign).astype(plus.dtype)
    if op_class(then) is op_class(otherwise) in (ps.Neg, ps.Softplus, ps.Log, ps.Exp):
        (first,), (second,) = then.owner.inputs, otherwise.owner.inputs
        if first.dtype == second.dtype:
            inner = _one_branch(condition, first, second)
            return then.owner.op(pt.switch(condition, first, second) if inner is None else inner)
    return None


def _exact_guard(condition: Variable, then: Variable, otherwise: Variable) -> Variable | None:
    """sigmoid(x) is 0 only at x = −inf, and 1 only at x = inf.

    PyMC 5 gives m log p the value −inf once p rounds to 0, even where the log has become a
    softplus. Only that guard is changed: a user's own may be meant to catch the rounding.
    """
    if op_class(condition) is not ps.EQ or not is_constant(condition.owner.inputs[1], 0):
        return None
    chance, limit = condition.owner.inputs[0], -np.inf
    if op_class(chance) is ps.Sub and is_constant(chance.owner.inputs[0], 1):
        chance, limit = chance.owner.inputs[1], np.inf
    if op_class(chance) is not ps.Sigmoid or op_class(otherwise) is not ps.Mul:
        return None
    branches = then.owner.inputs[1:] if op_class(then) is ps.Switch else [then]
    rules_out = any(isinstance(v, Constant) and np.isneginf(v.data).any() for v in branches)
    is_log = ps.Softplus in map(op_class, _factors(otherwise))
    if rules_out and is_log and chance not in ancestors([otherwise]):
        return pt.eq(chance.owner.inputs[0], limit)
    return None


def _factors(product: Variable) -> Iterator[Variable]:
    if op_class(product) in (ps.Mul, ps.Neg):
        for factor in product.owner.inputs:
            yield from _factors(factor)
    else:
        yield product


_BY_OP: dict = {ps.Pow: _power, ps.Log1p: _log1p, ps.Switch: _switch}
