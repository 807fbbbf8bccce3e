"""The pieces of a generated model's linear predictor.

    predictor := branch [+ branch]
    branch    := parameters, any VECTOR pieces, one SPREAD piece, any ROWS pieces

A VECTOR piece maps a vector of `WIDTH` numbers to another, a SPREAD piece maps it to a number for
each row, and a ROWS piece maps those to others. Each takes a `Builder` and the value so far, and
keeps it of the order of 1. To cover another op, add a piece: it gets a test of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor import ifelse
from pytensor.scan.utils import until

from tests.backends.pymc.generated.builder import WIDTH

VECTOR, SPREAD, ROWS = "vector", "spread", "rows"
INTEGERS = ("int8", "uint8", "int16", "int32", "int64")
REPEATED = np.array([0, 2, 0, 2, 3])


class Piece(NamedTuple):
    """A step of the predictor.

    Attributes
    ----------
    couples_rows : bool
        A row's value depends on other rows, so that new rows may be refused.
    summarises_rows : bool
        At new rows pmstack holds a summary at its fitted value, where `pm.set_data` would not.
    compiled : bool
        The op's Python code raises, so that only compiled code gives the truth.
    """

    kind: str
    apply: Callable
    couples_rows: bool = False
    summarises_rows: bool = False
    compiled: bool = False


PIECES: dict[str, Piece] = {}


def piece(kind, **properties):
    def register(function):
        PIECES[function.__name__] = Piece(kind, function, **properties)
        return function

    return register


def _scan(step, **options):
    return pytensor.scan(step, return_updates=False, **options)


def _square(b, v):
    """A full matrix, whose triangles differ and are far from singular."""
    return pt.outer(pt.tanh(v), pt.tanh(b.real(WIDTH))) / 2 + b.floats(2 * np.eye(WIDTH))


def _covariance(b, v):
    return pt.outer(pt.tanh(v), pt.tanh(v)) + b.scale() * b.floats(np.eye(WIDTH))


# Indexing by parameters


@piece(VECTOR)
def index_by_a_switch(b, v):
    return v / 2 + v[pt.switch(b.gate() > 0, 1, b.pick(0, -1))]


@piece(VECTOR)
def index_by_integers(b, v):
    return v[b.integer(1, [0, 2, 3, -1], WIDTH)] + v / 2


@piece(VECTOR)
def index_by_argmax(b, v):
    return v / 2 + b.real(WIDTH)[b.pick(pt.argmax, pt.argmin)(v)]


@piece(VECTOR)
def index_by_a_mask(b, v):
    return v + v[b.gate(WIDTH) > 0].sum() / 2


@piece(VECTOR)
def slice_to_a_parameter(b, v):
    return v + v[: pt.switch(b.gate() > 0, 2, 3)].sum() / 2


@piece(VECTOR)
def index_a_matrix(b, v):
    matrix, at, order = _square(b, v), (b.gate() < 0).astype("int64"), np.array([3, 0, 0, 1])
    return v + b.pick(matrix[at], matrix[:, at], matrix[order, at], matrix[order, order[::-1]]) / 2


@piece(VECTOR)
def reverse_or_roll(b, v):
    return b.pick(v[::-1], pt.roll(v, 1), pt.tile(v[::2], 2), pt.repeat(v[1::2], 2))


# Branches


@piece(VECTOR)
def switch(b, v):
    return pt.switch(b.gate(*b.pick((), (WIDTH,))) > 0, v, 1 - v / 2)


@piece(VECTOR)
def switch_away_from_nan(b, v):
    gate = b.gate(WIDTH)
    return v + pt.switch(gate > 0, pt.log(gate), gate)


@piece(VECTOR)
def lazy_branch(b, v):
    return ifelse(b.gate() > 0, pt.sin(v), pt.cos(v))


@piece(VECTOR)
def clip_and_round(b, v):
    gate = b.gate(WIDTH)
    steps = pt.floor(gate), pt.ceil(gate), pt.round(gate), pt.trunc(gate), gate % 2, gate // 2
    return pt.clip(v, -1, 1) + v / 4 + b.pick(*steps) / 2


@piece(VECTOR)
def logic(b, v):
    p, q = b.gate(WIDTH) > 0, b.gate(WIDTH) > 0
    return v + b.pick(p & q, p | ~q, p ^ q, pt.eq(p, q), pt.all(p), pt.any(~p))


# Stacks and joins


def _stacked(b, dtype):
    gate = b.gate(WIDTH)
    return pt.stack([(gate[i] > 0).astype(dtype) for i in range(WIDTH)])


@piece(VECTOR)
def stack_booleans(b, v):
    return v + _stacked(b, "bool")


@piece(VECTOR)
def stack_small_numbers(b, v):
    return v + _stacked(b, b.pick(*INTEGERS, "float32"))


@piece(VECTOR)
def stack_mixed_types(b, v):
    return v / 2 + pt.stack([v[2], b.gate() > 0, np.int8(-1), (b.gate() < 0).astype("float32")])


@piece(VECTOR)
def join_types(b, v):
    flags, dtypes = b.gate(WIDTH) > 0, ("bool", *INTEGERS, "float32")
    parts = [flags[1:].astype(b.pick(*dtypes)), (~flags[:1]).astype(b.pick(*dtypes))]
    return v + pt.concatenate(parts)


@piece(VECTOR)
def join_matrices(b, v):
    parts = [v.reshape((2, 2)), b.floats([[1, 0], [0, -1]]), (b.gate(2, 2) > 0)]
    return pt.concatenate(parts, axis=b.pick(0, 1, -1)).reshape((3, WIDTH)).mean(axis=0)


@piece(VECTOR)
def small_integers_wrap(b, v):
    hundred = (b.gate(WIDTH) < 0).astype("int8") * np.int8(100)
    return v + (hundred + hundred).astype(v.dtype) / 64


# Cumulative ops


@piece(VECTOR)
def cumulative_sum(b, v):
    return pt.cumsum(v) / 2


@piece(VECTOR)
def cumulative_product(b, v):
    return pt.cumprod(1 + pt.tanh(v) / 3)


@piece(VECTOR)
def cumulative_product_of_coins(b, v):
    return v + pt.cumprod(b.coins(WIDTH))


@piece(VECTOR)
def cumulative_flags(b, v):
    flags = (b.gate(WIDTH) < 0).astype(b.pick("int8", "int64", "float32"))
    return v + b.pick(pt.cumsum, pt.cumprod)(flags).astype(v.dtype) / 2


@piece(VECTOR)
def cumulative_in_a_matrix(b, v):
    accumulate = b.pick(pt.cumsum, pt.cumprod)
    return accumulate(pt.cos(v).reshape((2, 2)), axis=b.pick(0, 1, -1, None)).ravel()


# Setting and incrementing


@piece(VECTOR)
def increment_repeated(b, v):
    return pt.inc_subtensor(v[REPEATED], b.real(*b.pick((), (len(REPEATED),))) / 2)


@piece(VECTOR)
def increment_ignoring_duplicates(b, v):
    """The amounts are 0 in the usual draws, where the option then makes no difference."""
    amounts = pt.minimum(b.gate(), 0)
    if b.pick(True, False):
        return pt.inc_subtensor(v[REPEATED], amounts, ignore_duplicates=True)
    part = v.reshape((2, 2))[REPEATED // 2, REPEATED % 2]
    return pt.inc_subtensor(part, amounts, ignore_duplicates=True).ravel()


@piece(VECTOR)
def set_repeated(b, v):
    return pt.set_subtensor(v[REPEATED], b.real(len(REPEATED))) + v / 2


@piece(VECTOR)
def update_a_slice(b, v):
    part = v[b.pick(slice(1, 3), slice(None, None, -2), slice(-2, None))]
    return b.pick(pt.set_subtensor, pt.inc_subtensor)(part, b.real(*b.pick((), (2,))))


@piece(VECTOR)
def update_at_a_parameter(b, v):
    at = pt.switch(b.gate(*b.pick((), (3,))) > 0, 0, 2)
    return b.pick(pt.set_subtensor, pt.inc_subtensor)(v[at], b.real() / 2)


@piece(VECTOR)
def update_under_a_mask(b, v):
    return b.pick(pt.set_subtensor, pt.inc_subtensor)(v[b.gate(WIDTH) < 0], b.real())


# Reductions and sorts


@piece(VECTOR)
def reduce(b, v):
    reduction = b.pick(pt.sum, pt.prod, pt.max, pt.min, pt.mean, pt.var, pt.logsumexp)
    return v + reduction(_square(b, v) / 2, axis=b.pick(0, 1, -1, None)) / 4


@piece(VECTOR)
def reduce_flags(b, v):
    flags = (b.gate(2, WIDTH) > 0).astype(b.pick("bool", "int8", "uint8"))
    return v + b.pick(pt.sum, pt.prod, pt.max, pt.min, pt.all, pt.any)(flags, axis=0)


@piece(VECTOR)
def softmax(b, v):
    normalise = b.pick(pt.special.softmax, pt.special.log_softmax)
    return normalise(v.reshape((2, 2)), axis=b.pick(0, 1, None)).ravel()


@piece(VECTOR)
def sort(b, v):
    return pt.sort((v + b.real(WIDTH)).reshape((2, 2)), axis=b.pick(0, 1)).ravel() / 2


@piece(VECTOR)
def argsort(b, v):
    return v[pt.argsort(b.real(WIDTH))]


# Linear algebra


@piece(VECTOR)
def matrix_product(b, v):
    matrix = _square(b, v) / 2
    return b.pick(matrix @ v, v @ matrix, (matrix @ matrix.T)[1], pt.einsum("ij,i->j", matrix, v))


@piece(VECTOR)
def batched_product(b, v):
    return (b.real(2, 2, 2) @ v.reshape((2, 2, 1))).ravel()


@piece(VECTOR)
def product_of_flags(b, v):
    dtype = b.pick("bool", "int8")
    return v + pt.dot((b.gate(WIDTH, 2) > 0).astype(dtype), (b.gate(2) > 0).astype("int8"))


@piece(VECTOR)
def cholesky(b, v):
    return pt.linalg.cholesky(_covariance(b, v), lower=b.pick(True, False)) @ b.real(WIDTH) / 2


@piece(VECTOR)
def triangular_solve(b, v):
    """What should be ignored, the other triangle or the diagonal, matters only in rare draws."""
    lower, unit = b.pick(True, False), b.pick(True, False)
    triangle = (pt.tril if lower else pt.triu)(_square(b, v) / 2, -1 if lower else 1)
    matrix = triangle + b.floats(np.eye(WIDTH)) - pt.minimum(b.gate(), 0) / 2
    options = {"lower": lower, "unit_diagonal": unit, "trans": b.pick(0, 1)}
    if b.pick(True, False):
        return pt.linalg.solve_triangular(matrix, v, b_ndim=1, **options)
    return pt.linalg.solve_triangular(matrix, pt.outer(v, v), b_ndim=2, **options)[:, 1]


@piece(VECTOR)
def cholesky_solve(b, v):
    lower = b.pick(True, False)
    factor = pt.linalg.cholesky(_covariance(b, v), lower=lower)
    return pt.linalg.cho_solve((factor, lower), v, b_ndim=1)


@piece(VECTOR)
def solve(b, v):
    assumed = b.pick("gen", "sym", "pos")
    matrix = _square(b, v) if assumed == "gen" else _covariance(b, v)
    return pt.linalg.solve(matrix, v, assume_a=assumed, b_ndim=1)


@piece(VECTOR)
def determinant_and_diagonal(b, v):
    matrix = _square(b, v) / 2
    return v + b.pick(pt.linalg.det(matrix), pt.diag(matrix), pt.linalg.inv(matrix)[0]) / 2


# Powers and functions


@piece(VECTOR)
def fixed_power(b, v):
    return (1 + pt.tanh(v) / 3) ** b.pick(2, 3, -1, -2, 0.5, -0.5, 1.5) * b.gate() ** b.pick(2, 3)


@piece(VECTOR)
def integer_power(b, v):
    return v + b.pick(2, -1, 0) ** b.integer(1, [0, 2]) - 1


@piece(VECTOR)
def real_to_an_integer_power(b, v):
    return v + b.gate(WIDTH) ** b.integer(1, [-2, -1, 0, 3])


@piece(VECTOR, compiled=True)
def negative_integer_power(b, v):
    return v + 2 ** b.integer(1, [-1])


@piece(VECTOR)
def integer_division(b, v):
    count = b.integer(4, [-5, -1, 3], WIDTH)
    return v + b.pick(count // 3, count % 3, abs(count) // -2)


@piece(VECTOR)
def special_function(b, v):
    positive = b.pick(pt.gammaln, pt.psi, pt.log, pt.log1p, pt.sqrt, pt.log2)
    anywhere = b.pick(pt.erf, pt.erfc, pt.softplus, pt.sigmoid, pt.arctan, pt.tanh)
    return anywhere(v) + positive(b.scale(WIDTH)) / 2


# Scans


@piece(VECTOR)
def scan_over_a_vector(b, v):
    def step(shock, level, rho):
        return rho * level + shock / 2

    options = {"non_sequences": [b.share()], "go_backwards": b.pick(False, True)}
    return _scan(step, sequences=[v], outputs_info=[v[0]], **options)


@piece(VECTOR)
def scan_with_two_lags(b, v):
    def step(older, newer):
        return pt.sin(newer) - older / 2

    return v / 2 + _scan(step, outputs_info=[{"initial": v[:2], "taps": [-2, -1]}], n_steps=WIDTH)


@piece(VECTOR)
def scan_until(b, v):
    """It stops after two steps in the usual draws, and after five or more in the rare ones."""

    def step(total, stride):
        return total + stride, until(total + stride > 1.35)

    gate = b.gate()
    stride = pt.switch(gate > 0, gate, -gate / 4)
    totals = _scan(step, outputs_info=[pt.zeros_like(gate)], non_sequences=[stride], n_steps=9)
    return v + b.pick(totals[-1], totals.sum() / 4, totals.mean())


# From a vector to the rows


@piece(SPREAD)
def regression(b, v):
    return b.design @ v


@piece(SPREAD)
def regression_on_booleans(b, v):
    return b.design @ _stacked(b, "bool") + v.mean()


@piece(SPREAD)
def regression_by_a_sum(b, v):
    return (b.design * v).sum(axis=b.pick(1, -1))


@piece(SPREAD)
def group_effects(b, v):
    return v[b.group] + b.real(WIDTH)[b.group] * b.x


@piece(SPREAD)
def column_by_a_parameter(b, v):
    return b.design[:, pt.switch(b.gate() > 0, 0, 2)] + v.mean()


@piece(SPREAD)
def class_by_a_threshold(b, v):
    return v[(b.x > b.real()).astype(b.pick(*INTEGERS))]


@piece(SPREAD)
def stacked_columns(b, v):
    return pt.stack([b.x, b.x > 0, b.dose / 2, pt.ones_like(b.x)], axis=1) @ v / 2


@piece(SPREAD)
def hidden_layer(b, v):
    return pt.tanh(b.design @ b.real(WIDTH, WIDTH)) @ v / 2


# From rows to rows


@piece(ROWS)
def change_point(b, rows):
    return pt.switch(b.x > b.gate() / 2, rows, b.real() - rows)


@piece(ROWS)
def lazy_branch_of_rows(b, rows):
    return ifelse(b.gate() > 0, pt.sin(rows), pt.cos(rows))


@piece(ROWS)
def power_of_a_dose(b, rows):
    return rows + b.dose ** (1 + b.share()) / 3


@piece(ROWS)
def exactly_one_at_no_dose(b, rows):
    return rows + pt.eq(pt.exp(-b.scale() * b.dose), 1)


@piece(ROWS)
def log_of_a_dose(b, rows):
    """The logarithm is -inf for the controls, and the sigmoid of that is 0."""
    return rows + pt.sigmoid(pt.log(b.dose) + b.real())


@piece(ROWS)
def best_of_each_row(b, rows):
    scores = b.design * b.real(WIDTH)
    return rows + b.pick(scores.max(axis=1), pt.sort(scores)[:, 1], pt.cumsum(scores, axis=1)[:, 2])


@piece(ROWS, couples_rows=True)
def cumulative_sum_of_rows(b, rows):
    return pt.arcsinh(pt.cumsum(rows) / 8)


@piece(ROWS, couples_rows=True)
def cumulative_product_of_rows(b, rows):
    return rows + pt.cumprod(1 - pt.sigmoid(rows) / 50)


@piece(ROWS, couples_rows=True)
def scan_over_rows(b, rows):
    def step(shock, level, rho):
        return rho * level + (1 - rho) * shock

    start = pt.zeros((), rows.dtype)
    return _scan(step, sequences=[rows], outputs_info=[start], non_sequences=[b.share()])


@piece(ROWS, summarises_rows=True)
def centred_in_rare_draws(b, rows):
    return rows + pt.minimum(b.gate(), 0) * b.pick(pt.mean, pt.max)(rows)


@piece(ROWS, couples_rows=True)
def reversed_in_rare_draws(b, rows):
    return pt.switch(b.gate() > 0, rows, rows[::-1])
