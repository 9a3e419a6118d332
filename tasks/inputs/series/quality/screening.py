"""Every check of a dataset's hours, and what they found."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from models.arrays import BoolArray, FloatArray
from models.errors import counted, listing
from tasks.inputs.series.period import HOUR
from tasks.inputs.series.quality import hours as hourly
from tasks.inputs.series.quality.faults import Fault, Use, is_checked
from tasks.inputs.series.quality.like_days import Calendar, runs
from tasks.inputs.series.quality.rows import Marked
from tasks.inputs.series.quality.transfers import transfers

Faults = NDArray[np.uint8]

LARGE_METER = 0.02  # of the total. A smaller one is a customer, who may do anything
METER_SPIKE = 10  # times a meter's fifth highest hour
PRICE_CAPS = 10_000  # markets stop at 999 or 9999, so those are true prices
MOST_LISTED = 12


class Finding(NamedTuple):
    fault: Fault
    first: pd.Timestamp
    last: pd.Timestamp
    columns: tuple[str, ...]  # empty if the dataset has one
    value: float  # the farthest from the usual

    def __str__(self) -> str:
        when = f"{self.first:%Y-%m-%d %H:%M}" + (f" to {self.last:%Y-%m-%d %H:%M}" if self.last > self.first else "")
        whose = f" in {listing((f'`{name}`' for name in self.columns), 2)}" if self.columns else ""
        value = f" ({self.value:.6g})" if len(self.columns) < 2 and self.fault is not Fault.LEVEL else ""
        return f"{self.fault.words}{value}{whose} {'from' if self.last > self.first else 'at'} {when}"


def screen(table: pd.DataFrame, marked: list[Marked], use: Use, calendar: Calendar, sizes: FloatArray) -> Faults:
    """By hour and column. `table` has unbroken hours, and `sizes` bring its columns to one unit."""
    values, faults = table.to_numpy(), np.zeros(table.shape, np.uint8)
    for mark in marked:
        if is_checked(mark.fault, use):
            rows, column = table.index.get_indexer(mark.hours), table.columns.get_loc(mark.column)
            rows = rows[(rows >= 0) & ~((use is Use.PRICE) & (mark.values > -999) & (mark.values < PRICE_CAPS))]
            faults[rows, column] = np.maximum(faults[rows, column], mark.fault)
    faults[np.isnan(values)] = Fault.NONE
    if not is_checked(Fault.SPIKE, use):
        return faults
    if values.shape[1] == 1:
        return _of_series(values[:, 0], faults[:, 0], use, calendar)[:, None]
    return _of_meters(values, faults, calendar, sizes)


def _of_series(values: FloatArray, faults: Faults, use: Use, calendar: Calendar) -> Faults:
    """Each check sees only the hours that those before it let pass."""
    faults = faults.copy()

    def good() -> FloatArray:
        return np.where(faults == Fault.NONE, values, np.nan)

    if use is Use.TEMPERATURE:
        faults[hourly.spikes(good(), hourly.SPIKE_DEGREES) != 0] = Fault.SPIKE
        faults[hourly.frozen(good(), calendar)] = Fault.FROZEN
        return faults
    if np.nansum(np.sign(values)) < 0:  # metered as an outflow
        values = -values
    faults[hourly.dropouts(good())] = Fault.DROPOUT
    held = hourly.frozen(good(), calendar)
    for start, end in runs(held):
        start -= start > 0 and values[start - 1] == values[start] == 0
        faults[start:end] = Fault.FROZEN if values[start:end].any() else Fault.DROPOUT
    spikes = hourly.spikes(good())
    faults[spikes != 0] = np.where((spikes < 0) & (values >= 0), Fault.DROPOUT, Fault.SPIKE)[spikes != 0]
    moved, lasting = transfers(good(), calendar)
    faults[moved & (faults == Fault.NONE) & ~np.isnan(values)] = Fault.TRANSFER
    faults[lasting] = Fault.LEVEL
    return faults


def _of_meters(values: FloatArray, faults: Faults, calendar: Calendar, sizes: FloatArray) -> Faults:
    """Large meters are checked as a feeder is. The others are checked for what would move the total."""
    total, means = np.zeros(len(values)), np.zeros(len(sizes))
    suspects: list[tuple[int, BoolArray]] = []
    for column, size in enumerate(sizes):
        good = np.nan_to_num(np.where(faults[:, column], 0, values[:, column])) * size
        if len(good) >= hourly.FEWEST_HOURS:
            gross = np.abs(good) > METER_SPIKE * np.partition(np.abs(good), -5)[-5]
            suspects += [(column, gross)] * bool(gross.any())
            good[gross] = 0
        total, means[column] = total + good, np.abs(good).mean()
    for column, gross in suspects:
        large = np.abs(values[:, column]) * sizes[column] > LARGE_METER * np.abs(total).max()
        faults[gross & large, column] = Fault.SPIKE
    large = means >= LARGE_METER * means.sum()
    for column in np.flatnonzero(large).tolist():
        faults[:, column] = _of_series(values[:, column], faults[:, column], Use.LOAD, calendar)
    if not large.all():  # the system that collects them may fail for all at once
        total[np.isnan(values).mean(axis=1) > 0.1] = np.nan
        shared = _of_series(total, np.zeros(len(total), np.uint8), Use.LOAD, calendar)
        rows = np.flatnonzero(np.isin(shared, (Fault.DROPOUT, Fault.FROZEN)))
        faults[rows] = np.maximum(faults[rows], shared[rows, None]) * ~np.isnan(values[rows])
    return faults


def findings(table: pd.DataFrame, faults: Faults, marked: list[Marked]) -> list[Finding]:
    """In order of time. Meters that fail alike in the same hours are one finding."""
    written = {
        (mark.column, hour): value for mark in marked for hour, value in zip(mark.hours, mark.values, strict=True)
    }
    by_span: dict[tuple[int, int, int], Finding] = {}
    for column in np.flatnonzero(faults.any(axis=0)):
        name, values = str(table.columns[column]), table.iloc[:, column].to_numpy()
        usual = np.nanmedian(values)
        for fault in map(Fault, np.unique(faults[:, column][faults[:, column] > 0]).tolist()):
            for start, end in runs(faults[:, column] == fault):
                if not (finding := by_span.get((start, end, fault))):
                    at, first = start + int(np.abs(values[start:end] - usual).argmax()), table.index[start]
                    value = written.get((name, table.index[at]), values[at])
                    finding = Finding(fault, first, first + (end - start - 1) * HOUR, (), float(value))
                by_span[start, end, fault] = (
                    finding._replace(columns=(*finding.columns, name)) if table.shape[1] > 1 else finding
                )
    return [by_span[key] for key in sorted(by_span)]


def in_words(flagged: list[Finding]) -> str:
    """If there are many, the gravest kinds and the largest values."""
    gravest = sorted(flagged, key=lambda finding: (finding.fault is Fault.DROPOUT, -abs(finding.value)))[:MOST_LISTED]
    more = f"; and {counted(len(flagged) - MOST_LISTED, 'other')}, which `lmv preview --explain` lists"
    return (
        "; ".join(str(finding) for finding in flagged if finding in gravest)
        + " UTC"
        + more * (len(flagged) > MOST_LISTED)
    )
