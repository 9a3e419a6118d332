"""Laying what was read on the hours of a study: shifting years, and refusing or filling gaps."""

import calendar
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.schema import Dataset
from tasks.inputs.series.period import hour_ranges, span
from tasks.inputs.series.reader import Reading
from tasks.inputs.series.zones import standard_offset

MOST_FILLED = 0.1  # of the hours; zeros may fill any share


class Laid(NamedTuple):
    values: pd.DataFrame
    filled: pd.DatetimeIndex
    notes: list[str]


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


def lay(name: str, reading: Reading, spec: Dataset, hours: pd.DatetimeIndex) -> Laid:
    wanted, what = hours, f"`{name}` ({reading.files})"
    if reading.typical:
        wanted = same_dates(hours, reading.zone, reading.values.index[len(reading.values) // 2].year)
    elif isinstance(spec.from_year, int):
        wanted = same_dates(hours, reading.zone, spec.from_year, spec.align == "weekdays")
        wanted -= standard_offset(reading.zone, spec.from_year)
    if len(
        skipped := reading.skipped[(reading.skipped >= wanted.min().floor("D")) & (reading.skipped <= wanted.max())]
    ):
        offset = standard_offset(reading.zone, skipped[0].year).total_seconds() / 3600
        raise LmvError(
            f"{what} has a value at {skipped[0]:%Y-%m-%d %H:%M}, a time that the clocks of {reading.zone} skip. "
            "Set the "
            f"dataset's `timezone` to the file's own, such as UTC, or Etc/GMT{-offset:+g} for standard time all year; "
            "or check `stamps`."
        )
    values = reading.values.reindex(wanted).set_axis(hours)
    conflicting = reading.conflicts.reindex(wanted, fill_value=False).any(axis=1).to_numpy()
    missing = values.isna().any(axis=1).to_numpy()
    if values.isna().all(axis=None):
        raise LmvError(
            f"{what} covers {span(reading.values.index)}, but the study needs {span(wanted)}. "
            "Set the study's period to match, or set the dataset's `from_year` to move a year of it."
        )
    if conflicting.any() and (spec.fill is None or conflicting.mean() > MOST_FILLED):
        remedy = (
            f"Choose rows with `where`, by {listing(reading.labels)}"
            if reading.labels
            else "Check `timezone` and `where`"
        )
        raise LmvError(
            f"{what} has rows that disagree for {counted(int(conflicting.sum()), 'hour')}: "
            f"{hour_ranges(hours[conflicting], 5)} UTC. {remedy}; or, for a few hours, set `fill` to take their mean."
        )
    if missing.any():
        values = _filled(what, reading, spec, values, wanted)
    filled = hours[missing | conflicting]
    notes = [f"{counted(len(filled), 'hour')} of `{name}` filled: {hour_ranges(filled, 3)} UTC."] if len(filled) else []
    return Laid(values, filled, reading.notes + notes)


def _filled(what: str, reading: Reading, spec: Dataset, values: pd.DataFrame, wanted: pd.DatetimeIndex) -> pd.DataFrame:
    gaps = values.isna()
    hours = values.index[gaps.any(axis=1)]
    too_many = spec.fill != "zero" and gaps.mean().max() > MOST_FILLED
    if spec.fill is None or too_many:
        columns = f" in {listing(values.columns[gaps.any()], 3)}" if values.shape[1] > 1 else ""
        remedy = (
            f"`fill` mends {MOST_FILLED:.0%} of the hours at most"
            if too_many
            else "set `fill` to linear, previous or zero"
        )
        raise LmvError(
            f"{what} has no value{columns} for {counted(len(hours), 'hour')} of the study: {hour_ranges(hours)} UTC. "
            f"Add them, or check `timezone`, `stamps` and the study's period; {remedy}."
        )
    if spec.fill == "zero":
        return values.fillna(0.0)
    whole = reading.values.reindex(reading.values.index.union(wanted.unique()))
    whole = whole.interpolate("time") if spec.fill == "linear" else whole
    return whole.ffill().bfill().reindex(wanted).set_axis(values.index)
