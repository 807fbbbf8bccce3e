"""Integrated leave-one-out against closed forms and quadrature."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from benchmarks import designs
from benchmarks.designs import Linear
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.cv import LOO, LeaveGroupOut
from pmstack.cv.integration import directions
from pmstack.data.generations import container
from tests.truth import Regression, changed, groups

pytestmark = pytest.mark.usefixtures("interpreted")
ALONE = {"integrate": True, "max_refits": 0, "random_seed": 0}
UNRELIABLE = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")


@cache
def per_point():
    design = Linear.named("per point", 40)
    return design, Fit(design.draws(), design.model())


def assert_true(found, truth, rms=0.03):
    errors = found.elpd_i.values - truth
    assert abs(errors.sum()) < 3 * found.mcse
    assert np.sqrt(np.mean(errors**2)) < rms


def assert_true_where_reliable(found, truth):
    """Integration may hand a few points on, and must be right about those that it keeps."""
    integrated = found.source.values == "integrated"
    assert integrated.sum() > 4 * (~found.reliable).sum()
    assert np.all(abs(found.elpd_i - truth)[integrated] < 4 * found.mcse_i[integrated] + 1e-3)


def of_draws(**draws):
    """A fit from (4000, ...) draws."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_{a}" for a in range(v.ndim - 1))),
            v.reshape(4, 1000, *v.shape[1:]),
        )
        for name, v in draws.items()
    }
    return container({"posterior": xr.Dataset(variables)})


@pytest.mark.parametrize(
    "known", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["known", "unknown"]
)
@pytest.mark.parametrize("name", [*designs.GAUSSIAN, "spline"])
def test_gaussian_designs(name, known):
    case = Linear.named(name, 48, known).case()
    found = pmstack.loo(Fit(case.idata, case.model), random_seed=0)
    assert "integrated" in found.source
    assert_true(found, case.truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"), [("per pair", 40), ("uneven groups", 40), ("wide 0.1", 40), ("wide 0.01", 600)]
)
@UNRELIABLE
def test_the_error_of_the_total_is_honest_over_repeated_fits(name, n):
    design = Linear.named(name, n, known=False)
    model, truth = design.model(), design.exact_loo().sum()
    fits = (pmstack.loo(Fit(design.draws(seed), model), **ALONE) for seed in range(1, 17))
    assert 0.5 < np.sqrt(np.mean([((one.elpd - truth) / one.mcse) ** 2 for one in fits])) < 1.5


def test_the_error_of_the_total_allows_for_errors_in_step():
    """All terms move with one autocorrelated draw. The root sum of squares is 30 times too low."""
    z = []
    for seed in range(30):
        shared = np.random.default_rng(seed).normal(size=(400, 1)).repeat(10, axis=0)
        found = pmstack.loo(0.1 * shared * np.ones(100))
        z.append((found.elpd + 100 * 0.1**2 / 2) / found.mcse)
    assert 0.5 < np.sqrt(np.mean(np.square(z))) < 1.5


def test_a_well_behaved_model_takes_plain_psis_and_its_model_is_not_touched(monkeypatch):
    monkeypatch.delattr("pmstack.backends.pymc.density.ModelDensity.__init__")
    monkeypatch.delattr("pmstack.backends.pymc.graph.Evaluator.blocks")
    design = Linear.named("wide 0.02", 200, known=False)
    assert (pmstack.loo(Fit(design.draws(), design.model())).source == "psis").all()


@pytest.mark.parametrize("options", [{"integrate": False}, {}], ids=str)
def test_without_integration_the_values_are_those_of_psis_and_are_doubted(options):
    design, fit = per_point()
    with pytest.warns(ReliabilityWarning, match="probably too high"):
        bare = pmstack.loo(fit.data)
    with pytest.warns(ReliabilityWarning, match="probably too high"):
        found = pmstack.loo(fit, max_refits=0, **options)
    assert found.elpd_i.equals(bare.elpd_i)
    passed = bare.pareto_k.values <= 0.7
    assert (bare.elpd_i - design.exact_loo())[passed].sum() > 1
    assert not bare.reliable[passed].any()
    assert "✓" not in bare._repr_html_()
    with pytest.warns(ReliabilityWarning, match="probably too high"):
        assert not pmstack.loo(bare.to_arviz()).reliable.any()


