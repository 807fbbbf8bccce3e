"""A Gaussian process at new rows, against its conditional distribution in closed form."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pmstack import InputError
from tests.combine.test_new_data import X, Y, known, stacked

pytestmark = [
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
    pytest.mark.usefixtures("interpreted"),
]


@pytest.mark.parametrize("form", ["rotated", "plain", "marginal"])
def test_a_process_is_continued_from_the_fit(form):
    def kernel(left, right):
        return np.exp(-abs(left[:, None] - right) / 2)

    def build():
        x, covariance = pm.Data("x", X)[:, None], pm.gp.cov.Matern12(1, ls=2.0)
        mean = pm.gp.mean.Constant(pm.Normal("b"))
        if form == "marginal":
            pm.gp.Marginal(mean_func=mean, cov_func=covariance).marginal_likelihood("y", x, Y, 0.3)
        else:
            gp = pm.gp.Latent(mean_func=mean, cov_func=covariance)
            pm.Normal("y", gp.prior("f", x, reparameterize=form == "rotated"), 0.3, observed=Y)

    white = np.linalg.solve(np.linalg.cholesky(kernel(X, X)), Y - 2)
    result, new = stacked(known(build, b=2.0, f=Y, f_rotated_=white)), np.array([0.1, 1.3, 1.4])
    gain = kernel(new, X) @ np.linalg.inv(kernel(X, X) + 0.09 * np.eye(6) * (form == "marginal"))
    mean, covariance = (
        2 + gain @ (Y - 2),
        kernel(new, new) - gain @ kernel(X, new) + 0.09 * np.eye(3),
    )
    mixed = result.predict({"x": new}, redraw="f_rotated_", random_seed=0)
    draws = mixed.posterior_predictive["y"].values[0]
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.06)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.05)
    exact = stats.norm.logpdf(mean + 0.2, mean, np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(
        result.log_density({"x": new}, mean + 0.2, random_seed=0), exact, atol=0.08
    )


@pytest.mark.parametrize("rows", [1, 6, 20])
def test_a_process_and_the_noise_about_it_are_independent(rows):
    def build():
        gp = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, ls=0.1))
        pm.Normal("y", gp.prior("f", pm.Data("x", X)[:, None]), 1, observed=Y)

    result, far = stacked(known(build, f_rotated_=Y)), {"x": 10.0 + np.arange(rows)}
    draws = result.predict(far, random_seed=0).posterior_predictive["y"]
    assert draws.var().item() == pytest.approx(2, abs=4 * 2 * np.sqrt(2 / draws.size))


def test_a_process_whose_inputs_are_not_data_is_not_answered_with_its_prior():
    def build():
        f = pm.gp.Latent(cov_func=pm.gp.cov.Matern12(1, ls=2.0)).prior("f", X[:, None])
        pm.Normal("y", f + pm.Data("x", X), observed=Y)

    with pytest.raises(InputError, match="Gaussian process") as caught:
        stacked(known(build, f_rotated_=Y)).predict({"x": [3.0, -1, 2]}, redraw="f_rotated_")
    assert "redraw" not in str(caught.value)


@pytest.mark.parametrize("form", ["latent", "marginal", "noiseless"])
def test_the_users_own_conditional_is_taken(form):
    def build():
        kernel = pm.Deterministic("k", pm.Normal("b") * 1.0) * pm.gp.cov.Matern12(1, ls=2.0)
        gp = (pm.gp.Latent if form == "latent" else pm.gp.Marginal)(cov_func=kernel)
        if form == "latent":
            pm.Normal("y", gp.prior("f", X[:, None]), 0.3, observed=Y)
        else:
            gp.marginal_likelihood("y", X[:, None], Y, 0.3)
        noise = {"pred_noise": True} if form == "marginal" else {}
        gp.conditional("ahead", pm.Data("x_new", np.zeros((2, 1))), **noise)

    new, both = np.array([0.1, 1.3, 1.4]), np.r_[X, 0.1, 1.3, 1.4]
    kernel = np.exp(-abs(both - both[:, None]) / 2)
    white = np.linalg.solve(np.linalg.cholesky(kernel[:6, :6]), Y)
    result, data = stacked(known(build, b=1.0, f_rotated_=white)), {"x_new": new[:, None]}
    if form == "noiseless":
        with pytest.raises(InputError, match="pred_noise=True"):
            result.predict(data)
        return
    gain = kernel[6:, :6] @ np.linalg.inv(kernel[:6, :6] + 0.09 * np.eye(6) * (form != "latent"))
    truth = stats.norm(gain @ Y, np.sqrt(1.09 - np.diag(gain @ kernel[:6, 6:])))
    draws = result.predict(data, draws=600, random_seed=0).posterior_predictive["y"].values[0]
    assert stats.kstest(truth.cdf(draws)[:, 1], "uniform").pvalue > 1e-3
    np.testing.assert_allclose(
        result.log_density(data, gain @ Y, random_seed=0), truth.logpdf(gain @ Y), atol=0.08
    )
