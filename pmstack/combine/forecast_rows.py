"""`ForecastRows`: the rows that follow the fitted ones, and their leads."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.combine.at_rows import AtRows
from pmstack.combine.trial import Trial
from pmstack.data import Alignment, Observations
from pmstack.fits.timeline import Timeline
from pmstack.runtime import Array, Positions

LEAD = "lead"


@dataclass(eq=False)
class ForecastRows(AtRows):
    """`leads` has one for each new place along the dim of time. `fitted` lines up the fits."""

    timeline: Timeline = field(kw_only=True)
    fitted: Alignment = field(kw_only=True)
    leads: Positions = field(kw_only=True)

    title = "Forecast"
    mean_in_words = "The mean, given the parameters and any simulated path to it,"

    def trial(self, observed: ArrayLike | None) -> Trial:
        trial = super().trial(observed)
        sentence = "Forecasts from one origin err together, so se and dse are too small."
        return replace(trial, remarks=(sentence,))

    def _labels(self, layout: Observations, values: Any, argument: str) -> Array:
        assert self.new is not None
        assert self.new.future is not None
        if isinstance(values, str) and values not in self.new.inputs:
            future, dims = self.new.future, layout.template.dims
            dim = dims[future.axis_in(dims)]
            known = {LEAD: self.leads, self.timeline.name: future.labels}
            if known.get(values) is not None:
                values = xr.DataArray(np.asarray(known[values]), dims=[dim])
        return super()._labels(layout, values, argument)
