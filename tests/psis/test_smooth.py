import numpy as np
import pytest
import xarray as xr

import pmstack
from pmstack.psis import smooth


def test_dims_and_coords_come_back():
    values = np.random.default_rng(0).normal(size=(3, 2, 400))
    ratios = xr.DataArray(values, {"county": list("abc")}, ("county", "chain", "draw"))
    r_eff = xr.DataArray([0.3, 1, 2], {"county": list("cba")})
    log_weights, pareto_k = smooth(ratios, r_eff)
    assert log_weights.dims == ratios.dims
    np.testing.assert_allclose(np.exp(log_weights).sum(["chain", "draw"]), 1)
    assert pareto_k.sel(county="c") == smooth(values[2].ravel(), 0.3)[1]


def test_the_papers_tail_length_recovers_a_known_shape():
    ratios = 0.6 * np.random.default_rng(1).exponential(size=100_000)
    log_weights, pareto_k = smooth(ratios, tail_length=20_000)
    assert pareto_k == pytest.approx(0.6, abs=0.04)
    offsets = log_weights - ratios
    assert np.sum(~np.isclose(offsets, np.median(offsets), rtol=0, atol=1e-12)) >= 19_999


def test_a_ratio_of_zero_gets_no_weight():
    ratios = np.random.default_rng(2).normal(size=500)
    ratios[:100] = -np.inf
    log_weights, pareto_k = smooth(ratios)
    assert np.all(log_weights[:100] == -np.inf)
    # Ratios too small to count leave the same tail, and so the same smoothing.
    tiny_weights, tiny_k = smooth(np.maximum(ratios, -100))
    assert pareto_k == pytest.approx(tiny_k)
    np.testing.assert_allclose(log_weights[100:], tiny_weights[100:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"log_ratios": [0.0, np.nan, 1.0]}, "NaN"),
        ({"log_ratios": np.zeros(10), "tail_length": 10}, "less than the 10 draws"),
        ({"log_ratios": np.zeros((10, 3)), "r_eff": [1, 1]}, "one for each observation"),
        ({"log_ratios": np.zeros(10), "r_eff": 0}, "positive"),
        ({"log_ratios": xr.DataArray(np.zeros(10))}, "dim="),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(pmstack.InputError, match=message):
        smooth(**arguments)
