"""Which draws of which model make up the mixture."""

from collections.abc import Mapping

import numpy as np

from pmstack.arrays import Floats, Positions


def default_size(weights: Mapping[str, float], available: Mapping[str, int]) -> int:
    """As many draws as the largest fit has, or fewer if that would repeat a draw."""
    limits = [count / weights[name] for name, count in available.items()]
    return max(1, int(min(max(available.values()), min(limits) + 1e-6)))


def apportion(weights: Floats, size: int) -> Positions:
    """Whole numbers that sum to `size`, each within 1 of its share: by largest remainder."""
    shares = weights / weights.sum() * size
    counts = np.floor(shares).astype(np.intp)
    counts[np.argsort(counts - shares, kind="stable")[: size - counts.sum()]] += 1
    return counts


def pick(n_chains: int, n_draws: int, count: int, rng: np.random.Generator) -> Positions:
    """Flat positions of `count` draws: evenly from all chains, none again until all are used."""
    rounds = []
    for _ in range(-(-count // (n_chains * n_draws))):
        grid = np.arange(n_chains * n_draws).reshape(n_chains, n_draws)
        rounds.append(rng.permuted(rng.permutation(grid), axis=1).T.ravel())
    return np.concatenate(rounds)[:count]
