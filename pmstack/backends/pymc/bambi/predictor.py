"""The `Predictor` of a Bambi model: by its formula, from a data frame."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.protocols import Names, Prepared
from pmstack.backends.pymc.bambi import groups, private
from pmstack.backends.pymc.bambi.response import Response
from pmstack.backends.pymc.graph import building, quiet
from pmstack.backends.pymc.new_rows import reproduction
from pmstack.backends.pymc.predictor import dim_names
from pmstack.data import Container, NewData, axis_key, generations
from pmstack.errors import InputError, first_line
from pmstack.montecarlo import log_sum_exp
from pmstack.psis.matrix import batches_of_draws
from pmstack.runtime import SAMPLE_DIMS, Array, Positions, branch, some_draws


class BambiPredictor:
    """A `Predictor`, for the columns that the model's formula names."""

    takes_frames = True

    def __init__(self, response: Response) -> None:
        self.response, self.fitted = response, response.fitted
        self.n_chains, self.n_draws = self.fitted.n_chains, self.fitted.n_draws
        columns = set(self.fitted.spec.data.columns)
        self.names = Names(columns, dim_names(self.fitted), [[response.column]])

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        return {axis_key(self.fitted.names, 0, 0): len(self._frame(new))}

    def prepare(self, new: NewData) -> Prepared:
        frame = self._frame(new)
        _require_inputs(self.response, frame)
        if not self._reproduced:
            if self.response.column not in self.fitted.spec.data:
                raise InputError(
                    f"its outcome, {self.response.text}, comes out otherwise for some rows than "
                    "for all. Compute it as a column before the model, and fit the model with "
                    "that."
                )
            raise reproduction.failure(self._suspects())
        if not any(name in self.fitted.posterior for name in new.redraw):
            return _PreparedFrame(self, frame, new)
        parts = groups.split_by_new_levels(self.fitted, self.response.rows, frame)
        labels = np.asarray(new.coords.get("__obs__", frame.index))
        prepared = [
            _PreparedFrame(
                self,
                frame.iloc[part.rows],
                replace(new, coords={"__obs__": labels[part.rows]}),
                part.new_levels,
            )
            for part in parts
        ]
        return _PreparedParts(prepared, [part.rows for part in parts])

    @cached_property
    def _reproduced(self) -> bool:
        """Whether fitted rows, sent as new ones, get their fitted terms."""
        n = self.fitted.n_obs
        return all(self._reproduces(rows) for rows in reproduction.trials(np.arange(n), n))

    def _reproduces(self, rows: Positions) -> bool:
        at = reproduction.checked_draws(self.fitted.n_draws)
        frame = self.response.rows.iloc[rows]
        expected = self.fitted.log_likelihood(some_draws(self.fitted.draws, at), len(at), rows)
        actual = _PreparedFrame(self, frame, NewData({}, frame, {})).terms(None, at, 0)
        return reproduction.reproduces(actual.values[0], expected)

    def _suspects(self) -> list[str]:
        """The columns inside a call in the formula: only those can depend on other rows."""
        text = " ".join(self.fitted.spec.formula.get_all_formulas())
        calls = " ".join(re.findall(r"[\w.]\(.*?\)|{.*?}", text))
        return [
            name
            for name in sorted(self.response.used())
            if re.search(rf"\b{re.escape(name)}\b", calls)
        ]

    def _frame(self, new: NewData) -> pd.DataFrame:
        if new.frame is not None:
            return new.frame
        columns = {k: np.atleast_1d(v) for k, v in new.inputs.items() if k in self.names.inputs}
        try:
            return pd.DataFrame(columns)
        except ValueError as error:
            raise InputError(
                f"the new data do not form a table ({error}). Pass a DataFrame."
            ) from error


class _PreparedParts:
    """A `Prepared` for a frame with new groups, whose `rows` are shared out among `parts`."""

    def __init__(self, parts: list["_PreparedFrame"], rows: list[Positions]) -> None:
        self.parts = parts
        self.rows = rows
        self.frame_order = np.argsort(np.concatenate(rows))

    @property
    def templates(self) -> list[xr.DataArray]:
        return [self._joined([part.templates[0] for part in self.parts])]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        draws = [part.draw(positions, seed, number)[0] for number, part in enumerate(self.parts)]
        return [np.concatenate(draws, axis=1)[:, self.frame_order]]

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        if outcomes is not None and outcomes[0].shape[:1] != self.frame_order.shape:
            raise InputError(
                f"observed= needs a value for each of the {len(self.frame_order)} rows."
            )
        by_part = (None if outcomes is None else [outcomes[0][rows]] for rows in self.rows)
        return [
            self._joined(
                [part.log_density(y, seed)[0] for part, y in zip(self.parts, by_part, strict=True)]
            )
        ]

    def _joined(self, arrays: list[xr.DataArray]) -> xr.DataArray:
        return xr.concat(arrays, "__obs__").isel(__obs__=self.frame_order)


