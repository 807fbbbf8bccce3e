"""`Fit`: a fit and what else the user knows of it, alone or several by name."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import pandas as pd

from pmstack import readers
from pmstack.data import frames, limits
from pmstack.errors import InputError, about_model
from pmstack.fits import holders
from pmstack.readers import tables
from pmstack.readers.core import files
from pmstack.runtime import VarName, as_names


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fit, and what else is known of it. Wherever a fit is taken, bare `data` will do.

    Parameters
    ----------
    data
        An ``InferenceData`` or ``DataTree``; a Dataset or DataArray of log likelihoods; an array
        of them, ``(draws, obs)`` or ``(chain, draw, obs...)``; the path of a netCDF, Zarr or
        ``.npy`` file; Stan's CSV files as a list or a glob; a CmdStanPy fit; a table of draws, or
        of R loo's pointwise results; an `Elpd` or an ArviZ ``ELPDData``; or a 1-D array or Series
        of held-out log densities. Or an object that holds a model and its fit, as ``.model`` and
        ``.idata``, such as pymc-marketing's ``MMM`` or a ``ModelBuilder``.
    model : pymc.Model or bambi.Model, optional
        The model that was fitted. With it pmstack refits unreliable points, computes what the
        fit lacks, and predicts on new data. It is never changed.
    var_name : str or list of str, optional
        Which observed variable, or which Potential of the model, to score. A list joins several end
        to end.
    transform : str or tuple of functions, optional
        Says that the model describes this function of the outcome: ``"log"``, ``"log1p"``,
        ``"sqrt"``, or your own. The Jacobian is added and predictions are mapped back. Your own
        is ``(forward, inverse)``, which is differentiated numerically, or
        ``(forward, inverse, log_jacobian)``, the last a function of the outcome.
    refit : callable or arviz.SamplingWrapper, optional
        ``refit(held_out)`` gets integer positions in this fit's flattened (C order) observations,
        fits without them, and returns their log likelihood, ``(draws, len(held_out))``, or an
        InferenceData with the log likelihood of all points.
    predict : callable, optional
        ``predict(data)`` gets new data as they were given, and returns draws of the modelled
        outcome there, ``(draws, rows...)``; or a dict of them by name; or an InferenceData with
        ``predictions``, and perhaps their ``log_likelihood`` and ``observed_data``. For new rows it
        takes the place of `model`.
    sample_kwargs : mapping, optional
        Sampler settings for refits of `model`, in place of those recorded in the fit.
    log_evidence : float, optional
        The log marginal likelihood, for the methods that need it.
    log_ratio : array, optional
        For draws from an approximation q: log p(θ | y) − log q(θ) at each draw, up to a constant.
        It is found by itself for ADVI and Laplace fits with their model, and in Stan's files.
    terms : str, optional
        What each stored term is conditioned on, besides the parameters: ``"independent"``, the
        default; ``"sequential"``, on the past; or ``"conditional"``, on all other observations.
        A ``cv=`` that would be wrong for them is then refused.
    lags : mapping, optional
        The inputs of `model` that are its outcome some times before, as in ``{"last": 1}``.
        Forecasts feed their own paths through them.

    Examples
    --------
    >>> idata, model = fits["line"].data, fits["line"].model
    >>> pmstack.Fit(idata, model, var_name="y").var_name
    'y'
    """

    data: Any
    model: Any = None
    _: KW_ONLY
    var_name: str | Sequence[str] | None = None
    transform: str | tuple[Callable[..., Any], ...] | None = None
    refit: Any = None
    sample_kwargs: Mapping[str, Any] | None = None
    log_evidence: float | None = None
    log_ratio: Any = None
    terms: str | None = None
    lags: Mapping[str, int] | None = None
    predict: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        data, model = holders.unwrapped(self.data, self.model)
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "model", model)

    def __repr__(self) -> str:
        shown = []
        for name, value in vars(self).items():
            plain = isinstance(value, str | float | list | dict)
            if value is not None:
                shown.append(f"{name}={value!r}" if plain else f"{name}=<{type(value).__name__}>")
        return f"Fit({', '.join(shown)})"


def as_fit(data: object) -> Fit:
    return data if isinstance(data, Fit) else Fit(data)


def named_fits(fits: object, var_name: VarName = None) -> dict[str, Fit]:
    """From a mapping, a list, or a table or its file."""
    with about_model(None):
        fits = fits if isinstance(fits, Mapping) else frames.as_pandas(fits)
        paths = files.paths_of(fits) if isinstance(fits, str | os.PathLike) else None
        is_table = paths is not None and len(paths) == 1 and readers.is_table(paths[0])
        table = paths[0] if paths and is_table else fits
        if is_table or isinstance(fits, pd.DataFrame):
            return _by_name(tables.models_in(table, as_names(var_name or ())))
    if isinstance(fits, list | tuple):
        pairs = [(f"model_{number}", fit) for number, fit in enumerate(fits, start=1)]
    elif isinstance(fits, Mapping) and not hasattr(fits, "to_netcdf"):
        pairs = [(str(name), fit) for name, fit in fits.items()]
    else:
        raise InputError(
            f"Expected several fits, but got one {type(fits).__name__}. Pass a dict of them by "
            "name, a list, or a DataFrame or CSV file of held-out log densities with a column "
            "for each model."
        )
    return _by_name(pairs)


def _by_name(pairs: Sequence[tuple[str, object]]) -> dict[str, Fit]:
    limits.require_models(len(pairs))
    if not pairs:
        raise InputError("No fits were given. Pass at least one, as in {'linear': idata}.")
    names = pd.Index([name for name, _ in pairs])
    if names.has_duplicates:
        raise InputError(
            f"Two models are named {names[names.duplicated()][0]!r}. Give each its own name."
        )
    fits = {}
    for name, fit in pairs:
        with about_model(name):
            fits[name] = as_fit(fit)
    return fits
