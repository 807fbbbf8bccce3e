"""Model forms, each with its likelihood written again in SciPy.

Every form has two parameters, a and b, both N(0, 1), so that its truth can be had on a grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special, stats
from scipy.special import expit

from pmstack import Fit
from pmstack.data.generations import container

N = 8
X = np.array([1.6, -1, -0.7, -0.3, 0, 0.3, 0.6, 1])
Y = np.array([2.4, -0.9, 0.2, -0.4, 0.5, 0.1, 1.1, 0.6])
POSITIVE, SHARE = np.exp(Y / 2), expit(Y)
COUNT, BINARY, LEVEL = np.array(
    [[6, 0, 1, 0, 2, 1, 0, 3], [0, 0, 0, 1, 0, 1, 1, 1], [0, 0, 1, 0, 1, 2, 1, 2]]
)
WEIGHT = np.array([3, 1, 0.5, 2, 0, 1, 2, 1])
PAIRS, PAIR_COVARIANCE = np.c_[Y, Y[::-1]], np.array([[1, 0.6], [0.6, 1.5]])
DISTANCE, EYE = abs(X - X[:, None]), np.eye(N)
FRAME = pd.DataFrame({"x": X, "y": Y, "count": COUNT, "binary": BINARY, "w": WEIGHT, "n": 7})
STEP = 0.1
A, B = (axis.reshape(-1, 1) for axis in np.meshgrid(*[np.arange(-4, 4.01, STEP)] * 2))


def grid_draws(log_density, seed, count=4000):
    """Draws of a and b from a density on the grid."""
    rng, p = np.random.default_rng(seed), special.softmax(np.nan_to_num(log_density, nan=-np.inf))
    cells = rng.choice(len(p), count, p=p)
    return [axis[cells, 0] + STEP * rng.uniform(-0.5, 0.5, count) for axis in (A, B)]


@dataclass(eq=False)
class Form:
    """`build(a, b, x)` writes the likelihood, and `truth(a, b, x)` is it as a SciPy distribution.

    `terms` takes the place of the distribution's own log density, and `mean` of its mean.
    """

    build: Callable
    truth: Callable | None
    y: np.ndarray = field(default_factory=lambda: Y)
    terms: Callable | None = None
    mean: Callable | None = None
    weights: np.ndarray | float = 1.0
    var_name: str | list | None = None
    sampled: bool = False  # by NUTS and not on the grid, as its other parameters need

    def model(self):
        with pm.Model(coords={"row": list("abcdefgh")}) as model:
            self.build(pm.Normal("a"), pm.Normal("b"), pm.Data("x", X, dims="row"))
        return model

    def posterior(self, a, b):
        return {"a": a, "b": b}

    def fit(self):
        draws = self.posterior(*grid_draws(self.log_joint(np.ones(self.n, bool)), 0))
        posterior = xr.Dataset({k: (("chain", "draw"), v.reshape(4, -1)) for k, v in draws.items()})
        posterior = posterior.assign_attrs(modeling_interface="exact")
        return Fit(container({"posterior": posterior}), self.model(), var_name=self.var_name)

    def pointwise(self, a, b, x=X, y=None):
        y = self.y if y is None else y
        if self.terms is not None:
            return self.terms(a, b, x, y)
        truth = self.truth(a, b, x)
        return (truth.logpmf if hasattr(truth, "logpmf") else truth.logpdf)(y).reshape(len(a), -1)

    @cached_property
    def on_grid(self):
        with np.errstate(all="ignore"):
            return self.pointwise(A, B)

    @property
    def n(self):
        return self.on_grid.shape[1]

    def log_joint(self, kept):
        prior = stats.norm.logpdf(A)[:, 0] + stats.norm.logpdf(B)[:, 0]
        return prior + self.log_likelihood(kept)

    def log_likelihood(self, kept):
        return (self.on_grid * self.weights)[:, kept].sum(axis=1)

    def density(self, points, kept):
        """The joint log density of `points` at each place on the grid, given the `kept`."""
        return self.on_grid[:, points].sum(axis=1)

    def held_out(self, points, without):
        kept = ~np.isin(np.arange(self.n), without)
        return special.logsumexp(
            special.log_softmax(self.log_joint(kept)) + self.density(points, kept)
        )

    def means(self, a, b, x=X):
        if self.mean is None and self.truth is None:
            return None
        return (self.mean(a, b, x) if self.mean else self.truth(a, b, x).mean()).reshape(len(a), -1)


@dataclass(eq=False)
class Joint(Form):
    """`truth` gives the mean, (grid, n), and the covariance. `noise` is a GP's part of that."""

    nu: float | None = None
    noise: Callable | None = None
    n = N

    def log_likelihood(self, kept):
        mean, covariance = self.truth(A, B, X)
        residuals, k = (self.y - mean)[:, kept], kept.sum()
        covariance = covariance[..., kept, :][..., kept]
        distance = np.sum(residuals * np.linalg.solve(covariance, residuals[..., None])[..., 0], 1)
        log_root = np.linalg.slogdet(covariance)[1] / 2
        if self.nu is None:
            return -distance / 2 - k / 2 * np.log(2 * np.pi) - log_root
        radius = np.c_[np.sqrt(distance), np.zeros((len(distance), k - 1))]
        return stats.multivariate_t(np.zeros(k), df=self.nu).logpdf(radius) - log_root

    def density(self, points, kept):
        return self.log_likelihood(kept | np.isin(range(N), points)) - self.log_likelihood(kept)

    def means(self, a, b, x=X):
        mean, covariance = self.truth(a, b, x)
        precision = np.linalg.inv(covariance)
        pull = (precision @ (self.y - mean)[..., None])[..., 0]
        return self.y - pull * (self.noise(b) if self.noise else 1 / precision.diagonal(0, -1, -2))


