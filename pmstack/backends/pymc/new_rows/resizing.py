"""Give a random variable other sizes."""

import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import constant_fold
from pytensor.graph import Apply, Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from pmstack.backends.pymc.graph import walk


def resized(rv: Variable, sizes: list[Variable]) -> Variable:
    """A random variable with other sizes.

    PyMC resizes a `CustomDist(dist=)` with the parameters that it was first given.
    """
    new = change_dist_size(rv, sizes)
    if not isinstance(rv.owner.op, CustomSymbolicDistRV):
        return walk.rewritten([new], {}, _shape_without_drawing)[0]
    size, *rest = zip(new.owner.inputs, rv.owner.inputs, strict=True)
    inputs = (fresh if isinstance(current.type, RandomType) else current for fresh, current in rest)
    return new.owner.op(size[0], *inputs)


def _shape_without_drawing(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A `walk.Rewrite` that takes a random variable's shape from its size and parameters.

    A resized mixture asks its old components for their shape, which no longer fits the data.
    """
    drawn = inputs[0].owner if isinstance(node.op, Shape) else None
    if drawn is None or not isinstance(drawn.op, RandomVariable) or not inputs[0].ndim:
        return None
    lengths = constant_fold(list(inputs[0].shape), raise_not_constant=False)
    return [pt.stack([pt.cast(length, "int64") for length in lengths])]
