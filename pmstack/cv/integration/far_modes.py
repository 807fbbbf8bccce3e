"""Modes that a unit's absence opens far along its effect, where a grid's nodes are sparse.

With ℓ the product of the other terms that an effect moves, π₋ᵢ along its line is its prior times ℓ.
So draws from the prior estimate how much of π₋ᵢ lies far out, however narrow the modes there are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmstack.backends.protocols import Summands
from pmstack.cv.integration.sweep import Sweep
from pmstack.montecarlo.quadrature import Rule
from pmstack.runtime import Floats, Mask

# In posterior standard deviations.
_FAR = 8.0
_SLIGHT_SHARE = 0.02
_SIGMAS = 4.0


class FarMass(NamedTuple):
    """The units with mass far along their line, and those where a grid misses it unawares."""

    present: Mask
    missed: Mask


def probed(summands: Summands, sweep: Sweep, draws: Floats, seed: int) -> FarMass:
    """What the prior's draws show of the units that have other terms beside it."""
    found = FarMass(*np.zeros((2, len(sweep.units)), bool))
    own_priors = sweep.own_priors(summands)
    if not (units := np.flatnonzero((own_priors >= 0) & ~sweep.only_own_prior(summands))).size:
        return found
    sweep = sweep.only(units)
    assert sweep.other_terms is not None
    places = np.arange(len(units)), own_priors[units]
    priors = sparse.csr_array((np.ones(len(units)), places), sweep.other_terms.shape)
    without_prior = replace(
        sweep, other_terms=sparse.csr_array(sweep.other_terms > priors, dtype=float)
    )

    parameters = sweep.parameters
    lengths = sweep.directions[0, parameters]
    steps = (summands.from_priors(draws, parameters, seed) - draws[:, parameters]) / lengths
    nodes = np.stack([np.zeros(steps.shape), steps], axis=1)[..., None]
    here, there = np.moveaxis(without_prior.sums(summands, draws, nodes)[1], 1, 0)
    there = np.where(abs(steps[:, sweep.lines]) > _FAR, there, -np.inf)
    # The chance that a Metropolis step to the prior's draw would go far. It is mostly nil.
    with np.errstate(invalid="ignore"):
        chance = np.exp(np.fmin(there - here, 0)).mean(axis=0)
    if not (doubtful := np.flatnonzero(chance > _SLIGHT_SHARE / 2)).size:
        return found
    found.present[units[doubtful]] = True
    for rule in sweep.rules:
        log_total, error, far_share = _on_a_grid(summands, sweep.only(doubtful), draws, rule)
        by_prior = there[:, doubtful] - np.log(lengths[sweep.lines[doubtful]]) - log_total
        unseen = np.exp(np.fmin(by_prior, np.log(10))) - far_share - error
        noise = _SIGMAS * unseen.std(axis=0) / np.sqrt(len(draws))
        found.missed[units[doubtful]] |= unseen.mean(axis=0) > np.maximum(_SLIGHT_SHARE, noise)
    return found


def hidden(summands: Summands, sweep: Sweep, draws: Floats) -> Mask:
    """The units that have `only_own_prior`, and a part of it that a grid misses unawares."""
    if not (alone := sweep.only_own_prior(summands)).any():
        return alone
    log_total, error, _ = _on_a_grid(summands, sweep, draws, sweep.rules[0])
    gaps = abs(log_total + np.log(sweep.directions[0, sweep.parameters])[sweep.lines])
    return np.asarray(alone & (np.mean(gaps > _SLIGHT_SHARE + 10 * error, axis=0) > 0.1))


def _on_a_grid(summands: Summands, sweep: Sweep, draws: Floats, rule: Rule) -> Floats:
    """The log integral of π₋ᵢ, its error, and the share that lies far out: (3, draws, units)."""
    parts = [
        [without.log_value, without.error, np.sum(without.shares * (abs(nodes) > _FAR), axis=1)]
        for nodes, without in sweep.without_units(summands, draws, rule)
    ]
    return np.concatenate(parts, axis=1)
