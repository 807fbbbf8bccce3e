"""The terms, slopes and new-row densities of generated models are PyMC's own.

    PMSTACK_CASES=5000 PMSTACK_SEED=1 pytest tests/backends/pymc/generated

The cases are shared out among the pieces of the grammar. A failure prints its `Recipe`, which
`check` runs again. PMSTACK_SHRINK=1 looks for a simpler one first, which takes minutes.
"""

import math
import os
import warnings
from contextlib import contextmanager
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import Phase, given, reject, seed, settings
from pytensor.compile.mode import Mode
from scipy import special

from pmstack import Fit, InputError
from pmstack.backends.protocols import Density, Predictor, Summands, Terms
from pmstack.backends.pymc.graph.audit import Auditor, Disagreement
from pmstack.data import NewData
from pmstack.fits import opened
from tests.backends.pymc.generated.builder import RARE
from tests.backends.pymc.generated.grammar import PIECES
from tests.backends.pymc.generated.likelihoods import LIKELIHOODS
from tests.backends.pymc.generated.recipes import SIZES, Recipe, build, recipes

INTERPRETED = [name for name, piece in PIECES.items() if not piece.compiled]
CASES = int(os.environ.get("PMSTACK_CASES", 2 * len(INTERPRETED)))
SEED = int(os.environ.get("PMSTACK_SEED", 0))
PHASES = [Phase.generate, Phase.shrink] if os.environ.get("PMSTACK_SHRINK") else [Phase.generate]

# Of 1 + |value|. A float32 term is a sum of some rounded parts that can be 30 times its size.
TOLERANCE = {"float64": 1e-9, "float32": 256 * float(np.finfo("float32").eps)}
PLAIN = {"mode": "FAST_COMPILE", "cxx": ""}
REWRITTEN = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")


def summands_of(fit):
    """The `Summands`, and the names of the parameters in the order in which it takes them."""
    density = fit.backend.get(Density)
    return fit.backend.get(Summands), list(density.constrain(density.points[:1]))


class Truth:
    """PyMC's own values of `outputs` at some points, in the mode that is set."""

    def __init__(self, model, outputs, extra_inputs=()):
        inputs = [*model.value_vars, *extra_inputs]
        self._names = [variable.name for variable in inputs]
        self._function = cache(
            lambda mode: model.compile_fn(
                outputs, inputs=inputs, mode=mode, on_unused_input="ignore"
            )
        )

    def __call__(self, points, mode=None):
        """Each output, (points, ...). A point lists the value of each input."""
        function = self._function(mode)
        each = [function(dict(zip(self._names, point, strict=True))) for point in points]
        return [np.array(values, float) for values in zip(*each, strict=True)]


def agree(found, expected, tolerance, scale=None):
    assert found.shape == expected.shape
    close = abs(found - expected) <= tolerance * (1 + (abs(expected) if scale is None else scale))
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return np.where(np.isfinite(expected), close, same)


def assert_agrees(what, found, expected_in, case, scale=None):
    """`expected_in(mode)` gives PyMC's values.

    Its rewrites can change what is not finite, as where 0 * inf is NaN as written and 0 once
    simplified. So a value may be that of either graph. The second is slow, and made only if needed.
    """
    found, tolerance = np.asarray(found, float), TOLERANCE[case.recipe.precision]
    expected = expected_in(None)
    right = agree(found, expected, tolerance, scale)
    if not right.all():
        right |= agree(found, expected_in(REWRITTEN), tolerance, scale)
    if not right.all():
        at = tuple(np.argwhere(~right)[0].tolist())
        pytest.fail(
            f"{what}: {(~right).sum()} of {right.size} differ. At {at} pmstack has "
            f"{found[at]:.15g} and PyMC {expected[at]:.15g}."
        )


def distinct_draws(case):
    return list(zip(*case.builder.unconstrained.values(), strict=True))


def open_fit(case):
    posterior = {
        name: values[case.which].reshape(2, -1, *values.shape[1:])
        for name, values in case.builder.draws.items()
    }
    old = az.__version__.startswith("0")
    idata = az.from_dict(posterior=posterior) if old else az.from_dict({"posterior": posterior})
    return opened(Fit(idata, case.model), "m")


