"""Bambi models predict by their formula, from a data frame."""

import re
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.protocols import Prepared
from pmstack.backends.pymc import graphs
from pmstack.backends.pymc.bambi_draws import FittedBambi
from pmstack.backends.pymc.input_values import like_old
from pmstack.backends.pymc.predictor import ModelPredictor
from pmstack.data import Container, NewData, axis_key, generations
from pmstack.errors import InputError, first_line
from pmstack.montecarlo import log_sum_exp
from pmstack.psis.matrix import batches_of_draws
from pmstack.runtime import SAMPLE_DIMS, Array, Positions

# A group-specific term, such as 1|site, and not its scale, its offset or a transform of those.
_GROUP_TERM = re.compile(r".+\|.+(?<!_sigma)(?<!_offset)(?<!__)")


class BambiPredictor(ModelPredictor):
    fitted: FittedBambi
    takes_frames = True

    def column(self, name: str) -> Array | None:
        """Of its data frame, unless Bambi dropped rows of that."""
        frame = self.fitted.spec.data
        if name not in frame or len(frame) != len(self.order):
            return None
        return np.asarray(frame[name])[self.order]

    def input_names(self) -> set[str]:
        return set(self.fitted.spec.data.columns)

    def outcome_names(self) -> list[list[str]]:
        response = self.fitted.spec.formula.main.partition("~")[0]
        return [[response.partition("[")[0].strip()]]  # y['yes'] is the column y

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        return {axis_key(self.fitted.names, 0, 0): len(self._frame(new))}

    def prepare(self, new: NewData) -> Prepared:
        return _OnFrame(self, self._frame(new), new)

    def _frame(self, new: NewData) -> pd.DataFrame:
        if new.frame is not None:
            return new.frame
        columns = {k: np.atleast_1d(v) for k, v in new.inputs.items() if k in self.input_names()}
        try:
            return pd.DataFrame(columns)
        except ValueError as error:
            raise InputError(
                f"the new data do not form a table ({error}). Pass a DataFrame."
            ) from error


class _OnFrame:
    """`Prepared`, through Bambi's own methods."""

    def __init__(self, predictor: BambiPredictor, frame: pd.DataFrame, new: NewData) -> None:
        self.predictor, self.fitted, self.frame = predictor, predictor.fitted, frame
        self.rows = np.asarray(new.coords.get("__obs__", frame.index))
        self.new_groups = any(name in self.fitted.posterior for name in new.redraw)
        _require_inputs(self.fitted, frame)
        self.templates = [self._predict(np.array([0]), 0).isel(chain=0, draw=0, drop=True)]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        return [self._predict(positions, seed).values[0]]

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        spec, count = self.fitted.spec, self.fitted.n_draws
        if re.match(r"\s*(censored|truncated|weighted)\(", spec.formula.main):
            raise InputError(
                "Bambi's density of new data ignores censoring, truncation and weights. Score the "
                "draws of predict() instead."
            )
        coded = self._coded(outcomes)

        def log_likelihood(fit: Container) -> xr.DataArray:
            options = {"sample_new_groups": self.new_groups, "random_seed": seed}
            fit = spec.predict(fit, data=self.frame, inplace=False, **options)
            return spec.family.log_likelihood(
                model=spec, posterior=fit.posterior, data=self.frame, **coded
            )

        totals = []
        for positions in batches_of_draws(count, len(self.frame)):
            terms = self._call(log_likelihood, positions)
            totals.append(log_sum_exp(terms.values[0], axis=0))
        total = log_sum_exp(np.array(totals), axis=0) - np.log(count)
        return [terms.isel(chain=0, draw=0, drop=True).copy(data=total)]

    def _coded(self, outcomes: list[Array] | None) -> dict[str, Array]:
        """The new outcome as the model has it. Bambi would number its levels from the new rows."""
        ((column,),), spec = self.predictor.outcome_names(), self.fitted.spec
        if outcomes is None and column not in spec.data:
            return {}  # a function of columns, which Bambi evaluates
        if outcomes is None and column not in self.frame:
            raise InputError(f"the new data lack its outcome, {column!r}. Add that column.")
        given = self.frame[column] if outcomes is None else outcomes[0]
        values = pd.Series(given if np.ndim(given) == 1 else [np.nan])
        modelled = self.fitted.observed(self.fitted.names[0])
        raw = spec.data[column].dropna() if column in spec.data else modelled
        if len(raw) == len(modelled) and not np.array_equal(raw, modelled):
            values = values.astype(object).map(dict(zip(raw, modelled.tolist(), strict=True)))
        values = pd.to_numeric(values, errors="coerce")
        if len(values) != len(self.frame) or values.isna().any():
            raise InputError(
                f"the new {column!r} needs a value for each of the {len(self.frame)} rows: a "
                "number, or a level that was fitted."
            )
        return {"y": like_old(column, values.to_numpy(), modelled)}

    def _predict(self, positions: Positions, seed: int) -> xr.DataArray:
        options = {"kind": "response", "sample_new_groups": self.new_groups, "random_seed": seed}

        def predict(fit: Container) -> xr.DataArray:
            fit = self.fitted.spec.predict(fit, data=self.frame, inplace=False, **options)
            return fit["posterior_predictive"][self.fitted.names[0]]

        return self._call(predict, positions)

    def _call(
        self, function: Callable[[Container], xr.DataArray], positions: Positions
    ) -> xr.DataArray:
        """Apply `function` to a container with just these posterior draws."""
        posterior = self.fitted.posterior.drop_dims("__obs__", errors="ignore")
        chain, draw = np.divmod(positions, posterior.sizes["draw"])
        picked = posterior.drop_vars(SAMPLE_DIMS, errors="ignore").isel(
            chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)
        )
        picked = picked.rename(sample="draw").assign_coords(draw=np.arange(len(positions)))
        fit = generations.container({"posterior": picked.expand_dims(chain=[0])})
        try:
            with graphs.quiet():
                result: xr.DataArray = function(fit)
        except (KeyError, ValueError) as error:
            terms = [name for name in map(str, posterior) if _GROUP_TERM.fullmatch(name)]
            remedy = f"To allow groups that were not fitted, pass redraw={terms}."
            raise InputError(
                f"Bambi cannot use the new data ({first_line(error)}). Give each column its fitted "
                f"type and levels. {remedy if terms and not self.new_groups else ''}".strip()
            ) from error
        array = result.rename(self.fitted.names[0]).transpose(*SAMPLE_DIMS, "__obs__", ...)
        if array.isnull().any():
            raise InputError("the new data have missing values. Drop or fill those rows.")
        return array.assign_coords(__obs__=self.rows)


def _require_inputs(fitted: FittedBambi, frame: pd.DataFrame) -> None:
    """Bambi can turn a missing value into a prediction of 0."""
    from formulae import model_description  # which comes with Bambi

    spec = fitted.spec
    sides = (formula.partition("~")[2] for formula in spec.formula.get_all_formulas())
    used = set().union(*(model_description(side).var_names for side in sides))
    for name in sorted(used.intersection(spec.data.columns)):
        if name not in frame:
            raise InputError(f"it also needs the input {name!r} for the new rows. Add that column.")
        if (missing := frame[name].isna()).any():
            raise InputError(
                f"the new {name!r} has no value in row {missing.idxmax()}. Drop or fill that row."
            )