def test_a_hook_keeps_its_points_unless_integration_is_asked_for():
    design, fit = per_point()
    calls = []
    hooked = Fit(fit.data, fit.model, refit=Regression(design.Z / 10, design.y).hook(calls=calls))
    assert (pmstack.loo(hooked, integrate=True).source == "integrated").all()
    assert not calls
    with pytest.warns(ReliabilityWarning, match="probably too high"):
        assert "integrated" not in pmstack.loo(hooked, max_refits=3).source
    assert len(calls) == 3


def test_a_gross_outlier_is_handed_on():
    case = Linear.named("gross outlier", 30, known=False).case()
    with pytest.warns(ReliabilityWarning, match="raise max_refits"):
        found = pmstack.loo(Fit(case.idata, case.model), **ALONE)
    assert np.flatnonzero(~found.reliable).tolist() == [0]


def mean_field(design):
    rng, precision = np.random.default_rng(0), 1 + np.sum(design.Z**2, axis=0)
    mean = np.linalg.solve(design.Z.T @ design.Z + np.eye(len(precision)), design.y @ design.Z)
    b = rng.normal(mean, precision**-0.5, (4000, len(mean)))
    return of_draws(b=b) if design.groups is None else of_draws(mean=b[:, 0], b=b[:, 1:])


@pytest.mark.parametrize("name", ["per point", "wide 0.85"])
@pytest.mark.parametrize("fault", ["narrower prior", "wider prior", "mean field", "unmixed"])
def test_draws_that_are_not_the_posteriors_give_no_confident_number(name, fault):
    design = Linear.named(name, 48)
    fit = changed(design.draws(), without=["log_likelihood"])
    if fault == "unmixed":
        posterior = groups(fit)["posterior"]
        fit = container({"posterior": posterior + xr.DataArray([0, 0, 0, 1], dims="chain")})
    model = design.model({"narrower prior": 0.5, "wider prior": 4}.get(fault, 1))
    fit = Fit(mean_field(design) if fault == "mean field" else fit, model)
    with pytest.warns(ReliabilityWarning, match="chains disagree|do not follow its model"):
        found = pmstack.loo(fit, random_seed=0)
    assert (found.source == "psis").all()
    assert found.reliable.mean() < 0.2


def test_bounded_effects():
    rng = np.random.default_rng(0)
    y = rng.binomial(40, rng.beta(0.8, 2, 30))
    with pm.Model() as model:
        pm.Binomial("y", 40, pm.Beta("p", 0.8, 2, shape=30), observed=y)
    found = pmstack.loo(Fit(of_draws(p=rng.beta(0.8 + y, 42 - y, (4000, 30))), model), **ALONE)
    assert_true(found, stats.betabinom.logpmf(y, 40, 0.8, 2), rms=0.002)


@UNRELIABLE
def test_a_simplex():
    rng = np.random.default_rng(0)
    y = np.r_[np.arange(12), np.zeros(18, int)]
    counts = np.bincount(y, minlength=15)
    with pm.Model() as model:
        pm.Categorical("y", pm.Dirichlet("p", np.full(15, 0.5)), observed=y)
    found = pmstack.loo(Fit(of_draws(p=rng.dirichlet(0.5 + counts, 4000)), model), **ALONE)
    assert_true_where_reliable(found, np.log((counts[y] - 0.5) / (29 + 7.5)))


@UNRELIABLE
def test_effects_with_two_modes():
    rng = np.random.default_rng(0)
    y, z = rng.normal(abs(rng.normal(size=20)), 0.2), np.linspace(-6, 6, 6001)
    with pm.Model() as model:
        pm.Normal("y", abs(pm.Normal("z", shape=20)), 0.2, observed=y)
    joint = stats.norm.pdf(z) * stats.norm.pdf(y[:, None], abs(z), 0.2)
    draws = np.transpose([rng.choice(z, 4000, p=own / own.sum()) for own in joint])
    found = pmstack.loo(Fit(of_draws(z=draws), model), **ALONE)
    assert_true_where_reliable(found, np.log(joint.sum(axis=1) * (z[1] - z[0])))


