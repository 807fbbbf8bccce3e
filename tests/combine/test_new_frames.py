"""New rows of Bambi models, against Bambi's own likelihood and against moments worked by hand."""

import inspect

import bambi as bmb
import formulae
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container
from tests.combine.test_new_data import stacked
from tests.combine.test_redraw import assert_normal, drawn

pytestmark = [
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
    pytest.mark.usefixtures("interpreted"),
]
N, RNG = 36, np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "z": RNG.uniform(1, 2, N),
        "c": np.resize(list("abc"), N),
        "t": np.resize(["yes", "no"], N),
        "g": np.repeat(list("pqrs"), N // 4),
        "k": RNG.permutation(np.resize([3, 5, 7], N)),
        "y": RNG.normal(size=N),
        "share": RNG.uniform(0.1, 0.9, N),
        "count": RNG.integers(0, 5, N),
        "other": RNG.integers(1, 5, N),
        "n": RNG.integers(5, 9, N),
        "kind": RNG.permutation(np.resize(list("uvw"), N)),
    }
)


@pytest.fixture(autouse=True)
def hsgp_that_bambi_can_build(monkeypatch):
    """Bambi 0.21 passes `drop_first=False` to PyMC's HSGP, which from 6.5.1 has no such option."""
    original = pm.gp.HSGP.__init__

    def without_it(self, *arguments, drop_first=False, **options):
        assert not drop_first
        original(self, *arguments, **options)

    if "drop_first" not in inspect.signature(original).parameters:
        monkeypatch.setattr(pm.gp.HSGP, "__init__", without_it)


def at_one_point(formula, family="gaussian", count=2000, frame=FRAME, **options):
    """A fit whose draws are all one made-up point, and that point."""
    model = bmb.Model(formula, frame, family=family, **options)
    model.build()
    built, rng = model.backend.model, np.random.default_rng(1)
    dims = built.named_vars_to_dims
    point = {}
    for rv in built.free_RVs:
        values = rng.uniform(0.2, 0.8, tuple(len(built.coords[d]) for d in dims.get(rv.name, ())))
        point[rv] = np.sort(values) if rv.name == "threshold" else values
    derived = [v for v in built.deterministics if "__obs__" not in dims[v.name]]
    point |= {v: v.eval(point, on_unused_input="ignore") for v in derived}
    coords = {dim: list(labels) for dim, labels in built.coords.items() if dim != "__obs__"}
    one = xr.Dataset({v.name: (dims.get(v.name, ()), point[v]) for v in point}, coords)
    posterior = one.expand_dims(chain=[0], draw=range(count)).assign_attrs(modeling_interface="any")
    return Fit(container({"posterior": posterior}), model), one


FAMILIES = [
    ("y ~ bs(x, df=4) + scale(z):c + C(k) + S(g)", "gaussian"),
    ("y ~ 1", "t"),
    ("y ~ x + (x + c|g) + (1|c:t)", "laplace"),
    ("y ~ hsgp(x, m=50, c=2) + offset(z)", "gaussian"),
    ("y ~ 0 + hsgp(x, z, by=c, m=4, c=2, scale=True)", "gaussian"),
    ("constrained(y, -3, 3) ~ x", "gaussian"),
    ("center(y) ~ x", "asymmetriclaplace"),
    (bmb.Formula("y ~ x", "sigma ~ z + (1|g)"), "gaussian"),
    ("z ~ x", "gamma"),
    ("z ~ x", "weibull"),
    ("z ~ x", "hurdle_lognormal"),
    ("share ~ x", "beta"),
    ("count ~ x + offset(z) + offset(share)", "poisson"),
    ("count ~ x", "zero_inflated_negativebinomial"),
    ("count ~ x", "hurdle_poisson"),
    ("p(count, n) ~ x", "beta_binomial"),
    ("p(count, 9) ~ x", "binomial"),
    ("p(count, count + other) ~ x", "binomial"),
    ("t ~ x", "bernoulli"),
    ("kind ~ x + c + (z|g)", "categorical"),
    ("kind ~ 1", "categorical"),
    ("kind ~ x", "cumulative"),
    ("kind ~ x", "sratio"),
    ("c(count, other) ~ x", "multinomial"),
]


