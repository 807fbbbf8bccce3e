import pickle
import subprocess
import sys
from collections import Counter
from pathlib import Path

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


def test_no_two_modules_share_a_name():
    names = Counter(path.stem for path in Path(pmstack.__file__).parent.rglob("*.py"))
    assert [name for name, count in names.items() if count > 1] == ["__init__"]


def test_a_stack_without_models_can_be_pickled():
    result = pmstack.stack(rivals())
    assert pickle.loads(pickle.dumps(result)).table().equals(result.table())
