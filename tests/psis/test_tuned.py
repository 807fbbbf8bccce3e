import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pmstack
from pmstack.psis import pareto, plain, tuned
from pmstack.psis.tails import Tails


def sticky(x, rng):
    moved = rng.random(len(x)) < 0.15
    return x[np.maximum.accumulate(np.where(moved, np.arange(len(x)), 0))]


def periodic(x, rng):
    period = rng.choice([2, 4, 8, 16, 64])
    return x + rng.choice([-5, 5]) * (np.arange(len(x)) % period == 0)[:, None]


def spoiled(x, rng):
    x[rng.integers(len(x), size=4), [0, 1, 2, 3]] = np.nan, np.inf, -np.inf, -900
    x[:, 4] = -2.5
    return x


CHAINS = {
    "independent": lambda x, rng: x,
    "ascending": lambda x, rng: np.sort(x, axis=0),
    "descending": lambda x, rng: -np.sort(-x, axis=0),
    "sticky": sticky,
    "periodic": periodic,
    "rounded": lambda x, rng: x.round(1),
    "spoiled": spoiled,
}

cases = given(
    seed=st.integers(0, 2**32 - 1),
    n_draws=st.integers(25, 3000),
    scale=st.sampled_from([1e-3, 0.1, 1, 5, 30, 500]),
    shift=st.sampled_from([0, -800, 800]),
    dtype=st.sampled_from([np.float64, np.float32]),
)


def case(chain, seed, n_draws, scale, shift, dtype):
    rng = np.random.default_rng(seed)
    x = shift - scale * (rng.normal(size=(n_draws, 11)) + np.linspace(0, 4, 11)) ** 2
    r_eff = rng.uniform(0.2, 1.5, 11)
    x = np.ascontiguousarray(CHAINS[chain](x, rng), dtype)
    return x, pareto.tail_length(n_draws, r_eff), r_eff


@pytest.mark.parametrize("chain", CHAINS)
@cases
def test_the_tuned_path_equals_the_plain_one(chain, seed, n_draws, scale, shift, dtype):
    x, length, r_eff = case(chain, seed, n_draws, scale, shift, dtype)
    expected = np.array(plain.loo(x, length, r_eff))
    np.testing.assert_allclose(tuned.loo(x, 0, length, r_eff), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("chain", ["independent", "ascending", "sticky", "spoiled"])
@given(seed=st.integers(0, 2**32 - 1), n_draws=st.integers(99, 3000), shift=st.floats(-800, 800))
def test_the_series_serves_only_the_columns_that_hardly_vary(chain, seed, n_draws, shift):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_draws, 200)) * np.geomspace(1e-3, 0.03, 200)
    x[:, :3] = rng.normal(size=(n_draws, 3)) * [0.2, 0.5, 1e-16]
    x[rng.integers(n_draws, size=6), range(5, 11)] += [-5, -2, -0.8, 0.8, 2, 30]
    x, r_eff = np.ascontiguousarray(CHAINS[chain](x, rng) + shift), np.ones(200)
    length = pareto.tail_length(n_draws, r_eff)
    found, expected = tuned.loo(x, 0, length, r_eff), np.array(plain.loo(x, length, r_eff))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found[[0, 3]], expected[[0, 3]], rtol=0, atol=1e-11)


@pytest.mark.parametrize("chain", ["independent", "sticky", "rounded"])
@cases
def test_the_compiled_fit_gives_the_same_weights(chain, seed, n_draws, scale, shift, dtype):
    x, length, _ = case(chain, seed, n_draws, scale, shift, dtype)
    found, expected = (plain.smooth(-x.T.astype(float), length, f) for f in (tuned.fit, pareto.fit))
    np.testing.assert_allclose(found[1], expected[1], rtol=0, atol=1e-8)
    np.testing.assert_allclose(np.exp(found[0]), np.exp(expected[0]), rtol=0, atol=1e-8)


