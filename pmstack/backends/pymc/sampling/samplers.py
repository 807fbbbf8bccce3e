"""Sample a copy of a model again and again, each term to a power, compiling it once."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from nutpie.compile_pymc import CompiledPyMCModel
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import as_tensor, falling_back, quiet
from pmstack.backends.pymc.likelihoods.separate import Likelihood
from pmstack.backends.pymc.model import private
from pmstack.backends.pymc.model.copies import private_copy
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.space import Space
from pmstack.backends.pymc.sampling import linking, unreached
from pmstack.backends.pymc.sampling.settings import Settings
from pmstack.data import Container
from pmstack.runtime import Array, Draws, Floats, Positions, evenly_spaced, some_draws
from pmstack.runtime.machine import usable_cores

_STARTS = 64


@dataclass(frozen=True, eq=False)
class Trace:
    """The draws of a refit, flattened chain by chain, and the sampler's own statistics."""

    n_chains: int
    count: int
    draws: Draws
    divergences: int
    log_posterior: Floats | None


class MaskedModel(pm.Model):
    """A copy of a model in which each observation's term can be raised to a power.

    Every sampler gets its density from `logp`, so that is all that needs to change. The data stay
    as they are, and with them priors, bases and levels that depend on the data.

    Attributes
    ----------
    switches : dict
        For each scored variable: its likelihood, its terms' shape, and the shared variables that
        set their powers.
    new_names : dict
        The name here of each of the user's variables.
    walks : dict
        The latent series whose last states can be left out.
    """

    switches: dict[str, tuple[Likelihood, tuple[int, ...], list[Variable]]]
    new_names: dict[str, str]
    walks: dict[str, unreached.Walk]

    @classmethod
    def from_fitted(cls, fitted: FittedModel) -> "MaskedModel":
        model = private_copy(fitted.model)
        model.__class__ = cls
        # Samplers parse names and labels, and refuse some. So none of the user's reaches them.
        model.new_names = private.anonymise(model)
        model.walks = {model.new_names[walk.name]: walk for walk in unreached.walks_of(fitted)}
        model.switches = {}
        for likelihood, template in zip(fitted.likelihoods, fitted.templates, strict=True):
            name = model.new_names[template.name]
            ones = np.ones(template.shape)
            shared = [
                pytensor.shared(
                    value, f"{name}_switch{at}", shape=template.shape if value is ones else None
                )
                for at, value in enumerate(likelihood.switches(ones))
            ]
            model.switches[name] = likelihood, template.shape, shared
        return model

    @property
    def changing(self) -> list[Variable]:
        """The shared variables that differ between refits."""
        of_switches = [one for _, _, shared in self.switches.values() for one in shared]
        return of_switches + [one for walk in self.walks.values() for one in walk.shared]

    def values_for(self, held_out: Positions, powers: Floats) -> dict[Variable, Array]:
        """The shared variables' values that give `held_out` these powers."""
        sizes = [math.prod(shape) for _, shape, _ in self.switches.values()]
        flat = np.ones(sum(sizes))
        values: dict[Variable, Array] = {}
        flat[held_out] = powers
        pieces = np.split(flat, np.cumsum(sizes)[:-1])
        for (likelihood, shape, shared), piece in zip(self.switches.values(), pieces, strict=True):
            values.update(zip(shared, likelihood.switches(piece.reshape(shape)), strict=True))
        return values

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        chosen = self.free_RVs + self.observed_RVs + self.potentials if vars is None else vars
        chosen = list(chosen) if isinstance(chosen, Sequence) else [chosen]
        terms = []
        for variable, untempered in zip(
            chosen, super().logp(chosen, jacobian, sum=False), strict=True
        ):
            term = as_tensor(untempered, variable)
            if variable.name in self.switches:
                likelihood, _, shared = self.switches[variable.name]
                term = likelihood.tempered(self, variable, term, shared)
            elif variable.name in self.walks:
                term = self.walks[variable.name].prior(self, variable, term)
            terms.append(term)
        return pt.sum([term.sum() for term in terms]) if sum else terms