@dataclass(eq=False)
class Formula(Form):
    """`build` is the formula, the family, and the priors that are fixed numbers."""

    def model(self):
        formula, family, fixed = self.build
        priors = (
            dict.fromkeys(("Intercept", self.slope), bmb.Prior("Normal", mu=0, sigma=1)) | fixed
        )
        return bmb.Model(formula, FRAME, family=family, priors=priors, center_predictors=False)

    @property
    def slope(self):
        return self.build[0].partition("~ ")[2]

    def posterior(self, a, b):
        return {"Intercept": a, self.slope: b}


def observing(distribution, y, parameters):
    return lambda a, b, x: distribution("y", **parameters(a + b * x), observed=y, dims="row")


def glm(distribution, y, parameters, truth):
    return Form(observing(distribution, y, parameters), lambda a, b, x: truth(a + b * x), y)


def normal(a, b, x):
    return stats.norm(a + b * x)


def survival(a, b, x):
    scale = pt.exp(a + b * x)
    pm.Exponential("event", 1 / scale[2:], observed=POSITIVE[2:])
    pm.Potential("censored", -POSITIVE[:2] / scale[:2])


def survival_terms(a, b, x, y):
    truth = stats.expon(scale=np.exp(a + b * x))
    return np.c_[truth.logsf(y)[:, :2], truth.logpdf(y)[:, 2:]]


def mediation(a, b, x):
    m = pm.Normal("m", a * x, observed=Y[::-1], dims="row")
    pm.Normal("y", b * m, observed=Y, dims="row")


def in_batches(a, b, x):
    x_batch, y_batch = pm.Minibatch(X, Y, batch_size=3)
    pm.Normal("y", a + b * x_batch, observed=y_batch, total_size=N)


def added_later(a, b, x):
    pm.Normal("y", a + b * x, observed=Y, dims="row")
    pm.Deterministic("twice", 2 * pm.HalfNormal("y_next", pt.exp(a)))


def censored_terms(a, b, x, y):
    return np.where(y < 1, normal(a, b, x).logpdf(y), normal(a, b, x).logsf(1))


def censored_mean(a, b, x):
    z = 1 - a - b * x
    return 1 - z * stats.norm.cdf(z) - stats.norm.pdf(z)


