"""`compare`: `stack` with the arguments and the table of `az.compare`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import pandas as pd

from pmstack.api.elpd import unpacked
from pmstack.api.stack import CV, resolve_method, weighted
from pmstack.data import elpd_data, generations
from pmstack.errors import warn
from pmstack.fits import as_fit
from pmstack.methods.core import Method
from pmstack.methods.pseudo_bma_plus import PseudoBMAPlus
from pmstack.report import luck, table
from pmstack.runtime import Seed, VarName, progress

Function = TypeVar("Function", bound=Callable[..., Any])

# What follows the fits in `az.compare`.
_IN_0 = ("ic", "method", "b_samples", "alpha", "seed", "scale", "var_name")
_IN_1 = ("method", "var_name", "reference", "round_to")


def _called_as_arviz(function: Function) -> Function:
    """Name the positional arguments, and take what is not given from where ArviZ takes it."""

    @wraps(function)
    def called(*arguments: Any, **named: Any) -> Any:
        names = ("fits", *_order(arguments[1:], named))
        if len(arguments) > len(names) or set(names[: len(arguments)]) & set(named):
            raise TypeError(f"compare() takes {names} by position, and each of them only once.")
        named |= zip(names, arguments, strict=False)
        criterion, scale = _of_results(named.get("fits", named.get("compare_dict")))
        if "cv" not in named and named.get("ic") is None:
            named["ic"] = criterion or generations.default("stats.information_criterion")
        named["scale"] = named.get("scale") or scale or generations.default("stats.ic_scale")
        return function(**named)

    return cast(Function, called)


def _order(arguments: tuple[Any, ...], named: Mapping[str, Any]) -> tuple[str, ...]:
    """The second argument tells which generation a call was written for."""
    if arguments and arguments[0] is None:
        return _IN_0 if generations.is_legacy() or "method" in named else _IN_1
    is_criterion = arguments and isinstance(arguments[0], str)
    return _IN_0 if is_criterion and arguments[0].lower() in ("loo", "waic") else _IN_1


def _of_results(fits: object) -> tuple[str | None, str | None]:
    """The criterion and the scale that the finished results among the fits share."""
    given = (
        fits.values()
        if isinstance(fits, Mapping)
        else fits
        if isinstance(fits, list | tuple)
        else ()
    )
    schemes, scales = set(), set()
    for fit in map(as_fit, given):
        if (parts := unpacked(fit)) is not None:
            schemes.add(parts[1].scheme)
        elif generations.is_a(fit.data, "ELPDData"):
            schemes.add(elpd_data.scheme_of(fit.data))
            scales.add(fit.data.scale)
    criterion = ("waic" if schemes == {"waic"} else "loo") if schemes else None
    return criterion, scales.pop() if len(scales) == 1 else None


@_called_as_arviz
def compare(
    fits: object = None,
    method: str | Method | None = "stacking",
    *,
    cv: CV = "loo",
    var_name: VarName = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    compare_dict: object = None,
    ic: str | None = None,
    b_samples: int | None = None,
    alpha: float | None = None,
    seed: Seed = None,
    scale: str | None = None,
    reference: Hashable = None,
    round_to: int | str | None = None,
    shared_rows: bool = False,
) -> pd.DataFrame:
    """``stack(...).table()``, to be called in place of `az.compare`.

    The table has the columns, index and signs of the installed ArviZ, and `az.plot_compare` takes
    it. It has the arguments of `stack`, and those of both generations of ArviZ under either:
    `compare_dict`, `ic` and `seed` stand for `fits`, `cv` and `random_seed`, and `b_samples` and
    `alpha` are the `draws` and `alpha` of `pmstack.methods.PseudoBMAPlus`. They may
    also be given by position, in the order of either generation.

    As in ArviZ, a criterion or a scale that is not given is that of the ``ELPDData`` among the
    fits, and else that of ArviZ 0.x's ``rcParams``. So is the method, with ``method=None``.

    Parameters
    ----------
    scale : str, optional
        Of the elpd columns: ``"log"``, ``"negative_log"`` or ``"deviance"``.
    reference : str, optional
        The model that ``elpd_diff`` is measured from. Default: the best.
    round_to : int or str, optional
        A number of decimals, or significant digits as in ``"2g"``; ``"auto"`` is two decimals.
        By default nothing is rounded.

    Examples
    --------
    >>> pmstack.compare(held_out, round_to=2)[["rank", "weight"]]
          rank  weight
    at 1     0    0.75
    at 0     1    0.25
    at 2     2    0.00
    """
    fits = compare_dict if fits is None else fits
    if isinstance(method, str) and method.lower() in ("loo", "waic"):
        ic, method = method, "stacking"
    if method is None or (isinstance(method, str) and not method):
        method = generations.default("stats.ic_compare_method") or "stacking"
    chosen = resolve_method(method)
    if isinstance(chosen, PseudoBMAPlus):
        draws = chosen.draws if b_samples is None else b_samples
        chosen = replace(chosen, draws=draws, alpha=chosen.alpha if alpha is None else alpha)
    cv, seed = ic or cv, seed if random_seed is None else random_seed
    with progress.showing(progressbar):
        record, concerns = weighted(fits, chosen, cv, var_name, seed, shared_rows)
    warn([*concerns, *luck.by_chance(record)])
    baseline = None if reference is None else str(reference)
    frame = table.like_arviz(record, baseline, scale or "log")
    frame = table.rounded(frame, round_to)
    if isinstance(fits, Mapping):
        keys = {str(key): key for key in fits}
        frame.index = pd.Index([keys[name] for name in frame.index], tupleize_cols=False)
    return frame
