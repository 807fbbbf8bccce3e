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

from pmstack.backends.protocols import Backend, Describer, Names, Predictor, Supplied
from pmstack.backends.pymc import packages
from pmstack.backends.pymc.packages import held, marketing
from pmstack.data import NewData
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
        and hasattr(builder.idata, "fit_data")
        and not marketing.recognises(supplied)
    )


def extend(backend: Backend, supplied: Supplied) -> Backend:
    from pmstack.backends.pymc.model.copies import private_copy

    builder, frame = _rebuilt(supplied.model)
    model = private_copy(builder.model)
    held.drop_predictions(supplied.groups, *held.DATA)
    with held.advising(_AS_IT_STANDS):
        own = packages.protocols(model, replace(supplied, model=model))
    predictor = cache(partial(BuilderPredictor, own, builder, frame))
    return backend | own | Backend({Predictor: predictor, Describer: predictor})


def _rebuilt(original: Any) -> tuple[Any, pd.DataFrame]:
    """A copy that has built its model as `fit` does, and the fitted inputs."""
    from pmstack.backends.pymc.graph import building, quiet

    try:
        shared = {id(original.idata): original.idata, id(original.model): None}
        builder, frame = copy.deepcopy(original, shared), held.fitted_frame(original)
        assert frame is not None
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
    return builder, frame


def _terms(model: Any) -> set[str]:
    return {variable.name for variable in (*model.basic_RVs, *model.potentials)}


class BuilderPredictor(held.ByColumns):
    """For the columns of the fitted `frame`. Data that have none of them name its `pm.Data`."""

    def __init__(self, backend: Backend, builder: Any, frame: pd.DataFrame) -> None:
        super().__init__(backend)
        self.builder, self.frame = builder, frame
        self._fitted = self._read_inputs()
        self._checked: set[tuple[Hashable, ...]] = set()

    @cached_property
    def names(self) -> Names:
        own, columns = self.predictor.names, list(map(str, self.frame))
        axes = {**own.axes, **{column: {0: 0} for column in columns}}
        return own._replace(inputs=own.inputs | set(columns), axes=axes)

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        return self.predictor.lengths(self.coded(new))

    def fitted_inputs(self) -> dict[str, Array]:
        return {str(name): np.asarray(column) for name, column in self.frame.items()}

    def coded(self, new: NewData) -> NewData:
        if not (columns := [name for name in self.frame if str(name) in new.inputs]):
            return new
        self._require_by_row(columns)
        given = {name: np.atleast_1d(new.inputs[str(name)]) for name in columns}
        inputs = self._inputs_at(given if new.frame is None else new.frame[columns])
        outcomes = {name for names in self.names.outcomes for name in names}
        return replace(new, inputs={k: v for k, v in new.inputs.items() if k in outcomes} | inputs)

    def _read_inputs(self) -> dict[str, Array]:
        from pmstack.backends.pymc.graph import constant_value

        model = self.builder.model
        return {name: constant_value(model[name]) for name in self.describer.fitted_inputs()}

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
