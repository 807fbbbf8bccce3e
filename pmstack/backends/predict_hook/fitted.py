"""`Fitted`: what is known of a fit's outcome, against which the answers of its hook are held."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pmstack.data import Groups, Observations, outcomes
from pmstack.data.log_likelihood import UNNAMED
from pmstack.montecarlo import log_mean_exp
from pmstack.psis.matrix import Matrix
from pmstack.runtime import Floats

_MOST_ROWS, _NEAREST_ROWS = 200, 5


@dataclass(frozen=True, eq=False)
class Fitted:
    """One fit's scored variables.

    Attributes
    ----------
    model_name : str or None
    layout : Observations
    outcome_names : list of str
        They differ from those of `layout` where the log likelihood is named apart, as in Stan.
    modelled : (obs, values) array or None
        The observed values, before any transform is undone.
    terms : Matrix or None
        Their log likelihood.
    value_labels : dict
        By the number of each variable whose rows are vectors, the labels along those.
    """

    model_name: str | None
    layout: Observations
    outcome_names: list[str]
    modelled: Floats | None
    terms: Matrix | None = None
    value_labels: Mapping[int, pd.Index] = field(default_factory=dict)

    def values_of(self, number: int) -> Floats | None:
        """Those of one variable, (obs, values)."""
        if self.modelled is None:
            return None
        values = self.modelled[self._span(number)]
        values = values[:, ~np.isnan(values).all(axis=0)]
        return values if values.size else None

    def least_spread(self, number: int, middle: float) -> float:
        """The least sd that an outcome around `middle` can have, given how high the densities are.

        Of all distributions with the entropy H, the normal has the least sd, exp(H) / √(2πe). The
        median row stands in for the mean one, so that outliers do not count. It is 0 if unknown.
        The spread may grow with the mean, so the rows nearest to `middle` can lower the bound.
        """
        span = self._span(number)
        if self.terms is None or self.width(number) > 1:
            return 0.0
        rows = np.unique(np.linspace(span.start, span.stop - 1, _MOST_ROWS).astype(np.intp))
        log_density = log_mean_exp(self.terms.columns(rows).astype(float))
        entropy = -np.median(log_density)
        if self.modelled is not None:
            nearest = np.argsort(abs(self.modelled[rows, 0] - middle))[:_NEAREST_ROWS]
            entropy = min(entropy, -np.median(log_density[nearest]))
        return float(np.exp(entropy) / np.sqrt(2 * np.pi * np.e))

    def width(self, number: int) -> int:
        """How many values a row of one variable has."""
        values = self.values_of(number)
        return 1 if values is None else values.shape[1]

    @cached_property
    def aliases(self) -> list[list[str]]:
        """For each variable, the names under which an answer may hold it, the likeliest first."""
        return [
            [*(name + ending for ending in ("", "_new", "_pred", "_tilde", "_rep")), scored]
            for name, scored in zip(self.outcome_names, self.layout.names, strict=True)
        ]

    def _span(self, number: int) -> slice:
        return slice(*map(int, self.layout.offsets[number : number + 2]))


def outcome_names(groups: Groups, layout: Observations) -> list[str]:
    """The name of each scored variable's observed data; ``"y"`` if nothing has a name."""
    names = []
    for part in layout.parts:
        observed = outcomes.find(groups, "observed_data", part)
        name = part.name if observed is None else observed.name
        names.append("y" if name in (None, UNNAMED) else str(name))
    return names


def value_labels(groups: Groups, layout: Observations) -> dict[int, pd.Index]:
    """See `Fitted`. Each index has the name of its dim."""
    labels = {}
    for number, part in enumerate(layout.parts):
        observed = outcomes.find(groups, "observed_data", part)
        if observed is not None and observed.ndim == part.ndim + 1:
            dim = [dim for dim in observed.dims if dim not in part.dims][-1]
            labels[number] = observed.get_index(dim).rename(dim)
    return labels
