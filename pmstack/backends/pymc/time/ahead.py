"""The `Forecaster` of a PyMC model: its fitted rows, as predicted from some times before."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pmstack.backends.forecasting import Ahead, Sample
from pmstack.backends.protocols import RowFamilies
from pmstack.backends.pymc.graph import GraphValues, building, quiet, walk
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.new_rows import reproduction
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.row_axes import RowAxes
from pmstack.backends.pymc.time import feedback, row_data, soundness
from pmstack.backends.pymc.time.gaussian import GaussianAhead
from pmstack.backends.pymc.time.recursion import recursion_of
from pmstack.backends.pymc.time.steps import AllAtOnce, Feed, OneAtATime, Step, Steps, by_time
from pmstack.data.new_data import LagCoding
from pmstack.errors import InputError
from pmstack.runtime import Array, Floats, Positions, branch, some_draws

# Values in the paths of the origins that are simulated together.
_BATCH = 1 << 21


class ModelForecaster:
    """A `Forecaster`. `order` is the model's position of each of the fit's observations."""

    def __init__(
        self, outcomes: Outcomes, order: Positions, coding: LagCoding | None = None
    ) -> None:
        self.outcomes, self.fitted = outcomes, outcomes.fitted
        self.order, self.coding = order, coding
        self.name = self.fitted.names[0]

    def inputs(self) -> list[tuple[str | None, Array]]:
        return [(name, columns[self.order]) for name, columns in row_data.of(self.outcomes)]

    def require_terms_in_time(self) -> None:
        rv = self.outcomes.random.get(self.name)
        if rv is not None and kind_of(rv) in soundness.SUMMED and rv.ndim > 1:
            raise InputError(
                f"{self.name!r} has one term for each whole series, and none for each time. Write "
                "the panel with a term for each, its lags as inputs, and Fit(..., lags=)."
            )

    def other_outcomes(self, n_times: int) -> list[str]:
        model, draws = self.fitted.constrained, self.fitted.draws
        behind, found = set(ancestors([model[self.name]])), []
        for rv in (rv for rv in model.observed_RVs if rv not in behind):
            shared = behind.intersection(ancestors([rv]), model.free_RVs)
            lengths = [n for one in shared for n in draws[one.name].shape[1:]]
            is_in_time = n_times in self.fitted.observed(rv.name).shape
            if shared and (is_in_time or 2 * max(lengths, default=0) > n_times):
                found.append(rv.name)
        return found

    def ahead(self, times: Positions) -> Ahead | None:
        fitted, outcomes = self.fitted, self.outcomes
        if self.name not in outcomes.random:
            raise InputError(
                "its Potential may rest on earlier outcomes. Write it as an observed variable."
            )
        for any_axis in range(fitted.templates[0].ndim):
            feedback.require_none_in_priors(outcomes, any_axis)
        if fitted.joint:
            if feedback.own_lags(outcomes, 0):
                raise InputError(
                    "its joint likelihood has lags among its inputs. Write a term for each time."
                )
            return GaussianAhead(fitted, self.order)
        shape, own_times = fitted.templates[0].shape, times[np.argsort(self.order)]
        along = (
            a for a in range(len(shape)) if np.array_equal(own_times, np.indices(shape)[a].ravel())
        )
        if (axis := next(along, None)) is None and fitted.lags:
            raise InputError(
                "lags= needs one series in the order of time, or a table of series by time. Sort "
                "its rows, or give its outcome those two dims."
            )
        if outcomes.known[self.name].shape != shape:  # each row is a vector
            is_own = kind_of(outcomes.random[self.name]).startswith("Custom")
            if is_own or feedback.own_lags(outcomes, axis or 0):
                raise InputError(
                    "its rows are vectors that may rest on earlier ones, and pmstack cannot "
                    "simulate such paths. Use cv=pmstack.cv.LeaveFutureOut(...)."
                )
            return None
        with building, quiet():
            steps, is_by_lags = self._steps(shape, axis or 0)
        if steps.lags and axis is None:
            raise InputError("each of its rows rests on those before it. Sort them by time.")
        if not steps.lags:
            return None
        return SimulatedAhead(steps, self._values(steps.axis), self.order, is_by_lags)

    def _values(self, axis: int) -> Array:
        return by_time(self.outcomes.known[self.name][None], axis)

    def _steps(self, shape: tuple[int, ...], axis: int) -> tuple[Steps, bool]:
        """The outcome's, and whether each time rests on just the values at its lags."""
        outcomes, model = self.outcomes, self.fitted.constrained
        rv, inputs = outcomes.random[self.name], list(model.value_vars)
        observed = {
            outcomes.inputs[v.name]: pt.as_tensor(outcomes.known[v.name])
            for v in model.observed_RVs
        }
        draws = some_draws(self.fitted.draws, reproduction.checked_draws(self.fitted.n_draws))
        lags = feedback.own_lags(outcomes, axis)
        recursion = recursion_of(rv, shape, axis, GraphValues(outcomes.at_first_draw))
        if recursion is not None and not lags:
            recursion = recursion.with_graphs(walk.rewritten(recursion.graphs, observed))
            steps: Steps = OneAtATime(recursion, inputs, shape, axis)
            if soundness.reproduces_terms(outcomes, self.name, steps, draws, self._values(axis)):
                return steps, True
        names = list(lags) if self.coding is None else self.coding.inputs
        axes = RowAxes(outcomes.at_first_draw, {}, set(), set())
        for name in names:
            axes.follow_side_input([rv], outcomes.inputs[name], ())
        fed = {
            k: (feedback.placeholder(outcomes, k, axes.summaries), outcomes.known[k]) for k in names
        }
        hold = partial(axes.held, as_fitted=partial(walk.rewritten, replacements=observed))
        replacements = observed | {
            outcomes.inputs[name]: variable for name, (variable, _) in fed.items()
        }
        (rv,) = walk.rewritten([rv], replacements, hold)
        feed = None
        if feedback.used_inputs([rv], {name: variable for name, (variable, _) in fed.items()}):
            feed = Feed(sorted(set(lags.values())), fed, self.coding or feedback.plain_coding(lags))
        elif fed:
            (rv,) = walk.rewritten([outcomes.random[self.name]], observed)
        steps = AllAtOnce(rv, inputs, shape, axis, feed)
        sensitivity = feedback.Sensitivity(steps, draws, self._values(axis))
        soundness.require_given_only_the_past(sensitivity, self.name)
        return steps, sensitivity.rests_on_lags_alone()


