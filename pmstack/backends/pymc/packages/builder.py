"""The back end of a `ModelBuilder`, of pymc-extras or of pymc-marketing.

Its own `predict` sets its model to the new rows, and overwrites the data in its fit. So a copy of
it builds the model again, from the frame that was fitted, and that copy codes the new frames.
"""

import copy
from collections.abc import Hashable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.protocols import Describer, Names, Predictor
from pmstack.backends.pymc import packages
from pmstack.backends.pymc.packages import held, marketing
from pmstack.data import NewData, axis_key
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array

_EXTRAS, _MARKETING = "pymc_extras.model_builder", "pymc_marketing.model_builder"
_AS_IT_STANDS = (
    "Its model was built again from idata.fit_data. To use the one that it holds, pass "
    "pmstack.Fit(builder.idata, builder.model), after a fit and before any predict of its own."
)


def recognises(supplied: Supplied) -> bool:
    builder = supplied.model
    return (
        held.descends_from(builder, _EXTRAS, _MARKETING)
        and hasattr(builder, "_data_setter")
        and not marketing.recognises(supplied)
    )


def extend(backend: Backend, supplied: Supplied) -> Backend:
    from pmstack.backends.pymc.model.copies import private_copy

    if (frame := held.fitted_frame(supplied.model)) is None:
        raise InputError(
            f"this {type(supplied.model).__name__} has no idata.fit_data to build its model from. "
            "Pass one that has been fitted or loaded. Or pass its .model as the model, and give "
            "new data by the names and on the scales of that model's pm.Data."
        )
    builder, frame, outcome = _rebuilt(supplied.model, frame)
    model = private_copy(builder.model)
    held.drop_predictions(supplied.groups, *held.DATA)
    with held.advising(_AS_IT_STANDS):
        own = packages.protocols(model, replace(supplied, model=model))
    if supplied.saved_layout is None and not supplied.has_transform:
        name = model.observed_RVs[0].name if len(model.observed_RVs) == 1 else builder.output_var
        _require_own_scale(outcome, supplied.groups["observed_data"].get(name))
    predictor = cache(partial(BuilderPredictor, own, builder, frame))
    return backend | own | Backend({Predictor: predictor, Describer: predictor})


def _rebuilt(original: Any, frame: pd.DataFrame) -> tuple[Any, pd.DataFrame, pd.Series]:
    """A copy that has built its model as `fit` does, and the fitted inputs and outcome."""
    from pmstack.backends.pymc.graph import building, quiet

    try:
        shared = {id(original.idata): original.idata, id(original.model): None}
        builder = copy.deepcopy(original, shared)
        outcome = frame.pop(builder.output_var)
        with building, quiet():
            if held.descends_from(builder, _EXTRAS):
                builder._generate_and_preprocess_model_data(frame.copy(), np.array(outcome))
                builder.build_model(builder.X, builder.y)
            else:
                builder.build_model(frame.copy(), outcome.copy())
    except Exception as error:
        raise InputError(f"building it failed ({first_line(error)}). {_AS_IT_STANDS}") from error
    if differing := _terms(builder.model) ^ _terms(original.model):
        raise InputError(f"its model was changed in {sorted(differing)}. {_AS_IT_STANDS}")
    # pymc-extras joins an outcome that has no index to the inputs by 0, 1, 2, ...
    if outcome.isna().any() and frame.isna().all(axis=1).any():
        raise InputError(f"its fitted inputs and outcome have different indexes. {_AS_IT_STANDS}")
    return builder, frame, outcome


def _require_own_scale(outcome: pd.Series, observed: xr.DataArray | None) -> None:
    """Scores and predictions would be of a function of the outcome, and nothing would show it.

    Classes that the model has numbered are no such function, as they have no units.
    """
    if observed is None or observed.size != outcome.size or observed.dtype.kind != "f":
        return
    if outcome.dtype.kind in "iuf" and not held.same_values(outcome, observed):
        raise InputError(
            f"its model observes values from {float(observed.min()):.4g} to "
            f"{float(observed.max()):.4g}, and its fit was given {outcome.min():.4g} to "
            f"{outcome.max():.4g}. Declare what it does to the outcome, as in pmstack.Fit(builder, "
            "transform='log') or transform=(lambda y: y / scale, lambda z: z * scale)."
        )


