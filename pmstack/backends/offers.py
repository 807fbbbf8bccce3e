"""`Backend`, which holds the protocols that a fit offers, and `Supplied`, which it is made from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar, cast

from pmstack.backends.protocols import Given, Predictor, Refitter, Terms
from pmstack.data import Groups, Observations
from pmstack.errors import InputError, remedy_for
from pmstack.runtime import VarName

Ability = TypeVar("Ability")

_WITH_MODEL = "Pass pmstack.Fit(idata, model)"
_NEEDS_MODEL = f"needs its model. {_WITH_MODEL}"
_LACKING: dict[type, str] = {
    Terms: "needs its log likelihood, and not held-out densities. Pass the fit itself",
    Predictor: f"{_NEEDS_MODEL}, or Fit(..., predict=function)",
    Refitter: f"refits the model. {_WITH_MODEL}, or Fit(..., refit=function)",
}


@dataclass(frozen=True, eq=False)
class Backend:
    """The protocols that a fit offers, each with a function that makes it when it is asked for.

    `saved` marks a fit of a saved stack, which has lost all that it offered. `withheld` has those
    that would be wrong for this model, each with the words that follow a purpose in the error.
    """

    makers: Mapping[type, Callable[[], Any]] = field(default_factory=dict)
    saved: bool = False
    withheld: Mapping[type, str] = field(default_factory=dict)

    @classmethod
    def offering(cls, ability: type[Ability], ready: Ability) -> "Backend":
        """A back end with one protocol, which has been made already."""
        return cls({ability: partial(cast, ability, ready)})

    def __or__(self, other: "Backend") -> "Backend":
        """A back end with all that either offers. Where both do, `other` is used."""
        return Backend(
            {**self.makers, **other.makers}, withheld={**self.withheld, **other.withheld}
        )

    def offers(self, *abilities: type) -> bool:
        return all(ability in self.makers for ability in abilities)

    def get(self, ability: type[Ability], purpose: str = "this", otherwise: str = "") -> Ability:
        """The implementation, or an error that says what `purpose` needs, and how to supply it."""
        self.require_draws()
        if not self.offers(ability):
            self.refuse_withheld(ability, purpose)
            python = _LACKING.get(ability, _NEEDS_MODEL) + otherwise
            shell = "needs more than its file holds. Choose another --method, or stack in Python"
            raise InputError(f"{purpose} {remedy_for(python, shell)}.")
        return cast(Ability, self.makers[ability]())

    def refuse_withheld(self, ability: type, purpose: str) -> None:
        if ability in self.withheld:
            raise InputError(f"{purpose} {self.withheld[ability]}.")

    def require_draws(self) -> None:
        """Refuse a fit of a saved stack that was loaded without its draws and its model."""
        if self.saved:
            raise InputError(
                "this needs its draws and its model, which were not loaded. Hand the fits back "
                "with pmstack.load(path, fits=...). A stack that was saved with draws=True needs "
                "only models= to predict."
            )


@dataclass(frozen=True, eq=False)
class Supplied:
    """What the user supplied of one fit, from which the back ends make what they can.

    Attributes
    ----------
    groups : Groups
        The fit's draws and data. A back end adds what they lack, and drops what would mislead.
    given : Given
        ``Fit(..., terms=)``. The others are the arguments of `Fit` that have their names.
    saved_layout : Observations or None
        For a model that is joined to a saved stack, the observations as they were saved.
    has_transform : bool
        Whether the model is declared to describe a function of the outcome.
    """

    groups: Groups
    model: Any = None
    var_name: VarName = None
    refit: object = None
    sample_kwargs: Mapping[str, Any] | None = None
    log_ratio: Any = None
    given: Given = Given.NOTHING
    saved_layout: Observations | None = None
    lags: Mapping[str, int] = field(default_factory=dict)
    has_transform: bool = False