def test_many_parameters_need_no_dense_hessian(monkeypatch):
    monkeypatch.setattr(directions, "MOST_DENSE", 5)
    case = Linear.named("wide 0.5", 30).case()
    assert_true(pmstack.loo(Fit(case.idata, case.model), **ALONE), case.truth)


def test_past_the_budget_the_rest_is_named_and_not_refitted():
    case = Linear.named("wide 0.85", 30).case()
    with pytest.warns(ReliabilityWarning, match=r"25 influential points were left .*=5 .*Raise"):
        found = pmstack.loo(Fit(case.idata, case.model), max_integrated=5)
    assert (found.source == "integrated").sum() == found.reliable.sum() == 5


@pytest.mark.parametrize("options", [{"integrate": "yes"}, {"max_integrated": -1}], ids=str)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        LOO(**options)


@pytest.mark.parametrize("where", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
@UNRELIABLE
def test_where_it_runs_changes_nothing(where):
    case = Linear.named("wide 0.85", 12, known=False).case()

    def run(**options):
        cv = LOO(integrate=True, max_refits=0, **options)
        return pmstack.stack([Fit(case.idata, case.model)], cv=cv, random_seed=0).elpd["model_1"]

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        other = run(threads=3) if where == "threads" else run(executor=pool)
    assert "integrated" in other.source
    np.testing.assert_allclose(other.elpd_i, run(threads=1).elpd_i, rtol=1e-9)


def test_a_reordered_log_likelihood_is_integrated_by_position():
    design, fit = per_point()
    labels = np.arange(40)[::-1]
    turned = changed(fit.data, lambda g: g.assign_coords(y_dim_0=range(40)).sel(y_dim_0=labels))
    assert_true(pmstack.loo(Fit(turned, fit.model), **ALONE), design.exact_loo()[::-1])


@pytest.mark.parametrize("name", ["per pair", "wide 0.85"])
def test_scores_means_and_the_calibration_use_the_integrated_draws(name, tmp_path):
    design = Linear.named(name, 24)
    fit = Fit(design.draws(), design.model())
    pmstack.stack({"m": fit}, random_seed=0).save(tmp_path / "stack.nc")
    seen = []

    class Spy(pmstack.methods.Method):
        def weigh(self, candidates, rng):
            def moments(observed, models):
                (one,) = models
                below = np.sum(one.weights * (one.draws[..., 0] < observed), axis=1)
                return np.c_[one.mean(), below]

            seen.append(candidates.pointwise("moments", moments))
            return [1]

    pmstack.stack(pmstack.load(tmp_path / "stack.nc", {"m": fit}).elpd, Spy(), random_seed=0)
    _, (mean,), (sd,) = design.held_out()
    assert np.all(abs(seen[0][:, 0] - mean) < 0.13 * sd)  # four errors of a mean of 1024 draws
    assert np.all(abs(seen[0][:, 1] - stats.norm.cdf(design.y, mean, sd)) < 0.065)
    with pytest.raises(InputError, match="needs its model"):
        pmstack.load(tmp_path / "stack.nc", {"m": fit.data}).plot.calibration()


def test_a_saved_stack_and_arviz_keep_the_integrated_result(tmp_path):
    result = pmstack.stack({"m": per_point()[1]})
    result.save(tmp_path / "stack.nc")
    found, loaded = result.elpd["m"], pmstack.load(tmp_path / "stack.nc").elpd["m"]
    assert (loaded.mcse, repr(loaded)) == (pytest.approx(found.mcse), repr(found))
    back = pmstack.loo(found.to_arviz())
    assert (back.elpd, back.reliable.all()) == (pytest.approx(found.elpd), True)


@pytest.mark.parametrize("effects", [1, 2, 3])
def test_groups_with_effects_of_their_own(effects):
    rng, site = np.random.default_rng(0), np.arange(48) // 6
    X = np.c_[np.ones(48), rng.normal(size=(48, 2))][:, :effects]
    Z = np.c_[np.ones(48), (2 * np.eye(8)[site][:, :, None] * X[:, None]).reshape(48, -1)]
    design = Linear(Z, Z @ rng.normal(size=Z.shape[1]) + rng.normal(size=48))
    b = design.draws().posterior["b"].values.reshape(4000, -1)
    own = b[:, 1:].reshape(4000, 8, effects)
    with pm.Model() as model:
        mean = pm.Normal("mean") + 2 * pm.Normal("level", shape=8)[site]
        if effects > 1:
            mean += 2 * (pm.Normal("slopes", shape=(8, effects - 1))[site] * X[:, 1:]).sum(axis=1)
        pm.Normal("y", mean, 1, observed=design.y)
    fit = Fit(of_draws(mean=b[:, 0], level=own[..., 0], slopes=own[..., 1:]), model)
    found = pmstack.stack([fit], cv=LeaveGroupOut(site), random_seed=0).elpd["model_1"]

    def marginal(rows):
        covariance = Z[rows] @ Z[rows].T + np.eye(rows.sum())
        return stats.multivariate_normal(cov=covariance).logpdf(design.y[rows])

    assert (found.source == "integrated").all()
    assert_true(found, [marginal(site >= 0) - marginal(site != g) for g in range(8)], rms=0.05)


def with_prior(prior, y, noise):
    """Effects that are measured so well that their prior hardly moves them."""
    with pm.Model() as model:
        pm.Normal("y", prior(), noise, observed=y)
    return Fit(of_draws(z=np.random.default_rng(0).normal(y, noise, (4000, len(y)))), model)


def test_a_term_that_is_flat_near_the_draws_still_counts():
    def positive():
        z = pm.Normal("z", 0, 3, shape=20)
        pm.Potential("wall", pm.math.switch(z > 0, 0, -np.inf))
        return z

    y = np.linspace(2, 4, 20)
    found = pmstack.loo(with_prior(positive, y, 0.1), var_name="y", **ALONE)
    np.testing.assert_allclose(found.elpd_i, stats.halfnorm.logpdf(y, 0, np.sqrt(9.01)), atol=0.02)


@UNRELIABLE
@pytest.mark.parametrize("far", [10, 100])
def test_a_mode_of_the_prior_that_the_grid_misses_is_noticed(far):
    y = np.linspace(-1, 1, 20)
    fit = with_prior(lambda: pm.NormalMixture("z", [0.5, 0.5], [0, far], 1, shape=20), y, 0.05)
    found = pmstack.loo(fit, **ALONE)
    assert np.all((abs(found.elpd_i - stats.norm.logpdf(y) + np.log(2)) < 0.02) | ~found.reliable)


def test_vector_observations_get_two_directions():
    design = Linear.named("per point", 16)
    with pm.Model() as model:
        mean = pm.Normal("mean") + 2 * pm.Normal("b", shape=16)
        pm.MvNormal("y", mean.reshape((8, 2)), np.eye(2), observed=design.y.reshape(8, 2))
    fit = Fit(changed(design.draws(), without=["log_likelihood", "observed_data"]), model)
    covariance, pairs = design.Z @ design.Z.T + np.eye(16), np.arange(16) // 2

    def marginal(rows):
        return stats.multivariate_normal(cov=covariance[rows][:, rows]).logpdf(design.y[rows])

    truth = [marginal(pairs >= 0) - marginal(pairs != pair) for pair in range(8)]
    assert_true(pmstack.loo(fit, **ALONE), truth)


@UNRELIABLE
def test_chains_that_keep_to_one_of_two_mirror_images_are_no_cause_for_alarm():
    x, a = np.r_[6, np.linspace(-1, 1, 19)], np.linspace(0, 3, 30001)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") ** 2 * x, observed=2 * x + (x > 5))
    terms = stats.norm.logpdf(2 * x + (x > 5), a[:, None] ** 2 * x)
    log_p = special.log_softmax(stats.norm.logpdf(a) + terms.sum(axis=1))
    fit = Fit(of_draws(a=np.random.default_rng(0).choice(a, 4000, p=np.exp(log_p))), model)
    found = pmstack.loo(fit, **ALONE)
    assert "do not follow" not in repr(found)
    errors = abs(found.elpd_i + special.logsumexp(log_p[:, None] - terms, axis=0))
    assert np.all((errors < 4 * found.mcse_i + 1e-3)[found.reliable])