def _terms(model: Any) -> set[str]:
    return {variable.name for variable in (*model.basic_RVs, *model.potentials)}


class BuilderPredictor(held.ByColumns):
    """For the columns of the fitted `frame`. Data that have none of them name its `pm.Data`."""

    def __init__(self, backend: Backend, builder: Any, frame: pd.DataFrame) -> None:
        super().__init__(backend)
        self.builder, self.frame = builder, frame
        self._outcomes = {name for names in self.predictor.names.outcomes for name in names}
        self._fitted = self._read_inputs()
        self._checked: set[tuple[Hashable, ...]] = set()

    @cached_property
    def names(self) -> Names:
        own, columns = self.predictor.names, list(map(str, self.frame))
        axes = {**own.axes, **{column: {0: 0} for column in columns}}
        return own._replace(inputs=own.inputs | set(columns), axes=axes)

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        """A frame's rows count even where no `pm.Data` follows them."""
        if lengths := self.predictor.lengths(self.coded(new)):
            return lengths
        given = (new.inputs[name] for name in map(str, self.frame) if name in new.inputs)
        return {axis_key([self.builder.output_var], 0, 0): np.size(column) for column in given}

    def fitted_inputs(self) -> dict[str, Array]:
        return {str(name): np.asarray(column) for name, column in self.frame.items()}

    def coded(self, new: NewData) -> NewData:
        if not (columns := [name for name in self.frame if str(name) in new.inputs]):
            return new
        if own := held.wrappers(self.builder):
            raise InputError(
                f"its class has its own {' and '.join(own)}, which may change a frame unseen. Make "
                "such changes in build_model and _data_setter. Or pass Fit(builder, "
                "predict=function), with a function that draws the outcome for a frame."
            )
        self._require_by_row(columns)
        given = {name: np.atleast_1d(new.inputs[str(name)]) for name in columns}
        inputs = self._inputs_at(given if new.frame is None else new.frame[columns])
        outcomes = {name: new.inputs[name] for name in self._outcomes if name in new.inputs}
        return replace(new, inputs=outcomes | inputs)

    def _read_inputs(self) -> dict[str, Array]:
        """Not the outcome's `pm.Data`, which may give the likelihood its shape."""
        from pmstack.backends.pymc.graph import constant_value

        names = (name for name in self.describer.fitted_inputs() if name not in self._outcomes)
        return {name: constant_value(self.builder.model[name]) for name in names}

    def _inputs_at(self, columns: Any) -> dict[str, Array]:
        from pmstack.backends.pymc.graph import building, quiet

        with building, quiet():
            try:
                self.builder._data_setter(pd.DataFrame(columns, copy=True))
            except Exception as error:
                raise InputError(
                    f"its _data_setter fails on the new data ({first_line(error)}). Pass a frame "
                    f"that its own predict takes, with the columns {list(self.frame)}."
                ) from error
            return self._read_inputs()

    def _require_by_row(self, columns: list[Hashable]) -> None:
        """Some fitted rows, in another order, must get the inputs that they were fitted with."""
        if tuple(columns) in self._checked:
            return
        size = len(self.frame)
        rows = np.random.default_rng(0).permutation(size)[: size // 2 + 1]
        for name, found in self._inputs_at(self.frame[columns].iloc[rows]).items():
            fitted = self._fitted[name]
            expected = (
                fitted.take(rows, fitted.shape.index(size)) if size in fitted.shape else fitted
            )
            if found.shape == expected.shape and np.allclose(found, expected, 1e-6, 0, True):
                continue
            missing = [column for column in self.frame if column not in columns]
            raise InputError(
                f"its _data_setter gives some fitted rows another {name!r} than they were fitted "
                "with. "
                + (
                    f"Add the columns {missing}."
                    if missing
                    else "Let it treat each row by itself, as the fit did. Or pass, in place of "
                    f"the columns, the new values of {list(self._fitted)}."
                )
            )
        self._checked.add(tuple(columns))
