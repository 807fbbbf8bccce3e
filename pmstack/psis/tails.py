"""All that PSIS-LOO needs of the draws, gathered exactly and a slab of draws at a time."""

from dataclasses import dataclass, field

import numpy as np

from pmstack.runtime import Array, Floats, Positions

_BLOCK_ELEMENTS = 1 << 17


# The rows of `Pointwise` for some observations, (4, obs), and each draw's sum over them.
Part = tuple[Floats, Floats]


def row_sums(log_likelihood: Array) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        return log_likelihood.sum(axis=1, dtype=float)


@dataclass
class Tails:
    """Each observation's lowest log likelihoods so far, and sums over its other draws."""

    lowest: Floats  # (obs, longest tail + 1), the highest of them last
    sums: Floats  # (4, obs) as `scans.by_ratios` has them, about the last of `lowest`
    n_draws: int = 0
    totals: Floats = field(default_factory=lambda: np.empty(0))  # of each draw

    @classmethod
    def empty(cls, tail_length: Positions) -> "Tails":
        sums = np.zeros((4, len(tail_length)))
        sums[3] = -np.inf
        return cls(np.full((len(tail_length), tail_length.max() + 1), np.inf), sums)

    def absorb(self, log_likelihood: Array) -> None:
        """Take in further draws, (draws, obs)."""
        self.totals = np.append(self.totals, row_sums(log_likelihood))
        self._pool(log_likelihood)

    def _pool(self, log_likelihood: Array) -> None:
        n_obs, keep = self.lowest.shape
        held = min(self.n_draws, keep)
        step = max(1, _BLOCK_ELEMENTS // (keep + len(log_likelihood)))
        for start in range(0, n_obs, step):
            rows = slice(start, start + step)
            pool = np.concatenate([self.lowest[rows, :held], log_likelihood[:, rows].T], axis=1)
            self._absorb(rows, np.ascontiguousarray(pool))
        self.n_draws += len(log_likelihood)

    def merge(self, other: "Tails") -> None:
        """Take in the summary of other draws."""
        held = min(other.n_draws, other.lowest.shape[1])
        self.totals = np.append(self.totals, other.totals)
        self._pool(other.lowest[:, :held].T)
        if other.n_draws > held:
            with np.errstate(all="ignore"):
                scale = np.exp(self.lowest[:, -1] - other.lowest[:, -1])
                self.sums[:3] += other.sums[:3] * [scale, scale**2, 1 / scale]
            self.sums[3] = np.maximum(self.sums[3], other.sums[3])
            self.n_draws += other.n_draws - held

    def _absorb(self, rows: slice, pool: Floats) -> None:
        lowest, sums = self.lowest[rows], self.sums[:, rows]
        keep = lowest.shape[1]
        sums[3] = np.maximum(sums[3], pool.max(axis=1))
        if pool.shape[1] > keep:
            pool.partition(keep - 1, axis=1)
            reference = pool[:, keep - 1]
            # What is not finite, or spans too much, spoils only sums that `finish` won't use.
            with np.errstate(all="ignore"):
                if self.n_draws > keep:
                    scale = np.exp(reference - lowest[:, -1])
                    sums[:3] *= [scale, scale**2, 1 / scale]
                r = np.exp(reference[:, None] - pool[:, keep:])
                sums[:3] += [r.sum(axis=1), np.einsum("ij,ij->i", r, r), (1 / r).sum(axis=1)]
        lowest[:, : pool.shape[1]] = pool[:, :keep]

    def finish(self, tail_length: Positions, r_eff: Floats) -> Floats:
        """The rows of `Pointwise`, (4, obs); NaN where the plain path must be taken."""
        from pmstack.psis import kernel

        n_obs, keep = self.lowest.shape
        self.lowest.sort(axis=1)
        out = np.full((4, n_obs), np.nan)
        counts, reference = np.full(n_obs, keep), self.lowest[:, -1].copy()
        kernel.finish(
            self.lowest, counts, reference, self.sums, False, self.n_draws, tail_length, r_eff, out
        )
        return out
