"""Moment matching, and the correction for approximate posteriors, against closed forms."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.data.generations import container
from tests.fitting import regression_model
from tests.truth import Regression, changed, groups

rng = np.random.default_rng(0)


def test_moment_matching_with_a_bounded_parameter(compile_once):
    """Poisson counts with a gamma prior, and one far too large."""
    y = np.r_[40, rng.poisson(3, 19)]
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 0.5), observed=y)
    exact = stats.nbinom.logpmf(40, 2 + y[1:].sum(), 19.5 / 20.5)
    z = []
    for seed in range(8):
        draws = np.random.default_rng(seed).gamma(2 + y.sum(), 1 / 20.5, (4, 1000))
        fit = Fit(container({"posterior": xr.Dataset({"rate": (("chain", "draw"), draws)})}), model)
        found = pmstack.loo(fit, max_refits=0, moment_match=True, r_eff=1)
        assert found.source.values.tolist() == ["moment-match"] + ["psis"] * 19
        assert found.pareto_k[0] > 0.7
        z.append(float((found.elpd_i[0] - exact) / found.mcse_i[0]))
    assert np.abs(z).max() < 3
    assert not compile_once


def test_what_moment_matching_cannot_mend_stays_flagged():
    truth = Regression.simulated(outliers=[(9, 9), (-45, -5), (50, 300)])
    bare = changed(truth.fit(), without=["log_likelihood", "observed_data"])
    fit = Fit(bare, regression_model(truth))
    with pytest.warns(ReliabilityWarning):
        alone = pmstack.loo(fit, max_refits=0, moment_match=True)
    mended = (alone.source == "moment-match").values
    assert mended.any()
    assert not alone.reliable.all()
    assert np.all((abs(alone.elpd_i - truth.exact_loo()) < 3 * alone.mcse_i)[mended])


MODEL = Regression.simulated(30)


def approximated(shift, stretch, seed=0):
    """The log likelihood at draws from a wrong normal, and their exact log ratios."""
    mean, covariance = MODEL.posterior()
    q = stats.multivariate_normal(
        mean + shift * np.sqrt(np.diag(covariance)), stretch**2 * covariance
    )
    beta = q.rvs(4000, random_state=seed)
    log_ratio = stats.multivariate_normal(mean, covariance).logpdf(beta) - q.logpdf(beta)
    return stats.norm.logpdf(MODEL.y, beta @ MODEL.X.T), log_ratio


def test_a_given_ratio_corrects_within_the_reported_error():
    z = []
    for seed in range(20):
        log_p, log_ratio = approximated(0.7, 1.3, seed)
        found = pmstack.loo(Fit(log_p, log_ratio=log_ratio))
        z.append((found.elpd_i - MODEL.exact_loo()) / found.mcse_i)
    assert 0.7 < np.sqrt(np.mean(np.square(z))) < 1.3
    assert (found.source == "psis-corrected").all()
    exact = MODEL.exact_loo().sum()
    assert abs(found.elpd - exact) < 0.3 < 1.5 < abs(pmstack.loo(log_p, max_refits=0).elpd - exact)


@pytest.mark.parametrize(
    "names", [("log_p__", "log_g__"), ("log_p__", "log_q__"), ("lp__", "lp_approx__")]
)
def test_stans_ratios_are_found(names):
    log_p, log_ratio = approximated(0.7, 1.3)
    dims = ("chain", "draw")
    statistics = xr.Dataset(
        {names[0]: (dims, [log_ratio - 1]), names[1]: (dims, -np.ones((1, 4000)))}
    )
    fit = container(
        {
            "log_likelihood": xr.Dataset({"log_lik": ((*dims, "i"), [log_p])}),
            "sample_stats": statistics,
        }
    )
    assert pmstack.loo(fit).elpd == pytest.approx(pmstack.loo(Fit(log_p, log_ratio=log_ratio)).elpd)


def test_an_approximation_too_poor_to_correct_is_flagged_and_not_refitted():
    log_p, log_ratio = approximated(4, 0.5)
    calls = []
    with pytest.warns(ReliabilityWarning, match="too far from the posterior"):
        found = pmstack.loo(Fit(log_p, log_ratio=log_ratio, refit=MODEL.hook(calls=calls)))
    assert not found.reliable.any()
    assert not calls
    with pytest.raises(InputError, match="one number for each of its 4000 draws"):
        pmstack.loo(Fit(log_p, log_ratio=log_ratio[:5]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["advi", "fullrank_advi"])
def test_advi_is_corrected_from_its_model(method):
    model = regression_model(MODEL)
    options = {"obj_optimizer": pm.adam(learning_rate=0.02), "progressbar": False}
    fit = pm.fit(1500, method, model, random_seed=0, **options).sample(4000, random_seed=0)
    found = pmstack.loo(Fit(fit, model), random_seed=0)
    assert (found.source == "psis-corrected").sum() > 25
    assert np.all(abs(found.elpd_i - MODEL.exact_loo()) < 4 * found.mcse_i)

    stored = container(groups(pm.compute_log_likelihood(fit, model=model, progressbar=False)))
    with pytest.warns(ReliabilityWarning, match="approximation whose density is not known"):
        pmstack.loo(stored)
