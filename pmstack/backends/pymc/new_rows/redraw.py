"""`redraw=`: when a draw from a prior is right for new rows or groups, and that draw."""

from collections.abc import Mapping

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import Graph, GraphValues, walk
from pmstack.backends.pymc.graph.op_classes import INDEXING, kind_of
from pmstack.backends.pymc.new_rows import zero_sum
from pmstack.backends.pymc.new_rows.new_graph import NewGraph
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.prior import TIED, Prior
from pmstack.backends.pymc.new_rows.request import Request
from pmstack.backends.pymc.new_rows.row_axes import SideAxes
from pmstack.errors import InputError
from pmstack.runtime import Array, Draws, Positions


def require_sound(outcomes: Outcomes, request: Request) -> None:
    """Refuse a parameter unless its new values follow its prior, whatever the fitted ones are."""
    for dim in request.reordered:
        _require_indices_follow(outcomes, request, dim)
    for name in request.redrawn:
        prior = Prior(outcomes.fitted, name)
        prior.require_uncut()
        _require_nothing_else_bears(outcomes, request, name)
        dims = outcomes.fitted.dims(name, outcomes.fitted.draws[name][0])
        resized = dict(request.axes).get(name, ())
        for axis in resized:
            prior.require_independent(axis)
            if dims[axis] in request.reordered and _mixes_groups(outcomes, name, axis):
                raise InputError(f"each group's effect takes in others of {name!r}, {TIED}")
        if not resized and prior.shape:
            candidates = [axis for axis, n in enumerate(prior.shape) if n > 1] or [0]
            if not any(
                (axis in prior.zero_sum_axes or prior.is_independent(axis))
                and not _mixes_groups(outcomes, name, axis)
                for axis in candidates
            ):
                raise InputError(f"the effects that {name!r} gives depend on each other, {TIED}")


def by_place(name: str) -> InputError:
    """The error for a prior that does not follow its elements to other places."""
    return InputError(
        f"the prior of {name!r} goes by each element's place, as with a plain array that has a "
        "value for each. Put that in a pm.Data with the same dims, and pass its new values."
    )


def _require_nothing_else_bears(outcomes: Outcomes, request: Request, name: str) -> None:
    """Refuse a parameter on which something rests that a draw from its prior would not follow."""
    model = outcomes.fitted.constrained
    scored = [outcomes.random[other] for other in outcomes.fitted.names]
    redrawn = [outcomes.random[other] for other in request.redrawn]
    _, used = outcomes.names_behind(scored + redrawn)
    for other in (*model.potentials, *model.basic_RVs):
        others = set(model.basic_RVs) - {other}
        if other.name == name or model[name] not in ancestors([other], blockers=others):
            continue
        if other in model.potentials:
            raise InputError(
                f"the Potential {other.name!r} is part of the prior of {name!r}, and a draw would "
                "leave it out. Write that prior as a distribution, such as pm.ZeroSumNormal."
            )
        if other.name in used and other.name not in request.redrawn:
            raise InputError(
                f"{other.name!r} was fitted given {name!r}, so it cannot keep its values. Pass "
                f"redraw={[*request.redrawn, other.name]}."
            )
        if other.name in request.given and other.name not in outcomes.fitted.names:
            raise InputError(
                f"the new {other.name!r} tells of {name!r}, and a draw from its prior would not "
                "heed that. Leave it out, or fit the model again with the new rows."
            )


def _with_one_more(outcomes: Outcomes, axes: Mapping[Variable, int]) -> GraphValues:
    """All values that have a slice for each group, with a copy of the last one put in front."""
    fitted = outcomes.at_first_draw
    (n,) = {fitted[variable].shape[axis] for variable, axis in axes.items()}
    order = np.r_[n - 1, :n]
    moved = GraphValues((v, fitted[v].take(order, axis)) for v, axis in axes.items())
    scored = [outcomes.random[name] for name in outcomes.fitted.names]
    SideAxes(fitted, {n: order}, set(), set()).follow(scored, moved, GraphValues())
    return moved


