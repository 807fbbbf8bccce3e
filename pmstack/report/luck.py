"""Whether the best of many models is ahead by chance (McLatchie and Vehtari, 2024)."""

from statistics import NormalDist

import numpy as np

from pmstack.methods.core import WeightedRecord

_FEWEST_MODELS = 12
# A lead of this many standard errors is no chance, however many models there are.
_CLEAR_LEAD = 5


def by_chance(record: WeightedRecord) -> list[str]:
    """A sentence, if its lead is no more than the best of as many equal models would have."""
    totals = record.weighted_log_density().sum(axis=0)
    order = np.argsort(-totals)
    elpd = totals[order]
    if len(elpd) < _FEWEST_MODELS or not np.isfinite(median := elpd[len(elpd) // 2]):
        return []
    leads = elpd - median
    spread = np.sqrt(np.mean(leads[leads >= np.median(leads)] ** 2))
    expected = spread * NormalDist().inv_cdf(1 - 1 / (2 * (len(elpd) - 1)))
    # That spread is of chance only if the models are equal. Kinds of model can lie far apart.
    gaps = (record.difference(order[0], other) for other in order[[1, len(order) // 2]])
    if leads[0] > expected or any(lead > _CLEAR_LEAD * error for lead, error in gaps):
        return []
    return [
        f"The best model's elpd is {leads[0]:.1f} above the median model's, and among {len(elpd)} "
        f"equally good models chance alone would give about {expected:.1f}. Its rank may be luck, "
        "and its elpd too high: prefer the mixture to picking it."
    ]
