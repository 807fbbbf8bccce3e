"""Rebuild a model for new rows, and prove it on some of the fitted ones."""

import numpy as np
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import Graph, GraphValues
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.new_rows import reproduction
from pmstack.backends.pymc.new_rows.inputs import TIED
from pmstack.backends.pymc.new_rows.new_graph import Rebuilt, Request, Setting, anew
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.row_axes import Misfit, RowAxes
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Positions, some_draws

# A process at a fitted row is its fitted value only up to the jitter in its covariance.
_WITH_JITTER = 0.05


class Trial:
    """`groups` are the lengths of the dims that get further groups, and keep the fitted ones."""

    def __init__(self, outcomes: Outcomes, request: Request, groups: set[str]) -> None:
        self.outcomes, self.request, self.groups = outcomes, request, groups
        self.fitted, self.axes = outcomes.fitted, dict(request.axes)

    def rebuilt(self) -> Rebuilt:
        for name in self.fitted.joint:
            if kind_of(self.outcomes.random[name]) != "MvNormalRV":
                raise InputError(
                    f"each row of {name!r} depends on its neighbours, and pmstack continues only a "
                    "Gaussian process to new rows. Forecast with the model itself, and mix with "
                    "predict() or log_density(by_model=)."
                )
        if lagged := [name for name in self.outcomes.lagged if name in self.request.given]:
            raise reproduction.failure(lagged)
        try:
            model = Rebuilt(self.outcomes, self.request, found := self._structure())
            # A process at nearly all its own rows again would have a singular covariance.
            trials = range(2 if found.processes or model.noises or self.fitted.joint else 3)
            if not all(self._reproduces(model, trial) for trial in trials):
                behind = (
                    list(self.outcomes.random.values()) if found.astray is None else [found.astray]
                )
                raise reproduction.failure(
                    [n for n in self.outcomes.names_behind(behind)[0] if n in self.axes]
                )
        except InputError:
            raise
        except Misfit as misfit:
            raise self._stale(misfit.stale, misfit.__cause__ or misfit) from misfit
        except Exception as error:
            raise self._stale(
                [self.outcomes.random[n] for n in self.fitted.names], error
            ) from error
        return model

    def _old(self, name: str) -> Array:
        known = self.outcomes.known
        return known[name] if name in known else self.fitted.draws[name][0]

    def _picks(self, trial: int) -> dict[int, Positions]:
        """The trial's rows for each fitted length: only rows in which nothing was imputed."""
        kept, picks = self.outcomes.selection, {}
        for name in (name for name in self.fitted.names if name in self.axes):
            for total in (self._old(name).shape[axis] for axis in self.axes[name]):
                complete = np.ones(total, bool)
                for other, axes in self.axes.items():
                    values = np.moveaxis(self._old(other), axes[0], 0)
                    values = values[kept.rows] if kept and len(values) == kept.total else values
                    if len(values) == total and values.dtype.kind == "f":
                        complete &= ~np.isnan(values.reshape(total, -1)).any(axis=1)
                picks[total] = reproduction.trials(np.flatnonzero(complete), total)[trial]
        if kept and len(kept.rows) in picks:
            picks[kept.total] = kept.rows[picks[len(kept.rows)]]
        return picks

    def _taken(self, name: str, values: Array, picks: dict[int, Positions], lead: int = 0) -> Array:
        dims = self.fitted.dims(name, self._old(name))
        for axis in self.axes.get(name, ()):
            if axis + lead < values.ndim:
                total = values.shape[axis + lead]
                at = np.r_[:total, 0] if dims[axis] in self.groups else picks[total]
                values = values.take(at, axis + lead)
        return values

    def _lengths(self, picks: dict[int, Positions]) -> dict[str, int]:
        lengths = self.fitted.constrained.dim_lengths
        totals = {dim: int(lengths[dim].get_value()) for dim in self.request.dims}
        return {
            d: n + 1 if d in self.groups else len(picks.get(n, range(n))) for d, n in totals.items()
        }

    def _structure(self) -> RowAxes:
        outcomes, picks, rows = self.outcomes, self._picks(0), GraphValues()
        for name in self.axes:
            variable = (
                outcomes.inputs[name] if name in outcomes.inputs else outcomes.parameter(name)
            )
            rows[variable] = self._taken(name, self._old(name), picks)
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
        found = RowAxes(outcomes.first, picks, skipped, outcomes.white)
        found.follow([outcomes.random[name] for name in names], rows, lengths)
        for name in sorted(set(self.request.given) - set(self.axes)):
            outputs = [outcomes.random[name] for name in self.fitted.names]
            found.follow_side_input(outputs, outcomes.inputs[name], rows)
        try:
            return found.follow(list(outcomes.observed.values()), rows, lengths)
        except Misfit:  # it can still be given as it is
            return found

    def _reproduces(self, model: Rebuilt, trial: int) -> bool:
        fitted, picks = self.fitted, self._picks(trial)
        values = {
            n: self._taken(n, self._old(n), picks) for n in self.axes if n in self.outcomes.known
        }
        shapes = {
            like.name: self._taken(str(like.name), like.values, picks).shape
            for like in fitted.templates
        }
        draws = some_draws(fitted.draws, reproduction.some_draws_of(fitted.n_draws))
        expected = fitted.log_likelihood(draws, reproduction.DRAWS, slice(None))
        draws |= {
            anew(name): self._taken(name, draws[name], picks, 1) for name in self.request.redrawn
        }
        outputs, wanted = list(model.terms), []
        for like, span in zip(fitted.templates, fitted.spans.values(), strict=True):
            terms = expected[:, span].reshape(-1, *like.shape)
            wanted.append(self._taken(str(like.name), terms, picks, 1))
        for at, name in enumerate(fitted.names):
            if name in fitted.joint:  # whose terms at a fitted row would be given that row itself
                rows = np.r_[: len(self._old(name)), picks[len(self._old(name))]]
                mean, covariance = model.prior_moments(name)
                outputs[at] = mean + covariance[0]
                old = self.outcomes.random[name].owner.inputs[2:]
                wanted[at] = self._evaluate(model, [old[0] + old[1][0]], draws)[0][:, rows]
        setting = Setting(values, self._lengths(picks), {str(k): v for k, v in shapes.items()})
        for noise in model.noises:
            draws[noise.name] = np.zeros((reproduction.DRAWS, model.noise_size(setting)))
        with model.at(setting):
            if fitted.joint:
                found = self._evaluate(model, outputs, draws)
            else:
                found = model.density(draws, reproduction.DRAWS)
            for name, coded in zip(fitted.names, model.observed, strict=True):
                if model.needs([coded]):
                    found.append(self._evaluate(model, [coded], draws)[0][0])
                    wanted.append(self._taken(name, self._old(name), picks))
        tolerance = _WITH_JITTER if model.noises else 1e-4
        return all(
            reproduction.reproduces(*pair, tolerance) for pair in zip(found, wanted, strict=True)
        )

    @staticmethod
    def _evaluate(model: Rebuilt, outputs: list[Variable], draws: dict[str, Array]) -> list[Array]:
        inputs = [v for v in model.parameters + model.noises if v.name in draws]
        return Graph(inputs, outputs)(draws, reproduction.DRAWS)

    def _stale(self, variables: list[Variable], error: BaseException) -> InputError:
        """Say what it is that has a value for each fitted row and none for the new ones."""
        lengths, (_, parameters) = set(self._picks(0)), self.outcomes.names_behind(variables)
        latent = [n for n in parameters if lengths & set(self._old(n).shape) and n not in self.axes]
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
        if tied := [name for name in latent if self.outcomes.is_tied(name, 0)]:
            return InputError(f"{tied} have no values for the new rows. {TIED}")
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
