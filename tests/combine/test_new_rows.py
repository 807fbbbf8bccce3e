"""New rows of any model: the right values, worked out by hand from the draws, or the true cause."""

from dataclasses import replace

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pmstack import Fit, InputError
from pmstack.data.generations import container
from tests import gallery
from tests.combine.test_new_data import X, Y, known, stacked
from tests.gallery import FORMS, FRAME, Formula, Joint
from tests.truth import groups

pytestmark = [
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning", "ignore:Data in . contains"),
    pytest.mark.usefixtures("interpreted"),
]
NEW, NEW_Y = np.array([3.0, -1, 2]), np.array([0.5, 1, 4])


def line(feature, **options):
    def build():
        pm.Normal(
            "y", pm.Normal("b") * feature(pm.Data("x", X, **options)), 1, observed=Y, **options
        )

    return stacked(known(build, b=2.0))


def assert_density(result, mean, data=None):
    found = result.log_density({"x": NEW} if data is None else data, NEW_Y)
    np.testing.assert_allclose(found, stats.norm.logpdf(NEW_Y, mean), rtol=1e-6)


SUMMARIES = {
    "mean": (lambda x: x.mean(), X.mean()),
    "sd": (lambda x: x.std(), X.std()),
    "max": (lambda x: x.max(), X.max()),
    "median": (pt.median, np.median(X)),
    "last": (lambda x: x[-1], X[-1]),
    "length": (lambda x: x.shape[0], len(X)),
}


@pytest.mark.parametrize("options", [{}, {"dims": "row"}], ids=["bare", "dims"])
@pytest.mark.parametrize("name", SUMMARIES)
def test_a_summary_is_held_at_its_fitted_value(name, options):
    summary, value = SUMMARIES[name]
    assert_density(line(lambda x: x / summary(x), **options), 2 * NEW / value)


STEPS = {
    "square": (lambda x: x**2, True),
    "tanh": (pt.tanh, True),
    "centre": (lambda x: x - x.mean(), True),
    "from the first": (lambda x: x - x[0], True),
    "per row": (lambda x: x / x.shape[0], True),
    "share": (lambda x: x / (1 + abs(x).sum()), True),
    "cumulate": (pt.cumsum, False),
    "reverse": (lambda x: x[::-1], False),
    "lag": (lambda x: pt.concatenate([x[:1], x[:-1]]), False),
    "place": (lambda x: x + pt.arange(x.shape[0]), False),
    "sort": (pt.sort, False),
}


@settings(max_examples=25)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=3))
def test_a_row_is_the_same_alone_among_others_and_in_the_fit_or_is_refused(names):
    def feature(x):
        for name in names:
            x = STEPS[name][0](x)
        return x

    result = line(feature)
    try:
        alone = result.log_density({"x": X[1:2]}, Y[1:2])
    except InputError as error:
        refusal = str(error)
    else:
        among = result.log_density({"x": np.r_[7, X[1], -3]}, np.r_[0, Y[1], 0])
        np.testing.assert_allclose([alone[0], among[1]], result.elpd["model_1"].elpd_i[1])
        return
    assert not all(STEPS[name][1] for name in names)
    assert "neighbours through 'x'" in refusal


def test_an_outcome_that_is_computed_from_its_data():
    def scaled():
        sales = pm.Data("sales", Y)
        pm.Normal("y", pm.Normal("b") * pm.Data("x", X), observed=(sales - sales.mean()) / 5)

    found = stacked(known(scaled, b=2.0)).log_density({"x": NEW, "sales": NEW_Y})
    np.testing.assert_allclose(found, stats.norm.logpdf((NEW_Y - Y.mean()) / 5, 2 * NEW))


GAPS = np.where(np.arange(6) == 4, np.nan, 0)


def imputed_outcome():
    pm.Normal("y", pm.Normal("b") * pm.Data("x", X, dims="row"), observed=Y + GAPS, dims="row")


def imputed_input():
    pm.Normal("y", pm.Normal("b") * pm.Normal("x", observed=X + GAPS), observed=Y)


def masked():
    pm.Normal("y", (pm.Normal("b") * pm.Data("x", X))[GAPS == 0], observed=Y[GAPS == 0])


def by_column():
    pm.Normal("y", pm.Normal("b") * np.ones(2) / 2 @ pm.Data("x", [X, X]), observed=Y)


