"""The calibration of held-out predictions: a reliability diagram, or the curve of the PIT."""

import textwrap
from collections.abc import Mapping
from typing import Any

from pmstack.errors import printable
from pmstack.metrics.calibration import Check, verdict
from pmstack.metrics.pit import GRID, PitCheck
from pmstack.metrics.reliability import ReliabilityCheck
from pmstack.report.plots.style import PALETTE, Canvas, Drawn, literal


def draw(canvas: Canvas, checks: Mapping[str | None, Check]) -> Drawn:
    mixture = checks[None]
    words = _in_words(mixture) or "no fault found"
    canvas.axes().set_title(textwrap.fill(f"The mixture: {words}", 60), loc="left", size="medium")
    names = ((model, canvas.record.names[model]) for model in canvas.coloured)
    models: dict[int, Any] = {model: checks[name] for model, name in names if name in checks}
    if isinstance(mixture, PitCheck):
        return _of_pit(canvas, mixture, models)
    return _of_classes(canvas, mixture, models)


def _in_words(check: Check) -> str:
    return printable(verdict(check)).replace("$", r"\$")


def _label(canvas: Canvas, model: int, check: Check) -> str:
    words = textwrap.wrap(_in_words(check), 24, max_lines=3)
    return "\n".join([canvas.name(model) + ":" * bool(words), *words])


def _of_pit(canvas: Canvas, mixture: PitCheck, models: Mapping[int, PitCheck]) -> Drawn:
    ax = canvas.axes()
    band = ax.fill_between(
        GRID, mixture.low - GRID, mixture.high - GRID, color=canvas.ink, alpha=0.12, lw=0
    )
    canvas.key("the mixture's band", band)
    ax.axhline(0, color=canvas.ink, lw=0.6)
    for model, check in models.items():
        (line,) = ax.plot(GRID, check.curve - GRID, color=canvas.colour(model), lw=1.1)
        canvas.key(_label(canvas, model, check), line)
    canvas.key("mixture", ax.plot(GRID, mixture.curve - GRID, color=canvas.ink, lw=2.4)[0])
    return canvas.finish("held-out PIT", "cumulative share, minus the uniform's")


def _of_classes(
    canvas: Canvas,
    mixture: Mapping[Any, ReliabilityCheck],
    models: Mapping[int, dict[Any, ReliabilityCheck]],
) -> Drawn:
    """Of two classes, each model's curve. Of more, the mixture's for each class."""
    ax, is_binary = canvas.axes(), len(mixture) == 1
    reach = max(max(one.risks[-1], one.curve[-1]) for one in mixture.values())
    for model, check in models.items() if is_binary else ():
        (one,) = check.values()
        (line,) = ax.plot(
            one.risks, one.curve, color=canvas.colour(model), lw=1.1, marker=_dot(one)
        )
        canvas.key(_label(canvas, model, check), line)
        reach = max(reach, one.risks[-1])
    canvas.key("calibrated", ax.plot([0, reach], [0, reach], color=canvas.ink, lw=0.6, ls="--")[0])
    for number, (label, one) in enumerate(mixture.items()):
        colour = canvas.ink if is_binary else PALETTE[number % len(PALETTE)]
        band = ax.fill_between(one.risks, one.low, one.high, color=colour, alpha=0.12, lw=0)
        canvas.key("95% at each risk", band)
        (line,) = ax.plot(one.risks, one.curve, color=colour, lw=2.4, marker=_dot(one))
        canvas.key("mixture" if is_binary else f"class {literal(str(label))}", line)
    ax.set_ylim(-0.02 * reach, min(1.02, 1.15 * reach))
    return canvas.finish("held-out risk", "share that came about")


def _dot(check: ReliabilityCheck) -> str:
    """A curve of one risk has no length."""
    return "o" if len(check.risks) == 1 else ""
