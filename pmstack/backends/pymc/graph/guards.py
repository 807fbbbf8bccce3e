"""What surrounds work on a graph: a lock, silence, and the way back from a fast path."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pmstack.errors import first_line

_logger = logging.getLogger("pmstack")

# PyTensor's rewrites set global flags, and its compiled functions serve one thread at a time.
building = threading.RLock()
_thread, _hushing = threading.local(), threading.Lock()
_hushed: list[tuple[list[logging.Handler], bool]] = []  # one entry for each thread that is quiet


@contextmanager
def quiet() -> Iterator[None]:
    """PyMC's warnings and log lines about our copy of the model would only puzzle the user."""
    if getattr(_thread, "is_quiet", False):
        yield
        return
    logger, _thread.is_quiet = logging.getLogger("pymc"), True
    with _hushing:  # setting its level instead would visit every logger
        if not _hushed:
            _hushed.append((logger.handlers, logger.propagate))
            logger.handlers, logger.propagate = [logging.NullHandler()], False
        else:
            _hushed.append(_hushed[0])
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        _thread.is_quiet = False
        with _hushing:
            handlers, propagate = _hushed.pop()
            if not _hushed:  # with any that were added meanwhile
                logger.handlers, logger.propagate = handlers + logger.handlers[1:], propagate


@contextmanager
def falling_back(what: str) -> Iterator[None]:
    """Swallow any error of a fast path, so that the slow one that follows the block takes over."""
    try:
        yield
    except Exception as error:
        log_fallback(what, first_line(error))


def log_fallback(what: str, why: str) -> None:
    _logger.debug("Fell back from %s: %s", what, why)
