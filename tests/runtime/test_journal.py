"""An interrupted call may save a later one time, and must never change its result."""

import numpy as np
import pytest

import pmstack
from pmstack import Fit
from pmstack.backends.pymc.sampling.samplers import Sampler
from pmstack.cv import KFold
from tests.fitting import Refit, fitted_regression
from tests.truth import Regression


@pytest.mark.parametrize("seed", [None, 3, "generator"])
def test_a_resumed_call_gives_what_an_unbroken_one_does(seed, compile_once, monkeypatch):
    _, model, idata = fitted_regression()

    def run():
        given = np.random.default_rng(3) if seed == "generator" else seed
        return pmstack.stack([Fit(idata, model)], cv=Refit(points=(4, 5, 6)), random_seed=given)

    unbroken, working = run(), Sampler.sample

    def interrupted(*args):
        if len(compile_once) == 5:
            raise KeyboardInterrupt
        return working(*args)

    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "sample", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run()
    resumed = run()
    assert len(compile_once) == 6
    assert resumed.elpd["model_1"].elpd_i.equals(unbroken.elpd["model_1"].elpd_i)
    assert "did not finish: 2 refits" in repr(resumed)


def test_other_draws_or_another_seed_take_nothing_from_an_interrupted_call():
    model, calls = Regression.simulated(12), []
    exact = model.hook(calls=calls)

    def hook(held_out):
        if len(calls) == 2:
            calls.append(None)
            raise KeyboardInterrupt
        return exact(held_out)

    def refits(draws_seed, random_seed):
        before, fit = len(calls), Fit(model.fit(draws_seed), refit=hook)
        pmstack.stack([fit], cv=KFold(folds=np.arange(12) % 3), random_seed=random_seed)
        return len(calls) - before

    with pytest.raises(KeyboardInterrupt):
        refits(0, 0)
    assert [refits(1, 0), refits(0, 1), refits(0, None), refits(0, 0)] == [3, 3, 3, 1]
