"""The calibration of held-out predictions: of risks for classes, and else of their PIT values."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmstack.combine.blocks import Predicted
from pmstack.combine.held_out_rows import HeldOutRows
from pmstack.combine.trial import Trial
from pmstack.cv.core.estimate import IN_TIME
from pmstack.errors import InputError
from pmstack.methods.core import MIXTURE
from pmstack.metrics import outcome, pit, pointwise, reliability
from pmstack.metrics.pit import PitCheck
from pmstack.metrics.reliability import ReliabilityCheck
from pmstack.montecarlo import Dependence
from pmstack.runtime import Floats, Seeds

# The keys under which a stack keeps and saves (rows, models, any) of what is checked.
_PIT, _CLASSES = "held-out pit", "held-out classes"
# Formats 1 to 3 may have PIT values from at least this many outcomes, which can be just 0 or 1.
_COARSE_PIT, _COARSE_DRAWS = "pit", 500

# For classes, a check of each by its label; of two, only of the second.
Check = PitCheck | dict[Any, ReliabilityCheck]


def _ends(model: Predicted, y: Floats) -> Floats:
    """Between which each PIT lies."""
    below, up_to = model.around(y)
    if not model.is_simulated:
        return np.c_[below, up_to]
    # Among m simulated outcomes and itself, an outcome has one of m + 1 ranks.
    return np.c_[below, up_to + model.noise] / (1 + model.noise[:, None])


def checks(rows: HeldOutRows) -> dict[str | None, Check]:
    """For the mixture, under None, and for each model that has held-out predictions."""
    record = rows.models.record
    record.require_mixture()
    trial = replace(rows.trial(None), shows_equal=False)
    key, values = _pointwise(trial, record.terms)
    counted = trial.counted
    dependence = trial.dependence and trial.dependence.at(counted)
    by_model: dict[str | None, Floats] = dict(zip(record.names, values.swapaxes(0, 1), strict=True))
    mixture = sum(weights[:, None] * by_model[name] for name, weights in trial.weights.items())
    by_model = {None: np.asarray(mixture)} | by_model
    by_model = {k: v[counted] for k, v in by_model.items() if k is None or not np.isnan(v).any()}
    p: dict[str | None, float] = {
        # A forecast's parameters have not been fitted to the rows after it.
        name: 0.0 if estimate.scheme in IN_TIME else float(np.nan_to_num(estimate.p, posinf=0))
        for name, estimate in record.estimates.items()
    }
    p[None] = sum(weights.mean() * p[name] for name, weights in trial.weights.items())
    if key == _CLASSES:
        # The noise of simulated risks acts on the slope as further parameters would.
        noise = len(counted) / max(1, min(one.n_draws for one in record.estimates.values()))
        return {
            name: _of_classes(trial, dependence, v, p[name] + noise) for name, v in by_model.items()
        }
    place = _places(outcome.values_of(trial, counted), by_model[None][:, 1])
    return {
        name: pit.check(ends[:, 0] + place * (ends[:, 1] - ends[:, 0]), dependence, p[name])
        for name, ends in by_model.items()
    }


def _places(y: Floats, up_to: Floats) -> Floats:
    """Where each PIT is put between its ends, which differ for a count or a censored row.

    They are random, the same for all models, and go by the rows' values and not by their order.
    """
    order = np.lexsort([up_to, y])
    rng = Seeds(0, False).or_from(y[order].astype("<f4").tobytes()).rng("pit")
    return rng.random(len(y))[np.argsort(order)]


def _pointwise(trial: Trial, kept: dict[str, Floats]) -> tuple[str, Floats]:
    """Each model's probabilities of the classes, or the ends of its PIT. NaN where it has none."""
    for key in (_CLASSES, _PIT):
        if key in kept:
            return key, kept[key]
    codes = outcome.known_classes(trial)
    key, quantity = (
        (_PIT, pointwise.Linear("pit", _ends))
        if codes is None
        else (_CLASSES, pointwise.probabilities(codes))
    )
    found = pointwise.gather(trial, [quantity])[quantity]
    if isinstance(mixture := found.pop(None), InputError):
        if _COARSE_PIT not in kept:
            raise mixture
        below, up_to = np.moveaxis(kept[_COARSE_PIT], -1, 0)
        step = 1 / _COARSE_DRAWS
        return _PIT, np.stack([below.clip(max=1 - step), up_to.clip(min=step)], axis=-1)
    values = np.stack(
        [mixture * np.nan if isinstance(v, InputError) else v for v in found.values()], axis=1
    )
    is_known = ~np.isnan(values[0, :, 0])
    values[np.ix_(trial.sides < 0, is_known, [0])] = 0  # a censored row lies anywhere beyond
    values[np.ix_(trial.sides > 0, is_known, [1])] = 1
    if is_known.all():
        kept[key] = values
    return key, values


def _of_classes(
    trial: Trial, dependence: Dependence | None, probabilities: Floats, p: float
) -> dict[Any, ReliabilityCheck]:
    assert trial.observed is not None
    count = probabilities.shape[1]
    labels = trial.classes if trial.classes and len(trial.classes) == count else range(count)
    judged = range(count)[count == 2 :]
    return {
        labels[code]: reliability.check(
            probabilities[:, code],
            np.equal(trial.observed[trial.counted], code),
            dependence,
            p / len(judged),
            len(judged),
        )
        for code in judged
    }


def verdict(check: Check) -> str:
    """What is wrong in words, or nothing."""
    if isinstance(check, PitCheck):
        return "; ".join(check.faults)
    return "; ".join(
        f"risks{f' of {label!r}' * (len(check) > 1)} {' and '.join(one.faults)}"
        for label, one in check.items()
        if one.faults
    )


def doubts(rows: HeldOutRows, found: dict[str | None, Check]) -> list[str]:
    record, sentences = rows.models.record, rows.doubts
    if (weights := record.row_weights) is not None and np.ptp(weights[weights > 0]):
        sentences.append("Calibration leaves out rows of weight 0, and counts all others alike.")
    if missing := [name for name in record.names if name not in found]:
        sentences.append(f"{missing} have no held-out predictions, and so no verdict.")
    return sentences


def table(found: dict[str | None, Check]) -> pd.DataFrame:
    verdicts = {MIXTURE if name is None else name: verdict(check) for name, check in found.items()}
    lines = [(not words, words or "no fault found") for words in verdicts.values()]
    return pd.DataFrame(lines, pd.Index(verdicts, name="model"), ["calibrated", "verdict"])
