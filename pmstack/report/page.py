"""A self-contained HTML page: a report, and its plots as images."""

import base64
import io
from contextlib import suppress

from pmstack.errors import InputError
from pmstack.report.html import safe
from pmstack.report.plots import Plots
from pmstack.report.plots.per_model import MOST_ROWS

_FIGURES = {
    "weights": "The weights",
    "compare": "Held-out predictive performance",
    "khat": "How reliable PSIS is at each point",
    "pointwise": "Where each model wins",
    "predictive": "The predictions and the data",
    "calibration": "Calibration",
}


def page(title: str, report: str, plots: Plots, n_models: int) -> str:
    images = "".join(
        f'<figure><figcaption>{safe(caption)}</figcaption><img alt="{safe(caption)}" '
        f'src="data:image/png;base64,{image}"></figure>'
        for caption, image in _figures(plots, n_models)
    )
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{safe(title)}</title><style>:root{{color-scheme:light dark}}"
        "body{font-family:system-ui,sans-serif;max-width:62em;margin:2em auto;padding:0 1em}"
        "main{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(26em,100%),1fr));gap:1.5em}"
        "figure{margin:0}figcaption{font-size:14px;margin:.4em 0}img{width:100%;border-radius:4px}"
        f"</style></head><body>{report}<main>{images}</main></body></html>"
    )


def _figures(plots: Plots, n_models: int) -> list[tuple[str, str]]:
    """The caption and base64 PNG of each plot that the fits allow."""
    from matplotlib.figure import Figure

    figures = []
    for name, caption in _FIGURES.items():
        if n_models == 1 and name in ("weights", "compare", "pointwise"):
            continue
        rows = min(n_models, MOST_ROWS) if name in ("weights", "compare") else 0
        figure = Figure((6.4, max(3.6, 1.2 + 0.25 * rows)), layout="constrained")
        with suppress(InputError):
            getattr(plots, name)(ax=figure.subplots())
            figure.savefig(image := io.BytesIO(), format="png", dpi=130)
            figures.append((caption, base64.b64encode(image.getvalue()).decode()))
    return figures
