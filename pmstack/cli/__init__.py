"""The `pmstack` command's arguments. Nothing slow is imported here, so that `--help` is instant."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from pmstack.errors import PmstackError, ReliabilityWarning, at_shell, printable
from pmstack.version import __version__

_FITS = """\
A FIT is a netCDF file, a Zarr store, a .npy file of log likelihoods, or CmdStan's CSV files as a
quoted glob. Write NAME=FIT to name it. One CSV of held-out log densities, with a column for each
model, can stand for all the fits.

examples:
  pmstack compare linear.nc spline.nc 'stan=output-*.csv'
  pmstack compare held_out.csv --method pseudo-bma+ --format json
  pmstack loo linear.nc
  pmstack metrics linear.nc spline.nc --metric rmse --by site
  pmstack mix linear.nc spline.nc -o mixed.nc --html report.html

Results go to stdout and warnings to stderr. The exit status is 2 for bad input, and else 0."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pmstack: {printable(message)} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _FITS,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    top = _Parser(prog="pmstack", description="Stack Bayesian predictive distributions.", **style)
    top.add_argument("--version", action="version", version=f"pmstack {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in (
        ("compare", "weight several models and compare them"),
        ("loo", "cross-validate one model"),
        ("metrics", "judge the held-out predictions of several models and their mixture"),
        ("mix", "weight several models and write their mixed posterior predictive"),
    ):
        command = commands.add_parser(
            name, help=purpose, description=purpose.capitalize() + ".", **style
        )
        command.set_defaults(method="stacking", output=None, shared_rows=False)
        add = command.add_argument
        add("fits", nargs="+", metavar="FIT")
        if name == "mix":
            add("-o", "--output", required=True, metavar="FILE", help="the netCDF file to write")
            add("--draws", type=int, metavar="N", help="how many draws (default: as a fit has)")
        if name == "metrics":
            one = "rmse, crps, auc, ...; repeat it for several (default: those that suit)"
            add("--metric", action="append", metavar="NAME", help=one)
            add("--by", metavar="NAME", help="a coord or an input, for a table by its labels")
            add("--prob", type=float, default=0.9, help="of the interval (default: 0.9)")
        if name != "loo":
            add("--method", help="stacking (default), pseudo-bma+, ...; a wrong name lists all")
            add("--shared-rows", action="store_true", help="leave out rows that any model masks")
        joins = "the observed variable to score; repeat it to join several"
        add("--var-name", action="append", metavar="NAME", help=joins)
        add("--seed", type=int, metavar="N", help="for a result that can be repeated")
        add("--format", choices=("table", "csv", "json"), default="table", help="default: table")
        add("--html", metavar="FILE", help="also write a self-contained report with plots")
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    top = parser()
    options, rest = top.parse_known_args(arguments)
    if unknown := [word for word in rest if word.startswith("-")]:
        top.error(f"unrecognized arguments: {' '.join(unknown)}")
    for flag, least in (("seed", 0), ("draws", 1)):
        if (value := getattr(options, flag, None)) is not None and value < least:
            top.error(f"--{flag} must be at least {least}")
    options.fits += rest  # fits that come after an option
    before = at_shell.set(True)
    try:
        from pmstack.cli.commands import run

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ReliabilityWarning)
            result = run(options)
        for warning in caught:
            if issubclass(warning.category, ReliabilityWarning):
                print(f"pmstack: warning: {warning.message}", file=sys.stderr)
        print(result, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (PmstackError, OSError) as error:
        print(f"pmstack: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        at_shell.reset(before)
    return 0
