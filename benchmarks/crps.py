"""CRPS stacking of 5 models × 4000 draws × 3000 observations."""

import numpy as np
import xarray as xr

import pmstack
from benchmarks.measure import allocated_mb, seconds, synthetic_fit
from pmstack.data.generations import container, groups_of


def with_predictions(seed: int) -> object:
    groups = groups_of(synthetic_fit(3000, seed=seed)) or {}
    draws = np.random.default_rng(seed).normal(0.1 * seed - 0.2, 1, (4, 1000, 3000))
    predictive = xr.Dataset({"y": (("chain", "draw", "obs"), draws)})
    return container(groups | {"posterior_predictive": predictive})


def main() -> None:
    fits = [with_predictions(seed) for seed in range(5)]
    pmstack.stack(fits)
    ours = seconds(lambda: pmstack.stack(fits, "stacking-crps"))
    draws = fits[0]["posterior_predictive"]["y"].values.reshape(4000, -1)
    sort = 5 * seconds(lambda: np.sort(draws.T, axis=1))
    print(f"{ours:.1f} s, {ours / sort:.0f} times as long as sorting the draws ({sort:.2f} s)")
    extra = allocated_mb(lambda: pmstack.stack(fits, "stacking-crps"))
    print(f"extra memory {extra:.0f} MB, for a 960 MB input")


if __name__ == "__main__":
    main()
