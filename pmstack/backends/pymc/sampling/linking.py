"""Make a model ready for nutpie, so that PyTensor's cache can serve all that is compiled.

nutpie wraps a model's code in C functions of its own making, which numba must optimise anew in each
process, with all that they wrap. That takes seconds, where loading the code takes a tenth of one.
So the code is handed to `callbacks` instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, clone_replace
from pytensor.graph.traversal import graph_inputs

from pmstack.backends.pymc.graph import as_tensor, log_fallback
from pmstack.backends.pymc.model import private
from pmstack.backends.pymc.sampling import callbacks
from pmstack.errors import first_line
from pmstack.runtime import Array, Draws, Floats

# The releases of nutpie whose C functions `callbacks` is known to match.
_KNOWN_NUTPIE = "0.16."


def for_nutpie(
    model: pm.Model, changing: Sequence[SharedVariable], example: Draws
) -> CompiledPyMCModel:
    """The model as nutpie samples it, with no starting points yet.

    Only the shared variables in `changing` can be set afterwards, and all must be set at once.
    `example` has a value of each free variable, and of each value variable.
    """
    if nutpie.__version__.startswith(_KNOWN_NUTPIE):
        try:
            return _linked(model, changing, example)
        except Warning:  # made an error by the caller, and nutpie would meet it too
            raise
        except Exception as error:
            log_fallback("linking a model, to nutpie's compiling", first_line(error))
    return nutpie.compile_pymc_model(model, var_names=[rv.name for rv in model.free_RVs])


@dataclass(frozen=True)
class _Linked(CompiledPyMCModel):
    """`addresses` are those of its two functions, and `names` those of what can change."""

    user_data: Floats
    addresses: tuple[int, int] = field(kw_only=True)
    names: list[str] = field(kw_only=True)

    def with_data(self, **updates: Array) -> "_Linked":
        values = _packed([updates[name] for name in self.names])
        return replace(self, user_data=callbacks.user_data(*self.addresses, values))


def _linked(model: pm.Model, changing: Sequence[SharedVariable], example: Draws) -> _Linked:
    private.make_symbols_unique()
    point, values = pt.dvector("point"), pt.dvector("values")
    shapes = [example[variable.name].shape for variable in model.value_vars]
    pieces = zip(model.value_vars, _slices(shapes), shapes, strict=True)
    inputs = {variable: _as(variable, point[span], shape) for variable, span, shape in pieces}
    inputs |= _unpacked(values, changing)

    def compiled(outputs: Sequence[Variable]) -> Any:
        vector = pt.concatenate([_flat(output) for output in outputs])
        shared = (v for v in graph_inputs([vector]) if isinstance(v, SharedVariable))
        arrays = {v: v.get_value() for v in shared if hasattr(v.type, "dtype")}
        constants = {v: v.type.make_constant(array) for v, array in arrays.items()}
        with model:  # which says whether bounds are checked
            return compile_function(
                [point, values],
                [clone_replace(vector, constants | inputs)],
                mode="NUMBA",
                on_unused_input="ignore",
            ).vm.jit_fn

    log_density = rewrite_pregrad(model.logp())
    density = compiled([*pt.grad(log_density, model.value_vars), log_density])
    draw = compiled(model.replace_rvs_by_values(model.free_RVs))
    names = [rv.name for rv in model.free_RVs]
    draw_shapes = [example[name].shape for name in names]
    logp, expand = callbacks.compiled()
    known: dict[str, Any] = {
        "compiled_logp_func": logp,
        "compiled_expand_func": expand,
        "logp_func": density,
        "expand_func": draw,
        "addresses": (callbacks.address_of(density), callbacks.address_of(draw)),
        "names": [variable.name for variable in changing],
        "_n_dim": sum(map(math.prod, shapes)),
        "n_expanded": sum(map(math.prod, draw_shapes)),
        "shape_info": (names, _slices(draw_shapes), draw_shapes),
        "_shapes": dict(zip(names, draw_shapes, strict=True)),
        "_coords": {},
        "dims": {},
    }
    # The other fields differ between releases, and only serve nutpie's own `with_data`.
    others: dict[str, Any] = dict.fromkeys(one.name for one in fields(_Linked))
    present = {variable.name: variable.get_value() for variable in changing}
    return _Linked(**others | known).with_data(**present)


def _packed(arrays: Sequence[Array]) -> Floats:
    """Where each array starts and where the last ends, and then all of them."""
    edges = np.cumsum([len(arrays) + 1, *(array.size for array in arrays)])
    return np.concatenate([edges, *(array.ravel() for array in arrays)], dtype=float)


def _unpacked(values: Variable, variables: Sequence[Variable]) -> dict[Variable, Variable]:
    """The inverse of `_packed`. Each variable has a fixed shape, or is a vector."""
    edges = values[: len(variables) + 1].astype("int64")
    return {
        variable: _as(
            variable,
            values[edges[at] : edges[at + 1]],
            tuple(-1 if length is None else length for length in variable.type.shape),
        )
        for at, variable in enumerate(variables)
    }


def _as(variable: Variable, flat: Variable, shape: tuple[int, ...]) -> Variable:
    return variable.type.filter_variable(flat.reshape(shape).astype(variable.dtype))


def _flat(variable: Variable) -> Variable:
    return as_tensor(variable).ravel().astype("float64")


def _slices(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    edges = list(accumulate(map(math.prod, shapes), initial=0))
    return list(map(slice, edges, edges[1:]))
