"""Progress bars that stay out of the way."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 1.0

_wanted: ContextVar[bool] = ContextVar("progress_wanted", default=False)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Switch bars on or off for all the work inside."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function to call with each amount of work done.

    The bar appears once the work has lasted a second, in a terminal or a notebook only. Work
    inside it gets no bar of its own.
    """
    if not (_wanted.get() and _is_watched()):
        yield lambda amount: None
        return
    started = time.monotonic()
    display = _display()
    task = display.add_task(description, total=total)
    with ExitStack() as stack, showing(False):
        lock = threading.Lock()

        def advance(amount: int) -> None:
            with lock:
                display.advance(task, amount)
                slow = time.monotonic() - started > QUIET_SECONDS
                if slow and not display.live.is_started and not display.finished:
                    stack.enter_context(display)

        yield advance


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _display() -> Any:
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("remaining"),
        # A notebook redraws one line as a terminal does, which spares us ipywidgets.
        console=Console(stderr=not _in_notebook(), force_terminal=True, force_jupyter=False),
        transient=True,
        redirect_stdout=False,
        speed_estimate_period=3600,
    )