@pytest.mark.parametrize("build", [imputed_outcome, imputed_input, masked, by_column])
def test_forms_that_pymc_predicts(build):
    fit = known(build, b=2.0, y_unobserved=[0.0], x_unobserved=[0.0])
    result = stacked(replace(fit, var_name="y"))
    data = {"x": np.array([NEW, NEW]) if build is by_column else NEW}
    assert_density(result, 2 * NEW, data)
    np.testing.assert_allclose(result.predict_mean(data, random_seed=0), 2 * NEW, atol=0.1)


def test_a_mask_among_the_inputs_selects_new_rows_too():
    def build():
        mean = pm.Normal("b") * pm.Data("x", X)
        pm.Normal("y", mean[pm.Data("keep", GAPS == 0)], observed=Y[GAPS == 0])

    data = {"x": np.r_[9, NEW], "keep": np.arange(4) > 0}
    assert_density(stacked(known(build, b=2.0)), 2 * NEW, data)


def test_new_and_fitted_groups_in_one_call():
    def build():
        pm.modelcontext(None).add_coord("site", ["u", "v"])
        effect = pm.Normal("effect", pm.Normal("mean"), 2, dims="site")
        pm.Normal("y", effect[pm.Data("at", np.arange(6) % 2)], 0.01, observed=Y)

    result = stacked(known(build, mean=10.0, effect=[1.0, 5.0]))
    data, coords = {"at": [0, 2, 1, 1, 3]}, {"site": ["v", "new", "u", "newer"]}
    mixed = result.predict(data, coords=coords, redraw="effect", random_seed=0)
    draws = mixed.posterior_predictive["y"].values[0]
    np.testing.assert_allclose(draws.mean(axis=0), [5, 1, 10, 10, 10], atol=0.2)
    np.testing.assert_allclose(draws.std(axis=0), [0.01, 0.01, 2, 2, 2], rtol=0.07)
    np.testing.assert_allclose(np.corrcoef(draws[:, 2:].T)[0], [1, 1, 0], atol=0.1)
    with pytest.raises(InputError, match=r"redraw=\['effect'\]"):
        result.predict(data, coords=coords)


REFUSED = {
    "potential": "Potential",
    "potential and events": "Potential",
    "minibatches": "plain array",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(set(FORMS) - {"marginal GP", "imputed", "partly missing rows", "mediation"})
)
def test_each_form_of_the_gallery(name):
    form, rows = FORMS[name], [5, 0, 3]
    fit = form.fit()
    result, x, y = stacked(fit), gallery.X[rows] / 2, form.y[rows]
    data = FRAME.iloc[rows].assign(x=x) if isinstance(form, Formula) else {"x": x}
    if isinstance(form, Joint) or name in REFUSED:
        with pytest.raises(InputError, match=REFUSED.get(name, "neighbours|plain array")):
            result.predict(data)
        return
    a, b = (v.values.reshape(-1, 1) for v in groups(fit.data)["posterior"].values())
    exact = special.logsumexp(form.pointwise(a, b, x, y), axis=0, b=1 / len(a))
    np.testing.assert_allclose(result.log_density(data, y).values.ravel(), exact, rtol=1e-5)
    if (means := form.means(a, b, x)) is None:
        with pytest.raises(InputError, match="cannot be drawn"):
            result.predict(data)
        return
    (draws,) = result.predict(data, draws=300, random_seed=0).posterior_predictive.values()
    draws = draws.values.reshape(300, -1)
    assert np.all(abs(draws.mean(axis=0) - means.mean(axis=0)) < 4.5 * stats.sem(draws))


def by_formula(formula, frame, family="gaussian", dropna=False, **values):
    """With an intercept of 0.5, a slope of 2 and a sigma of 1 in every draw."""
    model = bmb.Model(formula, frame, family=family, dropna=dropna)
    values |= {"Intercept": 0.5, formula.partition("~ ")[2]: 2.0, "sigma": 1.0}
    draws = {k: (("chain", "draw"), np.full((2, 500), v)) for k, v in values.items()}
    posterior = xr.Dataset(draws, attrs={"modeling_interface": "exact"})
    return stacked(Fit(container({"posterior": posterior}), model))


