"""Refits that grow their trees on the remaining rows alone.

Masking the likelihood is not enough. The sampler takes the leaves' start and scale from Y, and its
splits from X. So the held-out rows are taken out of both, and then predicted from the trees.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pymc.step_methods.compound import BlockedStep
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import quiet
from pmstack.backends.pymc.model.copies import private_copy, with_replaced
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.packages.bart import history
from pmstack.backends.pymc.packages.bart.variables import Bart
from pmstack.backends.pymc.refitter import ModelRefitter
from pmstack.backends.pymc.sampling import unreached
from pmstack.backends.pymc.sampling.samplers import Sampler, Trace
from pmstack.backends.pymc.sampling.settings import Settings
from pmstack.errors import InputError
from pmstack.runtime import SAMPLE_DIMS, Array, Draws, Floats, Positions, branch, some_draws

try:
    from bartrs import PGBART
    from bartrs.bartrs import PyBartSettings, PySampler
except ImportError:  # in 0.11, the sampler is written in Python
    from pymc_bart import PGBART

_CHECKED_DRAWS = 16
_OTHERWISE = "Pass Fit(..., refit=function), or do without refits: cv=pmstack.cv.LOO(max_refits=0)."


class BartRefitter(ModelRefitter):
    """A `Refitter` for a model in which each observation has a row of its own in the trees."""

    tempers = False

    def __init__(
        self,
        fitted: FittedModel,
        order: Positions,
        settings: Settings,
        barts: Sequence[Bart],
        owner: object = None,
    ) -> None:
        super().__init__(fitted, order, settings, owner)
        self.barts = barts

    def __reduce__(self) -> tuple[object, ...]:
        return BartRefitter, (self.fitted.for_refits(), self.order, self.settings, self.barts)

    def _sample(self, held_out: Positions, powers: Floats, settings: Settings, seed: int) -> Trace:
        fitted = self.fitted
        kept = np.delete(np.arange(fitted.n_obs), held_out)
        # The model still computes the masked terms, for which any row's values will do.
        places = np.zeros(fitted.n_obs, np.intp)
        places[kept] = np.arange(len(kept))
        for bart in self.barts:
            _require_own_rows(fitted, bart, kept, kept[places])
        training = {bart.name: bart.at_rows(kept) for bart in self.barts}
        sampler = _TreeSampler(fitted, list(training.values()), places, settings)
        trace = sampler.sample(held_out, powers, settings, seed)
        draws = dict(trace.draws)
        for bart in self.barts:
            grown = draws.pop(_kept_name(bart))
            forests = history.read(bart, sampler.histories[bart.name])
            if ((numbers := forests.of_draws(training[bart.name], grown)) < 0).any():
                raise InputError(
                    f"the trees that a refit grew for {bart.name!r} do not give its draws, so "
                    f"pmstack cannot read those of this pymc-bart. {_OTHERWISE}"
                )
            predicted = forests.at(bart.inputs[held_out], numbers)
            draws[bart.name] = grown[..., places]
            draws[bart.name][..., held_out] = predicted.reshape(*grown.shape[:-1], -1)
        return replace(trace, draws=draws)

    def _missed_mode(self, *_: object) -> None:
        """The search for one needs the priors' densities."""


def _require_own_rows(
    fitted: FittedModel, bart: Bart, kept: Positions, stand_ins: Positions
) -> None:
    """Refuse trees whose held-out rows bear on anything but the held-out terms."""
    history.require_complete(bart)
    model = fitted.model
    rv = model[bart.name]
    unscored = (v for v in (*model.basic_RVs, *model.potentials) if v.name not in fitted.names)
    for other in unscored:
        if other is not rv and rv in ancestors([other], blockers=set(model.basic_RVs) - {other}):
            raise InputError(
                f"a refit must take rows out of its trees {bart.name!r}, and {other.name!r}, "
                f"which is not scored, rests on them too. {_OTHERWISE}"
            )
    is_by_row = not fitted.joint and fitted.n_obs == bart.n_rows == bart.response.shape[-1]
    if is_by_row:
        spread = np.linspace(0, fitted.n_draws - 1, _CHECKED_DRAWS).astype(np.intp)
        draws = some_draws(fitted.draws, spread)
        values = draws[bart.name]
        # The second catches a held-out row whose values happen to be those of its stand-in.
        is_kept = stand_ins == np.arange(bart.n_rows)
        trials = values[..., stand_ins], np.where(is_kept, values, values[::-1])
        is_by_row = all(
            unreached.same_terms(fitted, draws, draws | {bart.name: trial}, kept)
            for trial in trials
        )
    if not is_by_row:
        raise InputError(
            f"a refit must take rows out of its trees {bart.name!r}, so each observation needs a "
            "row of their X and Y, in the same order, that no other observation rests on. "
            f"{_OTHERWISE}"
        )


