"""Which rows are censored, and whether predictive draws can then be set against their values.

Where all rows have their bounds before their outcomes are known, as with a limit of detection, the
censored outcome is one like any other. But a survival model gives a bound only to the rows that
reached it. Its draws there know the answer, and a score of them favours any model that predicts
early events elsewhere.
"""

import numpy as np

from pmstack.backends.protocols import ModelData, Replicator
from pmstack.data import outcomes
from pmstack.errors import InputError, option
from pmstack.fits import FitData, Fits
from pmstack.runtime import Array, Floats, Positions

_MOST_ROWS, _DRAWS = 1000, 200
# Fewer equal draws at an end may be equal by rounding.
_FEWEST_TIES = 3


def sides(fit: FitData) -> Array | None:
    """`ModelData.censored`, or None for a fit without its model."""
    return fit.backend.get(ModelData).censored() if fit.backend.offers(ModelData) else None


def require_values(fit: FitData) -> None:
    """Refuse a fit whose predictive draws are bounded according to what was observed."""
    bounds = _reached_bounds(fit)
    is_informed = shows_in_draws(fit) if bounds is None else not np.isfinite(bounds).all()
    if is_informed:
        raise InputError(
            "some of its rows are censored, and have no value to set predictive draws against. "
            f"Use {option('method', 'stacking')}, whose log score holds under censoring."
        )


def doubts(fits: Fits) -> tuple[str, ...]:
    """Of a score of draws, where `require_values` passes but cannot tell that it should."""
    bounds = {name: _reached_bounds(fit) for name, fit in fits.items()}
    return tuple(
        f"Model {name!r}: its rows are censored at different bounds. This score is right only if "
        "each row's bound was set without regard to its outcome. Otherwise use method='stacking'."
        for name, ends in bounds.items()
        if ends is not None and (ends != ends[:, :1]).any()
    )


def _reached_bounds(fit: FitData) -> Floats | None:
    """All rows' bounds on each side on which some row is censored, (sides, obs)."""
    if (censored := sides(fit)) is None:
        return None
    return fit.backend.get(ModelData).bounds()[np.isin([-1, 1], censored)]


def shows_in_draws(fit: FitData) -> bool:
    """Whether the draws of some rows end at the observed value, and those of no others end at all.

    That is the only sign in a fit without its model, or with a likelihood of the user's own. Bambi
    draws without the bounds, but names them.
    """
    if any(name.startswith("censored(") for name in fit.observations.names):
        return True
    if fit.observed is None or fit.observed.shape[1] > 1:
        return False
    positions = np.unique(np.linspace(0, len(fit.observed) - 1, _MOST_ROWS).astype(np.intp))
    if (sample := _some_draws(fit, positions)) is None:
        return False
    draws, observed = sample[..., 0], fit.observed[positions, 0]
    if np.array_equal(draws, draws.round()):  # counts have ties of their own
        return False
    draws = draws if fit.transform is None else fit.transform.inverse(draws)
    return _ends_at(draws, observed) or _ends_at(-draws, -observed)


def _some_draws(fit: FitData, positions: Positions) -> Floats | None:
    """None if there are none, or if the likelihood is a plain family."""
    replicator = fit.backend.get(Replicator) if fit.backend.offers(Replicator) else None
    if replicator is not None and replicator.families is not None:
        return None
    stored = outcomes.predicted_values(fit.groups, fit.observations, positions)
    if stored is not None or replicator is None:
        return stored
    picks = np.linspace(0, replicator.n_draws - 1, _DRAWS).astype(np.intp)
    return replicator.by_observation(replicator.parameters(picks), _DRAWS, 0)[:, positions]


def _ends_at(draws: Floats, observed: Floats) -> bool:
    highest = draws.max(axis=0)
    # A row that is sure to have the least of all values is under a hurdle.
    is_bounded = (np.sum(draws == highest, axis=0) >= _FEWEST_TIES) & (highest > draws.min())
    if not (is_censored := is_bounded & np.isclose(highest, observed, rtol=1e-5, atol=0)).any():
        return False
    others_pass = highest[~is_censored].max(initial=-np.inf) > highest[is_censored].min()
    return bool(others_pass and np.sum(is_bounded & ~is_censored) < 0.05 * is_censored.sum())
