"""`Record`: all that is known of the models. Methods, mixing, reports and the store read it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmstack.cv.core import censoring
from pmstack.cv.core.estimate import IN_TIME, Estimate, Forecasts
from pmstack.cv.core.forecast_draws import ForecastDraws
from pmstack.cv.core.held_out_draws import HeldOutOutcomes, Predictive
from pmstack.data import Alignment
from pmstack.errors import InputError, about_model
from pmstack.fits import Fits
from pmstack.montecarlo import Dependence, standard_error
from pmstack.runtime import Array, Floats, Positions, Seeds, machine, progress

_BLOCK_ELEMENTS = 1 << 23
_FEWER = "Use fewer models or observations, or method='stacking'."


@dataclass(frozen=True, eq=False)
class Record:
    """All that is known of the models, in the order in which they were given.

    Attributes
    ----------
    log_density : (units, models) array
        The estimates' `elpd_i`, lined up.
    terms : dict
        What `pointwise` has computed.
    row_weights : (units,) array or None
        How often each unit counts, unless all count once.
    """

    fits: Fits
    estimates: Mapping[str, Estimate]
    alignment: Alignment
    seeds: Seeds
    log_density: Floats
    terms: dict[str, Array]
    row_weights: Floats | None

    @staticmethod
    def from_estimates(
        fits: Fits,
        estimates: Mapping[str, Estimate],
        alignment: Alignment,
        seeds: Seeds,
        row_weights: Floats | None = None,
    ) -> "Record":
        """A record with the estimates lined up. Some model must allow each unit."""
        log_density = np.empty((alignment.observations.size, len(estimates)), order="F")
        for column, (name, estimate) in zip(log_density.T, estimates.items(), strict=True):
            estimate.elpd_i.take(alignment.order[name], out=column, mode="clip")
        if (impossible := np.flatnonzero(log_density.max(axis=1) == -np.inf)).size:
            raise InputError(
                f"Every model ({', '.join(map(repr, estimates))}) has a log density of -inf at "
                f"{alignment.observations.label(impossible[0])}, so every mixture has too. Check "
                "that observation, or add a model that allows it."
            )
        log_density.flags.writeable = False
        return Record(fits, estimates, alignment, seeds, log_density, {}, row_weights)

    @property
    def names(self) -> list[str]:
        return list(self.estimates)

    @property
    def ranking(self) -> list[int]:
        """The models' positions, the best elpd first."""
        elpd = [self.elpd(model)[0] for model in range(len(self.estimates))]
        return sorted(range(len(elpd)), key=lambda model: -elpd[model])

    def total(self, values: Floats) -> tuple[float, float]:
        """The sum of a value of each unit, and its standard error. Weights get a mean of 1."""
        dependence = self.dependence
        with np.errstate(invalid="ignore"):
            total = float(values.sum())
            if self.row_weights is not None:
                counted = np.flatnonzero(self.row_weights)
                weights = self.row_weights[counted] / self.row_weights.mean()
                total = float(weights @ values[counted])
                values = weights * (values[counted] - total / weights.sum())
                dependence = dependence and dependence.at(counted)
            return total, (standard_error if dependence is None else dependence.standard_error)(
                values
            )

    @cached_property
    def dependence(self) -> Dependence | None:
        """Of the units, unless they are independent."""
        for name, estimate in self.estimates.items():
            if (dependence := estimate.dependence) is not None:
                return dependence.at(self.alignment.order[name])
        return None

    def weighted_log_density(self) -> Floats:
        """`log_density` of the units that count, each times its weight in `total`."""
        if (weights := self.row_weights) is None:
            return self.log_density
        return self.log_density[weights > 0] * weights[weights > 0, None] / weights.mean()

    def elpd(self, model: int) -> tuple[float, float]:
        """One model's `total`."""
        return self._totals[model]

    @cached_property
    def _totals(self) -> list[tuple[float, float]]:
        if self.row_weights is None:
            return [(estimate.elpd, estimate.se) for estimate in self.estimates.values()]
        return list(map(self.total, self.log_density.T))

    def lined_up(self, field: str) -> Array:
        """One pointwise attribute of all the estimates, (models, obs)."""
        order = self.alignment.order
        return np.array(
            [getattr(estimate, field)[order[name]] for name, estimate in self.estimates.items()]
        )

    def difference(self, model: int, reference: int) -> tuple[float, float]:
        """One model's elpd less another's, and the standard error of that."""
        if model == reference:
            return 0.0, 0.0
        with np.errstate(invalid="ignore"):
            return self.total(self.log_density[:, model] - self.log_density[:, reference])

    @property
    def scores_single_points(self) -> bool:
        """Whether the units are the observations themselves."""
        return all(estimate.members is None for estimate in self.estimates.values())

    @property
    def forecasts(self) -> Forecasts | None:
        """Of the first model that was scored by its forecasts."""
        return next(filter(None, (one.forecasts for one in self.estimates.values())), None)

    @property
    def scores_single_forecasts(self) -> bool:
        return all(
            one.forecasts is not None and all(len(rows) == 1 for rows in one.members or ())
            for one in self.estimates.values()
        )

    def rows(self, name: str) -> Positions:
        """A model's position among its observations of each unit, or of the first row of it."""
        return self.estimates[name].first_rows[self.alignment.order[name]]

    def observed(self) -> Floats:
        """The observed values in the shared order, (units, values)."""
        if not (self.scores_single_points or self.scores_single_forecasts):
            raise InputError(
                "This sets predictions against single observations, and this stack scores groups, "
                "stretches of time or only some rows. Use cv='loo' or 'kfold', or for a time "
                "series pmstack.cv.RollingOrigin."
            )
        for name, fit in self.fits.items():
            if fit.observed is not None:
                return fit.observed[self.rows(name)]
        raise InputError(
            "This sets predictions against the observed values, and no fit has those. Pass fits "
            "with an observed_data group."
        )

    def require_room_for_pairs(self) -> None:
        """Refuse if memory cannot hold an array of observations by models by models."""
        size = 24 * self.log_density.size * len(self.estimates)
        machine.require_memory(size, "This method's terms", _FEWER)

    def pointwise(self, key: str, compute: Callable[[Floats, list[Predictive]], Array]) -> Array:
        """A method's terms for all observations, computed once and kept under `key`.

        `compute` takes a block of observed values and each model's held-out predictive there, as in
        `Candidates.pointwise`.
        """
        if key not in self.terms:
            n = self.alignment.observations.size
            blocks = []
            for block in self._predictives(np.arange(n)):
                blocks.append(compute(*block))
                if len(blocks) == 1:
                    machine.require_memory(
                        3 * n * blocks[0][:1].nbytes, "This method's terms", _FEWER
                    )
            self.terms[key] = np.concatenate(blocks)
        return self.terms[key]

    def _predictives(self, rows: Positions) -> Iterator[tuple[Floats, list[Predictive]]]:
        """The observed values and each model's held-out predictive, a block of rows at a time."""
        observed = self.observed()
        held_out = {}
        for name, fit in self.fits.items():
            with about_model(name):
                estimate = self.estimates[name]
                kind = ForecastDraws if estimate.scheme in IN_TIME else HeldOutOutcomes
                held_out[name] = kind(fit, estimate, self.seeds.integer(name))
                censoring.require_values(fit)
        n_draws = sum(estimate.n_draws for estimate in self.estimates.values())
        block_size = max(1, _BLOCK_ELEMENTS // (n_draws * observed.shape[1]))
        with progress.bar("Scoring predictions", len(rows)) as advance:
            for start in range(0, len(rows), block_size):
                block = rows[start : start + block_size]
                predictives = []
                for name, model in held_out.items():
                    with about_model(name):
                        predictives.append(
                            model.at(self.alignment.order[name][block], observed.shape[1])
                        )
                yield np.nan_to_num(observed[block]), predictives
                advance(len(block))
