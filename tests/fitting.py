"""Real PyMC fits for the tests."""

import pickle
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph import Constant

from pmstack.cv import LOO
from pmstack.cv.repairs import refit
from pmstack.data.generations import container
from tests.truth import Regression


def sample(model, draws=1000, **options):
    sampler = "pymc" if model.discrete_value_vars or "step" in options else "nutpie"
    settings = {"tune": 500, "chains": 4, "cores": 1, "random_seed": 0, "nuts_sampler": sampler}
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, model=model, **quiet, **settings | options)


def stored(name, make):
    """Arrays that take a sampler to make, where that sampler is not what is tested.

    They are kept in tests/stored. Delete a file, and the next run makes it again.
    """
    path = Path(__file__).parent / "stored" / f"{name}.npz"
    if not path.exists():
        np.savez_compressed(path, **make())
    with np.load(path) as arrays:
        return dict(arrays)


def stored_fit(name, model):
    """The draws of nutpie's fit of this model, from `stored`."""

    def make():
        posterior = sample(model, 500).posterior
        return {rv.name: posterior[rv.name].values for rv in model.free_RVs}

    posterior = xr.Dataset(
        {
            key: (("chain", "draw", *(f"{key}_dim_{at}" for at in range(values.ndim - 2))), values)
            for key, values in stored(name, make).items()
        }
    )
    return container({"posterior": posterior})


def fingerprint(model):
    """Equal for two models only if their densities have the same operations on the same numbers."""
    places, steps = {}, []

    def place(variable):
        if variable not in places:
            if node := variable.owner:
                origin = node.op, variable.index, *map(place, node.inputs)
            elif isinstance(variable, Constant | SharedVariable):
                value = variable.data if isinstance(variable, Constant) else variable.get_value()
                origin = type(variable), variable.name, pickle.dumps(value)
            else:
                origin = variable.name
            places[variable] = len(steps)
            steps.append((variable.type, origin))
        return places[variable]

    outputs = [*model.value_vars, *model.replace_rvs_by_values(model.free_RVs), model.logp()]
    return tuple(map(place, outputs)), tuple(steps)


def regression_model(truth: Regression):
    """The model whose exact answers `truth` knows."""
    with pm.Model(coords={"obs": [f"p{i}" for i in range(len(truth.y))]}) as model:
        X = pm.Data("X", truth.X, dims=("obs", "term"))
        beta = pm.Normal("beta", 0, 10, shape=truth.X.shape[1])
        pm.Normal("y", X @ beta, 1, observed=pm.Data("y_data", truth.y, dims="obs"), dims="obs")
    return model


@cache
def fitted_regression():
    """Three points that PSIS cannot handle, the first far out. No log likelihood is stored."""
    truth = Regression.simulated(outliers=[(15, 22), (-45, -5), (50, 7)])
    model = regression_model(truth)
    return truth, model, sample(model)


@dataclass(frozen=True, kw_only=True)
class Refit(LOO):
    """LOO that refits just these points, whatever their k̂."""

    points: tuple

    def plan(self, study):
        estimate = LOO(max_refits=0).plan(study).estimate
        reliable = ~np.isin(np.arange(estimate.units.size), self.points)
        estimate = replace(estimate, reliable=reliable, beyond_repair=False)
        return refit.plan(study.fit, estimate, self.max_refits, ~reliable)
