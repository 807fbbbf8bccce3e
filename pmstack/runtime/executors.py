"""Send work to a `concurrent.futures` executor or a Dask client."""

import asyncio
import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, as_completed
from functools import cached_property, partial
from typing import Any, Generic, NoReturn, TypeVar

from pmstack.errors import InputError, first_line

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
            if not isinstance(executor, ThreadPoolExecutor):
                try:
                    parcel.require_pickled()
                except InputError as error:
                    yield tag, partial(_raise, error)
                    continue
            futures[_submitted(executor, partial(_with_parcel, work, parcel, task))] = tag
        for future in as_completed(futures):
            yield futures[future], partial(_result, future)
    finally:
        for future in futures:
            future.cancel()


def _submitted(executor: Executor, call: Callable[[], Result]) -> Future[Result]:
    """An executor that has been shut down fails this task, and spoils none that has ended."""
    try:
        return executor.submit(call)
    except Exception as error:
        failed: Future[Result] = Future()
        failed.set_exception(error)
        return failed


def _raise(error: Exception) -> NoReturn:
    raise error


def _result(future: Future[Result]) -> Result:
    try:
        return future.result()
    except (CancelledError, asyncio.CancelledError) as error:
        raise RuntimeError("it was cancelled, as when a cluster is restarted or closed") from error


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

    def require_pickled(self) -> None:
        try:
            self.pickled  # noqa: B018
        except Exception as error:
            raise InputError(
                f"its refit= function or its model cannot be sent to a worker ({first_line(error)}"
                "). Open files, locks and connections inside the function, or leave executor= out."
            ) from error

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
