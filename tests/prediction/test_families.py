"""Each family's mean, distribution function and quantiles, against PyMC's own density."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from pmstack import InputError
from pmstack.distributions import roots
from tests.combine.test_new_data import known, stacked

pytestmark = [
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
    pytest.mark.usefixtures("interpreted"),
]
NEW, LEVELS, INF = np.array([0.7, 1.6]), np.array([0.03, 0.5, 0.9]), np.inf


def custom(m, size):
    return pm.LogNormal.dist(m, 0.4, size=size)


def pair(a, b):
    return pm.math.stack([a, b], axis=-1)


# Each from m > 0: the class and its arguments. Then the ends of its support, and a value within.
CONTINUOUS = {
    "AsymmetricLaplace": (lambda m: {"mu": m, "b": 2, "kappa": 1.5}, -INF, INF, 1),
    "Beta": (lambda m: {"alpha": 1 + m, "beta": 3}, 0, 1, 0.5),
    "ChiSquared": (lambda m: {"nu": 3 + m}, 0, INF, 1),
    "ExGaussian": (lambda m: {"mu": m, "sigma": 0.7, "nu": 2}, -INF, INF, 1),
    "Exponential": (lambda m: {"lam": m}, 0, INF, 1),
    "Gamma": (lambda m: {"alpha": 2, "beta": m}, 0, INF, 1),
    "Gumbel": (lambda m: {"mu": m, "beta": 2}, -20, INF, 1),
    "HalfNormal": (lambda m: {"sigma": m}, 0, INF, 1),
    "HalfStudentT": (lambda m: {"nu": 4, "sigma": m}, 0, INF, 1),
    "InverseGamma": (lambda m: {"alpha": 4, "beta": m}, 0, INF, 1),
    "Kumaraswamy": (lambda m: {"a": 1 + m, "b": 3}, 0, 1, 0.5),
    "Laplace": (lambda m: {"mu": m, "b": 2}, -INF, INF, 1),
    "Logistic": (lambda m: {"mu": m, "s": 2}, -200, 200, 1),
    "LogitNormal": (lambda m: {"mu": m, "sigma": 0.8}, 0, 1, 0.5),
    "LogNormal": (lambda m: {"mu": m, "sigma": 0.8}, 0, INF, 1),
    "Moyal": (lambda m: {"mu": m, "sigma": 2}, -20, INF, 1),
    "Normal": (lambda m: {"mu": m, "sigma": 2}, -INF, INF, 1),
    "Pareto": (lambda m: {"alpha": 3 + m, "m": 0.5}, 0.5, INF, 1),
    "Rice": (lambda m: {"nu": m, "sigma": 2}, 0, 40, 1),
    "SkewNormal": (lambda m: {"mu": m, "sigma": 2, "alpha": 3}, -4, INF, 1),
    "SkewStudentT": (lambda m: {"a": 3, "b": 5, "mu": m, "sigma": 2}, -INF, 200, 1),
    "StudentT": (lambda m: {"nu": 4, "mu": m, "sigma": 2}, -INF, INF, 1),
    "Triangular": (lambda m: {"lower": -1, "c": m, "upper": 4}, -1, 4, 1),
    "TruncatedNormal": (lambda m: {"mu": m, "sigma": 2, "lower": 0.5, "upper": 4}, 0.5, 4, 1),
    "TruncatedNormal far out": (lambda m: {"mu": -9 * m, "sigma": 1, "lower": 0}, 0, 9, 1),
    "Uniform": (lambda m: {"lower": -1, "upper": 2 + m}, -1, 4, 1),
    "Wald": (lambda m: {"mu": m, "lam": 3, "alpha": 0.2}, 0.2, INF, 1),
    "Weibull": (lambda m: {"alpha": 1.5, "beta": m}, 0, INF, 1),
    "Truncated gamma": (
        lambda m: {"dist": pm.Gamma.dist(2, m), "lower": 0.5, "upper": 3},
        0.5,
        3,
        1,
    ),
    "Truncated t": (lambda m: {"dist": pm.StudentT.dist(4, m, sigma=1), "lower": 0}, 0, INF, 1),
    "NormalMixture": (lambda m: {"w": [0.3, 0.7], "mu": pair(m, -m), "sigma": 1}, -INF, INF, 1),
    "Mixture": (
        lambda m: {"w": [0.3, 0.7], "comp_dists": [pm.Gamma.dist(2, m), pm.HalfNormal.dist(m)]},
        *(0, INF, 1),
    ),
    "HurdleGamma": (lambda m: {"psi": 0.6, "alpha": 2, "beta": m}, 0, INF, 1),
    "HurdleLogNormal": (lambda m: {"psi": 0.6, "mu": m, "sigma": 0.5}, 0, INF, 1),
}
DISCRETE = {
    "Bernoulli": lambda m: {"logit_p": m},
    "BetaBinomial": lambda m: {"n": 9, "alpha": m, "beta": 2},
    "Binomial": lambda m: {"n": 9, "p": m / 2},
    "Categorical": lambda m: {"logit_p": m[..., None] * np.array([0, 1, -1, 0.5])},
    "DiscreteUniform": lambda m: {"lower": -2, "upper": 4 + 3 * m},
    "DiscreteWeibull": lambda m: {"q": 0.8, "beta": m},
    "Geometric": lambda m: {"p": m / 2},
    "HyperGeometric": lambda m: {"N": 20, "k": 7, "n": (3 + 3 * m).astype("int64")},
    "NegativeBinomial": lambda m: {"mu": 5 * m, "alpha": 2},
    "OrderedLogistic": lambda m: {"eta": m, "cutpoints": np.array([0, 1, 2.0])},
    "OrderedProbit": lambda m: {"eta": m, "cutpoints": np.array([0, 1, 2.0])},
    "Poisson": lambda m: {"mu": 5 * m},
    "ZeroInflatedPoisson": lambda m: {"psi": 0.6, "mu": 5 * m},
    "ZeroInflatedBinomial": lambda m: {"psi": 0.6, "n": 9, "p": m / 2},
    "ZeroInflatedNegativeBinomial": lambda m: {"psi": 0.6, "mu": 5 * m, "alpha": 2},
    "HurdlePoisson": lambda m: {"psi": 0.6, "mu": m},
    "HurdleNegativeBinomial": lambda m: {"psi": 0.6, "mu": m, "alpha": 2},
    "Truncated above": lambda m: {"dist": pm.Poisson.dist(5 * m), "lower": 1, "upper": 6},
    "Truncated below": lambda m: {"dist": pm.Poisson.dist(m), "lower": 1},
}


def at_new_rows(kind, arguments, inside, transform=None):
    def build():
        m = pm.Normal("b") * pm.Data("x", np.ones(6), dims="row")
        kind("y", **arguments(m), observed=np.full(6, inside), dims="row")

    return stacked(known(build, transform, b=1.0)).at({"x": NEW})


def assert_draws_follow_the_cdf(prediction):
    """The draws that metrics use, by their randomised PIT, a block of rows at a time."""
    predicted = prediction._rows.model("model_1").by_blocks(np.arange(len(NEW))).at(slice(None))
    rng = np.random.default_rng(0)
    values = predicted.family.draw(rng, predicted.weights.shape)
    with np.errstate(all="ignore"):
        below, up_to = predicted.family.around(values)
    np.testing.assert_allclose(
        predicted.around(values[:, 0])[1], prediction.cdf(values[:, 0]).values.diagonal()
    )
    assert (
        stats.kstest(rng.uniform(below, np.maximum(below, up_to)).ravel(), "uniform").pvalue > 1e-5
    )


def density_of(kind, arguments, m):
    y = pt.vector()
    term = pm.logp(kind.dist(**arguments(pt.as_tensor(np.float64(m)))), y)
    function = pytensor.function([y], pt.exp(term))
    return lambda values: np.nan_to_num(function(np.ravel(values))).reshape(np.shape(values))


def integral(function, low, high, kinks):
    edges = np.unique(np.clip([low, *kinks, high], low, high))
    return integrate.tanhsinh(function, edges[:-1], edges[1:], rtol=1e-9, atol=1e-12).integral.sum()


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pytensor")
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_family(name):
    kind, (arguments, low, high, inside) = getattr(pm, name.split()[0]), CONTINUOUS[name]
    prediction, atom = at_new_rows(kind, arguments, float(inside)), 0.4 * name.startswith("Hurdle")
    mean, quantiles = prediction.mean(), prediction.quantile(LEVELS)
    assert not mean.attrs
    for row, m in enumerate(NEW):
        pdf, kinks = density_of(kind, arguments, m), [m, 2 + m]
        assert mean[row] == pytest.approx(
            integral(lambda y, f=pdf: y * f(y), low, high, kinks), 1e-6
        )
        cdf = atom + integral(pdf, low, inside, kinks)
        assert prediction.cdf(inside)[row] == pytest.approx(cdf, 1e-6)
        for q, value in zip(LEVELS, quantiles.values[:, row], strict=True):
            reached = atom + (integral(pdf, low, value, kinks) if value > low else 0)
            assert value == 0 if q < atom else reached == pytest.approx(q, 1e-6)
    assert_draws_follow_the_cdf(prediction)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pytensor")
@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_family(name):
    kind, arguments = getattr(pm, name.split()[0]), DISCRETE[name]
    prediction, values = at_new_rows(kind, arguments, 1), np.arange(-3.0, 3000)
    assert not prediction.mean().attrs
    for row, m in enumerate(NEW):
        pmf = density_of(kind, arguments, m)(values)
        assert prediction.mean()[row] == pytest.approx(pmf @ values, 1e-6)
        found = prediction.cdf([-9, 0, 1.5, 3])[:, row]
        np.testing.assert_allclose(found, [0, *pmf.cumsum()[[3, 4, 6]]], 1e-6, 1e-12)
        expected = values[np.searchsorted(pmf.cumsum(), LEVELS - 1e-12)]
        np.testing.assert_array_equal(prediction.quantile(LEVELS)[:, row], expected)
    assert_draws_follow_the_cdf(prediction)


VECTORS = {
    "MvNormal": (
        lambda m: {"mu": pair(m, -m), "cov": np.array([[4, 1], [1, 2.0]])},
        [0.0, 0],
        lambda m: stats.norm(m, 2),
    ),
    "MvStudentT": (
        lambda m: {"nu": 4, "mu": pair(m, -m), "scale": np.array([[4, 1], [1, 2.0]])},
        [0.0, 0],
        lambda m: stats.t(4, m, 2),
    ),
    "Multinomial": (
        lambda m: {"n": 9, "p": pair(m / 2, 1 - m / 2)},
        [4, 5],
        lambda m: stats.binom(9, m / 2),
    ),
    "Dirichlet": (lambda m: {"a": pair(m, 2 * m)}, [0.5, 0.5], lambda m: stats.beta(m, 2 * m)),
    "DirichletMultinomial": (
        lambda m: {"n": 9, "a": pair(m, 2 * m)},
        [4, 5],
        lambda m: stats.betabinom(9, m, 2 * m),
    ),
}


@pytest.mark.parametrize("name", VECTORS)
def test_each_element_of_a_vector(name):
    arguments, inside, marginal = VECTORS[name]

    def build():
        m = pm.Normal("b") * pm.Data("x", np.ones(6))
        getattr(pm, name)("y", **arguments(m), observed=np.tile(inside, (6, 1)))

    prediction, truth = stacked(known(build, b=1.0)).at({"x": NEW}), marginal(NEW)
    np.testing.assert_allclose(prediction.mean()[:, 0], truth.mean())
    np.testing.assert_allclose(prediction.quantile(0.8)[:, 0], truth.ppf(0.8))


def box_cox(power):
    return lambda y: special.boxcox(y, power), lambda z: special.inv_boxcox(z, power)


TRANSFORMED = {
    "log": (pm.Normal, {"sigma": 0.8}, "log", stats.lognorm(0.8, scale=np.exp(NEW))),
    "log1p": (pm.Normal, {"sigma": 0.8}, "log1p", stats.lognorm(0.8, -1, np.exp(NEW))),
    "sqrt": (pm.Normal, {"sigma": 1}, "sqrt", stats.ncx2(1, NEW**2)),
    "Laplace": (pm.Laplace, {"b": 0.4}, "log", stats.loglaplace(2.5, scale=np.exp(NEW))),
    "barely": (pm.Laplace, {"b": 0.9}, "log", stats.loglaplace(1 / 0.9, scale=np.exp(NEW))),
    "own": (pm.Normal, {"sigma": 2}, box_cox(0), stats.lognorm(2, scale=np.exp(NEW))),
    "falling": (
        pm.Normal,
        {"sigma": 1},
        (lambda y: -np.log(y), lambda z: np.exp(-z)),
        stats.lognorm(1, scale=np.exp(-NEW)),
    ),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_under_a_transform_the_answers_are_of_the_outcome(name):
    kind, fixed, transform, truth = TRANSFORMED[name]
    prediction = at_new_rows(kind, lambda m: {"mu": m, **fixed}, 1.0, transform)
    np.testing.assert_allclose(prediction.mean(), truth.mean(), 1e-6)
    values = np.array([-5, 0, 0.3, 4, np.inf])
    np.testing.assert_allclose(prediction.cdf(values), truth.cdf(values[:, None]), 1e-6, 1e-12)
    np.testing.assert_allclose(prediction.quantile(LEVELS), truth.ppf(LEVELS[:, None]), 1e-6)
    assert_draws_follow_the_cdf(prediction)


@pytest.mark.parametrize(
    ("kind", "arguments", "transform", "median"),
    [
        (pm.Cauchy, lambda m: {"alpha": m, "beta": 1}, None, NEW),
        (pm.HalfCauchy, lambda m: {"beta": m}, None, NEW),
        (pm.StudentT, lambda m: {"nu": 0.9, "mu": m}, None, NEW),
        (pm.StudentT, lambda m: {"nu": 30, "mu": m, "sigma": 0.1}, "log", np.exp(NEW)),
        (pm.Laplace, lambda m: {"mu": m, "b": 1.1}, "log", np.exp(NEW)),
        (pm.Truncated, lambda m: {"dist": pm.Cauchy.dist(0, m), "lower": 0}, None, NEW),
    ],
)
def test_a_mean_that_does_not_exist_is_refused_and_the_median_offered(
    kind, arguments, transform, median
):
    prediction = at_new_rows(kind, arguments, 1.0, transform)
    with pytest.raises(InputError, match=r"no mean.*quantile\(0\.5\)"):
        prediction.mean()
    np.testing.assert_allclose(prediction.summary()["median"], median, 1e-6)


def test_a_family_without_quantiles_is_simulated_under_a_transform():
    found = at_new_rows(
        pm.ExGaussian, lambda m: {"mu": m, "sigma": 0.2, "nu": 0.2}, 1.0, "log"
    ).mean()
    assert np.all(abs(found - np.exp(NEW + 0.02) / 0.8) < 4 * found.attrs["mcse"])


def test_a_chance_out_of_range_is_refused():
    with pytest.raises(InputError, match=r"row=1.*out of range"):
        at_new_rows(pm.Bernoulli, lambda m: {"p": m * 0.9}, 1).mean()


def test_a_custom_distribution_is_exact_if_it_wraps_a_known_one_and_else_says_its_error():
    def by(**options):
        return lambda name, m, **rest: pm.CustomDist(name, m, **options, **rest)

    exact = at_new_rows(by(dist=custom), lambda m: {"m": m}, 1.0).mean()
    np.testing.assert_allclose(exact, np.exp(NEW + 0.08))
    own = by(
        logp=lambda y, m: -((y - m) ** 2) / 2, random=lambda m, rng, size: rng.normal(m, size=size)
    )
    prediction = at_new_rows(own, lambda m: {"m": m}, 1.0)
    for found, truth in ((prediction.mean(), NEW), (prediction.quantile(0.5), NEW)):
        assert np.all(abs(found - truth) < 4 * found.attrs["mcse"])
        assert found.attrs["mcse"] < 0.05
    with pytest.raises(InputError, match="only its simulated outcomes"):
        prediction.mean(by_draw=True)


@given(st.integers(0, 10**6), st.floats(1e-6, 1 - 1e-6), st.integers(-8, 8))
def test_the_root_of_any_mixture_is_found_from_any_guess(seed, q, power):
    rng = np.random.default_rng(seed)
    centres, scales = (
        10.0**power * rng.normal(size=(3, 4)),
        10.0**power * rng.uniform(0.3, 3, (3, 4)),
    )

    def cdf(x):
        return stats.t.cdf(x, 3, centres, scales).mean(axis=0)

    found = roots.quantiles(cdf, np.array(q), *np.sort(rng.normal(size=(2, 4)), axis=0), False)
    np.testing.assert_allclose(special.ndtri(cdf(found)), special.ndtri(q), atol=1e-6)
