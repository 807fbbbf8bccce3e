"""The check that needs no list: fitted rows, sent as new ones, must give the fit's own terms."""

import numpy as np

from pmstack.errors import InputError
from pmstack.runtime import Floats, Positions

DRAWS = 3
_ROWS = 24


def checked_draws(count: int) -> Positions:
    """The positions of the draws that are checked, spread from the first to the last."""
    return np.arange(DRAWS) * (count - 1) // (DRAWS - 1)


def trials(rows: Positions, total: int) -> list[Positions]:
    """Three sets of `rows` to try: some, shuffled and never `total`; a single one; nearly all."""
    count = min(_ROWS, max(2, len(rows) * 2 // 3))
    if count == total:
        count += 1
    # From the later rows, so that no summary is likely to come out as it does for all.
    later = np.resize(
        np.random.default_rng(0).permutation(rows[-max(count, len(rows) // 2) :]), count
    )
    # A row may depend on its neighbours in just one stretch of the data.
    most = np.random.default_rng(0).permutation(rows)[: total - 1] if len(rows) > 2 else later
    return [later, later[:1], most]


def reproduces(actual: Floats, expected: Floats, tolerance: float = 1e-4) -> bool:
    """What was not finite is not compared: one row's failed check takes the density from all."""
    if actual.shape != expected.shape:
        return False
    finite = np.isfinite(expected)
    return bool(np.allclose(actual[finite], expected[finite], rtol=tolerance, atol=tolerance))


def failure(inputs: list[str]) -> InputError:
    """The error for a model that fails the check, naming the `inputs` that may be the cause."""
    through = f" through {', '.join(map(repr, inputs))}" if inputs else ""
    return InputError(
        f"a row's prediction depends on its place or on its neighbours{through}, as with a lag, a "
        "cumulative sum or a rank: its own fitted rows, sent as new ones, do not reproduce the "
        "fit. Compute such an input before the model, and pass that."
    )
