"""Stacking weights alone, from finished elpds of 100,000 points × 200 models."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
from scipy import stats

import pmstack
from benchmarks.measure import seconds


def main() -> None:
    rng = np.random.default_rng(0)
    y = rng.standard_t(5, size=(100_000, 1))
    for name, log_density in {
        "few models matter": stats.norm.logpdf(y, rng.normal(size=200), rng.uniform(0.6, 2, 200)),
        "most models matter": stats.norm.logpdf(y, 0.5 * rng.normal(size=(100_000, 200))),
    }.items():
        result = pmstack.stack(pd.DataFrame(log_density))
        elpds = {key: elpd.to_arviz() for key, elpd in result.elpd.items()}
        ours = seconds(partial(pmstack.stack, result.elpd), 3)
        # ArviZ's solver cannot be called alone: Pseudo-BMA shows what the rest of compare costs.
        rest = seconds(partial(az.compare, elpds, method="pseudo-BMA"))
        theirs = seconds(partial(az.compare, elpds)) - rest
        print(
            f"{name} ({int((result.weights > 0).sum())}): ArviZ's solver {theirs:.1f} s, all of "
            f"pmstack.stack {ours:.2f} s: {theirs / ours:.1f} times, at gap {result.gap:.0e}"
        )
    for shape in ((200, 10), (3000, 10), (30_000, 30), (200, 1000), (200, 5000), (200, 40_000)):
        table = pd.DataFrame(stats.norm.logpdf(y[: shape[0]], rng.normal(size=shape[1])))
        plain = seconds(lambda table=table: str(pmstack.stack(table)))
        bagged = seconds(partial(pmstack.stack, table, "bagged-stacking")) if shape[1] < 99 else 0
        print(
            f"{shape}: stacked and printed {plain:.2f} s"
            + f", bagged {bagged:.2f} s" * bool(bagged)
        )


if __name__ == "__main__":
    main()
