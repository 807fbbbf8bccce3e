"""Rewrites that spare a second pass of a costly function, or keep the digits of a small chance."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort

from pmstack.backends.pymc.batched.nodes import equals, scalar_name

# Comparisons with a constant that hold for every value of a function.
_ALWAYS = {("LE", "Sigmoid", 1), ("GE", "Sigmoid", 0), ("GE", "Exp", 0)}


def taken(outputs: Sequence[Variable]) -> list[Variable]:
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(v, v) for v in node.inputs]
        own = node if inputs == node.inputs else node.clone_with_new_inputs(inputs, strict=False)
        new.update(zip(node.outputs, own.outputs, strict=True))
        name, out = scalar_name(own.outputs[0]), own.outputs[0]
        short = _BY_OP[name](*inputs) if name in _BY_OP else _comparison(name, inputs)
        if short is not None and short.type == out.type:
            new[node.outputs[0]] = short
    return [new.get(v, v) for v in outputs]


def _true_zero(condition: Variable, then: Variable, otherwise: Variable) -> Variable | None:
    """PyMC 5 guards m log p against a p that rounds to 0, even once the log is a softplus."""
    if scalar_name(condition) != "EQ" or not equals(condition.owner.inputs[1], 0):
        return None
    p, limit = condition.owner.inputs[0], -np.inf
    if scalar_name(p) == "Sub" and equals(p.owner.inputs[0], 1):
        p, limit = p.owner.inputs[1], np.inf
    if (
        scalar_name(p) != "Sigmoid"
        or scalar_name(otherwise) != "Mul"
        or p in ancestors([otherwise])
    ):
        return None
    factors = (v.owner.inputs[0] if scalar_name(v) == "Neg" else v for v in otherwise.owner.inputs)
    branches = then.owner.inputs[1:] if scalar_name(then) == "Switch" else [then]
    rules_out = any(isinstance(v, Constant) and np.isneginf(v.data).any() for v in branches)
    is_log = rules_out and "Softplus" in map(scalar_name, factors)
    return pt.eq(p.owner.inputs[0], limit) if is_log else None


def _switch(condition: Variable, then: Variable, otherwise: Variable) -> Variable | None:
    """Bernoulli's is −softplus(−x) or −softplus(x): one softplus of ±x."""
    if (zero := _true_zero(condition, then, otherwise)) is not None:
        return pt.switch(zero, then, otherwise)
    for minus, plus, sign in ((then, otherwise, -1), (otherwise, then, 1)):
        if scalar_name(minus) == "Neg" and minus.owner.inputs[0] is plus:
            return plus * pt.switch(condition, sign, -sign).astype(plus.dtype)
    if scalar_name(then) == scalar_name(otherwise) in ("Neg", "Softplus", "Log", "Exp"):
        inner = condition, then.owner.inputs[0], otherwise.owner.inputs[0]
        short = _switch(*inner)
        return then.owner.op(pt.switch(*inner) if short is None else short)
    return None


def _log1p(negated: Variable) -> Variable | None:
    """log(1 − sigmoid(x)) is −softplus(x). PyTensor 2 misses it where the minus is a factor −1."""
    if scalar_name(negated) != "Mul" or len(negated.owner.inputs) != 2:
        return None
    factor, p = negated.owner.inputs
    return (
        -pt.softplus(p.owner.inputs[0])
        if equals(factor, -1) and scalar_name(p) == "Sigmoid"
        else None
    )


_BY_OP: dict[str, Callable[..., Variable | None]] = {"Log1p": _log1p, "Switch": _switch}


def _comparison(name: str, inputs: list[Variable]) -> Variable | None:
    """What it would catch is a NaN, and that is in the density too."""
    if name not in ("LE", "GE") or not isinstance(inputs[1], Constant) or inputs[1].data.size != 1:
        return None
    if (name, scalar_name(inputs[0]), inputs[1].data.item()) not in _ALWAYS:
        return None
    return pt.ones_like(inputs[0].owner.inputs[0], dtype="bool")
