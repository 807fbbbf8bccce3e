"""The protocols of a fit whose rows are scored as forecasts of each other."""

from collections.abc import Collection
from typing import Any, NamedTuple, Protocol

from pmstack.backends.protocols import RowFamilies
from pmstack.errors import InputError
from pmstack.runtime import Array, Draws, Floats, Positions


class LooksAhead(InputError):
    """A row's term rests on its own outcome or a later one, and so is no forecast at any lead."""


class Sample(NamedTuple):
    """Some draws of a model's parameters, and a seed for the paths that are simulated from them."""

    draws: Draws
    size: int
    seed: int


class Ahead(Protocol):
    """Fitted `rows`, each given only the outcomes up to its `leads` times before: (draws, rows)."""

    @property
    def has_families(self) -> bool: ...

    @property
    def families(self) -> RowFamilies:
        """What the `parameters` mean, once any have been had."""

    def log_density(self, sample: Sample, rows: Positions, leads: Positions) -> Floats: ...

    def parameters(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        """They lie along a further last axis."""

    def outcomes(self, sample: Sample, rows: Positions, leads: Positions) -> Floats: ...


class Forecaster(Protocol):
    """How a model's outcome rests on its own past."""

    def inputs(self) -> list[tuple[str | None, Array]]:
        """All data that it has for each row, as (obs, columns), each with its name if any."""

    def require_terms_in_time(self) -> None:
        """Refuse an outcome whose rows are whole series."""

    def other_outcomes(self, n_times: int) -> list[str]:
        """The observed series that are not scored, and whose future tells of the scored one's."""

    def ahead(self, times: Positions) -> Ahead | None:
        """None if a row's term reads no earlier outcome. `times` numbers each row's time."""


class FutureFrames(Protocol):
    """For a model that knows which columns of a frame hold each row's time and series."""

    def by_time(self, data: Any, wanted: Collection[str]) -> Any:
        """The same data, labelled by time. A panel gives a table for each `wanted` column."""
