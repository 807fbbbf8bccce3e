"""pymc-bart, against its own predictions and against refits by hand."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, logsumexp

import pmstack
from pmstack.cv import LOO, KFold, LeaveGroupOut, RollingOrigin
from pmstack.data.generations import container

pmb = pytest.importorskip("pymc_bart")
pytestmark = [
    pytest.mark.packages,
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
]

IN_RUST = not hasattr(pmb, "PGBART")
needs_rust = pytest.mark.skipif(not IN_RUST, reason="reads the trees as 0.13 keeps them")

N, DRAWS = 40, 60
_rng = np.random.default_rng(0)
X = _rng.uniform(-2, 2, (N, 2))
Y = _rng.normal(X[:, 0] ** 2, 0.4)
CLASSES = _rng.binomial(1, expit(2 * X[:, 0]))
NEW = _rng.uniform(-2.5, 2.5, (5, 2))
HALVES = np.arange(N) % 2
NO_REFITS = LOO(max_refits=0)
# With all of these given, a refit whose chain has not mixed is not tried again.
ONE_CHAIN = {"draws": DRAWS, "tune": DRAWS, "chains": 1, "target_accept": 0.8}


def regression(x=X, y=Y):
    """The scale comes first, so the log posterior that NUTS records is of the trees before."""
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        mu = pmb.BART("mu", pm.Data("x", x), y, m=10)
        pm.Normal("y", mu, sigma, observed=y, shape=mu.shape)
    return model


def classification(x=X, y=CLASSES):
    """PyMC's copies would give the input the name of its Deterministic."""
    with pm.Model() as model:
        mu = pmb.BART("mu", pm.Data("x", x), y, m=10)
        pm.Deterministic("recorded", model["x"])
        pm.Bernoulli("y", logit_p=mu, observed=y, shape=mu.shape)
    return model


def several(x=X, y=Y):
    """Two outputs with linear leaves, and further trees on whole numbers, which get noise."""
    with pm.Model() as model:
        x = pm.Data("x", x)
        with pytest.warns(UserWarning, match="experimental"):
            w = pmb.BART("w", x, y, m=5, shape=(2, len(y)), response="linear")
        steps = pmb.BART("steps", x.round(), y, m=5)
        pm.Normal("y", w[0] + steps, 0.3 + abs(w[1]), observed=y, shape=steps.shape)
    return model


def sample(model, chains=1):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    options = {"tune": DRAWS, "chains": chains, "cores": 1, "random_seed": 0}
    return pm.sample(DRAWS, model=model, **options, **quiet)


@cache
def fitted(build):
    model = build()
    idata = sample(model, chains=2 if build is regression else 1)
    return pmstack.Fit(idata, model, sample_kwargs=ONE_CHAIN)


def stacked(fit, cv=NO_REFITS, **options):
    return pmstack.stack({"trees": fit}, cv=cv, random_seed=0, **options)


def by_the_package(model, name, x):
    """The first chain's trees at `x`, (draws, outputs, rows)."""
    from bartrs.bartrs import PosteriorSampler

    op = model[name].owner.op
    first, changes = op.all_trees[0]
    trees = PosteriorSampler.from_history(changes, first, op.m, op.n_outputs)
    return trees.sample_posterior(np.ascontiguousarray(x), list(range(DRAWS)), None)


def log_mean(log_densities):
    return logsumexp(log_densities, axis=0, b=1 / len(log_densities))


def with_posterior(posterior, model):
    return pmstack.Fit(container({"posterior": posterior}), model, sample_kwargs=ONE_CHAIN)


def posterior_of(fit):
    return xr.Dataset(fit.data["posterior"].data_vars)


@needs_rust
def test_an_input_for_each_column_takes_a_frame():
    with pm.Model() as model:
        x = pm.math.stack([pm.Data("a", X[:, 0]), pm.Data("b", X[:, 1])], axis=1)
        mu = pmb.BART("mu", x, Y, m=10)
        pm.Normal("y", mu, 0.4, observed=Y, shape=mu.shape)
    result = stacked(pmstack.Fit(sample(model), model))
    found = result.predict_mean(pd.DataFrame({"b": NEW[:, 1], "a": NEW[:, 0]}))
    np.testing.assert_allclose(found, by_the_package(model, "mu", NEW)[:, 0].mean(axis=0))


