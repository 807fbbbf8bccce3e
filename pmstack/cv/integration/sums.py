"""`Adder`: each unit's terms, and the others that its line moves, summed at many points."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import numpy as np
from scipy import sparse

from pmstack.backends.protocols import SomeTerms, Summands
from pmstack.runtime import Floats

Box = tuple[slice, slice]


class Adder:
    """The two parts of the log posterior along each unit's line: its own terms, and the others.

    Together they give the posterior, and the second alone gives the posterior without the unit.
    That is summed by itself, as taking the unit's terms from the total would cancel far out. Where
    the lines move few observations' terms, only those are computed.

    `unit_terms` and `other_terms` are those of a `Sweep`.
    """

    def __init__(
        self, summands: Summands, unit_terms: sparse.csr_array, other_terms: sparse.csr_array | None
    ) -> None:
        self._n_units = unit_terms.shape[0]
        self._terms = SomeTerms(summands.terms, summands.block)
        spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *summands.sizes]))]
        self._own = [unit_terms[:, span] for span in spans]
        self._others = None if other_terms is None else [other_terms[:, span] for span in spans]
        if self._others is not None:
            rows = np.union1d(self._own[0].indices, self._others[0].indices)
            if rows.size and (narrow := summands.with_rows(rows)) is not None:
                self._terms = narrow
                self._own[0], self._others[0] = self._own[0][:, rows], self._others[0][:, rows]

    def sums(self, values_in: Callable[[Box], list[Floats]], shape: tuple[int, ...]) -> Floats:
        """Both sums, (2, draws, nodes, units). `values_in` gives the parameters in a box."""
        n_draws, n_nodes = shape
        sums = np.zeros((2, n_draws, n_nodes, self._n_units))
        block = self._terms.block
        for box in product(_slices(n_draws, max(1, block // n_nodes)), _slices(n_nodes, block)):
            arrays = self._terms.terms(values_in(box))
            with np.errstate(invalid="ignore", over="ignore"):
                for number, terms in enumerate(arrays):
                    self._add(number, terms, sums[:, *box])
        sums[~(sums < np.inf)] = -np.inf
        return sums

    def _add(self, number: int, terms: Floats, sums: Floats) -> None:
        """Add one array of terms to the two sums."""
        own = self._own[number]
        if self._others is None:
            if own.nnz:
                sums[0, ..., 0] += terms[..., own.indices].sum(axis=2)
                terms = terms.copy()
                terms[..., own.indices] = 0
            sums[1, ..., 0] += terms.sum(axis=2)
        elif own.nnz or self._others[number].nnz:
            by_term = np.ascontiguousarray(terms.reshape(-1, terms.shape[2]).T)
            for columns, total in zip((own, self._others[number]), sums, strict=True):
                if columns.nnz:
                    total += (columns @ by_term).T.reshape(*terms.shape[:2], -1)


def _slices(count: int, most: int) -> list[slice]:
    """As few as will do, of about the same length."""
    step = math.ceil(count / math.ceil(count / most))
    return [slice(start, start + step) for start in range(0, count, step)]
