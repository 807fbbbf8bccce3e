"""The examples in the manual and the docstrings, and the notebooks at a small size."""

import doctest
import importlib.util
import re
import warnings
from types import SimpleNamespace

import nbclient
import nbformat
import pytest

import pmstack
from pmstack.data import Kind
from pmstack.data.generations import is_legacy
from pmstack.report import words
from pmstack.report.plots import Plots
from pmstack.report.score import Score
from tests import pages
from tests.pages import ROOT

pytestmark = pytest.mark.examples

REFERENCE = ROOT / "docs/reference.md"
RUN_ELSEWHERE = [REFERENCE, pages.HOOKS]
PUBLIC = [
    *(getattr(pmstack, name) for name in pmstack.__all__ if callable(getattr(pmstack, name))),
    *(getattr(home, name) for home in (pmstack.methods, pmstack.cv) for name in home.__all__),
    *(pmstack.psis.smooth, Plots, Score),
]


def mixing_helps(result, **_):
    score = result.score()
    assert score.elpd_diff > 2 * score.dse > 0


def the_ranking_is_reversed(result, doubtful, by_hand, automatic, **_):
    assert doubtful.elpd > result.elpd["effect per place"].elpd > automatic.elpd
    assert automatic.elpd == pytest.approx(by_hand.elpd, abs=4 * automatic.mcse)


def the_walk_is_best_only_near(result, **_):
    with warnings.catch_warnings(action="ignore", category=pmstack.ReliabilityWarning):
        crps = result.metrics("crps", by="lead")["value"]["crps"].unstack()
    assert crps[["line", "walk", "curve"]].idxmin(axis=1)[[1, 12]].tolist() == ["walk", "line"]
    assert result.score().elpd_diff_equal < 0


def the_drug_helps(result, difference, **_):
    auc = result.metrics("auc")["value"]["auc"]
    assert 0.6 < auc["mixture"] < 0.7
    assert auc.drop("mixture").idxmax() == "site"
    assert -0.09 < difference.median() < -0.05
    assert difference.quantile(0.95) < 0


CONCLUSIONS = {
    "README": mixing_helps,
    "first-stack": mixing_helps,
    "overdispersion": the_ranking_is_reversed,
    "risk": the_drug_helps,
    "time-series": the_walk_is_best_only_near,
}


@pytest.mark.parametrize(
    "page",
    [page for page in pages.PAGES if pages.has_examples(page) and page not in RUN_ELSEWHERE],
    ids=lambda page: page.stem,
)
def test_a_page_shows_what_its_examples_give(page):
    names = pages.checked(page)
    if page.stem in CONCLUSIONS:
        CONCLUSIONS[page.stem](**names)


@pytest.fixture(scope="module")
def shared_names():
    return pages.run(REFERENCE)[1]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_a_docstrings_examples(public, shared_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ">>>" in public.__doc__
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(public, globs=shared_names):
        assert not runner.run(test).failed


def test_every_diagnosis_is_on_the_page_of_warnings():
    rows = re.findall(r"^\| (.+?) \|", (ROOT / "docs/warnings.md").read_text("utf-8"), re.MULTILINE)
    phrases = [phrase.lower() for row in rows for phrase in row.split("; ")]
    for kind, text in words._DIAGNOSES.items():
        assert kind is Kind.WORDED or any(phrase in text.lower() for phrase in phrases), kind


def test_a_term_is_linked_once_and_only_in_prose():
    spec = importlib.util.spec_from_file_location("link_terms", ROOT / "docs/link_terms.py")
    spec.loader.exec_module(hook := importlib.util.module_from_spec(spec))
    closed = "# elpd\n```\nelpd\n```\n`elpd` [elpd](a.md) elpd_i "
    page = SimpleNamespace(file=SimpleNamespace(src_uri="a.md"))
    linked = hook.on_page_markdown(closed + "elpd, elpd", page)
    assert linked == closed + "[elpd](glossary.md#elpd), elpd"


@pytest.mark.skipif(is_legacy(), reason="the notebooks are written for PyMC 6 and ArviZ 1")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, monkeypatch):
    monkeypatch.setenv("PMSTACK_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(path.parent), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
