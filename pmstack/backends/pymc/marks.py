"""A few numbers for each part of a model that its log likelihood does not show.

A model that standardises its inputs has the same terms in any units, and no prior is in the terms.
Yet both change what it predicts for new rows.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np

from pmstack.backends.protocols import Mark, Marks
from pmstack.backends.pymc import graphs
from pmstack.backends.pymc.fitted import FittedModel
from pmstack.runtime import Array, digest


def of_inputs(inputs: Mapping[str, Array]) -> Marks:
    """Their place and spread, which the order of the rows leaves alone."""
    marks = {}
    for name, values in inputs.items():
        if values.dtype.kind in "biuf" and (finite := values[np.isfinite(values)]).size:
            mean, spread = finite.mean(dtype=float), finite.std(dtype=float)
            size = float(spread + abs(mean) / 10)
            marks[f"mean of {name!r}"] = Mark(float(mean), size)
            marks[f"spread of {name!r}"] = Mark(float(spread), size)
    return marks


def of_priors(fitted: FittedModel) -> Marks:
    """The change from the first draw to the last, as PyMC's versions differ in constants."""
    marks, model = {}, fitted.constrained
    for rv in model.free_RVs:
        with suppress(NotImplementedError), graphs.quiet():
            first, last = fitted.evaluator(graphs.terms_of(model, [rv])).examples[0]
            change, size = np.sum(last - first, dtype=float), np.sum(abs(last) + 1, dtype=float)
            marks[f"prior of {rv.name!r}"] = Mark(float(change), float(size))
    return marks


def of_labels(fitted: FittedModel) -> Marks:
    """Of the parameters' dims, whose order gives an index in new data its meaning."""
    of_rows = {dim for like in fitted.templates for dim in like.dims}
    dims = {dim for name in fitted.draws for dim in fitted.model.named_vars_to_dims.get(name, ())}
    labelled = ((dim, fitted.labels(dim)) for dim in dims - of_rows)
    return {f"order of {dim!r}": _hashed(own) for dim, own in labelled if own is not None}


def _hashed(labels: Iterable[object]) -> Mark:
    return Mark(int.from_bytes(digest(repr(list(map(str, labels))).encode())[:6]), 0)
