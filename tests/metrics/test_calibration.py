"""The check of calibration passes true models, fails wrong ones, and names the fault."""

import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import special, stats
from sklearn.isotonic import IsotonicRegression

import pmstack
from benchmarks import calibration as designs
from pmstack.metrics import pit, reliability
from tests import drawn
from tests.metrics.cases import known, pair
from tests.truth import changed, rivals

pytestmark = pytest.mark.usefixtures("interpreted")


def share_rejected(simulate, repeats):
    rng = np.random.default_rng(0)
    return np.mean([designs.is_rejected(simulate(rng), rng) for _ in range(repeats)])


@pytest.mark.parametrize("name", ["normal", "normal, 50 inputs", "per pair", "Poisson, mean 1"])
def test_about_one_true_model_in_twenty_fails(name):
    assert 0.012 < share_rejected(designs.TRUE[name], 400) < 0.09  # 3.5% to 5%, ± 3.5 errors


@pytest.mark.parametrize(
    "name", ["held-out groups", "risks, fitted to noise", "risks, fitted to two levels"]
)
def test_what_holding_out_does_to_a_true_model_is_no_fault(name):
    assert share_rejected(designs.TRUE[name], 60) < 0.15


@pytest.mark.parametrize(
    ("truth", "fault"),
    [
        (stats.norm(), []),
        (stats.norm(0.3), ["too low"]),
        (stats.norm(-0.3), ["too high"]),
        (stats.norm(0, 1.2), ["too narrow"]),
        (stats.norm(0, 0.8), ["too wide"]),
        (stats.t(5, 0, 0.78), ["tails too thin"]),
        (stats.uniform(-1.73, 3.46), ["tails too heavy"]),
        (stats.gamma(9, -3, 1 / 3), ["upper tail too thin"]),
        (stats.gumbel_l(0.45, 0.78), ["lower tail too thin"]),
    ],
)
def test_each_fault_of_a_normal_model_has_its_words(truth, fault):
    check = pit.check(special.ndtr(truth.ppf((np.arange(1000) + 0.5) / 1000)), None, 0)
    assert check.faults == fault
    if not any("tail" in words for words in fault):
        assert np.all((check.low <= check.curve) & (check.curve <= check.high)) == (not fault)


@pytest.mark.parametrize(
    ("stated", "fault"),
    [
        (lambda logit: logit + 0.5, "too high"),
        (lambda logit: logit - 0.5, "too low"),
        (lambda logit: 1.5 * logit, "too extreme"),
        (lambda logit: 0.6 * logit, "too modest"),
        (lambda logit: logit + 0.4 * (abs(logit) - 0.68), "wrong in some range"),
    ],
)
def test_each_fault_of_risks_has_its_words(stated, fault):
    logit = special.ndtri((np.arange(6000) + 0.5) / 6000)
    y = np.diff(np.cumsum(special.expit(logit)).round(), prepend=0)  # as calibrated as can be
    assert not reliability.check(special.expit(logit), y == 1, None, 0).faults
    assert reliability.check(special.expit(stated(logit)), y == 1, None, 0).faults == [fault]


def test_shuffled_risks_fail_in_a_reliability_diagram():
    rng = np.random.default_rng(0)
    logit = rng.normal(-2.2, 1, 400)
    y, shuffled = rng.binomial(1, special.expit(logit)), rng.permutation(logit)
    result = pmstack.stack(
        [known(lambda eta: pm.Bernoulli("y", logit_p=eta, observed=y), shuffled)]
    )
    assert "too extreme" in result.calibration().loc["mixture", "verdict"]
    ax = result.plot.calibration()
    assert "too extreme" in ax.get_title("left")
    risks, curve = drawn.curve(ax)
    np.testing.assert_allclose(
        curve,
        IsotonicRegression(out_of_bounds="clip").fit(special.expit(shuffled), y).predict(risks),
        atol=1e-9,
    )
    pyplot.close("all")


def test_the_order_of_the_rows_changes_nothing_and_a_check_is_saved(tmp_path):
    x = np.random.default_rng(0).normal(size=200)
    y = np.random.default_rng(1).poisson(np.exp(x))
    curves = []
    for order in (slice(None), slice(None, None, -1)):
        counts = y[order]
        result = pair(
            lambda eta, counts=counts: pm.Poisson("y", np.exp(eta), observed=counts), x[order]
        )
        curves.append(drawn.curve(result.plot.calibration()))
    np.testing.assert_allclose(*curves)
    result.save(tmp_path / "stack.nc")
    assert pmstack.load(tmp_path / "stack.nc").calibration().equals(result.calibration())
    assert not result.calibration().loc["b", "calibrated"]
    pyplot.close("all")


def test_the_plot_of_metrics_shows_the_table():
    result = pmstack.stack(rivals())
    table = result.metrics(["rmse", "crps"])
    first, second = result.plot.metrics(table)
    assert drawn.estimates(first) == pytest.approx(table.loc["rmse", "value"].to_dict())
    assert second.get_title("left") == "crps"
    by_half = result.metrics("mae", by=np.arange(40) // 20)
    (ax,) = result.plot.metrics(by_half, ax=pyplot.subplots()[1])
    np.testing.assert_allclose(
        ax.containers[0].lines[0].get_ydata().astype(float),
        by_half.xs("mixture", level="model")["value"],
    )
    with pytest.raises(pmstack.InputError, match="not a table of this stack"):
        pmstack.stack({"other": changed(rivals()["a"])}).plot.metrics(table)
    pyplot.close("all")


def test_rows_of_weight_0_have_no_say():
    x, is_good = np.linspace(-1, 1, 400), np.arange(400) % 2 == 0
    noise = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(200) + 0.5) / 200))
    y = x + noise.repeat(2) + 3 * ~is_good
    fits = {"a": known(lambda eta: pm.Normal("y", eta, observed=y), x)}
    assert pmstack.stack(fits, row_weights=is_good).calibration()["calibrated"].all()
    with pytest.warns(pmstack.ReliabilityWarning, match="counts all others alike"):
        assert not pmstack.stack(fits, row_weights=1 + is_good).calibration()["calibrated"].any()
