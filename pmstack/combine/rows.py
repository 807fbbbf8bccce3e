"""`Rows`: the source of a prediction. It has some rows, and answers for the mixture there."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Describer
from pmstack.combine.mixture import Mixed
from pmstack.combine.questions import CLASS, NOWHERE, Answer, Question
from pmstack.combine.trial import Trial
from pmstack.cv.core import censoring
from pmstack.data import Container, Observations
from pmstack.errors import InputError, about_model
from pmstack.fits import Fits
from pmstack.runtime import Array, Floats, Mask, Positions


class Rows(ABC):
    """Answers are in the order of `layout`. `title` says what kind of prediction it is."""

    title = "Prediction"
    mean_in_words = "The mean"

    @property
    @abstractmethod
    def fits(self) -> Fits: ...

    @property
    @abstractmethod
    def in_use(self) -> list[str]:
        """The models that have weight at some row."""

    @property
    @abstractmethod
    def is_one_model(self) -> bool:
        """Whether it stands for one model by itself, whatever the stack's weights are."""

    @property
    @abstractmethod
    def layout(self) -> Observations: ...

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether every model gives its distribution under each draw, and not just outcomes."""

    @abstractmethod
    def of_model(self, name: str) -> "Rows":
        """The same rows, with all weight on one model."""

    def in_this_order(self, alone: "Rows", values: Floats) -> Floats:
        """Values of the rows of `of_model`, which may list them in that model's own order."""
        return values

    @abstractmethod
    def labels(self, values: ArrayLike, argument: str) -> Array:
        """A value for each row, from an array or a name that the user gave as `argument`."""

    @abstractmethod
    def averaged(self, question: Question, points: Floats = NOWHERE) -> Answer:
        """The mixture's answer at each of `points`, (points, rows or 1)."""

    @abstractmethod
    def quantiles(self, q: Floats) -> Answer:
        """The least values at which the mixture's distribution function reaches each of `q`."""

    @abstractmethod
    def quantiles_of_mean(self, q: Floats) -> Floats:
        """Over the mixed posterior draws, (len(q), rows)."""

    @abstractmethod
    def class_codes(self) -> Positions | None:
        """The outcome's classes, if it has any."""

    @abstractmethod
    def by_draw(self, question: Question, point: Floats = NOWHERE[0]) -> Mixed:
        """The answer given each mixed draw. The draws are the same for every question."""

    @abstractmethod
    def of_variable(self, name: str) -> "Rows":
        """The same rows, with one of the models' variables in the outcome's place."""

    @abstractmethod
    def sample(self, draws: int | None) -> Container: ...

    @abstractmethod
    def log_density(self, observed: ArrayLike | None) -> xr.DataArray: ...

    @abstractmethod
    def trial(self, observed: ArrayLike | None) -> Trial:
        """The predictions of all models beside the outcomes, to be judged."""

    def probabilities(self, codes: Positions) -> Answer:
        """Of each class. Simulated outcomes must not fall outside them."""
        answer = self.averaged(CLASS, codes[:, None].astype(float))
        if not np.allclose(answer.values.sum(axis=0), 1):
            raise InputError(
                "The outcome takes other values than those that were observed. Use cdf()."
            )
        return answer

    @cached_property
    def classes(self) -> list[Any] | None:
        """The outcome's classes as the models' data have them, if any model knows."""
        named = {}
        for name, fit in self.fits.items():
            if fit.backend.offers(Describer):
                with about_model(name):
                    if (labels := fit.backend.get(Describer).classes()) is not None:
                        named[name] = labels
        if len({tuple(labels) for labels in named.values()}) > 1:
            raise InputError(
                f"The models name their classes differently: {named}. Give all the same."
            )
        return next(iter(named.values()), None)

    @cached_property
    def numbers(self) -> Floats | None:
        """Two classes stay 0 and 1, so that their mean is a risk."""
        try:
            labels = np.array(self.classes or [])
        except InputError:  # which only a question that needs their names should raise
            return None
        are_numbers = len(labels) > 2 and labels.dtype.kind in "iuf" and (np.diff(labels) > 0).all()
        return labels.astype(float) if are_numbers else None

    def censored(self, name: str) -> Array | None:
        """`ModelData.censored` of one model."""
        return censoring.sides(self.fits[name])

    def right_censored(self) -> Mask | None:
        """The fitted rows that are, in the first model's order, if no model has any other kind."""
        sides = [self.censored(name) for name in self.in_use]
        known = [side for side in sides if side is not None and side.min() >= 0]
        return known[0] > 0 if len(known) == len(sides) else None

    def require_all_uncensored(self, may_be_censored: Mapping[str, bool]) -> None:
        """Beside a censored model, another's simulated outcomes may well be censored too.

        The argument has the simulated models, each with whether its draws keep its own censoring.
        """
        names = {*self.in_use, *may_be_censored} if may_be_censored else ()
        censored = [name for name in self.fits if name in names and self.censored(name) is not None]
        for name, keeps_censoring in may_be_censored.items() if censored else ():
            if name not in censored or keeps_censoring:
                raise InputError(
                    f"Model {name!r}: only its outcomes can be had, and they may be censored, as "
                    f"those of {censored[0]!r} are. Pass it with a model that has pm.Censored as "
                    "its observed variable, or use its predictive draws."
                )
