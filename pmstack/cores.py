"""How many threads to use when the user has not said."""

import os
import sys
from contextlib import suppress


def usable_cores() -> int:
    """The cores that this process may run on; 1 in a Dask worker, whose siblings have the rest."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            sys.modules["distributed"].get_worker()
            return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