@pytest.mark.filterwarnings("ignore:Using 'c")
@pytest.mark.parametrize(("formula", "family"), FAMILIES, ids=lambda value: str(value)[:30])
def test_rows_of_each_family_get_the_density_and_the_draws_of_bambis_own_model(formula, family):
    link = {"link": "log"} if family == "gamma" else {}
    fit, _ = at_one_point(formula, family, count=300, **link)
    result, rows = stacked(fit), [30, 4, 17]
    new = FRAME.iloc[rows]
    np.testing.assert_allclose(result.log_density(new), result.elpd["model_1"].elpd_i[rows])
    draws = drawn(result, new)
    np.testing.assert_array_equal(draws, drawn(result, new))
    (fitted,) = result.posterior_predictive(random_seed=0).posterior_predictive.values()
    columns = (values.reshape(300, -1) for values in (draws, fitted.values[0][:, rows]))
    assert stats.ks_2samp(*columns, method="asymp").pvalue.min() > 1e-4


def level_of(one, term, levels):
    """The coefficient of each row's level, which is 0 for the reference."""
    return one[term].to_series().reindex(levels, fill_value=0).to_numpy()


COMMON = {
    "x": lambda one, new: one["x"].item() * new["x"],
    "scale(z)": lambda one, new: (
        one["scale(z)"].item() * (new["z"] - FRAME["z"].mean()) / FRAME["z"].std(ddof=0)
    ),
    "c": lambda one, new: level_of(one, "c", new["c"]),
    "C(k)": lambda one, new: level_of(one, "C(k)", new["k"].astype(str)),
    "binary(t)": lambda one, new: one["binary(t)"].item() * (new["t"] == "no"),
    "I(binary(k) * z)": lambda one, new: (
        one["I(binary(k) * z)"].item() * (new["k"] == 3) * new["z"]
    ),
    "offset(share)": lambda one, new: new["share"],
}
GROUPED = {
    "(1|g)": ("1|g", lambda new: np.ones((len(new), 1))),
    "(0 + x|g)": ("x|g", lambda new: new[["x"]].to_numpy()),
    "(0 + c|g)": ("c|g", lambda new: new[["c"]].to_numpy() == np.array(list("abc"))),
}


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(list(COMMON)), unique=True, max_size=3),
    st.sampled_from(list(GROUPED)),
    st.booleans(),
    st.lists(st.tuples(st.integers(0, N - 1), st.sampled_from("pqAB")), min_size=1, max_size=5),
)
def test_generated_formulas_give_the_moments_worked_out_by_hand(common, grouped, offsets, rows):
    fit, one = at_one_point("y ~ " + " + ".join([*common, grouped]), noncentered=offsets)
    new = FRAME.iloc[[row for row, _ in rows]].assign(g=[group for _, group in rows])
    term, columns = GROUPED[grouped]
    draws = drawn(stacked(fit), new, redraw=term)

    design, group = columns(new), new["g"].to_numpy(str)
    effects = one[term].reindex(g__factor_dim=group, fill_value=0).values.reshape(len(new), -1)
    mean = one["Intercept"].item() + (design * effects).sum(axis=1)
    mean += sum(np.asarray(COMMON[name](one, new)) for name in common)
    scaled = design * one[f"{term}_sigma"].values
    same_new_group = (group[:, None] == group) & np.isin(group, ["A", "B"])
    covariance = same_new_group * (scaled @ scaled.T) + one["sigma"].item() ** 2 * np.eye(len(new))
    assert_normal(draws, mean, covariance)


@pytest.mark.parametrize("mode", ["error", "silent"])
@pytest.mark.parametrize(
    ("terms", "column", "value"),
    [
        ("c", "c", "typo"),
        ("C(k)", "k", 4),
        ("x:c", "c", "typo"),
        ("(0 + c|g)", "c", "typo"),
        ("(1|g) + (1|c)", "c", "typo"),
        ("binary(t)", "t", "Yes"),
        ("hsgp(x, by=c, m=3, c=2)", "c", "typo"),
        ("hsgp(x, by=k, m=3, c=2)", "k", 4),
    ],
)
def test_a_level_that_was_not_fitted_is_refused(monkeypatch, mode, terms, column, value):
    monkeypatch.setattr(formulae.config, "EVAL_UNSEEN_CATEGORIES", mode)
    result = stacked(at_one_point(f"y ~ {terms}", count=50)[0])
    with pytest.raises(InputError, match="not fitted"):
        result.predict(FRAME[:2].assign(**{column: value}), redraw=["1|g"] * ("1|g" in terms))


def test_a_call_that_codes_one_level_by_the_others_is_refused():
    def is_last(column):
        return 1.0 * (column == max(column)) * (max(column) > "a")

    fit, _ = at_one_point("y ~ is_last(c)", count=50, extra_namespace={"is_last": is_last})
    with pytest.raises(InputError, match="neighbours through 'c'"):
        stacked(fit).predict(FRAME)


