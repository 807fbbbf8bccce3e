import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from tests import drawn
from tests.methods.test_scores import fixed
from tests.truth import Regression, changed, rivals

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")

NAMES = ["weights", "compare", "khat", "pointwise", "predictive", "calibration"]
X = np.linspace(0, 1, 40)
FITS = {
    name: changed(fit, lambda group: group.assign_coords(x=("obs", X)))
    for name, fit in zip((r"$\bad{$", "_b"), rivals(labels=np.arange(40)).values(), strict=True)
}
RESULT = pmstack.stack(FITS)


@pytest.fixture(autouse=True)
def closed_figures():
    pyplot.close("all")
    yield
    pyplot.close("all")


def legend(ax):
    entries = ax.get_legend()
    return {
        t.get_text(): h for t, h in zip(entries.get_texts(), entries.legend_handles, strict=True)
    }


@pytest.mark.parametrize("name", NAMES)
def test_each_plot_draws_on_the_given_axes_whatever_the_names(name):
    figure, ax = pyplot.subplots()
    assert getattr(RESULT.plot, name)(ax=ax) is ax
    figure.canvas.draw()
    assert len(pyplot.get_fignums()) == 1


def test_a_single_models_plots_show_its_closed_form():
    model = Regression.simulated(40)
    result = pmstack.stack({"only": model.fit()})
    assert drawn.bars(result.plot.weights()) == {"only": 1}
    assert drawn.estimates(result.plot.compare()) == pytest.approx({"mixture": 0, "only": 0})
    places = np.arange(40)
    np.testing.assert_allclose(
        drawn.dots(result.plot.khat()), [places, result.elpd["only"].pareto_k]
    )
    np.testing.assert_allclose(drawn.dots(result.plot.pointwise()), [places, 0 * places], atol=1e-9)

    mean, covariance = model.predictive(places, without=())
    y, density = drawn.curve(result.plot.predictive())
    exact = stats.norm.pdf(y[:, None], mean, np.sqrt(np.diag(covariance))).mean(axis=1)
    np.testing.assert_allclose(density, exact, atol=0.02)

    mean, variance = np.transpose([[m.item() for m in model.predictive([i], [i])] for i in places])
    pit = stats.norm.cdf(model.y, mean, np.sqrt(variance))
    grid, excess = drawn.curve(result.plot.calibration())
    # The area between the curves is the mean error of a PIT, whose sd is at most 0.008 here.
    assert abs(excess - drawn.excess_over_uniform(pit, grid)).mean() < 0.01


def test_a_model_keeps_its_colour():
    bars = RESULT.plot.weights()
    row = [label.get_text() for label in bars.get_yticklabels()].index("_b")
    assert bars.patches[row].get_width() == RESULT.weights.sel(model="_b")
    for plot in (RESULT.plot.pointwise, RESULT.plot.predictive, RESULT.plot.calibration):
        assert to_hex(legend(plot())["_b"].get_color()) == to_hex(bars.patches[row].get_facecolor())


def test_compare_includes_the_mixture():
    ax = RESULT.plot.compare()
    assert ax.get_yticklabels()[0].get_text() == "mixture"
    assert ax.containers[0].lines[0].get_xdata()[0] == RESULT.score().elpd_diff


def test_khat_marks_and_labels():
    model = Regression.simulated(outliers=[(40, 6)])
    fit = model.fit(labels=[f"p{i}" for i in range(30)])
    ax = pmstack.stack([Fit(fit, refit=model.hook()), fit]).plot.khat()
    assert {"repaired", "unreliable"} <= set(legend(ax))
    assert "obs='p0'" in [label.get_text() for label in ax.texts]
    ax.figure.canvas.draw()
    highest = ax.transData.transform(drawn.dots(ax).T)[:, 1].max()
    assert min(label.get_window_extent().y0 for label in ax.texts) > highest + 5


