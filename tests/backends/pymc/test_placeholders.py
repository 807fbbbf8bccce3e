"""A prior whose `logp` is not its density is never integrated, moment matched or bridged."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.distributions import transforms
from scipy import stats
from scipy.special import logsumexp

import pmstack
from pmstack.backends.pymc.model import placeholders
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.data.generations import container

pytestmark = pytest.mark.usefixtures("interpreted")

Y = np.array([-3.0, -1.0, 0.2, 0.5, 1.5, 3.5])
NOISE = 0.5
SHRINKAGE = 1 / (1 + NOISE**2)
PLACEHOLDER = "that of 'effect' may be only a placeholder"


def standard_normal(rng=None, size=None):
    return rng.normal(size=size)


def own(logp, random=standard_normal):
    return lambda: pm.CustomDist("effect", logp=logp, random=random, shape=len(Y))


def fit_with(prior, **options):
    """The draws are exact for effects that are standard normal, whatever `prior` says."""
    with pm.Model() as model:
        pm.Normal("y", prior(), NOISE, observed=Y)
    size = 2, 500, len(Y)
    draws = np.random.default_rng(0).normal(SHRINKAGE * Y, NOISE * SHRINKAGE**0.5, size)
    posterior = xr.Dataset({"effect": (("chain", "draw", "row"), draws)})
    return pmstack.Fit(container({"posterior": posterior}), model, **options)


def sources(fit, **options):
    with pytest.warns(pmstack.ReliabilityWarning):
        result = pmstack.stack({"m": fit}, cv=pmstack.cv.LOO(**options))
    return set(result.elpd["m"].source.values)


@pytest.mark.parametrize(
    "logp", [pt.zeros_like, lambda value: 0 * value, lambda value: pt.ones(value.shape)]
)
def test_a_constant_density_of_what_can_be_drawn_is_a_placeholder(logp):
    fit = fit_with(own(lambda value: logp(value)))
    assert sources(fit, integrate=True, moment_match=True) == {"psis"}
    for options in ({"method": "bma"}, {"method": "aic"}, {"cv": pmstack.cv.KFold(2)}):
        with pytest.raises(pmstack.InputError, match=PLACEHOLDER):
            pmstack.stack({"m": fit}, **options)


def test_a_real_density_of_ones_own_is_still_integrated():
    fit = fit_with(own(lambda value: pm.logp(pm.Normal.dist(), value)))
    elpd = pmstack.stack({"m": fit}, random_seed=0).elpd["m"]
    assert set(elpd.source.values) == {"integrated"}
    np.testing.assert_allclose(elpd.elpd_i, stats.norm.logpdf(Y, 0, SHRINKAGE**-0.5), atol=0.02)


def test_a_variable_with_a_sampler_of_its_own_is_not_taken_at_its_word(monkeypatch):
    class OwnStep(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            return 3 * ("effect" in var.owner.op.name)

    monkeypatch.setattr(pm.step_methods, "STEP_METHODS", [OwnStep])
    monkeypatch.delitem(vars(pm), "STEP_METHODS", raising=False)
    assert sources(fit_with(own(lambda value: -abs(value)))) == {"psis"}


def test_a_constant_density_that_cannot_be_drawn_is_an_improper_prior():
    fit = fit_with(own(lambda value: pt.zeros_like(value), random=None))
    with pytest.raises(pmstack.InputError, match="prior of 'effect' is improper"):
        pmstack.stack({"m": fit}, "bma", cv="waic")


def test_a_hook_refits_it_and_is_not_bridged():
    effects = np.random.default_rng(1).normal(size=(4000, 1))

    def refit(held_out):
        return stats.norm.logpdf(Y[held_out], effects, NOISE)

    fit = fit_with(own(lambda value: pt.zeros_like(value)), refit=refit)
    with pytest.warns(pmstack.ReliabilityWarning):  # of the Monte Carlo error in the tails
        elpd = pmstack.stack({"m": fit}, cv=pmstack.cv.KFold(len(Y))).elpd["m"]
    plain_mean = logsumexp(refit(np.arange(len(Y))), axis=0, b=1 / len(effects))
    np.testing.assert_allclose(elpd.elpd_i, plain_mean)


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        (transforms.logodds, []),
        (transforms.Interval(0, 1), []),
        (transforms.Interval(0, None), ["share"]),
        (transforms.log, ["share"]),
    ],
)
def test_a_constant_density_between_bounds_is_a_uniform_prior(transform, expected):
    with pm.Model() as model:
        share = pm.CustomDist(
            "share",
            logp=lambda value: pt.zeros_like(value),
            random=lambda rng, size: rng.random(size),
            default_transform=transform,
        )
        pm.Bernoulli("y", share, observed=Y > 0)
    posterior = xr.Dataset({"share": (("chain", "draw"), [[0.4, 0.6]])})
    assert placeholders.names(FittedModel(model, ["y"], posterior)) == expected