def test_a_new_group_follows_all_its_hyperpriors():
    scale, centre = bmb.Prior("HalfNormal", sigma=1), bmb.Prior("Normal", mu=0, sigma=1)
    priors = {"1|g": bmb.Prior("Normal", mu=centre, sigma=scale)}
    fit, one = at_one_point("y ~ 1 + (1|g)", priors=priors, noncentered=False)
    draws = drawn(stacked(fit), FRAME[:1].assign(g="new"), redraw="1|g")
    variance = one["1|g_sigma"] ** 2 + one["sigma"] ** 2
    assert_normal(draws, (one["Intercept"] + one["1|g_mu"]).item(), [[variance.item()]])


def test_a_new_group_of_a_categorical_outcome():
    fit, one = at_one_point("kind ~ 1 + (1|g)", "categorical", count=4000)
    rows = pd.DataFrame({"g": "new", "kind": list("uvw")})
    found = np.exp(stacked(fit).log_density(rows, redraw="1|g", random_seed=0))
    logits = RNG.normal(one["Intercept"], one["1|g_sigma"], (200_000, 2))
    odds = np.exp(np.c_[np.zeros(len(logits)), logits])
    np.testing.assert_allclose(found, (odds / odds.sum(1, keepdims=True)).mean(0), atol=0.01)


def test_a_saved_smooth_with_more_basis_functions_than_rows_predicts(tmp_path):
    fit, _ = at_one_point("y ~ hsgp(x, m=120, c=2)", count=50)
    result = stacked(fit)
    result.save(tmp_path / "stack.nc", draws=True)
    served = pmstack.load(tmp_path / "stack.nc", models={"model_1": fit.model})
    np.testing.assert_allclose(served.log_density(FRAME[:3]), result.elpd["model_1"].elpd_i[:3])


def density_only(name, mu, sigma, **options):
    def logp(value, mu, sigma):
        return pm.logp(pm.Normal.dist(mu, sigma), value)

    return pm.CustomDist(name, mu, sigma, logp=logp, **options)


class DrawsItself(bmb.Family):
    """A normal family, whose method shifts its draws by any column `shift` of the data."""

    def __init__(self, dist=density_only, generator=np.random.default_rng):
        likelihood = bmb.Likelihood("Own", params=["mu", "sigma"], parent="mu", dist=dist)
        super().__init__("own", likelihood, {"mu": "identity", "sigma": "log"})
        self.set_default_priors({"sigma": bmb.Prior("HalfNormal", sigma=1)})
        self.generator = generator

    def posterior_predictive(self, model, posterior, random_seed, data):
        mu, sigma = xr.broadcast(posterior["mu"], posterior["sigma"])
        draws = self.generator(random_seed).normal(mu, sigma) + np.asarray(data.get("shift", 0))
        return mu.copy(data=draws).transpose()


@pytest.mark.parametrize(
    "generator", [np.random.default_rng, lambda _: np.random], ids=["seeded", "global"]
)
def test_a_family_with_only_a_density_draws_by_its_own_method(generator):
    formula = bmb.Formula("y ~ x + (1|g)", "sigma ~ z")
    fit, one = at_one_point(formula, DrawsItself(generator=generator), center_predictors=False)
    result, new = stacked(fit), FRAME.iloc[[30, 4, 17]].assign(g=["p", "new", "new"])
    effects = np.array([one["1|g"][0].item(), 0, 0])
    mean = one["Intercept"].item() + one["x"].item() * new["x"].to_numpy() + effects
    sigma = np.exp(one["sigma_Intercept"].item() + one["sigma_z"].item() * new["z"].to_numpy())
    covariance = np.diag(sigma**2) + one["1|g_sigma"].item() ** 2 * np.outer([0, 1, 1], [0, 1, 1])

    before = np.random.get_state()  # noqa: NPY002
    draws = drawn(result, new, redraw="1|g")
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert_normal(draws, mean, covariance)
    np.testing.assert_array_equal(draws, drawn(result, new, redraw="1|g"))
    found = result.predict_mean(new, redraw="1|g", random_seed=0)
    assert (abs(found - mean) < 5 * np.sqrt(np.diag(covariance) / len(draws))).all()
    density = stats.norm.logpdf(new["y"].iloc[0], mean[0], sigma[0])
    np.testing.assert_allclose(result.log_density(new[:1]), density)


def test_a_familys_method_gets_the_parameters_of_one_draw_together():
    fit, _ = at_one_point("y ~ 1", DrawsItself(), count=1)
    means = np.array([[-5.0], [5.0]]) + np.zeros(1000)
    values = {"Intercept": means, "sigma": np.where(means < 0, 0.1, 0.5)}
    posterior = xr.Dataset(
        {name: (("chain", "draw"), array) for name, array in values.items()},
        {"chain": [0, 1], "draw": range(1000)},
        {"modeling_interface": "any"},
    )
    draws = drawn(stacked(Fit(container({"posterior": posterior}), fit.model)), FRAME[:2])
    assert_normal(draws[draws[:, 0] < 0], -5, 0.1**2 * np.eye(2))
    assert_normal(draws[draws[:, 0] > 0], 5, 0.5**2 * np.eye(2))


