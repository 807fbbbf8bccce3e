"""Line fits up, and check that they describe the same data."""

from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pmstack.adapters import matching, transforms
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import Floats, Mask, Positions
from pmstack.errors import InputError, about_model


@dataclass(frozen=True, eq=False)
class Alignment:
    """One order of the observations for all models.

    Attributes
    ----------
    reference : str
        The model whose order and labels are used.
    order : dict
        For each model, its own position of each of the reference's observations.
    """

    reference: str
    observations: Observations
    order: dict[str, Positions]

    @property
    def in_step(self) -> bool:
        """Whether all models list the observations in the shared order."""
        return not any((np.diff(own) < 0).any() for own in self.order.values())


def reference_of(layouts: Mapping[str, Observations]) -> str:
    """The first of the best labelled."""
    return max(layouts, key=lambda name: matching.n_labelled(layouts[name]))


def by_label(layouts: Mapping[str, Observations], like: Observations | None = None) -> Alignment:
    """Line up observations by their labels, or by position where they have none.

    The shared order is that of `like`, if they are the same observations.
    """
    reference = reference_of(layouts)
    order = {}
    for name, layout in layouts.items():
        with about_model(name):
            order[name] = matching.match(layout, layouts[reference], repr(reference))
    if like is not None:
        with suppress(InputError):
            moved = matching.match(layouts[reference], like, "the observed data")
            return Alignment(reference, like, {name: own[moved] for name, own in order.items()})
    return Alignment(reference, layouts[reference], order)


def line_up(fits: Mapping[str, FitData]) -> Alignment:
    """Line up fits, and refuse those that describe different data."""
    layouts = {name: fit.observations for name, fit in fits.items()}
    alignment = by_label(layouts)
    observed = {
        name: fit.observed[alignment.order[name]]
        for name, fit in fits.items()
        if fit.observed is not None
    }
    first = next(iter(observed), "")
    for name in list(observed)[1:]:
        with about_model(name):
            _require_same_outcome(observed[name], observed[first], first, alignment.observations)
    require_no_doubt(layouts, alignment, settled=observed if len(observed) > 1 else ())
    return alignment


def differs(mine: Floats, theirs: Floats) -> Mask:
    """Which rows of (obs, values) differ by more than storing them as float32 would explain."""
    finite = np.abs(theirs[np.isfinite(theirs)])
    floor = 1e-9 * np.median(finite) if finite.size else 0.0
    return ~np.isclose(mine, theirs, rtol=2e-6, atol=floor, equal_nan=True).all(axis=1)


def _require_same_outcome(mine: Floats, theirs: Floats, other: str, layout: Observations) -> None:
    if mine.shape != theirs.shape:
        raise InputError(
            f"each of its observations holds {mine.shape[1]} values, but each of {other!r} holds "
            f"{theirs.shape[1]}. Fit every model to the same outcome."
        )
    wrong = np.flatnonzero(differs(mine, theirs))
    if not wrong.size:
        return
    remedy = "Fit every model to the same data, or declare a rescaling with Fit(..., transform=)."
    if not differs(np.sort(mine, axis=0), np.sort(theirs, axis=0)).any():
        remedy = "They are the same values in another order: give the observations coords."
    for name, transform in transforms.NAMED.items():
        with np.errstate(all="ignore"):
            if not differs(mine, transform.forward(theirs)).any():
                remedy = f"It models the {name} of that outcome: pass Fit(..., transform={name!r})."
            elif not differs(theirs, transform.forward(mine)).any():
                remedy = (
                    f"{other!r} models the {name} of this outcome: pass Fit(..., "
                    f"transform={name!r}) for {other!r}."
                )
    at = wrong[0]
    raise InputError(
        f"its observed data differ from those of {other!r} at {wrong.size} of {len(mine)} points, "
        f"first at {layout.label(at)} ({mine[at].squeeze()} against {theirs[at].squeeze()}), so "
        f"their densities cannot be compared. {remedy}"
    )


def require_no_doubt(
    layouts: Mapping[str, Observations], alignment: Alignment, settled: Container[str] = ()
) -> None:
    """A fit matched by position needs the others to agree on what each position is."""
    order = alignment.order
    moved = [
        name
        for name, layout in layouts.items()
        if len(layout.parts) == 1 and not np.array_equal(order[name], order[alignment.reference])
    ]
    for name, layout in layouts.items():
        if not moved or name in settled or name in moved or name == alignment.reference:
            continue
        with about_model(name):
            detour = matching.match(layout, layouts[moved[0]], repr(moved[0]))
            if not np.array_equal(detour[order[moved[0]]], order[name]):
                raise InputError(
                    f"its observations have no labels, and {alignment.reference!r} and "
                    f"{moved[0]!r} list theirs in different orders, so the match is in doubt. "
                    "Give it the same dims and coords."
                )
