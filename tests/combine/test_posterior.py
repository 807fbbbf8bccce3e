import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container
from tests.combine.test_mixing import Fixed
from tests.truth import idata


def fit(terms, **scalars):
    zeros = xr.DataArray(np.zeros((2, 100)), dims=("chain", "draw"))
    posterior = {"beta": zeros + xr.DataArray(list(terms.values()), {"term": list(terms)})}
    posterior |= {name: zeros + value for name, value in scalars.items()}
    log_likelihood = xr.Dataset({"y": zeros.expand_dims(obs=3)})
    return container({"posterior": xr.Dataset(posterior), "log_likelihood": log_likelihood})


RESULT = pmstack.stack([fit({"u": 1, "v": 2}, s=1, t=4), fit({"w": 8, "v": 6}, s=5)], Fixed(3, 1))


def test_shared_quantities_are_mixed_and_absent_ones_counted_as_told():
    mixed = RESULT.posterior(["beta", "s", "t"], absent=0)
    mean = {name: mixed.posterior[name].mean(("chain", "draw")) for name in ("beta", "s", "t")}
    assert mean["beta"].to_series().to_dict() == {"u": 0.75, "v": 3, "w": 2}
    assert (mean["s"], mean["t"]) == (2, 3)
    np.testing.assert_array_equal(
        mixed.posterior["s"] == 5, mixed.sample_stats["model"] == "model_2"
    )
    assert RESULT.posterior("s", draws=7).posterior["s"].shape == (1, 7)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("t", "Model 'model_2': its posterior has no variable 't'.*absent="),
        ("beta", "Model 'model_1': its 'beta' has no element term='w'.*absent="),
        ("gamma", "No model has the variable 'gamma'"),
    ],
)
def test_without_absent_a_missing_variable_is_an_error(name, message):
    with pytest.raises(InputError, match=message):
        RESULT.posterior(name)


# Cauchy data from two places, 70% from the right one: the location's posterior has two modes.
Y = np.r_[
    stats.cauchy.ppf(np.linspace(0.05, 0.95, 28), 10),
    stats.cauchy.ppf(np.linspace(0.05, 0.95, 12), -10),
]


def cauchy_model():
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("mu", 0, 20), 1, observed=Y)
    return model


def test_chains_in_different_modes_are_weighted_by_prediction():
    model, starts = cauchy_model(), [{"mu": mu} for mu in (-10.0, -10.0, -10.0, 10.0)]
    options = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False, "tune": 200}
    stuck = pm.sample(
        500, step=pm.Metropolis(model=model, scaling=0.3), initvals=starts, model=model, **options
    )
    assert float((stuck.posterior["mu"] > 0).mean()) == 0.25
    result = pmstack.stack_chains(Fit(stuck, model))
    assert result.weights["model"].values.tolist() == [f"chain_{c}" for c in range(4)]
    assert float((result.posterior("mu").posterior["mu"] > 0).mean()) == pytest.approx(
        0.7, abs=0.02
    )
    with pytest.raises(InputError, match="no chains"):
        pmstack.stack_chains(np.zeros((100, 3)))
    assert pmstack.stack_chains(idata(log_likelihood=np.zeros((2, 100, 3)))).weights.size == 2


@pytest.mark.slow
def test_variational_fits_from_different_starts():
    model, options = cauchy_model(), {"random_seed": 0, "progressbar": False}
    fits = [
        Fit(
            pm.fit(3000, start={"mu": mu}, model=model, **options).sample(1000, random_seed=0),
            model,
        )
        for mu in (-10.0, 10.0)
    ]
    with pytest.warns(pmstack.ReliabilityWarning, match="too far from the posterior"):
        result = pmstack.stack(fits)
    assert result.weights[1] == pytest.approx(0.7, abs=0.02)
