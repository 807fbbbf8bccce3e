"""The `Fingerprint` of a PyMC model: some of its terms, and marks of what they do not show.

A model that standardises its inputs has the same terms in any units, and no prior is in the terms.
Yet both change what it predicts for new rows.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from pmstack.backends.protocols import Mark, Marks
from pmstack.backends.pymc.graph import quiet
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.backends.pymc.model.fitted import FittedModel
from pmstack.backends.pymc.model.log_terms import terms_of
from pmstack.data import Groups
from pmstack.errors import first_line
from pmstack.runtime import Array, Floats, digest, some_draws


class ModelFingerprint:
    """A `Fingerprint`. With `by_position`, new data refer to the model's labels by their place."""

    def __init__(self, fitted: FittedModel, inputs: Mapping[str, Array], by_position: bool) -> None:
        self.fitted = fitted
        self.inputs = inputs
        self.by_position = by_position

    def needed(self) -> set[str]:
        return {
            name for drawn in self.fitted.draws for name in (drawn, drawn.removesuffix("_offset"))
        }

    def further_groups(self) -> Groups:
        return {}

    def probe(self) -> Floats:
        return self.fitted.log_likelihood(some_draws(self.fitted.draws, [0, -1]), 2, slice(None))

    def marks(self) -> Marks:
        labels = _label_marks(self.fitted) if self.by_position else {}
        return {**_input_marks(self.inputs), **labels, **_prior_marks(self.fitted)}


def _input_marks(inputs: Mapping[str, Array]) -> Marks:
    """The mean and spread of each numeric input, which the order of the rows leaves alone."""
    marks = {}
    for name, values in inputs.items():
        if values.dtype.kind in "biuf" and (finite := values[np.isfinite(values)]).size:
            mean, spread = finite.mean(dtype=float), finite.std(dtype=float)
            size = float(spread + abs(mean) / 10)
            marks[f"mean of {name!r}"] = Mark(float(mean), size)
            marks[f"spread of {name!r}"] = Mark(float(spread), size)
    return marks


def _prior_marks(fitted: FittedModel) -> Marks:
    """The change in each log prior from the first draw to the last.

    The log prior itself would not do, as PyMC's versions differ in constants.
    """
    model = fitted.constrained
    marks = {}
    for rv in model.free_RVs:
        try:
            with quiet():
                first, last = fitted.at_the_ends(terms_of(model, [rv]))[0]
                change = np.sum(last - first, dtype=float)
                size = np.sum(abs(last) + 1, dtype=float)
        except NotImplementedError as error:
            log_fallback(f"marking the prior of {rv.name!r}", first_line(error))
        else:
            marks[f"prior of {rv.name!r}"] = Mark(float(change), float(size))
    return marks


def _label_marks(fitted: FittedModel) -> Marks:
    """A hash of the labels of each parameter's dims, whose order gives an index its meaning."""
    outcome_dims = {dim for template in fitted.templates for dim in template.dims}
    dims = {dim for name in fitted.draws for dim in fitted.model.named_vars_to_dims.get(name, ())}
    labelled = ((dim, fitted.labels(dim)) for dim in dims - outcome_dims)
    return {f"order of {dim!r}": _hashed(labels) for dim, labels in labelled if labels is not None}


def _hashed(labels: Iterable[object]) -> Mark:
    return Mark(int.from_bytes(digest(repr(list(map(str, labels))).encode())[:6]), 0)
