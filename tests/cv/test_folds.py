import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmstack
from pmstack import Fit, InputError
from pmstack.cv import KFold, LeaveGroupOut
from tests.fitting import fitted_regression
from tests.truth import Regression, changed

MODEL = Regression.simulated(24)
SITE = np.repeat(list("abcdef"), [2, 3, 4, 4, 5, 6])
FIT = changed(
    MODEL.fit(labels=np.arange(100, 124)), lambda group: group.assign_coords(site=("obs", SITE))
)


def folds_of(scheme, seed=0):
    calls = []
    result = pmstack.stack([Fit(FIT, refit=MODEL.hook(calls=calls))], cv=scheme, random_seed=seed)
    assert sorted(np.concatenate(calls)) == list(range(24))
    return calls, result.elpd["model_1"]


@pytest.mark.parametrize("scheme", ["KFold", KFold(3), KFold(folds="site"), KFold(24)], ids=str)
def test_each_point_is_scored_without_its_fold(scheme):
    folds, found = folds_of(scheme)
    exact = {i: MODEL.held_out([i], fold) for fold in folds for i in fold}
    assert np.all(abs(found.elpd_i - [exact[i] for i in range(24)]) < 4 * found.mcse_i)
    assert (found.source == "kfold").all()
    in_sample = sum(MODEL.held_out([i], without=()) for i in range(24))
    # A mean of 4000 densities at each of 24 points leaves the sum an error of about 0.02.
    assert found.p + found.elpd == pytest.approx(in_sample, abs=0.1)


@given(k=st.integers(2, 5), seed=st.integers(0, 3))
def test_folds_are_balanced_stratified_or_grouped(k, seed):
    def counts(folds):
        return np.array([[np.sum(SITE[fold] == site) for site in "abcdef"] for fold in folds])

    folds, _ = folds_of(KFold(k, stratify=SITE), seed)
    assert len(folds) == k
    assert np.ptp([len(fold) for fold in folds]) <= 1
    assert np.ptp(counts(folds), axis=0).max() <= 1
    folds, _ = folds_of(KFold(k, groups="site"), seed)
    assert len(folds) == k
    assert np.all((counts(folds) > 0).sum(axis=0) == 1)


@pytest.mark.parametrize(
    "scheme", [KFold(4), KFold(folds=SITE), KFold(folds=pd.Series(SITE, range(100, 124))[::-1])]
)
def test_all_models_get_the_same_folds_whatever_their_order(scheme):
    forward, backward = [], []
    reverse = changed(FIT, lambda group: group.isel(obs=slice(None, None, -1)))
    hook = Regression(MODEL.X[::-1], MODEL.y[::-1]).hook(calls=backward)
    pmstack.stack([Fit(FIT, refit=MODEL.hook(calls=forward)), Fit(reverse, refit=hook)], cv=scheme)
    assert forward == [sorted(23 - i for i in fold) for fold in backward]
    assert scheme.folds is None or forward[0] == [0, 1]


@pytest.mark.parametrize("groups", ["site", SITE])
def test_a_groups_joint_density_by_psis_or_by_refit(groups):
    model = Regression(np.c_[MODEL.X, SITE == "f"], MODEL.y)
    fit = changed(model.fit(labels=range(24)), lambda g: g.assign_coords(site=("obs", SITE)))
    calls = []
    scheme = LeaveGroupOut(groups)
    found = pmstack.stack([Fit(fit, refit=model.hook(calls=calls))], cv=scheme).elpd["model_1"]
    assert found.elpd_i[found.elpd_i.dims[0]].values.tolist() == list("abcdef")
    assert calls[0] == list(range(18, 24))
    assert set(found.source.values) == {"psis", "refit"}
    exact = [model.held_out(np.flatnonzero(site == SITE)) for site in "abcdef"]
    assert np.all(abs(found.elpd_i - exact) < 4 * found.mcse_i)


