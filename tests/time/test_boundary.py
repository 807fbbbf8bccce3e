"""A forecast stays inside the box of each HSGP, and other waves have no box."""

import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pmstack import InputError
from tests.time.cases import T, alone, assert_moments, fixed
from tests.time.test_forecast import monthly, seen
from tests.time.test_refusals import steps

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
]


def process(mean, jitter):
    """With jitter it can be had at any new rows, and without only as a series that goes on."""
    times = pm.modelcontext(None)["t"][:, None]
    covariance = pm.gp.cov.Matern12(1, 3)(times)
    return pm.MvNormal("z", mean, pm.gp.util.stabilize(covariance) if jitter else covariance)


PLACES = {
    "the mean": lambda f: f,
    "the mean, beside a walk": lambda f: f + steps().cumsum(),
    "a latent's mean": lambda f: steps(mu=f),
    "the prior of a prior": lambda f: steps(mu=steps("inner", mu=f)),
    "a walk's drift": lambda f: steps(mu=f).cumsum(),
    "a walk's volatility": lambda f: steps(sigma=pt.exp(f / 10)).cumsum(),
    "a process's mean": lambda f: process(f, jitter=True),
    "that of one without jitter": lambda f: process(f, jitter=False),
}


@pytest.mark.parametrize("place", PLACES)
def test_an_hsgp_goes_only_as_far_as_its_boundary(place):
    with monthly() as model:
        t = pm.Data("t", np.arange(float(T)), dims="month")
        smooth = pm.gp.HSGP([5], c=1.3, cov_func=pm.gp.cov.ExpQuad(1, 6)).prior("f", t[:, None])
        seen(PLACES[place](smooth))
    result = alone(fixed(model, 200))
    assert result.forecast({"t": T + np.arange(4.0)}).mean().size == 4
    with pytest.raises(InputError, match="past the boundary of its HSGP"):
        result.forecast({"t": T + np.arange(5.0)})


def test_so_does_one_whose_times_are_counted_from_a_parameter():
    with monthly() as model:
        z = steps()
        smooth = pm.gp.HSGP([5], c=1.3, cov_func=pm.gp.cov.ExpQuad(1, 6))
        seen(z.cumsum() + smooth.prior("f", 1.0 * pt.arange(z.shape[0])[:, None]))
    result = alone(fixed(model, 200))
    assert result.forecast(steps=4).mean().size == 4
    with pytest.raises(InputError, match="past the boundary of its HSGP"):
        result.forecast(steps=5)


@pytest.mark.parametrize("has_walk", [False, True])
@pytest.mark.parametrize(
    "inputs",
    [lambda t: t, lambda t: t[np.array([0, T - 1])], lambda t: np.array([0, 9]) - t.mean()],
)
def test_the_prior_of_a_parameter_that_keeps_its_draws_has_no_say(inputs, has_walk):
    with monthly() as model:
        t = pm.Data("t", np.arange(float(T)), dims="month")
        smooth = pm.gp.HSGP([5], c=1.3, cov_func=pm.gp.cov.ExpQuad(1, 6))
        mean = pm.Normal("b", smooth.prior("f", inputs(t)[:, None]).mean()) * t
        seen(mean + 1e-9 * steps().cumsum() if has_walk else mean)
    future = T + np.arange(10.0)
    found = alone(fixed(model, 200, b=2)).forecast({"t": future})
    np.testing.assert_allclose(found.mean(), 2 * future)


def walk_with_a_smooth_of_its_lag(y, drift, sd):
    """The smooth is held at 0, and its box reaches 5 beyond the fitted lags on each side."""
    name = "sales (k$), a month before"
    with monthly() as model:
        last = pm.Data(name, y[:-1], dims="month")
        smooth = pm.gp.HSGP([5], [np.ptp(y[:-1]) / 2 + 5], cov_func=pm.gp.cov.ExpQuad(1, 6))
        mean = last + drift + smooth.prior("f", last[:, None])
        pm.Normal("y", mean, sd, observed=y[1:], dims="month")
    return alone(fixed(model, lags={name: 1}, f_hsgp_coeffs=np.zeros(5)))


