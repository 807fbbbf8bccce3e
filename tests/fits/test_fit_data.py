import copy
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmstack
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.data.generations import container, is_legacy
from pmstack.readers.core import files
from tests.truth import Regression, changed, groups, idata, rivals


@pytest.fixture(scope="module")
def fit():
    return Regression.simulated(12).fit(labels=list("abcdefghijkl"))


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


FORMS = {
    "group": lambda fit: fit["log_likelihood"],
    "DataTree": lambda fit: xr.DataTree.from_dict(groups(fit)),
    "Dataset": lambda fit: groups(fit)["log_likelihood"],
    "DataArray": lambda fit: fit["log_likelihood"]["y"],
    "transposed": lambda fit: fit["log_likelihood"]["y"].transpose("obs", "draw", "chain"),
    "stacked": lambda fit: fit["log_likelihood"]["y"].stack(sample=("chain", "draw")),
    "3-D": lambda fit: read_only(fit["log_likelihood"]["y"].values),
    "2-D": lambda fit: np.asfortranarray(fit["log_likelihood"]["y"].values.reshape(-1, 12)),
    "4-D": lambda fit: fit["log_likelihood"]["y"].values.reshape(4, -1, 3, 4),
    "dask": lambda fit: fit["log_likelihood"]["y"].chunk(obs=5, draw=300),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(fit, form):
    found = pmstack.loo(FORMS[form](fit), r_eff=1).elpd_i.values.ravel()
    np.testing.assert_allclose(found, pmstack.loo(fit, r_eff=1).elpd_i, rtol=0, atol=1e-12)


def test_float32_is_summed_in_float64(fit):
    values = fit["log_likelihood"]["y"].values.astype(np.float32)
    xr.testing.assert_equal(pmstack.loo(values).elpd_i, pmstack.loo(values.astype(float)).elpd_i)


@pytest.mark.parametrize("lazy_bytes", [0, 1 << 25])
@pytest.mark.parametrize("as_path", [str, Path])
def test_a_netcdf_file(fit, tmp_path, monkeypatch, lazy_bytes, as_path):
    monkeypatch.setattr(files, "LAZY_BYTES", lazy_bytes)
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    from_file, direct = (
        pmstack.stack({"m": data}, random_seed=0) for data in (as_path(tmp_path / "fit.nc"), fit)
    )
    xr.testing.assert_allclose(from_file.elpd["m"].elpd_i, direct.elpd["m"].elpd_i)
    np.testing.assert_array_equal(
        *(result.posterior_predictive().posterior_predictive["y"] for result in (from_file, direct))
    )


def test_a_missing_or_cut_off_file(fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(InputError, match=r"Model 'm': there is no file"):
        pmstack.stack({"m": path})
    fit.to_netcdf(str(path))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"Model 'm': .* cut off"):
        pmstack.stack({"m": path})


def test_the_input_is_never_changed():
    fits = rivals()
    before = copy.deepcopy({name: groups(fit) for name, fit in fits.items()})
    mixed = pmstack.stack(fits).posterior_predictive()
    mixed.observed_data["y"].values[:] = 0
    for name, fit in fits.items():
        assert groups(fit).keys() == before[name].keys()
        for group, dataset in groups(fit).items():
            xr.testing.assert_identical(dataset, before[name][group])


@pytest.mark.filterwarnings("ignore:Its sampler had")
def test_the_default_r_eff_is_arvizs():
    fit = az.load_arviz_data("centered_eight")
    ess = az.ess(fit, method="mean")
    r_eff = np.mean(np.hstack([ess[name].values for name in ess.data_vars])) / 2000
    assert r_eff < 0.5
    xr.testing.assert_allclose(pmstack.loo(fit).mcse_i, pmstack.loo(fit, r_eff=r_eff).mcse_i)


def test_elpd_data_both_ways():
    fits = rivals()
    direct = pmstack.stack(fits)
    scale = {"scale": "deviance"} if is_legacy() else {}
    theirs = {name: az.loo(fit, pointwise=True, **scale) for name, fit in fits.items()}
    np.testing.assert_allclose(pmstack.stack(theirs).weights, direct.weights, atol=1e-3)
    assert pmstack.loo(theirs["a"]).p == pytest.approx(direct.elpd["a"].p, abs=1e-2)

    ours = {name: elpd.to_arviz() for name, elpd in direct.elpd.items()}
    assert f"{direct.elpd['a'].elpd:.2f}" in str(ours["a"])
    np.testing.assert_allclose(az.compare(ours)["weight"][["a", "b"]], direct.weights, atol=0.01)
    with pytest.raises(InputError, match="pointwise=True"):
        pmstack.stack({"a": az.loo(fits["a"], pointwise=False)})


def test_held_out_densities():
    frame = pd.DataFrame(np.log([[0.9, 0.1], [0.2, 0.8], [0.6, 0.4]]), list("xyz"), ["a", "b"])
    expected = pmstack.stack(frame)
    assert expected.elpd["a"].source.values.tolist() == ["given"] * 3
    shuffled = pmstack.stack({"a": frame["a"], "b": frame["b"][::-1]})
    xr.testing.assert_allclose(shuffled.weights, expected.weights)
    listed = pmstack.stack([frame["a"].to_numpy(), frame["b"].tolist()])
    assert listed.weights["model"].values.tolist() == ["model_1", "model_2"]
    np.testing.assert_allclose(listed.weights, expected.weights)


@pytest.fixture
def two_variables(fit):
    y = fit["log_likelihood"]["y"]
    parts = {"u": y[..., :5].rename(obs="i"), "v": y[..., 5:].rename(obs="j")}
    return container({"log_likelihood": xr.Dataset(parts)})


def test_several_variables_need_a_choice_and_join_end_to_end(fit, two_variables):
    with pytest.raises(InputError, match=r"Model 'm': .* several .*\['u', 'v'\].* var_name="):
        pmstack.stack({"m": two_variables})
    whole = pmstack.loo(fit, r_eff=1).elpd_i.values
    np.testing.assert_allclose(pmstack.loo(two_variables, var_name="v").elpd_i, whole[5:])
    joined = pmstack.loo(two_variables, var_name=["u", "v"]).elpd_i
    np.testing.assert_allclose(joined, whole)
    assert joined["variable"].values.tolist() == ["u"] * 5 + ["v"] * 7

    either_order = [Fit(two_variables, var_name=names) for names in (["u", "v"], ["v", "u"])]
    assert pmstack.compare(either_order)["dse"].max() == 0


def test_variables_may_be_named_differently(fit, two_variables):
    renamed = changed(fit, lambda group: group.rename(y="outcome"))
    np.testing.assert_allclose(pmstack.stack([fit, renamed]).weights, 0.5)
    with pytest.raises(InputError, match=r"no observed variable 'y', only \['outcome'\]"):
        pmstack.stack([fit, renamed], var_name="y")
    first_five = fit["log_likelihood"]["y"][..., :5]
    np.testing.assert_allclose(
        pmstack.stack([first_five, Fit(two_variables, var_name="u")]).weights, 0.5
    )


def test_no_log_likelihood_gives_the_line_to_run(fit):
    with pytest.raises(InputError, match=r"Model 'm': .*pm\.compute_log_likelihood\(idata"):
        pmstack.stack({"m": changed(fit, without=["log_likelihood"])})


@pytest.mark.parametrize("shape", [(), (1,)])
def test_one_joint_term_is_refused(fit, shape):
    joint = fit["log_likelihood"]["y"].sum("obs")
    joint = joint.expand_dims("term", axis=2) if shape else joint
    marginal = container(groups(fit) | {"log_likelihood": joint.to_dataset()})
    with pytest.raises(InputError, match=r"one joint term for all 12 .* pointwise"):
        pmstack.loo(marginal)


def test_a_broadcast_likelihood_is_refused():
    blown_up = xr.Dataset({"y": (("chain", "draw", "i", "j"), np.zeros((1, 200, 5, 5)))})
    fit = container(
        {"log_likelihood": blown_up, "observed_data": xr.Dataset({"y": ("k", np.ones(5))})}
    )
    with pytest.raises(InputError, match="broadcasting"):
        pmstack.loo(fit)


def test_chains_and_draws_may_differ_and_few_draws_warn():
    model = Regression.simulated(12)
    fits = {"one": model.fit(chains=1), "four": model.fit(), "few": model.fit(chains=1, draws=20)}
    with pytest.warns(ReliabilityWarning, match="Model 'few': 20 draws are too few"):
        result = pmstack.stack(fits)
    one = result.elpd["one"]
    assert np.all(abs(one.elpd_i - model.exact_loo()) < 4 * one.mcse_i)
    assert result.elpd["four"].reliable.all()
    assert not result.elpd["few"].reliable.any()


def test_one_model_one_observation_and_more_models_than_observations(fit):
    assert pmstack.stack([fit]).weights.values.tolist() == [1.0]
    with pytest.warns(ReliabilityWarning, match="only one observation"):
        result = pmstack.stack([idata(log_likelihood=np.full((1, 200, 1), c)) for c in (-2, -1.0)])
    np.testing.assert_allclose(result.weights, [0, 1], atol=1e-12)
    assert pmstack.stack(list(np.random.default_rng(0).normal(size=(30, 4)))).gap <= 1e-9


@pytest.mark.parametrize(
    ("fits", "message"),
    [
        ({}, "No fits"),
        (np.zeros((5, 5)), "Expected several fits"),
        ({1: [0.0], "1": [0.0]}, "Two models are named '1'"),
        ({"m": None}, "Model 'm': a NoneType is not a fit"),
        ({"m": pd.Series(["a", "b"])}, "not numbers"),
        ({"m": np.zeros((100, 0))}, "no observations"),
        ({"m": np.zeros((0, 5))}, "no draws"),
        ({"m": xr.DataArray(np.zeros((9, 9)))}, "none of them 'draw'"),
        ({"m": pd.Series([0, np.nan], ["a", "b"])}, "NaN at obs='b'"),
        ({"m": Fit(np.zeros((200, 3)), refit=3)}, "refit= is a int"),
    ],
)
def test_bad_input(fits, message):
    with pytest.raises(InputError, match=message):
        pmstack.stack(fits)
