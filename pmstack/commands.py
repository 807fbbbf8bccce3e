"""What the `pmstack` command does."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from pmstack import outputs
from pmstack.adapters import arguments, files
from pmstack.errors import about_model
from pmstack.report import table, text
from pmstack.report.page import page
from pmstack.report.plots.style import require_matplotlib
from pmstack.stacking import stack


def run(options: Namespace) -> str:
    """Do the work, write the files, and return what is to be printed."""
    with about_model(None):
        named = arguments.named_paths(options.fits, one_model=options.command == "loo")
    inputs = [path for paths in named.values() for path in paths]
    targets = [
        Path(path).expanduser() for path in (options.output, options.html) if path is not None
    ]
    for number, path in enumerate(targets):
        outputs.require_writable(path, inputs + targets[:number])
    if options.html is not None:
        require_matplotlib()

    whole_table = (
        options.command != "loo" and len(inputs) == 1 and files.kind_of(inputs[0]) == "table"
    )
    fits: Any = inputs[0] if whole_table else named
    result = stack(fits, options.method, var_name=options.var_name, random_seed=options.seed)
    shown: Any = next(iter(result.elpd.values())) if options.command == "loo" else result
    if options.output is not None:
        mixed = result.posterior_predictive(options.draws)
        with outputs.replacing(targets[0]) as temporary:
            mixed.to_netcdf(str(temporary), engine="h5netcdf")
    if options.html is not None:
        title = text.stack_title(result._summary)
        html = page(title, shown._repr_html_(), result.plot, len(result.elpd))
        with outputs.replacing(targets[-1]) as temporary:
            temporary.write_text(html, encoding="utf-8")
    if options.format == "table":
        return repr(shown)
    return (table.as_csv if options.format == "csv" else table.as_json)(result._summary)
