"""Run the examples of a page. `python -m tests.pages [page ...]` writes their output into it.

A page's `python` blocks run in order and share their names. The `text` block after one is what it
prints, and the picture after that is what it draws. A block with `title="name.py"` is a file.
Such a file, or an `sh` block, runs in a process of its own if a `text` block follows it.
"""

import contextlib
import io
import logging
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt

import pmstack
from tests import outputs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# It needs NumPyro, and runs with the tests of other packages.
HOOKS = ROOT / "docs/hooks.md"
# One of its forecasts is on the edge of being unreliable, as the page says.
_MAY_WARN = ROOT / "docs/time-series.md"
_INSIDE = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(
    rf'^```(?P<language>python|sh)(?: title="(?P<file>.+)")?\n(?P<code>{_INSIDE})```\n'
    rf"(?:\n```text\n(?P<text>{_INSIDE})```\n)?"
    r"(?:\n!\[.*\]\((?P<picture>.+)\)\n)?",
    re.MULTILINE,
)


@dataclass
class Result:
    example: re.Match
    printed: str
    picture: bytes | None


def has_examples(page):
    return "```python" in page.read_text("utf-8")


def run(page):
    """What each example gave, and the names that they left."""
    names, results = {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.path.insert(0, folder)
        try:
            for example in _EXAMPLE.finditer(page.read_text("utf-8")):
                results.append(Result(example, _printed(example, names), _picture()))
        finally:
            sys.path.remove(folder)
    return results, names


def checked(page):
    """The names that a page's examples leave, once they are seen to give what it shows."""
    results, names = run(page)
    for result in results:
        shown = result.example["text"] or ""
        faults = outputs.differences(shown, result.printed)
        assert not faults, "\n".join([result.example["code"], *faults])
        if page != _MAY_WARN:
            assert ("ReliabilityWarning" in result.printed) == ("ReliabilityWarning" in shown)
        assert bool(result.picture) == bool(result.example["picture"]), result.example["code"]
    return names


def _printed(example, names):
    code = example["code"]
    if example["file"]:
        Path(example["file"]).write_text(code, "utf-8")
        code = f"python -W ignore {example['file']}"
    elif example["language"] == "python":
        return _in_this_process(code, names)
    if example["text"] is None:
        return ""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        code, shell=True, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def _in_this_process(code, names):
    def show(message, category, *place):
        if category is pmstack.ReliabilityWarning:
            for line in f"ReliabilityWarning: {message}".splitlines():
                print(textwrap.fill(line, 96, subsequent_indent="  "))

    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always")
        warnings.showwarning = show
        exec(code, names)
    return printed.getvalue()


def _picture():
    if not plt.get_fignums():
        return None
    plt.gcf().savefig(saved := io.BytesIO(), format="png", dpi=110, bbox_inches="tight")
    plt.close("all")
    return saved.getvalue()


def rewrite(page):
    text = page.read_text("utf-8")
    for result in reversed(run(page)[0]):
        if result.example["text"] is not None:
            start, end = result.example.span("text")
            text = text[:start] + re.sub(r" +\n", "\n", result.printed) + text[end:]
        if result.example["picture"]:
            (page.parent / result.example["picture"]).write_bytes(result.picture)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    logging.disable(logging.WARNING)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [
        page for page in PAGES if has_examples(page) and page != HOOKS
    ]:
        rewrite(page)
