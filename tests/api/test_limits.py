import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pmstack
from pmstack import InputError
from pmstack.data import limits

CAPPED = """
import resource, numpy as np, pandas as pd, pmstack
resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
log_p = np.random.default_rng(0).normal(-1, 0.5, (50, 12_000))
result = pmstack.stack(pd.DataFrame(log_p))
assert str(result).startswith("12000 models")
print((np.exp(log_p).T / (np.exp(log_p) @ result.weights.values)).mean(axis=1).max())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_many_models_need_no_array_of_models_by_models():
    """Which would take 1.07 GiB. At the optimum no model's mean density ratio is above 1."""
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(1, abs=1e-6)


def test_a_table_the_wrong_way_round_is_refused(tmp_path):
    table = pd.DataFrame(np.full((3, limits.MODELS + 1), -1.5)).add_prefix("row ")
    table.to_csv(tmp_path / "t.csv")
    for data in (table, tmp_path / "t.csv"):
        with pytest.raises(InputError, match=r"limit of 40,000.*wrong way round"):
            pmstack.stack(data)


def test_a_method_whose_cost_is_a_square_has_a_lower_limit():
    with pytest.raises(InputError, match="up to 2,000 models"):
        pmstack.stack([np.zeros(3)] * 2001, "stacking-of-means")
