"""Each rule against its op's own code, with no audit and no fallback to hide behind."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.signal import convolve1d
from pytensor.tensor.subtensor import AdvancedIncSubtensor
from scipy import special

from pmstack.backends.pymc.graph import Graph
from pmstack.backends.pymc.graph.numpy.rules import elementwise, table

RNG = np.random.default_rng(0)
v, m, big = (pt.tensor(n, shape=s) for n, s in (("v", (4,)), ("m", (4, 4)), ("big", (25, 25))))
k = pt.tensor("k", shape=(3,), dtype="int64")
INPUTS = [v, m, big, k]
POINTS = [RNG.normal(size=(3, 2, *x.type.shape)) for x in INPUTS[:3]]
POINTS.append(RNG.integers(-4, 4, (3, 2, 3)))
REPEATED, DATA = np.array([1, 3, 1]), RNG.normal(size=(25, 4))
COVARIANCE, STACK = m @ m.T + np.eye(4), pt.stack([m, m.T]) + 5 * np.eye(4)


def solve(matrix, b, **options):
    return pt.linalg.solve_triangular(matrix + 9 * np.eye(matrix.type.shape[-1]), b, **options)


# A case for each rule, and for each value of a property. Those with a rule must not loop.
RULED = {
    "ufuncs": pt.exp(v) * pt.gammaln(abs(m) + 1) - pt.erf(v),
    "small integers": pt.log(abs(k).astype("int8") + np.int8(1)),
    "booleans": (v > 0) & (m < 0) | pt.eq(v, m),
    "float32": pt.sqrt(abs(v).astype("float32")) / np.float32(3),
    "softplus": pt.softplus(30 * m),
    "log1mexp": pt.log1mexp(-abs(m)),
    "clip with crossed bounds": pt.clip(m, v, -v),
    "no NumPy function": pt.round(3 * m, mode="half_away_from_zero"),
    "switch": pt.switch(v > 0, m, k[0]),
    "switch by the data": pt.switch(pt.as_tensor(np.ones((4, 4), bool)), v, m),
    "fill": pt.fill(m, v),
    "sum": m.sum(axis=0) + (v > 0).sum() + m.sum(),
    "product": m.prod(axis=1) + k.prod(),
    "extremes": m.max(axis=0) - m.min(),
    "extremes of one sign": (-abs(m)).max(axis=0) + abs(m).min(axis=1) + (-abs(k) - 1).max(),
    "all and any": pt.all(m > -1, axis=1) ^ pt.any(m > 1, axis=0),
    "cumsum": m.cumsum(axis=0) + m.cumsum()[:4],
    "cumprod": m.cumprod(axis=1) + k.cumprod()[-1],
    "sort": pt.sort(m) + 2 * pt.sort(m, axis=0, kind="stable") + pt.sort(m, axis=None)[:4],
    "sorted integers": pt.sort(k, kind="heapsort") + pt.sort(k > 0, kind="mergesort"),
    "softmax": pt.special.softmax(m, axis=0) + pt.special.log_softmax(m, axis=None),
    "gradient of a softmax": pt.grad((pt.special.softmax(m, axis=0) * v[:, None]).sum(), m),
    "gradient of a diagonal": pt.grad(pt.log(abs(pt.diagonal(m))).sum(), m),
    "views": pt.specify_shape(pytensor.gradient.zero_grad(v), (4,)),
    "reshape": m.reshape((2, -1)).T[:, None].squeeze(1),
    "broadcast": pt.broadcast_to(v, (2, 4)),
    "stacked booleans": pt.stack([v[0] > 0, v[1] > 0, v[2] > 0]),
    "stacked small integers": pt.stack(list(k.astype("int8")) * 50),
    "joined booleans": pt.concatenate([m > 0, v[None] > 0]),
    "joined types": pt.concatenate([k, v, np.ones(2, "float32")]),
    "slices": m[::-2, 1:],
    "diagonal": pt.diagonal(m, 1),
    "split": pt.split(m, [1, 3], n_splits=2, axis=1)[1],
    "repeat": pt.repeat(v, np.array([2, 0, 1, 3])),
    "fixed indices": m[REPEATED, [0, 0, 2]] + m[:, REPEATED][0] + v[np.arange(4) > 0],
    "varying indices": m[k],
    "data at varying indices": pt.as_tensor(DATA[:4])[k],
    "set": m[REPEATED].set(v),
    "set booleans": (m > 0)[1:].set(v > 0),
    "increment": m[REPEATED].inc(m[:3]) + m[1:, 0].inc(v[0]),
    "increment of data": pt.zeros((4, 4))[REPEATED, [0, 1, 0]].inc(v[1:]),
    "products": pt.dot(DATA, v)[:4] + pt.dot(v, m) + pt.dot(m, v) + pt.dot(v, v) + m @ DATA[:4],
    "stacked products": STACK @ m,
    "convolutions": convolve1d(v, m[0, :2], "valid") + convolve1d(v[:2], DATA[0], "valid"),
    "stacked convolutions": convolve1d(m, v[:3], "full") + convolve1d(v[:2], DATA[:5].T, "full"),
    "lower factor": pt.linalg.cholesky(COVARIANCE + pt.triu(m, 1)),
    "upper factor": pt.linalg.cholesky(COVARIANCE + pt.tril(m, -1), lower=False),
    "no factor": pt.linalg.cholesky(m + m.T + 3 * np.eye(4)),
    "small solves": solve(m, v, lower=True) + solve(m, m, lower=False),
    "stacked solves": solve(STACK, v, lower=True, b_ndim=1),
    "large solves": solve(big, DATA @ v, lower=True)[:, None] + solve(big, DATA @ m, lower=False),
    "singular solve": pt.linalg.solve_triangular(m * (m > -1), v, lower=True),
}
LOOPED = {
    "ignored duplicates": pt.inc_subtensor(m[REPEATED, [0, 1, 0]], v[1:], ignore_duplicates=True),
    "unit diagonal": solve(m, v, lower=True, unit_diagonal=True),
    "varying place": m[k[0], 1:].set(v[1:]),
    "no rule": pt.argsort(v),
}


def interpreter_of(output):
    graph = Graph(INPUTS, [output], stabilise=False)
    return graph.fast_path([values[0, 0] for values in POINTS]).whole


def require_own_values(output, interpreter):
    plain = pytensor.compile.Mode("py", "minimum_compile")
    function = pytensor.function(INPUTS, output, mode=plain, on_unused_input="ignore")
    leads = (slice(None), slice(None)), (slice(None), slice(1)), (slice(1), slice(1))
    for shift in range(3):  # so each input is met at each point, for each draw, and fixed
        inputs = [values[leads[(at + shift) % 3]] for at, values in enumerate(POINTS)]
        found = interpreter(inputs)[0]
        assert found.dtype == output.dtype
        for at in np.ndindex(3, 2):
            point = [np.broadcast_to(x, (3, 2, *x.shape[2:]))[at] for x in (*inputs, found)]
            with np.errstate(all="ignore"):
                expected = function(*point[:-1])
            np.testing.assert_allclose(point[-1], expected, rtol=1e-12, atol=1e-14, strict=True)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", RULED | LOOPED)
def test_a_block_has_the_ops_own_values(name):
    output = (RULED | LOOPED)[name]
    interpreter = interpreter_of(output)
    assert interpreter.loops == (name in LOOPED)
    require_own_values(output, interpreter)


class Backwards(CumOp):
    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.cumsum(inputs[0][::-1])


def test_a_subclass_does_not_get_its_parents_rule():
    output = Backwards(axis=0)(v)
    require_own_values(output, interpreter_of(output))


def test_a_property_that_a_rule_does_not_know_takes_the_ops_own_code(monkeypatch):
    output = m[REPEATED, [0, 1, 0]].inc(v[1:])
    assert not interpreter_of(output).loops
    monkeypatch.setattr(AdvancedIncSubtensor, "__props__", (*output.owner.op.__props__, "novel"))
    monkeypatch.setattr(AdvancedIncSubtensor, "novel", True, raising=False)
    assert interpreter_of(output).loops


def test_no_rule_sees_the_values_of_a_draw(monkeypatch):
    seen = []
    entry = table._TABLE[CumOp]._replace(make=lambda call: seen.append(call.inputs[0]))
    monkeypatch.setitem(table._TABLE, CumOp, entry)
    interpreter_of(v.cumsum())
    np.testing.assert_array_equal(seen, [np.zeros(4)])


def test_a_shape_that_changes_is_refused_even_if_nothing_else_of_it_is_used():
    interpreter = interpreter_of(v * pt.arange(abs(k[0])).size)
    with pytest.raises(ValueError, match="depends on a parameter"):
        interpreter(POINTS)


OUR_FUNCTIONS = {
    "softplus": (elementwise.softplus, lambda x: np.logaddexp(0, x)),
    "log1mexp": (
        lambda x: elementwise.log1mexp(-abs(x)),
        lambda x: np.where(
            abs(x) > np.log(2), special.log1p(-np.exp(-abs(x))), np.log(-np.expm1(-abs(x)))
        ),
    ),
    "clip": (lambda x: elementwise.clip(x, -1.0, 1.0), lambda x: np.clip(x, -1, 1)),
}


@pytest.mark.parametrize("name", OUR_FUNCTIONS)
@given(st.floats(allow_nan=False) | st.floats(-40, 40))
def test_our_elementwise_functions_are_within_2_ulp_of_numpys(name, centre):
    ours, numpys = OUR_FUNCTIONS[name]
    x, exact_at = centre * np.linspace(0.5, 1, 1000), np.array([0, 1, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_array_max_ulp(ours(x), numpys(x), 2)
        np.testing.assert_array_equal(ours(exact_at), numpys(exact_at))
