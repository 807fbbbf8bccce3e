"""A recipe names all that goes into a case. Hypothesis draws it, and `build` makes the model."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from hypothesis import strategies as st

from tests.backends.pymc.generated.builder import RARE, WIDTH, Builder
from tests.backends.pymc.generated.grammar import PIECES, ROWS, SPREAD, VECTOR
from tests.backends.pymc.generated.likelihoods import LIKELIHOODS


class Size(NamedTuple):
    """PyMC is asked only about the `distinct` draws, which are repeated to make up `draws`."""

    draws: int
    distinct: int
    rows: int
    by_rows: bool = False


SIZES = {
    "small": Size(20, 19, 7),
    "by rows, large blocks": Size(80, 10, 300, by_rows=True),
    "as many rows as parameters": Size(12, 11, WIDTH),
    "many draws": Size(600, 24, 70),
    "by rows, few draws": Size(10, 9, 260, by_rows=True),
}
HAZARDS = (
    None,
    "a check fails",
    None,
    "a check fails in one row",
    "the predictor is NaN",
    None,
    "the predictor is infinite",
    "an outcome is at the edge",
)
QUESTIONS = ("terms", "slopes", "terms", "new rows")  # the other two cost twice as much
PRECISIONS = ("float64",) * 6 + ("float32",)


class Recipe(NamedTuple):
    """Each branch lists its pieces in order. The terms are checked whatever the `question`."""

    branches: tuple[tuple[str, ...], ...]
    likelihood: str
    size: str = "small"
    hazard: str | None = None
    question: str = "terms"
    precision: str = "float64"
    seed: int = 0

    @property
    def pieces(self):
        return [PIECES[name] for branch in self.branches for name in branch]

    @property
    def couples_rows(self):
        """A check that fails in one row takes the density from all the others too."""
        in_one_row = self.hazard == "a check fails in one row"
        return in_one_row or any(piece.couples_rows for piece in self.pieces)


def _names(kind):
    return [name for name, piece in PIECES.items() if piece.kind == kind and not piece.compiled]


@st.composite
def recipes(draw, piece, turn):
    """Recipes that have `piece`.

    Hypothesis begins with the first of every choice. So each list is rotated, and these simplest
    recipes differ from one `turn` to the next. The likelihoods take turns, to leave none out.
    """
    rng, drawn = np.random.default_rng(turn), [turn]

    def one_of(options, start=None):
        options = list(options)
        start = rng.integers(len(options)) if start is None else start % len(options)
        drawn.append(draw(st.sampled_from(range(len(options)))))
        return options[(start + drawn[-1]) % len(options)]

    def branch(required=None):
        parts = {
            VECTOR: [one_of(_names(VECTOR)) for _ in range(draw(st.integers(0, 1)))],
            SPREAD: [one_of(_names(SPREAD))],
            ROWS: [one_of(_names(ROWS))] if draw(st.integers(0, 2)) == 2 else [],
        }
        if required:
            kind = PIECES[required].kind
            parts[kind] = [required] if kind == SPREAD else [*parts[kind], required]
        return (*parts[VECTOR], *parts[SPREAD], *parts[ROWS])

    branches = (branch(piece), branch()) if draw(st.integers(0, 4)) == 4 else (branch(piece),)
    choices = one_of(LIKELIHOODS, turn), *map(one_of, (SIZES, HAZARDS, QUESTIONS, PRECISIONS))
    # Hypothesis often varies one choice and keeps the others. Each variant gets new numbers.
    seed = np.random.SeedSequence([*drawn, draw(st.integers(0, 2**16))]).generate_state(1)
    return Recipe(branches, *choices, seed=int(seed[0]))


class Case(NamedTuple):
    """`which` is the distinct draw that stands at each place in the fit."""

    recipe: Recipe
    model: pm.Model
    builder: Builder
    which: np.ndarray


def build(recipe):
    rng, size = np.random.default_rng(recipe.seed), SIZES[recipe.size]
    in_containers = recipe.question == "new rows" or rng.random() < 0.5
    builder = Builder(rng, size.distinct, size.rows, recipe.hazard, in_containers)
    likelihood = LIKELIHOODS[recipe.likelihood]

    def outcomes(n):
        values = likelihood.support.draw(rng, n)
        if recipe.hazard == "an outcome is at the edge":
            values[0] = likelihood.support.edge
        return values

    with pm.Model() as model:
        arguments = likelihood.arguments(builder, _predictor(builder, recipe))
        observed = builder.column("outcome", outcomes)
        options = {"dims": "obs"} if in_containers else {}
        observed = observed if in_containers else observed.data
        likelihood.distribution("y", **arguments, observed=observed, **options)
    return Case(recipe, model, builder, _arrangement(rng, size))


def _predictor(builder, recipe):
    branches = []
    for names in recipe.branches:
        value = builder.real(WIDTH)
        for name in names:
            value = PIECES[name].apply(builder, value).astype(builder.floats(0).dtype.name)
        branches.append(value)
    eta = sum(branches[1:], branches[0])
    if len(recipe.pieces) > 2:  # far out PyMC loses digits, and is no longer the truth
        eta = pt.arcsinh(eta)
    if recipe.hazard == "the predictor is NaN":
        return eta + pt.log(builder.gate())
    if recipe.hazard == "the predictor is infinite":
        return eta + builder.pick(1, -1) * pt.log(pt.maximum(builder.gate(), 0))
    return eta


def _arrangement(rng, size):
    """The first and the last draw are the same, and each rare one stands once between them."""
    usual = np.setdiff1d(np.arange(1, size.distinct), RARE)
    middle = np.r_[RARE, np.resize(usual, size.draws - 2 - len(RARE))]
    return np.r_[0, rng.permutation(middle), 0]
