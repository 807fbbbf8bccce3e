"""Integrated leave-one-out of fits that were really sampled."""

import pytest

import pmstack
from benchmarks import designs
from pmstack import Fit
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
def test_the_ladder_finds_the_truth(name):
    case = CASES[name]()
    found = pmstack.loo(Fit(case.idata, case.model), random_seed=0)
    assert_true(found, case.truth)
    assert found.mcse < 0.5
    assert (found.source[0] == "refit") == (name == "gross outlier")
