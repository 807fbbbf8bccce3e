"""What each protocol promises, held against one closed form for every back end that offers it."""

import pickle
from functools import cache

import bambi as bmb
import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from pmstack.backends.offers import Backend
from pmstack.backends.protocols import (
    Density,
    Describer,
    Fingerprint,
    ModelData,
    Predictor,
    Refitter,
    Replicator,
    Summands,
    Terms,
)
from pmstack.data import NewData
from pmstack.fits import opened
from tests.fitting import fitted_regression, regression_model, sample
from tests.truth import Regression

TRUTH = Regression.simulated(12)
N = len(TRUTH.y)
PROTOCOLS = {Terms, Refitter, Density, Summands, Replicator, Predictor, ModelData, Fingerprint}
PROTOCOLS.add(Describer)
OFFERS = {
    "stored": {Terms},
    "hook": {Terms, Refitter},
    "pymc": PROTOCOLS,
    "bambi": PROTOCOLS,
}


@cache
def fitted(kind):
    """The opened fit, and its draws of the intercept and the slope."""
    if kind == "bambi":
        wide = bmb.Prior("Normal", mu=0, sigma=10)
        frame = pd.DataFrame({"x": TRUTH.X[:, 1], "y": TRUTH.y})
        priors = {"Intercept": wide, "x": wide, "sigma": 1.0}
        model = bmb.Model("y ~ x", frame, priors=priors, center_predictors=False)
        options = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}
        idata = model.fit(tune=500, inference_method="nutpie", **options)
        beta = np.stack([idata.posterior[name].values.ravel() for name in ("Intercept", "x")], 1)
        return opened(Fit(idata, model), kind), beta
    model = regression_model(TRUTH) if kind == "pymc" else None
    idata = TRUTH.fit() if model is None else sample(model)
    fit = Fit(idata, model, refit=TRUTH.hook() if kind == "hook" else None)
    return opened(fit, kind), idata.posterior["beta"].values.reshape(-1, 2)


def offering(ability):
    kinds = [kind for kind, offered in OFFERS.items() if ability in offered]
    marks = {"bambi": pytest.mark.slow}
    return pytest.mark.parametrize("kind", [pytest.param(k, marks=marks.get(k, ())) for k in kinds])


def terms_at(beta):
    return stats.norm.logpdf(TRUTH.y, beta @ TRUTH.X.T)


@offering(Terms)
def test_what_is_not_offered_is_refused_with_a_remedy(kind):
    backend = fitted(kind)[0].backend
    for ability in PROTOCOLS:
        assert backend.offers(ability) == (ability in OFFERS[kind])
        if not backend.offers(ability):
            with pytest.raises(InputError, match=r"^the job .*Fit\(idata, model\)"):
                backend.get(ability, "the job")


@offering(Terms)
def test_terms_are_the_log_likelihood_whether_read_by_column_or_by_block(kind):
    fit, beta = fitted(kind)
    terms = fit.backend.get(Terms)
    assert (terms.matrix.n_draws, terms.matrix.n_obs, terms.observations.size) == (4000, N, N)
    np.testing.assert_allclose(terms.matrix.columns(np.array([7, 2])), terms_at(beta)[:, [7, 2]])
    whole = np.full((4000, N), np.nan)
    for positions, block in terms.matrix.blocks():
        whole[:, positions] = block
    np.testing.assert_allclose(whole, terms_at(beta))
    assert (terms.approximate, terms.log_ratio) == (False, None)
    assert 0.3 < terms.r_eff < 2


@offering(Refitter)
def test_a_refit_holds_out_just_those_points_also_after_pickling(kind, compile_once):
    refitter = pickle.loads(cloudpickle.dumps(fitted(kind)[0].backend.get(Refitter)))
    held_out = np.array([9, 0, 4, 5, 6, 7, 1])
    refit = refitter(held_out, np.zeros(len(held_out)), 0)
    assert refit.problem is None
    assert refit.draws.held_out.tolist() == held_out.tolist()
    densities = np.exp(refit.log_likelihood).reshape(40, -1, len(held_out)).mean(axis=1)
    exact = np.exp([TRUTH.held_out([i], held_out) for i in held_out])
    assert np.all(abs(densities.mean(axis=0) - exact) < 4 * stats.sem(densities))


