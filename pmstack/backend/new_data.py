"""New inputs, and the shape that they give a model's outcome."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class NewData:
    """What the user passed to `predict` or `log_density`.

    Attributes
    ----------
    frame : DataFrame or None
        The same inputs, if they came as one.
    lengths : dict
        The new length of each axis of the outcome that any model's inputs change, under its
        dim's name and under ``(variable, axis)``. A model with no inputs has only this to go by.
    redraw : tuple of str
        The parameters to draw anew for the new rows.
    """

    inputs: Mapping[str, Any]
    frame: pd.DataFrame | None
    coords: Mapping[str, Any]
    redraw: tuple[str, ...] = ()
    lengths: Mapping[Hashable, int] = field(default_factory=dict)
