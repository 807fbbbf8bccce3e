"""`stack`: the main job, which only joins the other modules."""

from typing import Any

from pmstack import progress
from pmstack.adapters import alignment
from pmstack.adapters.collection import named_fits
from pmstack.adapters.held_out import HeldOut
from pmstack.adapters.variables import VarName
from pmstack.arrays import Seed
from pmstack.cv import names as schemes
from pmstack.cv.scheme import Scheme
from pmstack.elpd import Elpd, evaluate
from pmstack.ensemble import Stack
from pmstack.errors import warn
from pmstack.methods import names as methods
from pmstack.methods.candidates import Inputs
from pmstack.methods.interface import Method
from pmstack.report import reliability
from pmstack.seeds import Seeds


def stack(
    fits: Any,
    method: str | Method = "stacking",
    *,
    cv: str | Scheme = "loo",
    var_name: VarName = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Stack:
    """Weight several models by how well their mixture predicts held-out data.

    Parameters
    ----------
    fits : mapping, list, DataFrame or path
        Names to fits, each a `Fit` or anything that it takes as `data`. The fits in a list are
        named ``model_1``, ``model_2``, ... A DataFrame or a CSV file has held-out log densities,
        a column for each model.
    method : str or pmstack.methods.Method
        How to weight the models.
    cv : str or an instance from pmstack.cv
        How to hold data out.
    var_name : str or list of str, optional
        Which observed variables to score, where a fit has several.
    random_seed : int or Generator, optional
        For refits, folds, bootstraps and mixing.
    progressbar : bool
        Show the progress of long work in a terminal or notebook.

    Raises
    ------
    InputError
        If a fit cannot be read, or the fits do not describe the same data.

    Warns
    -----
    ReliabilityWarning
        Once, with all that should not be trusted.
    """
    chosen, scheme, seeds = methods.resolve(method), schemes.resolve(cv), Seeds.of(random_seed)
    with progress.showing(progressbar):
        given = named_fits(fits)
        elpd = evaluate(given, scheme, var_name, seeds)
        read = {name: one._fit for name, one in elpd.items()}
        estimates = {name: one._estimate for name, one in elpd.items()}
        lined_up = alignment.by_label({name: one.units for name, one in estimates.items()})
        result = Stack(Inputs(read, estimates, lined_up, seeds), chosen, progressbar)
    concerns = reliability.stack_concerns(result._summary)
    finished = (
        isinstance(given[name].data, Elpd) or isinstance(fit.densities, HeldOut)
        for name, fit in read.items()
    )
    if all(finished):
        concerns += reliability.unused(scheme, estimates.values())
    warn(concerns)
    return result
