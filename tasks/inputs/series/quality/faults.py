"""The kinds of bad measurement, which of them each kind of series is screened for, and what is found."""

from enum import IntEnum, StrEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from models.arrays import FloatArray, IntArray
from models.errors import counted, listing
from tasks.inputs.series.quality import checks
from tasks.inputs.series.quality.like_days import Calendar

Faults = NDArray[np.uint8]

LARGE_METER = 0.02  # of the total. A smaller one is a customer, who may do anything
METER_SPIKE = 10  # times a meter's fifth highest hour
PRICE_CAPS = 10_000  # markets stop at 999 or 9999, so those are true prices
MOST_LISTED = 12


class Fault(IntEnum):
    """Where two are found in one hour, the later in this list names it."""

    NONE = 0
    LEVEL = 1
    TRANSFER = 2
    FROZEN = 3
    DROPOUT = 4
    SPIKE = 5
    SENTINEL = 6

    @property
    def words(self) -> str:
        longer = {"LEVEL": "lasting change of level", "TRANSFER": "transferred load", "FROZEN": "frozen run"}
        return longer.get(self.name, self.name.lower())


class Use(StrEnum):
    LOAD = "load"
    TEMPERATURE = "temperature"
    PRICE = "price"
    OTHER = "other"

    @classmethod
    def of_setting(cls, setting: str) -> "Use":
        if setting.endswith("temperature"):
            return cls.TEMPERATURE
        if setting.startswith(("load.shape", "load.classes", "load.metered_kw")):
            return cls.LOAD
        return cls.PRICE if setting.endswith("price") else cls.OTHER


class Marked(NamedTuple):
    """Single rows that are no measurement, which the mean of their hour would hide."""

    fault: Fault
    column: str
    hours: pd.DatetimeIndex
    values: FloatArray  # as the file has them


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


def marked_rows(
    rows: FloatArray, names: pd.Index, hours: pd.DatetimeIndex, hour: IntArray, alone: bool
) -> list[Marked]:
    """Return the faults of sorted rows. `hour` places each in `hours`. Bad scans are sought in a series `alone`."""
    coded, flags = checks.is_code(rows), []
    for column in np.flatnonzero(coded.any(axis=0)).tolist():
        flags.append((Fault.SENTINEL, column, np.flatnonzero(checks.sentinels(rows[:, column], coded[:, column]))))
    scans = np.flatnonzero(~np.isnan(rows[:, 0]) & ~coded[:, 0])
    if alone and len(rows) > 2 * len(hours) and len(scans) >= checks.FEWEST_VALUES:
        spikes, dropouts = checks.bad_scans(rows[scans, 0], hour[scans])
        flags += [(Fault.SPIKE, 0, scans[spikes]), (Fault.DROPOUT, 0, scans[dropouts])]
    return [Marked(fault, names[column], hours[hour[at]], rows[at, column]) for fault, column, at in flags if len(at)]


def screen(table: pd.DataFrame, marked: list[Marked], use: Use, calendar: Calendar, in_kw: FloatArray) -> Faults:
    """Return the fault of each hour and column of unbroken hours. `in_kw` brings the columns to one unit.

    Prices spike, and generation drops to nothing, with no fault at all, so they are screened for sentinels alone.
    """
    values, faults = table.to_numpy(), np.zeros(table.shape, np.uint8)
    least = {Use.LOAD: Fault.DROPOUT, Use.TEMPERATURE: Fault.SPIKE}.get(use, Fault.SENTINEL)
    for mark in (mark for mark in marked if mark.fault >= least):
        rows, column = table.index.get_indexer(mark.hours), table.columns.get_loc(mark.column)
        rows = rows[(rows >= 0) & ~((use is Use.PRICE) & (mark.values > -999) & (mark.values < PRICE_CAPS))]
        faults[rows, column] = np.maximum(faults[rows, column], mark.fault)
    faults[np.isnan(values)] = Fault.NONE
    if least is Fault.SENTINEL:
        return faults
    if values.shape[1] == 1:
        return _of_series(values[:, 0], faults[:, 0], use, calendar)[:, None]
    return _of_meters(values, faults, calendar, in_kw)