@needs_rust
def test_new_rows_have_each_draws_own_trees_and_scale():
    fit, outcomes = fitted(regression), NEW[:, 0] ** 2
    mu = by_the_package(fit.model, "mu", NEW)[:, 0]
    sigma = posterior_of(fit)["sigma"].values[0, :, None]
    prediction = stacked(fit).at({"x": NEW})
    np.testing.assert_allclose(prediction.mean(), mu.mean(axis=0))
    expected = log_mean(stats.norm.logpdf(outcomes, mu, sigma))
    np.testing.assert_allclose(prediction.log_density(outcomes), expected)
    assert prediction.sample(50).posterior_predictive["y"].shape == (1, 50, len(NEW))


def test_draws_that_were_thinned_and_turned_round_find_their_trees():
    fit = fitted(regression)
    posterior = posterior_of(fit).isel(chain=[0], draw=slice(None, None, -3))
    mu, sigma = posterior["mu"].values[0, :, :7], posterior["sigma"].values[0, :, None]
    found = stacked(with_posterior(posterior, fit.model)).log_density({"x": X[:7]}, Y[:7])
    np.testing.assert_allclose(found, log_mean(stats.norm.logpdf(Y[:7], mu, sigma)))


@needs_rust
def test_several_variables_and_outputs_at_new_rows():
    fit, outcomes = fitted(several), NEW[:, 0] ** 2
    w, steps = by_the_package(fit.model, "w", NEW), by_the_package(fit.model, "steps", NEW.round())
    expected = stats.norm.logpdf(outcomes, w[:, 0] + steps[:, 0], 0.3 + abs(w[:, 1]))
    np.testing.assert_allclose(stacked(fit).log_density({"x": NEW}, outcomes), log_mean(expected))


@needs_rust
@pytest.mark.parametrize("build", [classification, several])
def test_a_fold_is_the_fit_by_hand_of_the_other_rows(build, monkeypatch):
    """With no other parameter and the package's own seed, the two chains are the same."""
    monkeypatch.setattr("pmstack.backends.pymc.packages.bart.refitter._seed", lambda *_: None)
    y = CLASSES if build is classification else Y
    train, test = np.flatnonzero(X[:, 1] < 1), np.flatnonzero(X[:, 1] >= 1)
    by_hand = build(X[train], y[train])
    sample(by_hand)
    if build is classification:
        outcome = stats.bernoulli(expit(by_the_package(by_hand, "mu", X[test])[:, 0]))
        log_densities = outcome.logpmf(y[test])
    else:
        w = by_the_package(by_hand, "w", X[test])
        steps = by_the_package(by_hand, "steps", X[test].round())[:, 0]
        outcome = stats.norm(w[:, 0] + steps, 0.3 + abs(w[:, 1]))
        log_densities = outcome.logpdf(y[test])
    result = stacked(fitted(build), [(train, test)])
    np.testing.assert_allclose(result.elpd["trees"].elpd_i, log_mean(log_densities))
    means = outcome.mean().mean(axis=0)
    np.testing.assert_allclose(result.held_out().mean(), means)
    rmse = result.metrics("rmse").loc[("rmse", "trees"), "value"]
    assert rmse == pytest.approx(np.sqrt(np.mean((y[test] - means) ** 2)))


@cache
def in_halves():
    return stacked(fitted(regression), KFold(folds=HALVES))


def test_refits_are_blind_to_held_out_outcomes_and_leave_the_model_alone():
    fit = fitted(regression)
    op = fit.model["mu"].owner.op
    n_stored, state = len(op.all_trees), np.random.get_state()[1]  # noqa: NPY002
    moved = with_posterior(posterior_of(fit), regression(y=Y + 100 * HALVES))
    held_out = stacked(moved, [(HALVES == 0, HALVES == 1)]).held_out().mean()
    np.testing.assert_array_equal(held_out, in_halves().held_out().mean()[HALVES == 1])
    assert fit.model["mu"].owner.op is op
    assert len(op.all_trees) == n_stored
    np.testing.assert_array_equal(op.Y, Y)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("kind", ["threads", "a process"])
def test_an_executor_gives_the_same(kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn) as executor:
        result = stacked(fitted(regression), KFold(folds=HALVES, executor=executor))
    np.testing.assert_allclose(result.elpd["trees"].elpd_i, in_halves().elpd["trees"].elpd_i)


def test_the_chains_of_a_refit_differ_though_only_trees_are_sampled():
    fit = fitted(classification)
    fit = pmstack.Fit(fit.data, fit.model, sample_kwargs=ONE_CHAIN | {"chains": 2})
    (refit,) = stacked(fit, [(HALVES == 0, HALVES == 1)])._record.estimates["trees"].refits
    assert not np.allclose(*np.split(refit.parameters["mu"], 2))


