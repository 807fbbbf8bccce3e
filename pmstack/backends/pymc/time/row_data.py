"""All data in a model's graph that has a value for each row, and so might be a lag."""

from collections.abc import Iterator

import numpy as np
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.time import feedback
from pmstack.runtime import Array, Floats


def of(outcomes: Outcomes) -> Iterator[tuple[str | None, Floats]]:
    """Each as (rows, columns), with the name of the input behind it.

    Of the inputs that are fed, it has only those that were declared, as they stand.
    """
    fitted = outcomes.fitted
    name, shape = fitted.names[0], fitted.templates[0].shape
    if name not in outcomes.random:
        return
    rv, values = outcomes.random[name], outcomes.at_first_draw
    graphs, used = list(outcomes.random.values()), {rv}
    varying = walk.dependents(graphs, fitted.constrained.value_vars)
    for node in reversed(walk.nodes([rv])):
        if not used.isdisjoint(node.outputs):
            used.update(feedback.by_value(node))
    used |= feedback.in_priors(outcomes)
    fed = {other for axis in range(len(shape)) for other in feedback.own_lags(outcomes, axis)}
    arrays: list[tuple[str | None, Array]] = [
        (other, outcomes.known[other]) for other in fitted.lags if other in outcomes.known
    ]
    numbers = []
    for variable in (v for v in ancestors(graphs) if v in used and v not in varying):
        array = np.asarray(values[variable])
        if array.dtype.kind not in "biuf":
            continue
        if array.size == 1:
            numbers.append(array.item())
        elif fed.isdisjoint(names := outcomes.names_behind([variable])[0]):
            arrays.append((names[0] if names else None, array))
    # A loop in Python puts the outcomes into the graph one by one.
    y = outcomes.known[name]
    if np.mean(np.isin(y, numbers) & (y != np.round(y))) > 0.5:
        arrays.append((None, y))
    for source, array in arrays:
        for laid_out in (array, np.moveaxis(array, 0, -1))[: 1 + (array.ndim > len(shape))]:
            if (columns := _by_row(laid_out.astype(float), shape)) is not None:
                yield source, columns


def _by_row(values: Floats, shape: tuple[int, ...]) -> Floats | None:
    """If their first axes are those of the rows. One may differ in length, and ends with the rows.

    It is cut at its start, or filled with NaN there.
    """
    if (
        values.ndim < len(shape)
        or len(other := np.flatnonzero(np.not_equal(values.shape[: len(shape)], shape))) > 1
    ):
        return None
    for axis in other:
        if (places := np.arange(values.shape[axis] - shape[axis], values.shape[axis]))[0] < -shape[
            axis
        ] / 2:
            return None
        values = values.take(places.clip(0), axis)
        np.moveaxis(values, axis, 0)[places < 0] = np.nan
    return values.reshape(np.prod(shape), -1)