class SimulatedAhead:
    """An `Ahead` that simulates the outcomes between an origin and its row.

    `values` are the outcome's, as `Steps` has them. Unless `is_by_lags`, each origin goes alone.
    """

    def __init__(self, steps: Steps, values: Array, order: Positions, is_by_lags: bool) -> None:
        self.steps, self.values, self.is_by_lags = steps, values, is_by_lags
        places = by_time(np.arange(values.size).reshape(1, *steps.shape), steps.axis)
        self._times, self._series = np.divmod(np.argsort(places, axis=None)[order], values.shape[2])

    @property
    def has_families(self) -> bool:
        return self.steps.translation is not None

    @property
    def families(self) -> RowFamilies:
        return self.steps.families

    def log_density(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        return self._each(lambda step: step.log_density(self.values), sample, rows, leads)

    def parameters(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        return self._each(Step.parameters, sample, rows, leads)

    def outcomes(self, sample: Sample, rows: Positions, leads: Positions) -> Floats:
        return self._each(lambda step: step.drawn, sample, rows, leads)

    def _each(
        self, ask: Callable[[Step], Array], sample: Sample, rows: Positions, leads: Positions
    ) -> Floats:
        draws, count, seed = sample
        times, series = self._times[rows], self._series[rows]
        starts = np.unique(times - leads)
        if starts[0] + 1 < (order := max(self.steps.lags)):
            raise InputError(f"its lags reach {order} times back. Raise min_train to that.")
        together = (
            max(1, _BATCH // (count * self.values.shape[2] * max(order, 1)))
            if self.is_by_lags
            else 1
        )
        answers, places = [], []
        for batch in np.split(starts, range(together, len(starts), together)):
            inside = np.isin(times - leads, batch)
            ahead = self.steps.ahead(
                draws,
                count,
                self.values,
                batch,
                int(leads[inside].max()),
                branch(seed, str(batch[0])),
            )
            for lead, step in enumerate(ahead, 1):
                if (wanted := np.flatnonzero(inside & (leads == lead))).size:
                    answers.append(
                        ask(step)[:, np.searchsorted(step.times, times[wanted]), series[wanted]]
                    )
                    places.append(wanted)
        return np.hstack(answers)[:, np.argsort(np.concatenate(places))].astype(float)