def test_an_hsgp_of_a_lag_is_refused_where_the_last_outcome_is_past_it():
    y = np.r_[np.sin(np.arange(T)), 7.0]
    with pytest.raises(InputError, match="past the boundary of its HSGP"):
        walk_with_a_smooth_of_its_lag(y, 0, 1).forecast(steps=1)


def test_and_where_more_than_a_few_paths_go_past_it():
    # The lag at lead h is N(T + h - 1, h - 1) / 2, and the box ends at (T + 9) / 2.
    # So 0.6% of the paths are past it at lead 5, and 11% at lead 7.
    result = walk_with_a_smooth_of_its_lag(np.arange(T + 1) / 2, 0.5, 0.5)
    leads = np.arange(1, 6)
    assert_moments(result.forecast(steps=5), (T + leads) / 2, np.sqrt(leads) / 2)
    with pytest.raises(InputError, match="past the boundary of its HSGP"):
        result.forecast(steps=7)


def test_a_wave_in_the_root_of_time_is_no_hsgp():
    def waves(t):
        return pt.sin(pt.sqrt(t)[:, None] * (0.55 * np.arange(1, 4))).sum(axis=1)

    with monthly() as model:
        seen(pm.Normal("b") * waves(pm.Data("t", np.arange(float(T)), dims="month")))
    future = T + np.arange(25.0)
    found = alone(fixed(model, 200, b=1)).forecast({"t": future})
    np.testing.assert_allclose(found.mean(), waves(future).eval(), atol=1e-8)


with_conditions = pytest.mark.skipif(
    "boundary" not in inspect.signature(pm.gp.HSGP).parameters, reason="this HSGP has only sines"
)


@with_conditions
@pytest.mark.parametrize("ends", ["dirichlet", "neumann", "dirichlet-neumann", "neumann-dirichlet"])
@pytest.mark.parametrize(("m", "room"), [([5], 3), ([2], 0), ([3, 2], 2), ([4, 1], 1)])
def test_so_does_one_with_any_condition_at_its_ends(ends, m, room):
    with monthly() as model:
        t = pm.Data("t", np.arange(float(T)), dims="month")
        inputs = pt.stack([t, t % 3][: len(m)], axis=1)
        box, kernel = [(T - 1) / 2 + room, 2.0][: len(m)], pm.gp.cov.ExpQuad(len(m), 6)
        seen(pm.gp.HSGP(m, box, boundary=ends, cov_func=kernel).prior("f", inputs))
    result = alone(fixed(model, 200))
    if room:
        assert result.forecast({"t": T + np.arange(float(room))}).mean().size == room
    with pytest.raises(InputError, match="past the boundary of its HSGP"):
        result.forecast({"t": T + np.arange(room + 1.0)})


@with_conditions
def test_sines_and_cosines_of_one_box_are_not_taken_for_a_season():
    with monthly() as model:
        t, kernel = pm.Data("t", np.arange(float(T)), dims="month"), pm.gp.cov.ExpQuad(1, 6)
        smooths = (
            pm.gp.HSGP([m], c=1.3, boundary=ends, cov_func=kernel).prior(ends, t[:, None])
            for m, ends in [(3, "dirichlet"), (4, "neumann")]
        )
        seen(sum(smooths))
    with pytest.raises(InputError, match="past the boundary of its HSGP"):
        alone(fixed(model, 200)).forecast({"t": T + np.arange(5.0)})


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(
    ("sines", "cosines"), [([1, 2], [1, 2]), ([1, 2], [1, 2, 3]), ([1, 3], []), ([], [0, 1, 2])]
)
def test_a_season_has_no_boundary_however_little_of_it_was_seen(start, sines, cosines):
    def waves(t):
        return pt.concatenate(
            [
                wave(2 * np.pi * t[:, None] * np.array(orders) / (5 * T))
                for wave, orders in [(pt.sin, sines), (pt.cos, cosines)]
                if orders
            ],
            axis=1,
        )

    with monthly() as model:
        t = pm.Data("t", start + np.arange(T), dims="month")
        seen(waves(t) @ pm.Normal("b", shape=len(sines + cosines)))
    future = start + T + np.arange(2.0 * T)
    found = alone(fixed(model, 200, b=np.ones(len(sines + cosines)))).forecast({"t": future})
    np.testing.assert_allclose(found.mean(), waves(pt.as_tensor(future)).sum(1).eval(), atol=1e-8)
