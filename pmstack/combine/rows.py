"""`Rows`: some rows, with the weights there and what each model makes of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pmstack.backends.protocols import Describer, ModelData, Prepared
from pmstack.combine import predictions, row_order, sources
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.data import Alignment, NewData, Observations
from pmstack.distributions import Family, Numbered, Simulated, Transformed
from pmstack.errors import InputError, about_model
from pmstack.fits import FitData
from pmstack.runtime import Array, Floats, Mask, Positions

# Values in one batch of draws, and in all the batches of one model that are kept between questions.
_BATCH, _KEPT = 1 << 19, 1 << 22
_REPEATS = 8


@dataclass(eq=False)
class ModelAtRows:
    """One model's distribution of the outcome at the rows, given each of its draws.

    Attributes
    ----------
    source : Source
        Its outcomes, which stand in where it has no families.
    prepared : Prepared or None
        None where it has no families.
    repeats : int
        How many outcomes of each draw stand in.
    numbers : array or None
        What its classes 0, 1, 2, ... stand for, if that is other numbers.
    is_replicated : bool
        Whether its outcomes are those of its posterior predictive, with any censoring.
    """

    fit: FitData
    source: Source
    prepared: Prepared | None = None
    seed: int = 0
    repeats: int = 1
    numbers: Floats | None = None
    is_replicated: bool = False

    @property
    def count(self) -> int:
        return self.source.n_chains * self.source.n_draws

    @property
    def is_simulated(self) -> bool:
        """Whether its answers have an error beyond that of the posterior draws."""
        return self.prepared is None or self.prepared.draws_effects

    def families(self, positions: Positions) -> list[Family]:
        """One for each scored variable, on the outcome's own scale."""
        families = self._families(positions)
        return families if self.numbers is None else [Numbered(f, self.numbers) for f in families]

    def _families(self, positions: Positions) -> list[Family]:
        if self.prepared is None:
            arrays = self.source.take(np.tile(positions, self.repeats))
            return [
                Simulated(a.reshape(self.repeats, len(positions), *a.shape[1:])) for a in arrays
            ]
        families = self.prepared.families(positions, self.seed)
        assert families is not None
        if (transform := self.fit.transform) is None:
            return families
        assert self.fit.observed is not None
        inside = float(np.nanmedian(self.fit.observed))
        return [Transformed(f, transform.forward, transform.inverse, inside) for f in families]

    def in_batches(self, positions: Positions) -> list[Positions]:
        size = len(positions) * self.source.layout.size * self.repeats
        return np.array_split(positions, min(len(positions), size // _BATCH + 1))

    def batches(self) -> Iterator[tuple[int, list[Family]]]:
        """All draws, some at a time: their number, and their families."""
        if self.count * self.source.layout.size * self.repeats <= _KEPT * self.repeats:
            return iter(self._kept)
        return self._computed()

    def _computed(self) -> Iterator[tuple[int, list[Family]]]:
        return ((len(at), self.families(at)) for at in self.in_batches(np.arange(self.count)))

    @cached_property
    def _kept(self) -> list[tuple[int, list[Family]]]:
        return list(self._computed())


@dataclass(eq=False)
class Rows:
    """New rows, or for None the fitted ones. With `variable`, that takes the outcome's place."""

    shares: Shares
    new: NewData | None
    variable: str | None = None
    _models: dict[str, ModelAtRows] = field(default_factory=dict)

    def of_model(self, name: str) -> "Rows":
        """The same rows, with all weight on one model."""
        return replace(self, shares=Shares(self.shares.fits, self.shares.seeds, {name: 1.0}))

    def of_variable(self, name: str) -> "Rows":
        return Rows(self.shares, self.new, name)

    @property
    def in_use(self) -> list[str]:
        return self.shares.in_use or list(self.shares.average)[:1]

    def model(self, name: str) -> ModelAtRows:
        if name not in self._models:
            with about_model(name):
                model = self._model(name, self.shares.fits[name])
            model.numbers = self._numbers if self.variable is None else None
            self._models[name] = model
        return self._models[name]

    @cached_property
    def classes(self) -> list[Any] | None:
        """The outcome's classes as the models' data have them, if any model knows."""
        named = {}
        for name, fit in self.shares.fits.items():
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
    def _numbers(self) -> Floats | None:
        """Two classes stay 0 and 1, so that their mean is a risk."""
        try:
            labels = np.array(self.classes or [])
        except InputError:  # which only a question that needs their names should raise
            return None
        are_numbers = len(labels) > 2 and labels.dtype.kind in "iuf" and (np.diff(labels) > 0).all()
        return labels.astype(float) if are_numbers else None

    def censored(self, name: str) -> Array | None:
        """`ModelData.censored` of one model."""
        backend = self.shares.fits[name].backend
        return backend.get(ModelData).censored() if backend.offers(ModelData) else None

    def right_censored(self) -> Mask | None:
        """The fitted rows that are, in the first model's order, if no model has any other kind."""
        sides = [self.censored(name) for name in self.in_use]
        known = [side for side in sides if side is not None and side.min() >= 0]
        return known[0] > 0 if len(known) == len(sides) else None

    @property
    def line_up(self) -> row_order.LineUp:
        if self.new is not None:
            return row_order.new
        at_fitted_rows = predictions.at_fitted_rows(self.shares.fits)
        return at_fitted_rows if self.variable is None else row_order.stored

    @cached_property
    def lined_up(self) -> Alignment:
        self._require_all_uncensored()
        return self.line_up({name: self.model(name).source.layout for name in self.in_use})

    def _require_all_uncensored(self) -> None:
        """Beside a censored model, another's simulated outcomes may well be censored too."""
        simulated = [name for name in self.in_use if self.model(name).prepared is None]
        censored = [name for name in self.in_use if simulated and self.censored(name) is not None]
        for name in simulated if censored else ():
            if name not in censored or self.model(name).is_replicated:
                raise InputError(
                    f"Model {name!r}: only its outcomes can be had, and they may be censored, as "
                    f"those of {censored[0]!r} are. Pass it with a model that has pm.Censored as "
                    "its observed variable, or use sample()."
                )

    def _model(self, name: str, fit: FitData) -> ModelAtRows:
        fit.backend.require_draws()
        seed = self.shares.seeds.integer(f"draw {name} {self.new.digest if self.new else ''}")
        prepared = None
        if self.new is not None or self.variable is not None or fit.backend.offers(Describer):
            purpose = "it has a share of the mixture, so predicting new data"
            describer = fit.backend.get(Describer, purpose if self.new else "variable()")
            prepared = describer.describe(self.new, self.variable)
        if prepared is None:
            if self.variable is not None:
                raise InputError("its variables cannot be had at the fitted rows. Pass the data.")
            return ModelAtRows(fit, predictions.replicates(self.shares, name), is_replicated=True)
        fit = fit if self.variable is None else replace(fit, transform=None)
        layout = Observations.from_arrays(prepared.templates)
        take = partial(_drawn, prepared, seed)
        source = Source(describer.n_chains, describer.n_draws // describer.n_chains, layout, take)
        source = sources.on_outcome_scale(fit, source)
        exact = ModelAtRows(fit, source, prepared, seed)
        if prepared.families(np.zeros(1, np.intp), seed) is not None:
            with suppress(NotImplementedError), np.errstate(all="ignore"):
                for family in exact.families(np.zeros(1, np.intp)):
                    family.mean()
                return exact
        return ModelAtRows(fit, source, repeats=_REPEATS)


def _drawn(prepared: Prepared, seed: int, positions: Positions) -> list[Array]:
    return prepared.draw(positions, seed + int(positions[0]))
