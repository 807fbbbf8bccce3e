"""`stack`: the main job, which only joins the other modules."""

import sys
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import TypeAlias, cast

import pandas as pd
from numpy.typing import ArrayLike

from pmstack import methods
from pmstack.api.elpd import open_all
from pmstack.api.result import Stack
from pmstack.cv.core import Record, Scheme, cross_validate, scored_rows
from pmstack.cv.kfold import KFold
from pmstack.cv.loo import LOO
from pmstack.cv.splits import Splits, Splitter
from pmstack.cv.waic import WAIC
from pmstack.data import alignment, limits
from pmstack.errors import InputError, unknown, warn
from pmstack.fits import Fit, named_fits
from pmstack.methods.core import Method, WeightedRecord
from pmstack.methods.fixed import Fixed
from pmstack.report import diagnosis
from pmstack.runtime import Seed, Seeds, VarName, progress

CV: TypeAlias = str | Scheme | Splitter | Iterable[tuple[ArrayLike, ArrayLike]]
Weighting: TypeAlias = str | Method | Mapping[str, float]

_SCHEMES: dict[str, Callable[[], Scheme]] = {"loo": LOO, "kfold": KFold, "waic": WAIC}


def stack(
    fits: object,
    method: Weighting = "stacking",
    *,
    cv: CV = "loo",
    var_name: VarName = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    shared_rows: bool = False,
    row_weights: ArrayLike | None = None,
) -> Stack:
    """Weight several models by how well their mixture predicts held-out data.

    Parameters
    ----------
    fits : mapping, list, DataFrame or path
        Names to fits, each a `Fit` or anything that it takes as `data`. The fits in a list are
        named ``model_1``, ``model_2``, ... A DataFrame or a CSV file has held-out log densities,
        a column for each model.
    method : str, pmstack.methods.Method or mapping
        How to weight the models; or your own weights, by name.
    cv : str, an instance from pmstack.cv, a splitter, or pairs of positions
        How to hold data out. A scikit-learn splitter, or any iterable of ``(train, test)``,
        counts positions in the first fit's flattened observations. Only tested points are
        scored, and one that is tested several times gets the mean of its log densities.
    var_name : str or list of str, optional
        Which observed variables to score, where a fit has several.
    random_seed : int or Generator, optional
        For refits, folds, bootstraps and mixing.
    progressbar : bool
        Show the progress of long work in a terminal or notebook.
    shared_rows : bool
        Score only the rows that no model masks with a log likelihood of exactly 0.
    row_weights : array or str, optional
        How much each observation counts in the choice of weights, the table and the metrics.
        Values or a name, as for `pmstack.cv.KFold`. The models are not fitted again. A method
        with a prior or a bootstrap, and Pseudo-BMA, take their sum for the amount of data.

    Raises
    ------
    InputError
        If a fit cannot be read, or the fits do not describe the same data.

    Warns
    -----
    ReliabilityWarning
        Once, with all that should not be trusted.

    Examples
    --------
    >>> pmstack.stack(fits, random_seed=1).weights.idxmax().item()
    'parabola'
    >>> pmstack.stack(held_out).weights.values.round(2)
    array([0.25, 0.75, 0.  ])
    """
    with progress.showing(progressbar):
        record, concerns = weighted(
            fits, method, cv, var_name, random_seed, shared_rows, row_weights
        )
    warn(concerns)
    return Stack(record, progressbar)


def weighted(
    fits: object,
    method: Weighting,
    cv: CV,
    var_name: VarName,
    seed: Seed,
    shared_rows: bool,
    row_weights: ArrayLike | None = None,
) -> tuple[WeightedRecord, list[str]]:
    """The work of `stack`, and what it would warn of."""
    chosen, scheme, seeds = (
        resolve_method(method),
        _resolve_scheme(cv),
        Seeds.from_random_seed(seed),
    )
    name = _name_of(chosen)
    given = named_fits(fits, var_name)
    chosen._require_usable(list(given))
    if row_weights is not None and not chosen.uses_counts:
        raise InputError(
            f"The method {name} cannot weight the rows. Leave row_weights= out, or use one that "
            "can, such as 'stacking'. A method of your own must set uses_counts."
        )
    if chosen._squared:
        limits.require_few_models(len(given), name)
    read, finished = open_all(given, var_name)
    counts = None if row_weights is None else scored_rows.read_weights(row_weights, read)
    estimates = cross_validate(scheme, read, seeds, finished, shared_rows)
    units = alignment.by_label({name: one.units for name, one in estimates.items()})
    if counts is not None:
        first = next(iter(read))
        counts = scored_rows.weights_of_units(counts, estimates[first])[units.order[first]]
    record = WeightedRecord.from_method(
        Record.from_estimates(read, estimates, units, seeds, counts), chosen, name
    )
    concerns = [sentence.text for sentence in diagnosis.stack_concerns(record)]
    if all(name in finished or fit.held_out is not None for name, fit in read.items()):
        concerns += diagnosis.unused(scheme, estimates.values())
    return record, concerns


@cache
def _named() -> dict[str, Method]:
    """The strings that stand for a method, from the module of each."""
    homes = (sys.modules[getattr(methods, name).__module__] for name in methods.__all__)
    return {name.lower(): one for home in homes for name, one in getattr(home, "NAMED", {}).items()}


def _name_of(method: Method) -> str:
    otherwise = "given weights" if isinstance(method, Fixed) else repr(method)
    return next((name for name, known in _named().items() if known == method), otherwise)


def resolve_method(method: Weighting) -> Method:
    if isinstance(method, Method):
        return method
    is_fit = hasattr(method, "to_netcdf") and getattr(method, "dims", None) != ("model",)
    if is_fit or isinstance(method, Fit):
        raise InputError("The second argument is the method. Pass all fits in one dict or list.")
    if pd.api.types.is_list_like(method):
        return Fixed(cast(Mapping[str, float], method))
    if isinstance(method, str):
        name = method.lower().replace("bb-pseudo-bma", "pseudo-bma+")
        if name in _named():
            return _named()[name]
    raise unknown("method", method, sorted(_named()), Method)


def _resolve_scheme(cv: CV) -> Scheme:
    if isinstance(cv, Scheme):
        return cv
    if isinstance(cv, str) and cv.lower() in _SCHEMES:
        return _SCHEMES[cv.lower()]()
    if not isinstance(cv, str | type) and (hasattr(cv, "split") or isinstance(cv, Iterable)):
        return Splits(cv)
    raise unknown("cv", cv, _SCHEMES, Scheme)
