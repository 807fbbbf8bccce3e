"""`pmstack.compare` against `az.compare` on 8 models of 4000 draws × 3020 observations."""

from functools import partial

import arviz as az

import pmstack
from benchmarks.measure import real_fit, seconds, synthetic_fit


def main() -> None:
    for name, fits in {
        "synthetic": {str(k): synthetic_fit(3020, seed=k) for k in range(8)},
        "real fits": {str(k): real_fit(3020, k) for k in range(1, 9)},
    }.items():
        pmstack.compare(fits)
        ours, theirs = (
            seconds(partial(pmstack.compare, fits), 5),
            seconds(partial(az.compare, fits)),
        )
        print(f"{name}: az.compare {theirs:.1f} s, pmstack {ours:.2f} s: {theirs / ours:.0f} times")


if __name__ == "__main__":
    main()
