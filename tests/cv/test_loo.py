import exact
import numpy as np
import pytest
import xarray as xr

import pmstack
from pmstack import InputError, ReliabilityWarning
from tests.truth import Regression, idata, rivals


def log_likelihoods():
    return {name: fit["log_likelihood"]["y"].values for name, fit in rivals().items()}


def test_psis_agrees_with_the_closed_form_within_its_own_error():
    model = Regression.simulated(60)
    found = [pmstack.loo(model.fit(seed)) for seed in range(10)]
    z = np.array([(one.elpd_i - model.exact_loo()) / one.mcse_i for one in found])
    assert 0.75 < np.sqrt(np.mean(z**2)) < 1.3


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_r_eff_for_each_observation_is_matched_by_label():
    fit = Regression.simulated(4).fit(labels=list("abcd"))
    labelled = xr.DataArray([0.2, 0.5, 1, 2], {"obs": list("dcba")})
    by_label, by_position = (pmstack.loo(fit, r_eff=r) for r in (labelled, [2, 1, 0.5, 0.2]))
    xr.testing.assert_equal(by_label.pareto_k, by_position.pareto_k)


@pytest.mark.parametrize("method", ["stacking", "pseudo-bma", "pseudo-bma+"])
@pytest.mark.parametrize("shift", [800, -800, np.r_[-900, np.zeros(39)]])
def test_a_shift_shared_by_all_models_changes_no_weight(method, shift):
    fits = log_likelihoods()
    expected = pmstack.stack(fits, method, random_seed=0).weights
    found = pmstack.stack({name: x + shift for name, x in fits.items()}, method, random_seed=0)
    assert abs(expected[0] - 0.5) > 0.05
    np.testing.assert_allclose(found.weights, expected, atol=1e-9)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, r"\+inf")])
def test_nan_and_infinity_name_the_model_and_the_observation(value, word):
    x = np.zeros((2, 100, 3))
    x[0, :12, 1] = value
    fit = idata(labels=["Lake", "Cook", "Pine"], log_likelihood=x)
    message = rf"Model 'spline': the log likelihood is {word} at obs='Cook' \(12 of 200 draws\)"
    with pytest.raises(InputError, match=message):
        pmstack.stack({"spline": fit})


def test_density_zero_under_some_models():
    fits = log_likelihoods()
    tiny = fits["a"].copy()
    fits["a"][..., 3], tiny[..., 3] = -np.inf, -700
    with pytest.warns(ReliabilityWarning, match="Model 'a': 1 point with density 0.* obs=3"):
        result = pmstack.stack(fits)
    np.testing.assert_allclose(result.weights, pmstack.stack(fits | {"a": tiny}).weights)
    assert result.elpd["a"].elpd == -np.inf
    assert result.table().index.tolist() == ["b", "a"]
    assert "-inf" in repr(result)
    for method in ("pseudo-bma", "pseudo-bma-lognormal", "pseudo-bma+"):
        with pytest.warns(ReliabilityWarning):
            assert pmstack.stack(fits, method).weights.values.tolist() == [0, 1]

    fits["b"][..., 3] = -np.inf
    with pytest.raises(InputError, match=r"Every model .* -inf at obs=3"):
        pmstack.stack(fits)


def test_minus_infinity_in_some_draws_is_flagged_and_repaired():
    model = Regression.simulated()
    x = model.fit()["log_likelihood"]["y"].values
    x[0, :5, 7] = -np.inf
    with pytest.warns(ReliabilityWarning, match="obs=7 .*-inf in 5 of 4000 draws"):
        assert np.flatnonzero(~pmstack.loo(x).reliable.values).tolist() == [7]
    repaired = pmstack.loo(pmstack.Fit(x, refit=model.hook()))
    assert abs(repaired.elpd_i[7] - model.held_out([7])) < 4 * repaired.mcse_i[7] < 0.1


@pytest.mark.parametrize("n_draws", [1, 20, 4000])
def test_a_constant_is_exact_and_reliable(n_draws):
    values = np.array([-900.0, -1.25, 0.0, 3.0])
    found = pmstack.loo(np.tile(values, (n_draws, 1)))
    np.testing.assert_allclose(found.elpd_i, values, rtol=0, atol=1e-12)
    assert found.reliable.all()
    assert found.mcse < 1e-12


def test_an_elpd_stands_for_its_fit():
    first = pmstack.stack(rivals(), random_seed=0)
    again = pmstack.stack(first.elpd, random_seed=0)
    xr.testing.assert_identical(again.weights, first.weights)
    assert again.posterior_predictive(10).posterior_predictive["y"].shape == (1, 10, 40)
    with pytest.raises(InputError, match="transform= comes too late"):
        pmstack.stack([pmstack.Fit(first.elpd["a"], transform="log")])


@pytest.mark.parametrize(("n_inputs", "least_excess"), [(30, 1), (12, 0.02)])
def test_a_model_that_can_pass_through_every_point_is_pointed_out(n_inputs, least_excess):
    rng = np.random.default_rng(0)
    X, y = rng.normal(5, 1, (20, n_inputs)), rng.normal(size=20)
    model = exact.Regression(X, y, rng)
    with pytest.warns(pmstack.ReliabilityWarning) as caught:
        found = pmstack.loo(model.sample())
    rest = [exact.Regression(X, y, rng, without=[i]).log_evidence for i in range(20)]
    errors = found.elpd_i.values - (model.log_evidence - np.array(rest))
    passed = found.pareto_k.values <= 0.7
    assert "probably too high" in str(caught[0].message)
    assert errors[passed].mean() > least_excess
    assert not found.reliable[passed].any()
