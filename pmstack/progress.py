"""Progress bars that stay out of the way."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 1.0


class _Screen:
    """The one bar that a call may show at a time."""

    def __init__(self) -> None:
        self.display: Any = None
        self.timer: threading.Timer | None = None

    def open(self) -> Any:
        from rich import progress
        from rich.console import Console

        self.display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("remaining"),
            # A notebook redraws one line as a terminal does, which spares us ipywidgets.
            console=Console(stderr=not _in_notebook(), force_terminal=True, force_jupyter=False),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            speed_estimate_period=86_400,
        )
        self.timer = threading.Timer(QUIET_SECONDS, self.display.start)
        self.timer.start()
        return self.display

    def close(self) -> None:
        if self.timer is not None:
            self.timer.cancel()
            self.timer.join()
            if self.display.live.is_started:
                self.display.stop()
        self.display = self.timer = None


_screen: ContextVar[_Screen | None] = ContextVar("screen", default=None)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Allow bars for the work inside, if they are wanted, in a terminal or a notebook."""
    watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    screen = _Screen()
    token = _screen.set(screen if wanted and watched else None)
    try:
        yield
    finally:
        screen.close()  # after an error, a generator may have left its bar open
        _screen.reset(token)


@contextmanager
def bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Give a function to call with each amount of work done.

    The bar appears once the work has lasted a second. Work inside it gets no bar of its own.
    """
    screen = _screen.get()
    if screen is None or screen.display is not None or not total:
        yield lambda amount: None
        return
    display = screen.open()
    task = display.add_task(description, total=total)
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        screen.close()


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