def test_a_familys_method_is_used_even_where_pymc_could_draw():
    fit, one = at_one_point("y ~ 1", DrawsItself(pm.Normal))
    result, new = stacked(fit), pd.DataFrame({"shift": [10.0, 20.0]})
    mean, sigma = one["Intercept"].item() + new["shift"].to_numpy(), one["sigma"].item()
    assert_normal(drawn(result, new), mean, sigma**2 * np.eye(2))
    found = result.predict_mean(new, random_seed=0)
    np.testing.assert_allclose(found, mean, atol=5 * sigma / np.sqrt(2000))
    with pytest.raises(InputError, match="posterior_predictive gave missing values"):
        result.predict(new.assign(shift=np.nan))
    with pytest.raises(InputError, match="posterior_predictive failed at the new rows"):
        result.predict(new.assign(shift="text"))


def test_a_familys_own_draws_keep_the_bounds_of_their_rows():
    frame = FRAME.assign(how=np.resize(["none", "right"], N))
    fit, one = at_one_point("censored(y, how) ~ 1", DrawsItself(pm.Normal), frame=frame)
    mean, sigma = one["Intercept"].item(), one["sigma"].item()
    result, new = stacked(fit), pd.DataFrame({"y": [mean], "how": "right"})
    error = 5 * sigma / np.sqrt(2000)
    assert drawn(result, new).mean() == pytest.approx(mean - sigma * stats.norm.pdf(0), abs=error)
    assert result.at(new, random_seed=0).mean().item() == pytest.approx(mean, abs=error)

    fit, one = at_one_point("truncated(z, 1) ~ 1", DrawsItself(pm.Normal))
    mean, sigma = one["Intercept"].item(), one["sigma"].item()
    truth = stats.truncnorm((1 - mean) / sigma, np.inf, mean, sigma)
    assert stats.kstest(drawn(stacked(fit), FRAME[:1])[:, 0], truth.cdf).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore:Using 'c")
@pytest.mark.parametrize(
    ("formula", "family", "columns"),
    [
        ("p(count, n) ~ x", "binomial", ["x", "n"]),
        ("kind ~ x", "categorical", ["x"]),
        ("kind ~ x", "cumulative", ["x"]),
        ("c(count, other) ~ x", "multinomial", ["x", "count", "other"]),
    ],
)
def test_a_familys_method_can_call_on_bambis_own(formula, family, columns):
    fit, _ = at_one_point(formula, family, count=500)
    new = FRAME.iloc[[30, 4, 17]][columns]
    plain, inherited = drawn(stacked(fit), new), fit.model.family.posterior_predictive
    fit.model.family.posterior_predictive = lambda **arguments: inherited(**arguments) + 100
    pair = (values.reshape(500, -1) for values in (drawn(stacked(fit), new) - 100, plain))
    assert stats.ks_2samp(*pair, method="asymp").pvalue.min() > 1e-4


@pytest.mark.parametrize("family", ["cumulative", "sratio"])
def test_an_ordinal_familys_parameter_is_the_chance_of_each_class(family):
    fit, one = at_one_point("kind ~ x", family, count=50)
    chance = special.expit(one["threshold"].values - one["x"].item() * FRAME[["x"]].values[:3])
    beyond = 1 - chance if family == "cumulative" else np.cumprod(1 - chance, axis=1)
    found = stacked(fit).at(FRAME[:3]).variable("p").mean(["chain", "draw"])
    np.testing.assert_allclose(found, -np.diff(beyond, prepend=1, append=0))
    assert list(found["kind_dim"]) == list("uvw")


def test_each_level_of_a_smooth_is_forecast_as_far_as_its_own_boundary():
    # The rows of p are 0 to 8, and those of s 27 to 35. So their boxes end at 12 and 39.
    formula = "y ~ 0 + hsgp(time, by=g, m=4, c=2, scale=False)"
    fit, _ = at_one_point(formula, count=50, frame=FRAME.assign(time=np.arange(float(N))))
    result = stacked(fit)
    assert result.forecast(pd.DataFrame({"time": [11.0, 38.0], "g": ["p", "s"]})).mean().size == 2
    for time, level in (13.0, "p"), (40.0, "s"):
        with pytest.raises(InputError, match="past the boundary of its HSGP"):
            result.forecast(pd.DataFrame({"time": [time], "g": [level]}))
