"""What is built from a model is kept for as long as the model lives and is unchanged."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs

from pmstack.backends.pymc import graphs
from pmstack.runtime import digest

Built = TypeVar("Built")


class Kept:
    """It holds graphs and data, and no fit."""

    def __init__(self) -> None:
        self._built: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Kept, ()

    def get(self, key: Hashable, build: Callable[[], Built]) -> Built:
        with graphs.building:
            if key not in self._built:
                self._built[key] = build()
            built: Built = self._built[key]
            return built


_by_model: WeakKeyDictionary[pm.Model, tuple[object, Kept]] = WeakKeyDictionary()


def of(model: pm.Model) -> Kept:
    state = _state(model)
    if model not in _by_model or _by_model[model][0] != state:
        _by_model[model] = state, Kept()
    return _by_model[model][1]


def _state(model: pm.Model) -> object:
    """All that can change: by `pm.set_data`, by further variables, or in an array's own memory."""
    roots = [*model.named_vars.values(), *model.rvs_to_values.values(), *model.dim_lengths.values()]
    labels = dict(model.coords), dict(model.named_vars_to_dims), dict(model.rvs_to_transforms)
    return roots, labels, [(leaf, _content(leaf)) for leaf in graph_inputs(roots)]


def _content(leaf: Variable) -> object:
    shared = isinstance(leaf, SharedVariable)
    values: Any = leaf.get_value(borrow=True) if shared else getattr(leaf, "data", None)
    if hasattr(values, "tocoo"):
        values = np.vstack([*values.tocoo().coords, values.tocoo().data])
    if not isinstance(values, np.ndarray | np.generic):
        return None
    return values.shape, digest(values.tobytes())
