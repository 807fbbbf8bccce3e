"""The robust findings of Yao et al. (2018), from the notebooks' own set-up cells.

Each size and bound leaves a margin of several standard deviations over seeds. To try others, set
PMSTACK_SEEDS to how many.
"""

import os
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmstack
from tests.truth import run_r

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
    pytest.mark.parametrize("seed", range(int(os.environ.get("PMSTACK_SEEDS", 1)))),
]


@cache
def notebook(name):
    """What a notebook's cells that are tagged `setup` define."""
    names = {}
    for cell in nbformat.read(Path(__file__).parents[1] / f"notebooks/{name}.ipynb", 4).cells:
        if "setup" in cell.metadata.get("tags", ()):
            exec(cell.source, names)
    return SimpleNamespace(**names)


def test_where_no_model_is_true_bma_takes_the_nearest_and_stacking_mixes(seed):
    y = np.random.default_rng(seed).normal(3.4, 1, 5000)
    y_test = stats.norm.ppf((np.arange(1000) + 0.5) / 1000, 3.4)
    methods = {name: name for name in ("stacking", "bma", "stacking-of-means")}
    found = notebook("gaussian_mixture").scored(y, y_test, methods)
    score, error = found["log score"], found["squared error"]
    assert found["weight on N(3, 1)", "bma"] > 0.999
    assert score["stacking"] > score.drop("stacking").max() + 0.04
    assert error["stacking"] < error["stacking-of-means"] + 0.01 < error["bma"] - 0.1


def test_copies_leave_stacking_unchanged_and_move_bma(seed):
    lesson, y = notebook("gaussian_mixture"), np.random.default_rng(seed).normal(3.4, 1, 15)

    def on_fourth(method, copies):
        means = np.append(lesson.MEANS, [4.0] * copies)
        fits = [lesson.fixed_model(y, mean) for mean in means]
        return pmstack.stack(fits, method).weights.values[means == 4].sum()

    assert on_fourth("stacking", 9) == pytest.approx(on_fourth("stacking", 0), abs=1e-9)
    odds = [weight / (1 - weight) for weight in (on_fourth("bma", 9), on_fourth("bma", 0))]
    assert odds[0] == pytest.approx(10 * odds[1])


def test_among_subset_regressions_stacking_beats_bma_and_selection_is_worst(seed):
    lesson, rng, rows = notebook("subset_regressions"), np.random.default_rng(seed), []
    methods = ["stacking", "pseudo-bma+", "pseudo-bma", "bma", "best-elpd", "best-evidence"]
    for _ in range(25):
        elpds, test = lesson.fitted(lesson.CASES["M-open"], 80, rng)
        results = (pmstack.stack(elpds, method, random_seed=rng) for method in methods)
        rows.append([lesson.log_score(result, test) for result in results])
    stacking, plus, pseudo, bma, *selections = np.mean(rows, axis=0)
    assert min(stacking, plus) > max(pseudo, bma) + 0.02
    assert min(pseudo, bma) > max(selections)


def test_where_one_model_is_true_stacking_loses_almost_nothing(seed):
    lesson, nested = notebook("subset_regressions"), [list(range(k)) for k in (3, 7, 11, 15)]
    elpds, test = lesson.fitted(nested, 1000, np.random.default_rng(seed), n_test=1000)
    result = pmstack.stack(elpds)
    assert result.weights[-1] > 0.85
    assert lesson.log_score(result, test) > test[-1].mean() - 0.02


def test_r_loo_never_finds_better_weights(seed):
    lesson = notebook("subset_regressions")
    elpds, _ = lesson.fitted(lesson.CASES["M-open"], 20, np.random.default_rng(seed))
    held_out = np.column_stack([elpd.elpd_i for elpd in elpds.values()])
    weights = pmstack.stack(elpds).weights.values, run_r("stacking_weights(L)", L=held_out)
    ours, theirs = (np.log(np.exp(held_out) @ w).sum() for w in weights)
    assert ours > theirs - 1e-9


@cache
def mixture_model():
    return notebook("mixture_model").compiled(3)


def test_a_jointly_fitted_mixture_predicts_worse(seed):
    lesson, rng = notebook("mixture_model"), np.random.default_rng(seed)
    scores = pd.DataFrame([lesson.scored(mixture_model(), 15, 0.9, rng) for _ in range(24)]).mean()
    assert min(scores["stacking"], scores["Pseudo-BMA+"]) > scores["mixture model"]


def test_stacked_variational_fits_are_closer_to_the_truth_than_either(seed):
    lesson = notebook("variational_starts")
    divergences = lesson.divergences(*lesson.stacked(seed))
    assert (divergences.loc["stacked"] < divergences.drop("stacked").min() / 2).all()


def test_averaging_undoes_what_two_correlated_predictors_do_to_each_other(seed):
    lesson = notebook("voting")
    results = lesson.stacks(np.random.default_rng(seed), draws=1000)
    means = {name: lesson.coefficients(result)["mean"] for name, result in results.items()}
    assert len(results["stacking"].weights) == 48
    assert means.pop("full model")["direction"] < -5
    for own in means.values():
        assert own["proximity"] > 10
        assert own["direction"] >= 0


def test_for_the_wells_the_additive_spline_gets_most_weight(seed):
    lesson, names = notebook("wells"), ["1 linear", "5 additive, degree 5", "8 surface, degree 5"]
    fits = {name: lesson.fit(name, seed=seed, draws=250) for name in names}
    linear, additive, surface = pmstack.stack(fits, random_seed=seed).weights.values
    assert additive > 0.8
    assert surface < 0.1
    assert linear < 0.2
