"""Levels of a Bambi model's groups that were not fitted. Each gets an effect from the population.

Bambi gives all new levels the effect of some fitted one. So each new level is predicted apart, from
a posterior in which all the fitted levels have one new draw of the effect.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.pymc.bambi.fitted import FittedBambi
from pmstack.backends.pymc.graph import PerDraw, walk
from pmstack.errors import InputError
from pmstack.runtime import Positions, digest, some_draws

# A group-specific term, such as 1|site, and not its scale, its offset or a transform of those.
_GROUP_TERM = re.compile(r".+\|.+(?<!_sigma)(?<!_offset)(?<!__)")
_PLAIN = re.compile(r"C\((\w+)\)|(\w+)|`(.+)`")


class Part(NamedTuple):
    """Some rows, and for each factor in which they are new, the number of their level."""

    rows: Positions
    fresh: dict[str, int]


def terms_of(fitted: FittedBambi) -> dict[str, str]:
    """The factor of each group-specific term of the posterior."""
    parts = fitted.spec.distributional_components.values()
    aliased = {t.alias: t.name for part in parts for t in part.group_specific_terms.values()}
    names = {name: aliased.get(name, name) for name in map(str, fitted.posterior)}
    return {k: v.partition("|")[2] for k, v in names.items() if _GROUP_TERM.fullmatch(v)}


def parts(fitted: FittedBambi, fitted_rows: pd.DataFrame, frame: pd.DataFrame) -> list[Part]:
    levels = {}
    for factor in sorted(set(terms_of(fitted).values())):
        found = [_PLAIN.fullmatch(own) for own in factor.split(":")]
        columns = [next(filter(None, own.groups())) for own in found if own]
        if len(columns) < len(found) or not set(columns) <= set(frame.columns):
            raise InputError(
                f"its groups are {factor}, and pmstack cannot tell which of those are new. Make "
                "them a column of the data, and fit the model with that."
            )
        old, own = (
            pd.MultiIndex.from_frame(f[columns].astype(object)) for f in (fitted_rows, frame)
        )
        levels[factor] = np.where(own.isin(old), -1, own.factorize()[0])
    table = np.column_stack([np.zeros(len(frame), int), *levels.values()])
    kinds, kind_of = np.unique(table, axis=0, return_inverse=True)
    return [
        Part(
            np.flatnonzero(kind_of == at),
            {f: n for f, n in zip(levels, kind[1:], strict=True) if n >= 0},
        )
        for at, kind in enumerate(kinds.tolist())
    ]


def from_the_prior(
    fitted: FittedBambi, fresh: dict[str, int], positions: Positions, seed: int
) -> dict[str, xr.Variable]:
    """The effects of these factors, given the other parameters at some draws."""
    model, effects = fitted.constrained, {}
    for term, factor in terms_of(fitted).items():
        if (turn := fresh.get(factor)) is not None:
            known = {
                rv: v
                for rv, v in model.rvs_to_values.items()
                if rv.name not in (term, f"{term}_offset")
            }
            effect = walk.rewritten([model[term]], known)
            function = PerDraw(model.value_vars, effect, interpreted=True)
            own = int.from_bytes(digest(f"{seed} {term} {turn} {positions[0]}".encode())[:4])
            (values,) = function(some_draws(fitted.draws, positions), len(positions), own)
            drawn = xr.Variable(("draw", *model.named_vars_to_dims[term]), values)
            (dim,) = (dim for dim in drawn.dims if str(dim).endswith("__factor_dim"))
            effects[term] = drawn.isel({dim: np.zeros(drawn.sizes[dim], int)})
    return effects