def _of_series(values: FloatArray, faults: Faults, use: Use, calendar: Calendar) -> Faults:
    """Add to the faults of one series. Each check sees only the hours that those before it let pass."""

    def good() -> FloatArray:
        return np.where(faults == Fault.NONE, values, np.nan)

    if use is Use.TEMPERATURE:
        faults[checks.spikes(good(), checks.SPIKE_DEGREES) != 0] = Fault.SPIKE
        faults[checks.frozen(good(), calendar)] = Fault.FROZEN
        return faults
    if np.nansum(np.sign(values)) < 0:  # metered as an outflow
        values = -values
    faults[checks.dropouts(good())] = Fault.DROPOUT
    for start, end in checks.runs(checks.frozen(good(), calendar)):
        start -= start > 0 and values[start - 1] == values[start] == 0
        faults[start:end] = Fault.FROZEN if values[start:end].any() else Fault.DROPOUT
    spikes = checks.spikes(good())
    faults[spikes != 0] = np.where((spikes < 0) & (values >= 0), Fault.DROPOUT, Fault.SPIKE)[spikes != 0]
    moved, lasting = checks.transfers(good(), calendar)
    faults[moved & (faults == Fault.NONE) & ~np.isnan(values)] = Fault.TRANSFER
    faults[lasting] = Fault.LEVEL
    return faults


def _of_meters(values: FloatArray, faults: Faults, calendar: Calendar, in_kw: FloatArray) -> Faults:
    """Large meters are checked as a feeder is. The others are checked for what would move the total."""
    total, means = np.zeros(len(values)), np.zeros(len(in_kw))
    suspects = {}
    for column, size in enumerate(in_kw):
        good = np.nan_to_num(np.where(faults[:, column], 0, values[:, column])) * size
        if len(good) >= checks.FEWEST_VALUES:
            gross = np.abs(good) > METER_SPIKE * np.partition(np.abs(good), -5)[-5]
            suspects[column], good[gross] = np.flatnonzero(gross), 0
        total, means[column] = total + good, np.abs(good).mean()
    least_kw = LARGE_METER * np.abs(total).max()
    for column, rows in suspects.items():
        faults[rows[np.abs(values[rows, column]) * in_kw[column] > least_kw], column] = Fault.SPIKE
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
    """Return the unbroken runs of faults in order of time. Meters that fail alike in the same hours are one finding."""
    written = {(mark.column, hour): value for mark in marked for hour, value in zip(*mark[2:], strict=True)}
    by_span: dict[tuple[int, int, int], Finding] = {}
    for column in np.flatnonzero(faults.any(axis=0)):
        name, values = str(table.columns[column]), table.iloc[:, column].to_numpy()
        unusual, names = np.abs(values - np.nanmedian(values)), (name,) if table.shape[1] > 1 else ()
        for fault in map(Fault, set(faults[:, column].tolist()) - {Fault.NONE}):
            for start, end in checks.runs(faults[:, column] == fault):
                if finding := by_span.get((start, end, fault)):
                    by_span[start, end, fault] = finding._replace(columns=finding.columns + names)
                else:
                    at = start + unusual[start:end].argmax()
                    value = float(written.get((name, table.index[at]), values[at]))
                    by_span[start, end, fault] = Finding(fault, table.index[start], table.index[end - 1], names, value)
    return [by_span[key] for key in sorted(by_span)]


def in_words(flagged: list[Finding]) -> str:
    """List the findings; or if there are many, the gravest kinds and the largest values."""
    gravest = sorted(flagged, key=lambda finding: (finding.fault is Fault.DROPOUT, -abs(finding.value)))[:MOST_LISTED]
    text, others = "; ".join(str(finding) for finding in flagged if finding in gravest), len(flagged) - len(gravest)
    return f"{text} UTC" + f"; and {counted(others, 'other')}, which `lmv preview --explain` lists" * bool(others)
