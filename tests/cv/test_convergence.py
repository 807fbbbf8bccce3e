"""A fit that has not converged is not passed in silence, and a sound one raises no alarm."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import pmstack
from pmstack import ReliabilityWarning
from pmstack.cv.core import Estimate, convergence
from pmstack.data.generations import container, is_legacy
from pmstack.fits import opened
from pmstack.montecarlo.r_hat import r_hat

RNG = np.random.default_rng(0)
X = RNG.normal(size=300)
Y = RNG.normal(X)
SLOPE, SD = X @ Y / (X @ X), (X @ X) ** -0.5
DIMS = ("chain", "draw")


def fit_of(z, diverging=None, with_posterior=True):
    """`z` is (chain, draw): the slope in posterior standard deviations from its mean."""
    b = SLOPE + SD * z
    terms = stats.norm.logpdf(Y, b[..., None] * X)
    groups = {"log_likelihood": xr.Dataset({"y": ((*DIMS, "row"), terms)})}
    if with_posterior:
        groups["posterior"] = xr.Dataset({"b": (DIMS, b), "label": (DIMS, np.indices(z.shape)[0])})
    if diverging is not None:
        flags = np.arange(z.size).reshape(z.shape) < diverging
        groups["sample_stats"] = xr.Dataset({"diverging": (DIMS, flags)})
    return container(groups)


@pytest.mark.parametrize("cv", ["loo", "waic", pmstack.cv.LeaveGroupOut(np.arange(300) // 3)])
@pytest.mark.parametrize("shifts", [[0, 0, 8, 8], [-2, -2, 2, 2], [0, 0, 0, 3]], ids=str)
def test_chains_that_never_met(cv, shifts):
    fit = fit_of(RNG.normal(np.c_[shifts], 1, (4, 1000)))
    with pytest.warns(ReliabilityWarning, match="chains disagree"):
        result = pmstack.stack([fit], cv=cv)
    assert not result.elpd["model_1"].reliable.any()


@pytest.mark.parametrize("with_posterior", [True, False])
def test_they_are_found_in_a_file(tmp_path, with_posterior):
    z = RNG.normal([[0], [8]], 1, (2, 500))
    fit_of(z, with_posterior=with_posterior).to_netcdf(str(tmp_path / "fit.nc"))
    with pytest.warns(ReliabilityWarning, match="chains disagree"):
        pmstack.loo(tmp_path / "fit.nc")


def test_one_chain_that_drifts():
    with pytest.warns(ReliabilityWarning, match="chains disagree"):
        pmstack.loo(fit_of(RNG.normal(np.linspace(-3, 3, 1000), 1, (1, 1000)), diverging=0))


@given(st.integers(0, 10**6), st.sampled_from([(2, 500, 0.5), (4, 1000, 0.8), (4, 100, 0)]))
def test_sound_chains_whose_labels_switch_raise_no_alarm(seed, design):
    chains, draws, memory = design
    noise = np.random.default_rng(seed).normal(size=(chains, draws + 100))
    z = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 100:]
    fit = opened(pmstack.Fit(fit_of(z, diverging=2)), "m")
    blank = Estimate.blank("loo", fit.observations, z.size, "psis")
    assert convergence.checked(fit, blank).notes == ()


def test_many_divergences():
    with pytest.warns(ReliabilityWarning, match="90 divergences in 4000 draws"):
        pmstack.loo(fit_of(RNG.normal(size=(4, 1000)), diverging=90))


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(8, 99), st.booleans())
def test_r_hat_is_that_of_arviz(seed, chains, length, tied):
    rng = np.random.default_rng(seed)
    draws = rng.standard_t(3, (chains, length)) * rng.uniform(1, 3, (chains, 1))
    draws = draws.round() if tied else draws
    if is_legacy():
        from arviz import rhat

        expected = rhat(draws)
    else:
        from arviz_stats.base import array_stats

        expected = array_stats.rhat(draws, chain_axis=0, draw_axis=1)
    assert r_hat(draws) == pytest.approx(expected, rel=1e-9)
