"""Time alignment: putting a dataset on the hours of a study, by shifting years, then mending and filling."""

import calendar
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, counted
from tasks.inputs.catalog.schema import Dataset, Study
from tasks.inputs.series import gaps
from tasks.inputs.series.period import HOUR, ends_in_utc, hour_ranges, span
from tasks.inputs.series.quality.faults import Fault, Use
from tasks.inputs.series.quality.like_days import REACH_DAYS, Calendar
from tasks.inputs.series.quality.screening import Finding, findings, in_words, screen
from tasks.inputs.series.reader import Reading
from tasks.inputs.series.zones import standard_offset

MOVES_THE_PEAK = 0.005


class QualityFlags(NamedTuple):
    """The bad measurements of a dataset. The series are by hour of the study, and are totals if it has many columns."""

    findings: list[Finding]
    raw: FloatArray
    mended: FloatArray
    fault: IntArray
    sets_the_peak: bool


class Aligned(NamedTuple):
    values: pd.DataFrame
    filled: pd.DatetimeIndex
    notes: list[str]
    flags: QualityFlags | None = None
    mended_hours: int = 0
    unchecked: bool = False  # a bad measurement sets the peak, and the catalog does not say what to do with it
    assumes_a_unit: bool = False  # the file has a column that states none


def same_dates(hours: pd.DatetimeIndex, zone: tzinfo, year: int, weekdays: bool = False) -> pd.DatetimeIndex:
    """For each UTC hour, the same date and hour of standard time in `year`. A missing 29 February is the 28th.

    With `weekdays`, the nearest day of that year which is the same day of the week.
    """
    local = hours + standard_offset(zone, hours[0].year)
    day = np.where((local.month == 2) & (local.day == 29) & (not calendar.isleap(year)), 28, local.day)
    dates = pd.DatetimeIndex(pd.to_datetime({"year": year, "month": local.month, "day": day}))
    if weekdays:
        days = dates.dayofyear.to_numpy() + (local.dayofweek.to_numpy() - dates.dayofweek.to_numpy() + 3) % 7 - 3
        days = days + 7 * (days < 1) - 7 * (days > 365 + calendar.isleap(year))
        dates = pd.Timestamp(year, 1, 1) + pd.to_timedelta(days - 1, "D")
    return dates + pd.to_timedelta(local.hour, "h")


