"""`stack_chains`: for chains that are stuck in different modes."""

from dataclasses import replace

from pmstack import readers
from pmstack.api.result import Stack
from pmstack.api.stack import stack
from pmstack.cv.loo import LOO
from pmstack.data import HeldOut, generations
from pmstack.errors import InputError, about_model
from pmstack.fits import as_fit
from pmstack.methods.core import Method
from pmstack.runtime import Seed, VarName


def stack_chains(
    fit: object,
    method: str | Method = "stacking",
    *,
    var_name: VarName = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Stack:
    """Stack the chains of one fit as if each were a model (Yao, Vehtari and Gelman, 2022).

    How many chains land in each mode of a posterior is an accident of their starts. This weights
    the modes by how well they predict; `Stack.posterior` then gives the reweighted draws. The
    models are named ``chain_0``, ``chain_1``, ... Nothing is refitted, as a refit may change mode.

    `fit` is a `Fit`, or anything with chains that it takes as `data`. The other arguments are
    those of `stack`.

    Examples
    --------
    >>> pmstack.stack_chains(fits["parabola"]).weights["model"].values.tolist()
    ['chain_0', 'chain_1', 'chain_2', 'chain_3']
    """
    whole = as_fit(fit)
    with about_model(None):
        groups = readers.open_data(whole.data, whole.var_name or var_name).content
    groups = {} if isinstance(groups, HeldOut) else groups
    holders = (groups.get(name) for name in ("log_likelihood", "posterior"))
    chains = next((g.get_index("chain") for g in holders if g and "chain" in g.dims), None)
    if chains is None:
        raise InputError("This fit has no chains to stack. Pass one with a 'chain' dim.")
    fits = {}
    for at, chain in enumerate(chains):
        chain_groups = {
            name: group.isel(chain=[at], missing_dims="ignore")
            for name, group in groups.items()
            if group.sizes.get("chain", len(chains)) == len(chains)
        }
        fits[f"chain_{chain}"] = replace(
            whole, data=generations.container(chain_groups), refit=None
        )
    cv = LOO(max_refits=0)
    return stack(
        fits, method, cv=cv, var_name=var_name, random_seed=random_seed, progressbar=progressbar
    )
