"""The ways in which a fit can be done again without some of its observations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pmstack.adapters.fit_data import FitData
from pmstack.adapters.hooks import Hook
from pmstack.arrays import Floats, Positions


@dataclass(frozen=True, eq=False)
class Refit:
    """One refit.

    Attributes
    ----------
    log_likelihood : (draws, len(holdout)) array
    problem : str or None
        Why its draws cannot be trusted.
    """

    log_likelihood: Floats
    problem: str | None = None
    predictive: Callable[[], Floats] | None = None


class Refitter(Protocol):
    """Fits with the held-out points' likelihood raised to `power`: 0, unless it `tempers`."""

    @property
    def tempers(self) -> bool: ...

    @property
    def owner(self) -> Any:
        """The user's object that does the work."""

    def __call__(self, holdout: Positions, power: float, seed: int) -> Refit: ...


@dataclass(frozen=True, eq=False)
class HookRefitter:
    hook: Hook
    tempers: bool = False

    @property
    def owner(self) -> Any:
        return self.hook.refit

    def __call__(self, holdout: Positions, power: float, seed: int) -> Refit:
        log_likelihood, _ = self.hook(holdout)
        return Refit(log_likelihood.reshape(-1, len(holdout)))


def refitter_of(fit: FitData) -> Refitter | None:
    if fit.given.refit is not None:
        return HookRefitter(Hook(fit.given.refit, fit.observations))
    return None
