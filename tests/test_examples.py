"""The docs' examples as they stand, and the notebooks at a small size."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

from pmstack.data.generations import is_legacy

pytestmark = pytest.mark.examples

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, code in EXAMPLES.items() if code])
def test_a_pages_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text(EXAMPLES[page], "utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg"}
    command = [sys.executable, "example.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) >= EXAMPLES[page].count("print(")
    if page == "README.md":
        # By least squares its three models predict from 11.2 to 12.0, and from 31.3 to 33.7.
        low, high = map(float, done.stdout.splitlines()[-1].strip("[]").split())
        assert 10.7 < low < 12.5
        assert 30.8 < high < 34.2


@pytest.mark.skipif(is_legacy(), reason="the notebooks are written for PyMC 6 and ArviZ 1")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, monkeypatch):
    monkeypatch.setenv("PMSTACK_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(path.parent), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
