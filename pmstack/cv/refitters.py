"""The ways in which a fit can be done again without some of its observations."""

from dataclasses import dataclass
from typing import Any, Protocol

from pmstack.adapters import outcomes
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.hooks import Hook
from pmstack.arrays import Array, Floats, Positions
from pmstack.errors import InputError


@dataclass(frozen=True, eq=False)
class Remains:
    """What is kept of a refit so that its predictions for the held-out points can be had.

    Attributes
    ----------
    parameters : dict or None
        Draws of the model's parameters, from which pmstack can draw the predictions.
    predictive : (draws, len(holdout), values) array or None
        The predictions themselves, on the modelled scale.
    """

    holdout: Positions
    parameters: dict[str, Array] | None = None
    predictive: Floats | None = None


@dataclass(frozen=True, eq=False)
class Refit:
    """The held-out log likelihood, (draws, len(holdout)), and why it can't be trusted, if so."""

    log_likelihood: Floats
    remains: Remains
    problem: str | None = None


class Refitter(Protocol):
    """Fits with each held-out point's likelihood raised to a power: 0, unless it is `masked`."""

    @property
    def masked(self) -> bool: ...

    def __call__(self, holdout: Positions, powers: Floats, seed: int) -> Refit: ...


@dataclass(frozen=True, eq=False)
class HookRefitter:
    hook: Hook
    masked: bool = False

    def __call__(self, holdout: Positions, powers: Floats, seed: int) -> Refit:
        log_likelihood, groups = self.hook(holdout)
        predictive = outcomes.predicted_values(groups, self.hook.observations, holdout)
        return Refit(log_likelihood.reshape(-1, len(holdout)), Remains(holdout, None, predictive))


def refitter_of(fit: FitData) -> Refitter:
    """The user's hook, or else the model."""
    if fit.given.refit is not None:
        return HookRefitter(Hook(fit.given.refit, fit.observations))
    if fit.model is None:
        raise InputError(
            "this kind of cross-validation refits the model. Pass pmstack.Fit(idata, model), or "
            "Fit(..., refit=function)."
        )
    from pmstack.cv.model_refitter import ModelRefitter

    return ModelRefitter(fit.model.fitted, fit.model.order, fit.model.settings)


def can_refit(fit: FitData) -> bool:
    """A hook that is of no use is refused here, and not only once a point needs it."""
    if fit.given.refit is not None:
        Hook(fit.given.refit, fit.observations)
    return owner_of(fit) is not None


def owner_of(fit: FitData) -> Any:
    """The user's object that does the refits."""
    return fit.given.model if fit.given.refit is None else fit.given.refit
