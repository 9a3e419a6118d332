"""Faults of single rows, which the mean of their hour would hide."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from models.arrays import BoolArray, FloatArray, IntArray
from tasks.inputs.series.quality.faults import Fault

NINES = [10.0**digits - less for digits in range(2, 10) for less in (1, 0.1, 0.01, 0.001)]
FULL_REGISTERS = [(2.0**bits - less) / by for bits in (15, 16, 31, 32) for less in (0, 1) for by in (1, 10, 100, 1000)]
CODES = np.unique(np.round([*NINES, *FULL_REGISTERS, 8888, 88888, 7777, 9998, 9900], 3))
HUGE = 1e15  # such as the largest number that a float holds
FEWEST_ROWS = 12


class Marked(NamedTuple):
    fault: Fault
    column: str
    hours: pd.DatetimeIndex
    values: FloatArray  # as the file has them


def marked_rows(
    rows: FloatArray, names: list[str], moment: FloatArray, hours: pd.DatetimeIndex, hour: IntArray, alone: bool
) -> list[Marked]:
    """`rows` is by row and column, and `hour` is each row's position in `hours`."""
    marks = []
    size = np.abs(rows)
    suspect = size >= CODES[0]
    suspect[suspect] = np.isin(np.round(size[suspect], 3), CODES) | (size[suspect] >= HUGE)
    for column in np.flatnonzero(suspect.any(axis=0)):
        at = np.flatnonzero(_sentinels(rows[:, column], suspect[:, column]))
        marks.append(Marked(Fault.SENTINEL, names[column], hours[hour[at]], rows[at, column]))
    if alone and len(rows) > 2 * len(hours):
        order = np.argsort(moment, kind="stable")
        order = order[~np.isnan(rows[order, 0]) & ~suspect[order, 0]]
        for fault, bad in _scans(rows[order, 0], hour[order]).items():
            marks.append(Marked(fault, names[0], hours[hour[order[bad]]], rows[order[bad], 0]))
    return [mark for mark in marks if len(mark.hours)]


def _sentinels(values: FloatArray, coded: BoolArray) -> BoolArray:
    """A code such as 9999 is one only where the series does not come near it."""
    others = values[~coded & ~np.isnan(values)]
    if len(others) < 3:
        return coded & (np.abs(values) >= 9999)
    low, high = np.quantile(others, [0.0005, 0.9995])
    margin = max(0.5 * (high - low), 0.25 * max(abs(low), abs(high)))
    below = (values < low - margin) | ((values < 0) & (low > 0))
    # A small code may be a true and rare reading: 99 kW from a meter that mostly reads 40.
    above = values > np.where(values < 999, 3 * max(high, 0) + margin, high + margin)
    return coded & (below | above)


def _scans(values: FloatArray, hour: IntArray) -> dict[Fault, BoolArray]:
    """Among several rows an hour, in order of time: those far from the rows around them, as no other row is."""
    if len(values) < FEWEST_ROWS:
        return {}
    values = values * (1 if np.median(values) >= 0 else -1)
    around = median_filter(values, 7, mode="mirror")
    away, level = values - around, np.quantile(np.abs(around), 0.9)
    by_hour = np.zeros(hour.max() + 1)
    np.maximum.at(by_hour, hour, np.abs(away))
    usual = np.sort(by_hour)[-min(len(by_hour), max(4, len(by_hour) // 30))]
    far = np.abs(away) > max(8 * usual, 0.3 * level)
    return {Fault.SPIKE: far & (np.abs(away) > level), Fault.DROPOUT: far & (values == 0)}
