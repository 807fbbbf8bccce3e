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
    new_levels: dict[str, int]


def factors_by_term(fitted: FittedBambi) -> dict[str, str]:
    """The factor of each group-specific term of the posterior."""
    parts = fitted.spec.distributional_components.values()
    aliased = {t.alias: t.name for part in parts for t in part.group_specific_terms.values()}
    names = {name: aliased.get(name, name) for name in map(str, fitted.posterior)}
    return {k: v.partition("|")[2] for k, v in names.items() if _GROUP_TERM.fullmatch(v)}


def split_by_new_levels(
    fitted: FittedBambi, fitted_rows: pd.DataFrame, frame: pd.DataFrame
) -> list[Part]:
    """Split the rows of `frame` into parts, each with at most one new level of any factor."""
    factors = sorted(set(factors_by_term(fitted).values()))
    numbers = [_number_new_levels(factor, fitted_rows, frame) for factor in factors]
    # The column of zeros lets a model without groups have one part.
    table = np.column_stack([np.zeros(len(frame), int), *numbers])
    combinations, part_of_row = np.unique(table, axis=0, return_inverse=True)
    parts = []
    for at, (_, *levels) in enumerate(combinations.tolist()):
        new_levels = {f: level for f, level in zip(factors, levels, strict=True) if level >= 0}
        parts.append(Part(np.flatnonzero(part_of_row == at), new_levels))
    return parts


def _number_new_levels(factor: str, fitted_rows: pd.DataFrame, frame: pd.DataFrame) -> Positions:
    """For each row of `frame`, a number for its level of `factor`, or −1 if that was fitted."""
    matches = [_PLAIN.fullmatch(piece) for piece in factor.split(":")]
    columns = [next(filter(None, match.groups())) for match in matches if match]
    if len(columns) < len(matches) or not set(columns) <= set(frame.columns):
        raise InputError(
            f"its groups are {factor}, and pmstack cannot tell which of those are new. Make "
            "them a column of the data, and fit the model with that."
        )
    old = pd.MultiIndex.from_frame(fitted_rows[columns].astype(object))
    new = pd.MultiIndex.from_frame(frame[columns].astype(object))
    return np.where(new.isin(old), -1, new.factorize()[0])


def from_the_prior(
    fitted: FittedBambi, new_levels: dict[str, int], positions: Positions, seed: int
) -> dict[str, xr.Variable]:
    """The new levels' effects, drawn given the other parameters at some posterior draws."""
    model = fitted.constrained
    effects = {}
    for term, factor in factors_by_term(fitted).items():
        if (level := new_levels.get(factor)) is not None:
            known = {
                rv: v
                for rv, v in model.rvs_to_values.items()
                if rv.name not in (term, f"{term}_offset")
            }
            effect = walk.rewritten([model[term]], known)
            function = PerDraw(model.value_vars, effect, interpreted=True)
            term_seed = int.from_bytes(digest(f"{seed} {term} {level} {positions[0]}".encode())[:4])
            (values,) = function(some_draws(fitted.draws, positions), len(positions), term_seed)
            drawn = xr.Variable(("draw", *model.named_vars_to_dims[term]), values)
            (dim,) = (dim for dim in drawn.dims if str(dim).endswith("__factor_dim"))
            effects[term] = drawn.isel({dim: np.zeros(drawn.sizes[dim], int)})
    return effects
