"""Graphs that draw some of a model's variables, given all the others."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import clone_replace, graph_replace


def given_parameters(model: pm.Model, names: Sequence[str], sizes: Any = None) -> list[Any]:
    """The named random variables, with all others fixed at their value variables."""
    known = {rv: value for rv, value in model.rvs_to_values.items() if rv.name not in names}
    for rv in (rv for rv in model.basic_RVs if rv.name in names):
        if sizes is None:
            known[rv] = graph_replace([rv], known, strict=False)[0]
            continue
        # Rebuilt, or an outcome that feeds another would be held to its old static shape.
        known[rv] = clone_replace([rv], known, rebuild_strict=False)[0]
        if not hasattr(rv.type, "dims"):  # a variable of pymc.dims follows its inputs by itself
            known[rv] = change_dist_size(known[rv], sizes[rv.name])
    return [known[model[name]] for name in names]
