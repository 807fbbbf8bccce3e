"""`pmstack.loo` against `az.loo` on 4000 draws of 10,000 observations."""

import os
import tempfile


def main() -> None:
    import arviz as az

    import pmstack
    from benchmarks.measure import allocated_mb, seconds, synthetic_fit

    fit = synthetic_fit(10_000)
    print(f"first call, with compiling: {seconds(lambda: pmstack.loo(fit)):.1f} s")
    theirs = seconds(lambda: az.loo(fit, pointwise=True))
    ours = seconds(lambda: pmstack.loo(fit), 7)
    print(f"az.loo {theirs:.2f} s, pmstack.loo {ours:.3f} s: {theirs / ours:.0f} times")
    print(f"extra memory {allocated_mb(lambda: pmstack.loo(fit)):.0f} MB, for a 320 MB input")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        main()
