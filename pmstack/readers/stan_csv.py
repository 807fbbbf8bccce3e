"""CmdStan's CSV files, one for each chain."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.data import Groups
from pmstack.errors import InputError
from pmstack.readers.core.delimited import open_bytes
from pmstack.runtime import SAMPLE_DIMS, Floats

JOINS_CHAINS = True

_COLUMN = re.compile(r"(\w+)((?:\.\d+)*|\[[\d, ]+\])")
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\S+)")
# `y_hat` is left alone: it is as often a mean as a draw.
_GROUPS = {
    "sample_stats": re.compile(r"\w+__"),
    "log_likelihood": re.compile(r"log_?lik\w*|\w+_log_?lik"),
    "posterior_predictive": re.compile(r"y_?(rep|ppc|sim|pred)|\w+_rep"),
    "predictions": re.compile(r"y_?(new|tilde)"),
}


def recognises(path: Path) -> bool:
    return settings_of(path) is not None


def settings_of(path: Path) -> dict[str, str] | None:
    """The settings in the comments at the top of a file; None if it is not Stan's."""
    settings: dict[str, str] = {}
    with open_bytes(path) as stream:
        for raw in stream:
            line = raw.decode("utf-8-sig", "replace").strip()
            if line and not line.startswith("#"):
                is_stan = "stan_version_major" in settings or line.lstrip('"').startswith("lp__")
                return settings if is_stan else None
            if found := _SETTING.match(line):
                settings.setdefault(*found.groups())
    return settings if "stan_version_major" in settings else None


def read(paths: Sequence[Path], var_names: Sequence[str]) -> Groups:
    """The draws after warm-up. The `var_names` count as log likelihood, by any name."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("the same CSV file is listed twice. List each chain once.")
    chains = [_draws(path) for path in paths]
    for path, chain in zip(paths, chains, strict=True):
        if not chain.columns.equals(chains[0].columns) or len(chain) != len(chains[0]):
            raise InputError(
                f"{str(path)!r} has other columns or another number of draws than "
                f"{str(paths[0])!r}. List only the chains of one run."
            )
    values = np.stack([chain.to_numpy() for chain in chains])
    elements: dict[str, dict[tuple[int, ...], int]] = {}
    for position, column in enumerate(chains[0].columns):
        if found := _COLUMN.fullmatch(column):  # parts of complex numbers and tuples are not
            index = tuple(int(number) - 1 for number in re.findall(r"\d+", found[2]))
            elements.setdefault(found[1], {})[index] = position

    groups: dict[str, dict[str, xr.DataArray]] = {}
    for name, own in elements.items():
        matches = (group for group, pattern in _GROUPS.items() if pattern.fullmatch(name))
        group = "log_likelihood" if name in var_names else next(matches, "posterior")
        groups.setdefault(group, {})[name] = _variable(name, own, values)
    if "log_likelihood" not in groups:
        raise InputError(
            f"{str(paths[0])!r} has no log_lik. Compute a vector of that name in the generated "
            "quantities block, or give its name as var_name."
        )
    return {group: xr.Dataset(variables) for group, variables in groups.items()}


def _variable(name: str, elements: dict[tuple[int, ...], int], values: Floats) -> xr.DataArray:
    """Stan writes a matrix column by column, so each element is placed by its own indices."""
    shape = tuple(np.max(list(elements), axis=0).astype(int) + 1)
    if math.prod(shape) != len(elements):
        raise InputError(
            f"some elements of {name!r} are missing from the CSV file. Write it again."
        )
    columns = [elements[index] for index in np.ndindex(shape)]
    dims = (*SAMPLE_DIMS, *(f"{name}_dim_{axis}" for axis in range(len(shape))))
    return xr.DataArray(values.take(columns, axis=2).reshape(*values.shape[:2], *shape), dims=dims)


def _draws(path: Path) -> pd.DataFrame:
    settings = settings_of(path)
    if settings is None:
        raise InputError(
            f"{str(path)!r} is not a CmdStan CSV file. List only the chains of one run."
        )
    with open_bytes(path) as stream:
        table = pd.read_csv(stream, comment="#", dtype=float, encoding="utf-8-sig")
    method = settings.get("method", "sample")
    if method == "optimize":
        raise InputError(f"{str(path)!r} is from an optimiser and has no draws. Run method=sample.")
    if method == "variational":
        return table[1:]  # the first row is the mean
    kept = settings.get("num_samples")
    if method != "sample" or kept is None:
        return table
    thin = int(settings.get("thin", 1))
    count = math.ceil(int(kept) / thin)
    saved = (
        settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param"
    )
    warmup = math.ceil(int(settings.get("num_warmup", 0)) / thin) if saved else 0
    if len(table) != warmup + count:
        raise InputError(
            f"{str(path)!r} has {len(table)} rows, but its header announces {warmup + count}: it "
            "is cut off, or still being written. Let the run finish."
        )
    return table[warmup:]
