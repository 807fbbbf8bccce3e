"""Leave-one-group-out cross-validation."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pmstack.backends.protocols import Given
from pmstack.cv.core import Plan, Scheme, Study
from pmstack.cv.repairs import importance, integrating, ladder
from pmstack.data import Observations, log_likelihood
from pmstack.errors import InputError, require_count
from pmstack.psis.matrix import from_array
from pmstack.runtime import machine
from pmstack.runtime.executors import require_executor


@dataclass(frozen=True, eq=False)
class LeaveGroupOut(Scheme):
    """Score the joint density of each group given the others: by PSIS, repaired where needed.

    The results have one value for each group.

    Parameters
    ----------
    groups
        A label for every observation, in the order of the first fit, or a name as for `KFold`.
    max_refits : int
        The most refits for each model, spent on the highest k̂ first.
    executor, integrate, max_integrated : optional
        As for `LOO`. Up to three effects of a group's own are integrated out.

    Examples
    --------
    >>> cv = pmstack.cv.LeaveGroupOut(np.arange(40) % 10)
    >>> pmstack.stack({"m": fits["parabola"]}, cv=cv, random_seed=1).elpd["m"].elpd_i.size
    10
    """

    groups: Any
    _: KW_ONLY
    max_refits: int = 20
    executor: Any = None
    integrate: bool | None = None
    max_integrated: int = 1000

    def __post_init__(self) -> None:
        require_count("max_refits", self.max_refits, 0)
        integrating.require_options(self.integrate, self.max_integrated)
        require_executor(self.executor)

    def plan(self, study: Study) -> Plan:
        terms = study.terms
        matrix = study.terms.matrix
        codes, distinct = study.codes(self.groups, "groups")
        if len(distinct) < 2:
            raise InputError("groups= puts all observations in one group. It needs two or more.")
        machine.require_memory(
            8 * matrix.n_draws * len(distinct),
            f"the draws of {len(distinct):,} groups",
            "Use larger groups, or fewer draws.",
        )
        members = study.members(codes)
        study.require_separable("leaving out groups", members)
        joint = terms.of_units(members)
        removed = None
        if terms.weights is not None:
            removed = from_array(
                log_likelihood.sums(matrix, terms.observations, members, terms.weights)
            )
        dim = distinct.name or "group"
        units = Observations.from_arrays(
            [xr.DataArray(joint[0], {dim: distinct.to_numpy()}, [dim])]
        )
        r_eff = np.full(len(distinct), study.terms.r_eff)
        first = importance.first_rung(terms, from_array(joint), units, r_eff, None, removed)
        estimate = replace(first.estimate, scheme="logo", members=members)
        declined = self.integrate is None and not self.max_refits
        # Integration takes a group's density for the sum of its terms in the posterior.
        is_sum_of_terms = terms.given is Given.NOTHING and terms.weights is None
        wanted = self.integrate if is_sum_of_terms and not declined else False
        options = integrating.Options(wanted, self.max_integrated, None, self.executor)
        return ladder.climb(study, replace(first, estimate=estimate), options, self.max_refits)
