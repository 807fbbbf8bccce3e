"""scikit-learn's splitters and plain pairs as `cv=`, against the closed form."""

import numpy as np
import pytest
from sklearn import model_selection

import pmstack
from pmstack import Fit, InputError
from tests.truth import Regression, changed

MODEL = Regression.simulated(24)
LABELS = [f"p{i}" for i in range(24)]
SITE = np.arange(24) % 4


def scored(cv):
    fit = Fit(MODEL.fit(labels=LABELS), refit=MODEL.hook(draws=20_000))
    return pmstack.stack({"m": fit}, cv=cv, random_seed=0)


def exact(pairs):
    """Each tested point's mean log density given just the training rows."""
    values = {}
    for train, test in pairs:
        for point in test:
            without = np.delete(np.arange(24), train)
            values.setdefault(point, []).append(MODEL.held_out([point], without))
    return {LABELS[point]: np.mean(values[point]) for point in sorted(values)}


@pytest.mark.parametrize(
    "splitter",
    [
        model_selection.KFold(4, shuffle=True, random_state=0),
        model_selection.LeaveOneOut(),
        model_selection.RepeatedKFold(n_splits=3, n_repeats=2, random_state=0),
        model_selection.ShuffleSplit(3, test_size=4, train_size=12, random_state=0),
        model_selection.TimeSeriesSplit(3, gap=1),
    ],
    ids=lambda splitter: type(splitter).__name__,
)
def test_each_tested_point_is_scored_by_its_training_rows(splitter, tmp_path):
    result = scored(splitter)
    found, truth = result.elpd["m"], exact(splitter.split(MODEL.X))
    assert found.elpd_i["obs"].values.tolist() == list(truth)
    assert np.all(abs(found.elpd_i - list(truth.values())) < 4 * found.mcse_i)
    result.save(tmp_path / "stack.nc")
    assert pmstack.load(tmp_path / "stack.nc").elpd["m"].elpd_i.equals(found.elpd_i)


def test_a_generator_serves_all_models_and_counts_in_the_first_fits_order():
    fit = MODEL.fit(labels=LABELS)
    backwards = Regression(MODEL.X[::-1], MODEL.y[::-1])
    turned = changed(fit, lambda group: group.isel(obs=slice(None, None, -1)))
    fits = {"a": Fit(fit, refit=MODEL.hook()), "b": Fit(turned, refit=backwards.hook())}
    pairs = list(model_selection.GroupKFold(4).split(MODEL.X, groups=SITE * (np.arange(24) > 5)))
    for found in pmstack.stack(fits, cv=iter(pairs), random_seed=0).elpd.values():
        error = found.elpd_i.sel(obs=LABELS) - list(exact(pairs).values())
        assert np.all(abs(error) < 4 * found.mcse_i.sel(obs=LABELS))


def test_a_stratifying_splitter_gets_the_outcome():
    model, calls = Regression(MODEL.X, (np.arange(24) < 6).astype(float)), []
    fit = Fit(model.fit(), refit=model.hook(calls=calls))
    pmstack.stack([fit], cv=model_selection.StratifiedKFold(3))
    assert [model.y[fold].sum() for fold in calls] == [2, 2, 2]


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        ([], "no splits"),
        ([1, 2], "no splits"),
        (model_selection.GroupKFold(2), r"groups=groups"),
        ([([0, 1], [1, 2])], "split 1 of cv= tests position 1, on which it also trains"),
        ([([0], [1]), ([0], [24])], "split 2 .* from 0 to 23"),
        ([([0], [-1])], "from 0 to 23"),
        ([([0, 0], [1])], "none twice"),
        ([([0.5], [1])], "whole number"),
        ([([0], [])], "training and test rows"),
    ],
)
def test_splits_that_cannot_be_used(cv, message):
    with pytest.raises(InputError, match=message):
        scored(cv)


def test_a_shuffling_splitter_follows_the_seed_and_is_not_changed():
    splitter, fit = model_selection.KFold(4, shuffle=True), MODEL.fit()

    def folds(seed):
        calls = []
        pmstack.stack([Fit(fit, refit=MODEL.hook(calls=calls))], cv=splitter, random_seed=seed)
        return calls

    assert folds(1) == folds(1) != folds(2)
    assert splitter.random_state is None


def test_a_finished_estimate_that_trained_on_other_rows_is_warned_of():
    test, fit = np.arange(18, 24), Fit(MODEL.fit(labels=LABELS), refit=MODEL.hook())
    early = scored([(np.arange(9), test)])
    assert "6 points of 24" in repr(early)
    with pytest.warns(pmstack.ReliabilityWarning, match="its folds are not those of"):
        pmstack.stack({"a": early.elpd["m"], "b": fit}, cv=[(np.arange(18), test)])
