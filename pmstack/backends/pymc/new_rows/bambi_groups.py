"""Levels of a Bambi model's groups that were not fitted. Each gets an effect from the population.

A draw of all the groups' effects from their prior serves as many new levels as there are fitted
ones. So new levels go under the names of fitted ones, in parts of the frame that have such draws.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.replace import graph_replace

from pmstack.backends.pymc.bambi_draws import FittedBambi
from pmstack.backends.pymc.graphs import PerDraw
from pmstack.runtime import Positions, digest, some_draws

# A group-specific term, such as 1|site, and not its scale, its offset or a transform of those.
_GROUP_TERM = re.compile(r".+\|.+(?<!_sigma)(?<!_offset)(?<!__)")


class Part(NamedTuple):
    """Some rows, and for each factor in which they are new, which draw of its effects they get."""

    rows: Positions
    frame: pd.DataFrame
    fresh: dict[str, int]


def terms_of(fitted: FittedBambi) -> list[str]:
    return [name for name in map(str, fitted.posterior) if _GROUP_TERM.fullmatch(name)]


def parts(fitted: FittedBambi, fitted_rows: pd.DataFrame, frame: pd.DataFrame) -> list[Part]:
    """A factor that is no plain column, or has a term with an alias, is left to Bambi."""
    terms, turns, frame = terms_of(fitted), {}, frame.copy()
    grouped = [
        k
        for k, v in fitted.posterior.items()
        if any(str(d).endswith("__factor_dim") for d in v.dims)
    ]
    aliased = any("|" not in str(name) for name in grouped)
    for factor in sorted({term.partition("|")[2] for term in terms}.intersection(frame.columns)):
        levels, values = pd.unique(fitted_rows[factor].astype(object)), frame[factor].astype(object)
        new = ~values.isin(levels).to_numpy()
        if new.any() and not aliased:
            turn, slot = np.divmod(pd.factorize(values[new])[0], len(levels))
            turns[factor] = np.full(len(frame), -1)
            turns[factor][new], values[new] = turn, levels[slot]
            frame[factor] = values.astype(fitted_rows[factor].dtype)
    if not turns:
        return [Part(np.arange(len(frame)), frame, {})]
    kinds, kind_of = np.unique(np.column_stack(list(turns.values())), axis=0, return_inverse=True)
    rows = (np.flatnonzero(kind_of == at) for at in range(len(kinds)))
    fresh = (
        {f: turn for f, turn in zip(turns, kind.tolist(), strict=True) if turn >= 0}
        for kind in kinds
    )
    return [Part(own, frame.iloc[own], drawn) for own, drawn in zip(rows, fresh, strict=True)]


def from_the_prior(
    fitted: FittedBambi, fresh: dict[str, int], positions: Positions, seed: int
) -> dict[str, xr.Variable]:
    """The effects of these factors, given the other parameters at some draws."""
    model, effects = fitted.constrained, {}
    for term in terms_of(fitted):
        if (turn := fresh.get(term.partition("|")[2])) is not None:
            known = {
                rv: v
                for rv, v in model.rvs_to_values.items()
                if rv.name not in (term, f"{term}_offset")
            }
            function = PerDraw(model.value_vars, graph_replace([model[term]], known, strict=False))
            own = int.from_bytes(digest(f"{seed} {term} {turn} {positions[0]}".encode())[:4])
            (values,) = function(some_draws(fitted.draws, positions), len(positions), own)
            effects[term] = xr.Variable(("draw", *model.named_vars_to_dims[term]), values)
    return effects