def test_groups_along_a_dim_and_with_a_transform():
    rows = FIT["log_likelihood"]["y"].values.reshape(4, 1000, 12, 2)
    by_dim = pmstack.stack([rows], cv=LeaveGroupOut("obs_dim_0")).elpd["model_1"]
    np.testing.assert_allclose(by_dim.elpd_i, pmstack.loo(rows.sum(axis=-1)).elpd_i)

    scheme = LeaveGroupOut(np.arange(24) // 2)
    plain, logged = (pmstack.stack([Fit(FIT, transform=t)], cv=scheme) for t in (None, "log"))
    jacobian = logged.elpd["model_1"].elpd_i - plain.elpd["model_1"].elpd_i
    np.testing.assert_allclose(jacobian, -MODEL.y.reshape(12, 2).sum(axis=1))
    assert logged.posterior_predictive(5).posterior_predictive["y"].shape == (1, 5, 24)


def test_folds_and_groups_of_a_pymc_model(compile_once):
    truth, model, idata = fitted_regression()
    labels = np.arange(30) % 5
    folds = [np.flatnonzero(labels == label) for label in range(5)]
    kfold, logo = (
        pmstack.stack([Fit(idata, model)], cv=scheme, random_seed=0).elpd["model_1"]
        for scheme in (KFold(folds=labels), LeaveGroupOut(labels))
    )
    exact = [truth.held_out([i], folds[labels[i]]) for i in range(30)]
    assert np.all(abs(kfold.elpd_i - exact) < 4 * kfold.mcse_i)
    assert np.all(abs(logo.elpd_i - list(map(truth.held_out, folds))) < 4 * logo.mcse_i)


def test_a_failed_fold_is_an_error_and_loses_nothing():
    calls, failures = [], [OSError("disk full")]
    exact = MODEL.hook(calls=calls)

    def fragile(held_out):
        if len(calls) == 1 and failures:
            raise failures.pop()
        return exact(held_out)

    with pytest.raises(pmstack.PmstackError, match=r"Model 'm': .* more held out.*disk full"):
        pmstack.stack({"m": Fit(FIT, refit=fragile)}, cv=KFold(4))
    pmstack.stack({"m": Fit(FIT, refit=fragile)}, cv=KFold(4))
    assert len(calls) == 4


def test_mixed_schemes_are_pointed_out():
    with pytest.warns(pmstack.ReliabilityWarning, match=r"different ways \(kfold, loo\)"):
        pmstack.stack([folds_of("kfold")[1], FIT])


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (lambda: KFold(1), "at least 2"),
        (lambda: KFold(25), "24 observations cannot fill 25 folds"),
        (lambda: KFold(groups=SITE, stratify=SITE), "only one"),
        (lambda: KFold(folds=[0, 1]), "one for each"),
        (lambda: KFold(folds=[None, *SITE[1:]]), "no label at obs=100"),
        (lambda: KFold(), r"Fit\(idata, model\)"),
        (lambda: LeaveGroupOut("county"), "'county' is not a dim or coord"),
        (lambda: LeaveGroupOut(np.zeros(24)), "one group"),
    ],
)
def test_bad_input(scheme, message):
    with pytest.raises(InputError, match=message):
        pmstack.stack([FIT], cv=scheme())


def test_a_finished_estimate_must_hold_out_the_same_things():
    def fit():
        return Fit(FIT, refit=MODEL.hook())

    by_site = folds_of(KFold(folds=SITE))[1]
    pmstack.stack([by_site, fit()], cv=KFold(folds=SITE))
    with pytest.warns(pmstack.ReliabilityWarning, match="folds are not those of 'model_1'"):
        pmstack.stack([by_site, fit()], cv=KFold(6))
    with pytest.warns(pmstack.ReliabilityWarning, match=r"cv= \(LeaveGroupOut\) was not used"):
        pmstack.stack([by_site], cv=LeaveGroupOut(SITE))

    grouped = pmstack.stack([fit()], cv=LeaveGroupOut(SITE)).elpd["model_1"]
    pmstack.stack([grouped, fit()], cv=LeaveGroupOut(SITE))
    with pytest.raises(InputError, match="Model 'model_2': it scores other sets"):
        pmstack.stack([grouped, fit()], cv=LeaveGroupOut(SITE[::-1]))


def test_another_method_of_the_same_object_gets_no_kept_refit():
    class Runner:
        def broken(self, held_out):
            if 23 in held_out:
                raise OSError("disk full")
            return MODEL.hook()(held_out)

        def mended(self, held_out):
            return MODEL.hook(calls=calls)(held_out)

    runner, calls = Runner(), []
    with pytest.raises(pmstack.PmstackError, match="disk full"):
        pmstack.stack([Fit(FIT, refit=runner.broken)], cv=KFold(folds=SITE))
    pmstack.stack([Fit(FIT, refit=runner.mended)], cv=KFold(folds=SITE))
    assert len(calls) == 6


def test_a_point_that_its_refit_rules_out_has_density_zero():
    def refit(held_out):
        return np.where(held_out == 0, -np.inf, MODEL.hook()(held_out))

    fits = [Fit(FIT, refit=refit), Fit(FIT, refit=MODEL.hook())]
    with pytest.warns(pmstack.ReliabilityWarning, match="density 0"):
        found = pmstack.stack(fits, cv=KFold(folds=SITE)).elpd["model_1"]
    assert found.elpd_i[0] == -np.inf
    assert not found.reliable[0]
    exact = [MODEL.held_out([i], np.flatnonzero(SITE[i] == SITE)) for i in range(1, 24)]
    np.testing.assert_allclose(found.elpd_i[1:], exact, atol=0.05)


def test_an_index_of_row_numbers_beside_shuffled_ones_is_in_doubt():
    fit = Fit(MODEL.fit(labels=np.arange(24)[::-1]), refit=MODEL.hook())
    with pytest.raises(InputError, match=r"folds= has the index 0, 1, 2.*in doubt"):
        pmstack.stack([fit], cv=KFold(folds=pd.Series(SITE)))
