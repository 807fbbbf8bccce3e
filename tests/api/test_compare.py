import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pmstack
from pmstack.data.generations import is_legacy
from tests.truth import rivals

FITS = dict(reversed(rivals(150).items()))
OPTIONS = [{}, {"method": "pseudo-BMA"}, {"var_name": "y"}]
if is_legacy():
    OPTIONS += [{"ic": "loo", "scale": "deviance"}, {"scale": "negative_log"}, {"ic": "waic"}]
else:
    OPTIONS += [{"reference": "b"}]


def plotted(table):
    """The points that `az.plot_compare` draws."""
    az.plot_compare(table)
    (ax,) = pyplot.gcf().axes
    points = [line.get_xydata() for line in ax.lines] + [c.get_offsets() for c in ax.collections]
    pyplot.close()
    return np.concatenate(points)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_it_stands_in_for_az_compare(options):
    theirs = az.compare(FITS, **options, **({} if is_legacy() else {"round_to": "none"}))
    ours = pmstack.compare(FITS, **options)
    # ArviZ's variance divides by n, where ours and R's divide by n - 1.
    pd.testing.assert_frame_equal(ours.iloc[:, : theirs.shape[1]], theirs, rtol=1 / 150, atol=2e-3)
    np.testing.assert_allclose(plotted(ours), plotted(theirs), rtol=1 / 150, atol=2e-3)


def test_arvizs_other_arguments():
    options = {"method": "BB-pseudo-BMA", "b_samples": 20, "alpha": 2}
    ours = pmstack.compare(compare_dict=FITS, seed=3, **options)
    method = pmstack.methods.PseudoBMAPlus(draws=20, alpha=2)
    pd.testing.assert_frame_equal(ours, pmstack.stack(FITS, method, random_seed=3).table())
    plain = pmstack.compare(FITS)
    pd.testing.assert_frame_equal(pmstack.compare(FITS, "loo", round_to=1), plain.round(1))
    assert pmstack.compare(FITS, round_to="1g")["weight"].iloc[0] == round(
        plain["weight"].iloc[0], 1
    )
    assert pmstack.compare({1: FITS["a"], 2: FITS["b"]}).index.tolist() == [1, 2]


@pytest.mark.parametrize("name", ["method", "cv", "scale", "reference", "round_to", "random_seed"])
def test_an_unknown_value_names_the_argument(name):
    with pytest.raises(pmstack.InputError, match=name):
        pmstack.compare(FITS, **{name: "what"})


def test_each_row_stays_with_its_model_when_sorted():
    rng = np.random.default_rng(0)
    fits = {f"m{k}": rng.normal(size=20) * k - k + 0.01 * rng.random((400, 20)) for k in (3, 1, 2)}
    fits["m3"][:, 0] -= 2 * rng.exponential(size=400)
    with pytest.warns(pmstack.ReliabilityWarning):
        result = pmstack.stack(fits)
    table = result.table()
    assert table.index.tolist() == ["m1", "m2", "m3"]
    assert table["n_unreliable"].tolist() == [0, 0, 1]
    for name in fits:
        assert table.loc[name, "weight"] == result.weights.sel(model=name)
        assert table.loc[name, "se"] == result.elpd[name].se


def test_a_newcomers_slips_get_short_remedies():
    a, b = rivals().values()
    with pytest.raises(pmstack.InputError, match=r"^The second argument is the method\. Pass all"):
        pmstack.stack(a, b)
    with pytest.raises(pmstack.InputError, match=r"write KFold\(\)"):
        pmstack.stack([a, b], cv=pmstack.cv.KFold)
    with pytest.raises(pmstack.InputError, match="this stack scores groups"):
        pmstack.stack([a, b], "stacking-crps", cv=pmstack.cv.LeaveGroupOut([*range(20)] * 2))


@pytest.mark.parametrize(
    ("arguments", "named", "meant"),
    [
        (("waic",), {"method": "pseudo-BMA"}, {"cv": "waic", "method": "pseudo-BMA"}),
        (("loo", "pseudo-BMA"), {}, {"method": "pseudo-BMA"}),
        (("stacking", "y"), {}, {"var_name": "y"}),
        (("pseudo-BMA",), {}, {"method": "pseudo-BMA"}),
    ],
)
def test_either_generations_positions(arguments, named, meant):
    found = pmstack.compare(FITS, *arguments, **named)
    pd.testing.assert_frame_equal(found, pmstack.compare(FITS, **meant))


@pytest.mark.skipif(not is_legacy(), reason="ArviZ 1.x has no WAIC, scales or such rcParams")
def test_criterion_and_scale_come_from_where_arviz_takes_them():
    def assert_as_arviz(fits, **options):
        theirs, ours = az.compare(fits, **options), pmstack.compare(fits, **options)
        pd.testing.assert_frame_equal(ours[theirs.columns], theirs, rtol=1 / 150, atol=2e-3)

    assert_as_arviz({k: az.loo(v, pointwise=True, scale="deviance") for k, v in FITS.items()})
    assert_as_arviz(FITS | {"a": az.waic(FITS["a"], pointwise=True)})
    chosen = {"information_criterion": "waic", "ic_scale": "deviance"}
    chosen["ic_compare_method"] = "pseudo-BMA"
    with az.rc_context({f"stats.{name}": value for name, value in chosen.items()}):
        assert_as_arviz(FITS, method=None)


def test_a_lead_that_chance_would_give_is_pointed_out():
    table = pd.DataFrame(np.random.default_rng(0).normal(-1, 0.3, (100, 40)))
    table += np.linspace(-0.01, 0.01, 40) - table.mean()
    with pytest.warns(pmstack.ReliabilityWarning, match="among 40 equally good models"):
        pmstack.compare(table)
    assert "chance" in str(pmstack.stack(table))
    assert "chance" not in str(pmstack.stack(table + 0.5 * (np.arange(40) == 0)))
    # Ten models that are far ahead make the spread large, and that is no chance either.
    assert "chance" not in str(pmstack.stack(table + 0.5 * (np.arange(40) < 10)))
    # Most lose so much at one point that their errors are wide, but the second is clearly behind.
    steady = pd.DataFrame(np.random.default_rng(1).normal(-1, 0.01, (200, 20)))
    steady.iloc[0, 6:] -= 30
    steady[0] += 0.05
    assert "chance" not in str(pmstack.stack(steady))
