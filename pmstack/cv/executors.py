"""Send refits to a `concurrent.futures` executor or a Dask client."""

import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, as_completed
from functools import cached_property, partial
from typing import Any, TypeVar

from pmstack.cv import holdout
from pmstack.cv.holdout import Outcome, Task
from pmstack.cv.refitters import Refitter
from pmstack.errors import InputError

Tag = TypeVar("Tag")

_KEPT_PER_WORKER = 32
_unpacked: dict[str, "_Parcel"] = {}


def require_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor= is a {type(executor).__name__}. Pass a concurrent.futures executor or a "
            "Dask client."
        )


def run(
    tasks: Iterable[tuple[Tag, Task]], executor: Any
) -> Generator[tuple[Tag, Callable[[], Outcome | str]], None, None]:
    """Each task's tag with a function that gives its outcome, in the order in which they end."""
    if executor is None:
        for tag, task in tasks:
            yield tag, partial(holdout.attempt, task)
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    parcels: dict[int, _Parcel] = {}
    futures: dict[Future[Outcome | str], Tag] = {}
    try:
        for tag, task in tasks:
            parcel = parcels.setdefault(id(task.refitter), _Parcel(task.refitter))
            futures[executor.submit(_attempt, parcel, task.members, task.full, task.seed)] = tag
        for future in as_completed(futures):
            yield futures[future], partial(_outcome, future)
    finally:
        for future in futures:
            future.cancel()


def _attempt(parcel: "_Parcel", *rest: Any) -> Outcome | str:
    return holdout.attempt(Task(parcel.refitter, *rest))


def _outcome(future: "Future[Outcome | str]") -> Outcome | str:
    error = future.exception()
    if isinstance(error, Exception) and not isinstance(error, InputError):
        return holdout.failure(error)  # a lost worker, or a hook that cannot be pickled
    return future.result()


class _Parcel:
    """A refitter that a worker unpickles only once, and so compiles only once."""

    def __init__(self, refitter: Refitter) -> None:
        self.refitter = refitter
        self.token = uuid.uuid4().hex

    @cached_property
    def pickled(self) -> bytes:
        import cloudpickle

        return bytes(cloudpickle.dumps(self.refitter))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.token, self.pickled)


def _unpack(token: str, pickled: bytes) -> _Parcel:
    import cloudpickle

    if token not in _unpacked:
        for oldest in list(_unpacked)[:-_KEPT_PER_WORKER]:
            _unpacked.pop(oldest, None)
        parcel = _Parcel(cloudpickle.loads(pickled))
        parcel.token, parcel.pickled = token, pickled
        _unpacked.setdefault(token, parcel)
    return _unpacked[token]
