"""The audit: the fast path must give what the model's own code gives, at the draws most at risk.

The rules are right by construction, and this is the second line of defence.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import walk
from pmstack.backends.pymc.graph.own_code import GraphValues
from pmstack.backends.pymc.graph.rewrites import Forms
from pmstack.runtime import Array, Floats, Positions, digest

TOLERANCE = 1e-9
_MOST_DRAWS = 16
_MOST_NUMBERS = 1 << 22
_LOWEST_DRAWS = 2
# One run shows the size of the rounding error only roughly, and a long sum gathers more of it.
_ROUNDING_FACTOR = 64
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
            if differs.any():
                differs &= ~self._is_rounding(at, point, result, expected)
            if differs.any():
                pair = f"{result[differs][0]!r}, and the model's own code {expected[differs][0]!r}"
                raise Disagreement(f"for output {at} it gave {pair}")

    def _is_rounding(self, at: int, point: list[Array], result: Array, expected: Array) -> Array:
        """Where the model's own rounding error explains the difference.

        If that error is so large that it would explain anything, a stable form has kept digits
        that the model lost. The result must then be what the ops' own code makes of that form.
        """
        if expected.dtype.kind != "f":
            return np.zeros(expected.shape, bool)
        error = self._rounding_error(at, point, expected)
        within = np.isinf(error) | (abs(result - expected) <= _ROUNDING_FACTOR * error)
        has_digits = np.isfinite(expected) & (error <= _DIGITS_LOST * (1 + abs(expected)))
        (stable,) = self._evaluate([self._forms.fast[at]], point)
        return np.asarray(within & (has_digits | _close(result, stable)))

    def _rounding_error(self, at: int, point: list[Array], expected: Array) -> Floats:
        """How far an output moves when each number on the way to it is off by its last digit.

        It is infinite where that decides whether the output is finite.
        """
        error = np.zeros(expected.shape)
        for seed, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
            nudge = _Nudge(seed, sign)
            (moved,) = self._evaluate([self._forms.own[at]], list(map(nudge, point)), nudge)
            gap = np.where(np.isfinite(moved - expected), abs(moved - expected), 0)
            flips = np.isfinite(moved) != np.isfinite(expected)
            error = np.maximum(error, np.where(flips, np.inf, gap))
        return error

    def _evaluate(self, outputs: list[Variable], point: list[Array], *after: Any) -> list[Array]:
        known = [*self._constants, *zip(self._forms.inputs, point, strict=True)]
        values = GraphValues(known, self._ops).fill(outputs, *after)
        return [np.asarray(values[output]) for output in outputs]


class _Nudge:
    """Moves each float to one of its two neighbours. The opposite `sign` takes the other."""

    def __init__(self, seed: int, sign: int) -> None:
        self._rng, self._sign = np.random.default_rng(seed), sign

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
            return value
        towards = self._sign * self._rng.choice([-np.inf, np.inf], value.shape)
        return np.asarray(np.nextafter(value, np.asarray(towards, value.dtype)))


def _close(result: Array, expected: Array) -> Array:
    """Two values that are not finite agree: the draw then goes to the model's compiled code."""
    if expected.dtype.kind != "f":
        return np.asarray(result == expected)
    near = np.isfinite(expected) & (abs(result - expected) <= TOLERANCE * (1 + abs(expected)))
    return np.asarray(near | ~(np.isfinite(result) | np.isfinite(expected)))
