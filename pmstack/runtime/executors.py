"""Send work to a `concurrent.futures` executor or a Dask client."""

import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, as_completed
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

from pmstack.errors import InputError

Tag = TypeVar("Tag")
Tool = TypeVar("Tool")
Input = TypeVar("Input")
Result = TypeVar("Result")

_KEPT_PER_WORKER = 32
_unpacked: dict[str, "_Parcel[Any]"] = {}


def require_executor(executor: object) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor= is a {type(executor).__name__}. Pass a concurrent.futures executor or a "
            "Dask client."
        )


def run(
    work: Callable[[Tool, Input], Result], tasks: Iterable[tuple[Tag, Tool, Input]], executor: Any
) -> Generator[tuple[Tag, Callable[[], Result]], None, None]:
    """Each task's tag with a function that gives its result or raises its error, as they end.

    A tool is what many tasks share, such as a compiled model. A worker unpickles it only once.
    """
    if executor is None:
        for tag, tool, task in tasks:
            yield tag, partial(work, tool, task)
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    parcels: dict[int, _Parcel[Tool]] = {}
    futures: dict[Future[Result], Tag] = {}
    try:
        for tag, tool, task in tasks:
            parcel = parcels.setdefault(id(tool), _Parcel(tool))
            futures[executor.submit(_with_parcel, work, parcel, task)] = tag
        for future in as_completed(futures):
            yield futures[future], future.result
    finally:
        for future in futures:
            future.cancel()


def _with_parcel(
    work: Callable[[Tool, Input], Result], parcel: "_Parcel[Tool]", task: Input
) -> Result:
    return work(parcel.tool, task)


class _Parcel(Generic[Tool]):
    def __init__(self, tool: Tool) -> None:
        self.tool = tool
        self.token = uuid.uuid4().hex

    @cached_property
    def pickled(self) -> bytes:
        import cloudpickle

        return bytes(cloudpickle.dumps(self.tool))

    def __reduce__(self) -> tuple[object, ...]:
        return _unpack, (self.token, self.pickled)


def _unpack(token: str, pickled: bytes) -> _Parcel[object]:
    import cloudpickle

    if token not in _unpacked:
        for oldest in list(_unpacked)[:-_KEPT_PER_WORKER]:
            _unpacked.pop(oldest, None)
        parcel = _Parcel(cloudpickle.loads(pickled))
        parcel.token, parcel.pickled = token, pickled
        _unpacked.setdefault(token, parcel)
    return _unpacked[token]
