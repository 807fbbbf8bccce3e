"""Build a model's graph for new rows, and validate it on some of the fitted ones."""

import numpy as np
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import Graph, GraphValues, quiet
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.model.log_terms import log_density, terms_of
from pmstack.backends.pymc.new_rows import redraw, reproduction
from pmstack.backends.pymc.new_rows.new_graph import NewGraph
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.prior import Prior
from pmstack.backends.pymc.new_rows.request import Request, Setting, anew
from pmstack.backends.pymc.new_rows.row_axes import Misfit, RowAxes
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Draws, Positions, some_draws

# A process at a fitted row is its fitted value only up to the jitter in its covariance.
_WITH_JITTER = 0.05
_WITHOUT_JITTER = 1e-4


class RowsNotSeparate(InputError):
    """A model cannot predict rows by themselves. It may still go on to them in time."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} For rows that follow the fitted ones in time, use forecast().")


class Validation:
    """The check that fitted rows, sent through a `NewGraph` as new ones, get their fitted terms."""

    def __init__(self, outcomes: Outcomes, request: Request) -> None:
        self.outcomes = outcomes
        self.request = request
        self.groups = request.groups
        self.fitted = outcomes.fitted
        self.axes = dict(request.axes)

    def validated_graph(self) -> NewGraph:
        """The graph for the request, or an error that says why it would predict wrongly."""
        try:
            self._refuse_dependent_rows()
            redraw.require_sound(self.outcomes, self.request)
            return self._reproducing_graph()
        except InputError as error:
            raise RowsNotSeparate(str(error)) from error

    def _reproducing_graph(self) -> NewGraph:
        try:
            row_axes = self._find_row_axes()
            graph = NewGraph(self.outcomes, self.request, row_axes)
            # A process at nearly all its own rows again would have a singular covariance.
            n_trials = 2 if row_axes.processes or graph.noises or self.fitted.joint else 3
            if not all(self._reproduces(graph, trial) for trial in range(n_trials)):
                raise reproduction.failure(self._suspects(row_axes))
        except InputError:
            raise
        except Misfit as misfit:
            raise self._explain_misfit(misfit.stale, misfit.__cause__ or misfit) from misfit
        except Exception as error:
            scored = [self.outcomes.random[name] for name in self.fitted.names]
            raise self._explain_misfit(scored, error) from error
        return graph

    def _refuse_dependent_rows(self) -> None:
        """Refuse a joint likelihood that is no Gaussian process, and new values that are lagged."""
        for name in self.fitted.joint:
            if kind_of(self.outcomes.random[name]) != "MvNormalRV":
                raise InputError(
                    f"each row of {name!r} depends on its neighbours, and only a Gaussian process "
                    "can be had at any new rows."
                )
        if lagged := [name for name in self.outcomes.lagged if name in self.request.given]:
            raise reproduction.failure(lagged)

    def _suspects(self, row_axes: RowAxes) -> list[str]:
        """The resized inputs behind the first value that went astray, or else behind any."""
        astray = row_axes.astray
        variables = list(self.outcomes.random.values()) if astray is None else [astray]
        inputs, _ = self.outcomes.names_behind(variables)
        return [name for name in inputs if name in self.axes]

    def _fitted_values(self, name: str) -> Array:
        """An input's fitted values, or a parameter's first draw."""
        known = self.outcomes.known
        return known[name] if name in known else self.fitted.draws[name][0]

    def _picks(self, trial: int) -> dict[int, Positions]:
        """The trial's rows for each fitted length: only rows in which nothing was imputed."""
        selection = self.outcomes.selection
        picks = {}
        for name in (name for name in self.fitted.names if name in self.axes):
            for total in (self._fitted_values(name).shape[axis] for axis in self.axes[name]):
                complete = np.ones(total, bool)
                for other, axes in self.axes.items():
                    values = np.moveaxis(self._fitted_values(other), axes[0], 0)
                    if selection and len(values) == selection.total:
                        values = values[selection.rows]
                    if len(values) == total and values.dtype.kind == "f":
                        complete &= ~np.isnan(values.reshape(total, -1)).any(axis=1)
                picks[total] = reproduction.trials(np.flatnonzero(complete), total)[trial]
        if selection and len(selection.rows) in picks:
            picks[selection.total] = selection.rows[picks[len(selection.rows)]]
        return picks

    def _at_picked_rows(
        self, name: str, values: Array, picks: dict[int, Positions], lead: int = 0
    ) -> Array:
        """A variable's values at a trial's rows, with one more group where groups are added.

        `lead` counts the axes, such as that of the draws, that come before the variable's own.
        """
        dims = self.fitted.dims(name, self._fitted_values(name))
        for axis in self.axes.get(name, ()):
            if axis + lead < values.ndim:
                total = values.shape[axis + lead]
                at = np.r_[:total, 0] if dims[axis] in self.groups else picks[total]
                values = values.take(at, axis + lead)
        return values

    def _lengths(self, picks: dict[int, Positions]) -> dict[str, int]:
        """The length that a trial gives each resized dim."""
        lengths = self.fitted.constrained.dim_lengths
        totals = {dim: int(lengths[dim].get_value()) for dim in self.request.dims}
        return {
            d: n + 1 if d in self.groups else len(picks.get(n, range(n))) for d, n in totals.items()
        }

    def _find_row_axes(self) -> RowAxes:
        """Find which values have rows, by running the model at the first trial's rows."""
        outcomes = self.outcomes
        picks = self._picks(0)
        rows = GraphValues()
        for name in self.axes:
            variable = (
                outcomes.inputs[name] if name in outcomes.inputs else outcomes.parameter(name)
            )
            rows[variable] = self._at_picked_rows(name, self._fitted_values(name), picks)
        for name, draws in self.fitted.draws.items():
            if outcomes.is_process(name, self.axes) and name not in self.request.redrawn:
                rows[outcomes.parameter(name)] = draws[0][picks[len(draws[0])]]
        dims = self.fitted.constrained.dim_lengths
        lengths = GraphValues(
            (dims[d], np.array(n, dims[d].dtype)) for d, n in self._lengths(picks).items()
        )
        skipped = outcomes.selection.fixed if outcomes.selection and picks else set()
        names = [*self.fitted.names, *self.request.redrawn]
        names += [name for name in self.fitted.draws if outcomes.is_process(name, self.axes)]
        row_axes = RowAxes(outcomes.at_first_draw, picks, skipped, outcomes.white)
        row_axes.follow([outcomes.random[name] for name in names], rows, lengths)
        for name in sorted(set(self.request.given) - set(self.axes)):
            outputs = [outcomes.random[name] for name in self.fitted.names]
            row_axes.follow_side_input(outputs, outcomes.inputs[name], rows)
        try:
            return row_axes.follow(list(outcomes.observed.values()), rows, lengths)
        except Misfit:  # it can still be given as it is
            return row_axes

    def _reproduces(self, graph: NewGraph, trial: int) -> bool:
        """Whether one trial's rows get their fitted terms, and their fitted outcomes."""
        fitted = self.fitted
        picks = self._picks(trial)
        setting = self._setting(picks)
        draws = some_draws(fitted.draws, reproduction.checked_draws(fitted.n_draws))
        expected = self._fitted_terms(draws, picks)
        fitted_draws = dict(draws)
        for name in self.request.redrawn:
            draws[anew(name)] = self._at_picked_rows(name, draws[name], picks, lead=1)
        outputs = list(graph.terms)
        for at, name in enumerate(fitted.names):
            if name in fitted.joint:
                outputs[at], expected[at] = self._prior_check(graph, name, draws, picks)
        for noise in graph.noises:
            draws[noise.name] = np.zeros((reproduction.DRAWS, graph.noise_size(setting)))
        with graph.at(setting):
            if fitted.joint:
                actual = self._evaluate(graph, outputs, draws)
            else:
                actual = graph.density(draws, reproduction.DRAWS)
            for name, coded in zip(fitted.names, graph.observed, strict=True):
                if graph.needs([coded]):
                    actual.append(self._evaluate(graph, [coded], draws)[0][0])
                    expected.append(self._at_picked_rows(name, self._fitted_values(name), picks))
            for name in self.request.redrawn:
                if name in self.axes and not graph.sums_to_zero(name):
                    self._require_same_prior(graph, name, fitted_draws, draws, picks)
        tolerance = _WITH_JITTER if graph.noises else _WITHOUT_JITTER
        return all(
            reproduction.reproduces(new, old, tolerance)
            for new, old in zip(actual, expected, strict=True)
        )

    def _setting(self, picks: dict[int, Positions]) -> Setting:
        """The picked rows of the fitted data, as if they were new."""
        values = {
            name: self._at_picked_rows(name, self._fitted_values(name), picks)
            for name in self.axes
            if name in self.outcomes.known
        }
        shapes = {
            name: self._at_picked_rows(name, template.values, picks).shape
            for name, template in zip(self.fitted.names, self.fitted.templates, strict=True)
        }
        for name in self.request.redrawn:
            shapes[name] = self._at_picked_rows(name, self._fitted_values(name), picks).shape
        return Setting(values, self._lengths(picks), shapes)

    def _require_same_prior(
        self, graph: NewGraph, name: str, fitted: Draws, draws: Draws, picks: dict[int, Positions]
    ) -> None:
        """Refuse a redrawn parameter whose picked elements do not get their fitted prior."""
        model = self.fitted.constrained
        (terms,) = Graph(model.value_vars, terms_of(model, [model[name]]))(
            fitted, reproduction.DRAWS
        )
        expected = self._at_picked_rows(name, terms, picks, lead=1)
        try:
            with quiet():
                term = log_density(graph.random[name], graph.value_of(name))
            (actual,) = self._evaluate(graph, [term], draws)
        except (ValueError, AssertionError, IndexError) as error:
            raise redraw.by_place(name) from error
        # A group that follows all the fitted ones may have a prior of its own.
        extended = set(self.groups) - set(self.request.reordered)
        dims = self.fitted.dims(name, self._fitted_values(name))[: terms.ndim - 1]
        compared = (..., *(slice(-1 if dim in extended else None) for dim in dims))
        if actual.shape != expected.shape or not reproduction.reproduces(
            actual[compared], expected[compared], _WITH_JITTER if graph.noises else _WITHOUT_JITTER
        ):
            raise redraw.by_place(name)

    def _fitted_terms(self, draws: Draws, picks: dict[int, Positions]) -> list[Array]:
        """Each scored variable's terms at the picked rows, as the fitted model gives them."""
        fitted = self.fitted
        log_likelihood = fitted.log_likelihood(draws, reproduction.DRAWS, slice(None))
        picked = []
        for template, span in zip(fitted.templates, fitted.spans.values(), strict=True):
            terms = log_likelihood[:, span].reshape(-1, *template.shape)
            picked.append(self._at_picked_rows(str(template.name), terms, picks, lead=1))
        return picked

    def _prior_check(
        self, graph: NewGraph, name: str, draws: Draws, picks: dict[int, Positions]
    ) -> tuple[Variable, Array]:
        """A graph of a joint outcome's prior moments, and the values that it must give.

        Its terms cannot be compared: at a fitted row they would be given that row itself.
        """
        n_rows = len(self._fitted_values(name))
        rows = np.r_[:n_rows, picks[n_rows]]
        mean, covariance = graph.prior_moments(name)
        old_mean, old_covariance = self.outcomes.random[name].owner.inputs[2:]
        output = mean + covariance[0]
        (expected,) = self._evaluate(graph, [old_mean + old_covariance[0]], draws)
        return output, expected[:, rows]

    @staticmethod
    def _evaluate(graph: NewGraph, outputs: list[Variable], draws: Draws) -> list[Array]:
        inputs = [v for v in graph.parameters + graph.noises if v.name in draws]
        return Graph(inputs, outputs)(draws, reproduction.DRAWS)

    def _explain_misfit(self, variables: list[Variable], error: BaseException) -> InputError:
        """The error that says what has a value for each fitted row and none for the new ones."""
        lengths = set(self._picks(0))
        _, parameters = self.outcomes.names_behind(variables)
        latent = [
            n
            for n in parameters
            if lengths & set(self._fitted_values(n).shape) and n not in self.axes
        ]
        of_process = [name for name in latent if self.outcomes.in_process(name)]
        kernels = [root for name in of_process for root in self.outcomes.covariances(name)]
        if set(self.outcomes.names_behind(kernels)[0]) & set(self.request.given):
            return InputError(
                f"{of_process} belong to a process that is not Gaussian, and pmstack continues "
                "only a Gaussian one. Predict with the model itself, and mix with predict()."
            )
        if of_process:
            return InputError(
                f"{latent} are the values of a Gaussian process at the fitted rows, and its inputs "
                "are not among the new data. Put those in pm.Data, and pass them; or add a "
                "gp.conditional whose Xnew is a pm.Data, and pass that."
            )
        for name in latent:
            shape = self._fitted_values(name).shape
            axis = next(axis for axis, length in enumerate(shape) if length in lengths)
            Prior(self.fitted, name).require_independent(axis)
        if latent:
            return InputError(
                f"{latent} have a fitted value for each old row, and none for the new ones. To "
                "draw them anew from their priors, pass "
                f"redraw={[*self.request.redrawn, *latent]}."
            )
        if self.outcomes.lagged:
            return reproduction.failure(self.outcomes.lagged)
        behind = (v for v in ancestors(variables) if isinstance(v, Constant))
        if not any(lengths & set(np.shape(v.data)) for v in behind):
            return InputError(
                f"its model cannot be evaluated at other rows than the fitted ones "
                f"({first_line(error)}). Size its variables by dims, and not by a fixed shape."
            )
        return InputError(
            f"its model holds a plain array with a value for each fitted row, which cannot follow "
            f"the new data ({first_line(error)}). Put it in pm.Data, and pass its new values."
        )
