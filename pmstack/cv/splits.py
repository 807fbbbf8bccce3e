"""Cross-validation over given pairs of training and test rows, as scikit-learn yields them."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Given, Refitter
from pmstack.cv.core import Estimate, Job, Plan, Scheme, Study
from pmstack.data import log_likelihood
from pmstack.errors import InputError, first_line
from pmstack.runtime import Array, Positions, Seeds

# The rows to train on and to test, as positions in the order that all fits share.
Split = tuple[Positions, Positions]

_NEEDS = (
    "Pass a scikit-learn splitter, or pairs (train, test) of positions in the first fit's "
    "observations, as in cv=GroupKFold(5).split(X, groups=groups)."
)


class Splitter(Protocol):
    def split(self, X: Array, y: Array | None, /) -> Iterable[tuple[ArrayLike, ArrayLike]]: ...


class Splits(Scheme):
    """A splitter, or its pairs, for one call. It is asked once, so all models get the same."""

    def __init__(self, given: Any) -> None:
        self.given = given
        self._pairs: list[Split] = []

    def plan(self, study: Study) -> Plan:
        self._pairs = self._pairs or self._asked(study)
        return plan(study, self._pairs)

    def _asked(self, study: Study) -> list[Split]:
        shared = np.argsort(study.alignment.order[next(iter(study.fits))])
        y = None
        for name, fit in study.fits.items():
            if y is None and fit.observed is not None:
                y = fit.observed[study.alignment.order[name]][shared].squeeze()
        try:
            pairs = self.given
            if hasattr(pairs, "split"):
                pairs = _seeded(pairs, study.seeds).split(np.zeros((len(shared), 1)), y)
            listed = [(np.asarray(train), np.asarray(test)) for train, test in pairs]
        except (TypeError, ValueError) as error:
            raise InputError(f"cv= gave no splits ({first_line(error)}). {_NEEDS}") from error
        if not listed:
            raise InputError(f"cv= gave no splits; a generator can be used only once. {_NEEDS}")
        return [
            _checked(train, test, number, shared) for number, (train, test) in enumerate(listed, 1)
        ]


def _seeded(splitter: Any, seeds: Seeds) -> Splitter:
    """One that would shuffle by NumPy's global state follows `random_seed`, as `KFold` does."""
    if getattr(splitter, "random_state", 0) is None:
        splitter = copy.copy(splitter)
        splitter.random_state = (seeds if seeds.given else Seeds.from_random_seed(0)).integer(
            "folds"
        )
    return splitter


def _checked(train: Array, test: Array, number: int, shared: Positions) -> Split:
    """`shared` has the place of each of the first fit's observations in the shared order."""
    n = len(shared)
    train, test = (
        np.flatnonzero(a) if a.dtype == bool and a.shape == (n,) else a for a in (train, test)
    )
    for rows in (train, test):
        valid = rows.ndim == 1 and rows.size and rows.dtype.kind in "iu"
        if not (valid and rows.min() >= 0 and rows.max() < n and len(set(rows)) == len(rows)):
            raise InputError(
                f"split {number} of cv= needs training and test rows, each a whole number from 0 "
                f"to {n - 1}, and none twice. {_NEEDS}"
            )
    if (both := np.intersect1d(train, test)).size:
        raise InputError(
            f"split {number} of cv= tests position {both[0]}, on which it also trains, so nothing "
            "would be held out there. Make the two sets disjoint."
        )
    return shared[train], shared[test]


def plan(study: Study, pairs: Iterable[Split]) -> Plan:
    """A refit for each pair. Only tested points are scored."""
    study.require_terms("holding out folds", Given.NOTHING)
    fit, matrix, order = study.fit, study.terms.matrix, study.order
    refitter = fit.backend.get(Refitter, "this kind of cross-validation")
    sets = [
        (np.sort(order[test]), np.sort(np.delete(order, np.r_[train, test])))
        for train, test in pairs
    ]
    tested = np.bincount(np.concatenate([test for test, _ in sets]), minlength=len(order)) > 0
    units, members, unit_of = fit.observations, None, np.arange(len(order))
    if not tested.all():
        rows = np.flatnonzero(tested[order])
        units, members = study.alignment.observations.at(rows), list(order[rows, None])
        unit_of[order[rows]] = np.arange(len(rows))
    lpd = float(log_likelihood.lpd_i(matrix, fit.observations)[tested].sum())
    blank = Estimate.blank("kfold", units, matrix.n_draws, "kfold")
    jobs = [
        Job(fit, refitter, unit_of[test], list(test[:, None]), "kfold", rest) for test, rest in sets
    ]
    unused = sum(len(rest) for _, rest in sets)
    return Plan(replace(blank, lpd=lpd, members=members, unused=unused), jobs)
