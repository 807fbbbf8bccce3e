"""The second rung: integrate over the direction that each suspect unit moves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmstack.backends.protocols import Density, Refitter, Summands
from pmstack.cv.core import Estimate, Points, Study, merge
from pmstack.cv.repairs import influence
from pmstack.data import Diagnosis, Kind, generations
from pmstack.errors import InputError, first_line, require_count
from pmstack.runtime import Floats, Mask, Positions

_FEWEST_DRAWS = 100
_MAX_R_HAT = 1.1
_WATCHED = 24


class Options(NamedTuple):
    """`wanted` is `integrate=`: None leaves a user's hook to repair what it is there for."""

    wanted: bool | None
    budget: int
    threads: int | None
    executor: object


class Result(NamedTuple):
    """The units that the next rung should take, and each draw's part in the error of the rest."""

    estimate: Estimate
    handed_on: Mask
    by_draw: Floats | float = 0.0


def require_options(integrate: object, max_integrated: object) -> None:
    if not isinstance(integrate, bool | np.bool_ | None):
        raise InputError(f"integrate must be True, False or None, not {integrate!r}.")
    require_count("max_integrated", max_integrated, 0)


def possible(study: Study, options: Options) -> bool:
    backend, terms = study.fit.backend, study.terms
    declined = options.wanted is not None and not options.wanted
    if declined or not backend.offers(Density, Summands) or terms.approximate:
        return False
    density = backend.get(Density)
    has_hook = backend.offers(Refitter) and not backend.get(Refitter).tempers
    if density.discrete or (has_hook and not options.wanted):
        return False
    return density.n_draws == terms.matrix.n_draws >= _FEWEST_DRAWS


def repair(study: Study, estimate: Estimate, suspects: Mask, options: Options) -> Result | None:
    """None, with nothing done, where the model does not lend itself to it."""
    from pmstack.cv.integration import Search  # which loads SciPy's sparse arrays

    density, units = study.fit.backend.get(Density), np.flatnonzero(suspects)
    if not density.points.size or not np.isfinite(density.points).all():
        return None
    assert estimate.p_i is not None
    units = units[np.argsort(-np.nan_to_num(estimate.p_i[units]), kind="stable")]
    members = [np.array([u]) if estimate.members is None else estimate.members[u] for u in units]
    if (r_hat := _r_hat(study, members)) > _MAX_R_HAT:
        return _refused(estimate, suspects, Diagnosis(Kind.UNMIXED, (r_hat,)))
    seeds = study.seeds.or_from(density.points[:: len(density.points) // 16].tobytes())
    left = units[:0]
    try:
        summands = study.fit.backend.get(Summands)
        search = Search(summands, density.points, members, seeds, options.threads, options.executor)
        search.check_shared_parameters()
        if search.draws_fit:
            search.along_effects()
        if search.draws_fit:
            still_open = np.flatnonzero(search.open)
            search.along_directions(still_open[: options.budget])
            left = units[still_open[options.budget :]]
    except InputError:
        raise
    except Exception as error:  # an op that cannot be run off the sampler's path, or a lost worker
        estimate = estimate.noting(Kind.NOT_INTEGRATED, first_line(error))
        return Result(influence.doubted(estimate), ~estimate.reliable)
    if not search.draws_fit:
        return _refused(estimate, suspects, Diagnosis(Kind.NOT_THE_POSTERIOR))

    repairs, total = [], np.zeros(estimate.n_draws)
    for one in search.found:
        problems = [None] * len(one.elpd_i)
        repairs.append(
            Points(units[one.sweep.units], one.elpd_i, one.mcse_i, "integrated", problems)
        )
        total[one.draws] += one.influence
    estimate = merge(estimate.doubting(suspects), repairs)
    handed_on = ~estimate.reliable
    if left.size:
        handed_on[left] = False
        estimate = estimate.noting(Kind.PAST_BUDGET, len(left), options.budget)
    return Result(estimate, handed_on, total)


def _refused(estimate: Estimate, suspects: Mask, why: Diagnosis) -> Result:
    """A refit would be bridged with the same draws, so nothing is handed on."""
    estimate = estimate.doubting(suspects)
    estimate = replace(estimate, beyond_repair=True, notes=(*estimate.notes, why))
    return Result(estimate, np.zeros(len(suspects), bool))


def _r_hat(study: Study, members: list[Positions]) -> float:
    """Of some suspects' terms, and not of the parameters, whose labels may switch harmlessly."""
    matrix = study.terms.matrix
    watched = np.array([own[0] for own in members[:: len(members) // _WATCHED + 1]])
    columns = matrix.columns(watched)
    columns = columns[:, np.isfinite(columns).all(axis=0) & (np.ptp(columns, axis=0) > 0)]
    chains = columns.T.reshape(-1, matrix.n_chains, matrix.n_draws // matrix.n_chains)
    return float(np.fmax.reduce([1.0, *map(generations.r_hat, chains)]))
