"""Plain tensors in the place of the variables of `pymc.dims`, whose axes go by name."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pmstack.backends.pymc.graph import walk


def as_tensor(variable: Variable, template: Variable | None = None) -> TensorVariable:
    """A plain tensor, with its axes in the order of `template`'s dims if there is one."""
    if not hasattr(variable.type, "dims"):
        return variable
    order = [dim for dim in getattr(template, "dims", variable.dims) if dim in variable.dims]
    return pt.as_tensor(variable.transpose(*order).values)


def as_plain_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """The same graph, from plain tensors to plain tensors."""
    outputs = [as_tensor(output) for output in outputs]
    plain = {v: as_tensor(v).type(v.name) for v in inputs if hasattr(v.type, "dims")}
    if plain:
        from pytensor.xtensor import as_xtensor

        wrapped = {v: as_xtensor(tensor, dims=v.type.dims) for v, tensor in plain.items()}
        outputs = walk.rewritten(outputs, wrapped)
    return [plain.get(v, v) for v in inputs], outputs