class _PreparedFrame:
    """A `Prepared` for one data frame, which predicts through Bambi's own methods.

    `new_levels` has the number of the rows' level for each factor in which they are new.
    """

    def __init__(
        self,
        predictor: BambiPredictor,
        frame: pd.DataFrame,
        new: NewData,
        new_levels: dict[str, int] | None = None,
    ) -> None:
        self.fitted = predictor.fitted
        self.response = predictor.response
        self.frame = frame
        self.rows = np.asarray(new.coords.get("__obs__", frame.index))
        self.new_groups = any(name in self.fitted.posterior for name in new.redraw)
        self.new_levels = new_levels or {}

    @cached_property
    def templates(self) -> list[xr.DataArray]:
        return [self._predict(np.zeros(1, np.intp), 0).isel(chain=0, draw=0, drop=True)]

    def draw(self, positions: Positions, seed: int, part: int = 0) -> list[Array]:
        return [self._predict(positions, seed, part).values[0]]

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        count = self.fitted.n_draws
        totals = []
        for positions in batches_of_draws(count, len(self.frame)):
            terms = self.terms(outcomes[0] if outcomes else None, positions, seed)
            totals.append(log_sum_exp(terms.values[0], axis=0))
        total = log_sum_exp(np.array(totals), axis=0) - np.log(count)
        return [terms.isel(chain=0, draw=0, drop=True).copy(data=total)]

    def terms(self, outcome: Array | None, positions: Positions, seed: int) -> xr.DataArray:
        """The log likelihood of the rows under some draws."""
        response = self.response
        coded = response.coded(self.frame, outcome)
        if response.kind == "censored" and (
            lacking := response.used(response.text) - {*self.frame, response.column}
        ):
            raise InputError(
                f"its density needs to know how each row is censored. Add {sorted(lacking)}."
            )
        frame = response.completed(self.frame, coded)
        spec = response.family(frame)
        given = {} if coded is None or response.has_trials else {"y": coded}

        def log_likelihood(fit: Container) -> xr.DataArray:
            options = {"sample_new_groups": self.new_groups, "random_seed": seed}
            fit = spec.predict(fit, data=frame, inplace=False, **options)
            return spec.family.log_likelihood(
                model=spec, posterior=fit.posterior, data=frame, **given
            )

        return self._call(log_likelihood, positions, seed)

    def _predict(self, positions: Positions, seed: int, part: int = 0) -> xr.DataArray:
        options = {
            "kind": "response",
            "sample_new_groups": self.new_groups,
            "random_seed": branch(seed, str(part)),
        }
        frame = self.response.completed(self.frame, None)
        spec = self.response.family(frame)

        def predict(fit: Container) -> xr.DataArray:
            fit = spec.predict(fit, data=frame, inplace=False, **options)
            return fit["posterior_predictive"][self.fitted.names[0]]

        return self._call(predict, positions, seed)

    def _call(
        self, function: Callable[[Container], xr.DataArray], positions: Positions, seed: int
    ) -> xr.DataArray:
        """Apply `function` to a container with just these posterior draws."""
        posterior = self.fitted.posterior.drop_dims("__obs__", errors="ignore")
        chain, draw = np.divmod(positions, posterior.sizes["draw"])
        picked = posterior.drop_vars(SAMPLE_DIMS, errors="ignore").isel(
            chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)
        )
        picked = picked.rename(sample="draw").assign_coords(draw=np.arange(len(positions)))
        picked = picked.assign(groups.from_the_prior(self.fitted, self.new_levels, positions, seed))
        fit = generations.container({"posterior": picked.expand_dims(chain=[0])})
        try:
            held = private.summaries_held(self.fitted.spec, self.response.rows)
            with building, quiet(), held:
                result: xr.DataArray = function(fit)
        except (KeyError, ValueError) as error:
            terms = list(groups.factors_by_term(self.fitted))
            remedy = f"To allow groups that were not fitted, pass redraw={terms}."
            raise InputError(
                f"Bambi cannot use the new data ({first_line(error)}). Give each column its fitted "
                f"type and levels. {remedy if terms and not self.new_groups else ''}".strip()
            ) from error
        array = result.rename(self.fitted.names[0]).transpose(*SAMPLE_DIMS, "__obs__", ...)
        if array.isnull().any():
            raise InputError("the new data have missing values. Drop or fill those rows.")
        return array.assign_coords(__obs__=self.rows)


def _require_inputs(response: Response, frame: pd.DataFrame) -> None:
    """Refuse a missing column or value, which Bambi can turn into a prediction of 0."""
    trials = response.used(response.text) - {response.column} if response.has_trials else set()
    for name in sorted(response.used() | trials):
        if name not in frame:
            raise InputError(f"it also needs the input {name!r} for the new rows. Add that column.")
        if (missing := frame[name].isna()).any():
            raise InputError(
                f"the new {name!r} has no value in row {missing.idxmax()}. Drop or fill that row."
            )
