"""Where one model's share of the mixed draws comes from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from pmstack.backends.protocols import Describer, Predictor, Prepared, Replicator, Simulator
from pmstack.data import NewData, Observations, outcomes
from pmstack.errors import InputError
from pmstack.fits import FitData
from pmstack.psis.matrix import take_draws
from pmstack.runtime import SAMPLE_DIMS, Array, Positions


@dataclass(frozen=True, eq=False)
class Source:
    """A model's draws of some variables.

    Attributes
    ----------
    layout : Observations
        The variables' names, dims and coords.
    take : callable
        From flat positions of draws to one (len(positions), ...) array for each variable.
    """

    n_chains: int
    n_draws: int
    layout: Observations
    take: Callable[[Positions], list[Array]]


def stored(arrays: list[xr.DataArray]) -> Source:
    """Draws that the fit holds already."""
    for array in arrays:
        if not set(SAMPLE_DIMS) <= set(array.dims) or not array.size:
            raise InputError(
                f"its draws of {array.name!r} have dims {dict(array.sizes)}. They need 'chain' "
                "and 'draw'."
            )
    sizes = arrays[0].sizes
    return Source(
        sizes["chain"], sizes["draw"], Observations.from_arrays(arrays), partial(_take, arrays)
    )


def stored_predictive(fit: FitData, group: str) -> Source | None:
    """The fit's own predictive draws of the variables that were scored, if it has them all."""
    found = [outcomes.find(fit.groups, group, part) for part in fit.observations.parts]
    arrays = [array for array in found if array is not None]
    return stored(arrays) if len(arrays) == len(found) else None


def replicated(replicator: Replicator, seed: int) -> Source:
    """Predictive draws that the model makes for just the posterior draws that are taken."""

    def take(positions: Positions) -> list[Array]:
        return replicator.replicate(
            replicator.parameters(positions), len(positions), seed + int(positions[0])
        )

    return Source(
        replicator.n_chains, replicator.n_draws // replicator.n_chains, replicator.layout, take
    )


def drawn(maker: Predictor | Describer, model: Prepared, seed: int) -> Source:
    """The same for a model that `maker` has set to some rows."""
    chains, layout = maker.n_chains, Observations.from_arrays(model.templates)
    return Source(
        chains, maker.n_draws // chains, layout, lambda at: model.draw(at, seed + int(at[0]))
    )


def simulated(fit: FitData, new: NewData) -> Source:
    """What the user's own function draws at new rows, on the outcome's own scale."""
    return on_outcome_scale(fit, stored(fit.backend.get(Simulator).outcomes(new)))


def on_outcome_scale(fit: FitData, source: Source) -> Source:
    """Undo the fit's transform in every draw."""
    transform = fit.transform
    if transform is None:
        return source

    def take(positions: Positions) -> list[Array]:
        return [np.asarray(transform.inverse(values)) for values in source.take(positions)]

    return replace(source, take=take)


def _take(arrays: list[xr.DataArray], positions: Positions) -> list[Array]:
    return [take_draws(array.variable, positions) for array in arrays]
