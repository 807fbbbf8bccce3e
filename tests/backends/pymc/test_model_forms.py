"""Each form's masked refit, against building the model again without the point.

A builder takes the rows to keep, of N. Row 0 is held out.
"""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import wrap_py
from scipy import stats

import pmstack
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.sampling.samplers import MaskedModel, Sampler
from tests.fitting import Refit, sample, stored, stored_fit

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains", "ignore:Numba will use object")

N = 12
ALL, REST = np.arange(N), np.arange(1, N)
rng = np.random.default_rng(0)
X = np.r_[1.8, np.linspace(-1, 1, N - 1)]
Y = np.r_[3.2, 0.5 * X[1:] + rng.normal(size=N - 1).clip(-1, 1) / 2]
PAIRS = np.c_[Y, np.r_[0, Y[:0:-1]]]
norm = stats.norm


def line(rows):
    return pm.Normal("a", 0, 1) + pm.Normal("b", 0, 1) * X[rows]


def mean_at_0(draws):
    return draws["a"] + draws["b"] * X[0]


def data_and_dims(rows):
    pm.modelcontext(None).add_coord("day", pd.date_range("2020-01-01", periods=N)[rows])
    x, y = pm.Data("x", X[rows], dims="day"), pm.Data("y_data", Y[rows], dims="day")
    mean = pm.Normal("a", 0, 1) + pm.Normal("b", 0, 1) * x
    pm.Normal("y", mean, 0.7 + pm.HalfNormal("extra", 0.3), observed=y, dims="day")
    return lambda d: norm.pdf(Y[0], mean_at_0(d), 0.7 + d["extra"])


def two_dims(rows):
    mean = line(ALL)[:, None] + np.zeros(2)
    if len(rows) == N:
        pm.Normal("y", mean, 1, observed=PAIRS)
    else:
        pm.Normal("y", mean.ravel()[1:], 1, observed=PAIRS.ravel()[1:])
    return lambda d: norm.pdf(Y[0], mean_at_0(d))


def two_variables(rows):
    mean = line(rows)
    pm.Normal("other", pm.modelcontext(None)["a"], 2, observed=Y[1:4])
    pm.Normal("y", mean, 1, observed=Y[rows])
    return lambda d: norm.pdf(Y[0], mean_at_0(d))


def mvnormal_rows(rows):
    covariance = np.array([[1, 0.3], [0.3, 1]])
    pm.MvNormal("y", pm.Normal("mu", 0, 1, shape=2), covariance, observed=PAIRS[rows])
    return lambda d: stats.multivariate_normal(PAIRS[0], covariance).pdf(d["mu"])


def ordered_mixture(rows):
    y = np.r_[4.2, 2, 2.2, 1.8, Y[4:] - 2]
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", [-2, 2], 1, shape=2, transform=ordered, initval=[-2, 2])
    w = pm.Dirichlet("w", [3, 3])
    pm.NormalMixture("y", w, mu, sigma=0.9, observed=y[rows])
    return lambda d: (d["w"] * norm.pdf(y[0], d["mu"], 0.9)).sum(axis=-1)


def censored(rows):
    latent = pm.Normal.dist(line(rows), 1)
    pm.Censored("y", latent, lower=None, upper=3, observed=np.minimum(Y, 3)[rows])
    return lambda d: norm.sf(3, mean_at_0(d))


def truncated(rows):
    pm.Truncated("y", pm.Laplace.dist(line(rows), 0.7), lower=-2, observed=Y[rows])
    return lambda d: (
        stats.laplace.pdf(Y[0], mean_at_0(d), 0.7) / stats.laplace.sf(-2, mean_at_0(d), 0.7)
    )


def custom(rows):
    def logp(value, mean):
        return -0.5 * (value - mean) ** 2 - 0.5 * np.log(2 * np.pi)

    pm.CustomDist("y", line(rows), logp=logp, observed=Y[rows])
    return lambda d: norm.pdf(Y[0], mean_at_0(d))


