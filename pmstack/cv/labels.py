"""Labels that sort observations into groups, strata or folds."""

from typing import Any

import numpy as np
import pandas as pd

from pmstack.adapters import labels as by_observation
from pmstack.arrays import Positions
from pmstack.cv.scheme import Study
from pmstack.errors import InputError


def resolve(labels: Any, argument: str, study: Study) -> tuple[Positions, pd.Index]:
    """A code for each observation, in the order that all fits share, and the distinct labels."""
    values = by_observation.resolve(labels, argument, study.fits, study.alignment)
    codes, distinct = pd.factorize(values, sort=True)
    if (codes < 0).any():
        where = study.alignment.observations.label(int(np.argmin(codes)))
        raise InputError(f"{argument}= has no label at {where}. Give every observation one.")
    return codes, pd.Index(distinct, name=labels if isinstance(labels, str) else None)


def members(codes: Positions, study: Study) -> list[Positions]:
    """For each code, this fit's own positions of the observations that have it."""
    by_code = study.order[np.argsort(codes, kind="stable")]
    return [np.sort(own) for own in np.split(by_code, np.cumsum(np.bincount(codes))[:-1])]
