"""`Candidates`: the models as a weighting method sees them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pmstack import memory, progress
from pmstack.adapters.alignment import Alignment
from pmstack.adapters.fit_data import FitData
from pmstack.arrays import Array, Floats, Positions
from pmstack.cv.estimate import Estimate
from pmstack.cv.predictive import HeldOutPredictive, Predictive
from pmstack.errors import InputError, about_model
from pmstack.seeds import Seeds

_BLOCK_ELEMENTS = 1 << 23


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that is known of the models, shared by every resampling of their observations."""

    fits: Mapping[str, FitData]
    estimates: Mapping[str, Estimate]
    alignment: Alignment
    seeds: Seeds
    terms: dict[str, Array] = field(default_factory=dict)

    def observed(self) -> Floats:
        if any(estimate.members is not None for estimate in self.estimates.values()):
            raise InputError(
                "This sets predictions against single observations, and this stack scores groups "
                "or stretches of time. Use cv='loo' or 'kfold'."
            )
        for name, fit in self.fits.items():
            if fit.observed is not None:
                return fit.observed[self.alignment.order[name]]
        raise InputError(
            "This sets predictions against the observed values, and no fit has those. Pass fits "
            "with an observed_data group."
        )

    def predictives(self, rows: Positions) -> Iterator[tuple[Floats, list[Predictive]]]:
        observed, readers = self.observed(), {}
        for name, fit in self.fits.items():
            with about_model(name):
                readers[name] = HeldOutPredictive(
                    fit, self.estimates[name], self.seeds.integer(name)
                )
        n_draws = sum(estimate.n_draws for estimate in self.estimates.values())
        step = max(1, _BLOCK_ELEMENTS // (n_draws * observed.shape[1]))
        with progress.bar("Scoring predictions", len(rows)) as advance:
            for start in range(0, len(rows), step):
                block, own = rows[start : start + step], []
                for name, reader in readers.items():
                    with about_model(name):
                        own.append(reader.at(self.alignment.order[name][block], observed.shape[1]))
                yield np.nan_to_num(observed[block]), own
                advance(len(block))


@dataclass(frozen=True, eq=False)
class Candidates:
    """The models to be weighted, with their observations lined up. pmstack makes it for `Method`.

    Attributes
    ----------
    names : tuple of str
        In the order given.
    log_density : (obs, models) array
        Held-out log densities; ``-inf`` where a model rules an observation out.
    counts : (obs,) array
        How much each observation counts: 1, except in a Bayesian bootstrap.
    rows : (obs,) array
        Which of all the observations these are. `Stack.score` leaves some out.
    """

    names: tuple[str, ...]
    log_density: Floats
    counts: Floats
    rows: Positions
    _inputs: Inputs  # for pmstack's own methods; the underscore keeps it out of the public names

    def pointwise(self, key: str, compute: Callable[[Floats, list[Predictive]], Array]) -> Array:
        """Something for each observation, from the held-out predictive distributions.

        ``compute(observed, predictives)`` gets a block of outcomes, (block, values), and for each
        model `draws` (block, draws, values) with their `weights` (block, draws). It returns
        (block, ...). The result is kept under `key` for later calls.
        """
        inputs = self._inputs
        if key not in inputs.terms:
            n, blocks = inputs.alignment.observations.size, []
            for block in inputs.predictives(np.arange(n)):
                blocks.append(compute(*block))
                if len(blocks) == 1:
                    remedy = "Use fewer models or observations, or method='stacking'."
                    memory.require(3 * n * blocks[0][:1].nbytes, "This method's terms", remedy)
            inputs.terms[key] = np.concatenate(blocks)
        return inputs.terms[key][self.rows]

    def _take(self, rows: Positions) -> "Candidates":
        return replace(
            self, log_density=self.log_density[rows], counts=self.counts[rows], rows=self.rows[rows]
        )
