"""Real fits of other libraries, and the ways in which ArviZ has kept them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, ReliabilityWarning
from pmstack.backends.pymc.sampling import settings
from pmstack.data import approximations
from pmstack.data.generations import container
from tests.fitting import sample
from tests.truth import Regression, groups, idata, rivals

TRUTH = Regression.simulated(25)


def line():
    with pm.Model() as model:
        pm.Normal("y", TRUTH.X @ pm.Normal("beta", 0, 10, shape=2), 1, observed=TRUTH.y)
    return model


@pytest.mark.slow
def test_numpyro_with_and_without_a_mask():
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    normal = numpyro.distributions.Normal

    def fitted(sd, seen):
        def model():
            beta = numpyro.sample("beta", normal(np.zeros(2), 10))
            numpyro.sample("y", normal(TRUTH.X @ beta, sd).mask(seen), obs=TRUTH.y)

        options = {"num_warmup": 300, "num_samples": 3000, "progress_bar": False}
        mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **options)
        mcmc.run(jax.random.PRNGKey(0))
        return az.from_numpyro(mcmc, log_likelihood=True)

    fits = {"right": fitted(1, True), "masked": fitted(4, np.arange(25) >= 15)}
    np.testing.assert_allclose(pmstack.loo(fits["right"]).elpd_i, TRUTH.exact_loo(), atol=0.05)
    with pytest.warns(ReliabilityWarning, match="'masked'.*shared_rows=True"):
        pmstack.stack(fits)
    assert pmstack.stack(fits, shared_rows=True).weights.values.tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pathfinder", "laplace"])
def test_pymc_extras_fits_are_approximations(interpreted, method):
    extras = pytest.importorskip("pymc_extras")
    options = {"num_paths": 2, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with line() as model:
        own = options if method == "pathfinder" else {}
        fit = extras.fit(method=method, random_seed=0, progressbar=False, **own)
        pm.compute_log_likelihood(fit, progressbar=False)
    with pytest.warns(ReliabilityWarning, match="approximation"):
        pmstack.loo(fit)
    if method == "laplace":
        found = pmstack.loo(Fit(fit, model))
        assert set(found.source.values[found.pareto_k < 0.5]) == {"psis-corrected"}
        assert abs(found.elpd - TRUTH.exact_loo().sum()) < 3 * found.mcse


def test_one_chain_of_gibbs_steps_is_no_approximation(interpreted):
    with pm.Model() as model:
        pm.Normal("y", 0.1 * pm.Bernoulli("on", 0.5), observed=np.linspace(-1, 1, 9))
    fit = sample(model, 300, tune=17, chains=1)
    assert not approximations.is_approximate(groups(fit))
    recorded = settings.recorded(groups(fit)["posterior"], groups(fit))
    assert (recorded.tune, recorded.chains) == (17, 1)


def test_a_log_likelihood_among_the_sample_stats(tmp_path):
    fit = TRUTH.fit()
    older = groups(fit)["log_likelihood"].rename(y="log_likelihood")
    xr.DataTree.from_dict({"sample_stats": older}).to_netcdf(tmp_path / "old.nc", engine="h5netcdf")
    found, expected = (pmstack.loo(data).elpd_i for data in (tmp_path / "old.nc", older))
    np.testing.assert_array_equal(found, expected)


def test_stacked_draws_are_paired_by_their_labels():
    own = groups(TRUTH.fit(chains=1, draws=600))
    stacked = {k: g.stack(sample=["chain", "draw"]) for k, g in own.items() if "draw" in g.dims}
    stacked["posterior_predictive"] = stacked["posterior_predictive"].isel(sample=np.s_[::-1])
    result, plain = (pmstack.stack([container(g)]) for g in (own | stacked, own))
    np.testing.assert_allclose(result.elpd["model_1"].elpd_i, plain.elpd["model_1"].elpd_i)
    found, expected = (
        one.posterior_predictive(random_seed=0).posterior_predictive["y"].values
        for one in (result, plain)
    )
    np.testing.assert_allclose(found.mean(axis=(0, 1)), expected.mean(axis=(0, 1)))


def test_masked_rows_are_named_and_can_be_left_out():
    whole = {k: fit["log_likelihood"]["y"].values for k, fit in rivals().items()}
    masked = whole | {"b": whole["b"] * (np.arange(40) >= 12)}
    with pytest.warns(ReliabilityWarning, match="'b'.* 12 .*obs=0; obs=1.*shared_rows=True"):
        pmstack.stack(masked)
    found = pmstack.stack(masked, shared_rows=True)
    expected = pmstack.stack({name: values[..., 12:] for name, values in whole.items()})
    np.testing.assert_allclose(found.weights, expected.weights)
    np.testing.assert_allclose(found.elpd["b"].p, expected.elpd["b"].p)
    with pytest.raises(pmstack.InputError, match="all the data at once"):
        pmstack.stack(masked, pmstack.methods.AIC({"a": 2, "b": 2}), shared_rows=True)


def test_a_certain_outcome_is_not_masked():
    y, rng = np.array([1, 0, 1, 1, 0, 1]), np.random.default_rng(0)

    def fit(first):
        p = np.c_[np.full(1000, first), rng.beta(50, 50, (1000, 5))][None]
        terms, drawn = stats.bernoulli.logpmf(y, p), rng.binomial(1, p)
        return idata(observed=y, log_likelihood=terms, posterior_predictive=drawn)

    assert pmstack.compare({"sure": fit(1.0), "unsure": fit(0.5)}).index[0] == "sure"
