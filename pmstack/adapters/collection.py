"""The user's several fits, by name."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmstack.adapters import density_table, files
from pmstack.adapters.fit import Fit, as_fit
from pmstack.errors import InputError, about_model


def named_fits(fits: Any) -> dict[str, Fit]:
    """From a mapping, a list, or a table of held-out densities or its file."""
    if isinstance(fits, str | os.PathLike):
        with about_model(None):
            path, *more = files.paths_of(fits) or []
            fits = files.open_table(path) if not more and files.kind_of(path) == "table" else fits
    if isinstance(fits, pd.DataFrame):
        density_table.require_only_models(fits)
    if isinstance(fits, list | tuple):
        pairs = [(f"model_{number}", fit) for number, fit in enumerate(fits, start=1)]
    elif isinstance(fits, pd.DataFrame) or (
        isinstance(fits, Mapping) and not hasattr(fits, "to_netcdf")
    ):
        pairs = [(str(name), fit) for name, fit in fits.items()]
    else:
        raise InputError(
            f"Expected several fits, but got one {type(fits).__name__}. Pass a dict of them by "
            "name, a list, or a DataFrame or CSV file of held-out log densities with a column "
            "for each model."
        )
    if not pairs:
        raise InputError("No fits were given. Pass at least one, as in {'linear': idata}.")
    names = pd.Index([name for name, _ in pairs])
    if names.has_duplicates:
        raise InputError(
            f"Two models are named {names[names.duplicated()][0]!r}. Give each its own name."
        )
    return {name: as_fit(fit) for name, fit in pairs}