def check_terms(case, fit, truth):
    terms_in = cache(lambda mode: truth(distinct_draws(case), mode)[0])
    usual = np.delete(terms_in(None), RARE, axis=0)
    assert np.isfinite(usual).mean() >= 0.75, "a vacuous case: its terms are not finite"
    assert (terms_in(None)[RARE] != usual[0]).any(), "a vacuous case: its rare draws are not rare"

    def assert_part(what, found, draws, rows):
        assert_agrees(what, found, lambda mode: terms_in(mode)[case.which[draws]][:, rows], case)

    matrix, rng = fit.backend.get(Terms).matrix, case.builder.rng
    everything, seen = slice(None), []
    for rows, block in matrix.blocks():
        assert_part("terms by block", block, everything, rows)
        seen.extend(rows)
    assert sorted(seen) == list(range(case.builder.n_rows))
    rows = rng.permutation(case.builder.n_rows)[: case.builder.pick(1, 3, 280)]
    assert_part("terms by column", matrix.columns(rows), everything, rows)
    draws = np.r_[np.flatnonzero(np.isin(case.which, RARE))[::-1], 0]
    assert_part("terms at some draws", matrix.at(draws, rows), draws, rows)


def check_slopes(case, fit):
    """On a grid of draws by points, with each parameter varying along one, both or neither."""
    # A fresh model, because PyTensor 2 cannot differentiate a scan once it has compiled it.
    model, builder, rng = build(case.recipe).model, case.builder, case.builder.rng
    grid = np.array([[0, 5], [1, 2], [3, 4]])
    layouts = [grid, grid[:, :1], grid[:1], grid[:1, :1]]
    chosen = [grid] + [builder.pick(*layouts) for _ in range(len(builder.draws) - 1)]
    values = [
        draws[chosen[place]]
        for draws, place in zip(
            builder.unconstrained.values(), rng.permutation(len(chosen)), strict=True
        )
    ]
    lead = builder.pick(*layouts).shape
    row_weights, prior_weight = builder.floats(rng.uniform(0, 2, (*lead, builder.n_rows))), 0.5

    weight = pt.vector("weight")
    terms, *priors = model.logp([model["y"], *model.free_RVs], sum=False)
    prior = pt.add(*(term.sum() for term in priors))
    summands, names = summands_of(fit)
    order = [list(builder.draws).index(name) for name in names]
    assert summands.shapes == [builder.draws[name].shape[1:] for name in names]
    total = (weight * terms).sum() + prior_weight * prior
    try:
        gradient = pt.grad(total, model.value_vars, disconnected_inputs="ignore")
    except NotImplementedError:  # PyTensor 2 has none for cho_solve, so there is no truth
        reject()
    truth = Truth(model, [terms, prior, *(gradient[i] for i in order)], [weight])
    whole = [np.broadcast_to(v, grid.shape + v.shape[2:]) for v in (*values, row_weights)]
    points = [[v[at] for v in whole] for at in np.ndindex(grid.shape)]

    copies = builder.pick(1, 7) if builder.n_rows > 50 else 1  # blocks of over 16,384 numbers

    def repeated(array):
        times = [copies if length > 1 else 1 for length in array.shape[:2]]
        return np.tile(array.reshape(*array.shape[:2], -1), (*times, 1))

    @cache
    def expected(mode):
        terms, prior, *slopes = (repeated(v.reshape(*grid.shape, -1)) for v in truth(points, mode))
        return terms, prior, np.dstack(slopes)

    values = [repeated(values[i]) for i in order]
    shape = expected(None)[0].shape[:2]
    found = np.dstack([np.broadcast_to(t, (*shape, t.shape[2])) for t in summands.terms(values)])
    priors = np.delete(found, summands.order, axis=2).sum(axis=2, keepdims=True)
    assert_agrees("summands", found[..., summands.order], lambda mode: expected(mode)[0], case)
    assert_agrees("priors", priors, lambda mode: expected(mode)[1], case)

    row_weights = repeated(row_weights)
    weights = np.full((*row_weights.shape[:2], sum(summands.sizes)), prior_weight, weight.dtype)
    weights[..., summands.order] = row_weights
    slopes = summands.slopes(values, np.split(weights, np.cumsum(summands.sizes)[:-1], axis=2))
    # Where the density is 0 it has no slope. Elsewhere rounding goes with the sum over rows.
    inside = np.isfinite(expected(None)[0]).all(axis=2)
    scale = abs(row_weights * expected(None)[0]).sum(axis=2, keepdims=True)[inside]
    assert_agrees("slopes", slopes[inside], lambda mode: expected(mode)[2][inside], case, scale)


