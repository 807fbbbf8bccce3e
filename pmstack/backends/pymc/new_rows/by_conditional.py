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
from pmstack.backends.pymc.new_rows.inputs import like_old
from pmstack.backends.pymc.new_rows.row_axes import RowAxes
from pmstack.data import NewData
from pmstack.errors import InputError, first_line
from pmstack.montecarlo import log_mean_exp
from pmstack.runtime import Array, Positions, some_draws

_JITTER = 1e-5


def name_for(fitted: FittedModel, new: NewData) -> str | None:
    """The process that was added after sampling and has an input here that the outcome has not."""
    if (model := fitted.with_additions) is None:
        return None
    own = {model[name] for name in new.inputs if name in model.named_vars}
    own -= set(ancestors(model.observed_RVs))
    added = (rv for rv in model.free_RVs if rv.name not in fitted.draws)
    found = [rv.name for rv in added if kind_of(rv) == "MvNormalRV" and own & set(ancestors([rv]))]
    if len(found) > 1 or (found and len(fitted.names) > 1):
        raise InputError(
            f"it is not clear which of {found} continues its outcome. Put the inputs that it was "
            "fitted with in pm.Data, and pass those."
        )
    return found[0] if found else None


class ByConditional:
    """`Prepared`. The conditional stands for a latent function, or for a marginal outcome."""

    def __init__(self, fitted: FittedModel, new: NewData, name: str) -> None:
        self.fitted, self.new, (self.name,) = fitted, new, fitted.names
        model = private_copy(fitted.with_additions, transforms=False)
        conditional, outcome = model[name], model[self.name]
        known = {
            rv: value
            for rv, value in model.rvs_to_values.items()
            if rv not in (conditional, outcome)
        }
        self.inputs = [model.rvs_to_values[model[own]] for own in fitted.draws]
        ahead = set(ancestors([conditional]))
        functions = [
            v for v in (*model.free_RVs, *model.deterministics) if v in ahead and v.ndim == 1
        ]
        functions = list(set(functions).intersection(ancestors([outcome], blockers=functions)))
        (self.process,) = walk.rewritten(
            [conditional], known | {outcome: model.rvs_to_values[outcome]}
        )
        twins = walk.counterparts([outcome], known)
        old = GraphValues((v, fitted.draws[v.name][0]) for v in self.inputs).fill([twins[outcome]])
        found, as_fitted = RowAxes(old, {}, set(), set()), {}
        beside = set(ancestors([outcome], blockers=[*functions, *model.free_RVs]))
        for data in model.data_vars:
            by_row = data in beside and not fitted.joint and fitted.n_obs in data.get_value().shape
            if data.name not in new.inputs:
                if by_row:
                    raise InputError(
                        f"it also needs the input {data.name!r} for the new rows. Add it to the "
                        "data."
                    )
                continue
            if data in ahead and data in set(ancestors([outcome])):
                raise InputError(
                    f"{name!r} needs the fitted {data.name!r}. Pass only its own inputs."
                )
            found.follow_side_input([twins[outcome]], data, ())
            as_fitted[data] = pt.as_tensor(data.get_value())
            data.set_value(like_old(data.name, np.asarray(new.inputs[data.name]), data.get_value()))
        try:
            covariance = self.process.owner.inputs[3]
            whole, last_term = self._first([covariance, summands_of(covariance)[-1]])
            self.size = len(whole)
            self.process = change_dist_size(self.process, ())
            self.latent = pt.vector("the conditional")
            if fitted.joint:
                self._require_noise(name, last_term)
                self.outcome = self.process
            else:
                (function,) = (
                    v for v in functions if v.name not in fitted.draws or kind_of(v) == "MvNormalRV"
                )
                rule = partial(
                    found.held, as_fitted=partial(walk.rewritten, replacements=as_fitted)
                )
                (own,) = walk.rewritten([twins[outcome]], {twins[function]: self.latent}, rule)
                self.outcome = change_dist_size(own, (self.size,))
                self._first([walk.rewritten([self.outcome], {self.latent: self.process})[0]])
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"its outcome does not follow {name!r} to the new rows ({first_line(error)}). Put "
                "the inputs that it was fitted with in pm.Data, and pass those."
            ) from error

    @property
    def templates(self) -> list[xr.DataArray]:
        return [self._labelled(np.zeros(self.size, bool))]

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        outputs = walk.rewritten([self.outcome], {self.latent: self.process})
        return PerDraw(self.inputs, outputs)(
            some_draws(self.fitted.draws, positions), len(positions), seed
        )

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        if outcomes is None or outcomes[0].shape != (self.size,):
            raise InputError(f"its density needs {self.size} values of the outcome, as observed=.")
        y = pt.as_tensor(like_old(self.name, outcomes[0], self.fitted.observed(self.name)))
        if self.fitted.joint:
            mean, covariance = self.process.owner.inputs[2:]
            terms = [pm.logp(pm.Normal.dist(mean, pt.sqrt(pt.diagonal(covariance))), y)]
        else:
            terms = walk.rewritten([log_density(self.outcome, y)], {self.latent: self.process})
        (values,) = PerDraw(self.inputs, terms)(self.fitted.draws, self.fitted.n_draws, seed)
        return [self._labelled(log_mean_exp(values))]

    def _first(self, outputs: list[Variable]) -> list[Array]:
        values = PerDraw(self.inputs, outputs, interpreted=True)(self.fitted.draws, 1, 0)
        return [own[0] for own in values]

    @staticmethod
    def _require_noise(name: str, last_term: Array) -> None:
        if not np.all(np.diagonal(last_term) > _JITTER):
            raise InputError(
                f"{name!r} is the function without its noise. Make it with pred_noise=True."
            )

    def _labelled(self, values: Array) -> xr.DataArray:
        (dim,), frame = self.fitted.templates[0].dims, self.new.frame
        labels = self.new.coords.get(
            str(dim), np.arange(self.size) if frame is None else frame.index
        )
        return xr.DataArray(values, {dim: np.asarray(labels)}, [dim], self.name)
