import pickle
import subprocess
import sys

import pytest

import pmstack
from tests.truth import rivals

SMALL_STACK = (
    "import numpy; pmstack.stack([-numpy.arange(600.0).reshape(200, 3) / 600] * 2).table()"
)


@pytest.mark.parametrize(
    ("work", "slow"),
    [
        ("pass", {"pymc", "arviz", "numba", "matplotlib", "dask", "xarray"}),
        (SMALL_STACK, {"pymc", "arviz", "matplotlib", "pmstack.psis.kernel"}),
    ],
)
def test_no_slow_library_is_loaded_before_it_is_needed(work, slow):
    program = f"import sys, pmstack; {work}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "pmstack" in loaded
    assert not slow.intersection(loaded)


def test_a_stack_without_models_can_be_pickled():
    result = pmstack.stack(rivals())
    assert pickle.loads(pickle.dumps(result)).table().equals(result.table())
