"""Each test names what pmstack uses of another library that is not public there."""

import itertools

import bambi as bmb
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numba.core.bytecode import FunctionIdentity
from pymc.model.fgraph import clone_model

import pmstack
from pmstack.backends.pymc.bambi import private as bambi_private
from pmstack.backends.pymc.bambi.components import Component
from pmstack.backends.pymc.model import private
from pmstack.data.generations import container
from pmstack.psis.matrix import is_in_memory


def test_pymc_transforms__default_transform():
    with pm.Model() as model:
        scale, mean = pm.HalfNormal("scale"), pm.Normal("mean")
    assert private.default_transform(scale) is model.rvs_to_transforms[scale]
    assert private.default_transform(mean) is None


def test_pymc_step_methods_and_their__competence(monkeypatch):
    class ForGammas(pm.Slice):
        @staticmethod
        def competence(var, has_grad):
            return 3 * (var.owner.op.name == "gamma")

    gamma, normal = pm.Gamma.dist(1, 1), pm.Normal.dist()
    assert not private.has_foreign_step(gamma)
    methods = [*pm.step_methods.STEP_METHODS, ForGammas]
    monkeypatch.setattr(pm.step_methods, "STEP_METHODS", methods)
    monkeypatch.delitem(vars(pm), "STEP_METHODS", raising=False)
    assert private.has_foreign_step(gamma)
    assert not private.has_foreign_step(normal)


def test_pymc_model__coords__dim_lengths_and_named_vars():
    with pm.Model("my", coords={"a, b": list("ab")}) as model:
        pm.Normal("y", pm.HalfNormal("f(x, 2)", dims="a, b"), observed=[1, 2])
    assert private.anonymise(model)["my::f(x, 2)_log__"] == "v0_log__"
    assert (list(model.initial_point()), list(model.named_vars)) == (["v0_log__"], ["v0", "v1"])
    assert not any([model.coords, model.dim_lengths, model.named_vars_to_dims])


def test_pymc_model_lists_of_variables():
    with pm.Model() as model:
        late = pm.HalfNormal("late", pm.HalfNormal("early"))
        pm.Deterministic("twice", 2 * late)
    private.drop_variables(model, [late])
    assert list(clone_model(model).named_vars) == ["early"]


def test_pymc_model_rvs_to_initial_values():
    with pm.Model() as model:
        mean = pm.Normal("mean", initval=3.0)
    assert list(clone_model(private.without_initvals(model)).named_vars) == ["mean"]
    assert model.rvs_to_initial_values[mean] == 3


@pytest.mark.slow
def test_nutpie_compiled_model_initial_point_func():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [0, 1000], 1)
    compiled = private.starting_at(nutpie.compile_pymc_model(model), np.array([[1001.0]]))
    trace = nutpie.sample(compiled, draws=10, tune=20, chains=2, seed=0, progress_bar=False)
    assert np.all(abs(trace.posterior["x"].values - 1000) < 10)


def built_bambi():
    frame = pd.DataFrame({"y": [1.0, 3, 2, 5], "x": [4.0, 5, 6, 9]})
    model = bmb.Model("y ~ x", frame)
    model.build()
    return model


def test_bambi_backend_model():
    assert [rv.name for rv in bambi_private.pymc_model(built_bambi()).observed_RVs] == ["y"]


def test_bambi_parameters_response_term_links_and_distribution():
    model = built_bambi()
    assert list(bambi_private.conditional_parameters(model)["mu"].common_terms) == ["x"]
    assert list(bambi_private.marginal_parameters(model)) == ["sigma"]
    assert bambi_private.label(bambi_private.response_term(model)) == "y"
    assert bambi_private.inverse_link(model, "mu")(3) == 3
    assert bambi_private.distribution(model) is pm.Normal


def test_a_bambi_that_cannot_be_read_is_named_as_the_cause(monkeypatch):
    model = built_bambi()
    draws = dict.fromkeys(["Intercept", "x", "sigma"], (("chain", "draw"), np.ones((2, 50))))
    fit = container({"posterior": xr.Dataset(draws, attrs={"modeling_interface": "bambi"})})
    monkeypatch.setattr(bmb, "__version__", "0.30.0")
    monkeypatch.delattr(type(bambi_private.conditional_parameters(model)["mu"]), "common_terms")
    with pytest.raises(pmstack.InputError, match=r"could not read this one of Bambi 0\.30\.0"):
        pmstack.loo(pmstack.Fit(fit, model))


def test_xarray_variable__in_memory(tmp_path):
    xr.Dataset({"y": ("obs", np.ones(3))}).to_netcdf(tmp_path / "y.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "y.nc", engine="h5netcdf") as lazy:
        assert not is_in_memory(lazy["y"].variable)
        assert is_in_memory(lazy["y"].variable.load())


def test_formulaes_lazy_calls_args_callee_and_eval():
    frame = pd.DataFrame({"y": [1.0, 3, 2, 5], "x": [4.0, 5, 6, 9]})
    model = bmb.Model("y ~ 0 + I(x - np.mean(x))", frame)
    (term,) = bambi_private.conditional_parameters(model)["mu"].common_terms.values()
    assert Component(term.term.components[0], frame).matrix(frame[:1]).item() == -2
    assert term.term.eval_new_data(frame[:1]).item() == 0


def test_numba_function_identity__unique_ids(monkeypatch):
    def first_symbol_of_a_process():
        monkeypatch.setattr(FunctionIdentity, "_unique_ids", itertools.count(1))
        private.make_symbols_unique()
        return FunctionIdentity.from_function(built_bambi).unique_name

    assert first_symbol_of_a_process() != first_symbol_of_a_process()