def discrete_latent(rows):
    include = pm.Bernoulli("include", 0.5)
    mean = pm.Normal("a", 0, 1) + include * pm.Normal("b", 0, 1) * X[rows]
    pm.Normal("y", mean, 1, observed=Y[rows])
    return lambda d: norm.pdf(Y[0], d["a"] + d["include"] * d["b"] * X[0])


def python_op(rows):
    bend = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda b: np.array(np.sinh(b)))
    pm.Normal("y", bend(pm.Normal("b", 0, 1)) * X[rows], 1, observed=Y[rows])
    return lambda d: norm.pdf(Y[0], np.sinh(d["b"]) * X[0])


def imputed(rows):
    y = np.where(np.isin(ALL, [4, 9]), np.nan, Y)
    pm.Normal("y", line(rows), 1, observed=y[rows])
    return lambda d: norm.pdf(Y[0], mean_at_0(d))


def latent_per_observation(rows):
    tau = pm.HalfNormal("tau", 1)
    effect = tau * pm.Normal("z", shape=len(rows))
    pm.Normal("y", pm.Normal("a", 0, 1) + effect, 1, observed=Y[rows])
    return lambda d: norm.pdf(Y[0], d["a"], np.hypot(1, d["tau"]))


def hsgp(rows):
    gp = pm.gp.HSGP(m=[6], L=[4.0], cov_func=pm.gp.cov.ExpQuad(1, ls=1.5))
    pm.Normal("y", gp.prior("f", X[:, None])[rows], 1, observed=Y[rows])
    return lambda d: norm.pdf(Y[0], d["f"][..., 0])


def ordinal(rows):
    y = np.r_[0, np.digitize(Y[1:], [-0.3, 0.3])]
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 1], 1, transform=ordered, initval=[-1, 1])
    pm.OrderedLogistic("y", pm.Normal("b", 0, 1) * X[rows], cuts, observed=y[rows], compute_p=False)
    return lambda d: stats.logistic.cdf(d["cuts"][..., 0] - d["b"] * X[0])


def zero_inflated(rows):
    y = np.array([7, 0, 0, 1, 0, 2, 0, 3, 1, 0, 2, 0])
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), pm.Gamma("rate", 2, 1), observed=y[rows])
    return lambda d: d["psi"] * stats.poisson.pmf(7, d["rate"])


FORMS = [
    data_and_dims,
    two_dims,
    two_variables,
    mvnormal_rows,
    ordered_mixture,
    censored,
    truncated,
    custom,
    discrete_latent,
    python_op,
    imputed,
    latent_per_observation,
    hsgp,
    ordinal,
    zero_inflated,
]
BY_STEPS = {discrete_latent, python_op}


