"""From rows of any length to the mean of each hour."""

import numpy as np
import pandas as pd
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError
from tasks.inputs import limits
from tasks.inputs.series.clock import Intervals, as_index
from tasks.inputs.series.extract import Extract
from tasks.inputs.series.quality.faults import Marked, marked_rows
from tasks.inputs.series.units import Unit

BLOCK_CELLS = 2_000_000  # averaged at once, so that a table of meters is never copied whole


def hourly_means(
    files: str, tables: list[Extract], parts: list[Intervals], phase: int, scale: float
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series, list[Marked]]:
    """Return the mean and the minutes of each hour, the hours whose rows disagree, and the rows that are faulty.

    The hours begin `phase` minutes past those of UTC.
    """
    for table, part in zip(tables, parts, strict=True):
        if not (table.is_weather or part.hold) and ((part.start - phase) % part.length > 0).any():
            table.report.warn(
                "has times that fall within the study's intervals, not at their start. Each is taken for the one "
                "that it falls in."
            )
    start, length = np.concatenate([part.start for part in parts]), np.concatenate([part.length for part in parts])
    if not len(order := np.argsort(start, kind="stable")[: np.isfinite(start).sum()]):
        raise LmvError(f"{files}: every time is one that the clock skips. Check `timezone`.")
    start, length, hold = start[order], length[order], max(part.hold for part in parts)
    begun = (start - phase) // 60 * 60 + phase
    if hold and np.ptp(begun) > 60 * 4 * limits.STUDY_HOURS:
        raise LmvError(f"{files} spans more than a century. Correct its dates.")
    hours = np.arange(begun[0], begun[-1] + 1, 60) if hold else np.unique(begun)
    hour, index = np.searchsorted(hours, begun), as_index(hours)
    columns = pd.Index([name for table in tables for name in table.units]).unique()
    mean, minutes = np.empty((len(columns), len(hours))), np.empty((len(columns), len(hours)), np.uint8)
    conflicts, marked = np.zeros(len(hours), bool), []
    for block in np.array_split(np.arange(len(columns)), max(1, len(columns) // max(2, BLOCK_CELLS // len(start)))):
        names = columns[block]
        rows = np.vstack([table.values.reindex(columns=names) for table in tables])[order]
        marked += marked_rows(rows, names, index, hour, alone=len(columns) == 1)
        factors = [_factors(table, part.length, names) for table, part in zip(tables, parts, strict=True)]
        rows *= scale * np.vstack(factors)[order]
        if hold:
            total, covered = _sum_instants(rows, start, hold, np.append(hours, hours[-1] + 60))
        else:
            kept, differing = _merge_duplicates(rows, pd.Index(64 * start + length))
            total, covered = _sum_by_hour(rows, length * kept, hour, len(hours))
            conflicts[hour[differing]] = True
            conflicts |= (covered > 60).any(axis=1)  # rows overlap
        mean[block] = (total / np.where(covered > 0, covered / 60, np.nan)).T + 0.0
        minutes[block] = covered.round().clip(max=60).T
    values, covered = (pd.DataFrame(array.T, index, columns, copy=False) for array in (mean, minutes))
    return values, covered, pd.Series(conflicts, index), marked


def _factors(table: Extract, length: IntArray, names: pd.Index) -> FloatArray:
    """Return the factors that turn prices into prices per MWh, and energy into the mean power of its interval."""
    units = [table.units.get(name, Unit()) for name in names]
    per_mwh = [unit.factor if unit.kind == "price" else 1.0 for unit in units]
    return np.where([unit.kind == "energy" for unit in units], 60 / length[:, None], per_mwh)


def _merge_duplicates(rows: FloatArray, interval: pd.Index) -> tuple[BoolArray, BoolArray]:
    """Give the first of the rows for one interval their mean. Mark all first rows, and those whose others differ."""
    is_first, is_repeated = ~interval.duplicated(), interval.duplicated(keep=False)
    if (differing := is_first & is_repeated).any():
        same = pd.DataFrame(rows[is_repeated]).groupby(interval[is_repeated].to_numpy(), sort=False)
        rows[differing] = same.mean()
        differing[is_first & is_repeated] = (same.max() - same.min() > 1e-9 * same.max().abs()).any(axis=1)
    return is_first, differing


def _sum_by_hour(values: FloatArray, minutes: FloatArray, hour: IntArray, hours: int) -> tuple[FloatArray, FloatArray]:
    """Return by hour and column the sum of each value times its share of the hour, and the minutes with a value."""
    weights = sparse.csr_array((minutes, (hour, np.arange(len(hour)))), (hours, len(hour)), float)
    known = ~np.isnan(values)
    return weights / 60 @ np.where(known, values, 0.0), weights @ known.astype(float)


def _sum_instants(rows: FloatArray, moment: FloatArray, hold: int, edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sum values that each stand until the next, or to the end of their hour if the next is more than `hold` away.

    `edges` are the beginnings of unbroken hours, and the end of the last.
    """
    sums = np.zeros((2, len(edges) - 1, rows.shape[1]))
    for column in np.flatnonzero(~np.isnan(rows).all(axis=0)):
        # Among several columns, an empty cell only means that the row is another's.
        is_logged = ~np.isnan(rows[:, column]) | (rows.shape[1] == 1)
        values, begins = rows[is_logged, column : column + 1], moment[is_logged]
        ends = np.append(begins[1:], np.inf)
        ends = np.where(ends - begins > hold, edges[np.searchsorted(edges, begins, "right")], ends)
        cuts = np.unique(np.concatenate([begins, ends, edges]))
        row, hour = (np.searchsorted(starts, cuts[:-1], "right") - 1 for starts in (begins, edges))
        minutes = np.diff(cuts) * ((row >= 0) & (cuts[:-1] < ends[row]))
        sums[:, :, column : column + 1] = _sum_by_hour(values[row], minutes, hour, len(edges) - 1)
    return sums[0], sums[1]