def _kept_name(bart: Bart) -> str:
    """The name of a variable at the remaining rows."""
    return f"{bart.name} at the kept rows"


def _on_kept_rows(fitted: FittedModel, barts: Sequence[Bart], places: Positions) -> FittedModel:
    """A copy with these variables for its own, and with draws for its chains to start from."""
    model = private_copy(fitted.model)
    model.name = ""  # or it would be put before the new names
    starts = {name: values[:: max(1, len(values) // 64)] for name, values in fitted.draws.items()}
    new = {}
    for bart in barts:
        rv = model.register_rv(bart.random_variable(), _kept_name(bart))
        new[model[bart.name]] = rv[..., places]
        shape = len(starts.pop(bart.name)), *bart.shape
        starts[rv.name] = np.full(shape, bart.response.mean())
    posterior = xr.Dataset(
        {
            name: ((*SAMPLE_DIMS, *(f"{name} {at}" for at in range(v.ndim - 1))), v[None])
            for name, v in starts.items()
        }
    )
    return FittedModel(with_replaced(model, new), fitted.names, posterior)


class _History(list[Any]):
    """0.11 appends the same array at each draw, and counts on a list that copies it."""

    def append(self, item: Any) -> None:
        super().append(copy.copy(item))


class _TreeSampler(Sampler):
    """Samples each chain with step methods of its own.

    The package's would carry its trees on from one chain to the next, and keep only the first's.
    """

    def __init__(
        self, fitted: FittedModel, barts: Sequence[Bart], places: Positions, settings: Settings
    ) -> None:
        with quiet():
            super().__init__(
                _on_kept_rows(fitted, barts, places), replace(settings, nuts_sampler="pymc")
            )
        self.barts = {self.model[self.model.new_names[_kept_name(b)]]: b for b in barts}
        self.histories = {bart.name: _History() for bart in barts}
        for rv, bart in self.barts.items():
            bart.fill(rv.owner.op, self.histories[bart.name])
            self.model.set_initval(rv, self.starts[rv.name][0])
        self._tree_steps: list[BlockedStep] = []

    def _by_steps(self, shared: dict[Variable, Array], settings: Settings, seed: int) -> Trace:
        for variable, values in shared.items():
            variable.set_value(values)
        traces = []
        for chain in range(settings.chains):
            chain_seed = branch(seed, f"chain {chain}")
            with self._fresh_steps(chain_seed):
                traces.append(
                    super()._by_steps({}, replace(settings, chains=1, cores=1), chain_seed)
                )
        draws: Draws = {
            name: np.concatenate([t.draws[name] for t in traces]) for name in self.names
        }
        count, divergences = sum(t.count for t in traces), sum(t.divergences for t in traces)
        return Trace(len(traces), count, draws, divergences, None)

    @contextmanager
    def _fresh_steps(self, seed: int) -> Iterator[None]:
        """0.11 draws from NumPy's global generator, which is seeded for the while."""
        users_state = np.random.get_state()  # noqa: NPY002
        np.random.seed(seed % 2**32)  # noqa: NPY002
        self.steps.clear()
        try:
            self._tree_steps = [PGBART([rv], model=self.model) for rv in self.barts]
            for number, step in enumerate(self._tree_steps):
                _seed(step, branch(seed, f"trees {number}"))
            yield
        finally:
            np.random.set_state(users_state)  # noqa: NPY002
            for step in self._tree_steps:
                step.pg_bart = None  # only the thread that made it may free it

    def _given_steps(self, settings: Settings) -> list[BlockedStep]:
        trees = [self.model.rvs_to_values[rv] for rv in self.barts]
        others = [value for value in self.model.continuous_value_vars if value not in trees]
        if settings.step is None or not others:
            return self._tree_steps
        return [*self._tree_steps, settings.step(others, model=self.model)]


def _seed(step: BlockedStep, seed: int) -> None:
    """0.13 gives all trees the seed 0, so chains with no other parameter would be the same."""
    if hasattr(step, "pg_bart"):
        step.pg_bart = PySampler.init(
            x=np.asfortranarray(step.X),
            y=step.Y,
            model=step.compiled_pymc_model.get_function_pointer(),
            settings=PyBartSettings(**step._settings_params, seed=seed),
        )
