"""Progress bars that stay out of the way."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from datetime import timedelta
from typing import Any

QUIET_SECONDS = 1.0
# Work that will take over a minute is announced, once its pace has been timed for a while.
LONG_SECONDS, _TIMED_SECONDS = 60.0, 5.0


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


class _Forecast:
    """Says once how long some work will take and how to spare it, if that is over a minute.

    The clock starts after the first step that is not instant, as resumed ones are. That step may
    compile for minutes, or be one of many that end together on an executor.
    """

    def __init__(self, description: str, total: int, shortcut: str) -> None:
        self.description, self.left, self.shortcut = description, total, shortcut
        self.since = time.monotonic()
        self.timed: int | None = None

    def advance(self, amount: int) -> None:
        now = time.monotonic()
        self.left -= amount
        if self.timed is None:
            if now - self.since > QUIET_SECONDS:
                self.since, self.timed = now, 0
            return
        self.timed += amount
        expected = (now - self.since) / max(self.timed, 1) * self.left
        if self.shortcut and expected > LONG_SECONDS and now - self.since > _TIMED_SECONDS:
            minutes = f"{expected / 60:.0f} min"
            _say(f"{self.description}: about {minutes} more at this pace. {self.shortcut}")
            self.shortcut = ""


def _say(line: str) -> None:
    """On standard error, and above any bar, which would otherwise be left in the line."""
    if (screen := _screen.get()) is not None and screen.display is not None:
        screen.display.console.out(line, highlight=False)
    elif sys.stderr is not None:
        print(line, file=sys.stderr)


_screen: ContextVar[_Screen | None] = ContextVar("screen", default=None)
_is_wanted = ContextVar("is_wanted", default=False)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Allow bars for the work inside, if they are wanted, in a terminal or a notebook."""
    watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    screen = _Screen()
    token, wish = _screen.set(screen if wanted and watched else None), _is_wanted.set(wanted)
    try:
        yield
    finally:
        screen.close()  # after an error, a generator may have left its bar open
        _screen.reset(token)
        _is_wanted.reset(wish)


@contextmanager
def bar(description: str, total: int, shortcut: str = "") -> Iterator[Callable[[int], None]]:
    """Give a function to call with each amount of work done.

    The bar appears once the work has lasted a second. Work inside it gets no bar of its own. With
    a `shortcut`, a sentence on how to spare the work, long work is announced, in a log file too.
    """
    forecast = _Forecast(description, total, shortcut if _is_wanted.get() else "")
    with _drawn(description, total) as draw:

        def advance(amount: int) -> None:
            draw(amount)
            forecast.advance(amount)

        yield advance


@contextmanager
def _drawn(description: str, total: int) -> Iterator[Callable[[int], None]]:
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
