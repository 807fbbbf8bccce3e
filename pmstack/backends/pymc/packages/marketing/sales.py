"""An MMM's likelihood, moved from its scaled target to the sales themselves.

Each family here is closed under a change of units, so the Jacobian is in the new density.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import constant_value, walk
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.errors import InputError
from pmstack.runtime import Array, Floats

# By the name of an op: which of its parameters, in the op's order, have the outcome's units.
_IN_UNITS = {
    "GammaRV": (1,),
    "InvGammaRV": (1,),
    "LaplaceRV": (0, 1),
    "NormalRV": (0, 1),
    "StudentTRV": (1, 2),
    "TruncatedNormalRV": (0, 1, 2, 3),
}
# Among an op's inputs, the parameters come after a generator and a size.
_FIRST = 2


def of_sales(
    model: pm.Model, dims: Sequence[str], rv: Variable, scaled: Array
) -> tuple[Variable, Array]:
    """The distribution and the values of the sales. `rv` is of plain tensors, along `dims`."""
    scale, sales = (_along(model, name, dims) for name in ("target_scale", "target_data"))
    if not np.all((scale > 0) & np.isfinite(scale)):
        raise InputError(
            "the scale of its target is not positive everywhere, as for a series of zeros. Fit it "
            "without that series, or with a scale that all share."
        )
    if not np.allclose(scaled * scale, sales, rtol=1e-6, atol=0):
        raise InputError(
            "what it observes is not its target over the target's scale. Pass "
            "pmstack.Fit(mmm.idata, mmm.model, transform=...), with the function that it is."
        )
    if walk.op_class(rv) is ps.Clip:  # a value at a bound must stay there to the last digit
        return _censored(rv, scale), scaled * scale
    return _rescaled(rv, scale), sales


def labelled(model: pm.Model, name: str) -> xr.DataArray:
    """The values of one of its inputs."""
    dims = model[name].type.dims
    coords = {dim: list(model.coords[dim]) for dim in dims}
    return xr.DataArray(constant_value(model[name]), coords, dims)


def _along(model: pm.Model, name: str, dims: Sequence[str]) -> Floats:
    """An input with the outcome's axes, of length 1 where it has not that dim."""
    values = labelled(model, name)
    values = values.expand_dims([dim for dim in dims if dim not in values.dims])
    return values.transpose(*dims).values.astype(float)


def _rescaled(rv: Variable, scale: Floats) -> Variable:
    if np.all(scale == 1):
        return rv
    kind, inputs = kind_of(rv), list(rv.owner.inputs)
    if kind == "LogNormalRV":
        inputs[_FIRST] += np.log(scale)
    elif kind in _IN_UNITS:
        for at in _IN_UNITS[kind]:
            inputs[_FIRST + at] *= scale
    else:
        raise InputError(
            f"its likelihood, a {kind.removesuffix('RV')}, cannot be moved to the scale of its "
            "sales. Fit it with a target scale of 1, or pass pmstack.Fit(mmm.idata, mmm.model) to "
            "stack it with MMMs of the same scale."
        )
    return rv.owner.op.make_node(*inputs).default_output()


def _censored(clipped: Variable, scale: Floats) -> Variable:
    """`pymc.dims` clips a variable, and puts the variable itself for a bound that is absent."""
    rv, *ends = clipped.owner.inputs
    lower, upper = (None if end is rv else pt.as_tensor(end * scale) for end in ends)
    return pm.Censored.dist(_rescaled(rv, scale), lower, upper)
