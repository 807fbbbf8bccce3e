import warnings
from types import SimpleNamespace

import nbclient
import nbformat
import numpy as np
import pytest

import pmstack
from pmstack.runtime import progress

CELL = """
import time
import pmstack
from pmstack.runtime import progress

progress.QUIET_SECONDS = {quiet}
with progress.showing(True), progress.bar("Working", 2) as advance:
    advance(1)
    time.sleep(0.3)
"""


def test_in_a_notebook_long_work_shows_a_bar_and_leaves_nothing_behind():
    cells = [nbformat.v4.new_code_cell(CELL.format(quiet=quiet)) for quiet in (60, 0)]
    short, long = nbclient.execute(nbformat.v4.new_notebook(cells=cells)).cells
    assert short.outputs == []
    assert [output["data"] for output in long.outputs] == [{"text/html": ""}]


@pytest.mark.parametrize(
    ("steps", "wanted", "minutes"),
    [
        pytest.param([15, 9, 9], True, 3, id="long"),
        pytest.param([30, 30], True, 10, id="long from the first step"),
        pytest.param([120] + [1] * 20, True, None, id="only its compiling is long"),
        pytest.param([90] + [0] * 20, True, None, id="all at once on an executor"),
        pytest.param([90] + [0] * 6 + [90], True, 3, id="seven at a time"),
        pytest.param([0] * 10 + [120, 30], True, 4, id="resumed"),
        pytest.param([2, 4] + [0.1] * 19, True, None, id="one slow step"),
        pytest.param([30, 30], False, None, id="not wanted"),
    ],
)
def test_long_work_is_announced_once(steps, wanted, minutes, monkeypatch, capsys):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    with progress.showing(wanted), progress.bar("Working", 21, "Skip it.") as advance:
        for seconds in steps:
            clock.now += seconds
            advance(1)
    said = f"Working: about {minutes} min more at this pace. Skip it.\n"
    assert capsys.readouterr().err == (said if minutes else "")


@pytest.mark.parametrize(
    ("cv", "advice"),
    [(pmstack.cv.KFold(3), "Fewer folds"), (pmstack.cv.LOO(), "max_refits=0")],
    ids=["k-fold", "LOO"],
)
def test_the_advice_on_refits_is_one_that_the_scheme_takes(cv, advice, monkeypatch):
    shortcuts, bar = {}, progress.bar

    def noting(description, total, shortcut=""):
        shortcuts[description] = shortcut
        return bar(description, total)

    monkeypatch.setattr(progress, "bar", noting)
    terms = np.random.default_rng(0).normal(-1, [3, *[0.1] * 5], (2, 500, 6))
    fit = pmstack.Fit(terms, refit=lambda held_out: terms[0][:, held_out])
    with warnings.catch_warnings(action="ignore", category=pmstack.ReliabilityWarning):
        pmstack.stack({"m": fit}, cv=cv, random_seed=1)
    assert advice in shortcuts["Refitting"].split(". ")[0]
