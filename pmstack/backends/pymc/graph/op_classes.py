"""The classes of ops that PyTensor 2 and 3 keep in different places, or that only one has."""

from contextlib import suppress
from pkgutil import resolve_name

from pytensor.graph import Variable


def _first_of(*paths: str) -> type:
    """Where this PyTensor has none of them, a class that no op belongs to."""
    for path in paths:
        with suppress(ImportError, AttributeError):
            found: type = resolve_name(f"pytensor.{path}")
            return found
    return type("Absent", (), {})


AdvancedIncSubtensor1 = _first_of("tensor.subtensor:AdvancedIncSubtensor1")
AdvancedSubtensor1 = _first_of("tensor.subtensor:AdvancedSubtensor1")
Cholesky = _first_of("tensor.linalg:Cholesky", "tensor.slinalg:Cholesky")
IfElse = _first_of("conditional.op:IfElse", "ifelse:IfElse")
SoftmaxGrad = _first_of("tensor.special:SoftmaxGrad")
SolveTriangular = _first_of("tensor.linalg:SolveTriangular", "tensor.slinalg:SolveTriangular")
SpecifyAssumptions = _first_of("assumptions.specify:SpecifyAssumptions")

# By name, because the generations of PyTensor and pymc.dims do not all have all of them.
INDEXING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Index"}


def kind_of(variable: Variable) -> str:
    """The name of the op that makes a variable, for recognising a form. No rule goes by it."""
    op = variable.owner and variable.owner.op
    return type(getattr(op, "core_op", op)).__name__


def unshuffled(variable: Variable) -> Variable:
    """What a variable was before any of its axes were moved, added or dropped."""
    while kind_of(variable) == "DimShuffle":
        variable = variable.owner.inputs[0]
    return variable
