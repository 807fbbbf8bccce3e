"""K-fold cross-validation."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from pmstack.cv import splits
from pmstack.cv.core import Plan, Scheme, Study
from pmstack.errors import InputError, require_count
from pmstack.runtime import Positions, Seeds
from pmstack.runtime.executors import require_executor


@dataclass(frozen=True, eq=False)
class KFold(Scheme):
    """Refit once for each fold, and score each observation by the fit that left its fold out.

    All models get the same folds. Each of `stratify`, `groups` and `folds` is a label for every
    observation, in the order of the first fit, or the name of a dim, a coord, a variable in
    ``constant_data`` or a column of a Bambi model's data. Give at most one; with none the folds
    are random, and change only with `random_seed`.

    Parameters
    ----------
    k : int, optional
        The number of folds. Default: 10, or as many as there are observations or groups.
    stratify : optional
        Spread each label evenly over the folds.
    groups : optional
        Keep the observations of each label in one fold.
    folds : optional
        Your own folds.
    executor : optional
        As for `LOO`.

    Examples
    --------
    >>> cv = pmstack.cv.KFold(4, stratify=x > 0)
    >>> pmstack.stack({"m": fits["parabola"]}, cv=cv).elpd["m"].source.values[0].item()
    'kfold'
    """

    k: int | None = None
    _: KW_ONLY
    stratify: Any = None
    groups: Any = None
    folds: Any = None
    executor: Any = None

    def __post_init__(self) -> None:
        require_executor(self.executor)
        if self.k is not None:
            require_count("k", self.k, 2)
        if sum(given is not None for given in (self.stratify, self.groups, self.folds)) > 1:
            raise InputError("KFold takes only one of stratify=, groups= and folds=.")

    def plan(self, study: Study) -> Plan:
        folds = self._assign(study)
        masks = (folds == fold for fold in range(folds.max() + 1))
        train_and_test = ((np.flatnonzero(~in_fold), np.flatnonzero(in_fold)) for in_fold in masks)
        plan = splits.plan(study, train_and_test)
        if self.groups is None:
            return plan
        groups = study.codes(self.groups, "groups")[0][np.argsort(study.order)]
        return replace(plan, estimate=replace(plan.estimate, groups=groups))

    def _assign(self, study: Study) -> Positions:
        """Each observation's fold, in the order that all fits share."""
        # Without a seed the folds are still the same each time, so that a call can be resumed.
        seeds = study.seeds if study.seeds.given else Seeds.from_random_seed(0)
        rng = seeds.rng("folds")
        n = len(study.order)
        if self.folds is not None:
            folds, distinct = study.codes(self.folds, "folds")
            if len(distinct) < 2 or self.k not in (None, len(distinct)):
                raise InputError(
                    f"folds= has {len(distinct)} folds, but needs {self.k or '2 or more'}."
                )
            return folds
        units = np.arange(n) if self.groups is None else study.codes(self.groups, "groups")[0]
        sizes = np.bincount(units)
        k = self.k or max(2, min(10, len(sizes)))
        if k > len(sizes):
            what = "observations" if self.groups is None else "groups"
            raise InputError(f"{len(sizes)} {what} cannot fill {k} folds. Choose a smaller k.")

        order = rng.permutation(len(sizes))
        fold_of = np.empty(len(sizes), np.intp)
        if self.groups is None:
            if self.stratify is not None:
                strata = study.codes(self.stratify, "stratify")[0]
                order = order[np.argsort(strata[order], kind="stable")]
            fold_of[order] = np.arange(n) % k
        else:
            # The largest groups go first, so that the small ones can even out the folds.
            fold_sizes = np.zeros(k)
            for group in order[np.argsort(-sizes[order], kind="stable")]:
                fold_of[group] = np.argmin(fold_sizes)
                fold_sizes[fold_of[group]] += sizes[group]
        return fold_of[units]