def shares(a, b, x):
    return special.softmax(np.stack([0 * a * x, a + 0 * x, b * x], axis=-1), axis=-1)


def logits(a, b, x):
    return pt.stack([0 * x, a + 0 * x, b * x], axis=-1)


def ordinal(a, b, x):
    return np.diff(expit([-np.inf, -1, 1, np.inf] - (a + b * x)[..., None]), axis=-1)


def levels(build, chances):
    def terms(a, b, x, y):
        return np.log(chances(a, b, x)[:, np.arange(len(y)), y])

    return Form(build, None, LEVEL, terms, lambda a, b, x: chances(a, b, x) @ np.arange(3))


def pair_means(a, b, x, stack=np.stack):
    return stack([a + 0 * x, b * x], axis=-1)


def pair_terms(a, b, x, y, df=np.inf):
    terms = []
    for row, seen in zip(np.moveaxis(y - pair_means(a, b, x), 1, 0), ~np.isnan(y), strict=True):
        shape = PAIR_COVARIANCE[np.ix_(seen, seen)]
        terms.append(stats.multivariate_t(shape=shape, df=df).logpdf(row[:, seen]))
    return np.transpose(terms)


def pairs(y, sampled=False):
    def build(a, b, x):
        pm.MvNormal("y", pair_means(a, b, x, pt.stack), PAIR_COVARIANCE, observed=y)

    return Form(build, None, y, pair_terms, pair_means, sampled=sampled)


def spatial(a, b, x):
    return a + 0 * x, np.exp(b[..., None] / 2 - DISTANCE)


def by_matrix(**forms):
    ((keyword, form),) = forms.items()

    def build(a, b, x):
        pm.MvNormal("y", a + 0 * x, **{keyword: form(pt.exp(b / 2 - DISTANCE))}, observed=Y)

    return Joint(build, spatial)


def marginal_gp(a, b, x):
    gp = pm.gp.Marginal(cov_func=pt.exp(a) * pm.gp.cov.Matern12(1, ls=2.0))
    gp.marginal_likelihood("y", x[:, None], Y, sigma=pt.exp(b / 4) / 2, dims="row")


def gp_noise(b):
    return np.exp(b / 2) / 4


def gp_moments(a, b, x):
    return 0 * a * x, np.exp(a[..., None] - DISTANCE / 2) + gp_noise(b)[..., None] * EYE


def series(lags, offset, scale):
    """The moments of y = offset + lags y + scale ε."""
    spread = np.linalg.inv(EYE - lags)
    root = spread * scale[:, None]
    return (spread @ offset[..., None])[..., 0], root @ root.mT


def ar_moments(a, b, x):
    later = np.arange(N) >= 2
    lags = (np.eye(N, k=-1) * np.tanh(b)[..., None] - np.eye(N, k=-2) / 4) * later[:, None]
    return series(lags, np.where(later, a, 0.5), np.where(later, 0.8, 2) + 0 * a)


def walk_moments(a, b, x):
    later = np.arange(N) >= 1
    return series(np.eye(N, k=-1), np.where(later, a, 0.5), np.where(later, np.exp(b / 2), 2))


def start():
    return pm.Normal.dist(0.5, 2)


def normal_logp(value, mu):
    return pm.logp(pm.Normal.dist(mu), value)