ROWS = pd.DataFrame({"x": NEW, "y": NEW_Y, "my y": NEW_Y, "end": ["right", "none", "left"], "w": 3})
MEAN = 0.5 + 2 * NEW
NORMAL = stats.norm(MEAN)
FORMULAS = {
    "y ~ I(x - np.mean(x))": NORMAL.logpdf(NEW_Y + 2 * gallery.X.mean()),
    "`my y` ~ x": NORMAL.logpdf(NEW_Y),
    "weighted(y, w) ~ x": NORMAL.logpdf(NEW_Y),
    "censored(y, end) ~ x": np.diag(
        [NORMAL.logsf(NEW_Y), NORMAL.logpdf(NEW_Y), NORMAL.logcdf(NEW_Y)]
    ),
    "truncated(y, lb=-1) ~ x": NORMAL.logpdf(NEW_Y) - NORMAL.logsf(-1),
}
WHOLE = FRAME.assign(**{"my y": gallery.Y, "end": ["none", "right"] * 4})


@pytest.mark.parametrize("formula", FORMULAS)
def test_bambis_responses_and_summaries(formula):
    found = by_formula(formula, WHOLE).log_density(ROWS)
    np.testing.assert_allclose(np.exp(found), np.exp(FORMULAS[formula]))


def test_bambi_censors_new_draws_as_it_does_the_fitted_ones():
    result = by_formula("censored(y, end) ~ x", WHOLE)
    for mixed in (result.predict(WHOLE), result.posterior_predictive()):
        (draws,) = mixed.posterior_predictive.values()
        assert (draws.max(("chain", "draw")) <= gallery.Y).values.tolist()[1::2] == [True] * 4


def test_bambi_refuses_what_depends_on_the_neighbours():
    with pytest.raises(InputError, match="neighbours through 'x'"):
        by_formula("y ~ np.cumsum(x)", WHOLE).predict(ROWS)


def test_a_binomial_without_its_successes():
    result, rows = (
        by_formula("p(count, n) ~ x", FRAME, "binomial"),
        pd.DataFrame({"x": [0.0], "n": 100}),
    )
    truth = stats.binom(100, special.expit(0.5))
    assert result.predict_mean(rows, random_seed=0) == pytest.approx(truth.mean(), abs=0.7)
    assert result.log_density(rows, [55]) == pytest.approx(truth.logpmf(55))


def test_text_levels_where_bambi_dropped_rows():
    frame = pd.DataFrame({"x": np.r_[np.nan, gallery.X[1:]], "y": list("bbababba")})
    found = by_formula("y ~ x", frame, "bernoulli", True).log_density(ROWS.assign(y=list("aab")))
    np.testing.assert_allclose(found, stats.bernoulli.logpmf([1, 1, 0], special.expit(MEAN)))


def test_each_new_level_of_a_bambi_group_gets_one_effect_from_the_population():
    model = bmb.Model("y ~ 1 + (1|g)", FRAME.assign(g=list("uv" * 4)), priors={"sigma": 0.01})
    dims, ones = ("chain", "draw"), np.ones((2, 500))
    effects = ((*dims, "g__factor_dim"), ones[..., None] * [1, 5])
    draws = {"Intercept": (dims, 10 * ones), "1|g_sigma": (dims, 2 * ones), "1|g": effects}
    posterior = xr.Dataset(draws, {"g__factor_dim": ["u", "v"]}, {"modeling_interface": "exact"})
    result = stacked(Fit(container({"posterior": posterior}), model))
    rows = pd.DataFrame({"g": list("vaabuc"), "y": 11.0}, list("ABCDEF"))
    mixed = result.predict(rows, redraw="1|g", random_seed=0).posterior_predictive["y"]
    assert "".join(mixed["__obs__"].values) == "ABCDEF"
    draws = mixed.values[0]
    np.testing.assert_allclose(draws.mean(axis=0), [15, 10, 10, 10, 11, 10], atol=0.25)
    np.testing.assert_allclose(draws.std(axis=0), [0.01, 2, 2, 2, 0.01, 2], rtol=0.1)
    np.testing.assert_allclose(np.corrcoef(draws[:, [1, 2, 3, 5]].T)[0], [1, 1, 0, 0], atol=0.13)
    assert result.log_density(rows, redraw="1|g")[4] == pytest.approx(stats.norm.logpdf(0, 0, 0.01))


def test_bambi_draws_a_truncated_outcome_within_its_bounds():
    result = by_formula("truncated(y, lb=-1) ~ x", WHOLE)
    (draws,) = result.predict(ROWS[["x"]], random_seed=0).posterior_predictive.values()
    truth = stats.truncnorm(-1 - MEAN, np.inf, MEAN)
    assert stats.kstest(truth.cdf(draws.values).ravel(), "uniform").pvalue > 1e-3
