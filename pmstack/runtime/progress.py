"""Progress bars that stay out of the way."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from datetime import timedelta
from typing import Any

QUIET_SECONDS = 1.0


class _Screen:
    """The one bar that a call may show at a time. A thread of its own draws it."""

    def __init__(self) -> None:
        self.display: Any = None

    def open(self, description: str, total: int) -> Callable[[int], None]:
        from rich import progress
        from rich.console import Console

        self.display = display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("remaining"),
            console=Console(stderr=True, force_jupyter=False),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            speed_estimate_period=86_400,
        )
        task = display.add_task(description, total=total)
        self.ended = threading.Event()
        draw = self._draw_in_notebook if _in_notebook() else self._draw_in_terminal
        # A notebook tells by the context which cell an output belongs to.
        self.thread = threading.Thread(target=copy_context().run, args=(draw,), daemon=True)
        self.thread.start()
        return lambda amount: display.advance(task, amount)

    def close(self) -> None:
        if self.display is not None:
            self.ended.set()
            self.thread.join()
            self.display = None

    def _draw_in_terminal(self) -> None:
        if not self.ended.wait(QUIET_SECONDS):
            with self.display:
                self.ended.wait()

    def _draw_in_notebook(self) -> None:
        """In plain HTML, because rich needs ipywidgets there."""
        from IPython.display import DisplayHandle

        handle, (task,), pause = DisplayHandle(), self.display.tasks, QUIET_SECONDS
        show = handle.display
        while not self.ended.wait(pause):
            left = task.time_remaining
            text = "" if left is None else f"{timedelta(seconds=round(left))} remaining"
            meter = f'<progress max="{task.total}" value="{task.completed}"></progress>'
            show({"text/html": f"{task.description} {meter} {text}"}, raw=True)
            show, pause = handle.update, 0.5
        if show == handle.update:
            handle.update({"text/html": ""}, raw=True)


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
    try:
        yield screen.open(description, total)
    finally:
        screen.close()


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