@pytest.mark.parametrize("path", [plain, tuned])
@pytest.mark.parametrize(("n_draws", "n_low"), [(1200, 80), (1200, 104), (4000, 150)])
def test_a_tail_of_one_value_is_flagged_and_left_as_it_is(path, n_draws, n_low):
    """As with a discrete parameter. Smoothing would give the likely draws the others' weight."""
    x, r_eff = -40.0 * (np.arange(n_draws)[:, None] < n_low), np.ones(1)
    arguments = pareto.tail_length(n_draws, r_eff), r_eff
    found = plain.loo(x, *arguments) if path is plain else tuned.loo(x, 0, *arguments)
    assert found[1] == np.inf
    np.testing.assert_allclose(found[0], -np.log(np.exp(-x).mean()), rtol=1e-12)


@pytest.mark.parametrize("spread", [0.03, 1.0])
def test_few_ordinary_columns_need_a_second_pass(spread):
    x, r_eff = spread * np.random.default_rng(0).normal(size=(1001, 500)), np.ones(500)
    x.flags.writeable = False
    assert (tuned._centre_if_narrow(x) is None) == (spread == 1)
    totals = np.zeros(len(x))
    out = tuned._by_threshold(x, 0, pareto.tail_length(len(x), r_eff), r_eff, totals)
    assert np.isnan(out[0]).mean() < 0.03
    np.testing.assert_allclose(totals, x.sum(axis=1), rtol=0, atol=1e-10)


@pytest.mark.parametrize("n_draws", [40, 4000, 60_000])
def test_products_of_a_tail_stay_in_range(n_draws):
    """Bounded, tied and very heavy tails, whose factors are far from 1 on both sides."""
    u = np.random.default_rng(0).random((n_draws, 1))
    heavy = np.log(u) * [0.1, 0.5, 1, 2, 4, 8, 16]
    x = np.hstack([heavy, u ** [1, 4], np.maximum(u, 0.02) + 1e-9 * u])
    r_eff = np.full(x.shape[1], 0.1)
    length = pareto.tail_length(n_draws, r_eff)
    expected = np.array(plain.loo(x, length, r_eff))
    np.testing.assert_allclose(tuned.loo(x, 0, length, r_eff), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("chain", ["independent", "ascending", "sticky", "spoiled"])
@cases
def test_slabs_of_draws_equal_whole_columns(chain, seed, n_draws, scale, shift, dtype):
    x, length, r_eff = case(chain, seed, n_draws, scale, shift, dtype)
    tails = Tails.empty(length)
    for slab in np.array_split(x, 1 + seed % 23):
        tails.absorb(slab)
    found = tails.finish(length, r_eff)
    with np.errstate(invalid="ignore"):
        regular = np.ptp(x.astype(float), axis=0) < 299
    expected = np.array(plain.loo(x, length, r_eff))
    np.testing.assert_allclose(found[:, regular], expected[:, regular], rtol=0, atol=1e-8)
    assert np.isnan(found[:, ~np.isfinite(x).all(axis=0)]).all()


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    return -0.5 * (rng.normal(size=2400) + 0.1 * rng.normal(size=(2, 500, 2400))) ** 2


def test_threads_change_no_bit(large):
    one, three = (pmstack.loo(large, threads=threads) for threads in (1, 3))
    xr.testing.assert_identical(one.elpd_i, three.elpd_i)
    xr.testing.assert_identical(one.pareto_k, three.pareto_k)


@pytest.mark.parametrize(
    "arrange",
    [
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=2)[:, :, ::2],
        lambda x: x.astype(">f8"),
        lambda x: x.reshape(2, 500, 40, 60),
        lambda x: xr.DataArray(x.T.copy(), dims=("obs", "draw", "chain")),
    ],
    ids=["fortran", "strided", "big-endian", "2-D", "draws last"],
)
def test_layout_changes_nothing(large, arrange):
    found = pmstack.loo(arrange(large)).elpd_i.values.ravel()
    np.testing.assert_allclose(found, pmstack.loo(large).elpd_i, rtol=0, atol=1e-12)


def test_the_kernel_finds_nan(large):
    x = large.copy()
    x[1, 7:19, 2399] = np.nan
    with pytest.raises(pmstack.InputError, match=r"NaN at obs=2399 \(12 of 1000 draws\)"):
        pmstack.loo(x)