exp, sigmoid, SEEN = pt.exp, pt.sigmoid, np.arange(N) != 3
FORMS = {
    "normal": glm(pm.Normal, Y, lambda m: {"mu": m}, stats.norm),
    "student t": glm(pm.StudentT, Y, lambda m: {"nu": 5, "mu": m}, lambda m: stats.t(5, m)),
    "laplace": glm(pm.Laplace, Y, lambda m: {"mu": m, "b": 1}, stats.laplace),
    "skew normal": glm(
        pm.SkewNormal,
        Y,
        lambda m: {"mu": m, "sigma": 2, "alpha": 1},
        lambda m: stats.skewnorm(1, m, 2),
    ),
    "lognormal": glm(
        pm.LogNormal, POSITIVE, lambda m: {"mu": m}, lambda m: stats.lognorm(1, scale=np.exp(m))
    ),
    "gamma": glm(
        pm.Gamma,
        POSITIVE,
        lambda m: {"alpha": 2, "beta": exp(-m)},
        lambda m: stats.gamma(2, scale=np.exp(m)),
    ),
    "weibull": glm(
        pm.Weibull,
        POSITIVE,
        lambda m: {"alpha": 1.2, "beta": exp(m)},
        lambda m: stats.weibull_min(1.2, scale=np.exp(m)),
    ),
    "beta": glm(
        pm.Beta,
        SHARE,
        lambda m: {"mu": sigmoid(m), "nu": 5},
        lambda m: stats.beta(5 * expit(m), 5 * expit(-m)),
    ),
    "bernoulli": glm(
        pm.Bernoulli, BINARY, lambda m: {"logit_p": m}, lambda m: stats.bernoulli(expit(m))
    ),
    "binomial": glm(
        pm.Binomial, COUNT, lambda m: {"n": 7, "logit_p": m}, lambda m: stats.binom(7, expit(m))
    ),
    "poisson": glm(pm.Poisson, COUNT, lambda m: {"mu": exp(m)}, lambda m: stats.poisson(np.exp(m))),
    "negative binomial": glm(
        pm.NegativeBinomial,
        COUNT,
        lambda m: {"mu": exp(m), "alpha": 3},
        lambda m: stats.nbinom(3, 3 / (3 + np.exp(m))),
    ),
    "beta binomial": glm(
        pm.BetaBinomial,
        COUNT,
        lambda m: {"n": 7, "alpha": exp(m), "beta": 2},
        lambda m: stats.betabinom(7, np.exp(m), 2),
    ),
    "truncated": glm(
        pm.TruncatedNormal,
        Y,
        lambda m: {"mu": m, "lower": -1},
        lambda m: stats.truncnorm(-1 - m, np.inf, m),
    ),
    "varying scale": Form(
        lambda a, b, x: pm.Normal("y", a, exp(b * x / 3), observed=Y),
        lambda a, b, x: stats.norm(a, np.exp(b * x / 3)),
    ),
    "censored": Form(
        lambda a, b, x: pm.Censored(
            "y", pm.Normal.dist(a + b * x), None, 1, observed=Y.clip(max=1)
        ),
        None,
        Y.clip(max=1),
        censored_terms,
        censored_mean,
    ),
    "zero inflated": Form(
        observing(pm.ZeroInflatedPoisson, COUNT, lambda m: {"psi": 0.8, "mu": exp(m)}),
        None,
        COUNT,
        lambda a, b, x, y: np.log(0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, np.exp(a + b * x))),
        lambda a, b, x: 0.8 * np.exp(a + b * x),
    ),
    "mixture": Form(
        lambda a, b, x: pm.NormalMixture(
            "y", [0.3, 0.7], pair_means(a, b, x, pt.stack), observed=Y
        ),
        None,
        Y,
        lambda a, b, x, y: np.log(stats.norm.pdf(y[:, None], pair_means(a, b, x)) @ [0.3, 0.7]),
        lambda a, b, x: 0.3 * a + 0.7 * b * x,
    ),
    "categorical": levels(
        lambda a, b, x: pm.Categorical("y", logit_p=logits(a, b, x), observed=LEVEL), shares
    ),
    "ordinal": levels(
        lambda a, b, x: pm.OrderedLogistic(
            "y", a + b * x, np.array([-1.0, 1]), observed=LEVEL, compute_p=False
        ),
        ordinal,
    ),
    "multinomial rows": Form(
        lambda a, b, x: pm.Multinomial(
            "y",
            2,
            pt.special.softmax(logits(a, b, x), axis=-1),
            observed=np.eye(3, dtype=int)[LEVEL] + [0, 1, 0],
        ),
        None,
        np.eye(3, dtype=int)[LEVEL] + [0, 1, 0],
        lambda a, b, x, y: np.log(
            2 / special.factorial(y).prod(-1) * (shares(a, b, x) ** y).prod(-1)
        ),
        lambda a, b, x: 2 * shares(a, b, x),
    ),
    "normal rows": pairs(PAIRS),
    "two dims": Form(
        lambda a, b, x: pm.Normal("y", pair_means(a, b, x, pt.stack), observed=PAIRS),
        lambda a, b, x: stats.norm(pair_means(a, b, x)),
        PAIRS,
    ),
    "custom logp": Form(
        lambda a, b, x: pm.CustomDist("y", a + b * x, logp=normal_logp, observed=Y),
        None,
        Y,
        lambda a, b, x, y: normal(a, b, x).logpdf(y),
    ),
    "custom dist": Form(
        lambda a, b, x: pm.CustomDist(
            "y", a + b * x, dist=lambda mu, size: mu + pm.Laplace.dist(0, 1, size=size), observed=Y
        ),
        lambda a, b, x: stats.laplace(a + b * x),
    ),
    "added later": Form(added_later, normal),
    "minibatches": Form(in_batches, normal),
    "potential": Form(
        lambda a, b, x: pm.Potential("y", normal_logp(Y, a + b * x)),
        None,
        Y,
        lambda a, b, x, y: normal(a, b, x).logpdf(y),
        var_name="y",
    ),
    "potential and events": Form(
        survival,
        None,
        POSITIVE,
        survival_terms,
        lambda a, b, x: np.exp(a + b * x)[:, 2:],
        var_name=["censored", "event"],
    ),
    "mediation": Form(
        mediation,
        None,
        Y,
        lambda a, b, x, y: np.c_[
            stats.norm.logpdf(y[::-1], a * x), stats.norm.logpdf(y, b * y[::-1])
        ],
        lambda a, b, x: np.c_[a * x, a * b * x],
        var_name=["m", "y"],
    ),
    "imputed": Form(
        observing(pm.Normal, np.where(SEEN, Y, np.nan), lambda m: {"mu": m}),
        lambda a, b, x: normal(a, b, x[SEEN]),
        Y[SEEN],
        var_name="y",
        sampled=True,
    ),
    "partly missing rows": pairs(np.where(np.arange(2 * N).reshape(N, 2) % 5, PAIRS, np.nan), True),
    "joint by covariance": by_matrix(cov=lambda matrix: matrix),
    "joint by precision": by_matrix(tau=pt.linalg.inv),
    "joint by root": by_matrix(chol=pt.linalg.cholesky),
    "joint t": Joint(
        lambda a, b, x: pm.MvStudentT(
            "y", nu=5, mu=a + 0 * x, scale=exp(b / 2 - DISTANCE), observed=Y
        ),
        spatial,
        nu=5,
    ),
    "marginal GP": Joint(marginal_gp, gp_moments, noise=gp_noise, sampled=True),
    "AR": Joint(
        lambda a, b, x: pm.AR(
            "y", [a, pt.tanh(b), -0.25], 0.8, constant=True, init_dist=start(), observed=Y
        ),
        ar_moments,
        sampled=True,
    ),
    "random walk": Joint(
        lambda a, b, x: pm.GaussianRandomWalk("y", a, exp(b / 2), init_dist=start(), observed=Y),
        walk_moments,
    ),
    "bambi": Formula(("y ~ x", "gaussian", {"sigma": 1.0}), normal),
    "bambi weighted": Formula(
        ("weighted(y, w) ~ x", "gaussian", {"sigma": 1.0}), normal, weights=WEIGHT
    ),
    "bambi bernoulli": Formula(
        ("binary ~ x", "bernoulli", {}), lambda a, b, x: stats.bernoulli(expit(a + b * x)), BINARY
    ),
    "bambi binomial": Formula(
        ("p(count, n) ~ x", "binomial", {}), lambda a, b, x: stats.binom(7, expit(a + b * x)), COUNT
    ),
}
