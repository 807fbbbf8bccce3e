"""The one cache: what is built from a model, for as long as that lives and is unchanged."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs

from pmstack.backends.pymc.graph import building
from pmstack.runtime import digest

Built = TypeVar("Built")


class Cache:
    """Copies of one model, and their graphs. It holds no fit, and is empty once unpickled."""

    def __init__(self) -> None:
        self._built: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Cache, ()

    def get(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """What is kept under `key`, built now if this is the first time that it is asked for."""
        with building:
            if key not in self._built:
                self._built[key] = build()
            built: Built = self._built[key]
            return built


_by_model: WeakKeyDictionary[pm.Model, tuple[object, Cache]] = WeakKeyDictionary()


def cache_of(model: pm.Model) -> Cache:
    """The cache of a user's model, which starts afresh whenever the model has changed."""
    state = _state(model)
    if model not in _by_model or _by_model[model][0] != state:
        _by_model[model] = state, Cache()
    return _by_model[model][1]


def _state(model: pm.Model) -> object:
    """All that can change: by `pm.set_data`, by further variables, or in an array's own memory."""
    roots = [*model.named_vars.values(), *model.rvs_to_values.values(), *model.dim_lengths.values()]
    labels = dict(model.coords), dict(model.named_vars_to_dims), dict(model.rvs_to_transforms)
    return roots, labels, [(leaf, _content(leaf)) for leaf in graph_inputs(roots)]


def _content(leaf: Variable) -> object:
    """The shape and digest of the array that a constant or shared variable holds, if any."""
    shared = isinstance(leaf, SharedVariable)
    values: Any = leaf.get_value(borrow=True) if shared else getattr(leaf, "data", None)
    if hasattr(values, "tocoo"):
        values = np.vstack([*values.tocoo().coords, values.tocoo().data])
    if not isinstance(values, np.ndarray | np.generic):
        return None
    return values.shape, digest(values.tobytes())
