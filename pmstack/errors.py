"""The errors and the warning that pmstack raises on purpose."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from types import FrameType

# Set while the command line runs, whose users cannot pass Python arguments.
at_shell = ContextVar("at_shell", default=False)


class PmstackError(Exception):
    """The base of every error that pmstack raises on purpose.

    Examples
    --------
    >>> issubclass(pmstack.InputError, pmstack.PmstackError)
    True
    """

    _names_model = False


class InputError(PmstackError, ValueError):
    """An input cannot be used. The message names the model, the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     pmstack.stack({})
    ... except pmstack.InputError as error:
    ...     print(error)
    No fits were given. Pass at least one, as in {'linear': idata}.
    """


class ReliabilityWarning(UserWarning):
    """A result was computed, but part of it should not be trusted as it stands.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", pmstack.ReliabilityWarning)
    ...     _ = pmstack.stack(held_out[:1])
    >>> print(str(caught[0].message)[:29])
    There is only one observation
    """


@contextmanager
def about_model(name: str | None) -> Iterator[None]:
    """Put the model's name in front of any deliberate error raised inside."""
    try:
        yield
    except PmstackError as error:
        message = str(error)
        if name is None:
            error.args = (message[:1].upper() + message[1:],)
        elif not error._names_model:
            error.args, error._names_model = (f"Model {name!r}: {message}",), True
        raise


def remedy_for(python: str, shell: str) -> str:
    return shell if at_shell.get() else python


def option(name: str, value: object = True) -> str:
    """An argument as the user would write it: `method='bma'`, or `--method bma`."""
    flag = "--" + name.replace("_", "-")
    return remedy_for(f"{name}={value!r}", flag if value is True else f"{flag} {value}")


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    cause = str(error).strip().split("\n")[0]
    return f"{type(error).__name__}: {cause}"


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def warn(sentences: list[str]) -> None:
    """Issue one `ReliabilityWarning`, if there is anything to say, at the user's own line."""
    if not sentences:
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pmstack."):
        frame, level = frame.f_back, level + 1
    warnings.warn("\n".join(map(printable, sentences)), ReliabilityWarning, stacklevel=level)


def unknown(argument: str, value: object, names: Iterable[str], kind: type) -> InputError:
    """For an argument that takes one of `names`, or an instance of `kind`."""
    if isinstance(value, type) and issubclass(value, kind):
        return InputError(f"{argument}= needs an instance: write {value.__name__}().")
    shown = repr(value) if isinstance(value, str | None) else f"<a {type(value).__name__}>"
    if at_shell.get():
        return InputError(f"--{argument} {shown} is not known. Use one of {', '.join(names)}.")
    package = ".".join(kind.__module__.split(".")[:2])
    return InputError(
        f"{argument}={shown} is not known. Use one of {list(names)}, or an instance of a class in "
        f"{package}."
    )


def require_positive(name: str, value: object) -> None:
    """Refuse an argument that is not a positive finite number."""
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def require_count(name: str, value: object, minimum: int) -> None:
    """Refuse an argument that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
