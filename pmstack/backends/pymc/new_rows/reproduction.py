"""The check that needs no list: fitted rows, sent as new ones, must give the fit's own terms."""

import numpy as np

from pmstack.errors import InputError
from pmstack.runtime import Floats, Positions

DRAWS = 3
_ROWS = 24


def some_draws_of(count: int) -> Positions:
    return np.arange(DRAWS) * (count - 1) // (DRAWS - 1)


def trials(rows: Positions, total: int) -> list[Positions]:
    """Some of `rows`, shuffled and never `total` of them; a single one; and nearly all."""
    count = min(_ROWS, max(2, len(rows) * 2 // 3))
    count += count == total
    # From the later rows, so that no summary is likely to come out as it does for all.
    later = np.resize(
        np.random.default_rng(0).permutation(rows[-max(count, len(rows) // 2) :]), count
    )
    # A row may depend on its neighbours in just one stretch of the data.
    most = np.random.default_rng(0).permutation(rows)[: total - 1] if len(rows) > 2 else later
    return [later, later[:1], most]


def reproduces(found: Floats, expected: Floats, tolerance: float = 1e-4) -> bool:
    if found.shape != expected.shape:
        return False
    return bool(np.allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True))


def failure(inputs: list[str]) -> InputError:
    through = f" through {', '.join(map(repr, inputs))}" if inputs else ""
    return InputError(
        f"a row's prediction depends on its place or on its neighbours{through}, as with a lag, a "
        "cumulative sum or a rank: its own fitted rows, sent as new ones, do not reproduce the "
        "fit. Compute such an input before the model, and pass that."
    )