@pytest.mark.parametrize(
    "x",
    ["x", X, np.repeat(list("abcd"), 10), pd.date_range("2020-01-01", periods=40)],
    ids=["name", "array", "text", "dates"],
)
def test_along_a_covariate(x):
    for plot in (RESULT.plot.pointwise, RESULT.plot.predictive):
        ax = plot(x)
        ax.figure.canvas.draw()
    assert "mixture, 95%" in legend(ax)
    np.testing.assert_allclose(
        ax.collections[-1].get_offsets()[:, 1], FITS["_b"]["observed_data"]["y"]
    )


@pytest.mark.parametrize(
    ("truth", "model", "calibrated"),
    [
        (stats.norm(), stats.norm(), True),
        (stats.norm(), stats.norm(0, 0.6), False),
        (stats.poisson(0.7), stats.poisson(0.7), True),
        (stats.bernoulli(0.2), stats.bernoulli(0.2), True),
        (stats.bernoulli(0.2), stats.bernoulli(0.4), False),
    ],
)
def test_the_plots_of_continuous_and_discrete_outcomes(truth, model, calibrated):
    y = truth.ppf((np.arange(400) + 0.5) / 400)
    result = pmstack.stack(fixed(y, [model], draws=1000))
    assert ("no fault found" in result.plot.calibration().get_title("left")) == calibrated

    ax = result.plot.predictive()
    if hasattr(model, "pmf"):
        assert not ax.lines
        outcomes, heights = np.transpose(
            [(b.get_center()[0], b.get_height()) for b in ax.containers[1]]
        )
        outcomes = outcomes.round(9)
    else:
        outcomes, heights = drawn.curve(ax)
    exact = model.pmf if hasattr(model, "pmf") else model.pdf
    np.testing.assert_allclose(heights, exact(outcomes), atol=0.02)
    along = result.plot.predictive(np.arange(400))
    np.testing.assert_allclose(drawn.curve(along)[1], model.mean(), atol=0.05)
    if model.dist.name != "bernoulli":  # whose bands are of means
        band = along.collections[0].get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose([band.min(), band.max()], model.interval(0.95), atol=0.12)


def test_a_loaded_stack_and_held_out_densities_plot_what_they_can(tmp_path):
    pmstack.stack(FITS).save(tmp_path / "stack.nc")
    loaded = pmstack.load(tmp_path / "stack.nc")
    first, second = (elpd.elpd_i.values for elpd in RESULT.elpd.values())
    weights = RESULT.weights.values
    mixture = np.log(weights @ np.exp([first, second]))
    np.testing.assert_allclose(drawn.dots(loaded.plot.pointwise("x"), 1), [X, second - mixture])
    np.testing.assert_allclose(drawn.dots(loaded.plot.pointwise()), [range(40), first - mixture])
    assert drawn.bars(loaded.plot.weights())["_b"] == pytest.approx(weights[1])
    assert drawn.estimates(loaded.plot.compare())["_b"] == pytest.approx(sum(second - first))
    np.testing.assert_allclose(drawn.dots(loaded.plot.khat(), 1)[1], RESULT.elpd["_b"].pareto_k)
    with pytest.raises(InputError, match="fits="):
        loaded.plot.predictive()
    many = pmstack.stack(pd.DataFrame(np.random.default_rng(0).normal(size=(30, 60))), "pseudo-bma")
    assert "25 of 60" in many.plot.weights().get_xlabel()
    with pytest.raises(InputError, match="no k̂"):
        many.plot.khat()


def test_a_point_far_below_the_rest_is_marked_at_the_edge():
    held_out = pd.DataFrame(np.random.default_rng(0).normal(-1, 0.2, (60, 2)))
    held_out.loc[7] = [-40, -2]
    ax = pmstack.stack(held_out).plot.pointwise()
    assert any(text.startswith("off the scale, down to -3") for text in legend(ax))
    (marks,) = (line for line in ax.lines if line.get_marker() == "v" and len(line.get_xdata()))
    ((x, y),) = marks.get_xydata()
    assert x == 7
    assert -5 < ax.get_ylim()[0] < y
