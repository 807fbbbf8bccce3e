"""The choice of a way to forecast. A model whose rows stand alone needs no continuing."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.protocols import Described
from pmstack.backends.pymc.graph import GraphValues
from pmstack.backends.pymc.new_rows.new_graph import NewGraph
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.prepared import PreparedModel
from pmstack.backends.pymc.new_rows.request import Request
from pmstack.backends.pymc.new_rows.validate import RowsNotSeparate
from pmstack.backends.pymc.time import boundary
from pmstack.backends.pymc.time.continued import Continued
from pmstack.data import NewData, axis_key
from pmstack.runtime import Array


def prepare(outcomes: Outcomes, new: NewData, validated: dict[Request, NewGraph]) -> Described:
    """`validated` is as for `PreparedModel`."""
    assert new.future is not None
    fitted, future = outcomes.fitted, new.future
    (template,) = fitted.templates
    axis = future.axis_in(template.dims)
    time = template.dims[axis]
    others = {str(dim): template.get_index(dim) for dim in template.dims if dim != time}
    coords = others | ({} if future.labels is None else {str(time): future.labels})
    lengths = dict.fromkeys([time, axis_key(fitted.names, 0, axis)], future.size)
    new = replace(new, coords={**new.coords, **coords}, lengths=lengths)
    if not fitted.lags:
        with suppress(RowsNotSeparate):
            prepared = PreparedModel(outcomes, new, validated)
            going_on = *prepared.graph.request.redrawn, *prepared.graph.processes
            boundary.require_inside(outcomes, going_on, partial(_at_new_rows, prepared))
            return prepared
    continued = Continued(outcomes, new, axis)
    boundary.require_inside(outcomes, continued.steps, continued.along_paths)
    return continued


def _at_new_rows(prepared: PreparedModel, graph: Variable) -> Array:
    """A function of the inputs at the new rows, as one path. NaN if the data do not settle it."""
    with prepared.graph.at(prepared.setting):
        (new,) = prepared.graph.at_new_rows([graph])
        values = GraphValues().fill([new])[new]
    return np.full((1, 1), np.nan) if values is GraphValues.UNKNOWN else np.asarray(values)[None]
