"""`Rows`: some rows, with the weights there and what each model makes of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pmstack.backends.protocols import Describer, Prepared
from pmstack.combine import predictions, row_order, sources
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.data import Alignment, NewData, Observations
from pmstack.distributions import Family, Simulated, Transformed
from pmstack.errors import InputError, about_model
from pmstack.fits import FitData
from pmstack.runtime import Array, Positions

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
    """

    fit: FitData
    source: Source
    prepared: Prepared | None = None
    seed: int = 0
    repeats: int = 1

    @property
    def count(self) -> int:
        return self.source.n_chains * self.source.n_draws

    @property
    def is_simulated(self) -> bool:
        """Whether its answers have an error beyond that of the posterior draws."""
        return self.prepared is None or self.prepared.draws_effects

    def families(self, positions: Positions) -> list[Family]:
        """One for each scored variable, on the outcome's own scale."""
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
                self._models[name] = self._model(name, self.shares.fits[name])
        return self._models[name]

    @property
    def line_up(self) -> row_order.LineUp:
        if self.new is not None:
            return row_order.new
        at_fitted_rows = predictions.at_fitted_rows(self.shares.fits)
        return at_fitted_rows if self.variable is None else row_order.stored

    @cached_property
    def lined_up(self) -> Alignment:
        return self.line_up({name: self.model(name).source.layout for name in self.in_use})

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
            return ModelAtRows(fit, predictions.replicates(self.shares, name))
        fit = fit if self.variable is None else replace(fit, transform=None)
        layout = Observations.from_arrays(prepared.templates)
        take = partial(_drawn, prepared, seed)
        source = Source(describer.n_chains, describer.n_draws // describer.n_chains, layout, take)
        source = sources.on_outcome_scale(fit, source)
        if prepared.families(np.zeros(1, np.intp), seed) is None:
            return ModelAtRows(fit, source, repeats=_REPEATS)
        return ModelAtRows(fit, source, prepared, seed)


def _drawn(prepared: Prepared, seed: int, positions: Positions) -> list[Array]:
    return prepared.draw(positions, seed + int(positions[0]))
