"""Sample a masked model again and again, compiling it once."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers

from pmstack.arrays import Array, Floats, Positions
from pmstack.backend import graphs
from pmstack.backend.fitted import FittedModel
from pmstack.backend.graphs import Draws
from pmstack.backend.masked import MaskedModel
from pmstack.backend.settings import Settings
from pmstack.backend.space import Space
from pmstack.cores import usable_cores

_STARTS = 64


@dataclass(frozen=True, eq=False)
class Trace:
    """The draws of a refit, flattened chain by chain, and the sampler's own statistics."""

    n_chains: int
    count: int
    draws: Draws
    divergences: int
    log_posterior: Floats | None


class Sampler:
    """nutpie where it can sample the model, and PyMC's own step methods where it cannot."""

    def __init__(self, fitted: FittedModel, settings: Settings) -> None:
        self.model = MaskedModel.of(fitted)
        self.names = [rv.name for rv in self.model.free_RVs]
        # Chains start at draws of the fit, and so in the same modes.
        count = min(_STARTS, fitted.n_draws)
        self.starts = graphs.some(fitted.draws, np.arange(count) * fitted.n_draws // count)
        self.unconstrained = Space(fitted).unconstrain(self.starts, count)
        self.steps: dict[tuple[float, int], Any] = {}
        wanted = settings.nuts_sampler != "pymc" and settings.step is None
        self.compiled = self._compile() if wanted and not self.model.discrete_value_vars else None

    def sample(self, holdout: Positions, powers: Floats, settings: Settings, seed: int) -> Trace:
        shared = self.model.values_for(holdout, powers)
        with graphs.quiet():
            if self.compiled is None:
                return self._by_steps(shared, settings, seed)
            return self._by_nutpie(self.compiled.with_data(**shared), settings, seed)

    def _compile(self) -> Any:
        points = Space.flatten(self.unconstrained)
        try:
            with graphs.quiet():
                # An op that falls back on Python would hold the GIL in nutpie's threads.
                warnings.filterwarnings("error", message=".*object mode")
                compiled = nutpie.compile_pymc_model(self.model, var_names=self.names)
        except Exception:
            return None
        return replace(compiled, initial_point_func=lambda seed: points[seed % len(points)].copy())

    def _by_nutpie(self, compiled: Any, settings: Settings, seed: int) -> Trace:
        result = run_nutpie(compiled, settings, seed)
        count, stats = settings.chains * settings.draws, result["sample_stats"]
        draws = {
            name: result["posterior"][name].values.reshape(count, *self.starts[name].shape[1:])
            for name in self.names
        }
        divergences = int(stats["diverging"].values.sum())
        return Trace(settings.chains, count, draws, divergences, stats["logp"].values.ravel())

    def _by_steps(self, shared: dict[str, Array], settings: Settings, seed: int) -> Trace:
        for variable in self.model.powers.values():
            variable.set_value(shared[variable.name])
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
                initvals=[graphs.some(self.starts, at) for at in chosen],
                random_seed=rng,
                model=self.model,
                progressbar=False,
                compute_convergence_checks=False,
                return_inferencedata=False,
            )
        except ValueError as error:
            # pm.sample swallows Ctrl-C, and then has too few draws or none.
            if "Not enough samples" in str(error):
                raise KeyboardInterrupt from None
            raise
        draws = {name: trace.get_values(name) for name in self.names}
        count = settings.chains * settings.draws
        if len(draws[self.names[0]]) != count:
            raise KeyboardInterrupt
        diverging = trace.get_sampler_stats("diverging") if "diverging" in trace.stat_names else 0
        return Trace(settings.chains, count, draws, int(np.sum(diverging)), None)

    def _step(self, settings: Settings) -> Any:
        key = settings.target_accept, settings.max_treedepth
        if key not in self.steps:
            point = {name: np.array(values[0]) for name, values in self.unconstrained.items()}
            given = None
            if settings.step is not None:
                given = settings.step(self.model.continuous_value_vars, model=self.model)
            steps, rest = assign_step_methods(self.model, given)
            nuts = {"nuts": {"target_accept": key[0], "max_treedepth": key[1]}}
            step = instantiate_steppers(
                self.model,
                steps,
                rest,
                step_kwargs=nuts if pm.NUTS in rest else {},
                initial_point=point,
            )
            self.steps[key] = pm.CompoundStep(step) if isinstance(step, list) else step
        return self.steps[key]


def run_nutpie(compiled: Any, settings: Settings, seed: int) -> Any:
    # Not blocking, because a blocking call turns Ctrl-C into a short trace.
    running = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=max(settings.tune, 1),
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
