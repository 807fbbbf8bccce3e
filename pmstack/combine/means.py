"""Point predictions: the weighted sum of the models' predictive means."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pmstack.combine.rows import LineUp
from pmstack.combine.shares import Shares
from pmstack.combine.sources import Source
from pmstack.errors import about_model
from pmstack.psis.matrix import batches_of_draws


def weighted_mean(
    shares: Shares, source_of: Callable[[str], Source], line_up: LineUp
) -> xr.DataArray:
    layouts, means = {}, {}
    for name in shares.in_use or list(shares.average)[:1]:
        with about_model(name):
            source = source_of(name)
            count, total = source.n_chains * source.n_draws, np.zeros(source.layout.size)
            for positions in batches_of_draws(count, total.size):
                total += np.concatenate([a.sum(axis=0) for a in source.take(positions)], axis=None)
        layouts[name], means[name] = source.layout, total / count
    lined_up = line_up(layouts)
    weights = shares.at(lined_up)
    terms = [weights[name] * mean[lined_up.order[name]] for name, mean in means.items()]
    return lined_up.observations.wrap(np.sum(terms, axis=0), "mean")