@offering(Refitter)
def test_a_refitter_finds_its_own_entries_and_no_others(kind):
    refitter = fitted(kind)[0].backend.get(Refitter)
    refitter.entry("this").keep(1)
    assert (refitter.entry("this").get(), refitter.entry("that").get()) == (1, None)
    refitter.entry("this").forget()
    assert refitter.entry("this").get() is None


@offering(Density)
def test_the_density_is_the_prior_times_the_terms(kind):
    fit, beta = fitted(kind)
    density, some = fit.backend.get(Density), beta[:5]
    order = [0, 1] if density.points[0, 0] == beta[0, 0] else [1, 0]  # which is the model's own
    np.testing.assert_allclose(density.points, beta[:, order])
    points = some[:, order]
    exact = terms_at(some).sum(axis=1) + stats.norm.logpdf(some, 0, 10).sum(axis=1)
    np.testing.assert_allclose(density.log_posterior(points), exact)
    np.testing.assert_allclose(density.with_one_term(3)(points), [exact, terms_at(some)[:, 3]])
    value, slope = density.log_likelihood(points[0])
    assert value == pytest.approx(terms_at(some[0]).sum())
    np.testing.assert_allclose(slope[order], TRUTH.X.T @ (TRUTH.y - TRUTH.X @ some[0]))
    np.testing.assert_allclose(np.column_stack(list(density.constrain(points).values())), points)

    summands = fit.backend.get(Summands)
    values = np.split(points[:, None], len(summands.shapes), axis=2)
    terms = np.concatenate(summands.terms(values), axis=2)[:, 0]
    np.testing.assert_allclose(terms.sum(axis=1), exact)
    np.testing.assert_allclose(terms[:, summands.order], terms_at(some))
    slopes = summands.slopes(values, [np.ones((1, 1, size)) for size in summands.sizes])
    np.testing.assert_allclose(slopes[0, 0], slope - points[0] / 100)


@offering(Predictor)
def test_predictions_follow_the_draws_at_fitted_and_new_rows(kind):
    fit, beta = fitted(kind)
    predictor, everyone = fit.backend.get(Predictor), np.arange(len(beta))
    replicator = fit.backend.get(Replicator)
    fitted_rows = replicator.by_observation(replicator.parameters(everyone), len(beta), 0)[..., 0]
    X, y = np.array([[1, -3.0], [1, 0.5], [1, 4]]), np.array([-5.0, 2, 7])
    frame = pd.DataFrame({"x": X[:, 1]}) if predictor.takes_frames else None
    new = predictor.prepare(NewData({"X": X} if frame is None else dict(frame), frame, {}))
    for draws, inputs in ((fitted_rows, TRUTH.X), (new.draw(everyone, 0)[0], X)):
        assert stats.kstest((draws - beta @ inputs.T).ravel(), "norm").pvalue > 1e-4
    exact = np.log(stats.norm.pdf(y, beta @ X.T).mean(axis=0))
    np.testing.assert_allclose(new.log_density([y], 0)[0], exact)


@offering(Fingerprint)
def test_a_fingerprint_has_the_terms_at_the_ends_and_the_inputs_place(kind):
    fit, beta = fitted(kind)
    fingerprint = fit.backend.get(Fingerprint)
    np.testing.assert_allclose(fingerprint.probe(), terms_at(beta[[0, -1]]))
    name, values = ("x", TRUTH.X[:, 1]) if kind == "bambi" else ("X", TRUTH.X)
    assert fingerprint.marks()[f"mean of {name!r}"].value == pytest.approx(values.mean())
    assert fingerprint.needed() == ({"Intercept", "x"} if kind == "bambi" else {"beta"})


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
@pytest.mark.parametrize("lacking", sorted(PROTOCOLS - {Terms}, key=repr), ids=lambda p: p.__name__)
def test_each_protocol_but_the_terms_is_optional(lacking, monkeypatch):
    truth, model, idata = fitted_regression()
    makers = opened(Fit(idata, model), "m").backend.makers
    backend = Backend({ability: makers[ability] for ability in set(makers) - {lacking, Refitter}})
    monkeypatch.setattr("pmstack.fits.fit_data.backend_for", lambda supplied: backend)
    found = pmstack.loo(Fit(idata, model), random_seed=0)
    integrated = np.flatnonzero(found.source == "integrated")
    assert bool(integrated.size) == (lacking not in (Density, Summands))
    exact = [truth.held_out([point], [point]) for point in integrated]
    assert np.all(abs(found.elpd_i[integrated] - exact) < 4 * found.mcse_i[integrated] + 0.01)
