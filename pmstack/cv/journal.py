"""Finished refits, kept until the call that wanted them has succeeded.

After an error or Ctrl-C the next call finds them here. They hang on the user's model or hook and
not on the `Fit`, because running a notebook cell again makes a new `Fit`.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from pmstack.adapters.fit_data import FitData
from pmstack.cv.refitters import owner_of
from pmstack.errors import PmstackError
from pmstack.seeds import Seeds

_pages: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Entry:
    """The place of one refit in the journal."""

    page: dict[Hashable, Any]
    key: Hashable

    @classmethod
    def of(cls, fit: FitData, seeds: Seeds, work: Hashable) -> "Entry":
        """`work` tells what is held out, and from which draws."""
        owner = owner_of(fit)
        # A bound method is made anew at each look-up, but its object and its function last.
        owner, function = getattr(owner, "__self__", owner), getattr(owner, "__func__", None)
        key = work, function, repr(fit.given.sample_kwargs), seeds.number
        try:
            return cls(_pages.setdefault(owner, {}), key)
        except TypeError:  # it has no hash or no weak reference, so nothing can be kept
            return cls({}, key)

    def get(self) -> Any:
        """What an earlier call kept, or None."""
        return self.page.get(self.key)

    def keep(self, result: Any) -> None:
        self.page[self.key] = result

    def forget(self) -> None:
        self.page.pop(self.key, None)


def resumable(held_out: str, problem: str) -> PmstackError:
    """The error for a refit that failed, where nothing else can give its values."""
    return PmstackError(
        f"with {held_out} held out, {problem}. The finished refits are kept: mend the cause and "
        "call again."
    )
