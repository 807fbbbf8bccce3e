"""What is said of each kind of likelihood, and what is refused. The gallery has their values."""

import warnings
from dataclasses import replace

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pmstack
from pmstack import Fit, InputError, ReliabilityWarning
from pmstack.cv import KFold, LeaveFutureOut, LeaveGroupOut
from pmstack.data.generations import container
from tests import gallery
from tests.backends.pymc.test_gallery import assert_close
from tests.fitting import Refit
from tests.gallery import FORMS
from tests.truth import Regression, groups

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains")
DIMS = ("chain", "draw", "other")


def test_a_potential_that_is_not_named_is_warned_of(interpreted):
    fit = replace(FORMS["potential and events"].fit(), var_name=None)
    with pytest.warns(ReliabilityWarning, match=r"var_name=\['event', 'censored'\].*=\['event'\]"):
        assert pmstack.loo(fit).elpd_i.size == 6
    assert "Potential" not in repr(pmstack.loo(fit, var_name="event"))


def test_censored_rows_in_a_potential_stack_beside_pm_censored_only_in_the_same_order(interpreted):
    def censored(rows):
        def build(a, b, x):
            upper = np.where(np.arange(8) < 2, gallery.POSITIVE, np.inf)[rows]
            latent = pm.Exponential.dist(pm.math.exp(-a - b * x[rows]))
            pm.Censored("y", latent, None, upper, observed=gallery.POSITIVE[rows])

        return replace(form, build=build, var_name=None).fit()

    form = FORMS["potential and events"]
    result = pmstack.stack([form.fit(), censored(np.arange(8))], random_seed=0)
    np.testing.assert_allclose(*(one.elpd_i for one in result.elpd.values()), atol=0.05)
    with pytest.raises(InputError, match="observed data differ"):
        pmstack.stack([form.fit(), censored(np.arange(8)[::-1])])


def test_a_potential_of_one_number_is_refused(interpreted):
    form = replace(FORMS["potential"], build=lambda a, b, x: pm.Potential("y", (a + b * x).sum()))
    with pytest.raises(InputError, match="is one number"):
        pmstack.loo(form.fit())


@pytest.mark.parametrize("name", ["bambi weighted", "marginal GP"])
def test_stored_terms_and_draws_do_not_win_over_derived_ones(name, interpreted):
    form, y = FORMS[name], "y" if name == "marginal GP" else "weighted(y, w)"
    fit, junk = form.fit(), xr.Dataset({y: (DIMS, np.full((4, 1000, 8), -50.0))})
    stored = dict.fromkeys(("log_likelihood", "posterior_predictive"), junk)
    result = pmstack.stack({"m": replace(fit, data=container(groups(fit.data) | stored))})
    assert_close(result, [form.held_out([i], [i]) for i in range(8)])
    assert result.posterior_predictive(5).posterior_predictive[y].min() > -50
    assert ("observations are weighted" in repr(result)) == (name == "bambi weighted")


def test_a_marginal_gp_stacks_beside_a_regression_and_has_the_spread_of_its_fit(interpreted):
    form = FORMS["marginal GP"]
    result = pmstack.stack({"gp": form.fit(), "line": FORMS["normal"].fit()}, random_seed=0)
    assert result.posterior_predictive(9).posterior_predictive["y"]["row"].values[1] == "b"

    a, b = (v[:, None] for v in gallery.grid_draws(form.log_joint(np.ones(8, bool)), 1))
    covariance, noise = form.truth(a, b, gallery.X)[1], form.noise(b)
    kernel = covariance - noise[..., None] * np.eye(8)
    left = (kernel - kernel @ np.linalg.solve(covariance, kernel)).diagonal(0, 1, 2) + noise
    draws = (
        pmstack.stack([form.fit()]).posterior_predictive(random_seed=0).posterior_predictive["y"]
    )
    exact = left.mean(axis=0) + form.means(a, b).var(axis=0)
    np.testing.assert_allclose(draws.var(("chain", "draw")), exact, rtol=0.12)


