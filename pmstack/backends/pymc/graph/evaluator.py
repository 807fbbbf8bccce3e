"""The one door to the values of a graph at many draws.

The fast path is used once it has passed its audit at these draws. The model's own compiled code
takes any draw that fails a parameter check or has a value that is not finite, any block in which
the fast path raises or overflows, and everything if the audit fails.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph import Variable

from pmstack.backends.pymc.graph import audit, walk
from pmstack.backends.pymc.graph.fast_path import FastPath
from pmstack.backends.pymc.graph.guards import building, falling_back, log_fallback
from pmstack.backends.pymc.graph.numpy.by_rows import ByRows, width_for
from pmstack.backends.pymc.graph.numpy.interpreter import Interpreter
from pmstack.backends.pymc.graph.op_classes import IfElse
from pmstack.backends.pymc.graph.own_code import OwnOps, PerDraw
from pmstack.backends.pymc.graph.rewrites import Forms, forms_of
from pmstack.runtime import Array, Draws, Floats, Mask, Positions

# Much stands still along a line, so more points than draws fit in the processor's cache.
_LINE_BLOCKS = 2
_COMPILED_BLOCK = 50
# The search for the draws with the lowest terms computes about this many numbers.
_SURVEY_WORK = 1 << 23
_ALL = slice(None)

OnLines = Callable[[Sequence[Array]], list[Array]]


class Graph:
    """Some outputs as a function of named inputs. It is rewritten once, for any draws and data.

    Without `stabilise`, PyTensor's own rewrites are left out, and each op stays as it was written.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], stabilise: bool = True
    ) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        self.forms: Forms | None = None
        self._fast_path: FastPath | None = None
        self._ops = OwnOps()
        with building, falling_back("rewriting a graph"):
            self.forms = forms_of(inputs, outputs, stabilise)

    def at(self, draws: Draws, count: int) -> "Evaluator":
        """For these draws, and the data as they are now. Those must not change while it is used."""
        return Evaluator(self, draws, count)

    def __call__(self, draws: Draws, count: int) -> list[Array]:
        """Each output, (count, ...)."""
        return self.at(draws, count)()

    @cached_property
    def compiled(self) -> PerDraw:
        return PerDraw(self.inputs, self.outputs)

    def fast_path(self, point: Sequence[Array]) -> FastPath | None:
        """`point` is one draw of the inputs. Raises where it does not fit the graph at all."""
        if self.forms is None:
            return None
        for variable, values in zip(self.forms.inputs, point, strict=True):
            variable.type.filter(values)
        with building:
            if self._fast_path is None or not self._fast_path.serves(point):
                self._fast_path = None
                try:
                    self._fast_path = FastPath(self.forms, point, self._ops)
                except Exception as error:
                    # Compiled code might read past the end without a word, unless it may skip that.
                    is_lazy = any(isinstance(n.op, IfElse) for n in walk.nodes(self.outputs))
                    if isinstance(error, IndexError) and not is_lazy:
                        raise
                    log_fallback("running a graph op by op", repr(error))
            return self._fast_path


