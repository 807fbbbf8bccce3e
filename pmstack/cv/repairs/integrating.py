"""The second rung: integrate over the direction that each suspect unit moves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmstack.backends.protocols import Density, ModelData, Refitter, Summands
from pmstack.cv.core import Estimate, Points, Study, merge
from pmstack.cv.core.convergence import MAX_R_HAT
from pmstack.cv.repairs import influence
from pmstack.data import Diagnosis, Kind
from pmstack.errors import InputError, first_line, require_count
from pmstack.montecarlo.r_hat import worst_r_hat
from pmstack.runtime import Floats, Mask, Positions

_FEWEST_DRAWS = 100
_WATCHED = 24
# With more, the other points of its group hold an effect in its cluster.
_UNITS_PER_CLUSTERED = 2


class Options(NamedTuple):
    """The user's settings for integration.

    `wanted` is `integrate=`, where None leaves a user's hook to repair what it is there for.
    `budget` is `max_integrated=`.
    """

    wanted: bool | None
    budget: int
    threads: int | None
    executor: object


class SecondRung(NamedTuple):
    """The estimate after integration.

    `handed_on` are the units that the next rung should take. `by_draw` is each draw's part in the
    error of the integrated units' sum.
    """

    estimate: Estimate
    handed_on: Mask
    by_draw: Floats | float = 0.0


def require_options(integrate: object, max_integrated: object) -> None:
    if not isinstance(integrate, bool | np.bool_ | None):
        raise InputError(f"integrate must be True, False or None, not {integrate!r}.")
    require_count("max_integrated", max_integrated, 0)


def possible(study: Study, options: Options) -> bool:
    """Whether integration is wanted, and the fit has the model and the draws for it."""
    backend = study.fit.backend
    terms = study.terms
    declined = options.wanted is not None and not options.wanted
    if declined or not backend.offers(Density, Summands) or terms.approximate:
        return False
    density = backend.get(Density)
    has_hook = backend.offers(Refitter) and not backend.get(Refitter).tempers
    if density.discrete or (has_hook and not options.wanted):
        return False
    return density.n_draws == terms.matrix.n_draws >= _FEWEST_DRAWS


def n_clustered(study: Study) -> int:
    backend = study.fit.backend
    return backend.get(ModelData).n_clustered if backend.offers(ModelData) else 0


def with_clusters_noted(study: Study, estimate: Estimate) -> Estimate:
    """The estimate with a warning, if points with clusters of their own are left to PSIS."""
    left = int(np.sum(estimate.reliable & (estimate.source == "psis")))
    is_per_point = _UNITS_PER_CLUSTERED * n_clustered(study) >= estimate.units.size
    return estimate.noting(Kind.UNSEEN_CLUSTERS, left) if left and is_per_point else estimate


def repair(study: Study, estimate: Estimate, suspects: Mask, options: Options) -> SecondRung | None:
    """Integrate the suspects, the most influential first.

    Under a mixture prior, leaving out any unit may open a mode of which k̂ shows nothing, so all
    are tried along their effects. It returns None, with nothing done, where the model does not lend
    itself to integration.
    """
    from pmstack.cv.integration import Search  # which loads SciPy's sparse arrays

    density = study.fit.backend.get(Density)
    units = np.flatnonzero(suspects | bool(n_clustered(study)))
    if not density.points.size or not np.isfinite(density.points).all():
        return None
    assert estimate.p_i is not None
    units = units[np.argsort(-np.nan_to_num(estimate.p_i[units]), kind="stable")]
    members = [
        np.array([unit]) if estimate.members is None else estimate.members[unit] for unit in units
    ]
    if (r_hat := _worst_r_hat(study, members)) > MAX_R_HAT:
        return _refused(estimate, suspects, Diagnosis(Kind.UNMIXED, (r_hat,)))
    seeds = study.seeds.or_from(density.points[:: len(density.points) // 16].tobytes())
    past_budget = units[:0]
    try:
        summands = study.fit.backend.get(Summands)
        search = Search(summands, density.points, members, seeds, options.threads, options.executor)
        search.check_shared_parameters()
        if search.draws_fit:
            search.along_effects()
        if search.draws_fit:
            suspects = suspects.copy()
            suspects[units[search.with_far_modes + search.barred]] = True
            still_open = np.flatnonzero(search.open & suspects[units])
            search.along_directions(still_open[: options.budget])
            past_budget = units[still_open[options.budget :]]
    except InputError:
        raise
    except Exception as error:  # an op that cannot be run off the sampler's path, or a lost worker
        estimate = estimate.noting(Kind.NOT_INTEGRATED, first_line(error))
        return SecondRung(influence.doubted(estimate), ~estimate.reliable)
    if not search.draws_fit:
        return _refused(estimate, suspects, Diagnosis(Kind.NOT_THE_POSTERIOR))

    repairs = []
    by_draw = np.zeros(estimate.n_draws)
    for settled in search.settled:
        problems = [None] * len(settled.elpd_i)
        repairs.append(
            Points(
                units[settled.sweep.units], settled.elpd_i, settled.mcse_i, "integrated", problems
            )
        )
        by_draw[settled.draws] += settled.influence
    estimate = replace(merge(estimate.doubting(suspects), repairs), lines=search.lines)
    handed_on = ~estimate.reliable
    if past_budget.size:
        handed_on[past_budget] = False
        estimate = estimate.noting(Kind.PAST_BUDGET, len(past_budget), options.budget)
    return SecondRung(estimate, handed_on, by_draw)


def _refused(estimate: Estimate, suspects: Mask, why: Diagnosis) -> SecondRung:
    """The outcome where the draws themselves are at fault.

    A refit would be bridged with the same draws, so nothing is handed on.
    """
    estimate = estimate.doubting(suspects)
    estimate = replace(estimate, beyond_repair=True, notes=(*estimate.notes, why))
    return SecondRung(estimate, np.zeros(len(suspects), bool))


def _worst_r_hat(study: Study, members: list[Positions]) -> float:
    """The largest R-hat among the terms of some suspects.

    The parameters are not used, as their labels may switch harmlessly.
    """
    matrix = study.terms.matrix
    watched = np.array([rows[0] for rows in members[:: len(members) // _WATCHED + 1]])
    return worst_r_hat(matrix.columns(watched), matrix.n_chains)
