from types import SimpleNamespace

import nbclient
import nbformat
import pytest

from pmstack.runtime import progress

CELL = """
import time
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
    ("steps", "wanted", "said"),
    [
        ([15, 9, 9], True, "Working: about 3 min more. Skip it.\n"),
        ([30, 30], True, "Working: about 10 min more. Skip it.\n"),
        ([15, 1, 1], True, ""),
        ([30, 30], False, ""),
    ],
    ids=["long", "long from the first step", "only its compiling is long", "not wanted"],
)
def test_long_work_is_announced_once(steps, wanted, said, monkeypatch, capsys):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    with progress.showing(wanted), progress.bar("Working", 21, "Skip it.") as advance:
        for seconds in steps:
            clock.now += seconds
            advance(1)
    assert capsys.readouterr().err == said
