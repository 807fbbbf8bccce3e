from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pmstack.cv.core import Estimate, Points, merge
from pmstack.data import Diagnosis, Kind, Observations

UNITS = Observations.from_arrays([xr.DataArray(np.zeros(6), dims="obs")])
PROBLEM = Diagnosis(Kind.UNKNOWN_ERROR)
FIRST = replace(
    Estimate.blank("loo", UNITS, 4000, "psis"),
    elpd_i=-np.ones(6),
    mcse_i=np.ones(6),
    reliable=np.zeros(6, bool),
    problems=dict.fromkeys(range(6), PROBLEM),
)


def test_an_estimate_cannot_be_changed():
    with pytest.raises(FrozenInstanceError):
        FIRST.lpd = 0
    with pytest.raises(ValueError, match="read-only"):
        FIRST.elpd_i[0] = 0


@given(st.lists(st.tuples(st.integers(0, 5), st.floats(-9, 0), st.booleans()), max_size=8))
def test_a_merge_averages_the_repaired_units_and_leaves_the_rest(repairs):
    points = [
        Points(np.array([unit]), np.array([value]), np.ones(1), "refit", [PROBLEM if bad else None])
        for unit, value, bad in repairs
    ]
    merged = merge(FIRST, points)
    for unit in range(6):
        own = [(value, bad) for at, value, bad in repairs if at == unit]
        assert merged.elpd_i[unit] == pytest.approx(np.mean([v for v, _ in own] or [-1]))
        assert merged.mcse_i[unit] == pytest.approx(max(len(own), 1) ** -0.5)
        assert merged.source[unit] == ("refit" if own else "psis")
        assert merged.reliable[unit] == (bool(own) and not any(bad for _, bad in own))
        assert (unit in merged.problems) != merged.reliable[unit]
    assert (FIRST.source == "psis").all()