def check(fit, name, densities, position=0):
    """`densities()` (chain, draw) are the held-out point's under the model built without it."""
    truth = stored(
        f"{name}_without_a_point", lambda: {"batches": densities().reshape(40, -1).mean(1)}
    )
    batches = truth["batches"]
    truth, truth_mcse = np.log(batches.mean()), stats.sem(batches) / batches.mean()
    result = pmstack.stack({"m": fit}, cv=Refit(points=(position,)), random_seed=0)
    found = result.elpd["m"]
    assert found.source.values.ravel()[position] == "refit"
    tolerance = 4 * np.hypot(truth_mcse, found.mcse_i.values.ravel()[position])
    assert abs(found.elpd_i.values.ravel()[position] - truth) < tolerance
    # A refit that held nothing out would be caught.
    kept_in = found._fit.terms.matrix.columns(np.array([position]))
    assert np.log(np.exp(kept_in).mean()) - truth > tolerance
    return result


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
def test_the_masked_density_is_that_of_the_model_without_the_point(form):
    with pm.Model() as full:
        form(ALL)
    with pm.Model() as rebuilt:
        density = form(REST)
    noise = np.random.default_rng(0)
    points = [
        {
            k: v + noise.normal(size=v.shape) / 2
            if v.dtype.kind == "f"
            else noise.integers(2, size=v.shape)
            for k, v in start.items()
        }
        for start in [full.initial_point()] * 4
    ]
    variables = full.unobserved_value_vars
    values = full.compile_fn(variables, inputs=full.value_vars, on_unused_input="ignore")
    draws = {v.name: np.array(d) for v, *d in zip(variables, *map(values, points), strict=True)}
    posterior = xr.Dataset(
        {
            k: (("chain", "draw", *[f"{k}{i}" for i in range(v.ndim - 1)]), v[None])
            for k, v in draws.items()
        }
    )
    fitted = FittedModel(full, [rv.name for rv in full.observed_RVs], posterior)
    held_out = np.array([3 if form is two_variables else 0])
    terms = fitted.log_likelihood(fitted.draws, 4, held_out)
    if form is latent_per_observation:  # whose `density` has the point's own effect integrated out
        expected = norm.logpdf(Y[0], draws["a"] + draws["tau"] * draws["z"][:, 0])
    else:
        expected = np.log(density(draws))
    np.testing.assert_allclose(terms[:, 0], expected, rtol=1e-6)

    masked = MaskedModel.from_fitted(fitted)
    for switch, values in masked.values_for(held_out, np.zeros(1)).items():
        switch.set_value(values)
    masked_logp, rebuilt_logp = masked.compile_logp(), rebuilt.compile_logp()
    for point in points:
        # The held-out point's own latent effect stays in the model, with just its prior.
        own_prior = norm.logpdf(point["z"][0]) if "z" in point else 0
        expected = rebuilt_logp(point | ({"z": point["z"][1:]} if "z" in point else {})) + own_prior
        point = {masked.new_names[name]: value for name, value in point.items()}
        assert masked_logp(point) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
def test_a_refit_is_the_model_without_the_point(form, monkeypatch):
    with pm.Model() as full:
        form(ALL)
    with pm.Model() as rebuilt:
        density = form(REST)
    options = {"nuts_sampler": "pymc"} if form in BY_STEPS else {}

    def densities():
        posterior = sample(rebuilt, 4000, **options).posterior
        return density({name: posterior[name].values for name in posterior.data_vars})

    monkeypatch.delattr(Sampler, "_by_nutpie" if form in BY_STEPS else "_by_steps")
    var_name = ["other", "y"] if form is two_variables else None
    # A refit reads its settings from what each sampler records, so some fits are made here.
    is_live = form in BY_STEPS or form is data_and_dims
    draws = sample(full, **options) if is_live else stored_fit(form.__name__, full)
    fit = pmstack.Fit(draws, full, var_name=var_name)
    result = check(fit, form.__name__, densities, 3 if form is two_variables else 0)
    if form is not custom:  # which says nothing of how to draw
        mixed = result.posterior_predictive(20)
        for name, observed in mixed.observed_data.data_vars.items():
            assert mixed.posterior_predictive[name].shape == (1, 20, *observed.shape)


@pytest.mark.slow
def test_bambi_with_group_effects():
    data = pd.DataFrame({"y": Y, "x": X + 5, "g": list("abc") * 4, "c": list("uv") * 6})
    normal = bmb.Prior("Normal", mu=0, sigma=1)
    priors = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=20),
        "x": normal,
        "c": normal,
        "1|g": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=0.5)),
        "sigma": 1.0,
    }
    options = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}
    options |= {"inference_method": "nutpie", "target_accept": 0.95, "tune": 500}
    full, rebuilt = (
        bmb.Model("y ~ x + c + (1|g)", rows, priors=priors) for rows in (data, data[1:])
    )
    fit = full.fit(**options)

    def densities():
        refit = rebuilt.fit(4000, **options)
        held_out = rebuilt.compute_log_likelihood(refit, data[:1], inplace=False)
        return np.exp(held_out.log_likelihood["y"].values)

    result = check(pmstack.Fit(fit, full), "bambi_groups", densities)

    theirs = full.compute_log_likelihood(fit, inplace=False).log_likelihood["y"].values
    ours = result.elpd["m"]._fit.terms.matrix.columns(ALL)
    np.testing.assert_allclose(ours, theirs.reshape(-1, N))

    new = data[2:7].set_axis(list("vwxyz")).assign(unused=1)
    expected = np.log(np.exp(theirs).mean(axis=(0, 1)))[2:7]
    np.testing.assert_allclose(result.log_density(new), expected)
    draws = result.predict(new).posterior_predictive["y"]
    assert draws["__obs__"].values.tolist() == list("vwxyz")
    mean = full.predict(fit, data=new, inplace=False).posterior["mu"].mean(("chain", "draw"))
    np.testing.assert_allclose(draws.mean(("chain", "draw")), mean, atol=0.08)
    with pytest.raises(pmstack.InputError, match=r"redraw=\['1\|g'\]"):
        result.predict(new.assign(g="d"))
    assert (
        result.predict(new.assign(g="d"), redraw="1|g", draws=9).posterior_predictive["y"].size
        == 45
    )
    with pytest.raises(pmstack.InputError, match="also needs the input 'x'"):
        result.predict(new.drop(columns="x"))