def _wanted(reading: Reading, spec: Dataset, hours: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return, for each hour of the study, the hour of the dataset that it takes."""
    year = reading.values.index[len(reading.values) // 2].year
    if reading.monthly:
        local = hours.tz_localize("UTC").tz_convert(reading.zone)
        return pd.DatetimeIndex(pd.to_datetime({"year": year, "month": local.month, "day": 1, "hour": local.hour}))
    if reading.typical:
        return same_dates(hours, reading.zone, year)
    if isinstance(spec.from_year, int):
        moved = same_dates(hours, reading.zone, spec.from_year, spec.align == "weekdays")
        return moved - standard_offset(reading.zone, spec.from_year)
    return hours


def align(name: str, reading: Reading, spec: Dataset, study: Study, hours: pd.DatetimeIndex, use: Use) -> Aligned:
    wanted, what = _wanted(reading, spec, hours), f"`{name}` ({reading.files})"
    notes = reading.notes + gaps.skipped_hours(what, reading, wanted) + gaps.made_up_hours(what, reading, study)
    index, reach = reading.values.index, pd.Timedelta(days=REACH_DAYS)
    if not wanted.isin(index[reading.minutes.to_numpy().any(axis=1)]).any():
        raise LmvError(
            f"{what} covers {span(index)}, but the study needs {span(wanted)}. "
            "Set the study's period to match, or set the dataset's `from_year` to move a year of it."
        )
    # The weeks around the study help to judge and to mend it.
    before, after = (
        min(reach, max(beyond, 0 * HOUR)) // HOUR for beyond in (wanted.min() - index[0], index[-1] - wanted.max())
    )
    around = pd.date_range(wanted.min() - before * HOUR, wanted.max() + after * HOUR, freq="h", unit="ns")
    at, days = around.get_indexer(wanted), Calendar(around, None if reading.typical else reading.zone)
    excluded = _excluded(spec, study, around, hours, at, reading.typical)
    table, more = gaps.measured(name, what, reading, spec, around, at, hours, excluded)
    missing = np.isnan(table.to_numpy()).any(axis=1)[at]
    filled = hours[missing | reading.conflicts.reindex(wanted, fill_value=False).to_numpy()]

    sizes = np.array([reading.size_of(column) for column in table.columns])
    faults = screen(table, reading.marked, Use.OTHER if reading.monthly else use, days, sizes)
    used = np.isin(np.arange(len(around)), at)
    bad, flags = faults > Fault.LEVEL, None
    flagged = findings(table, faults * used[:, None], reading.marked)
    values = gaps.filled(table, bad, spec, days, what, at, hours)
    if flagged:
        mended = values.copy(order="F")
        for column in np.flatnonzero(bad[at].any(axis=0)):
            better = days.mended(np.where(bad[:, column], np.nan, table.iloc[:, column]), bad[:, column])
            mended[:, column] = np.where(bad[:, column] & ~np.isnan(better), better, values[:, column])
            bad[:, column] &= ~np.isnan(better)
        raw, better = ((series @ sizes if len(sizes) > 1 else series[:, 0])[at] for series in (values, mended))
        sets_the_peak = bool(np.abs(raw).max() > (1 + MOVES_THE_PEAK) * np.abs(better).max())
        flags = QualityFlags(flagged, raw, better, faults.max(axis=1)[at].astype(np.int64), sets_the_peak)
        values = mended if spec.outliers == "mend" else values
        more += _flags_in_words(name, flags, spec, unmended=bool(((faults > Fault.LEVEL) & ~bad)[at].any()))
    if use is Use.LOAD and (np.median(values[at], axis=0) @ sizes) < 0 < values[at].max():
        more.append(f"`{name}` is below 0 in most hours. If it is metered as an outflow, set its `scale: -1`.")
    if len(filled):
        more.insert(0, f"{counted(len(filled), 'hour')} of `{name}` filled: {hour_ranges(filled, 3)} UTC.")
    return Aligned(
        pd.DataFrame(values[at], hours, table.columns, copy=False),
        filled,
        notes + more,
        flags,
        int(bad[at].any(axis=1).sum()) * (spec.outliers == "mend"),
        bool(flags and flags.sets_the_peak and spec.outliers is None),
        len(reading.units) < len(table.columns),
    )


def whole_record(reading: Reading, spec: Dataset, study: Study, use: Use) -> pd.Series:
    """Return every hour of a dataset for fitting a model, with NaN in gaps and where a value is to be mended."""
    hours = pd.date_range(reading.values.index[0], reading.values.index[-1], freq="h", unit="ns")
    trusted = (reading.minutes.min(axis=1) >= gaps.NEARLY_WHOLE) & ~reading.conflicts
    table = reading.values[trusted].reindex(hours)
    table[_excluded(spec, study, hours, hours, np.arange(len(hours)), typical=False)] = np.nan
    if spec.outliers == "mend":
        faults = screen(table, reading.marked, use, Calendar(hours, reading.zone), np.ones(table.shape[1]))
        table = table.mask(faults > Fault.LEVEL)
    return table.sum(axis=1, skipna=False)


def _excluded(
    spec: Dataset, study: Study, around: pd.DatetimeIndex, hours: pd.DatetimeIndex, at: IntArray, typical: bool
) -> BoolArray:
    """A span may be written in the dates of the file or, where they are others, in those of the study."""
    excluded = np.zeros(len(around), bool)
    for first, last in (ends_in_utc(dates.start, dates.end, study) for dates in spec.exclude):
        excluded[at[(hours > first - HOUR) & (hours <= last)]] = True
        excluded |= (around > first - HOUR) & (around <= last) & (not typical)
    return excluded


def _flags_in_words(name: str, flags: QualityFlags, spec: Dataset, unmended: bool) -> list[str]:
    lasting = [finding for finding in flags.findings if finding.fault is Fault.LEVEL]
    notes = [
        f"`{name}` has a {in_words(lasting)}. That is never mended: if the feeder was changed then, study the time "
        "since, or `exclude` the time before."
    ] * bool(lasting)
    if not (transient := [finding for finding in flags.findings if finding not in lasting]):
        return notes
    peaks = f"the peak is {np.abs(flags.raw).max():.6g} as measured and {np.abs(flags.mended).max():.6g} mended"
    outcome = {
        "mend": "Those hours are replaced from like days" + ", but for any with no good day near" * unmended,
        "keep": "The values are kept, as `outliers` says",
        None: "The values are kept",
    }[spec.outliers] + (f"; {peaks}." if flags.sets_the_peak else ".")
    remedy = " Set the dataset's `outliers` to `mend` to replace them from like days, or to `keep` if they are true."
    return [
        f"`{name}` has {counted(len(transient), 'doubtful measurement')}: {in_words(transient)}. {outcome}"
        + remedy * (spec.outliers is None),
        *notes,
    ]
