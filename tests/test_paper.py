"""The robust findings of Yao et al. (2018), at sizes where they hold by many standard errors."""

import numpy as np
import pytest
from scipy import stats

import pmstack
from notebooks.exact import Regression, mean_log_score, normal_log_density

pytestmark = pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
seeds = pytest.mark.parametrize("seed", range(3))


def fixed_models(y, means):
    columns = normal_log_density(y[:, None], means, 1).T
    return [pmstack.Fit(column, log_evidence=column.sum()) for column in columns]


@seeds
def test_bma_goes_to_the_nearest_model_and_stacking_predicts_better(seed):
    y, means = np.random.default_rng(seed).normal(3.4, 1, 5000), np.arange(1.0, 9)
    stacked, bma = (pmstack.stack(fixed_models(y, means), method) for method in ("stacking", "bma"))
    assert bma.weights[2] > 0.999
    assert stacked.weights[2:4].min() > 0.25
    test = normal_log_density(
        stats.norm.ppf(np.linspace(0.001, 0.999, 999), 3.4)[:, None], means, 1
    )
    assert mean_log_score(stacked, test) > mean_log_score(bma, test) + 0.04


@seeds
def test_copies_leave_stacking_unchanged_and_move_bma(seed):
    y = np.random.default_rng(seed).normal(3.4, 1, 15)

    def on_fourth(method, copies):
        means = np.append(np.arange(1.0, 9), [4.0] * copies)
        return pmstack.stack(fixed_models(y, means), method).weights.values[means == 4].sum()

    assert on_fourth("stacking", 9) == pytest.approx(on_fourth("stacking", 0), abs=1e-9)
    odds = [weight / (1 - weight) for weight in (on_fourth("bma", 9), on_fourth("bma", 0))]
    assert odds[0] == pytest.approx(10 * odds[1])


def subset_regressions(subsets, n, rng):
    beta = ((5 - abs(np.arange(1, 16)[:, None] - [4, 8, 12])).clip(0) ** 2).sum(axis=1)
    X = rng.normal(5, 1, (n + 1000, 15))
    y = rng.normal(X @ (2 * beta / np.linalg.norm(beta)))
    models = [Regression(X[:n, subset], y[:n], rng, draws=200) for subset in subsets]
    test = [m.log_density(X[n:, subset], y[n:]) for m, subset in zip(models, subsets, strict=True)]
    fits = [model.fit() for model in models]
    return pmstack.stack(fits, cv=pmstack.cv.LOO(max_refits=0)).elpd, np.transpose(test)


@seeds
def test_where_no_model_is_true_stacking_beats_bma_and_selection(seed):
    elpds, test = subset_regressions([[k] for k in range(15)], 200, np.random.default_rng(seed))
    stacked = mean_log_score(pmstack.stack(elpds), test)
    for method in ("bma", "best-elpd", "best-evidence"):
        assert stacked > mean_log_score(pmstack.stack(elpds, method), test) + 0.05


@seeds
def test_where_one_model_is_true_stacking_loses_almost_nothing(seed):
    nested = [list(range(k)) for k in (3, 7, 11, 15)]
    elpds, test = subset_regressions(nested, 1000, np.random.default_rng(seed))
    result = pmstack.stack(elpds)
    assert result.weights[-1] > 0.85
    assert mean_log_score(result, test) > test[:, -1].mean() - 0.02
