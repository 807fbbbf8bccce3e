"""Each score's weights against closed forms, maximised by SciPy's differential evolution."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.cv.core import Predictive
from pmstack.data.generations import container
from pmstack.methods import Stacking, StackingOfMeans
from pmstack.methods.scores import dawid_sebastiani, energy, quadratic
from tests.fitting import fitted_regression
from tests.truth import Regression, changed, idata, rivals

rng = np.random.default_rng(0)
Y = np.r_[rng.normal(-1.2, 0.8, 35), rng.normal(1.5, 1.2, 25)]
MEANS, SDS = np.array([-1.5, 0.0, 2.0]), np.array([0.7, 3.0, 1.0])


def fixed(y, distributions, draws=4000):
    """Fits of models without parameters."""
    fits = []
    for seed, distribution in enumerate(distributions):
        density = distribution.logpdf if hasattr(distribution, "logpdf") else distribution.logpmf
        log_p = np.broadcast_to(density(y), (1, draws, len(y)))
        values = distribution.rvs((draws, len(y)), random_state=seed)[None]
        extra = ("axis",) * (y.ndim - 1)
        groups = {
            "log_likelihood": xr.Dataset({"y": (("chain", "draw", "obs"), log_p)}),
            "posterior_predictive": xr.Dataset({"y": (("chain", "draw", "obs", *extra), values)}),
            "observed_data": xr.Dataset({"y": (("obs", *extra), y)}),
        }
        fits.append(container(groups))
    return fits


NORMALS = fixed(Y, map(stats.norm, MEANS, SDS))


def best(score, n_models=3):
    """By breaking a stick, so that the search is over a box."""

    def weights(cuts):
        return np.append(cuts, 1) * np.cumprod(np.append(1, 1 - cuts))

    box = [(0, 1)] * (n_models - 1)
    return weights(
        optimize.differential_evolution(lambda c: -score(weights(c)), box, seed=0, tol=1e-9).x
    )


def normal_moment(squared_mean, variance, beta, d=1):
    """E‖X‖^β for X ~ N(m, variance · I) in d dimensions."""
    factor = (2 * variance) ** (beta / 2) * special.gamma((d + beta) / 2) / special.gamma(d / 2)
    return factor * special.hyp1f1(-beta / 2, d / 2, -squared_mean / (2 * variance))


def energy_score(y, means, variances, beta):
    """`means` (obs or 1, models, d) and `variances` (obs or 1, models)."""
    d = y.shape[1]
    apart = np.sum((means[:, :, None] - means[:, None]) ** 2, axis=-1)
    between = normal_moment(apart, variances[:, :, None] + variances[:, None], beta, d).mean(axis=0)
    to_y = normal_moment(np.sum((means - y[:, None]) ** 2, axis=-1), variances, beta, d).mean(
        axis=0
    )
    return lambda w: w @ between @ w / 2 - to_y @ w


@pytest.mark.parametrize(
    "method", ["stacking-crps", *(Stacking("energy", beta=b) for b in (0.3, 1.5))], ids=str
)
def test_energy_scores_of_normals(method):
    result = pmstack.stack(NORMALS, method)
    score = energy_score(
        Y[:, None], MEANS[None, :, None], SDS[None] ** 2, getattr(method, "beta", 1)
    )
    np.testing.assert_allclose(result.weights, best(score), atol=0.015)
    assert result.gap < 1e-9


@pytest.mark.parametrize("beta", [1, 2])
def test_the_energy_score_of_vectors(beta):
    y, means = np.c_[Y, np.sin(Y)], np.array([[-1.5, -1], [0, 1], [2, 0]])
    fits = fixed(y, map(stats.multivariate_normal, means, SDS**2))
    result = pmstack.stack(fits, Stacking("energy", beta=beta))
    expected = best(energy_score(y, means[None], SDS[None] ** 2, beta))
    np.testing.assert_allclose(result.weights, expected, atol=0.015)
    with pytest.raises(InputError, match="stacking-energy"):
        pmstack.stack(fits, "stacking-crps")


def test_the_quadratic_score_of_normals():
    overlap = stats.norm.pdf(MEANS[:, None], MEANS, np.hypot(SDS[:, None], SDS))
    density = stats.norm.pdf(Y[:, None], MEANS, SDS).mean(axis=0)
    result = pmstack.stack(NORMALS, "stacking-quadratic")
    np.testing.assert_allclose(
        result.weights, best(lambda w: 2 * density @ w - w @ overlap @ w), atol=0.015
    )
    assert result.gap < 1e-9


def test_the_quadratic_score_and_crps_of_counts():
    y, rates, grid = np.round(np.exp(Y / 2 + 1)).astype(int), np.array([1, 3, 8]), np.arange(60)
    fits, mass = fixed(y, map(stats.poisson, rates)), stats.poisson.pmf(grid[:, None], rates)
    closed = {
        "stacking-quadratic": lambda w: 2 * np.mean(mass[y] @ w) - np.sum((mass @ w) ** 2),
        "stacking-crps": lambda w: -np.sum(((mass @ w).cumsum() - (grid >= y[:, None])) ** 2),
    }
    for method, score in closed.items():
        np.testing.assert_allclose(pmstack.stack(fits, method).weights, best(score), atol=0.01)


def test_the_quadratic_score_refuses_what_has_no_density():
    censored = changed(NORMALS[0], lambda group: group.clip(min=-2.0))
    counts = changed(NORMALS[1], np.round, without=["observed_data"])
    for fits, message in (
        ([censored], "point mass"),
        ([NORMALS[0], counts], "discrete under every"),
    ):
        with pytest.raises(InputError, match=message):
            pmstack.stack(fits, "stacking-quadratic")


def moments_score(y, means, variances):
    def score(w):
        mean = means @ w
        variance = (variances + means**2) @ w - mean**2
        return np.mean(-np.log(variance) - (y - mean) ** 2 / variance)

    return score


def test_dawid_sebastiani_of_normals_and_a_users_own_rule():
    def rule(draws, weights, observed):
        mean = np.sum(weights * draws, axis=1)
        variance = np.sum(weights * draws**2, axis=1) - mean**2
        return -np.log(variance) - (observed - mean) ** 2 / variance

    expected = best(moments_score(Y, MEANS, SDS**2))
    built_in, own = (pmstack.stack(NORMALS, Stacking(s)) for s in ("dawid-sebastiani", rule))
    np.testing.assert_allclose(built_in.weights, expected, atol=0.01)
    np.testing.assert_allclose(own.weights, built_in.weights, atol=1e-3)
    assert np.isnan(built_in.gap)
    with pytest.raises(InputError, match="one finite score for each of the 60"):
        pmstack.stack(NORMALS, Stacking(lambda draws, weights, observed: 0.0))


def test_dawid_sebastiani_of_vectors():
    y, means = np.c_[Y, np.sin(Y)], np.array([[-1.5, -1], [0, 1], [2, 0]])

    def score(w):
        covariance = w @ SDS**2 * np.eye(2) + np.cov(means.T, aweights=w + 1e-15, ddof=0)
        return stats.multivariate_normal(w @ means, covariance).logpdf(y).mean()

    fits = fixed(y, map(stats.multivariate_normal, means, SDS**2))
    found = pmstack.stack(fits, "stacking-dawid-sebastiani").weights
    np.testing.assert_allclose(found, best(score), atol=0.01)


def mean_score(rule, forecast, truth, support):
    """The expected score under `truth` of a forecast, both probabilities on `support`."""
    repeated = np.repeat(np.arange(len(support)), 2)
    shape = (len(support), len(repeated))
    draws = np.broadcast_to(support[repeated, None], (*shape, 1))
    models = [Predictive(draws, np.broadcast_to(forecast[repeated] / 2, shape))]
    observed = support[:, None]
    if rule == "quadratic":
        return truth @ (2 * forecast - quadratic.overlaps(observed, models)[:, 0, 0])
    if rule == "dawid-sebastiani":
        return (
            truth
            @ dawid_sebastiani.score(dawid_sebastiani.moments(observed, models), np.ones(1))[0]
        )
    if rule in (1, 2):
        return -truth @ energy.forms(observed, models, rule)[:, 0, 0]
    # These pair each draw with a few others, so they need many draws, in random order.
    many = np.random.default_rng(0).permutation(np.resize(support, 30_000))
    weights = forecast[np.searchsorted(support, many)]
    shape = (len(support), len(many))
    sample = Predictive(
        np.broadcast_to(many[:, None], (*shape, 1)), np.broadcast_to(weights / weights.sum(), shape)
    )
    return -truth @ energy.forms(observed, [sample], rule)[:, 0, 0]


@pytest.mark.parametrize("rule", [0.5, 1, 1.5, 2, "quadratic", "dawid-sebastiani"])
@given(seed=st.integers(0, 2**32 - 1))
def test_each_rule_is_proper(rule, seed):
    noise = np.random.default_rng(seed)
    support = np.sort(noise.choice(12, 4, replace=False)).astype(float)
    truth, other = noise.dirichlet(np.ones(4), 2)
    honest, dishonest = (mean_score(rule, forecast, truth, support) for forecast in (truth, other))
    assert honest >= dishonest - (0.01 * abs(honest) if rule in (0.5, 1.5) else 1e-7)


def exact_predictives(models):
    each = [[model.predictive([i], [i]) for model in models] for i in range(len(models[0].y))]
    return np.array([[[m.item(), v.item()] for m, v in row] for row in each]).transpose(2, 0, 1)


def whole_fit_hook(model):
    return lambda held_out: model.fit(1, held_out, draws=700)


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
@pytest.mark.parametrize("cv", ["loo", pmstack.cv.KFold(20)], ids=["loo", "kfold"])
def test_predictives_are_held_out_and_refitted_and_never_in_sample(cv):
    """The larger model fits its own points closely, and predicts them badly."""
    noise = np.random.default_rng(1)
    x = noise.normal(size=(20, 8))
    x[0, 1] = 30
    y = 1.5 * x[:, 0] + noise.normal(size=20)
    models = [Regression(x[:, 2:3], y), Regression(x, y)]
    means, variances = exact_predictives(models)
    fits = [Fit(model.fit(draws=2500), refit=whole_fit_hook(model)) for model in models]
    in_sample = np.array([model.X @ model.posterior()[0] for model in models]).T

    for method, score in {
        "stacking-crps": energy_score(y[:, None], means[..., None], variances, 1),
        "stacking-of-means": lambda w: -np.sum((y - means @ w) ** 2),
    }.items():
        result = pmstack.stack(fits, method, cv=cv)
        assert result.elpd["model_2"].source[0] != "psis"
        np.testing.assert_allclose(result.weights, best(score, 2), atol=0.03)
        assert (
            abs(result.weights[0] - best(lambda w: -np.sum((y - in_sample @ w) ** 2), 2)[0]) > 0.1
        )


def test_a_pymc_models_refits_give_their_own_predictive(compile_once):
    class Means(pmstack.methods.Method):
        def weigh(self, candidates, rng):
            self.found = candidates.pointwise("mine", lambda observed, models: models[0].mean())
            return [1.0]

    truth, model, fit = fitted_regression()
    method = Means()
    pmstack.stack([Fit(fit, model)], method, random_seed=0)
    means, variances = exact_predictives([truth])
    assert np.all(abs(method.found - means) < 0.15 * np.sqrt(variances))
    assert abs(means[0] - truth.y[0]) > 15


@pytest.mark.parametrize("method", ["crps", "energy", "quadratic", "dawid-sebastiani", "of-means"])
def test_copies_order_and_units(method):
    def weights(fits):
        return pmstack.stack(fits, f"stacking-{method}").weights.values

    a, b = rivals(labels=np.arange(40)).values()
    expected = weights([a, b])
    turned = changed(a, lambda group: group.isel(obs=slice(None, None, -1)))
    np.testing.assert_allclose(weights([b, a, turned]), expected[[1, 0, 0]] / [1, 2, 2], atol=2e-3)
    micro = (lambda y: y * 1e-6, lambda z: z * 1e6)
    np.testing.assert_allclose(
        weights([Fit(f, transform=micro) for f in (a, b)]), expected, atol=1e-5
    )


def test_a_missing_input_is_named():
    a, b = rivals().values()
    model = Regression.simulated(outliers=[(40, 6)])
    for fits, message in [
        (
            [a, changed(b, without=["posterior_predictive"])],
            "Model 'model_2': .*sample_posterior_pred",
        ),
        ([changed(a, without=["observed_data"])], "observed_data"),
        ([a, np.zeros(40)], "Model 'model_2': .*held-out predictive draws"),
        ([Fit(model.fit(), refit=model.hook())], "Let refit= return an InferenceData"),
    ]:
        with pytest.raises(InputError, match=message):
            pmstack.stack(fits, "stacking-crps")


@pytest.mark.parametrize(
    "build",
    [
        lambda: Stacking("brier"),
        lambda: Stacking("energy", beta=2.5),
        lambda: Stacking("crps", beta=0.5),
        lambda: Stacking("crps", concentration=2),
        lambda: Stacking(concentration=0),
        lambda: StackingOfMeans("box"),
        lambda: StackingOfMeans("free", bayesian=True),
    ],
)
def test_bad_options(build):
    with pytest.raises(InputError):
        build()


def with_means(y, means):
    """Fits whose predictive draws are exactly their means."""
    shape = (1, 100, len(y))
    return [
        idata(
            observed=y,
            log_likelihood=np.zeros(shape),
            posterior_predictive=np.broadcast_to(m, shape),
        )
        for m in means.T
    ]


def test_stacking_of_means_under_each_constraint():
    means = np.random.default_rng(2).normal(size=(60, 3))
    y = means @ [1.2, 0.6, -0.4] + Y / 5
    fits = with_means(y, means)
    expected = best(lambda w: -np.sum((y - means @ w) ** 2))
    np.testing.assert_allclose(
        pmstack.stack(fits, "stacking-of-means").weights, expected, atol=1e-5
    )
    for constraint, lower in (("non-negative", 0), ("free", -np.inf)):
        result = pmstack.stack(fits, StackingOfMeans(constraint))
        expected = optimize.lsq_linear(means, y, (lower, np.inf), "bvls").x
        np.testing.assert_allclose(result.weights, expected, atol=1e-9)
        np.testing.assert_allclose(result.predict_mean(), means @ expected, atol=1e-9)
        assert "point predictions" in repr(result)
        for refused in (result.posterior_predictive, result.score):
            with pytest.raises(InputError, match="predict_mean"):
                refused()


def test_bayesian_stacking_of_means_against_quadrature():
    """Constant means identify only one combination of three weights."""
    y, means = Y[30:45] + 3, np.tile([1.0, 3, 6], (15, 1))
    a, b = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0.001, 0.999, 500)] * 2))
    grid = np.c_[a, b, 1 - a - b][a + b < 1]
    density = np.sum((y - grid @ means.T) ** 2, axis=1) ** (-(15 - 1) / 2)
    found = pmstack.stack(with_means(y, means), StackingOfMeans(bayesian=True), random_seed=0)
    np.testing.assert_allclose(found.weights, density @ grid / density.sum(), atol=0.008)
