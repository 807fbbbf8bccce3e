"""The text forms of `Stack` and `Elpd`."""

import textwrap

import numpy as np
from rich.cells import cell_len

from pmstack.cv.core import Estimate
from pmstack.methods.core import WeightedRecord
from pmstack.report import diagnosis, table
from pmstack.report.diagnosis import Sentence
from pmstack.report.score import Score
from pmstack.report.words import counted, number, scheme_of, showable, unit_of

_WIDTH = 96


def stack_title(record: WeightedRecord) -> str:
    first = next(iter(record.estimates.values()))
    schemes = dict.fromkeys(map(scheme_of, record.estimates.values()))
    n, scored = next(iter(record.fits.values())).observations.size, first.units.size
    part = f" of {n}" if unit_of(first) == "point" and scored < n else ""
    return (
        f"{counted(len(record.names), 'model')} weighted by {record.method_name} "
        f"({' and '.join(schemes)}, {counted(scored, unit_of(first))}{part})"
    )


def stack_rows(record: WeightedRecord) -> list[list[str]]:
    """The header, and a row for each model."""
    rows = [
        ["", "weight", "elpd", "se", "elpd_diff", "dse", "p", "max k̂", "repaired", "unreliable"]
    ]
    for row in table.facts(record).itertuples():
        figures = map(number, (row.elpd, row.se, row.elpd_diff, row.dse, row.p))
        checks = [number(row.max_pareto_k, 2), str(row.n_repaired), str(row.n_unreliable)]
        rows.append([row.Index, number(row.weight, 3), *figures, *checks])
    for name, values in record.found.columns.items():
        column = [name, *(number(values[model], 2) for model in record.ranking)]
        for row, cell in zip(rows, column, strict=True):
            row.append(cell)
    return rows


def stack_text(record: WeightedRecord, score: Score | None) -> str:
    return _page(stack_title(record), stack_rows(record), diagnosis.of_stack(record, score))


def elpd_title(estimate: Estimate) -> str:
    draws = f", from {estimate.n_draws} draws" if estimate.n_draws else ""
    return (
        f"Elpd of {counted(estimate.units.size, unit_of(estimate))} ({scheme_of(estimate)}{draws})"
    )


def elpd_rows(estimate: Estimate) -> list[list[str]]:
    """The header, and a row for each source of values."""
    rows = [["source", unit_of(estimate) + "s", "max k̂", "unreliable"]]
    for source in dict.fromkeys(estimate.source):
        from_source = estimate.source == source
        max_k = number(np.fmax.reduce(estimate.pareto_k[from_source]), 2)
        rows.append(
            [source, str(from_source.sum()), max_k, str((~estimate.reliable[from_source]).sum())]
        )
    return rows


def elpd_figures(estimate: Estimate) -> str:
    return (
        f"elpd {number(estimate.elpd)}, se {number(estimate.se)}, p {number(estimate.p)}, "
        f"mcse {number(estimate.mcse, 2)}"
    )


def elpd_text(estimate: Estimate) -> str:
    title = f"{elpd_title(estimate)}: {elpd_figures(estimate)}"
    return _page(title, elpd_rows(estimate), diagnosis.of_elpd(estimate))


def _page(title: str, rows: list[list[str]], sentences: list[Sentence]) -> str:
    cells = [list(map(showable, row)) for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        rest = [pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True)]
        lines.append("  ".join([row[0] + pads[0], *rest]))
    wrapper = textwrap.TextWrapper(
        _WIDTH, "- ", "  ", break_on_hyphens=False, break_long_words=False
    )
    notes = [wrapper.fill(showable(sentence.text)) for sentence in sentences]
    return "\n\n".join(filter(None, [showable(title), "\n".join(lines), "\n".join(notes)]))