class Sampler:
    """A sampler of the masked model: nutpie where it can, and else PyMC's own step methods."""

    def __init__(self, fitted: FittedModel, settings: Settings) -> None:
        self.fitted = fitted
        self.model = MaskedModel.from_fitted(fitted)
        self.names = [rv.name for rv in self.model.free_RVs]
        # Chains start at draws of the fit, and so in the same modes.
        count = min(_STARTS, fitted.n_draws)
        starts = some_draws(fitted.draws, evenly_spaced(count, fitted.n_draws))
        self.old_names = {self.model.new_names[name]: name for name in starts}
        self.starts = {name: starts[self.old_names[name]] for name in self.names}
        values = {
            self.model.new_names[k]: v for k, v in Space(fitted).unconstrain(starts, count).items()
        }
        self.unconstrained = {value.name: values[value.name] for value in self.model.value_vars}
        self.steps: dict[tuple[float, int], CompoundStep | BlockedStep] = {}
        wanted = settings.nuts_sampler != "pymc" and settings.step is None
        self.compiled = self._compile() if wanted and not self.model.discrete_value_vars else None

    def sample(self, held_out: Positions, powers: Floats, settings: Settings, seed: int) -> Trace:
        """Sample the posterior in which the terms at `held_out` have these `powers`."""
        shared, walks = self.model.values_for(held_out, powers), self.model.walks.values()
        kept = np.delete(np.arange(self.fitted.n_obs), held_out[powers == 0])
        reach = {walk: walk.n_reached(kept) for walk in walks}
        trace = self._sample(shared, reach, settings, seed)
        completed = {
            walk.name: walk.completed(trace.draws, count, seed)
            for walk, count in reach.items()
            if count < walk.shape[-1]
        }
        # The reach was found at a few draws, and must hold at all of these.
        if completed and not unreached.same_terms(
            self.fitted, trace.draws, trace.draws | completed, kept
        ):
            return self._sample(shared, {walk: walk.shape[-1] for walk in walks}, settings, seed)
        return replace(trace, draws=trace.draws | completed)

    def _sample(
        self,
        shared: dict[Variable, Array],
        reach: dict[unreached.Walk, int],
        settings: Settings,
        seed: int,
    ) -> Trace:
        for walk, count in reach.items():
            shared = shared | dict(zip(walk.shared, walk.values_for(count), strict=True))
        with quiet():
            if self.compiled is None:
                trace = self._by_steps(shared, settings, seed)
            else:
                named = {variable.name: values for variable, values in shared.items()}
                trace = self._by_nutpie(self.compiled.with_data(**named), settings, seed)
        return replace(trace, draws={self.old_names[k]: v for k, v in trace.draws.items()})

    def _compile(self) -> CompiledPyMCModel | None:
        """The model compiled for nutpie, or None if nutpie cannot sample it."""
        points = Space.flatten(self.unconstrained)
        compiled = None
        with falling_back("nutpie, to PyMC's step methods"), quiet():
            # An op that falls back on Python would hold the GIL in nutpie's threads.
            warnings.filterwarnings("error", message=".*object mode")
            example = some_draws(self.starts | self.unconstrained, 0)
            compiled = linking.for_nutpie(self.model, self.model.changing, example)
        return None if compiled is None else private.starting_at(compiled, points)

    def _by_nutpie(self, compiled: CompiledPyMCModel, settings: Settings, seed: int) -> Trace:
        result = run_nutpie(compiled, settings, seed)
        return self._flattened(result, result["sample_stats"]["logp"].values.ravel())

    def _by_steps(self, shared: dict[Variable, Array], settings: Settings, seed: int) -> Trace:
        for variable, values in shared.items():
            variable.set_value(values)
        step = self._step(settings)
        rng = np.random.default_rng(seed)
        chosen = rng.integers(len(self.starts[self.names[0]]), size=settings.chains)
        try:
            trace = pm.sample(
                settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=settings.cores or 1,
                step=step,
                initvals=[some_draws(self.starts, at) for at in chosen],
                random_seed=rng,
                model=self.model,
                progressbar=False,
                compute_convergence_checks=False,
            )
        except ValueError as error:
            # pm.sample swallows Ctrl-C, and then has too few draws or none.
            if "Not enough samples" in str(error):
                raise KeyboardInterrupt from None
            raise
        if (trace["posterior"].sizes["chain"], trace["posterior"].sizes["draw"]) != (
            settings.chains,
            settings.draws,
        ):
            raise KeyboardInterrupt
        return self._flattened(trace, None)

    def _flattened(self, result: Container, log_posterior: Floats | None) -> Trace:
        posterior, stats = result["posterior"], result["sample_stats"]
        n_chains = posterior.sizes["chain"]
        count = n_chains * posterior.sizes["draw"]
        draws = {
            name: posterior[name].values.reshape(count, *self.starts[name].shape[1:])
            for name in self.names
        }
        divergences = int(stats["diverging"].values.sum()) if "diverging" in stats else 0
        return Trace(n_chains, count, draws, divergences, log_posterior)

    def _step(self, settings: Settings) -> CompoundStep | BlockedStep:
        """PyMC's step methods for these settings, compiled when they are first needed."""
        key = settings.target_accept, settings.max_treedepth
        if key not in self.steps:
            point = {name: np.array(values[0]) for name, values in self.unconstrained.items()}
            steps, rest = assign_step_methods(self.model, self._given_steps(settings))
            nuts = {"nuts": {"target_accept": key[0], "max_treedepth": key[1]}}
            options = {"step_kwargs": nuts if pm.NUTS in rest else {}, "initial_point": point}
            step = instantiate_steppers(self.model, steps, rest, **options)
            self.steps[key] = CompoundStep(step) if isinstance(step, list) else step
        return self.steps[key]

    def _given_steps(self, settings: Settings) -> list[BlockedStep]:
        """Those that PyMC is not left to choose."""
        if settings.step is None:
            return []
        return [settings.step(self.model.continuous_value_vars, model=self.model)]


def run_nutpie(compiled: CompiledPyMCModel, settings: Settings, seed: int) -> Container:
    """Sample a compiled model with nutpie, so that Ctrl-C stops it."""
    # Not blocking, because a blocking call turns Ctrl-C into a short trace.
    running = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=settings.brief_tune or max(settings.tune, 1),
        chains=settings.chains,
        cores=settings.cores or min(settings.chains, usable_cores()),
        seed=seed,
        target_accept=settings.target_accept,
        maxdepth=settings.max_treedepth,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    try:
        return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise
