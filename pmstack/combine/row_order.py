"""Which row of one model's predictions is which of another's."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pmstack.data import Alignment, Observations, alignment
from pmstack.errors import InputError

Layouts = Mapping[str, Observations]
LineUp = Callable[[Layouts], Alignment]

# Keys that are no model's name.
_STACKED, _RESULT = "\0stacked", "\0result"


def stored(layouts: Layouts) -> Alignment:
    """For draws that the fits hold, of which only their own labels tell."""
    lined_up = alignment.by_label(layouts)
    alignment.require_no_doubt(layouts, lined_up)
    return lined_up


def fitted(stacked: Observations, like: Observations | None, layouts: Layouts) -> Alignment:
    """For draws at the fitted data. Those without labels are in the order of `stacked`.

    The result has the names and order of `like`, if those are the same observations.
    """
    lined_up = alignment.by_label(layouts, like)
    try:
        known = {_STACKED: stacked, _RESULT: lined_up.observations}
        order = alignment.by_label({**known, **layouts}).order
    except InputError:  # the fits hold draws of other rows
        alignment.require_no_doubt(layouts, lined_up)
        return lined_up
    back = np.argsort(order[_RESULT])
    return replace(lined_up, order={name: order[name][back] for name in layouts})


def new(layouts: Layouts) -> Alignment:
    """For draws from the same new inputs, where 0, 1, 2, ... are only ever positions."""
    lined_up = alignment.by_label({k: alignment.without_numbering(v) for k, v in layouts.items()})
    return replace(lined_up, observations=layouts[lined_up.reference])
