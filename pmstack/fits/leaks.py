"""What the data show of an input that was computed from the outcome.

`columns` are (rows, any), and `times` numbers the time of each row. A lag below 0 is a later time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmstack.runtime import Array, Floats, Mask, Positions

# The fewest rows that show a lag, and how far back and ahead a moving average is looked for.
_FEWEST, _LONGEST, _FURTHEST_AHEAD = 8, 24, 12


class Trace(NamedTuple):
    """The least lag that a column is made of, and whether it is a sum of several."""

    lag: int
    is_sum: bool = False


@np.errstate(all="ignore")
def traces(columns: Array, y: Floats, times: Positions, below: int) -> set[Trace]:
    """Sums of lags, and the other forms at any lag from 0 to `below`, which is left out."""
    # An array that is shorter than the outcome has no values at the first times.
    first = int(times[~np.isfinite(columns).all(axis=1)].max(initial=-1)) + 1
    if 2 * first > times.max() or not np.isfinite(y).all():
        return set()
    columns = columns[:, np.ptp(columns[times >= first].astype(float), axis=0) > 0].astype(float)
    if not columns.size:
        return set()
    found = {
        Trace(lag)
        for lag in range(below)
        if _follows(columns, y, times, lag, first).any() or _copies(columns, y, times, lag)
    }
    sizes = np.bincount(times)
    n_unusual = len(y) - np.unique(y, return_counts=True)[1].max()  # few match a dummy by chance
    if np.ptp(sizes) or min(len(sizes), int(n_unusual)) < _FEWEST:
        return found
    order = np.argsort(times, kind="stable").reshape(len(sizes), -1)
    table = columns[order]
    for scale in (v[order] for v in (y, np.log(y), np.log1p(y), np.sqrt(y))):
        if np.isfinite(scale).all():
            found.update(_in_sums(table, scale, first))
            for lag in range(min(below, len(sizes) // 2)):
                pair = table[max(first, lag) :], scale[max(first, lag) - lag : len(sizes) - lag]
                found.update([Trace(lag)] * _is_mostly_a_line(*pair))
                found.update([Trace(lag, is_sum=True)] * _is_running_mean(*pair))
    return found


def _copies(columns: Floats, y: Floats, times: Positions, lag: int) -> bool:
    """Whether a column mostly has outcomes from that time, in a panel whose series come and go."""
    if not np.ptp(np.bincount(times)) or 2 * len(np.unique(y)) < len(y):
        return False
    pairs = times + lag + 1j * y
    return any(np.isin(times + 1j * column, pairs).mean() > 0.5 for column in columns.T)


def _follows(columns: Floats, y: Floats, times: Positions, lag: int, first: int) -> Mask:
    """Which columns rank the rows just as the lagged outcome does, or the other way round.

    Each time's rows are sorted, so that it need not be known which series each is of.
    """
    sizes, order = np.bincount(times), np.argsort(times, kind="stable")
    at = times[order]
    paired = np.flatnonzero((at >= max(lag, first)) & (sizes[at] == sizes[(at - lag).clip(0)]))
    starts = np.cumsum(sizes) - sizes
    earlier = y[np.lexsort([y, times])][paired - starts[at[paired]] + starts[at[paired] - lag]]
    means = np.diff((np.bincount(times, y) / sizes)[np.unique(at[paired]) - lag])
    if len(paired) < _FEWEST or np.all(means >= 0) or np.all(means <= 0):
        return np.zeros(columns.shape[1], bool)  # any trend would follow a series that only rises
    rank = np.argsort(earlier, kind="stable")
    rises, found = np.diff(earlier[rank]) > 0, []
    is_clear = np.diff(earlier[rank]) > 1e-5 * abs(earlier).max()
    for column in (*columns.T, *-columns.T):
        steps = np.diff(column[np.lexsort([column, times])][paired][rank])
        found.append(steps.min() >= 0 and not steps[~rises].any() and steps[is_clear].all())
    return np.reshape(found, (2, -1)).any(axis=0)


def _is_mostly_a_line(table: Floats, earlier: Floats) -> bool:
    """Whether most of a column is a scaled lag, as after rows with missing values were dropped.

    `table` is (times, series, columns), and `earlier` has the lagged outcome of each of its rows.
    """
    runs = np.diff(earlier.ravel())
    if len(runs) < 2 * _FEWEST or 2 * len(np.unique(runs.round(8))) < len(runs):
        return False  # any trend would be a line of a series whose steps repeat
    slopes = np.diff(table.reshape(earlier.size, -1), axis=0)[runs != 0] / runs[runs != 0, None]
    usual = np.median(slopes, axis=0)
    return bool((np.mean(abs(slopes - usual) < 1e-5 * abs(usual), axis=0) > 0.5).any())


def _is_running_mean(table: Floats, earlier: Floats) -> bool:
    """Whether a column moves towards each outcome, up and down, by a share that never grows.

    An expanding mean does, and exponential smoothing of any kind.
    """
    moves, gaps = np.diff(table, axis=0), earlier[1:, :, None] - table[:-1]
    shares = np.where(abs(gaps) > 1e-2 * earlier.std(), moves / gaps, np.nan)
    grows = shares > 1.01 * np.fmin.accumulate(shares, axis=0)
    is_astray = (grows | (shares <= 0) | (shares >= 1)).any(axis=(0, 1))
    rises, falls = (np.sum((shares > 0) & (sign * moves > 0), axis=(0, 1)) for sign in (1, -1))
    return bool((~is_astray & (np.minimum(rises, falls) >= _FEWEST // 2)).any())


def _in_sums(table: Floats, y: Floats, first: int) -> Iterator[Trace]:
    """Of each column that is a linear function of lags, or a running total of one."""
    n_times, count = len(y) - first, table.shape[2]
    longest = min(_LONGEST, n_times // 4)
    ahead = int(np.clip(n_times // _FEWEST - 1, 0, _FURTHEST_AHEAD))
    lags = np.arange(-ahead, longest + 1)
    used = np.arange(max(longest, first + 1), len(y) - ahead)
    columns = np.concatenate([table[used], table[used] - table[used - 1]], axis=2)
    columns = columns.reshape(-1, 2 * count)
    columns = np.nan_to_num((columns - columns.mean(axis=0)) / columns.std(axis=0))
    lagged = np.transpose([y[used - lag].ravel() for lag in lags])
    lagged = lagged - lagged.mean(axis=0)
    slopes, _, rank, singular = np.linalg.lstsq(lagged, columns, rcond=1e-7)
    if rank < len(lags):
        return
    misses = np.linalg.norm(columns - lagged @ slopes, axis=0)
    # A sum of lags has the outcome's noise in it. A trend that the outcome hugs misses by that.
    noise = singular[-1] * np.linalg.norm(slopes, axis=0)
    is_exact = misses < np.minimum(1e-5 * np.linalg.norm(columns, axis=0), 1e-2 * noise)
    is_exact[count:] &= ~is_exact[:count]
    for column in np.flatnonzero(is_exact):
        parts = lags[abs(slopes[:, column]) > 1e-3 * abs(slopes[:, column]).max()]
        yield Trace(int(parts[0]), len(parts) > 1 or bool(column >= count))
