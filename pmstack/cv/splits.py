"""Cross-validation over given pairs of training and test rows, as scikit-learn yields them."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pmstack.backends.protocols import Refitter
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
    """The scheme for a scikit-learn splitter, or for pairs (train, test), in one call.

    The splitter is asked only once, so that all models get the same splits.
    """

    def __init__(self, given: Any) -> None:
        self.given = given
        self._splits: list[Split] = []

    def plan(self, study: Study) -> Plan:
        self._splits = self._splits or self._read_splits(study)
        return plan(study, self._splits)

    def _read_splits(self, study: Study) -> list[Split]:
        """The user's splits, checked, and in the order that all fits share."""
        shared_position = np.argsort(study.alignment.order[next(iter(study.fits))])
        y = None
        for name, fit in study.fits.items():
            if y is None and fit.observed is not None:
                y = fit.observed[study.alignment.order[name]][shared_position].squeeze()
        try:
            splits = self.given
            if hasattr(splits, "split"):
                splits = _seeded(splits, study.seeds).split(np.zeros((len(shared_position), 1)), y)
            listed = [(np.asarray(train), np.asarray(test)) for train, test in splits]
        except (TypeError, ValueError) as error:
            raise InputError(f"cv= gave no splits ({first_line(error)}). {_NEEDS}") from error
        if not listed:
            raise InputError(f"cv= gave no splits; a generator can be used only once. {_NEEDS}")
        return [
            _checked_split(train, test, number, shared_position)
            for number, (train, test) in enumerate(listed, 1)
        ]


def _seeded(splitter: Any, seeds: Seeds) -> Splitter:
    """The splitter, made to follow `random_seed` if it would use NumPy's global state."""
    if getattr(splitter, "random_state", 0) is None:
        splitter = copy.copy(splitter)
        splitter.random_state = (seeds if seeds.given else Seeds.from_random_seed(0)).integer(
            "folds"
        )
    return splitter


def _checked_split(train: Array, test: Array, number: int, shared_position: Positions) -> Split:
    """One split as positions in the shared order, or an error that says what is wrong.

    `shared_position` has the place in that order of each of the first fit's observations.
    """
    n = len(shared_position)
    train, test = (
        np.flatnonzero(given) if given.dtype == bool and given.shape == (n,) else given
        for given in (train, test)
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
    return shared_position[train], shared_position[test]


def plan(study: Study, splits: Iterable[Split]) -> Plan:
    """A plan with a refit for each split. Only tested points are scored."""
    fit = study.fit
    matrix = study.terms.matrix
    order = study.order
    # The rows that each split tests, and those that it neither tests nor trains on.
    held_out = [
        (np.sort(order[test]), np.sort(np.delete(order, np.r_[train, test])))
        for train, test in splits
    ]
    study.require_separable("holding out folds", (rows for pair in held_out for rows in pair))
    refitter = fit.backend.get(Refitter, "this kind of cross-validation")
    tested = np.bincount(np.concatenate([test for test, _ in held_out]), minlength=len(order)) > 0
    units = fit.observations
    members = None
    unit_of = np.arange(len(order))
    if not tested.all():
        rows = np.flatnonzero(tested[order])
        units = study.alignment.observations.at(rows)
        members = list(order[rows, None])
        unit_of[order[rows]] = np.arange(len(rows))
    lpd = float(log_likelihood.lpd_i(matrix, fit.observations)[tested].sum())
    blank = Estimate.blank("kfold", units, matrix.n_draws, "kfold")
    jobs = [
        Job(fit, refitter, unit_of[test], list(test[:, None]), "kfold", also_out)
        for test, also_out in held_out
    ]
    unused = sum(len(also_out) for _, also_out in held_out)
    return Plan(replace(blank, lpd=lpd, members=members, unused=unused), jobs)
