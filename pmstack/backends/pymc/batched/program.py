"""Translate the last, elementwise part of a block's graph into instructions for `tape`."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from pmstack.backends.pymc.batched.nodes import equals, scalar_name, varying_with
from pmstack.backends.pymc.batched.tape import Code

# BLAS is quicker for more inputs than this.
_THIN = 8
_SAME_ORDER = {"DimShuffle", "Reshape", "SpecifyShape"}
_OF_FLOATS = {
    "Abs": Code.ABS,
    "Exp": Code.EXP,
    "GammaLn": Code.LOG_GAMMA,
    "Log": Code.LOG,
    "Sigmoid": Code.SIGMOID,
    "Softplus": Code.SOFTPLUS,
    "Sub": Code.SUB,
    "Switch": Code.SWITCH,
    "TrueDiv": Code.DIV,
}
_COMPARISONS = {"EQ": Code.EQ, "LT": Code.LT, "GT": Code.LT, "LE": Code.LE, "GE": Code.LE}
_LOGIC = {"AND": Code.MUL, "Mul": Code.MUL, "OR": Code.MAX}


class Program:
    """The `steps` that give `terms`, a vector, and the leaves from which they start.

    `origins` are known to index a flat array within its bounds, and `seen` has an example of each
    variable. Among the leaves, `numbers` and `rows` map each to its first column or register.
    """

    def __init__(
        self,
        parameters: Sequence[Variable],
        origins: set[Variable],
        terms: Variable,
        seen: dict[Variable, Any],
    ) -> None:
        self.origins, self.seen, self.width = origins, seen, seen[terms].size
        self.varying = varying_with(parameters, terms)
        self.steps: list[tuple[int, ...]] = []
        self.n_registers = self.n_numbers = 0
        self.conditions: list[Variable] = []
        self.indices: list[Variable] = []
        self.whole: list[Variable] = []
        self.numbers: dict[Variable, int] = {}
        self.rows: dict[Variable, int] = {}
        self._done: dict[Variable, int] = {}
        self._ruled_out: set[Variable] = set()
        self._zero, self._one = pt.constant(0.0), pt.constant(1.0)
        self._number(self._one)
        result = self._vector(terms)
        if not self.steps or self.steps[-1][1] != result:
            self._affine(result, self._one, self._zero)

    def _emit(self, code: Code, a: int, b: int = 0, c: int = 0) -> int:
        self.steps.append((code, self.n_registers, a, b, c))
        self.n_registers += 1
        return self.n_registers - 1

    def _number(self, variable: Variable, size: int = 1) -> int:
        if variable not in self.numbers:
            self.numbers[variable] = self.n_numbers
            self.n_numbers += size
        return self.numbers[variable]

    def _data(self, variable: Variable, count: int = 1) -> int:
        """The first of `count` registers, for a variable of (count, rows)."""
        if variable not in self.rows:
            self.rows[variable] = self.n_registers
            self.n_registers += count
        return self.rows[variable]

    def _affine(self, register: int, factor: Variable, shift: Variable) -> int:
        return self._emit(Code.AFFINE, register, self._number(factor), self._number(shift))

    def _is_number(self, variable: Variable) -> bool:
        return bool(np.size(self.seen[variable]) == 1)

    def _is_vector(self, variable: Variable) -> bool:
        return np.squeeze(self.seen[variable]).shape == (self.width,)

    def _vector(self, variable: Variable) -> int:
        """The register of a variable that is one number, or one for each row."""
        if variable not in self._done:
            if variable not in self.varying:
                found = self._data(pt.broadcast_to(variable.ravel(), (self.width,)))
            elif self._is_number(variable):
                found = self._emit(Code.FILL, self._number(variable))
            elif (applied := variable.owner and self._apply(variable.owner)) is not None:
                found = applied
            else:
                self.whole.append(variable)
                found = self._emit(Code.LOAD, len(self.whole) - 1)
            self._done[variable] = found
        return self._done[variable]

    def _apply(self, node: Apply) -> int | None:
        name, first = type(node.op).__name__, node.inputs[0]
        if isinstance(node.op, Elemwise) and len(node.outputs) == 1:
            return self._elementwise(type(node.op.scalar_op).__name__, node)
        if isinstance(node.op, CheckAndRaise):
            for condition in node.inputs[1:]:
                self._require(condition)
            return self._vector(first)
        if name in _SAME_ORDER and self._is_vector(first):
            return self._vector(first)
        if name == "Dot" and node.outputs[0].dtype == "float64":
            return self._dot(*node.inputs)
        if name.startswith("AdvancedSubtensor") and node.inputs[-1] in self.origins:
            return self._gather(first, node.inputs[-1])
        return None

    def _require(self, condition: Variable) -> None:
        inner = condition
        while type(inner.owner and inner.owner.op).__name__ in ("All", "ScalarFromTensor"):
            inner = inner.owner.inputs[0]
        if inner in self.varying and self._is_vector(inner):
            self._emit(Code.REQUIRE, self._vector(inner))
        else:
            self.conditions.append(inner)

    def _dot(self, left: Variable, right: Variable) -> int | None:
        for matrix, vector, axis in ((left, right, 1), (right, left, 0)):
            size = np.size(self.seen[vector])
            shape = (self.width, size) if axis else (size, self.width)
            if matrix not in self.varying and np.shape(self.seen[matrix]) == shape:
                if not 0 < size <= _THIN:
                    return None
                first = self._data(matrix.T if axis else matrix, size)
                return self._emit(Code.DOT, first, self._number(vector, size), size)
        return None

    def _gather(self, table: Variable, origins: Variable) -> int | None:
        if (size := np.size(self.seen[table])) > self.width:
            return None
        self.indices.append(origins)
        return self._emit(Code.GATHER, self._number(table, size), len(self.indices) - 1)

    def _elementwise(self, name: str, node: Apply) -> int | None:
        inputs, dtype = node.inputs, node.outputs[0].dtype
        if dtype == "bool" and name in _COMPARISONS:
            ordered = inputs[::-1] if name in ("GT", "GE") else inputs
            return self._emit(_COMPARISONS[name], *map(self._vector, ordered))
        if dtype == "bool" and name in _LOGIC:
            return reduce(partial(self._emit, _LOGIC[name]), map(self._vector, inputs))
        return self._arithmetic(name, inputs) if dtype == "float64" else None

    def _arithmetic(self, name: str, inputs: list[Variable]) -> int | None:
        first, last = inputs[0], inputs[-1]
        numbers = [v.astype("float64") for v in inputs if self._is_number(v)]
        vectors = [v for v in inputs if not self._is_number(v)]
        if name in ("Add", "Mul"):
            code = Code.ADD if name == "Add" else Code.MUL
            found = reduce(partial(self._emit, code), map(self._vector, vectors))
            for number in numbers:
                pair = (self._one, number) if name == "Add" else (number, self._zero)
                found = self._affine(found, *pair)
            return found
        if name == "Neg":
            return self._affine(self._vector(first), -self._one, self._zero)
        if name == "Sub" and numbers:
            pair = (-self._one, *numbers) if self._is_number(first) else (self._one, -numbers[0])
            return self._affine(self._vector(*vectors), *pair)
        if name == "Sqr" or (name == "Pow" and equals(last, 2)):
            return self._emit(Code.MUL, self._vector(first), self._vector(first))
        if name == "Switch" and self._rule_out(first):
            return self._vector(last)
        if name in _OF_FLOATS:
            return self._emit(_OF_FLOATS[name], *map(self._vector, inputs))
        return None

    def _rule_out(self, condition: Variable) -> bool:
        """Require that a guard such as `mu == 0` never applies: cheaper than obeying it."""
        node, name = condition.owner, scalar_name(condition)
        if condition not in self.varying or condition.dtype != "bool" or self.seen[condition].any():
            return False
        if name == "EQ" and condition not in self._ruled_out:
            self._emit(Code.UNEQUAL, *map(self._vector, node.inputs))
            self._ruled_out.add(condition)
        return name == "EQ" or (name in ("AND", "Mul") and any(map(self._rule_out, node.inputs)))
