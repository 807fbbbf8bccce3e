"""The `compile_once` fixture must never hand a test the sampler of another model or fit."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.sampling.samplers import MaskedModel, Sampler
from pmstack.backends.pymc.sampling.settings import Settings
from tests.fitting import fingerprint

X = np.linspace(0, 1, 2000)
NUDGED = X + 1e-9 * (np.arange(2000) == 1000)


def fitted(x=X, y=X, prior=pm.Normal, sd=1.0, scored="y", draw=0.0):
    with pm.Model() as model:
        slope = prior("slope", 0, sd)
        pm.Normal("y", slope * pm.Data("x", x), 1, observed=y)
        pm.Normal("other", slope, 1, observed=X)
    posterior = xr.Dataset({"slope": (("chain", "draw"), np.full((1, 4), draw))})
    return FittedModel(model, [scored], posterior)


@pytest.mark.parametrize(
    "change",
    [{"x": NUDGED}, {"y": NUDGED}, {"sd": 2.0}, {"prior": pm.Laplace}, {"scored": "other"}],
    ids=lambda change: next(iter(change)),
)
def test_the_key_tells_apart_models_with_the_same_names(interpreted, change):
    one, same, other = (
        fingerprint(MaskedModel.from_fitted(fitted(**given))) for given in ({}, {}, change)
    )
    assert len({one, same}) == 1
    assert one != other


@pytest.mark.slow
def test_code_is_shared_by_equal_models_and_starting_draws_never(compile_once):
    one, same, other = (
        Sampler(fitted(**given), Settings()).compiled
        for given in ({"draw": 1.0}, {"draw": 2.0}, {"draw": 3.0, "y": NUDGED})
    )
    assert one.logp_func is same.logp_func
    assert one.logp_func is not other.logp_func
    assert [own.initial_point_func(0).item() for own in (one, same, other)] == [1, 2, 3]
