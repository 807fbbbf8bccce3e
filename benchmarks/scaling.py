"""The time of `pmstack.loo` with 10 times the points, or the draws."""

from functools import partial

import pmstack
from benchmarks.measure import seconds, synthetic_fit


def main() -> None:
    def timed(n_obs: int, n_draws: int) -> float:
        work = partial(pmstack.loo, synthetic_fit(n_obs, n_draws), r_eff=1)
        work()
        return seconds(work, 5)

    base = timed(10_000, 4000)
    print(f"4000 × 10,000: {base:.3f} s")
    print(f"10 times the points: {timed(100_000, 4000) / base:.1f} times as long")
    print(f"10 times the draws: {timed(10_000, 40_000) / base:.1f} times as long")


if __name__ == "__main__":
    main()
