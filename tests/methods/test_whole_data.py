import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container
from pmstack.methods import AIC, BMA, ReferencePseudoBMA
from tests.fitting import fitted_regression, regression_model
from tests.truth import Regression, changed, groups, rivals, run_r

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")

NO_REFITS = pmstack.cv.LOO(max_refits=0)
rng = np.random.default_rng(0)


def with_draws(model, **draws):
    """Exact posterior draws, 4000 of each parameter."""
    arrays = {
        name: (
            ("chain", "draw", f"{name}_dim")[: values.ndim + 1],
            values.reshape(4, -1, *values.shape[1:]),
        )
        for name, values in draws.items()
    }
    return Fit(container({"posterior": xr.Dataset(arrays)}), model)


def evidence(fit):
    table = pmstack.compare([fit], "bma", cv=NO_REFITS, random_seed=0)
    return table["log_evidence"].item(), table["log_evidence_mcse"].item()


def regression_evidence(truth):
    covariance = 100 * truth.X @ truth.X.T + np.eye(len(truth.y))
    return stats.multivariate_normal(cov=covariance).logpdf(truth.y)


def bernoulli():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", 2, 3), observed=[1] + [0] * 11)
    return with_draws(model, p=rng.beta(3, 14, 4000)), special.betaln(3, 14) - special.betaln(2, 3)


def poisson():
    y = np.array([0, 2, 1, 0, 0, 3])
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 0.5), observed=y)
    at_one = stats.poisson.logpmf(y, 1).sum() + stats.gamma.logpdf(1, 2, scale=2)
    posterior = stats.gamma(8, scale=1 / 6.5)
    return with_draws(model, rate=posterior.rvs(4000, rng)), at_one - posterior.logpdf(1)


def categorical():
    counts, prior = np.array([5, 0, 2, 1]), np.full(4, 1.5)
    with pm.Model() as model:
        pm.Categorical("y", pm.Dirichlet("p", prior), observed=np.repeat(range(4), counts))
    p = np.full(4, 0.25)
    truth = (
        counts @ np.log(p)
        + stats.dirichlet.logpdf(p, prior)
        - stats.dirichlet.logpdf(p, prior + counts)
    )
    return with_draws(model, p=rng.dirichlet(prior + counts, 4000)), truth


def mcmc_regression():
    truth, model, fit = fitted_regression()
    return Fit(fit, model), regression_evidence(truth)


@pytest.mark.slow
@pytest.mark.parametrize("case", [bernoulli, poisson, categorical, mcmc_regression])
def test_bridge_sampling_against_closed_forms(case):
    fit, truth = case()
    found, mcse = evidence(fit)
    assert abs(found - truth) < min(0.05, 4 * mcse)


def test_an_smc_fit_brings_its_own():
    fit, truth = poisson()
    smc = pm.sample_smc(4000, model=fit.model, chains=4, cores=1, random_seed=0, progressbar=False)
    pm.compute_log_likelihood(smc, model=fit.model, progressbar=False)
    found, mcse = evidence(smc)
    assert abs(found - truth) < 0.05
    assert 0 < mcse < 0.05

    parts = groups(smc)
    parts["observed_data"] = parts["observed_data"].assign(other=("row", [1.0, 2]))
    with pytest.raises(InputError, match=r"SMC covers \['other'\] too"):
        evidence(container(parts))


def test_given_evidence_priors_transforms_and_selection():
    a, b = rivals().values()
    fits = {"a": Fit(a, log_evidence=-1001.0), "b": Fit(b, log_evidence=-1000)}
    np.testing.assert_allclose(pmstack.stack(fits, "BMA").weights, special.softmax([-1, 0]))
    expected = special.softmax(np.log([9, 1]) + np.array([-1, 0]))
    for prior in ({"b": 0.1, "a": 0.9}, [9, 1]):
        np.testing.assert_allclose(pmstack.stack(fits, BMA(prior)).weights, expected)
    assert pmstack.stack(fits, "best-evidence").weights.values.tolist() == [0, 1]
    assert pmstack.stack([a, b, a], "best-elpd").weights.values.tolist() == [0.5, 0, 0.5]
    y = a["observed_data"]["y"].values
    assert evidence(Fit(a, log_evidence=0.0, transform="log"))[0] == pytest.approx(-y.sum())

    with pytest.raises(InputError, match="a probability to each"):
        pmstack.stack(fits, BMA({"a": 1}))
    with pytest.raises(InputError, match=r"Model 'b': .*Fit\(idata, model\).*log_evidence"):
        pmstack.stack(fits | {"b": b}, "bma")
    with pytest.raises(InputError, match="all the data at once"):
        pmstack.stack(fits, "bma").score()
    assert "only if one of these is true" in repr(pmstack.stack(fits, "bma"))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Flat("m"), "'m' is improper"),
        (lambda: pm.HalfFlat("m"), "'m' is improper"),
        (lambda: pm.Normal("m", transform=pm.distributions.transforms.log), "cuts or wraps"),
        (lambda: pm.Normal("m") + 0 * pm.Potential("tilt", pm.math.constant(1.0)), "Potential"),
        (lambda: pm.Poisson("m", 2), "sample_smc"),
    ],
)
def test_a_density_that_is_not_normalised_is_refused(interpreted, prior, message):
    with pm.Model() as model:
        pm.Normal("y", prior(), 1, observed=[0.5, 1.5])
    with pytest.raises(InputError, match=f"Model 'model_1': .*{message}"):
        evidence(with_draws(model, m=np.ones(400)))


