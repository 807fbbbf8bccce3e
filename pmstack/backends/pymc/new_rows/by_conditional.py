"""New rows of a Gaussian process by the variable that the user made with `gp.conditional`."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import GraphValues, PerDraw, walk
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.likelihoods.whitening import summands_of
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import log_density
from pmstack.backends.pymc.new_rows.inputs import cast_as_fitted
from pmstack.backends.pymc.new_rows.row_axes import RowAxes
from pmstack.data import NewData
from pmstack.errors import InputError, first_line
from pmstack.montecarlo import log_mean_exp
from pmstack.runtime import Array, Positions, some_draws

_JITTER = 1e-5


def find_conditional(fitted: FittedModel, new: NewData) -> str | None:
    """The name of the process that was added after sampling for these new inputs, if any.

    It is one that has an input among the new data that the outcome has not.
    """
    if (model := fitted.with_additions) is None:
        return None
    new_inputs = {model[name] for name in new.inputs if name in model.named_vars}
    new_inputs -= set(ancestors(model.observed_RVs))
    added = (rv for rv in model.free_RVs if rv.name not in fitted.draws)
    candidates = [
        rv.name for rv in added if kind_of(rv) == "MvNormalRV" and new_inputs & set(ancestors([rv]))
    ]
    if len(candidates) > 1 or (candidates and len(fitted.names) > 1):
        raise InputError(
            f"it is not clear which of {candidates} continues its outcome. Put the inputs that it "
            "was fitted with in pm.Data, and pass those."
        )
    return candidates[0] if candidates else None


def _shared_vectors(model: pm.Model, conditional: Variable, outcome: Variable) -> list[Variable]:
    """The named vectors nearest to the outcome on which the conditional rests too.

    The latent function is among them.
    """
    behind = set(ancestors([conditional]))
    vectors = [v for v in (*model.free_RVs, *model.deterministics) if v in behind and v.ndim == 1]
    return list(set(vectors).intersection(ancestors([outcome], blockers=vectors)))


class ByConditional:
    """A `Described` that predicts through the user's own `gp.conditional`.

    The conditional, `process`, stands for a marginal outcome or for a latent function. `outcome` is
    the random variable at the new rows, in which `latent` holds the place of such a function.
    """

    draws_effects = True

    def __init__(self, fitted: FittedModel, new: NewData, name: str) -> None:
        self.fitted = fitted
        self.new = new
        (self.name,) = fitted.names
        model = private_copy(fitted.with_additions, transforms=False)
        conditional, outcome = model[name], model[self.name]
        values = {
            rv: value
            for rv, value in model.rvs_to_values.items()
            if rv not in (conditional, outcome)
        }
        self.inputs = [model.rvs_to_values[model[parameter]] for parameter in fitted.draws]
        self.latent = pt.vector("the conditional")
        functions = _shared_vectors(model, conditional, outcome)
        (self.process,) = walk.rewritten(
            [conditional], values | {outcome: model.rvs_to_values[outcome]}
        )
        at_values = walk.counterparts([outcome], values)
        hold_summaries = self._set_data(model, conditional, functions, at_values[outcome])
        try:
            covariance = self.process.owner.inputs[3]
            whole, last_term = self._at_first_draw([covariance, summands_of(covariance)[-1]])
            self.size = len(whole)
            self.process = change_dist_size(self.process, ())
            if fitted.joint:
                self._require_noise(name, last_term)
                self.outcome = self.process
            else:
                (function,) = (
                    v for v in functions if v.name not in fitted.draws or kind_of(v) == "MvNormalRV"
                )
                self.outcome = self._given_latent(
                    at_values[outcome], at_values[function], hold_summaries
                )
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"its outcome does not follow {name!r} to the new rows ({first_line(error)}). Put "
                "the inputs that it was fitted with in pm.Data, and pass those."
            ) from error

    def _set_data(
        self, model: pm.Model, conditional: Variable, functions: list[Variable], outcome: Variable
    ) -> walk.Rewrite:
        """Put the new inputs into `model`. Gives the rewrite that holds their fitted summaries.

        `outcome` is the model's, as a graph of the parameters' values.
        """
        fitted = self.fitted
        first_draw = GraphValues((v, fitted.draws[v.name][0]) for v in self.inputs)
        row_axes = RowAxes(first_draw.fill([outcome]), {}, set(), set())
        fitted_data = {}
        observed = model[self.name]
        direct = set(ancestors([observed], blockers=[*functions, *model.free_RVs]))
        behind_both = set(ancestors([conditional])) & set(ancestors([observed]))
        for data in model.data_vars:
            if data.name not in self.new.inputs:
                if data in direct and not fitted.joint and fitted.n_obs in data.get_value().shape:
                    raise InputError(
                        f"it also needs the input {data.name!r} for the new rows. Add it to the "
                        "data."
                    )
                continue
            if data in behind_both:
                raise InputError(
                    f"{conditional.name!r} needs the fitted {data.name!r}. Pass only its own "
                    "inputs."
                )
            row_axes.follow_side_input([outcome], data, ())
            fitted_data[data] = pt.as_tensor(data.get_value())
            new_values = np.asarray(self.new.inputs[data.name])
            data.set_value(cast_as_fitted(data.name, new_values, data.get_value()))
        return partial(row_axes.held, as_fitted=partial(walk.rewritten, replacements=fitted_data))

    def _given_latent(
        self, outcome: Variable, function: Variable, hold_summaries: walk.Rewrite
    ) -> Variable:
        """The outcome at the new rows, with `latent` in the place of the fitted function."""
        (outcome,) = walk.rewritten([outcome], {function: self.latent}, hold_summaries)
        outcome = change_dist_size(outcome, (self.size,))
        # One draw shows whether all else that the outcome needs has the new rows too.
        self._at_first_draw(walk.rewritten([outcome], {self.latent: self.process}))
        return outcome

    @property
    def templates(self) -> list[xr.DataArray]:
        return [self._labelled(np.zeros(self.size, bool))]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        outputs = walk.rewritten([self.outcome], {self.latent: self.process})
        return PerDraw(self.inputs, outputs)(
            some_draws(self.fitted.draws, positions), len(positions), seed
        )

    def families(self, positions: Positions, seed: int) -> None:
        """None: the conditional is drawn, and the outcome with it."""

    def by_row(self, positions: Positions, seed: int) -> None:
        """None, as for `families`."""

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        if outcomes is None or outcomes[0].shape != (self.size,):
            raise InputError(f"its density needs {self.size} values of the outcome, as observed=.")
        y = pt.as_tensor(cast_as_fitted(self.name, outcomes[0], self.fitted.observed(self.name)))
        if self.fitted.joint:
            mean, covariance = self.process.owner.inputs[2:]
            terms = [pm.logp(pm.Normal.dist(mean, pt.sqrt(pt.diagonal(covariance))), y)]
        else:
            terms = walk.rewritten([log_density(self.outcome, y)], {self.latent: self.process})
        (values,) = PerDraw(self.inputs, terms)(self.fitted.draws, self.fitted.n_draws, seed)
        return [self._labelled(log_mean_exp(values)).assign_attrs(observed=outcomes[0])]

    def _at_first_draw(self, outputs: list[Variable]) -> list[Array]:
        values = PerDraw(self.inputs, outputs, interpreted=True)(self.fitted.draws, 1, 0)
        return [draws[0] for draws in values]

    @staticmethod
    def _require_noise(name: str, last_term: Array) -> None:
        """Refuse a conditional whose covariance ends in mere jitter, and not in noise."""
        if not np.all(np.diagonal(last_term) > _JITTER):
            raise InputError(
                f"{name!r} is the function without its noise. Make it with pred_noise=True."
            )

    def _labelled(self, values: Array) -> xr.DataArray:
        (dim,) = self.fitted.templates[0].dims
        frame = self.new.frame
        labels = self.new.coords.get(
            str(dim), np.arange(self.size) if frame is None else frame.index
        )
        return xr.DataArray(values, {dim: np.asarray(labels)}, [dim], self.name)
