"""Inputs whose axes, or whose lack of rows, could be mistaken."""

import numpy as np
import pymc as pm
import pytest

from pmstack import InputError
from tests.combine.test_new_data import X, Y, known, stacked
from tests.combine.test_new_rows import NEW, assert_density

pytestmark = [
    pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning"),
    pytest.mark.usefixtures("interpreted"),
]


def test_as_many_columns_as_rows():
    rng = np.random.default_rng(0)
    square, new, b = rng.normal(size=(6, 6)), rng.normal(size=(3, 6)), rng.normal(size=6)

    def build():
        pm.Normal("y", pm.Data("x", square) @ pm.Normal("b", shape=6), observed=Y)

    assert_density(stacked(known(build, b=b)), new @ b, {"x": new})


def test_a_summary_of_an_input_for_each_group_is_held():
    def build():
        level = pm.Data("level", [1.0, 3.0])
        centred = (level - level.mean())[pm.Data("at", np.arange(6) % 2)]
        pm.Normal("y", pm.Normal("b") * centred, observed=Y)

    data = {"level": [10.0, 20.0], "at": [0, 1, 1]}
    assert_density(stacked(known(build, b=2.0)), [16, 36, 36], data)


def test_a_slice_as_a_lag_is_refused():
    def build():
        pm.Normal("y", pm.Normal("b") * pm.Data("x", np.r_[0, X])[:-1], observed=Y)

    with pytest.raises(InputError, match="neighbours through 'x'"):
        stacked(known(build, b=2.0)).predict({"x": NEW})


def test_a_walk_is_not_drawn_again_from_its_prior():
    def build():
        pm.modelcontext(None).add_coord("year", [1, 2, 3])
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), dims="year")
        pm.Normal("y", walk[pm.Data("at", np.arange(6) % 3)], observed=Y)

    with pytest.raises(InputError, match="discard the fit"):
        stacked(known(build, walk=[1.0, 2, 3])).predict(
            {"at": [3]}, coords={"year": [1, 2, 3, 4]}, redraw="walk"
        )


def test_a_student_t_process_is_named_as_that():
    def build():
        gp = pm.gp.TP(scale_func=pm.gp.cov.Matern12(1, ls=2.0), nu=4)
        pm.Normal("y", gp.prior("f", pm.Data("x", X)[:, None]), observed=Y)

    with pytest.raises(InputError, match="not Gaussian"):
        stacked(known(build, f_rotated_=Y)).predict({"x": NEW})