@pytest.mark.parametrize(
    "cv",
    [
        LOO(max_refits=1, integrate=True, moment_match=True),
        LeaveGroupOut(np.arange(N) % 8, max_refits=1, integrate=True),
    ],
)
def test_refits_are_the_only_repair(cv):
    assert set(stacked(fitted(classification), cv).elpd["trees"].source.values) == {"psis", "refit"}


def test_there_is_no_marginal_likelihood():
    with pytest.raises(pmstack.InputError, match="'mu' may be only a placeholder"):
        stacked(fitted(regression), method="bma")


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (lambda mu: mu - mu.mean(), "no other observation rests on"),
        (lambda mu: mu[::-1], "in the same order"),
        (lambda mu: mu + 0 * pm.Normal("z", mu, observed=Y), "'z', which is not scored"),
    ],
)
def test_refits_are_refused_where_rows_cannot_be_taken_out(mean, words):
    with pm.Model() as model:
        pm.Normal("y", mean(pmb.BART("mu", X, Y, m=10)), observed=Y)
    source = container({"posterior": posterior_of(fitted(regression))})
    fit = pmstack.Fit(source, model, var_name="y")
    with pytest.raises(pmstack.InputError, match=words):
        stacked(fit, KFold(folds=HALVES))
    assert np.isfinite(stacked(fit).elpd["trees"].elpd)


@pytest.mark.parametrize(
    ("lags", "words"), [(None, "would see the future"), ({"last": 1}, "trees take the lag 'last'")]
)
def test_trees_on_a_lag_are_not_scored_beyond_it(lags, words):
    with pm.Model() as model:
        last = pm.Data("last", np.roll(Y, 1))
        pm.Normal("y", pmb.BART("mu", last[:, None], Y, m=10), observed=Y)
    source = container({"posterior": posterior_of(fitted(regression))})
    with pytest.raises(pmstack.InputError, match=words):
        stacked(pmstack.Fit(source, model, lags=lags), RollingOrigin(N - 5, 2))


def test_a_saved_stack_predicts_with_a_model_that_has_no_trees(tmp_path):
    result, path = stacked(fitted(several)), tmp_path / "stack.nc"
    result.save(path, draws=True)
    loaded = pmstack.load(path, models={"trees": several()})
    xr.testing.assert_equal(loaded.predict_mean({"x": NEW}), result.predict_mean({"x": NEW}))
    with pytest.raises(pmstack.InputError, match="saved trees do not give the saved draws"):
        pmstack.load(path, models={"trees": several(X[::-1])})


def test_a_model_without_its_trees_is_scored_but_cannot_predict_or_be_deployed(tmp_path):
    fit = fitted(regression)
    result = stacked(pmstack.Fit(fit.data, regression()))
    np.testing.assert_allclose(result.at().mean(), posterior_of(fit)["mu"].mean(["chain", "draw"]))
    with pytest.raises(pmstack.InputError, match="Pass that very model"):
        result.predict_mean({"x": NEW})
    with pytest.raises(pmstack.InputError, match="save without draws=True"):
        result.save(tmp_path / "stack.nc", draws=True)
    result.save(tmp_path / "stack.nc")


def test_another_x_is_refused_though_the_log_likelihood_is_the_same():
    fit = fitted(regression)
    idata = fit.data.copy()
    pm.compute_log_likelihood(idata, model=fit.model, progressbar=False)
    with pytest.raises(pmstack.InputError, match="'x' is not the one in the fit's constant_data"):
        stacked(pmstack.Fit(idata, regression(X + 1)), KFold(2))


@needs_rust
def test_chains_whose_trees_were_not_kept_are_warned_of(tmp_path):
    fit = fitted(regression)
    result = stacked(fit)
    for ask in (
        lambda: result.predict_mean({"x": NEW}),
        lambda: result.predict({"x": NEW}, draws=5),
        lambda: result.save(tmp_path / "stack.nc", draws=True),
    ):
        with pytest.warns(pmstack.ReliabilityWarning, match="'mu' rest on just 1 of its 2 chains"):
            ask()
    first = stacked(with_posterior(posterior_of(fit).isel(chain=[0]), fit.model))
    with warnings.catch_warnings(action="error", category=pmstack.ReliabilityWarning):
        first.predict_mean({"x": NEW})
        result.at().mean()
