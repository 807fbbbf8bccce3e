import copy
import io

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.backends.pymc.sampling import samplers
from pmstack.backends.pymc.sampling.samplers import Sampler
from pmstack.backends.pymc.sampling.settings import overridden, recorded
from pmstack.data.generations import container, groups_of, is_legacy
from pmstack.runtime import progress
from tests.fitting import Refit, fitted_regression, regression_model, sample
from tests.truth import changed, groups


@pytest.mark.slow
def test_outliers_are_repaired_with_one_compile(monkeypatch):
    truth, model, idata = fitted_regression()
    with pytest.warns(ReliabilityWarning, match="max_refits"):
        psis = pmstack.loo(Fit(idata, model), max_refits=0)
    assert psis.pareto_k[0] > 1
    assert abs(psis.elpd_i[0] - truth.held_out([0])) > 3

    compiles, compile_model = [], samplers.linking.for_nutpie
    monkeypatch.setattr(
        samplers.linking,
        "for_nutpie",
        lambda *args, **kwargs: compiles.append(1) or compile_model(*args, **kwargs),
    )
    found = pmstack.loo(Fit(idata, model), integrate=False, random_seed=0)
    assert compiles == [1]
    assert (found.source[:3] == "refit").all()
    errors = abs(found.elpd_i - truth.exact_loo())[:3]
    assert np.all(errors < 3 * found.mcse_i[:3])
    assert errors[0] < 0.3
    assert found.elpd_i["obs"].values[0] == "p0"


@pytest.mark.slow
def test_the_reported_error_is_honest_over_repeats(compile_once):
    truth, model, _ = fitted_regression()
    z = []
    for seed in range(15):
        exact = changed(truth.fit(seed), without=["log_likelihood", "observed_data"])
        found = pmstack.stack([Fit(exact, model)], cv=Refit(points=(0, 1, 2)), random_seed=seed)
        elpd = found.elpd["model_1"]
        z.append(((elpd.elpd_i - truth.exact_loo()) / elpd.mcse_i)[:3])
    assert any(0 < power < 1 for _, power, _ in compile_once)
    assert 0.65 < np.sqrt(np.mean(np.square(z))) < 1.35


@pytest.mark.slow
def test_eight_schools_against_quadrature(compile_once):
    y, sigma = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", mu + tau * pm.Normal("z", shape=8), sigma, observed=y)
    mu, tau = np.meshgrid(np.linspace(-30, 40, 300), np.arange(0.05, 300, 0.1))
    terms = stats.norm.pdf(y, mu[..., None], np.hypot(sigma, tau[..., None]))
    joint = stats.norm.pdf(mu, 0, 5) * stats.halfcauchy.pdf(tau, scale=5) * terms.prod(axis=-1)
    without = [np.sum(joint / np.maximum(terms[..., i], 1e-300)) for i in range(8)]

    # A fit from PyMC 5 does not record this, and at the default of 0.8 most refits diverge.
    careful = {"target_accept": 0.9}
    z = []
    for seed in range(4):
        fit = Fit(sample(model, **careful, random_seed=seed), model, sample_kwargs=careful)
        result = pmstack.stack([fit], cv=Refit(points=tuple(range(8))), random_seed=seed)
        found = result.elpd["model_1"]
        assert (found.source == "refit").all()
        z.append((found.elpd_i - np.log(joint.sum() / without)) / found.mcse_i)
    assert np.max(np.abs(z)) < 3, np.round(z, 2)
    assert 0.65 < np.sqrt(np.mean(np.square(z))) < 1.35


def test_more_flagged_than_max_refits_are_held_out_in_folds(compile_once):
    truth, model, idata = fitted_regression()
    with pytest.warns(ReliabilityWarning, match="held out in that many folds"):
        found = pmstack.loo(Fit(idata, model), max_refits=2, integrate=False, random_seed=0)
    folds = [held_out for held_out, power, _ in compile_once if power == 0]
    assert [len(fold) for fold in folds] == [2, 1]
    assert folds[0][0] == np.argmax(found.pareto_k.values)
    for point in folds[0]:
        assert found.source[point] == "kfold"
        error = found.elpd_i[point] - truth.held_out([point], folds[0])
        assert abs(error) < 3 * found.mcse_i[point]


