"""Finished work, kept until the call that wanted it has succeeded, so that Ctrl-C loses none.

An entry's key holds all that decides its result, random numbers included. So a later call finds
only what it would have computed itself, provided that a user's hook reads nothing that changes.
Entries hang on an object of the user's, such as a model,
because running a notebook cell again makes a new `Fit`.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

_pages: WeakKeyDictionary[object, dict[Hashable, Any]] = WeakKeyDictionary()

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Entry(Generic[Result]):
    """The place of one piece of work in the journal."""

    page: dict[Hashable, Result]
    key: Hashable

    @classmethod
    def for_owner(cls, owner: object, key: Hashable) -> "Entry[Result]":
        # A bound method is made anew at each look-up, but its object and its function last.
        owner, function = getattr(owner, "__self__", owner), getattr(owner, "__func__", None)
        try:
            return cls(_pages.setdefault(owner, {}), (key, function))
        except TypeError:  # it has no hash or no weak reference, so nothing can be kept
            return cls({}, key)

    def get(self) -> Result | None:
        """What an earlier call kept."""
        return self.page.get(self.key)

    def keep(self, result: Result) -> None:
        self.page[self.key] = result

    def forget(self) -> None:
        self.page.pop(self.key, None)
