import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.montecarlo import bridge
from tests.truth import Regression, changed

MODEL = Regression.simulated(outliers=[(40, 6), (-45, -5), (50, 7)])
FIT = MODEL.fit(labels=[f"p{i}" for i in range(30)])


def unrepaired(fit=FIT):
    with pytest.warns(ReliabilityWarning):
        return pmstack.loo(fit)


def worst_first():
    pareto_k = unrepaired().pareto_k.values
    order = [[int(i)] for i in np.argsort(-pareto_k) if pareto_k[i] > 0.7]
    assert len(order) == 3
    return order


def test_just_the_flagged_points_are_refitted_worst_first():
    calls = []
    found = pmstack.loo(Fit(FIT, refit=MODEL.hook(calls=calls)))
    assert calls == worst_first()
    assert found.source.values.tolist() == ["refit"] * 3 + ["psis"] * 27
    xr.testing.assert_equal(found.pareto_k, unrepaired().pareto_k)
    assert np.all(abs(found.elpd_i - MODEL.exact_loo())[:3] < 3 * found.mcse_i[:3])
    assert found.elpd + found.p == pytest.approx(unrepaired().elpd + unrepaired().p)


def test_max_refits_leaves_the_rest_unreliable():
    calls = []
    with pytest.warns(ReliabilityWarning, match="(?s)1 of 30 points is unreliable.*max_refits"):
        found = pmstack.loo(Fit(FIT, refit=MODEL.hook(calls=calls)), max_refits=2)
    assert calls == worst_first()[:2]
    assert np.flatnonzero(~found.reliable.values).tolist() == worst_first()[2]


def test_one_warning_counts_by_model_and_points_at_the_caller():
    fits = {"x": FIT, "mended": Fit(FIT, refit=MODEL.hook()), "z": FIT}
    with pytest.warns(ReliabilityWarning) as caught:
        pmstack.stack(fits)
    (warning,) = caught
    assert warning.filename == __file__
    assert "Model 'x': 3 of 30" in str(warning.message)
    assert "Model 'z': 3 of 30" in str(warning.message)
    assert "mended" not in str(warning.message)
    assert "Fit(idata, model)" in str(warning.message)


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_the_bridge_beats_the_plain_mean_and_its_error_is_honest():
    model = Regression.simulated(outliers=[(8, 7)])
    truth, errors, z, plain = model.held_out([0]), [], [], []
    for seed in range(100):
        found = pmstack.loo(Fit(model.fit(seed), refit=model.hook(seed + 1000)), r_eff=1)
        errors.append(float(found.elpd_i[0]) - truth)
        z.append(errors[-1] / float(found.mcse_i[0]))
        plain.append(np.log(np.exp(model.hook(seed + 1000)(np.array([0]))).mean()) - truth)
    assert 0.8 < np.sqrt(np.mean(np.square(z))) < 1.25
    assert np.mean(np.square(errors)) < np.mean(np.square(plain)) / 4


def test_a_hook_may_return_a_whole_fit_in_any_order():
    def refit(held_out):
        fit = MODEL.fit(5, held_out, labels=FIT["log_likelihood"]["obs"].values)
        return changed(fit, lambda group: group.isel(obs=slice(None, None, -1)))

    found = pmstack.loo(Fit(FIT, refit=refit))
    assert np.all(abs(found.elpd_i - MODEL.exact_loo())[:3] < 3 * found.mcse_i[:3])


def test_positions_are_the_fits_own():
    reverse = changed(FIT, lambda group: group.isel(obs=slice(None, None, -1)))
    calls = []
    hook = Regression(MODEL.X[::-1], MODEL.y[::-1]).hook(calls=calls)
    pmstack.stack([Fit(FIT, refit=MODEL.hook()), Fit(reverse, refit=hook)])
    assert sorted(calls) == [[27], [28], [29]]


class Wrapper(az.SamplingWrapper):
    def sel_observations(self, idx):
        return np.atleast_1d(idx), np.atleast_1d(idx)

    def sample(self, modified_observed_data):
        return MODEL.fit(7, modified_observed_data)

    def get_inference_data(self, fitted_model):
        return fitted_model

    def log_likelihood__i(self, excluded_obs, idata__i):
        return idata__i["log_likelihood"]["y"].isel(y_dim_0=excluded_obs)


def test_a_sampling_wrapper():
    found = pmstack.loo(Fit(FIT, refit=Wrapper(None, FIT)))
    assert (found.source[:3] == "refit").all()
    assert np.all(abs(found.elpd_i - MODEL.exact_loo())[:3] < 3 * found.mcse_i[:3])


def test_no_overlap_is_reported():
    model = Regression.simulated(outliers=[(10, 30)])
    with pytest.warns(ReliabilityWarning, match="Monte Carlo error"):
        found = pmstack.loo(Fit(model.fit(), refit=model.hook()))
    assert not found.reliable[0]


def test_a_hook_that_holds_nothing_out_is_caught():
    def forgetful(held_out):
        return MODEL.fit(9)["log_likelihood"]["y"].values[..., held_out]

    with pytest.warns(ReliabilityWarning, match="3 of 30 .* wrong points were held out"):
        pmstack.loo(Fit(FIT, refit=forgetful))


def test_a_support_that_depends_on_the_held_out_point():
    """y ~ Uniform(0, θ) with a Pareto prior: without the largest y, θ may fall below it."""
    y, rng = np.r_[1.5, np.linspace(0.1, 1, 9)], np.random.default_rng(0)

    def log_likelihood(kept):
        theta = stats.pareto(1 + len(kept), scale=kept.max()).rvs((20_000, 1), rng)
        return np.where(y <= theta, -np.log(theta), -np.inf)

    samples = [
        bridge.Sample(0, log_likelihood(y[1:])[:, :1]),
        bridge.Sample(1, log_likelihood(y)[:, :1]),
    ]
    found = bridge.estimate(samples)
    assert abs(found.log_density[0] - np.log(10 / 11 / 1.5**11)) < 3 * found.mcse[0] < 0.2


@pytest.mark.parametrize("answer", [None, np.zeros((1, 4000)), np.zeros((4000, 30)), -3.0])
def test_a_wrong_answer_is_an_input_error(answer):
    with pytest.raises(InputError, match=r"Model 'm': refit= returned .*\(draws, 1\)"):
        pmstack.stack({"m": Fit(FIT, refit=lambda held_out: answer)})


@pytest.mark.parametrize("failure", [RuntimeError("out of memory"), KeyboardInterrupt()])
def test_a_second_call_goes_on_where_the_first_failed(failure):
    calls, failures = [], [failure]
    exact = MODEL.hook(calls=calls)

    def fragile(held_out):
        if len(calls) == 2 and failures:
            raise failures.pop()
        return exact(held_out)

    if isinstance(failure, KeyboardInterrupt):
        with pytest.raises(KeyboardInterrupt):
            pmstack.loo(Fit(FIT, refit=fragile))
    else:
        with pytest.warns(ReliabilityWarning, match="RuntimeError: out of memory"):
            pmstack.loo(Fit(FIT, refit=fragile))
    assert pmstack.loo(Fit(FIT, refit=fragile)).reliable.all()
    assert calls == worst_first()
