"""`compare`: `stack` with the arguments and the table of `az.compare`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import pandas as pd

from pmstack.api.result import weighted_of
from pmstack.api.stack import CV, resolve_method, stack
from pmstack.methods.core import Method
from pmstack.methods.pseudo_bma_plus import PseudoBMAPlus
from pmstack.report import table
from pmstack.runtime import Seed, VarName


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
) -> pd.DataFrame:
    """``stack(...).table()``, to be called in place of `az.compare`.

    The table has the columns, index and signs of the installed ArviZ, and `az.plot_compare` takes
    it. It has the arguments of `stack`, and those of both generations of ArviZ under either:
    `compare_dict`, `ic` and `seed` stand for `fits`, `cv` and `random_seed`, and `b_samples` and
    `alpha` are the `draws` and `alpha` of `pmstack.methods.PseudoBMAPlus`.

    Parameters
    ----------
    scale : str, optional
        Of the elpd columns: ``"log"``, the default, ``"negative_log"`` or ``"deviance"``.
    reference : str, optional
        The model that ``elpd_diff`` is measured from. Default: the best.
    round_to : int or str, optional
        A number of decimals, or significant digits as in ``"2g"``; ``"auto"`` is two decimals.
        By default nothing is rounded.
    """
    fits = compare_dict if fits is None else fits
    if isinstance(method, str) and method.lower() in ("loo", "waic"):
        ic, method = method, None  # the second argument of ArviZ 0.x
    chosen = resolve_method(method or "stacking")
    if isinstance(chosen, PseudoBMAPlus):
        draws = chosen.draws if b_samples is None else b_samples
        chosen = replace(chosen, draws=draws, alpha=chosen.alpha if alpha is None else alpha)
    cv, seed = ic or cv, seed if random_seed is None else random_seed
    result = stack(
        fits, chosen, cv=cv, var_name=var_name, random_seed=seed, progressbar=progressbar
    )
    baseline = None if reference is None else str(reference)
    frame = table.like_arviz(weighted_of(result), baseline, scale or "log")
    frame = table.rounded(frame, round_to)
    if isinstance(fits, Mapping):
        keys = {str(key): key for key in fits}
        frame.index = pd.Index([keys[name] for name in frame.index], tupleize_cols=False)
    return frame
