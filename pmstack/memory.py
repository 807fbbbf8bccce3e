"""Refuse work that cannot fit, before the system kills it."""

from contextlib import suppress
from pathlib import Path

from pmstack.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEGLIGIBLE = 1 << 26


def available() -> int:
    """Bytes that this process can still have, within its container's limit if there is one."""
    import psutil

    free = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free.append(int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return int(min(free))


def require(size: float, what: str, remedy: str) -> None:
    """`size` is in bytes."""
    if size > _NEGLIGIBLE and size > (free := available()):
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"free. {remedy}"
        )
