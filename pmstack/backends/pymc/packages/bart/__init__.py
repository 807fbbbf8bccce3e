"""pymc-bart: sums of regression trees (Quiroga, Garay, Alonso, Loyola and Martin, 2022).

A BART variable's draws are its values at the fitted rows, which is all that scoring needs. Its
prior lives in its sampler, and its trees are kept on its op, apart from the fit.
"""

import pymc as pm

from pmstack.backends.offers import Backend, Supplied
from pmstack.backends.pymc.packages.bart.backend import BartBackend


def protocols(model: pm.Model, supplied: Supplied) -> Backend:
    return BartBackend(model, supplied).protocols()
