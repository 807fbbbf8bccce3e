"""Integrated leave-one-out of fits that were really sampled."""

import pytest

import pmstack
from benchmarks import designs
from pmstack import Fit
from pmstack.cv.core import tempering
from tests.cv.test_integration import assert_true

CASES = {
    "grouse": lambda: designs.effect_per_row(*designs.grouse_data(), None, random_seed=0),
    "binomial": lambda: designs.binomial(40),
    "centred schools": lambda: designs.eight_schools(True),
    "schools": lambda: designs.eight_schools(False),
    "gross outlier": lambda: designs.Linear.named("gross outlier", 30, known=False).case(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_ladder_finds_the_truth(name, monkeypatch):
    case = CASES[name]()
    found = pmstack.loo(Fit(case.idata, case.model), random_seed=0)
    assert (found.source[0] == "refit") == (name == "gross outlier")
    assert found.mcse < 0.5
    if name == "gross outlier":
        # Its refit stops at an error of 0.1, and `assert_true` allows that point only 0.16.
        assert abs(found.elpd - case.truth.sum()) < 3 * found.mcse
        monkeypatch.setattr(tempering, "WANTED_MCSE", 0.04)
        longer = Fit(case.idata, case.model, sample_kwargs={"draws": 4000})
        found = pmstack.loo(longer, random_seed=0)
    assert_true(found, case.truth)
