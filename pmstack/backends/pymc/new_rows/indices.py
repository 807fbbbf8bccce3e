"""Negative indices among new data. pandas codes an unknown level as −1, which picks the last."""

from collections.abc import Mapping

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import INDEXING, kind_of
from pmstack.backends.pymc.new_rows.inputs import NEW_GROUP
from pmstack.backends.pymc.new_rows.new_graph import NewGraph
from pmstack.errors import InputError
from pmstack.runtime import Array


def refuse_unknown_levels(graph: NewGraph, given: Mapping[str, Array], new: GraphValues) -> None:
    """Refuse a negative value in an index that the same index did not have when it was fitted.

    So too in whole numbers from which an index is computed, and which had no negative value. `new`
    holds the graph's inputs at one draw.
    """
    outcomes = graph.outcomes
    outputs = [outcomes.random[name] for name in graph.random]
    indices = _indices(outputs)
    for name, values in given.items():
        reached = walk.dependents(
            indices,
            [outcomes.inputs[name]],
            # What is compared, wrapped or clipped, or gives only its shape, is no code.
            lambda node: () if _is_no_code(node.outputs[0]) else node.inputs,
        )
        if not (computed := [index for index in indices if index in reached]):
            continue
        is_code = values.dtype.kind == "i" and outcomes.known[name].min(initial=0) >= 0
        at_new_rows = graph.at_new_rows(computed)
        new.fill(at_new_rows)
        pairs = zip(at_new_rows, computed, strict=True)
        if (is_code and values.min(initial=0) < 0) or any(
            _negatives(new[index]) - _negatives(outcomes.at_first_draw[fitted])
            for index, fitted in pairs
        ):
            raise InputError(
                f"the new {name!r} gives a negative index, which would count from the end; pandas "
                f"codes an unknown level as -1. {NEW_GROUP}"
            )


def _indices(outputs: list[Variable]) -> list[Variable]:
    picking = (node for node in walk.nodes(outputs) if kind_of(node.outputs[0]) in INDEXING)
    arrays = (variable for node in picking for variable in node.inputs[1:])
    return [v for v in arrays if getattr(v.type, "dtype", "").startswith("int")]


def _is_no_code(variable: Variable) -> bool:
    is_flag = getattr(variable.type, "dtype", "") == "bool"
    is_confined = walk.op_class(variable) in (ps.Mod, ps.Clip, ps.Maximum, ps.Abs)
    return is_flag or is_confined or kind_of(variable) in ("Shape", "Shape_i", "SearchsortedOp")


def _negatives(values: object) -> set[int]:
    if values is GraphValues.UNKNOWN:
        return set()
    array = np.asarray(values)
    return set(array[array < 0].tolist())
