"""Finished refits, kept until the call that wanted them has succeeded.

After an error or Ctrl-C the next call finds them here. They hang on the user's model or hook and
not on the `Fit`, because running a notebook cell again makes a new `Fit`.
"""

from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

Page = dict[Hashable, Any]
Entry = tuple[Page, Hashable]

_pages: WeakKeyDictionary[Any, Page] = WeakKeyDictionary()


def page(owner: Any) -> Page:
    """The finished refits of one model or hook."""
    try:
        # A bound method is made anew at each look-up, but its object lasts.
        return _pages.setdefault(getattr(owner, "__self__", owner), {})
    except TypeError:  # it has no hash or no weak reference, so nothing can be kept
        return {}
