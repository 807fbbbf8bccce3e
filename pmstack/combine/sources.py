"""Where one model's share of the mixed draws comes from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pmstack.adapters import outcomes
from pmstack.adapters.fit_data import FitData
from pmstack.adapters.observations import Observations
from pmstack.arrays import SAMPLE_DIMS, Array, Positions
from pmstack.errors import InputError
from pmstack.psis.matrix import take_draws

if TYPE_CHECKING:
    from pmstack.adapters.models import BoundModel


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
    return Source(sizes["chain"], sizes["draw"], Observations.of(arrays), partial(_take, arrays))


def stored_predictive(fit: FitData, group: str) -> Source | None:
    """The fit's own predictive draws of the variables that were scored, if it has them all."""
    found = [outcomes.find(fit.groups, group, part) for part in fit.observations.parts]
    arrays = [array for array in found if array is not None]
    return stored(arrays) if len(arrays) == len(found) else None


def replicated(model: "BoundModel", seed: int) -> Source:
    """Predictive draws that the model makes for just the posterior draws that are taken."""
    fitted = model.fitted

    def take(positions: Positions) -> list[Array]:
        draws = {name: values[positions] for name, values in fitted.draws.items()}
        return model.predictor.replicate(draws, len(positions), seed + int(positions[0]))

    layout = Observations.of(list(model.observed_data().data_vars.values()))
    return Source(fitted.n_chains, fitted.n_draws // fitted.n_chains, layout, take)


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
