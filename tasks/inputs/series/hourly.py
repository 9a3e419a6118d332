"""From rows of any length to the mean of each hour."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray


class Hourly(NamedTuple):
    """The hourly means of a table's rows. Each array is by hour and column."""

    mean: FloatArray  # over the minutes that are covered
    minutes: FloatArray
    conflicts: BoolArray  # rows disagree or overlap


def of_intervals(values: FloatArray, start: IntArray, length: IntArray, hour: IntArray, hours: int) -> Hourly:
    """`values` is by row and column, and `hour` is each row's position among the hours."""
    key = start * 64 + length
    order = np.argsort(key, kind="stable")
    firsts = np.flatnonzero(np.append(True, np.diff(key[order]) != 0))
    sizes = np.diff(np.append(firsts, len(order)))
    rows, repeated = order[firsts], np.flatnonzero(sizes > 1)
    mean, conflicts = values[rows], np.zeros((hours, values.shape[1]), bool)
    if len(repeated):
        same, at = values[order[np.repeat(sizes > 1, sizes)]], np.cumsum(sizes[repeated]) - sizes[repeated]
        low, high = np.fmin.reduceat(same, at), np.fmax.reduceat(same, at)
        mean[repeated] = _ratio(np.add.reduceat(np.nan_to_num(same), at), np.add.reduceat(~np.isnan(same) * 1.0, at))
        np.logical_or.at(conflicts, hour[rows[repeated]], high - low > 1e-9 * np.abs(high))
    share = sparse.csr_array((length[rows] / 60, (hour[rows], np.arange(len(rows)))), (hours, len(rows)))
    known = ~np.isnan(mean)
    minutes = np.round(60 * (share @ known.astype(float)))
    return Hourly(_ratio(share @ np.where(known, mean, 0.0), minutes / 60), minutes, conflicts | (minutes > 60))


def of_instants(values: FloatArray, moment: FloatArray, hold: int, edges: IntArray) -> Hourly:
    """Each value stands until the next row, unless that is more than `hold` minutes away; the last ends its hour.

    `edges` are the beginnings of unbroken hours, and the end of the last.
    """
    order = np.argsort(moment, kind="stable")
    hourly = Hourly(*(np.zeros((len(edges) - 1, values.shape[1]), kind) for kind in (float, float, bool)))
    for column, series in enumerate(values[order].T):
        # Among several columns, an empty cell only means that the row is another's.
        is_own = ~np.isnan(series) if values.shape[1] > 1 else np.ones(len(series), bool)
        series, begins = series[is_own], moment[order][is_own]
        if not len(series):
            hourly.mean[:, column] = np.nan
            continue
        hour_ends = edges[np.searchsorted(edges, begins, "right")]
        ends = np.append(begins[1:], hour_ends[-1])
        ends = np.where(ends - begins > hold, hour_ends, ends)
        cuts = np.unique(np.concatenate([begins, ends, edges]))
        row = np.searchsorted(begins, cuts[:-1], "right") - 1
        weight = np.diff(cuts) * ((row >= 0) & (cuts[:-1] < ends[row]) & ~np.isnan(series[row]))
        hour = np.searchsorted(edges, cuts[:-1], "right") - 1
        minutes, total = (
            np.bincount(hour, weights).astype(float) for weights in (weight, weight * np.nan_to_num(series[row]))
        )
        hourly.mean[:, column] = _ratio(total, minutes)
        hourly.minutes[:, column] = np.round(minutes)
    return hourly


def _ratio(total: FloatArray, count: FloatArray) -> FloatArray:
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
