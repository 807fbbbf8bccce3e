import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pmstack.montecarlo.log_sums import RunningLogSum


@given(st.integers(0, 10**6), st.integers(-2, 6), st.integers(1, 12))
def test_a_running_sum_is_the_sum_of_all(seed, power, n_parts):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((12, 5)) < 0.3, -np.inf, rng.normal(0, 10.0**power, (12, 5)))
    values[:, 0] = -np.inf
    total = RunningLogSum()
    for part in np.array_split(values, n_parts):
        total.add(part)
    np.testing.assert_allclose(total.value, special.logsumexp(values, axis=0), 1e-12, 1e-12)
