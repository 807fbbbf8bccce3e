"""The audit: the fast path must give what the model's own code gives, at the draws most at risk.

The rules are right by construction, and this is the second line of defence.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.graph.own_code import GraphValues
from pmstack.backends.pymc.graph.rewrites import Forms
from pmstack.runtime import Array, Positions, digest

TOLERANCE = 1e-9
_MOST_DRAWS = 16
_MOST_NUMBERS = 1 << 17
_LOWEST_DRAWS = 2
# Rounding is imitated by moving each number by up to this many units in its last place. Two moves
# may cancel, so a difference is given several runs to be explained, and a margin.
_NUDGE_ULPS, _NUDGED_RUNS, _MARGIN = 8, 32, 8
# A value that rounding moves by more than this has lost its digits, and is no standard.
_DIGITS_LOST = 1e-5


class Disagreement(Exception):
    """The fast path does not give the model's values."""


def extreme_draws(parameters: Sequence[Array], output_size: int) -> Positions:
    """The draws that hold each parameter's least and greatest value.

    Those of its single elements follow, as long as the outputs are small enough to afford them.
    """
    overall, by_element = [0], []
    for values in (values for values in parameters if values.size):
        flat = values.reshape(len(values), -1)
        overall += [int(flat.min(axis=1).argmin()), int(flat.max(axis=1).argmax())]
        some = flat[:, :: flat.shape[1] // _MOST_DRAWS + 1]
        by_element.append(np.stack([some.argmin(axis=0), some.argmax(axis=0)], axis=1).ravel())
    in_turn = (draw for draw in chain(*zip_longest(*by_element)) if draw is not None)
    count = max(len(set(overall)), min(_MOST_DRAWS, _MOST_NUMBERS // max(output_size, 1)))
    return np.array(list(dict.fromkeys([*overall, *in_turn]))[:count], np.intp)


def lowest_draws(outputs: Iterable[Array], count: int) -> Positions:
    """The draws with the lowest finite value in any of these (count, ...) arrays."""
    lowest = np.full(count, np.inf)
    for values in outputs:
        if values.dtype.kind == "f" and values.size:
            lowest = np.minimum(lowest, values.reshape(count, -1).min(axis=1))
    return np.argsort(np.where(np.isfinite(lowest), lowest, np.inf), kind="stable")[:_LOWEST_DRAWS]


class Auditor:
    """Holds results of the fast path against the model's own code, run op by op.

    `example` has the values of the graph at some draw. Results that have passed are remembered
    by a hash, so that the same fit is not audited twice.
    """

    def __init__(self, forms: Forms, example: GraphValues) -> None:
        self._forms, self._ops = forms, example.ops
        varying = walk.dependents(forms.own + forms.fast, forms.inputs)
        self._constants = [item for item in example.items() if item[0] not in varying]
        self._passed: set[bytes] = set()

    def require_agreement(self, inputs: Sequence[Array], found: Sequence[Array]) -> None:
        """`found` has the first outputs of the fast path at `inputs`. All are (count, ...)."""
        for draw in range(len(found[0])):
            point = [np.array(values[draw]) for values in inputs]
            results = [values[draw] for values in found]
            key = digest(b"".join(values.tobytes() for values in (*point, *results)))
            if key not in self._passed:
                with np.errstate(all="ignore"):
                    self._require_at(point, results)
                self._passed.add(key)

    def _require_at(self, point: list[Array], found: list[Array]) -> None:
        own = self._evaluate(self._forms.own[: len(found)], point)
        for at, (result, expected) in enumerate(zip(found, own, strict=True)):
            if result.shape != expected.shape:
                raise Disagreement(f"output {at} has shape {result.shape}, not {expected.shape}")
            differs = ~_close(result, expected)
            if differs.any() and expected.dtype.kind == "f":
                differs = self._unexplained(differs, at, point, result, expected)
            if differs.any():
                values = f"{result[differs][0]}, and the model's own code {expected[differs][0]}"
                raise Disagreement(f"for output {at} it gave {values}")

    def _unexplained(
        self, differs: Array, at: int, point: list[Array], result: Array, expected: Array
    ) -> Array:
        """Those differences that the model's own rounding error does not explain.

        That error is how far the output moves when every number on the way to it is nudged. If it
        is so large that it would explain anything, a stable form has kept digits that the model
        lost. The result must then also be what the ops' own code makes of that form.
        """
        is_stable = _close(result, self._evaluate([self._forms.fast[at]], point)[0])
        nudge = partial(_nudged, np.random.default_rng(0))
        for _ in range(_NUDGED_RUNS):
            (moved,) = self._evaluate([self._forms.own[at]], list(map(nudge, point)), nudge)
            flips = np.isfinite(moved) != np.isfinite(expected)
            error = np.where(flips, np.inf, abs(moved - expected))
            within = flips | (abs(result - expected) <= _MARGIN * error)
            has_digits = np.isfinite(expected) & (error <= _DIGITS_LOST * (1 + abs(expected)))
            differs = differs & ~(within & (has_digits | is_stable))
            if not differs.any():
                break
        return np.asarray(differs)

    def _evaluate(self, outputs: list[Variable], point: list[Array], *after: Any) -> list[Array]:
        known = [*self._constants, *zip(self._forms.inputs, point, strict=True)]
        values = GraphValues(known, self._ops).fill(outputs, *after)
        return [np.asarray(values[output]) for output in outputs]


def _nudged(rng: np.random.Generator, value: Any) -> Any:
    """Floats off by their last digits. An overflow may become the greatest finite number."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
        return value
    steps = rng.integers(-_NUDGE_ULPS, _NUDGE_ULPS + 1, value.shape)
    unoverflowed = np.where(steps > 0, np.nextafter(value, np.zeros_like(value)), value)
    moved = np.where(np.isinf(value), unoverflowed, value + steps * np.spacing(value))
    return moved.astype(value.dtype)


def _close(result: Array, expected: Array) -> Array:
    """Two values that are not finite agree: the draw then goes to the model's compiled code."""
    if expected.dtype.kind != "f":
        return np.asarray(result == expected)
    near = np.isfinite(expected) & (abs(result - expected) <= TOLERANCE * (1 + abs(expected)))
    return np.asarray(near | ~(np.isfinite(result) | np.isfinite(expected)))
