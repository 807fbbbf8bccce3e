"""`BambiBackend`: where a Bambi model's protocols differ from those of its PyMC model."""

import copy
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.forecasting import Forecaster
from pmstack.backends.offers import Supplied
from pmstack.backends.protocols import Describer, Fingerprint
from pmstack.backends.pymc.backend import ModelBackend
from pmstack.backends.pymc.bambi import private
from pmstack.backends.pymc.bambi.fitted import FittedBambi
from pmstack.backends.pymc.bambi.predictor import BambiPredictor
from pmstack.backends.pymc.graph import quiet
from pmstack.backends.pymc.model.fingerprint import ModelFingerprint
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.errors import InputError
from pmstack.runtime import Array, Positions


class BambiBackend(ModelBackend):
    """The back end of a Bambi model, which predicts by its formula.

    `spec` is a shallow copy of the user's model, so that building it leaves theirs alone.
    """

    unchecked: FittedBambi

    def __init__(self, supplied: Supplied) -> None:
        self.spec = copy.copy(supplied.model)
        if not self.spec.built:
            with quiet():
                self.spec.build()
        super().__init__(private.pymc_model(self.spec), supplied)

    def column(self, name: str) -> Array | None:
        """A column of the fitted rows of its data frame."""
        frame = self.fitted.rows
        if name not in frame or len(frame) != len(self.order):
            return None
        return np.asarray(frame[name])[self.order]

    def frame_rows(self) -> tuple[pd.Index, Positions] | None:
        kept = self.unchecked.kept
        return (self.spec.data.index, kept[self.order]) if len(kept) == len(self.order) else None

    def _with_draws(self, names: list[str], posterior: xr.Dataset) -> FittedModel:
        return FittedBambi(self.spec, names, posterior)

    def _require_same_data(self) -> None:
        if "modeling_interface" not in self.unchecked.posterior.attrs:
            raise InputError(
                "its posterior was not made by Bambi, which moves the intercept after sampling. "
                "Pass what model.fit() returned, or pass model.backend.model as the model."
            )
        super()._require_same_data()

    @cached_property
    def fitted(self) -> FittedBambi:
        with private.reading():
            self._require_fits_own_model()
        return self.unchecked

    @cached_property
    def predictor(self) -> BambiPredictor:
        return BambiPredictor(self.fitted, self.order)

    @cached_property
    def describer(self) -> Describer:
        return self.predictor

    @cached_property
    def forecaster(self) -> Forecaster:
        return self.predictor

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """Its new data name their groups, so the order of the labels does not matter."""
        inputs = {name: np.asarray(self.fitted.rows[name]) for name in self.fitted.input_columns}
        return ModelFingerprint(self.fitted, inputs, by_position=False)