def nested_regressions():
    big = Regression.simulated(25, outliers=[(1, 0), (1, 0)])
    big.y -= 1.7 * big.X[:, 2]
    truths = {"small": Regression(big.X[:, :2], big.y), "big": big}
    bare = ["log_likelihood", "observed_data", "posterior_predictive"]
    return truths, {
        n: Fit(changed(t.fit(), without=bare), regression_model(t)) for n, t in truths.items()
    }


def test_aic_against_least_squares():
    truths, fits = nested_regressions()
    aic = {}
    for name, truth in truths.items():
        fitted = truth.X @ np.linalg.lstsq(truth.X, truth.y)[0]
        aic[name] = 2 * truth.X.shape[1] - 2 * stats.norm.logpdf(truth.y, fitted).sum()
    result = pmstack.stack(fits, "aic", cv=NO_REFITS)
    assert result.table()["aic"].to_dict() == pytest.approx(aic)
    np.testing.assert_allclose(
        result.weights, special.softmax(-np.array([*aic.values()]) / 2), rtol=1e-6
    )

    bare = {name: truth.fit() for name, truth in truths.items()}
    counted = pmstack.stack(bare, AIC({"small": 2, "big": 3}))
    np.testing.assert_allclose(counted.weights, result.weights, atol=0.01)
    with pytest.raises(InputError, match="n_parameters"):
        pmstack.stack(bare, "aic")


@pytest.mark.parametrize("outside", [False, True])
def test_reference_pseudo_bma_against_the_closed_form(outside):
    truths, fits = nested_regressions()
    moments = {name: truth.predictive(range(25), ()) for name, truth in truths.items()}
    moments = {name: (mean, np.diag(covariance)) for name, (mean, covariance) in moments.items()}
    centre, spread = moments["big"]
    expected = [
        np.sum(stats.norm.logpdf(centre, mean, np.sqrt(variance)) - spread / variance / 2)
        for mean, variance in moments.values()
    ]
    method = ReferencePseudoBMA(truths["big"].fit() if outside else "big")
    result = pmstack.stack(fits, method, cv=NO_REFITS, random_seed=0)
    np.testing.assert_allclose(result.weights, special.softmax(expected), atol=0.06)
    with pytest.raises(InputError, match=r"Fit\(idata, model\)"):
        pmstack.stack([truths["big"].fit()], method if outside else ReferencePseudoBMA("model_1"))


def test_waic_against_r():
    fit = Regression.simulated(outliers=[(3, 4)]).fit()
    with pytest.warns(pmstack.ReliabilityWarning, match="(?s)variance.*cv='loo'"):
        found = pmstack.stack([fit], cv="waic").elpd["model_1"]
    x = fit["log_likelihood"]["y"].values.reshape(4000, -1)
    elpd_i, p_i = run_r("waic(x)$pointwise[, 1:2]", x=x).reshape(2, -1)
    np.testing.assert_allclose(found.elpd_i, elpd_i, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(found.reliable, p_i <= 0.4)


@pytest.mark.parametrize("value", [np.nan, np.inf, "-3", np.array([1.0, 2.0])], ids=str)
def test_evidence_that_is_no_number_is_refused_whatever_the_method(value):
    with pytest.raises(InputError, match=r"Model 'm': log_evidence=.* Pass a number"):
        pmstack.stack({"m": Fit(-np.ones(3), log_evidence=value)})