def test_a_seed_fixes_the_refits_and_an_elpd_needs_none(compile_once):
    _, model, idata = fitted_regression()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (
        pmstack.loo(
            Fit(idata, model, sample_kwargs={"cores": cores}), integrate=False, random_seed=5
        )
        for cores in (1, 2)
    )
    xr.testing.assert_identical(first.elpd_i, second.elpd_i)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    compile_once.clear()
    assert pmstack.stack({"m": first}).elpd["m"].elpd == first.elpd
    assert not compile_once


def test_the_fits_settings_are_kept_unless_overridden(compile_once):
    _, model, idata = fitted_regression()
    for options in (None, {"draws": 700, "target_accept": 0.9, "progressbar": True}):
        pmstack.stack([Fit(idata, model, sample_kwargs=options)], cv=Refit(points=(5,)))
    kept, changed = (settings for _, _, settings in compile_once)
    assert (kept.draws, kept.tune, kept.chains) == (1000, 500, 4)
    assert (changed.draws, changed.tune, changed.target_accept) == (700, 500, 0.9)
    with pytest.raises(InputError, match="'drawz'"):
        pmstack.loo(Fit(idata, model, sample_kwargs={"drawz": 1}))


@pytest.mark.slow
def test_a_default_fit_by_nutpie_is_refitted_with_nutpies_own_tuning():
    _, model, _ = fitted_regression()
    idata = pm.sample(10, model=model, chains=1, nuts_sampler="nutpie", progressbar=False)
    posterior = groups_of(idata)["posterior"]
    settings = recorded(posterior, groups_of(idata))
    assert (settings.tune, settings.brief_tune) == ((1000, 400) if is_legacy() else (400, None))
    for longer in (
        settings.more_careful(),
        overridden(settings, {"tune": 1000}),
        recorded(posterior.assign_attrs(inference_library="pymc"), {}),
        recorded(posterior.assign_attrs(tuning_steps=2000), {}),
    ):
        assert longer.brief_tune is None


def test_refits_of_a_fit_that_diverged_start_with_small_steps():
    posterior = xr.Dataset({"a": (("chain", "draw"), np.zeros((4, 250)))})
    for count, expected in [(5, 0.8), (6, 0.99)]:
        diverging = np.arange(1000).reshape(4, -1) < count
        stats = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
        assert recorded(posterior, {"sample_stats": stats}).target_accept == expected


def test_pymcs_own_sampler_can_be_asked_for(compile_once):
    truth, model, idata = fitted_regression()
    fit = Fit(idata, model, sample_kwargs={"nuts_sampler": "pymc", "draws": 500, "chains": 2})
    first, second = (
        pmstack.stack([fit], cv=Refit(points=(5,)), random_seed=0).elpd["model_1"] for _ in "12"
    )
    assert abs(first.elpd_i[5] - truth.held_out([5])) < 3 * first.mcse_i[5]
    assert first.elpd_i[5] == second.elpd_i[5]


def test_a_refit_that_does_not_converge_stays_unreliable(compile_once):
    _, model, idata = fitted_regression()
    fit = Fit(idata, model, sample_kwargs={"target_accept": 0.02})
    with pytest.warns(ReliabilityWarning, match="obs='p5' .the refit.*(divergences|R-hat)"):
        found = pmstack.stack([fit], cv=Refit(points=(5,)), random_seed=0).elpd["model_1"]
    assert not found.reliable[5]


@pytest.mark.parametrize("failure", [MemoryError("full"), KeyboardInterrupt()])
def test_a_failure_loses_no_refit_and_changes_nothing(compile_once, monkeypatch, failure):
    _, model, idata = fitted_regression()
    before = copy.deepcopy(groups(idata)), dict(model.named_vars), model["X"].get_value()
    working, failures = Sampler.sample, [failure]

    def fragile(self, held_out, *rest):
        if held_out.tolist() == [7] and failures:
            raise failures.pop()
        return working(self, held_out, *rest)

    monkeypatch.setattr(Sampler, "sample", fragile)
    scheme = Refit(points=(1, 2, 7))
    stopped = isinstance(failure, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt) if stopped else pytest.warns(ReliabilityWarning):
        pmstack.stack([Fit(idata, model)], cv=scheme)
    compile_once.clear()
    assert (
        pmstack.stack([Fit(idata, model)], cv=scheme).elpd["model_1"].source == "refit"
    ).sum() == 3
    assert [held_out for held_out, _, _ in compile_once] == [[7]]

    assert groups(idata).keys() == before[0].keys()
    xr.testing.assert_identical(groups(idata)["posterior"], before[0]["posterior"])
    assert dict(model.named_vars) == before[1]
    np.testing.assert_array_equal(model["X"].get_value(), before[2])


