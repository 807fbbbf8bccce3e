"""What all plots share: axes, colours, legends, and text that stays text."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pmstack.errors import InputError, PmstackError, printable
from pmstack.methods.core import WeightedRecord
from pmstack.runtime import Array, Floats, Positions

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Drawn: TypeAlias = "Axes"  # so that the plots can name it before matplotlib is loaded

# Paul Tol's muted scheme, which people with any common colour blindness can tell apart.
PALETTE = (
    "#332288",
    "#CC6677",
    "#117733",
    "#88CCEE",
    "#DDCC77",
    "#882255",
    "#44AA99",
    "#999933",
    "#AA4499",
)
GREY = "#AAAAAA"
_LONGEST_NAME = 36


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise PmstackError("Plots need matplotlib. Install it: pip install matplotlib")


def literal(text: str) -> str:
    """Short, and not read as a formula."""
    text = printable(text)
    short = text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 12]}…{text[-11:]}"
    return short.replace("$", r"\$")


def by_weight(record: WeightedRecord) -> list[int]:
    """The models, the heaviest first, and by elpd where weights tie."""
    return sorted(record.ranking, key=lambda model: -abs(record.weights[model]))


class Canvas:
    """Axes to draw one stack on. A new figure is made when they are first used."""

    def __init__(self, record: WeightedRecord, ax: "Axes | None") -> None:
        require_matplotlib()
        import matplotlib

        self.record, self._ax = record, ax
        self.ink = matplotlib.rcParams["text.color"]
        self.by_weight = by_weight(record)
        self.coloured = sorted(self.by_weight[: len(PALETTE)])
        self._entries: dict[str, Any] = {}

    def axes(self, height: float = 3.8) -> "Axes":
        if self._ax is None:
            from matplotlib import pyplot

            self._ax = pyplot.subplots(figsize=(7.2, height), layout="constrained")[1]
        self._ax.spines[["top", "right"]].set_visible(False)
        return self._ax

    def colour(self, model: int) -> str:
        return PALETTE[self.coloured.index(model)] if model in self.coloured else GREY

    def name(self, model: int) -> str:
        return literal(self.record.names[model])

    def key(self, label: str, handle: "Artist") -> None:
        """Add to the legend, where matplotlib's own would skip a name that starts with `_`."""
        self._entries[label] = handle

    def finish(self, xlabel: str, ylabel: str = "") -> "Axes":
        ax = self.axes()
        ax.set(xlabel=xlabel, ylabel=ylabel)
        if self._entries:
            handles, names = list(self._entries.values()), list(self._entries)
            beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            ax.legend(handles, names, frameon=False, fontsize="small", **beside)
        return ax

    def rows(self, labels: Sequence[str]) -> "Axes":
        """Axes with a row for each label, the first on top."""
        ax = self.axes(height=1.1 + 0.3 * len(labels))
        ax.set_yticks(range(len(labels)), labels)
        ax.set_ylim(len(labels) - 0.4, -0.6)
        ax.tick_params(axis="y", length=0)
        return ax

    def on_axis(self, x: Array) -> tuple[Floats, bool]:
        """A covariate as positions on the x axis, and whether it is categorical."""
        if pd.isna(x).any():
            raise InputError("x= has missing values. Give every observation one.")
        ax, kind = self.axes(), pd.api.types.infer_dtype(x)
        if kind in ("datetime64", "datetime", "date"):
            from matplotlib import dates

            ax.xaxis_date()
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
            return np.asarray(dates.date2num(x), dtype=float), False
        if kind in ("floating", "integer", "mixed-integer-float"):
            return x.astype(float), False
        codes, levels = pd.factorize(x)
        step = len(levels) // 25 + 1
        names = [literal(str(level)) for level in levels[::step]]
        crowded = sum(map(len, names)) > 40
        slant, side = (45, "right") if crowded else (0, "center")
        ax.set_xticks(range(0, len(levels), step), names, rotation=slant, ha=side)
        return codes.astype(float), True


def bins_of(x: Floats, most: int) -> list[Positions]:
    """The positions in each of up to `most` bins of about equal count. Ties stay together."""
    distinct, codes = np.unique(x, return_inverse=True)
    if len(distinct) > most:
        codes = np.searchsorted(np.quantile(x, np.arange(1, most) / most), x)
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