def check_new_rows(case, fit, truth):
    builder = case.builder
    count = builder.pick(1, 5, builder.n_rows, 40)
    inputs = {name: make(count) for name, make in builder.columns.items()}
    outcome = inputs.pop("outcome")
    try:
        prepared = fit.backend.get(Predictor).prepare(NewData(dict(inputs), None, {}))
        (found,) = prepared.log_density([outcome], 0)
    except InputError as error:
        if case.recipe.couples_rows:
            return
        if "out of range" not in str(error):
            raise
        found = None
    pm.set_data({**inputs, "outcome": outcome}, model=case.model)

    def densities(mode):
        terms = truth(distinct_draws(case), mode)[0][case.which]
        return special.logsumexp(terms, axis=0) - np.log(len(terms))

    if found is None:  # then PyMC has no density under some draw
        assert not np.isfinite(truth(distinct_draws(case))[0]).all()
        return
    assert_agrees("densities of new rows", found, densities, case)


@contextmanager
def conditions(recipe, compiled):
    flags = {"floatX": recipe.precision, "traceback__limit": 0} | ({} if compiled else PLAIN)
    with (
        pytensor.config.change_flags(**flags),
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(),
    ):
        # NumPy's warnings stay errors where pmstack lets them out.
        warnings.filterwarnings("ignore", module=r"(pytensor|pymc|scipy|numpy|numba|tests)\b")
        if SIZES[recipe.size].by_rows:
            patch.setattr("pmstack.backends.pymc.terms.TUNED_ELEMENTS", 0)
        yield


@contextmanager
def no_failed_audit(recipe):
    """The model's own code would take over and give the right values, and so hide a broken rule.

    The audit may fail where a draw is NaN, or for the rounding of float32.
    """
    failures, original = [], Auditor.require_agreement

    def watched(*args):
        try:
            original(*args)
        except Disagreement as error:
            failures.append(str(error))
            raise

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Auditor, "require_agreement", watched)
        yield
    assert not failures or recipe.hazard or recipe.precision == "float32"


def check(recipe, compiled=False):
    """Unless `compiled`, neither PyMC's function nor pmstack's fallback waits for a compiler."""
    with conditions(recipe, compiled), no_failed_audit(recipe):
        case = build(recipe)
        truth = Truth(case.model, case.model.logp(case.model["y"], sum=False))
        fit = open_fit(case)
        check_terms(case, fit, truth)
        if recipe.question == "slopes" and not case.model.discrete_value_vars:
            check_slopes(case, fit)
        if recipe.question == "new rows" and not any(p.summarises_rows for p in recipe.pieces):
            check_new_rows(case, fit, truth)


def check_many(piece, count, compiled=False):
    turn = [*INTERPRETED, piece].index(piece) + SEED * len(PIECES)

    @seed(turn)
    @settings(max_examples=count, phases=PHASES, report_multiple_bugs=False)
    @given(recipes(piece, turn))
    def check_one(recipe):
        check(recipe, compiled)

    check_one()


@pytest.mark.parametrize("piece", INTERPRETED)
def test_models_with_this_piece_give_what_pymc_gives(piece):
    check_many(piece, math.ceil(CASES / len(INTERPRETED)))


def test_a_control_group_has_a_slope():
    check(Recipe((("regression",),), "bernoulli by dose", question="slopes"))


def test_a_scan_that_has_been_evaluated_still_has_its_gradient():
    pieces = ("scan_with_two_lags", "clip_and_round", "regression"), ("regression_by_a_sum",)
    check(Recipe(pieces, "gamma", "by rows, few draws", None, "slopes", "float32", 2107375701))


def test_a_negative_integer_power_gives_what_compiled_code_gives():
    check(Recipe((("negative_integer_power", "regression"),), "normal"), compiled=True)


@pytest.mark.slow
@pytest.mark.parametrize("piece", ["negative_integer_power", *INTERPRETED[SEED % 12 :: 12]])
def test_compiled_models_give_what_pymc_gives(piece):
    check_many(piece, math.ceil(CASES / 1000), compiled=True)


def test_there_are_pieces_enough_for_every_likelihood_to_get_a_turn():
    assert len(INTERPRETED) >= len(LIKELIHOODS) >= 30
