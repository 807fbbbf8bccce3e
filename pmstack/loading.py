"""`load`: a saved `Stack`."""

import os
from pathlib import Path
from typing import Any

from pmstack.adapters.collection import named_fits
from pmstack.elpd import Elpd
from pmstack.ensemble import Stack
from pmstack.store import reading
from pmstack.store.fits import with_fits


def load(path: str | os.PathLike[str], fits: Any = None) -> Stack:
    """Open a stack that `Stack.save` wrote, under either generation of ArviZ.

    It can be shown, plotted, and weighted anew with ``stack(loaded.elpd, method)``.

    Parameters
    ----------
    path : str or path
        Of the netCDF file.
    fits : mapping or list, optional
        The fits that were stacked, or those of them that have weight. Mixing and predicting need
        their draws, which the file does not hold.

    Raises
    ------
    InputError
        If the file is damaged or from a newer pmstack, or a fit is not the one that was stacked.
    """
    saved = reading.load(Path(path).expanduser())
    if fits is not None:
        given = {
            name: fit.data._fit if isinstance(fit.data, Elpd) else fit
            for name, fit in named_fits(fits).items()
        }
        saved = with_fits(saved, given)
    return Stack(saved.inputs, saved.method, True, (saved.method_name, saved.found))
