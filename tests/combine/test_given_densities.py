"""`Stack.log_density(by_model=)`, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pmstack
from pmstack import Fit, InputError
from pmstack.data.generations import container
from tests.combine.test_mixing import Fixed

NEW = pd.Series([0.3, 1.0, 2.5, 4.0], pd.Index(list("pqrs"), name="site"))


def stacked(*weights):
    held_out = pd.DataFrame(-1.0, range(5), ["a", "b", "c"][: len(weights)])
    return pmstack.stack(held_out, Fixed(*weights))


def normal(values, mean):
    """A fit of N(θ, 1) whose posterior for θ is N(mean, 1), so that it predicts N(mean, √2)."""
    theta = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, mean)[None, :, None]
    coords = {"site": values.index}
    terms = xr.Dataset({"y": (("chain", "draw", "site"), stats.norm.logpdf(values, theta))}, coords)
    observed = xr.Dataset({"y": ("site", values.to_numpy())}, coords)
    return container({"log_likelihood": terms, "observed_data": observed})


def test_log_likelihoods_and_densities_are_lined_up_and_mixed():
    by_model = {"b": NEW.map(stats.cauchy.logpdf)[::-1], "a": normal(NEW, 2)}
    found = stacked(1, 3, 0).log_density(by_model=by_model)
    exact = 0.25 * stats.norm.pdf(NEW, 2, np.sqrt(2)) + 0.75 * stats.cauchy.pdf(NEW)
    np.testing.assert_allclose(found.sel(site=NEW.index), np.log(exact), atol=1e-4)


def test_densities_far_below_the_smallest_float_and_of_zero():
    by_model = pd.DataFrame({"a": [-2000, -np.inf, -np.inf], "b": [-2000, -1, -np.inf]})
    found = stacked(1, 1).log_density(by_model=by_model)
    np.testing.assert_allclose(found, [-2000, -1 - np.log(2), -np.inf])


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_a_transformed_model_gets_its_jacobian_or_is_refused(tmp_path):
    of_log = normal(np.log(NEW), 0.5)
    result = pmstack.stack({"a": Fit(of_log, transform="log")})
    result.save(tmp_path / "stack.nc")
    exact = stats.lognorm.logpdf(NEW, np.sqrt(2), scale=np.exp(0.5))
    for one in (result, pmstack.load(tmp_path / "stack.nc")):
        found = one.log_density(by_model={"a": Fit(of_log, transform="log")})
        np.testing.assert_allclose(found, exact, atol=1e-4)
        with pytest.raises(InputError, match=r"Model 'a': it models a function.*transform="):
            one.log_density(by_model={"a": of_log})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by_model": {"a": NEW}}, "Model 'b': it has a share of the mixture"),
        ({"by_model": {"a": NEW, "B": NEW}}, r"names 'B'. The models are \['a', 'b'\]"),
        ({"by_model": {"a": NEW, "b": NEW[1:]}}, "Model 'b'.*it lacks 'p'"),
        ({"by_model": {"a": NEW, "b": NEW.where(NEW < 3)}}, "Model 'b'.*NaN at site='s'"),
        ({"by_model": {"a": normal(NEW, 0), "b": normal(NEW + 1, 0)}}, "observed data differ"),
        ({"by_model": {"a": NEW, "b": NEW}, "observed": NEW}, "one or the other"),
        ({}, "needs new data, or .* by_model="),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        stacked(1, 1).log_density(**arguments)
