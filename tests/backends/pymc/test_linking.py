"""What nutpie is given to call, against PyMC's own density and gradient."""

import ctypes

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pytensor.raise_op import Assert

from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.sampling import linking
from pmstack.backends.pymc.sampling.samplers import Sampler
from pmstack.backends.pymc.sampling.settings import Settings

pytestmark = pytest.mark.slow
Y = np.array([[0.3, -1.0, 2.0], [0.5, 0.1, -0.4]])


def sampler_of(model, scored):
    values = pm.draw(model.free_RVs, 4, random_seed=0, mode="FAST_COMPILE")
    posterior = xr.Dataset(
        {
            rv.name: (["chain", "draw", *(f"{rv.name}{at}" for at in range(rv.ndim))], draws[None])
            for rv, draws in zip(model.free_RVs, values, strict=True)
        }
    )
    return Sampler(FittedModel(model, scored, posterior), Settings())


def as_nutpie_calls_it(compiled, point):
    """The code, the log density and the gradient."""
    arrays = np.array(point, float), np.zeros(len(point)), np.zeros(1)
    pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays]
    code = compiled.compiled_logp_func.ctypes(len(point), *pointers, compiled.user_data.ctypes.data)
    return code, arrays[2][0], arrays[1]


def test_it_is_the_masked_density_whatever_is_held_out():
    with pm.Model() as model:
        scale, shares = pm.HalfNormal("scale"), pm.Dirichlet("shares", np.ones(3))
        effect = pm.Normal("effect", 0, scale, shape=(2, 2))
        pm.Normal("table", effect[:, pm.Data("group", [1, 0, 1])] + shares, scale, observed=Y)
        pm.Normal("row", shares, observed=Y[0])
    sampler = sampler_of(model, ["table", "row"])
    masked = sampler.model
    assert isinstance(sampler.compiled, linking._Linked)
    own = masked.compile_fn([masked.logp(), masked.dlogp()], mode="FAST_COMPILE")

    for held_out, power in [([0], 0.0), ([1, 5, 7], 0.3), ([2, 6, 8], 0.0)]:
        shared = masked.values_for(np.array(held_out), np.full(len(held_out), power))
        for variable, values in shared.items():
            variable.set_value(values)
        compiled = sampler.compiled.with_data(**{v.name: values for v, values in shared.items()})
        point = {name: values[held_out[0]] for name, values in sampler.unconstrained.items()}
        code, *found = as_nutpie_calls_it(compiled, np.hstack([v.ravel() for v in point.values()]))
        assert code == 0
        for value, expected in zip(found, own(point), strict=True):
            np.testing.assert_allclose(value, expected, rtol=1e-10)

    trace = sampler.sample(np.array([0]), np.zeros(1), Settings(draws=20, tune=20), 0)
    assert trace.draws["effect"].shape == (80, 2, 2)
    np.testing.assert_allclose(trace.draws["shares"].sum(axis=1), 1)


def test_whole_numbers_and_vectors_of_any_length_can_change():
    at, factors = pytensor.shared(np.array([0]), "at"), pytensor.shared(np.ones(1), "factors")
    with pm.Model() as model:
        pm.Potential("tilt", pm.Flat("a", shape=3)[at] @ factors)
    compiled = linking.for_nutpie(model, [at, factors], {"a": np.zeros(3)})
    longer = compiled.with_data(at=np.array([2, 1]), factors=np.array([5.0, 7.0]))
    assert as_nutpie_calls_it(longer, [1, 2, 3])[2].tolist() == [0, 7, 5]
    assert as_nutpie_calls_it(compiled, [1, 2, 3])[2].tolist() == [1, 0, 0]


def test_a_step_is_rejected_where_the_model_raises_or_has_no_density():
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Normal("y", Assert("too far")(a, a < 50), observed=Y[0])
        pm.Potential("wall", pm.math.switch(a < -50, -np.inf, 0))
    compiled = sampler_of(model, ["y"]).compiled
    assert [as_nutpie_calls_it(compiled, [a])[0] for a in (60, -60, 0)] == [1, 4, 0]


def test_another_release_of_nutpie_compiles_the_model_itself(monkeypatch):
    monkeypatch.setattr(nutpie, "__version__", "0.17.0")
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), observed=[1.0, 40.0])
    sampler = sampler_of(model, ["y"])
    assert type(sampler.compiled) is nutpie.compile_pymc.CompiledPyMCModel
    draws = sampler.sample(np.array([1]), np.zeros(1), Settings(), 0).draws["a"]
    assert draws.mean() == pytest.approx(0.5, abs=0.1)


def test_a_random_generator_in_the_density_is_not_frozen(monkeypatch):
    with pm.Model() as model:
        noise = pm.Normal.dist(rng=pytensor.shared(np.random.default_rng(0)))
    model.logp = lambda: -((model.value_vars[0] - noise) ** 2)
    with model:
        pm.Normal("a")
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda *_, **__: "left to nutpie")
    assert linking.for_nutpie(model, [], {"a": np.zeros(())}) == "left to nutpie"
