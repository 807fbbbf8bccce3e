"""`BartBackend`: where the protocols of a model with trees differ from those of any other."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import pymc as pm

from pmstack.backends.forecasting import Ahead, Forecaster
from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.protocols import SAME_MODEL, Describer, Fingerprint, Refitter
from pmstack.backends.pymc.backend import ModelBackend
from pmstack.backends.pymc.graph import falling_back
from pmstack.backends.pymc.model.cache import cache_of
from pmstack.backends.pymc.model.fingerprint import ModelFingerprint
from pmstack.backends.pymc.model.fitted import OTHER_MODEL, FittedModel
from pmstack.backends.pymc.packages.bart import history, variables
from pmstack.backends.pymc.packages.bart.forests import Forests
from pmstack.backends.pymc.packages.bart.predictor import (
    BartDescriber,
    BartPredictor,
    Paired,
    chains_with_trees,
    warn_of_lost_chains,
)
from pmstack.backends.pymc.packages.bart.refitter import BartRefitter
from pmstack.backends.pymc.packages.bart.variables import Bart
from pmstack.backends.pymc.time.ahead import ModelForecaster
from pmstack.data import Groups
from pmstack.errors import InputError
from pmstack.runtime import Positions


class BartBackend(ModelBackend):
    """The back end of a model with BART variables. The user's ops are only ever read."""

    def __init__(self, model: pm.Model, supplied: Supplied) -> None:
        cache = cache_of(model)
        users = variables.bart_variables(model)
        self._defined = {rv.name: Bart.from_variable(model, rv) for rv in users}
        self._users_trees = {rv.name: rv.owner.op.all_trees for rv in users}
        super().__init__(cache.get("without trees", lambda: variables.detached(model)), supplied)

    def protocols(self) -> Backend:
        backend = super().protocols()
        if self.supplied.saved_layout is not None:
            self._require_saved_trees()
        return backend

    def _withheld(self) -> dict[type, str]:
        withheld = super()._withheld()
        if set(self.placeholders) <= set(self._defined):
            withheld.pop(Refitter, None)
        return withheld

    def _require_fits_own_model(self) -> None:
        """The log likelihood does not show a changed X, on which refits would grow their trees."""
        if self.stored:
            self._require_same_data()
        super()._require_fits_own_model()

    @cached_property
    def barts(self) -> list[Bart]:
        """Those that were sampled."""
        draws = self.fitted.draws
        names = [name for name in self._defined if name in draws]
        for name in names:
            if draws[name].shape[1:] != (shape := self._defined[name].shape):
                raise InputError(
                    f"its trees {name!r} have shape {shape}, and their draws "
                    f"{draws[name].shape[1:]}. {OTHER_MODEL}"
                )
        return [self._defined[name] for name in names]

    @cached_property
    def paired(self) -> list[Paired]:
        """The trees of each variable: a saved stack's, or else those in the user's model."""
        fitted, paired = self.fitted, []
        for bart in self.barts:
            if (group := self.groups.get(self._group_name(bart))) is not None:
                forests = Forests.from_group(group)
            else:
                forests = history.read(bart, self._history_of(bart))
            numbers = forests.of_draws(bart, fitted.draws[bart.name])
            paired.append(Paired(bart, forests, numbers.reshape(fitted.n_chains, -1)))
        return paired

    def _history_of(self, bart: Bart) -> list[Any]:
        # The list lives in a process of its own, which a model that was unpickled has outlived.
        with falling_back("reading the model's trees, to having none"):
            return list(self._users_trees[bart.name][:])
        return []

    def _require_saved_trees(self) -> None:
        paired = self.paired
        try:
            chains_with_trees(paired)
        except InputError as error:
            raise InputError(
                "its model is not the saved one: at its X, the saved trees do not give the saved "
                f"draws. {SAME_MODEL}"
            ) from error

    def _trees_to_save(self) -> Groups:
        try:
            chains_with_trees(self.paired)
        except InputError as error:
            raise InputError(f"{error} Or save without draws=True.") from error
        warn_of_lost_chains(self.paired)
        return {self._group_name(bart): forests.to_group() for bart, forests, _ in self.paired}

    def _group_name(self, bart: Bart) -> str:
        """In a saved stack. A variable's own name might not be valid there."""
        return f"trees_{sorted(other.name for other in self.barts).index(bart.name)}"

    def _refitter(self, fitted: FittedModel) -> Refitter:
        return BartRefitter(fitted, self.order, self.settings, self.barts, self.supplied.model)

    @cached_property
    def predictor(self) -> BartPredictor:
        return BartPredictor(self.fitted, lambda: self.paired)

    @cached_property
    def describer(self) -> Describer:
        return BartDescriber(self.predictor, self.order)

    @cached_property
    def forecaster(self) -> Forecaster:
        return _BartForecaster(self.predictor.outcomes, self.order)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return _BartFingerprint(self.fitted, self._trees_to_save)


class _BartForecaster(ModelForecaster):
    def ahead(self, times: Positions) -> Ahead | None:
        """A refit keeps its trees' values at the true lags, and not the trees."""
        trees = [
            self.outcomes.random[rv.name] for rv in variables.bart_variables(self.fitted.model)
        ]
        for name in self.outcomes.names_behind(trees)[0]:
            if name in self.fitted.lags:
                raise InputError(
                    f"its trees take the lag {name!r}, and pmstack cannot simulate paths through "
                    "the trees of a refit. Use cv=pmstack.cv.LeaveFutureOut(...)."
                )
        return super().ahead(times)


class _BartFingerprint(ModelFingerprint):
    def __init__(self, fitted: FittedModel, trees: Callable[[], Groups]) -> None:
        inputs = {data.name: fitted.data(data.name) for data in fitted.model.data_vars}
        super().__init__(fitted, inputs, by_position=True)
        self._trees = trees

    def further_groups(self) -> Groups:
        return self._trees()
