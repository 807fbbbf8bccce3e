import nbclient
import nbformat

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
