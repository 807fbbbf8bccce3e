"""The `Refitter` of a PyMC model. Each refit is diagnosed."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pmstack.backends.protocols import Given, Refit, RefitDraws
from pmstack.backends.pymc.graph import building, falling_back
from pmstack.backends.pymc.model import conditionals
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.sampling import missed_modes
from pmstack.backends.pymc.sampling.samplers import Sampler, Trace
from pmstack.backends.pymc.sampling.settings import MAX_DIVERGENT_SHARE, MAX_R_HAT, Settings
from pmstack.backends.pymc.summands import ModelSummands
from pmstack.data import Diagnosis, Kind
from pmstack.montecarlo.r_hat import worst_r_hat
from pmstack.runtime import Draws, Entry, Floats, Positions

_KEPT_BYTES = 1 << 24


class ModelRefitter:
    """A `Refitter` that samples a masked copy of the model, and once more if that goes badly.

    `order` is the model's position of each of the fit's observations. `owner` is the user's own
    model, on which finished refits are kept.
    """

    tempers = True

    def __init__(
        self, fitted: FittedModel, order: Positions, settings: Settings, owner: object = None
    ) -> None:
        self.fitted = fitted
        self.order = order
        self.settings = settings
        self.owner = owner

    def entry(self, work: Hashable) -> Entry[Any]:
        return Entry.for_owner(self.owner, (work, self.settings))

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.fitted, self.settings)

    def __reduce__(self) -> tuple[object, ...]:
        return ModelRefitter, (self.fitted.for_refits(), self.order, self.settings)

    def __call__(
        self, held_out: Positions, powers: Floats, seed: int, sizes: Sequence[int] = ()
    ) -> Refit:
        with building:
            return self._refit(held_out, powers, seed, sizes)

    def _refit(self, held_out: Positions, powers: Floats, seed: int, sizes: Sequence[int]) -> Refit:
        positions = self.order[held_out]
        if not self.fitted.draws:  # with no parameters there is nothing to learn, or to forget
            count = self.fitted.n_draws  # which its simulated paths need
            return Refit(self._scores({}, count, positions, sizes), RefitDraws(held_out, {}))
        for settings in dict.fromkeys([self.settings, self.settings.more_careful()]):
            trace = self._sample(positions, powers, settings, seed)
            log_likelihood = self._scores(trace.draws, trace.count, positions, sizes)
            problem = _diagnose(trace, log_likelihood)
            if problem is None:
                break
        if problem is None and not powers.any():
            problem = self._missed_mode(trace, positions, log_likelihood, seed)
        thinning = _thinning(trace)
        kept = {name: values[::thinning].copy() for name, values in trace.draws.items()}
        return Refit(log_likelihood, RefitDraws(held_out, kept), problem, thinning)

    def _sample(self, held_out: Positions, powers: Floats, settings: Settings, seed: int) -> Trace:
        return self.sampler.sample(held_out, powers, settings, seed)

    def _missed_mode(
        self, trace: Trace, positions: Positions, log_likelihood: Floats, seed: int
    ) -> Diagnosis | None:
        """Only separate terms of continuous parameters can be searched for one."""
        is_separate = all(one.given is Given.NOTHING for one in self.fitted.likelihoods)
        if not is_separate or self.fitted.model.discrete_value_vars:
            return None
        with falling_back("the search for modes that a refit missed"):
            summands = self._summands
            if share := missed_modes.unseen_share(
                summands, trace.draws, positions, log_likelihood, seed
            ):
                return Diagnosis(Kind.MISSED_MODE, (share,))
        return None

    @cached_property
    def _summands(self) -> ModelSummands:
        return ModelSummands(self.fitted, self.order)

    def _scores(
        self, draws: Draws, count: int, positions: Positions, sizes: Sequence[int]
    ) -> Floats:
        """The log likelihood of the held-out `positions`, (count, positions).

        A joint likelihood's unit has its whole density in its first column.
        """
        scores = self.fitted.log_likelihood(draws, count, positions)
        columns = np.split(np.arange(len(positions)), np.cumsum(sizes or [1] * len(positions)))
        for joint, span, units in conditionals.by_variable(
            self.fitted, [positions[c] for c in columns]
        ):
            if (inside := (positions >= span.start) & (positions < span.stop)).any():
                scores[:, inside] = 0
                for unit, values in zip(
                    columns, joint.held_out(draws, count, units).T, strict=True
                ):
                    scores[:, unit[inside[unit]][:1]] = values[:, None]
        return scores


def _thinning(trace: Trace) -> int:
    """Of the draws that are kept of a refit: to save memory, but never to below 500."""
    size = sum(values.nbytes for values in trace.draws.values())
    return int(np.clip(size // _KEPT_BYTES + 1, 1, max(1, trace.count // 500)))


def _diagnose(trace: Trace, log_likelihood: Floats) -> Diagnosis | None:
    """Why a refit cannot be trusted, if so.

    R-hat is of the densities and not the parameters, whose labels may switch harmlessly.
    """
    if trace.divergences > MAX_DIVERGENT_SHARE * trace.count:
        return Diagnosis(Kind.DIVERGENCES, (trace.divergences, trace.count))
    watched = [log_likelihood.sum(axis=1)]
    if trace.log_posterior is not None:
        watched.append(trace.log_posterior)
    r_hat = worst_r_hat(np.column_stack(watched), trace.n_chains)
    return Diagnosis(Kind.CHAINS_DISAGREE, (r_hat,)) if r_hat > MAX_R_HAT else None