def with_log_likelihood():
    truth, model, idata = fitted_regression()
    stored = pm.compute_log_likelihood(copy.deepcopy(idata), model=model, progressbar=False)
    return truth, stored


def test_a_reordered_log_likelihood_is_refitted_by_position(compile_once):
    truth, stored = with_log_likelihood()
    turned = changed(
        stored, lambda group: group.isel(obs=slice(None, None, -1), missing_dims="ignore")
    )
    found = pmstack.loo(Fit(turned, regression_model(truth)), integrate=False, random_seed=0)
    assert np.all(abs(found.elpd_i[::-1] - truth.exact_loo())[:3] < 3 * found.mcse_i[::-1][:3])


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("rows", [30, 7])
def test_a_model_set_to_other_data_is_refused(stored, rows):
    truth, idata = with_log_likelihood()
    model = regression_model(truth)
    new = {"X": truth.X[:rows] + 0.01, "y_data": truth.y[:rows]}
    pm.set_data(new, model, coords={"obs": model.coords["obs"][:rows]})
    with pytest.raises(InputError, match=r"Model 'm': .*pm\.set_data"):
        pmstack.stack({"m": Fit(idata if stored else fitted_regression()[2], model)})


def test_the_wrong_model_is_refused():
    truth, idata = with_log_likelihood()

    def other(name="beta", prior_sd=10, observed="y"):
        with pm.Model() as model:
            pm.Normal(
                observed, truth.X @ pm.Normal(name, 0, prior_sd, shape=4), 1, observed=truth.y
            )
        return model

    for model, message in [
        (other(prior_sd=1), "priors"),
        (other(name="b"), "no draws of the model's parameter 'b'"),
        (other(observed="z"), "its model observes"),
        ("model", "its model is a str"),
    ]:
        with pytest.raises(InputError, match=f"Model 'm': .*{message}"):
            pmstack.stack({"m": Fit(idata, model)})


@pytest.mark.filterwarnings("ignore:Data in y contains")
def test_forms_without_pointwise_terms_are_refused():
    truth, _, whole = fitted_regression()
    idata = container({"posterior": groups(whole)["posterior"]})
    for likelihood, message in [
        (lambda mean: pm.Potential("y", -((truth.y - mean) ** 2).sum()), "name the likelihood"),
        (lambda mean: pm.Normal("y", mean, 1, observed=truth.y, total_size=300), "minibatches"),
        (lambda mean: pm.Dirichlet("y", mean**2, observed=np.ones(30) / 30), "one joint term"),
        (
            lambda mean: pm.AR("y", mean[0], init_dist=pm.Laplace.dist(0, 1), observed=truth.y),
            "not normal",
        ),
        (
            lambda mean: pm.MvNormal("y", mean, np.eye(30), observed=np.r_[np.nan, truth.y[1:]]),
            "inside a joint term",
        ),
    ]:
        with pm.Model() as model:
            likelihood(truth.X @ pm.Normal("beta", 0, 10, shape=4))
        with pytest.raises(InputError, match=message):
            pmstack.loo(Fit(idata, model))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too far from the posterior")
def test_a_variational_fit_is_not_bridged_with(compile_once):
    truth, model, _ = fitted_regression()
    advi = pm.fit(3000, model=model, random_seed=0, progressbar=False).sample(1000, random_seed=0)
    found = pmstack.stack([Fit(advi, model)], cv=Refit(points=(0,)), random_seed=0).elpd["model_1"]
    assert abs(found.elpd_i[0] - truth.held_out([0])) < 3 * found.mcse_i[0] < 0.75


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_the_progress_bar(compile_once, monkeypatch, terminal, wanted):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    _, model, idata = fitted_regression()
    pmstack.stack([Fit(idata, model)], cv=Refit(points=(4, 5)), progressbar=wanted)
    shown = "Refitting" in stream.getvalue() and "remaining" in stream.getvalue()
    assert shown == (terminal and wanted)
