"""`Record`: all that is known of the models. Methods, mixing, reports and the store read it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pmstack.cv.core.estimate import Estimate
from pmstack.cv.core.held_out_draws import HeldOutPredictive, Predictive
from pmstack.data import Alignment
from pmstack.errors import InputError, about_model
from pmstack.fits import Fits
from pmstack.montecarlo import standard_error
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
    """

    fits: Fits
    estimates: Mapping[str, Estimate]
    alignment: Alignment
    seeds: Seeds
    log_density: Floats
    terms: dict[str, Array]

    @staticmethod
    def from_estimates(
        fits: Fits, estimates: Mapping[str, Estimate], alignment: Alignment, seeds: Seeds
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
        return Record(fits, estimates, alignment, seeds, log_density, {})

    @property
    def names(self) -> list[str]:
        return list(self.estimates)

    @property
    def ranking(self) -> list[int]:
        """The models' positions, the best elpd first."""
        elpd = [estimate.elpd for estimate in self.estimates.values()]
        return sorted(range(len(elpd)), key=lambda model: -elpd[model])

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
            differences = self.log_density[:, model] - self.log_density[:, reference]
            return float(differences.sum()), standard_error(differences)

    @property
    def scores_single_points(self) -> bool:
        """Whether the units are the observations themselves."""
        return all(estimate.members is None for estimate in self.estimates.values())

    def observed(self) -> Floats:
        """The observed values in the shared order, (obs, values)."""
        if not self.scores_single_points:
            raise InputError(
                "This sets predictions against single observations, and this stack scores groups, "
                "stretches of time or only some rows. Use cv='loo' or 'kfold'."
            )
        for name, fit in self.fits.items():
            if fit.observed is not None:
                return fit.observed[self.alignment.order[name]]
        raise InputError(
            "This sets predictions against the observed values, and no fit has those. Pass fits "
            "with an observed_data group."
        )

    def require_room_for_pairs(self) -> None:
        """Refuse if memory cannot hold an array of observations by models by models."""
        size = 24 * self.log_density.size * len(self.estimates)
        machine.require_memory(size, "This method's terms", _FEWER)

    def pointwise(
        self, key: str, compute: Callable[[Floats, list[Predictive]], Array], rough: bool = False
    ) -> Array:
        """A method's terms for all observations, computed once and kept under `key`.

        `compute` takes a block of observed values and each model's held-out predictive there, as in
        `Candidates.pointwise`. `rough` may use fewer draws.
        """
        if key not in self.terms:
            n = self.alignment.observations.size
            blocks = []
            for block in self._predictives(np.arange(n), rough):
                blocks.append(compute(*block))
                if len(blocks) == 1:
                    machine.require_memory(
                        3 * n * blocks[0][:1].nbytes, "This method's terms", _FEWER
                    )
            self.terms[key] = np.concatenate(blocks)
        return self.terms[key]

    def _predictives(
        self, rows: Positions, rough: bool
    ) -> Iterator[tuple[Floats, list[Predictive]]]:
        """The observed values and each model's held-out predictive, a block of rows at a time."""
        observed = self.observed()
        held_out = {}
        for name, fit in self.fits.items():
            with about_model(name):
                held_out[name] = HeldOutPredictive(
                    fit, self.estimates[name], self.seeds.integer(name), rough
                )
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
