"""The door: what the audit catches, and when the model's own code takes over."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.tensor.extra_ops import CumOp
from scipy import special, stats

import pmstack
from pmstack.backends.protocols import Density, Summands, Terms
from pmstack.backends.pymc.graph import Graph, stable_forms
from pmstack.backends.pymc.graph.numpy.rules import elementwise, table
from pmstack.data.generations import container
from pmstack.fits import opened
from tests.gallery import FORMS

pytestmark = pytest.mark.usefixtures("interpreted")
RNG = np.random.default_rng(0)
X, B = RNG.normal(size=600), RNG.normal(size=(1000, 3))
b = pt.tensor("b", shape=(3,))


@pytest.fixture
def fallbacks(caplog):
    """A function that gives what has been logged, which must all be at debug level."""
    caplog.set_level(logging.DEBUG, "pmstack")

    def messages():
        ours = [record for record in caplog.records if record.name == "pmstack"]
        assert all(record.levelno == logging.DEBUG for record in ours)
        return " ".join(record.getMessage() for record in ours)

    return messages


def spoil_softplus(monkeypatch, where, error=1e-7):
    def spoiled(x):
        return np.logaddexp(0, x) + error * where(x)

    monkeypatch.setitem(elementwise._VECTORISED, ps.Softplus, spoiled)


def fit_of(model, **draws):
    dims = {name: ("chain", "draw", f"{name}_dim_0")[: v.ndim + 1] for name, v in draws.items()}
    posterior = xr.Dataset({name: (dims[name], values[None]) for name, values in draws.items()})
    return pmstack.Fit(container({"posterior": posterior}), model)


def all_ways(evaluator):
    """The terms of all draws: whole, by rows, and as points on lines."""
    return evaluator()[0], evaluator.rows(np.arange(600)), evaluator.along_lines([B[None]])[0][0]


@pytest.mark.parametrize("element", range(3))
def test_a_small_fault_at_one_parameters_extreme_is_caught(element, monkeypatch, fallbacks):
    spoil_softplus(monkeypatch, lambda x: x == B[:, element].max())
    evaluator = Graph([b], [pt.softplus(b[element]) * X]).at({"b": B}, len(B))
    for found in all_ways(evaluator):
        np.testing.assert_allclose(found, np.logaddexp(0, B[:, [element]]) * X, rtol=1e-12)
    assert fallbacks().count("Disagreement") == 3


def test_a_fault_at_no_extreme_is_caught_if_it_gives_the_lowest_term(monkeypatch, fallbacks):
    ordinary = abs(B).max(axis=1).argmin()
    spoil_softplus(monkeypatch, lambda x: x == B[ordinary, 0], -50)
    evaluator = Graph([b], [pt.softplus(b[0]) + X]).at({"b": B}, len(B))
    for found in all_ways(evaluator):
        np.testing.assert_allclose(found, np.logaddexp(0, B[:, :1]) + X, rtol=0, atol=1e-12)
    assert fallbacks().count("Disagreement") == 3


def test_a_finite_value_where_the_model_has_none_is_a_fault(monkeypatch, fallbacks):
    spoil_softplus(monkeypatch, lambda x: x == -np.inf)
    terms = pt.log(pt.softplus(pt.switch(X > 0, b[0], -np.inf)))
    (found,) = Graph([b], [terms])({"b": B}, len(B))
    assert np.isneginf(found[:, X < 0]).all()
    assert "Disagreement" in fallbacks()


def test_a_stable_form_may_keep_digits_and_may_not_change_good_ones(monkeypatch, fallbacks):
    logit = 30 * B[:, :1] * X
    terms = pt.log1p(pt.mul(np.array([-1.0]), pt.sigmoid(30 * b[0] * X)))
    (found,) = Graph([b], [terms], stabilise=False)({"b": B}, len(B))
    np.testing.assert_allclose(found, special.log_expit(-logit), rtol=1e-12, atol=1e-300)
    assert not fallbacks()

    right = stable_forms._BY_OP[ps.Log1p]
    monkeypatch.setitem(stable_forms._BY_OP, ps.Log1p, lambda x: right(x) * np.array([1 + 1e-6]))
    (found,) = Graph([b], [terms], stabilise=False)({"b": B}, len(B))
    np.testing.assert_allclose(
        found[logit < 5], special.log_expit(-logit[logit < 5]), 1e-12, 1e-300
    )
    assert "Disagreement" in fallbacks()


def test_an_error_in_one_block_sends_only_that_block_to_the_models_own_code(monkeypatch, fallbacks):
    ordinary = B[abs(B).max(axis=1).argmin()]

    def touchy(x):
        if len(x) < len(B) and (x == ordinary).any():
            raise RuntimeError("touchy")
        return x.cumsum(axis=2)

    evaluator = Graph([b], [b.cumsum()[1] * X]).at({"b": B}, len(B))
    entry = table._TABLE[CumOp]._replace(make=lambda call: lambda x: rule(x))
    monkeypatch.setitem(table._TABLE, CumOp, entry)
    rule = lambda x: x.cumsum(axis=2)  # noqa: E731
    evaluator(slice(1))
    rule = touchy
    np.testing.assert_allclose(evaluator()[0], B[:, :2].sum(axis=1, keepdims=True) * X)
    assert fallbacks().count("RuntimeError: touchy") == 1


def test_one_rows_failed_check_takes_the_density_from_all_rows_as_in_pymc():
    scale = 3 + 0.1 * B[:, 0]
    scale[400] = 1.0
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("s") - 2.0 * (np.arange(600) == 599), observed=X)
    matrix = opened(fit_of(model, s=scale), "m").backend.get(Terms).matrix
    assert np.isneginf(matrix.columns(np.arange(5))).all(axis=1).nonzero()[0].tolist() == [400]


def test_a_model_without_checks_of_bounds_has_the_terms_that_pymc_gives_it():
    chance = np.linspace(0.5, 1.5, 50)
    with pm.Model(check_bounds=False) as model:
        pm.Bernoulli("y", pm.Normal("p"), observed=np.ones(3))
    matrix = opened(fit_of(model, p=chance), "m").backend.get(Terms).matrix
    np.testing.assert_allclose(matrix.columns(np.arange(1))[:, 0], np.log(chance))


def test_an_overflow_that_ends_in_a_finite_value_goes_to_the_models_own_code(fallbacks):
    draws = B.copy()
    draws[500, :2] = 705, 715
    with pytensor.config.change_flags(mode=pytensor.compile.Mode("py", "fast_run")):
        evaluator = Graph([b], [pt.exp(b[0] + X) / pt.exp(b[1] + X)]).at({"b": draws}, len(B))
        for found in (evaluator()[0], evaluator.rows(np.arange(600))):
            np.testing.assert_allclose(found[:, 7], np.exp(draws[:, 0] - draws[:, 1]))
    assert "overflow" in fallbacks()


def test_an_index_that_a_lazy_branch_guards():
    k = pt.lscalar("k")
    with pytensor.config.change_flags(mode=pytensor.compile.Mode("vm", "fast_compile")):
        graph = Graph([b, k], [pytensor.ifelse(k < 3, b[k], np.float64(0))])
        (found,) = graph({"b": B, "k": np.array([3, 1])}, 2)
    assert found.tolist() == [0, B[1, 1]]


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_arrays_that_the_user_changes_later_do_not_reach_a_stack():
    factor, offset = pytensor.shared(np.ones(1)), np.zeros(2)
    with pm.Model() as model:
        mean = pm.Normal("b") * pm.Data("x", X) * factor[0] + pt.as_tensor(offset).max()
        pm.Normal("y", mean, observed=X)
    result = pmstack.stack([fit_of(model, b=np.ones(200))])
    factor.set_value([3.0])
    offset += 1
    assert result.log_density({"x": [2.0]}, [2.0]) == pytest.approx(stats.norm.logpdf(0))


@pytest.mark.parametrize("check_bounds", [True, False])
def test_a_new_row_that_is_out_of_range_does_not_spoil_the_others_in_silence(check_bounds):
    with pm.Model(check_bounds=check_bounds) as model:
        pm.Bernoulli("y", pm.Normal("p") * pm.Data("x", np.ones(9) / 2), observed=np.ones(9))
    result = pmstack.stack([fit_of(model, p=np.linspace(0.4, 0.6, 200))])
    assert result.log_density({"x": [0.1]}, [1]) == pytest.approx(np.log(0.05))
    with pytest.raises(pmstack.InputError, match="out of range"):
        result.log_density({"x": [0.1, 2]}, [1, 1])


def test_data_that_are_set_anew_are_not_taken_for_the_old():
    data = pytensor.shared(X)
    graph = Graph([b], [b[0] * pt.exp(data)])
    for values in (X, -X, X[:7]):
        data.set_value(values)
        np.testing.assert_allclose(graph({"b": B}, len(B))[0], B[:, :1] * np.exp(values))


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_a_control_group_has_its_density_at_fitted_and_new_rows(fallbacks):
    dose, rate = np.repeat([0.0, 1, 2, 4], 150), 0.3 + 0.01 * B[:, 0]
    y = RNG.binomial(10, 1 - np.exp(-0.3 * dose))
    with pm.Model() as model:
        chance = 1 - pm.math.exp(-pm.HalfNormal("k") * pm.Data("dose", dose, dims="row"))
        pm.Binomial("y", 10, chance, observed=y, dims="row")
    result = pmstack.stack({"m": fit_of(model, k=rate)}, cv=pmstack.cv.LOO(max_refits=0))
    exact = stats.binom.logpmf(y, 10, -np.expm1(-rate[:, None] * dose))
    np.testing.assert_allclose(result.elpd["m"].elpd_i, pmstack.loo(exact).elpd_i, atol=1e-9)
    expected = special.logsumexp(exact, axis=0, b=1 / len(B))
    np.testing.assert_allclose(result.log_density({"dose": dose}, y), expected, atol=1e-9)
    assert not fallbacks()


def test_integration_and_moment_matching_are_audited_too(monkeypatch, fallbacks):
    spoil_softplus(monkeypatch, lambda x: x > 0, 1e-3)
    with pm.Model() as model:
        pm.Normal("y", pt.softplus(pm.Normal("b", shape=3)), observed=X[:3])
    backend = opened(fit_of(model, b=B[:50]), "m").backend
    exact = stats.norm.logpdf(X[:3], np.logaddexp(0, B[:50]))
    np.testing.assert_allclose(backend.get(Summands).terms([B[None, :50]])[0][0], exact)
    np.testing.assert_allclose(backend.get(Density).with_one_term(2)(B[:50])[1], exact[:, 2])
    slopes = backend.get(Summands).slopes([B[None, :50]], [np.ones((1, 1, 3)), np.zeros((1, 1, 3))])
    expected = (X[:3] - np.logaddexp(0, B[:50])) * special.expit(B[:50])
    np.testing.assert_allclose(slopes[0], expected)
    assert "along lines: Disagreement" in fallbacks()


@pytest.mark.filterwarnings("ignore:Data in y contains")
@pytest.mark.parametrize("name", [name for name, form in FORMS.items() if not form.sampled])
def test_the_gallery_takes_the_fast_path(name, fallbacks):
    """A fast path that broke would only be slow, so no test of values would show it."""
    backend = opened(FORMS[name].fit(), "m").backend
    summands, points = backend.get(Summands), backend.get(Density).points[:4, None]
    weights = [np.ones((1, 1, size)) for size in summands.sizes]
    assert np.isfinite(summands.slopes(np.split(points, 2, axis=2), weights)).all()
    assert not fallbacks()
