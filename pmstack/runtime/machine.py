"""What this process may use: its cores, and memory, so that work that cannot fit is refused."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from pmstack.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEGLIGIBLE = 1 << 26


def available() -> int:
    """Bytes that this process can still have, within any limit on it or on its container."""
    import psutil

    free = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free.append(int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    with suppress(AttributeError):  # not every system has such a cap
        if (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free.append(cap - psutil.Process().memory_info().vms)
    return int(min(free))


def require_memory(size: float, what: str, remedy: str) -> None:
    """`size` is in bytes."""
    if size > _NEGLIGIBLE and size > (free := available()):
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"free. {remedy}"
        )


def usable_cores() -> int:
    """The cores that this process may run on; 1 in a Dask worker, whose siblings have the rest."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            sys.modules["distributed"].get_worker()
            return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
