"""Models from `pmx.marginalize`, against sums over their classes by hand."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.backends.offers import Supplied
from pmstack.backends.pymc.sampling.samplers import MaskedModel
from pmstack.cv import KFold, LeaveFutureOut, LeaveGroupOut, RollingOrigin
from pmstack.data.generations import container

pmx = pytest.importorskip("pymc_extras")
pytestmark = pytest.mark.packages

N = 20
KIND = np.arange(N) // 3 % 2
Y, W = np.random.default_rng(0).normal([2 * KIND - 1, 3 * KIND])
MOVES, START = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([0.3, 0.7])
GRID = np.linspace(-3, 4, 700)
# The densities of y given each value of the parameter on the grid, (grid, rows, classes).
OF_Y = stats.norm.pdf(Y[:, None], GRID[:, None, None] * [-1, 1])
OF_W = stats.norm.pdf(W[:, None], [0, 3])
PRIOR = stats.norm.logpdf(GRID, 1)


def with_draws(model, log_likelihood, **options):
    shares = special.softmax(PRIOR + log_likelihood)
    draws = np.random.default_rng(0).choice(GRID, (2, 1000), p=shares)
    options["sample_kwargs"] = {"chains": 2, "cores": 1, "tune": 300}
    return Fit(
        container({"posterior": xr.Dataset({"d": (("chain", "draw"), draws)})}), model, **options
    )


def two_outcomes():
    with pm.Model(coords={"row": range(N)}) as model:
        z = pm.Bernoulli("z", 0.7, dims="row")
        y = pm.Data("y_data", Y, dims="row")
        pm.Normal("y", pm.Normal("d", 1) * (2 * z - 1), observed=y, dims="row")
        pm.Normal("w", 3 * z, observed=W, dims="row")
    return pmx.marginalize(model, ["z"])


JOINT = np.log(OF_Y * OF_W @ START)
GIVEN_THE_OTHER = {"y": JOINT - np.log(OF_W @ START), "w": JOINT - np.log(OF_Y @ START)}


def without(terms, rows):
    """The log posterior on the grid."""
    return special.log_softmax(PRIOR + JOINT.sum(axis=1) - terms[:, rows].sum(axis=1))


def assert_within_error(scored, expected):
    np.testing.assert_array_less(abs(scored.elpd_i - expected), 4 * scored.mcse_i + 1e-6)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", ["y", "w"])
def test_an_outcome_is_scored_given_the_other(name):
    terms = GIVEN_THE_OTHER[name]
    result = pmstack.stack({"m": with_draws(two_outcomes(), JOINT.sum(axis=1), var_name=name)})
    posteriors = np.transpose([without(terms, [row]) for row in range(N)])
    assert_within_error(result.elpd["m"], special.logsumexp(posteriors + terms, axis=0))
    if name == "w":
        means = 3 * OF_Y[..., 1] * 0.7 / (OF_Y @ START)
        expected = np.sum(np.exp(posteriors) * means, axis=0)
        np.testing.assert_allclose(result.held_out().mean(), expected, atol=0.03)
        in_sample = np.exp(without(terms, [])) @ means
        np.testing.assert_allclose(result.at({"y": Y[:3]}).mean(), in_sample[:3], atol=0.03)


def test_a_refit_keeps_the_other_outcome():
    terms, folds = GIVEN_THE_OTHER["w"], np.arange(N) % 2
    fit = with_draws(two_outcomes(), JOINT.sum(axis=1), var_name="w")
    scored = pmstack.stack({"m": fit}, cv=KFold(folds=folds), random_seed=1).elpd["m"]
    posteriors = np.transpose([without(terms, folds == fold) for fold in folds])
    assert_within_error(scored, special.logsumexp(posteriors + terms, axis=0))


def without_parameters(model, **options):
    posterior = xr.Dataset({"unused": (("chain", "draw"), np.zeros((1, 100)))})
    return Fit(container({"posterior": posterior}), model, **options)


def saved_and_loaded(result, model, folder):
    result.save(folder / "stack.nc", draws=True)
    return pmstack.load(folder / "stack.nc", models={"m": model})


@pytest.mark.usefixtures("interpreted")
def test_classes_are_scored_by_group_and_in_time_and_saved(tmp_path):
    with pm.Model(coords={"time": range(N - 2)}) as model:
        z = pm.Bernoulli("z", 0.7, dims="time")
        pm.Normal("y", 2 * z - 1, observed=Y[:-2], dims="time")
        pm.Normal("w", 3 * z, observed=W[:-2], dims="time")
    model = pmx.marginalize(model, ["z"])
    fits = {"m": without_parameters(model, var_name="y")}
    terms = np.log(stats.norm.pdf(Y[:, None], [-1, 1]) * OF_W @ START / (OF_W @ START))
    by_group = pmstack.stack(fits, cv=LeaveGroupOut(np.arange(N - 2) // 3)).elpd["m"]
    np.testing.assert_allclose(by_group.elpd_i, terms[:-2].reshape(-1, 3).sum(axis=1), atol=1e-6)
    result = pmstack.stack(fits, cv=RollingOrigin(10, leads=2))
    np.testing.assert_allclose(result.elpd["m"].elpd_i[:, 0], terms[11:-2], atol=1e-6)
    forecast = saved_and_loaded(result, model, tmp_path).forecast({"w": W[-2:]})
    np.testing.assert_allclose(forecast.log_density(Y[-2:]), terms[-2:], atol=1e-6)


def hidden_chain(d=None, **outcomes):
    with pm.Model() as model:
        start = pm.Categorical.dist(START)
        z = pmx.distributions.DiscreteMarkovChain("z", P=MOVES, init_dist=start, shape=N)
        pm.Normal("y", (d or pm.Normal("d", 1)) * (2 * z - 1), observed=Y)
        for name, values in outcomes.items():
            pm.Normal(name, 3 * z, observed=values)
    return pmx.marginalize(model, ["z"])


@pytest.mark.usefixtures("interpreted")
def test_a_chains_terms_and_its_refits_density_are_the_forward_algorithms():
    """Numba is slow to compile the gradient of the forward algorithm, so it is not sampled."""
    from pmstack.backends.pymc.packages.marginal import MarginalBackend

    forward, totals = START, []
    for time in range(N):
        forward = (forward @ MOVES if time else forward) * OF_Y[:, time]
        totals.append(np.log(forward.sum(axis=1)))
    posterior = xr.Dataset({"d": (("chain", "draw"), GRID[None, ::100])})
    fitted = MarginalBackend(hidden_chain(), Supplied({"posterior": posterior})).fitted
    terms = fitted.log_likelihood(fitted.draws, fitted.n_draws, slice(None))
    np.testing.assert_allclose(terms.cumsum(axis=1), np.transpose(totals)[::100], rtol=1e-6)
    masked = MaskedModel.from_fitted(fitted)
    for switch, values in masked.values_for(np.arange(8, N), np.zeros(N - 8)).items():
        switch.set_value(values)
    expected, (d,) = PRIOR + totals[7], masked.value_vars
    assert masked.logp().eval({d: GRID[400]}) == pytest.approx(expected[400])
    slope = pytensor.grad(masked.logp(), d).eval({d: GRID[400]})
    assert slope == pytest.approx(np.gradient(expected, GRID)[400], abs=1e-3)


@pytest.mark.usefixtures("interpreted")
def test_a_hidden_markov_model_is_scored_in_time_and_saved(tmp_path):
    states, emissions = [START], stats.norm.pdf(Y[:, None], [-1, 1])
    for densities in emissions:
        states.append(states[-1] * densities @ MOVES / (states[-1] @ densities))
    means, model = np.array(states) @ [-1, 1], hidden_chain(d=1)
    with pytest.raises(InputError, match=r"sequential terms.*LeaveFutureOut"):
        pmstack.loo(without_parameters(model))
    result = pmstack.stack({"m": without_parameters(model)}, cv=LeaveFutureOut(N - 3))
    scores = np.log(np.sum(states[:-1] * emissions, axis=1))
    np.testing.assert_allclose(result.elpd["m"].elpd_i, scores[-3:], atol=1e-6)
    np.testing.assert_allclose(result.held_out().mean(), means[-4:-1], atol=1e-6)
    forecast = saved_and_loaded(result, model, tmp_path).forecast(steps=2)
    assert forecast.mean()[0] == pytest.approx(means[-1], abs=1e-6)


@pytest.mark.usefixtures("interpreted")
def test_terms_that_cannot_be_split_are_refused():
    with pm.Model() as shared:
        pm.Normal("y", pm.Normal("d") * pm.Bernoulli("z", 0.5), observed=Y)
    with pm.Model() as chained:
        z = pm.Bernoulli("z", 0.5, shape=N)
        pm.Normal("w", z + pm.Normal("y", pm.Normal("d") * z, observed=Y), observed=W)
    for model, names, message in [
        (two_outcomes(), ["y", "w"], "only be scored by itself"),
        (hidden_chain(w=W), "y", "one term for a whole Markov chain"),
        (pmx.marginalize(shared, ["z"]), "y", "no terms of their own"),
        (pmx.marginalize(chained, ["z"]), "y", "none rests on 'y'"),
    ]:
        with pytest.raises(InputError, match=message):
            pmstack.loo(with_draws(model, 0, var_name=names))
