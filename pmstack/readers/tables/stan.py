"""What the comments of CmdStan and RStan say: which rows are draws, and how they were made."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pmstack.data import Diagnosis, Kind, approximations
from pmstack.errors import InputError
from pmstack.readers.core.delimited import Delimited, Row
from pmstack.readers.tables import draws
from pmstack.readers.tables.draws import Sheet
from pmstack.runtime import Positions

_SETTING = re.compile(r"""\s*"?#\s*(\w+)\s*=\s*(.*?)(\s*\(Default\))?[\s,;|"]*""")
_APPROXIMATE = ("variational", "laplace", "pathfinder")


def settings_of(table: Delimited) -> dict[str, str]:
    """From the comments at the top. Where a name comes twice, the first is the method's own."""
    top = table.head[-1][0] if table.head else math.inf
    above = (text for line, text in table.comments.items() if line < top)
    settings: dict[str, str] = {}
    for found in filter(None, map(_SETTING.fullmatch, above)):
        settings.setdefault(found[1], found[2])
    return settings


def chain(table: Delimited, heading: Row, parents: Sequence[Path] = ()) -> Sheet:
    """The draws after warm-up."""
    settings = settings_of(table)
    sheet, lines = draws.of_text(table, heading)
    sheet = replace(sheet, program=settings.get("model"))
    if _method(settings) == "generate_quantities":
        return _generated(sheet, settings, [*parents, *_named_parents(table.path, settings)])
    return _kept(sheet, _skipped(table, lines), settings)


def _method(settings: dict[str, str]) -> str:
    """RStan names only the algorithm."""
    algorithm = settings.get("algorithm", "").lower()
    by_algorithm = dict.fromkeys(("meanfield", "fullrank"), "variational")
    by_algorithm |= dict.fromkeys(("bfgs", "lbfgs", "newton"), "optimize")
    return settings.get("method", "").replace("sampling", "sample") or by_algorithm.get(
        algorithm, "sample"
    )


def _is_on(settings: dict[str, str], name: str, default: bool) -> bool:
    return settings[name].lower() in ("1", "true") if name in settings else default


def _skipped(table: Delimited, lines: Positions) -> int:
    """How many rows come before the draws."""
    settings = settings_of(table)
    if _method(settings) == "optimize":
        raise InputError("the rows are from an optimiser, and are no draws. Run method=sample.")
    if _method(settings) != "sample":
        return int(_method(settings) == "variational")  # whose first row is the mean
    marks = [line for line, text in table.comments.items() if "Adaptation terminated" in text]
    if len(marks) > 1:
        raise InputError("warm-up ends twice, so several runs were joined. List each chain's file.")
    mark = int(np.searchsorted(lines, marks[0])) if marks else None
    if (announced := _announced(settings)) is None:
        if mark is None and _is_on(settings, "save_warmup", False):
            raise InputError(
                "warm-up was saved, and the comments do not say how much. Pass the file as Stan "
                "wrote it."
            )
        return mark or 0
    (warm_up, kept), total = announced, len(lines)
    if mark is not None and total == mark + kept:
        return mark
    if (total == warm_up + kept and mark is None) or (total > kept and mark == warm_up == 0):
        return warm_up
    counts = (
        f"there are {total} rows, and the header announces {warm_up} of warm-up and {kept} draws"
    )
    if total < warm_up + kept and mark in (None, warm_up):
        raise InputError(f"{counts}: it is cut off, or still being written. Let the run finish.")
    raise InputError(
        f"{counts}{'' if mark is None else f', but adaptation ends after row {mark}'}, so warm-up "
        "cannot be told from the draws. Rows were added or removed: pass the file as Stan wrote it."
    )


def _announced(settings: dict[str, str]) -> tuple[int, int] | None:
    """The rows of warm-up and of draws. RStan's `iter` counts both."""
    warm_up = int(settings.get("num_warmup", settings.get("warmup", 0)))
    if "num_samples" in settings:
        kept = int(settings["num_samples"])
    elif "iter" in settings and "warmup" in settings:
        kept = int(settings["iter"]) - warm_up
    else:
        return None
    fixed = "fixed_param" in (settings.get(name, "").lower() for name in ("algorithm", "sampler_t"))
    saved, thin = _is_on(settings, "save_warmup", False) and not fixed, int(settings.get("thin", 1))
    return math.ceil(warm_up / thin) * saved, math.ceil(kept / thin)


def _kept(sheet: Sheet, skipped: int, settings: dict[str, str]) -> Sheet:
    sheet, method = replace(sheet, values=sheet.values[skipped:]), _method(settings)
    if method not in _APPROXIMATE:
        return sheet
    resampled = method == "pathfinder" and int(settings.get("num_paths", 1)) > 1
    resampled &= _is_on(settings, "psis_resample", True)
    # Without the Jacobian, Laplace's log_p__ is not the posterior's density where log_q__ is.
    has_density = _is_on(settings, "calculate_lp", True)  # else only a few draws have one
    usable = _is_on(settings, "jacobian", True) and has_density
    values = sheet.values
    pairs = approximations.STAN_PAIRS if has_density else ()
    for pair in (pair for pair in pairs if set(pair) <= set(sheet.names)):
        drawn = np.isfinite(values[:, list(map(sheet.names.index, pair))]).all(axis=1)
        values = values[drawn] if drawn.any() else values  # the others have no posterior density
    about = approximations.declared(method, has_ratio=usable and not resampled)
    return replace(sheet, values=values, about=about)


def _named_parents(path: Path, settings: dict[str, str]) -> list[Path]:
    """The fit's file may have been moved along with this one."""
    named = settings.get("fitted_params", "").split(",")[0]
    return [Path(named), path.parent / named, path.parent / re.split(r"[\\/]", named)[-1]]


def _generated(sheet: Sheet, settings: dict[str, str], parents: list[Path]) -> Sheet:
    """Stan generates quantities for each row of a fit's file, of warm-up too, and marks none."""
    if (path := next(filter(Path.is_file, parents), None)) is None:
        named = settings.get("fitted_params", "")
        return replace(sheet, notes=(Diagnosis(Kind.UNKNOWN_WARM_UP, (named,)),))
    table = Delimited(path)
    if "stan_version_major" not in (theirs := settings_of(table)) or not table.head:
        return _generated(sheet, settings, parents[parents.index(path) + 1 :])
    parent, lines = draws.of_text(table, table.head[0])
    skipped, count = _skipped(table, lines), len(sheet.values)
    # Before 2.27, CmdStan took as many rows as there were draws, but from the top.
    version = tuple(int(settings.get(f"stan_version_{part}", 99)) for part in ("major", "minor"))
    if count != len(lines) and (count != len(lines) - skipped or version < (2, 27)):
        raise InputError(
            f"there are {count} rows, generated from the {len(lines)} of {str(path)!r}, so warm-up "
            "cannot be told from the draws. Generate them again, from a fit without saved warm-up."
        )
    sampler_columns = [at for at, name in enumerate(parent.names) if name.endswith("__")]
    values = np.hstack([parent.values[-count:, sampler_columns], sheet.values])
    whole = Sheet([*(parent.names[at] for at in sampler_columns), *sheet.names], values)
    return _kept(whole, skipped if count == len(lines) else 0, theirs)
