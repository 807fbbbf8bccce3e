"""`ModelAtRows`: one model's answers at new or fitted rows, some of its draws at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmstack.backends.protocols import Described
from pmstack.combine import blocks
from pmstack.combine.blocks import ByBlocks, Predicted
from pmstack.combine.questions import Question
from pmstack.combine.sources import Source
from pmstack.distributions import Family, Simulated
from pmstack.errors import InputError
from pmstack.fits import FitData
from pmstack.runtime import Floats, Mask, Positions, machine, progress

# Values in one batch of draws, and in all the batches of one model that are kept between questions.
_BATCH, _KEPT = 1 << 19, 1 << 22
_GUESSING_DRAWS = 12


@dataclass(eq=False)
class ModelAtRows:
    """One model's distribution of the outcome at the rows, given each of its draws.

    Attributes
    ----------
    source : Source
        Its outcomes, which stand in where it has no families.
    prepared : Described or None
        None where it has no families.
    repeats : int
        How many outcomes of each draw stand in.
    numbers : array or None
        What its classes 0, 1, 2, ... stand for, if that is other numbers.
    is_replicated : bool
        Whether its outcomes are those of its posterior predictive, with any censoring.
    """

    fit: FitData
    source: Source
    prepared: Described | None = None
    seed: int = 0
    repeats: int = 1
    numbers: Floats | None = None
    is_replicated: bool = False

    @property
    def count(self) -> int:
        return self.source.n_chains * self.source.n_draws

    @property
    def is_simulated(self) -> bool:
        """Whether its answers have an error beyond that of the posterior draws."""
        return self.prepared is None or self.prepared.draws_effects

    def families(self, positions: Positions) -> list[Family]:
        """One for each scored variable, on the outcome's own scale."""
        return [blocks.numbered(family, self.numbers) for family in self._families(positions)]

    def _families(self, positions: Positions) -> list[Family]:
        if self.prepared is None:
            arrays = self.source.take(np.tile(positions, self.repeats))
            return [
                Simulated(a.reshape(self.repeats, len(positions), *a.shape[1:])) for a in arrays
            ]
        families = self.prepared.families(positions, self.seed)
        assert families is not None
        return [blocks.on_outcome_scale(self.fit, family) for family in families]

    def in_batches(self, positions: Positions) -> list[Positions]:
        size = len(positions) * self.source.layout.size * self.repeats
        return np.array_split(positions, min(len(positions), size // _BATCH + 1))

    def batches(self) -> Iterator[tuple[int, list[Family]]]:
        """All draws, some at a time: their number, and their families."""
        if self.count * self.source.layout.size <= _KEPT:
            return iter(self._kept)
        return self._computed()

    def _computed(self) -> Iterator[tuple[int, list[Family]]]:
        return ((len(at), self.families(at)) for at in self.in_batches(np.arange(self.count)))

    @cached_property
    def _kept(self) -> list[tuple[int, list[Family]]]:
        return list(self._computed())

    def moments(self, question: Question, points: Floats) -> tuple[Floats, Floats | None]:
        """The average over the draws of the answer, and if it is simulated, of its square."""
        total = np.zeros((len(points), self.source.layout.size))
        squares = np.zeros(total.shape) if self.is_simulated else None
        with progress.bar("Predicting", self.count) as advance, np.errstate(all="ignore"):
            for count, families in self.batches():
                for at, point in enumerate(points):
                    answers = self._asked(families, question, point, count)
                    total[at] += answers.sum(axis=0) if count > 1 else answers[0]
                    if squares is not None:
                        squares[at] += np.square(answers).sum(axis=0)
                advance(count)
        question.require_finite(total, self.source.layout)
        return total / self.count, None if squares is None else squares / self.count

    def given_draws(self, question: Question, point: Floats, positions: Positions) -> Floats:
        """The answer given each of some draws, (draws, rows)."""
        if self.prepared is None:
            raise InputError(
                "only its simulated outcomes can be had, whose noise would widen any interval. For "
                "by_draw, pass pmstack.Fit(idata, model) with a likelihood of PyMC's own; or ask "
                "for quantile() or sample(), which are of the outcome."
            )
        with np.errstate(all="ignore"):
            batches = self.in_batches(positions)
            answers = np.vstack(
                [self._asked(self.families(at), question, point, len(at)) for at in batches]
            )
        question.require_finite(answers, self.source.layout)
        return answers

    def guesses(self, levels: Floats) -> tuple[Floats, Mask]:
        """The extreme quantiles of a few draws, (2, levels, rows), and the discrete rows."""
        layout = self.source.layout
        low, high = np.full((2, len(levels), layout.size), [[[np.inf]], [[-np.inf]]])
        is_discrete = np.ones(layout.size, bool)
        rough = Question(lambda family, q: family.rough_quantile(float(q)), "")
        for at in self.in_batches(np.linspace(0, self.count - 1, _GUESSING_DRAWS).astype(np.intp)):
            with np.errstate(all="ignore"):
                families = self.families(at)
                for number, q in enumerate(levels[:, None]):
                    values = np.nan_to_num(
                        self._asked(families, rough, q, len(at)), posinf=0, neginf=0
                    )
                    low[number] = np.minimum(low[number], values.min(axis=0))
                    high[number] = np.maximum(high[number], values.max(axis=0))
            is_discrete &= np.repeat([f.is_discrete for f in families], np.diff(layout.offsets))
        return np.array([low, high]), is_discrete

    def _asked(
        self, families: list[Family], question: Question, point: Floats, count: int
    ) -> Floats:
        """The answers of `count` draws, (count, rows)."""
        layout, answers = self.source.layout, []
        for family, part, start in zip(families, layout.parts, layout.offsets, strict=False):
            x = (
                point[0]
                if len(point) == 1
                else point[start : start + part.size].reshape(part.shape)
            )
            answer = np.broadcast_to(question.ask(family, np.asarray(x)), (count, *part.shape))
            answers.append(answer.reshape(count, -1))
        return answers[0] if len(answers) == 1 else np.hstack(answers)

    def by_blocks(self, order: Positions) -> ByBlocks:
        """The same at some rows at a time. `order` has its position of each."""
        every_draw, weights = np.arange(self.count), np.full((1, self.count), 1 / self.count)
        if self.prepared is not None and (found := self.prepared.by_row(every_draw, self.seed)):
            families, parameters = found

            def exact(rows: slice) -> Predicted:
                family = families.family(parameters(order[rows]).transpose(1, 0, 2))
                family = blocks.numbered(blocks.on_outcome_scale(self.fit, family), self.numbers)
                return Predicted(family, weights.repeat(len(order[rows]), axis=0))

            return ByBlocks(exact, self.count, families.width, True, families.is_ordered)
        machine.require_memory(
            24 * self.count * len(order), "its predictive draws", "Score fewer rows at a time."
        )
        draws = np.hstack(
            [values.reshape(self.count, -1) for values in self.source.take(every_draw)]
        )

        def simulated(rows: slice) -> Predicted:
            family = blocks.numbered(Simulated(draws.T[None, order[rows]]), self.numbers)
            return Predicted(family, weights.repeat(len(order[rows]), axis=0))

        return ByBlocks(simulated, self.count, 1, False, False)
