"""`loo` and `Elpd`: how well one model predicts data that it has not seen."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pmstack.api.metrics import Metrics, metrics_of
from pmstack.api.prediction import Prediction
from pmstack.api.progress import with_progress
from pmstack.combine.held_out_models import HeldOutModels
from pmstack.combine.held_out_rows import HeldOutRows
from pmstack.cv.core import Estimate, Record, cross_validate
from pmstack.cv.loo import LOO
from pmstack.data import alignment, elpd_data
from pmstack.errors import InputError, about_model, warn
from pmstack.fits import Fit, FitData, as_fit, opened
from pmstack.methods.core import WeightedRecord
from pmstack.methods.fixed import Fixed
from pmstack.report import diagnosis, html, text
from pmstack.runtime import Seed, Seeds, VarName, progress


class Elpd:
    """One model's expected log pointwise predictive density, as `loo` and `stack` estimate it.

    It can stand for its fit in `stack`, which then computes and refits nothing. The pointwise
    attributes are DataArrays with the fit's own dims and coords.

    Examples
    --------
    >>> line, parabola = result.elpd["line"], result.elpd["parabola"]
    >>> parabola.elpd > line.elpd
    True
    >>> (parabola.elpd_i - line.elpd_i).dims
    ('row',)
    """

    def __init__(self, estimate: Estimate, fit: FitData, progressbar: bool = True) -> None:
        self._progressbar = progressbar
        self._estimate = estimate
        self._fit = fit

    @property
    def elpd(self) -> float:
        """The sum of `elpd_i`. Higher is better."""
        return self._estimate.elpd

    @property
    def se(self) -> float:
        """The standard error of `elpd` over data sets, allowing for points that go together."""
        return self._estimate.se

    @property
    def p(self) -> float:
        """The effective number of parameters: the in-sample log density less `elpd`."""
        return self._estimate.p

    @property
    def mcse(self) -> float:
        """The Monte Carlo error of `elpd`, allowing for the draws that its points share."""
        return self._estimate.mcse

    @property
    def elpd_i(self) -> xr.DataArray:
        """Each observation's held-out log density."""
        return self._pointwise("elpd_i")

    @property
    def pareto_k(self) -> xr.DataArray:
        """k̂ from PSIS, also where the point was then repaired; NaN where PSIS was not used."""
        return self._pointwise("pareto_k")

    @property
    def mcse_i(self) -> xr.DataArray:
        """The Monte Carlo error of each `elpd_i`."""
        return self._pointwise("mcse_i")

    @property
    def source(self) -> xr.DataArray:
        """Where each `elpd_i` is from: ``"psis"``, ``"integrated"``, ``"refit"``, ..."""
        return self._pointwise("source").astype(str)

    @property
    def reliable(self) -> xr.DataArray:
        """Whether each `elpd_i` can be trusted."""
        return self._pointwise("reliable")

    def held_out(self) -> Prediction:
        """Each row as this model predicts it without that row, as from `Stack.held_out`."""
        warn(self._rows.doubts)
        return Prediction(self._rows.models.record, self._rows, self._progressbar)

    @with_progress
    def metrics(
        self,
        names: Metrics = None,
        by: ArrayLike | None = None,
        *,
        prob: float = 0.9,
        times: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """`Stack.metrics` of this model alone: each ``value`` and its ``se``, by ``metric``."""
        return metrics_of(self._rows.trial(None), names, by, prob, times)

    @cached_property
    def _rows(self) -> HeldOutRows:
        """As those of a stack of this one model."""
        name = self._fit.name or "model"
        units = alignment.by_label({name: self._estimate.units})
        alone = Record.from_estimates(
            {name: self._fit}, {name: self._estimate}, units, Seeds(0, False)
        )
        return HeldOutRows(HeldOutModels(WeightedRecord.from_method(alone, Fixed(), "equal")), name)

    def to_arviz(self) -> Any:
        """The installed ArviZ's ``ELPDData``, with k̂ = 0 where repaired, as in `az.reloo`."""
        estimate = self._estimate
        pareto_k = self.pareto_k.where(~estimate.units.wrap(estimate.repaired, "repaired"), 0.0)
        warned = not estimate.reliable.all()
        values = elpd_data.HeldOut(
            self.elpd_i, estimate.scheme, pareto_k, self.p, estimate.n_draws, warned
        )
        return elpd_data.to_arviz(values, self.se, estimate.k_threshold)

    def _pointwise(self, name: str) -> xr.DataArray:
        return self._estimate.units.wrap(getattr(self._estimate, name), name)

    def __repr__(self) -> str:
        return text.elpd_text(self._estimate)

    def _repr_html_(self) -> str:
        return html.elpd_html(self._estimate)


def loo(
    fit: object,
    *,
    var_name: VarName = None,
    r_eff: ArrayLike | None = None,
    max_refits: int = 20,
    moment_match: bool = False,
    threads: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    integrate: bool | None = None,
    max_integrated: int = 1000,
) -> Elpd:
    """Leave-one-out cross-validation of one model by PSIS, repaired where that is unreliable.

    `r_eff`, `integrate`, `max_integrated`, `max_refits`, `moment_match` and `threads` are as for
    `pmstack.cv.LOO`.

    Parameters
    ----------
    fit : Fit
        Or anything that it takes as `data`.
    var_name : str or list of str, optional
        Which observed variables to score, where there are several.
    random_seed : int or Generator, optional
        For the repairs.
    progressbar : bool
        Show the progress of long work in a terminal or notebook.

    Warns
    -----
    ReliabilityWarning
        If points stay unreliable.

    Examples
    --------
    >>> elpd = pmstack.loo(fits["parabola"])
    >>> elpd.elpd_i.shape, bool(elpd.reliable.all())
    ((40,), True)
    """
    scheme = LOO(r_eff=r_eff, max_refits=max_refits, moment_match=moment_match, threads=threads)
    scheme = replace(scheme, integrate=integrate, max_integrated=max_integrated)
    with progress.showing(progressbar):
        seeds = Seeds.from_random_seed(random_seed)
        fits, finished = open_all({"": as_fit(fit)}, var_name, named=False)
        estimate = cross_validate(scheme, fits, seeds, finished)[""]
    warn([sentence.text for sentence in diagnosis.concerns({None: estimate})])
    return Elpd(estimate, fits[""], progressbar)


def open_all(
    given: Mapping[str, Fit], var_name: VarName, named: bool = True
) -> tuple[dict[str, FitData], dict[str, Estimate]]:
    """Every fit, opened; and the estimates of those that came as an `Elpd`."""
    fits, finished = {}, {}
    for name, fit in given.items():
        if (parts := unpacked(fit)) is None:
            fits[name] = opened(fit, name if named else None, var_name)
        else:
            with about_model(name if named else None):
                _require_bare(fit)
            fits[name], finished[name] = parts
    return fits, finished


def unpacked(fit: Fit) -> tuple[FitData, Estimate] | None:
    """What is in an `Elpd` that stands for a fit."""
    elpd = fit.data
    return (elpd._fit, elpd._estimate) if isinstance(elpd, Elpd) else None


def _require_bare(fit: Fit) -> None:
    for field in fields(fit)[1:]:
        if getattr(fit, field.name) is not None:
            raise InputError(
                f"an Elpd is finished, so {field.name}= comes too late. Give it to the Fit that "
                "the Elpd is computed from."
            )
