"""Every form of the gallery through LOO, a refit, folds, groups and mixing, against its grid."""

import numpy as np
import pytest
from scipy import special, stats

import pmstack
from pmstack import Fit, InputError
from pmstack.api.result import weighted_of
from pmstack.backends.pymc.graph import Graph
from pmstack.backends.pymc.sampling.samplers import Sampler, Trace
from pmstack.cv import KFold, LeaveFutureOut, LeaveGroupOut
from pmstack.cv.repairs import importance
from tests import gallery
from tests.fitting import Refit, sample
from tests.gallery import FORMS

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains", "ignore:Numba will use object")
QUICK = {"normal", "potential and events", "joint t", "bambi weighted"}


@pytest.fixture
def on_the_grid(monkeypatch):
    """Refits draw from pmstack's masked density on the grid, which spares compiling a sampler."""

    def by_grid(self, shared, settings, seed):
        for variable, values in shared.items():
            variable.set_value(values)
        axes = [gallery.A[:, 0], gallery.B[:, 0]]
        names = [value.name for value in self.model.value_vars]
        density = Graph(self.model.value_vars, [self.model.logp()])
        (log_density,) = density(dict(zip(names, axes, strict=True)), len(axes[0]))
        draws = gallery.grid_draws(log_density, seed)
        return Trace(4, 4000, dict(zip(names, draws, strict=True)), 0, None)

    monkeypatch.setattr(Sampler, "_compile", lambda self: None)
    monkeypatch.setattr(Sampler, "_by_steps", by_grid)


def fit_of(form, request):
    if form.sampled:
        request.getfixturevalue("compile_once")
        model = form.model()
        return Fit(sample(model, target_accept=0.9), model, var_name=form.var_name)
    request.getfixturevalue("on_the_grid")
    request.getfixturevalue("interpreted")
    return form.fit()


def scored(fit, cv):
    return pmstack.stack({"m": fit}, cv=cv, random_seed=0)


def assert_close(result, truth):
    """The grid's cells blur the draws, by less than 0.01."""
    found = result.elpd["m"]
    errors = abs(found.elpd_i.values.ravel() - truth)
    assert np.all(errors < 4 * found.mcse_i.values.ravel() + 0.01), errors.round(3)


def assert_held_out_means(form, result, left_out):
    """Within a tenth of each row's predictive sd, where the form is one plain distribution."""
    if form.terms or form.mean or form.var_name:
        return
    with np.errstate(all="ignore"):
        truth = form.truth(gallery.A, gallery.B, gallery.X)
        means, variances = (
            np.nan_to_num(v).reshape(len(gallery.A), -1) for v in (truth.mean(), truth.var())
        )
    found = result.held_out().mean().values.ravel()
    for row, without in enumerate(left_out):
        shares = special.softmax(
            np.nan_to_num(form.log_joint(~np.isin(range(form.n), without)), nan=-np.inf)
        )
        mean = shares @ means[:, row]
        sd = np.sqrt(shares @ (variances[:, row] + (means[:, row] - mean) ** 2))
        assert abs(found[row] - mean) < 0.1 * sd, row


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in FORMS]
)
def test_a_form(name, request):
    form = FORMS[name]
    fit, points = fit_of(form, request), np.arange(form.n)
    loo = [form.held_out([i], [i]) for i in points]
    result = scored(fit, "loo")
    assert_close(result, loo)

    refitted = scored(fit, Refit(points=(0,)))
    assert refitted.elpd["m"].source.values.ravel()[0] == "refit"
    assert_close(refitted, loo)
    labels = (points // 2 % 2).reshape(result.elpd["m"].elpd_i.shape)
    folds = [points[labels.ravel() == fold] for fold in (0, 1)]
    by_folds = [form.held_out([i], folds[i // 2 % 2]) for i in points]
    assert_close(in_folds := scored(fit, KFold(folds=labels)), by_folds)
    if type(form) is not gallery.Joint and form.truth is not None and form.y.ndim == 1:
        assert_held_out_means(form, result, [[i] for i in points])
        assert_held_out_means(form, refitted, [[i] for i in points])
        assert_held_out_means(form, in_folds, [folds[i // 2 % 2] for i in points])

    draws = [values[:, None] for values in gallery.grid_draws(form.log_joint(points >= 0), 1)]
    if (means := form.means(*draws)) is None:
        with pytest.raises(InputError, match=r"Model 'm': .*be drawn"):
            result.posterior_predictive(10)
        return
    mixed = result.posterior_predictive(500, random_seed=0).posterior_predictive
    values = np.hstack([array.values.reshape(500, -1) for array in mixed.data_vars.values()])
    assert np.all(abs(values.mean(axis=0) - means.mean(axis=0)) < 4.5 * stats.sem(values))


def unsampled(name):
    form = FORMS[name]
    return form, form.fit()


@pytest.mark.usefixtures("on_the_grid", "interpreted")
@pytest.mark.filterwarnings("ignore:.*held out in that many folds")
@pytest.mark.parametrize("name", ["marginal GP", "joint t", "AR", "bambi weighted"])
def test_groups_and_the_future(name):
    form, fit = unsampled(name)
    groups = [[0, 1], [2, 3], [4, 5], [6, 7]]
    assert_close(
        scored(fit, LeaveGroupOut(np.arange(8) // 2)), [form.held_out(g, g) for g in groups]
    )
    future = [form.held_out([t, t + 1], range(t, 8)) for t in range(3, 7)]
    assert_close(scored(fit, LeaveFutureOut(3, horizon=2)), future)


@pytest.mark.usefixtures("on_the_grid", "interpreted")
@pytest.mark.parametrize("name", ["marginal GP", "joint t", "bambi weighted"])
@pytest.mark.parametrize("repair", ["integrated", "moment-match", "tempered"])
def test_each_repair_of_a_derived_term(name, repair, monkeypatch):
    form, fit = unsampled(name)
    cv = pmstack.cv.LOO(moment_match=repair == "moment-match")
    if repair == "tempered":
        monkeypatch.setattr("pmstack.cv.core.tempering.WANTED_MCSE", 0)
        monkeypatch.setattr("pmstack.cv.core.tempering.MAX_TEMPERED", 1)
        cv = Refit(points=(0,))
    else:
        first = np.arange(8) == 0
        monkeypatch.setattr("pmstack.cv.repairs.influence.suspects", lambda _: first)
        by_psis = importance._filled
        monkeypatch.setattr(importance, "_filled", lambda *given: by_psis(*given).doubting(first))
    result = scored(fit, cv)
    assert result.elpd["m"].source.values[0] == repair.replace("tempered", "refit")
    assert_close(result, [form.held_out([i], [i]) for i in range(8)])


@pytest.mark.usefixtures("on_the_grid", "interpreted")
@pytest.mark.parametrize("cv", ["loo", KFold(folds=np.arange(8) // 4)], ids=["loo", "folds"])
def test_held_out_draws_of_a_joint_likelihood_are_given_only_the_kept_points(cv):
    form, fit = unsampled("marginal GP")
    record = weighted_of(scored(fit, cv))
    found = record.pointwise("means", lambda _, models: models[0].mean())[:, 0]
    covariance = form.truth(gallery.A, gallery.B, gallery.X)[1]
    for i in range(8):
        kept = np.arange(8) != i if cv == "loo" else np.arange(8) // 4 != i // 4
        pull = np.linalg.solve(covariance[:, kept][..., kept], form.y[kept])
        means = np.sum(covariance[:, i, kept] * pull, axis=1)
        assert found[i] == pytest.approx(special.softmax(form.log_joint(kept)) @ means, abs=0.1)
