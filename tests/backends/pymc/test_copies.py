"""A private copy is the user's model under the same names, however often it is copied."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.graph.traversal import ancestors
from scipy import sparse, stats

import pmstack
from pmstack.backends.pymc.model.copies import as_fitted, private_copy, with_replaced
from tests.time.cases import alone, fixed

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
]

X = np.linspace(-1, 1, 12)
Y = X + np.sin(np.arange(12))


def names_by_kind(model):
    kinds = model.data_vars, model.free_RVs, model.potentials, model.deterministics
    return [sorted(variable.name for variable in kind) for kind in kinds]


@given(st.lists(st.integers(0, 20), min_size=1, max_size=5), st.booleans())
def test_each_name_keeps_a_variable_of_its_own(picks, transforms):
    with pm.Model() as model:
        x, b, spare = pm.Data("x", X), pm.HalfNormal("b"), pm.Normal("spare")
        mean = b * x
        expressions = [x, b, mean, pm.Potential("penalty", -(b**2))]
        for number, pick in enumerate(picks):
            expressions.append(pm.Deterministic(f"d{number}", expressions[pick % len(expressions)]))
        pm.Normal("y", mean + spare, observed=Y)
    copy = private_copy(private_copy(model), transforms=transforms)
    assert names_by_kind(copy) == names_by_kind(model)
    assert {copy["x"], copy["b"]} <= set(ancestors([copy["y"]]))
    copy = private_copy(with_replaced(copy, {copy["spare"]: np.array(0.0)}))
    assert all(variable.name == name for name, variable in copy.named_vars.items())
    for name in (variable.name for variable in model.deterministics):
        ours, theirs = (
            m[name].eval({m["b"]: 0.5}, on_unused_input="ignore") for m in (copy, model)
        )
        np.testing.assert_array_equal(ours, theirs)


def test_so_it_does_without_minibatches():
    with pm.Model() as model:
        x, y = pm.Minibatch(X, Y, batch_size=4)
        mean = pm.Deterministic("mu", pm.Deterministic("f", pm.Normal("b") * x))
        pm.Normal("y", mean, observed=y, total_size=len(Y))
    assert names_by_kind(private_copy(as_fitted(model, ["b"]))) == names_by_kind(model)


def test_a_model_with_two_names_for_its_input_and_its_mean_is_scored_and_predicts():
    with pm.Model() as model:
        f = pm.Deterministic("f", pm.Normal("b") * pm.Deterministic("seen", pm.Data("x", X)))
        pm.Normal("y", pm.Deterministic("mu", f), observed=Y, shape=f.shape)
    result = alone(fixed(model, 200, b=0.5))
    assert result.elpd["m"].elpd == pytest.approx(stats.norm.logpdf(Y, X / 2).sum())
    np.testing.assert_allclose(result.predict_mean({"x": [2.0, 3.0]}), [1, 1.5])


@pytest.mark.filterwarnings("ignore:Data in u contains")
def test_an_imputed_input_with_a_second_name_takes_its_new_values():
    with pm.Model() as model:
        u = pm.Normal("u", observed=np.r_[np.nan, X[1:]])
        pm.Deterministic("filled", u)
        pm.Normal("y", pm.Normal("b") * u, observed=Y)
    copy = model
    for _ in range(3):
        copy = private_copy(copy)
        assert copy["u"] in ancestors([copy["y"]])
    fit = pmstack.Fit(fixed(model, 200, b=0.5).data, model, var_name="y")
    np.testing.assert_allclose(alone(fit).predict_mean({"u": [2.0, 3.0]}), [1, 1.5])


def test_a_shared_sparse_design_is_scored_and_a_later_change_does_not_reach_the_copy():
    levels = np.eye(3)[np.arange(12) % 3]
    design = pytensor.shared(sparse.csr_matrix(levels))
    with pm.Model() as model:
        mean = pytensor.sparse.structured_dot(design, pm.Normal("b", shape=(3, 1)))[:, 0]
        pm.Normal("y", mean, observed=Y)
    b = np.array([[1.0], [0], [-1]])
    expected = stats.norm.logpdf(Y, levels @ b[:, 0]).sum()
    assert pmstack.loo(fixed(model, 200, b=b)).elpd == pytest.approx(expected)
    copy = private_copy(model)
    design.set_value(sparse.csr_matrix(2 * levels))
    assert copy.compile_logp([copy["y"]])({"b": b}) == pytest.approx(expected)