@pytest.mark.parametrize(
    ("terms", "cv", "usable"),
    [
        ("conditional", LeaveGroupOut(np.arange(30) // 3), False),
        ("conditional", KFold(2), False),
        ("conditional", LeaveFutureOut(28), False),
        ("conditional", "loo", True),
        ("sequential", LeaveGroupOut(np.arange(30) // 3), False),
        ("sequential", "loo", False),
        ("sequential", LeaveFutureOut(28), True),
    ],
)
def test_a_scheme_refuses_terms_of_the_wrong_kind(terms, cv, usable):
    truth = Regression.simulated()
    fits = {"m": Fit(truth.fit(), refit=truth.hook(), terms=terms)}
    if usable:
        assert pmstack.stack(fits, cv=cv).elpd["m"].elpd_i[-1] == pytest.approx(
            truth.held_out([29]), abs=0.05
        )
    else:
        with pytest.raises(InputError, match=f"Model 'm': .* wrong with {terms} terms"):
            pmstack.stack(fits, cv=cv)


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
@pytest.mark.parametrize("var_name", [None, "y", "y_observed"])
def test_points_of_an_imputed_outcome_keep_their_labels(var_name, interpreted):
    fit = FORMS["imputed"].fit()
    posterior = groups(fit.data)["posterior"].assign(y_unobserved=(DIMS, np.zeros((4, 1000, 1))))
    fit = Fit(container({"posterior": posterior}), fit.model, var_name=var_name)
    assert "".join(pmstack.loo(fit, max_refits=0).elpd_i["row"].values) == "abcefgh"


@pytest.mark.parametrize("rows", ["row", np.arange(8)], ids=["by name", "by value"])
def test_a_rows_terms_in_several_variables_are_left_out_together(rows, interpreted):
    form = FORMS["mediation"]
    result = pmstack.stack({"m": form.fit()}, cv=LeaveGroupOut(rows), random_seed=0)
    assert_close(result, [form.held_out([i, i + 8], [i, i + 8]) for i in range(8)])


@pytest.mark.slow
def test_no_name_of_the_users_reaches_the_sampler():
    frame = pd.DataFrame({"x": gallery.X, "y": gallery.Y})
    wide = {"poly(x, 2)": bmb.Prior("Normal", mu=0, sigma=10), "sigma": 1.0}
    model = bmb.Model("y ~ 0 + poly(x, 2)", frame, priors=wide)
    truth = Regression(np.asarray(model.components["mu"].design.common), gallery.Y)
    beta = groups(truth.fit())["posterior"].rename(beta="poly(x, 2)")
    fit = Fit(container({"posterior": beta.assign_attrs(modeling_interface="exact")}), model)
    found = pmstack.stack([fit], cv=Refit(points=tuple(range(8))), random_seed=0).elpd["model_1"]
    assert (found.source == "refit").all()
    assert np.all(abs(found.elpd_i - truth.exact_loo()) < 4 * found.mcse_i)


def test_a_refit_that_raises_is_not_answered_with_more_draws():
    fit = Fit(Regression.simulated(outliers=[(15, 22)]).fit(), refit=lambda held_out: 1 / 0)
    with pytest.warns(ReliabilityWarning, match="mend the cause that is quoted") as caught:
        pmstack.loo(fit)
    assert "more draws" not in str(caught[0].message)


def test_censored_rows_get_no_jacobian(interpreted):
    y = gallery.POSITIVE.clip(max=1.5)

    def fit(distribution, scale, transform=None):
        def build(a, b, x):
            pm.Censored("y", distribution.dist(a + b * x), None, scale(1.5), observed=scale(y))

        return replace(replace(FORMS["lognormal"], build=build).fit(), transform=transform)

    fits = [fit(pm.LogNormal, np.asarray), fit(pm.Normal, np.log, "log")]
    with warnings.catch_warnings(action="ignore"):
        result = pmstack.stack(fits, cv=pmstack.cv.WAIC())
    np.testing.assert_allclose(*(one.elpd_i for one in result.elpd.values()), atol=1e-6)


def test_a_potential_hides_no_difference_of_outcomes(interpreted):
    potential = FORMS["potential"].fit()
    with pytest.raises(InputError, match="observed data differ"):
        pmstack.stack([potential, FORMS["normal"].fit(), FORMS["lognormal"].fit()])
    with pytest.raises(InputError, match="needs the observed values"):
        pmstack.loo(replace(potential, transform="log"))


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_an_imputed_outcome_beside_a_whole_one_is_grouped_and_mixed(interpreted):
    def build(a, b, x):
        pm.Normal("m", a, observed=np.where(gallery.SEEN, gallery.Y, np.nan), dims="row")
        pm.Normal("y", b * x, observed=gallery.Y, dims="row")

    fit = replace(FORMS["normal"], build=build).fit()
    posterior = groups(fit.data)["posterior"].assign(m_unobserved=(DIMS, np.zeros((4, 1000, 1))))
    data = xr.Dataset({"side": ("row", gallery.X > 0)}, {"row": list("abcdefgh")})
    fit = Fit(
        container({"posterior": posterior, "constant_data": data}), fit.model, var_name=["m", "y"]
    )
    result = pmstack.stack([fit], cv=LeaveGroupOut("side", max_refits=0))
    mixed = result.posterior_predictive(5).posterior_predictive
    assert (mixed["m_observed"].count(), mixed["y"].count()) == (5 * 7, 5 * 8)
