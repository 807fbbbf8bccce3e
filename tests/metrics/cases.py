"""Stacks of models whose parameters are known, so that held out they predict as they stand."""

import numpy as np
import pymc as pm
import xarray as xr

import pmstack
from pmstack import Fit
from pmstack.data.generations import container


def known(build, x, b=1.0, draws=1000, **options):
    """`build(eta)` writes the likelihood of b × x."""
    with pm.Model() as model:
        build(pm.Normal("b") * pm.Data("x", x, dims="row"))
    posterior = xr.Dataset({"b": (("chain", "draw"), np.full((2, draws // 2), b))})
    return Fit(container({"posterior": posterior}), model, **options)


def pair(build, x, weights=(0.75, 0.25), slopes=(1.0, 0.3), **options):
    fits = {name: known(build, x, b) for name, b in zip("ab", slopes, strict=True)}
    return pmstack.stack(fits, dict(zip("ab", weights, strict=True)), **options)