def rough_bambi(formula, data, family, transform=None):
    model = bmb.Model(formula, data, family=family)
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    fit = model.fit(
        20, 10, inference_method="pymc", nuts={"max_treedepth": 2}, random_seed=0, **options
    )
    return pmstack.Fit(fit, model, transform=transform)


@pytest.mark.parametrize(("response", "family"), [("k['b']", "bernoulli"), ("k", "categorical")])
def test_bambi_scores_new_rows_that_lack_some_levels(interpreted, response, family):
    data = pd.DataFrame({"x": X + 5, "k": list("abc" * 4 if family == "categorical" else "ab" * 6)})
    fit = rough_bambi(f"{response} ~ x", data, family)
    with pytest.warns(pmstack.ReliabilityWarning):
        result = pmstack.stack([fit], cv=pmstack.cv.LOO(max_refits=0))
    theirs = fit.model.compute_log_likelihood(fit.data, inplace=False).log_likelihood["k"].values
    rows = (data["k"] == "b").to_numpy()
    expected = np.log(np.exp(theirs).mean(axis=(0, 1)))
    np.testing.assert_allclose(result.log_density(data[rows]), expected[rows])
    assert result.elpd["model_1"].p + result.elpd["model_1"].elpd == pytest.approx(expected.sum())
    with pytest.raises(pmstack.InputError, match="a level that was fitted"):
        result.log_density(data.assign(k="z"))


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_bambi_takes_no_missing_input_or_broken_count_and_knows_its_columns(interpreted):
    data = pd.DataFrame({"x": X, "n": np.arange(N), "site": list("abc" * 4)})
    cv = pmstack.cv.LeaveGroupOut("site", max_refits=0)
    result = pmstack.stack([rough_bambi("n ~ x", data, "poisson")], cv=cv)
    assert result.elpd["model_1"].elpd_i["site"].values.tolist() == list("abc")
    with pytest.raises(pmstack.InputError, match="'x' has no value in row 1"):
        result.predict_mean(pd.DataFrame({"x": [0, np.nan]}))
    with pytest.raises(pmstack.InputError, match="cannot keep"):
        result.log_density(pd.DataFrame({"x": [0.0], "n": [2.5]}))


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_bambi_scores_the_given_outcome_under_a_function_in_its_formula(interpreted):
    data = pd.DataFrame({"x": X, "y": np.exp(Y)})
    fit = rough_bambi("np.log(y) ~ x", data, "gaussian", "log")
    result = pmstack.stack([fit], cv=pmstack.cv.LOO(max_refits=0))
    draws = {name: fit.data.posterior[name].values.T for name in ("Intercept", "x", "sigma")}
    median = np.exp(draws["Intercept"] + draws["x"] * X)
    exact = np.log(stats.lognorm.pdf(data["y"], draws["sigma"], scale=median).mean(axis=0))
    for new in (data[["x"]], data.assign(y=1.0)):
        np.testing.assert_allclose(result.log_density(new, data["y"]), exact, rtol=1e-6)