class Evaluator:
    """A `Graph` at some draws. Threads can share it, and its results may be read-only."""

    def __init__(self, graph: Graph, draws: Draws, count: int) -> None:
        self.graph, self.count = graph, count
        self._inputs = [np.asarray(draws[v.name], v.dtype)[:count] for v in graph.inputs]
        self._fast = graph.fast_path([values[0, ...] for values in self._inputs])

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each output at one draw."""
        if self._fast is not None:
            return self._fast.shapes
        return [values.shape[1:] for values in self._by_own_code(self._take([0]), 1)]

    def __call__(self, positions: Positions | slice = _ALL) -> list[Array]:
        """Each output at some of the draws, (draws, ...)."""
        blocks = (outputs for _, outputs in self.blocks(positions))
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]

    def near(self, draws: Draws, count: int) -> Iterator[tuple[slice, list[Array]]]:
        """The same as `blocks` for other draws that lie near these, with no audit of their own."""
        return self._blocks([draws[variable.name] for variable in self.graph.inputs], count)

    def blocks(self, positions: Positions | slice = _ALL) -> Iterator[tuple[slice, list[Array]]]:
        """The outputs for a few draws at a time, each with its place among `positions`."""
        return self._blocks(self._take(positions), len(np.arange(self.count)[positions]))

    def columns(self, columns: Positions | slice, positions: Positions | slice = _ALL) -> Floats:
        """Some elements of the outputs, flattened and joined end to end: (draws, columns)."""
        width = len(np.arange(sum(map(math.prod, self.shapes)))[columns])
        out = np.empty((len(np.arange(self.count)[positions]), width))
        for block, outputs in self.blocks(positions):
            flat = [values.reshape(len(values), -1) for values in outputs]
            out[block] = (flat[0] if len(flat) == 1 else np.hstack(flat))[:, columns]
        return out

    @property
    def row_width(self) -> int | None:
        """How many rows `rows` takes at a time. None if it would cost as much as all rows."""
        return None if self._by_rows is None else self._by_rows.width

    def rows(self, rows: Positions, positions: Positions | slice = _ALL) -> Floats:
        """The same as `columns`, at a cost that is only that of these rows."""
        if self._by_rows is not None:
            with falling_back("evaluating some rows alone"), np.errstate(all="ignore"):
                out = self._by_rows(self._take(positions), rows)
                if (irregular := ~np.isfinite(out.sum(axis=1))).any():
                    log_fallback("evaluating some rows alone", "a term is not finite")
                    out[irregular] = self.columns(rows, np.arange(self.count)[positions][irregular])
                return out
        return self.columns(rows, positions)

    @property
    def line_block(self) -> int:
        """How many points are best passed to `along_lines` at a time."""
        return _COMPILED_BLOCK if self._on_lines is None else _LINE_BLOCKS * self._on_lines.block

    def along_lines(self, inputs: Sequence[Array]) -> list[Array]:
        """The outputs at points on lines through the draws: all are (draws or 1, points or 1, ...).

        These are no draws. Far out many have no density, and a value that is not finite stands.
        """
        if self._on_lines is not None:
            with falling_back("evaluating along lines"):
                return self._on_lines(inputs)[:-1]
        lead = np.broadcast_shapes(*(values.shape[:2] for values in inputs))
        outputs = [np.full(lead + shape, np.nan) for shape in self.shapes]
        inputs = [np.broadcast_to(values, lead + values.shape[2:]) for values in inputs]
        for at in np.ndindex(lead):
            with falling_back("the model's own code at a point on a line, to NaN"):
                results = self._by_own_code([values[at][None] for values in inputs], 1)
                for out, result in zip(outputs, results, strict=True):
                    out[at] = result[0]
        return outputs

    def rows_along_lines(self, rows: Positions) -> tuple[OnLines, int] | None:
        """`along_lines` with only some rows of the first output, and its `line_block`.

        None unless that is much quicker, and gives what the whole gives at the draws most at risk.
        """
        if self._fast is None or self._on_lines is None or not (width := width_for(len(rows))):
            return None

        def from_whole(inputs: Sequence[Array]) -> list[Array]:
            first, *others = self.along_lines(inputs)
            return [first[..., rows], *others]

        def with_fallback(inputs: Sequence[Array]) -> list[Array]:
            with falling_back("evaluating some rows along lines"):
                return on_lines(inputs)
            return from_whole(inputs)

        with building, falling_back("evaluating some rows along lines"):
            if (narrow := self._fast.with_few_rows(width)) is None:
                return None
            on_lines, inputs = narrow.on_lines(rows), self._pairs_of(self._extreme_draws)
            for found, whole in zip(on_lines(inputs), from_whole(inputs), strict=True):
                if not np.allclose(found, whole, audit.TOLERANCE, audit.TOLERANCE):
                    raise audit.Disagreement("some rows alone differ from the whole")
            return with_fallback, _LINE_BLOCKS * narrow.block
        return None

    def _pairs_of(self, draws: Positions) -> list[Array]:
        """Inputs for two points on a line through each draw, along which every other one moves."""
        moving = np.stack([draws, np.roll(draws, 1)], axis=1)
        return [values[moving[:, : 2 - at % 2]] for at, values in enumerate(self._inputs)]

    def _take(self, positions: Positions | list[int] | slice) -> list[Array]:
        return [values[positions] for values in self._inputs]

    def _blocks(self, inputs: list[Array], count: int) -> Iterator[tuple[slice, list[Array]]]:
        step = _COMPILED_BLOCK if self._on_draws is None else self._on_draws.block
        for start in range(0, count, step):
            block = slice(start, min(start + step, count))
            yield block, self._block([values[block] for values in inputs], block.stop - start)

    def _block(self, inputs: list[Array], count: int) -> list[Array]:
        outputs = None
        if self._on_draws is not None:
            with falling_back("evaluating a block of draws"):
                *outputs, holds = self._on_draws.at_draws(inputs, count, strict=True)
        if outputs is None:
            return self._by_own_code(inputs, count)
        assert self._on_draws is not None
        irregular = ~holds | _not_finite(outputs, self._on_draws.varies, count)
        if irregular.any():
            log_fallback(f"{irregular.sum()} draws", "a check failed, or a value is not finite")
            results = self._by_own_code([v[irregular] for v in inputs], int(irregular.sum()))
            outputs = [values.copy() for values in outputs]
            for values, result in zip(outputs, results, strict=True):
                values[irregular] = result
        return outputs

    def _by_own_code(self, inputs: list[Array], count: int) -> list[Array]:
        names = (variable.name for variable in self.graph.inputs)
        with building:
            return self.graph.compiled(dict(zip(names, inputs, strict=True)), count)

    @cached_property
    def _extreme_draws(self) -> Positions:
        return audit.extreme_draws(self._inputs, sum(map(math.prod, self.shapes)))

    def _draws_at_risk(self, interpreter: Interpreter) -> Positions:
        """The extreme draws, and those with the lowest outputs among as many as is affordable."""
        if len(self._extreme_draws) >= self.count:
            return self._extreme_draws
        surveyed = np.arange(0, self.count, 1 + self.count * interpreter.work // _SURVEY_WORK)
        outputs = interpreter.at_draws(self._take(surveyed), len(surveyed))
        return np.union1d(self._extreme_draws, surveyed[audit.lowest_draws(outputs, len(surveyed))])

    @cached_property
    def _on_draws(self) -> Interpreter | None:
        """The interpreter, if it passes its audit on blocks of draws."""
        if self._fast is not None:
            with building, falling_back("the fast path"):
                interpreter = self._fast.whole
                inputs = self._take(draws := self._draws_at_risk(interpreter))
                self._fast.auditor.require_agreement(
                    inputs, interpreter.at_draws(inputs, len(draws))
                )
                return interpreter
        return None

    @cached_property
    def _on_lines(self) -> Interpreter | None:
        """The interpreter, if it passes its audit where only some inputs move from their draw."""
        if self._fast is not None:
            with building, falling_back("the fast path along lines"):
                interpreter = self._fast.whole
                draws = self._draws_at_risk(interpreter)
                inputs, lead = self._pairs_of(draws), (len(draws), 2)
                self._fast.auditor.require_agreement(
                    _each_point(inputs, lead), _each_point(interpreter(inputs), lead)
                )
                return interpreter
        return None

    @cached_property
    def _by_rows(self) -> ByRows | None:
        """The interpreter of a few rows, if it passes its audit and no draw fails a check.

        A failed check of one row takes the density from all, which a block of others can't see.
        """
        if self._fast is None or not self._inputs:
            return None
        with building, falling_back("evaluating some rows alone"):
            if (by_rows := self._fast.by_rows) is None:
                return None
            if not self._fast.checks.at_draws(self._inputs, self.count)[0].all():
                raise audit.Disagreement("a draw fails a parameter check")
            every_row = np.arange(self.shapes[0][0])
            extremes = self._take(self._extreme_draws)
            terms = by_rows(extremes, every_row)
            surveyed = by_rows(self._inputs, np.argsort(terms.min(axis=0))[: by_rows.width])
            if not np.isfinite(terms).all() or not np.isfinite(surveyed).all():
                raise audit.Disagreement("a term is not finite")
            lowest = self._take(audit.lowest_draws([surveyed], self.count))
            self._fast.auditor.require_agreement(extremes, [terms])
            self._fast.auditor.require_agreement(lowest, [by_rows(lowest, every_row)])
            return by_rows
        return None


def _not_finite(outputs: list[Array], varies: list[bool], count: int) -> Mask:
    """The draws that have such a value. What does not vary came from the model's own code."""
    found = np.zeros(count, bool)
    for values, is_varying in zip(outputs, varies, strict=False):
        if is_varying and values.dtype.kind == "f" and not np.isfinite(values).all():
            found |= ~np.isfinite(values).reshape(count, -1).all(axis=1)
    return found


def _each_point(arrays: Sequence[Array], lead: tuple[int, ...]) -> list[Array]:
    """From (draws or 1, points or 1, ...) to (draws × points, ...)."""
    full = (np.broadcast_to(values, lead + values.shape[2:]) for values in arrays)
    return [values.reshape(math.prod(lead), *values.shape[2:]) for values in full]
