import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import pmstack
from pmstack.data.generations import container, is_legacy
from pmstack.methods import Method, Weights
from tests.truth import changed, groups, idata, rivals

LABELS = list("uvwxyz")


class Fixed(Method):
    def __init__(self, *values):
        self.values = np.array(values) / sum(values)

    def weigh(self, candidates, rng):
        return Weights(self.values)


def tagged(model, chains=4, draws=50):
    """Each predicted value spells out its model, its draw and its observation."""
    tags = model * 1e6 + np.arange(chains * draws).reshape(chains, draws, 1) * 10 + np.arange(6)
    log_p = np.zeros(tags.shape)
    return idata("y", LABELS, np.arange(6.0), log_likelihood=log_p, posterior_predictive=tags)


def mixed_tags(fits, weights, draws=None, seed=0):
    mixed = pmstack.stack(fits, Fixed(*weights)).posterior_predictive(draws, random_seed=seed)
    tags = mixed.posterior_predictive["y"].sel(obs=LABELS).values[0].astype(int)
    np.testing.assert_array_equal(tags, tags[:, :1] + np.arange(6))
    model, draw = np.divmod(tags[:, 0] // 10, 100_000)
    np.testing.assert_array_equal(mixed.sample_stats["model"][0], [f"model_{m}" for m in model])
    return model, draw


@given(
    weights=st.lists(st.sampled_from([1e-12, 1e-3, 0.1, 1 / 3, 1]), min_size=3, max_size=3),
    draws=st.integers(1, 700),
    seed=st.integers(0, 99),
)
def test_counts_whole_draws_and_no_needless_repeats(weights, draws, seed):
    shapes = {1: (4, 50), 2: (1, 120), 3: (3, 11)}
    model, draw = mixed_tags(
        [tagged(m, *shape) for m, shape in shapes.items()], weights, draws, seed
    )
    assert len(model) == draws
    for (m, (chains, length)), weight in zip(shapes.items(), weights, strict=True):
        assert abs(np.sum(model == m) - draws * weight / sum(weights)) < 1
        assert np.ptp(np.bincount(draw[model == m], minlength=chains * length)) <= 1
        assert np.ptp(np.bincount(draw[model == m] // length, minlength=chains)) <= 1


def test_any_slice_is_a_sample_of_the_mixture():
    model, _ = mixed_tags([tagged(1, draws=1000), tagged(2, draws=1000)], [0.3, 0.7])
    for part in (model[:1000], model[-1000:], model[::4]):
        assert np.mean(part == 1) == pytest.approx(0.3, abs=0.05)


def test_the_default_size_repeats_no_draw():
    assert len(mixed_tags([tagged(1), tagged(2)], [0.3, 0.7])[0]) == 200
    model, draw = mixed_tags([tagged(1), tagged(2, 1, 20)], [0.5, 0.5])
    assert len(set(zip(model, draw, strict=True))) == len(model) == 40


def test_draws_are_lined_up_by_label():
    turned = changed(tagged(2), lambda g: g.isel(obs=[3, 1, 0, 5, 4, 2]).rename(y="z"))
    assert set(mixed_tags([tagged(1), turned], [1, 1])[0]) == {1, 2}

    stan_like = groups(turned)
    stan_like["log_likelihood"] = stan_like["log_likelihood"].rename(z="log_lik")
    stan_like["posterior_predictive"] = (
        stan_like["posterior_predictive"].drop_vars("obs").rename(z="z_rep", obs="z_rep_dim_0")
    )
    assert set(mixed_tags([tagged(1), container(stan_like)], [1, 1])[0]) == {1, 2}


def test_only_a_model_with_a_share_needs_predictive_draws():
    fits = [tagged(1), changed(tagged(2), without=["posterior_predictive"])]
    assert set(mixed_tags(fits, [1, 1e-5])[0]) == {1}
    with pytest.raises(pmstack.InputError, match=r"Model 'model_2': .*sample_posterior_predictive"):
        mixed_tags(fits, [1, 1])


def test_another_variable_is_not_taken_for_the_outcome():
    fit = groups(tagged(1))
    fit["posterior_predictive"] = fit["posterior_predictive"].rename(y="mu")
    with pytest.raises(pmstack.InputError, match="no posterior predictive draws"):
        mixed_tags([container(fit)], [1])


def test_predictions_for_data_of_another_length():
    def shortened(fit, length):
        parts = groups(fit)
        short = parts["posterior_predictive"].isel(obs=slice(length))
        return container(parts | {"posterior_predictive": short})

    result = pmstack.stack([shortened(tagged(1), 4), shortened(tagged(2), 4)])
    assert result.posterior_predictive().posterior_predictive["y"].shape == (1, 200, 4)
    with pytest.raises(pmstack.InputError, match="differ"):
        pmstack.stack([shortened(tagged(1), 4), tagged(2)]).posterior_predictive()


def test_counts_stay_whole_numbers():
    fit = changed(tagged(1), lambda group: group.astype(int))
    assert pmstack.stack([fit]).posterior_predictive().posterior_predictive["y"].dtype.kind == "i"


@pytest.mark.parametrize("draws", [0, -1, 2.5, True])
def test_a_bad_number_of_draws(draws):
    with pytest.raises(pmstack.InputError, match="draws must be a whole number"):
        pmstack.stack([tagged(1)]).posterior_predictive(draws)


def test_a_seed_fixes_the_result_and_global_state_is_untouched():
    fits = rivals()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    one, same, other = (
        pmstack.stack(fits, "pseudo-bma+", random_seed=seed).posterior_predictive()
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(one.posterior_predictive["y"], same.posterior_predictive["y"])
    assert np.any(one.posterior_predictive["y"] != other.posterior_predictive["y"])
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_arviz_treats_the_mixture_like_any_other_fit(tmp_path):
    fits = rivals(6 * 2, [f"é{i}" for i in range(12)])
    mixed = pmstack.stack(fits).posterior_predictive(300)
    assert type(mixed) is type(fits["a"])
    xr.testing.assert_equal(mixed.observed_data["y"], fits["a"].observed_data["y"])
    mixed.to_netcdf(str(tmp_path / "mixed.nc"))
    reopened = az.from_netcdf(str(tmp_path / "mixed.nc"))
    np.testing.assert_array_equal(reopened.sample_stats["model"], mixed.sample_stats["model"])
    assert az.summary(reopened, group="posterior_predictive", kind="stats").index[0] == "y[é0]"
    plot = az.plot_ppc if is_legacy() else az.plot_ppc_dist
    plot(reopened, kind="cumulative" if is_legacy() else "ecdf")
    curves = [line.get_xdata() for line in pyplot.gcf().axes[0].lines if len(line.get_xdata())]
    pyplot.close()
    # Each curve ends at the largest value of the data, of a draw or, in ArviZ 0.x, of their mean.
    largest = [fits["a"].observed_data["y"].max(), *mixed.posterior_predictive["y"].max("obs")[0]]
    matched = np.isclose([[max(x)] for x in curves], np.array(largest))
    assert matched[:, 0].any()
    assert matched[:, 1:].any(axis=1).sum() >= max(20, len(curves) - 2)
