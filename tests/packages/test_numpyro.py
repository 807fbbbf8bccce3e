"""The manual's NumPyro model with both hooks, against quadrature of its posterior."""

import numpy as np
import pytest
from scipy import special, stats

import pmstack
from tests import pages

pytest.importorskip("numpyro")

pytestmark = pytest.mark.packages


def on_a_grid(speed, distance):
    """The parameters at the nodes, their log prior, and each car's log likelihood there."""
    axes = np.linspace(-0.5, 0.9, 41), np.linspace(0.2, 2.8, 41), np.linspace(1, 20, 60)
    level, power, shape = (axis.reshape(-1, 1) for axis in np.meshgrid(*axes))
    prior = stats.norm.logpdf(level) + stats.norm.logpdf(power) - 0.1 * shape

    def mean(at):
        return np.exp(3.5 + level + power * np.log(np.asarray(at) / 15))

    return mean, prior, stats.gamma.logpdf(distance, shape, scale=mean(speed) / shape)


def test_the_manuals_model_predicts_and_is_refitted_as_quadrature_says():
    names = pages.checked(pages.HOOKS)
    mean, prior, terms = on_a_grid(names["speed"], names["distance"])

    found = names["result"].at({"speed": [10.0, 20.0]})["gamma"].mean()
    weights = special.softmax(prior + terms.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(found, (weights * mean([10, 20])).sum(axis=0), atol=4 * found.mcse)

    folds = np.arange(50) % 2
    scored = pmstack.stack({"gamma": names["gamma"]}, cv=pmstack.cv.KFold(folds=folds))
    others = np.column_stack([terms[:, folds != fold].sum(axis=1) for fold in folds])
    expected = special.logsumexp(special.log_softmax(prior + others, axis=0) + terms, axis=0)
    elpd = scored.elpd["gamma"]
    assert set(elpd.source.values) != {"psis"}
    assert elpd.elpd == pytest.approx(expected.sum(), abs=4 * elpd.mcse)
    np.testing.assert_allclose(elpd.elpd_i, expected, atol=0.2)
