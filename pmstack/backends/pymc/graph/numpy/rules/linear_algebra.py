"""Rules for matrix products, convolutions, Cholesky factors and triangular solves."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pytensor.tensor.math import Dot
from pytensor.tensor.signal.conv import Convolve1d
from scipy.linalg import get_lapack_funcs

from pmstack.backends.pymc.graph.numpy.looped import Looped
from pmstack.backends.pymc.graph.numpy.rules.table import Call, Function, rule
from pmstack.backends.pymc.graph.op_classes import Cholesky, SolveTriangular
from pmstack.runtime import Array

# Up to this size, a loop over a matrix's rows is quicker than one over the matrices.
_SMALL_MATRIX = 20


@rule(Dot, stacks=True)
def dot(call: Call) -> Function | None:
    (left_ndim, right_ndim), dtype, shape = map(np.ndim, call.inputs), call.dtype, call.shape
    if dtype.kind != "f":
        return None

    def multiply(left: Array, right: Array) -> Array:
        left = left[:, :, None] if left_ndim == 1 else left
        right = right[..., None] if right_ndim == 1 else right
        product = _matmul(np.asarray(left, dtype), np.asarray(right, dtype))
        return product.reshape(product.shape[:2] + shape)

    return multiply


def _matmul(left: Array, right: Array) -> Array:
    """`matmul`, as one large product where many vectors meet the same matrix."""
    if left.ndim == 4 and right.shape[-1] == 1 and left.shape[1] == 1:
        matrices, vectors = left[:, 0].mT, right[..., 0]
        if len(matrices) > 1:
            return (vectors @ matrices)[..., None]
        product = vectors.reshape(-1, vectors.shape[2]) @ matrices[0]
        return product.reshape(*right.shape[:2], -1, 1)
    if left.ndim == 4 and right.shape[:2] == (1, 1):
        return (left.reshape(-1, left.shape[3]) @ right[0, 0]).reshape(*left.shape[:3], -1)
    return left @ right


@rule(Convolve1d, may_vary=(0, 1), stacks=True)
def convolve(call: Call) -> Function | None:
    is_full, dtype = np.asarray(call.inputs[2]), call.dtype
    if dtype.kind != "f" or is_full.size != 1:
        return None

    def slide(first: Array, second: Array, _: Array) -> Array:
        kernel, series = sorted([first, second], key=lambda values: values.shape[-1])
        width = kernel.shape[-1]
        if is_full.item():
            series = np.pad(series, [(0, 0)] * (series.ndim - 1) + [(width - 1, width - 1)])
        windows = sliding_window_view(np.asarray(series, dtype), width, axis=-1)
        return np.asarray(np.einsum("...tk,...k->...t", windows, kernel[..., ::-1]), dtype)

    return slide


@rule(Cholesky, knows=("lower", "overwrite_a"), stacks=True)
def cholesky(call: Call) -> Function:
    upper, dtype, one_by_one = not call.op.lower, call.dtype, Looped(call.node, call.example)

    def factorise(matrices: Array) -> Array | list[Array]:
        try:
            return np.asarray(np.linalg.cholesky(matrices, upper=upper), dtype)
        except np.linalg.LinAlgError:  # NumPy refuses the whole block for one bad matrix
            return one_by_one(matrices)

    return factorise


@rule(SolveTriangular, knows=("lower", "unit_diagonal", "b_ndim", "overwrite_b"), stacks=True)
def solve_triangular(call: Call) -> Function | None:
    if call.op.unit_diagonal or call.dtype.kind != "f":
        return None
    lower, is_vector, dtype = call.op.lower, call.op.b_ndim == 1, call.dtype
    method = _by_substitution if call.inputs[0].shape[-1] <= _SMALL_MATRIX else _by_lapack

    def solve(matrices: Array, b: Array) -> Array:
        b = b[..., None] if is_vector else b
        shape = np.broadcast_shapes(matrices.shape[:-2], b.shape[:-2]) + b.shape[-2:]
        out = method(np.asarray(matrices, dtype), np.broadcast_to(b, shape).astype(dtype), lower)
        singular = (matrices.diagonal(0, -2, -1) == 0).any(axis=-1)
        out = np.where(singular[..., None, None], np.nan, out) if singular.any() else out
        return out[..., 0] if is_vector else out

    return solve


def _by_substitution(matrices: Array, b: Array, lower: bool) -> Array:
    """One unknown at a time, for all matrices at once. It overwrites `b`."""
    size = matrices.shape[-1]
    for row in range(size) if lower else reversed(range(size)):
        later = slice(row + 1, None) if lower else slice(row)
        b[..., row, :] /= matrices[..., row, row, None]
        b[..., later, :] -= matrices[..., later, row, None] * b[..., row, None, :]
    return b


def _by_lapack(matrices: Array, b: Array, lower: bool) -> Array:
    """One call for each matrix, with all the right-hand sides that share it as further columns."""
    size, (trtrs,) = matrices.shape[-1], get_lapack_funcs(["trtrs"], [matrices])
    shared = [axis for axis, length in enumerate(matrices.shape[:-2]) if length == 1]
    last = list(range(-len(shared), 0))
    moved, each_matrix = np.moveaxis(b, shared, last), matrices.reshape(-1, size, size)
    pairs = zip(each_matrix, moved.reshape(len(each_matrix), size, -1), strict=True)
    solved = np.array([trtrs(matrix, columns, lower=lower)[0] for matrix, columns in pairs])
    return np.moveaxis(solved.reshape(moved.shape), last, shared)