def _require_indices_follow(outcomes: Outcomes, request: Request, dim: str) -> None:
    """Refuse an index into relisted groups that also picks from something in the fitted order."""
    named, axes = outcomes.fitted.model.named_vars_to_dims, {}
    for name in (name for name, _ in request.axes if dim in named.get(name, ())):
        variable = outcomes.inputs[name] if name in outcomes.inputs else outcomes.parameter(name)
        axes[variable] = named[name].index(dim)
    moved, fitted = _with_one_more(outcomes, axes), outcomes.at_first_draw
    scored = [outcomes.random[name] for name in outcomes.fitted.names]
    picking, indices = set(), []
    for node in walk.nodes(scored):
        if (
            kind_of(node.outputs[0]) in INDEXING
            and node.inputs[0] in moved
            and node.outputs[0] not in moved
        ):
            source, *given = (v for v in node.inputs if hasattr(v.type, "dtype"))
            if len(given) == source.ndim:
                changed = np.not_equal(moved[source].shape, fitted[source].shape)
                given = [index for index, is_group in zip(given, changed, strict=True) if is_group]
            picking.add(node)
            indices += given

    def carrying(node: Apply) -> list[Variable]:
        """The inputs whose values pass into a node's."""
        kind = kind_of(node.outputs[0])
        return (
            [] if kind in ("Shape", "Shape_i") else node.inputs[: 1 if kind in INDEXING else None]
        )

    for name, data in outcomes.inputs.items():
        is_index = not walk.dependents(indices, [data], carrying).isdisjoint(indices)
        if is_index and outcomes.known[name].dtype.kind in "iu":
            used = walk.dependents(
                scored, [data], lambda n: [] if n in picking or not carrying(n) else n.inputs
            )
            if not used.isdisjoint(scored):
                raise InputError(
                    f"{name!r} counts through {dim!r}, and also through something that lacks that "
                    f"dim and so keeps the fitted order. Give that dims={dim!r}, as a pm.Data or a "
                    "parameter."
                )


def _mixes_groups(outcomes: Outcomes, name: str, axis: int) -> bool:
    """Whether the model combines a parameter's slices by their places, as a cumulative sum does.

    A copy of the last slice is put in front. If slices are only moved about and transformed one by
    one, then all that is computed from them holds no value that it did not hold before.
    """
    fitted, moved = (
        outcomes.at_first_draw,
        _with_one_more(outcomes, {outcomes.parameter(name): axis}),
    )
    known = (v for v in moved if moved.shape(v) and v.dtype.startswith("float"))
    return not all(_among(moved[variable], fitted[variable]) for variable in known)


def _among(values: Array, others: Array) -> bool:
    """Whether each finite value is one of the others, up to rounding."""
    values, others = values[np.isfinite(values)], np.sort(others, axis=None)
    above = np.searchsorted(others, values).clip(0, len(others) - 1)
    gaps = np.fmin(abs(others[above] - values), abs(others[above - 1] - values))
    return bool((gaps <= 1e4 * np.finfo(values.dtype).eps * abs(values).max(initial=0)).all())


def drawn(
    graph: NewGraph,
    name: str,
    shape: tuple[int, ...],
    places: Mapping[int, Positions],
    draws: Draws,
    seed: int,
) -> Array:
    """A parameter's new values for each of `draws`, with the posterior's for the fitted groups.

    `places` is `NewInputs.fitted_places`.
    """
    posterior = draws[name]
    count, *fitted_shape = posterior.shape
    resized = graph.axes.get(name, ())
    unnamed = {axis: np.full(shape[axis], -1) for axis in resized if axis not in places}
    at = {axis: np.arange(n) for axis, n in enumerate(fitted_shape)} | unnamed | dict(places)
    if graph.sums_to_zero(name):
        rv = graph.random[name]
        summed = zero_sum.axes(rv)
        if not resized:  # all groups are new: those of its first dim
            at[0] = np.full(shape[0], -1)
        scale = [zero_sum.scale(rv)]
        (sigma,) = Graph(graph.inputs_of(scale), scale)(draws, count)
        values = zero_sum.drawn(
            sigma,
            shape,
            {axis: at[axis] for axis in summed},
            {axis: fitted_shape[axis] for axis in summed},
            np.random.default_rng(seed),
        ).astype(posterior.dtype)
    else:
        (values,) = graph.prior_sampler(name)(draws, count, seed)
    if resized:
        source = np.ix_(range(count), *(axis[axis >= 0] for axis in at.values()))
        target = np.ix_(range(count), *(np.flatnonzero(axis >= 0) for axis in at.values()))
        values[target] = posterior[source]
    return values
