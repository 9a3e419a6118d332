"""The hours of a study, and the same hours of another year. Times are naive UTC, hour beginning."""

import calendar
from collections.abc import Mapping
from datetime import date, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.arrays import IntArray
from models.errors import LmvError, listing
from tasks.inputs import limits
from tasks.inputs.catalog.schema import Study
from tasks.inputs.series.zones import standard_offset

HOUR = pd.Timedelta(hours=1)
COMMON_YEAR, LEAP_YEAR = 2001, 2000  # stand in where no year is written


def stated_hours(study: Study) -> pd.DatetimeIndex | None:
    """Return the hours that the study sets, if any. A day as `end` counts whole; an hour as `end` is the last."""
    if study.year:
        return whole_year(study.year, study)
    return _hours(*ends_in_utc(study.start, study.end, study)) if study.start and study.end else None


def whole_year(year: int, study: Study) -> pd.DatetimeIndex:
    return _hours(*ends_in_utc(date(year, 1, 1), date(year, 12, 31), study))


def ends_in_utc(start: date, end: date, study: Study) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and the last hour of a span that is written on the study's clock."""
    last = _utc(end, study) if isinstance(end, datetime) else _utc(end + timedelta(days=1), study) - HOUR
    return _utc(start, study), last


def _utc(moment: date, study: Study) -> pd.Timestamp:
    stamp = pd.Timestamp(moment)
    if stamp.tz is None:
        stamp = stamp.tz_localize(study.timezone, ambiguous=True, nonexistent="shift_forward")
    return stamp.tz_convert("UTC").tz_localize(None)


def shared_hours(covered: Mapping[str, pd.DatetimeIndex]) -> pd.DatetimeIndex:
    """Return the hours from the latest start of any series to the earliest end."""
    start, end = max(hours[0] for hours in covered.values()), min(hours[-1] for hours in covered.values())
    if start > end:
        spans = listing(f"`{name}` covers {span(hours)}" for name, hours in covered.items())
        raise LmvError(f"The series share no hour: {spans}. Use series of one period, or move one with `from_year`.")
    return _hours(start, end)


def stand_in_year(year: int | None, zone: tzinfo | None, study: Study) -> pd.DatetimeIndex:
    """Return a whole year of standard time, for a study with no period and no dated series."""
    year = year or COMMON_YEAR
    offset = standard_offset(zone or ZoneInfo(study.timezone), year)
    return _hours(pd.Timestamp(year, 1, 1) - offset, pd.Timestamp(year, 12, 31, 23) - offset)


def _hours(first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
    if not 0 <= (last - first) / HOUR < limits.STUDY_HOURS:
        raise LmvError(
            f"study: the period must hold from one hour to {limits.STUDY_HOURS // 8784} years. Set `year`, "
            "or `start` and `end`."
        )
    return pd.date_range(first, last, freq="h", unit="ns")


def on_clock(hours: pd.DatetimeIndex, zone: tzinfo | str) -> pd.DatetimeIndex:
    """Return what a zone's clocks show in these hours."""
    return hours.tz_localize("UTC").tz_convert(zone).tz_localize(None)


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


def typical_hours(time: pd.DatetimeIndex, timezone: str, year_hours: int) -> IntArray:
    """Return the place of each of a study's hours in a typical year of 8,760 or 8,784 hours."""
    year = LEAP_YEAR if year_hours == 8784 else COMMON_YEAR
    return ((same_dates(time, ZoneInfo(timezone), year) - pd.Timestamp(year, 1, 1)) // HOUR).to_numpy(np.int64)


def span(hours: pd.DatetimeIndex) -> str:
    return f"{hours[0]:%Y-%m-%d %H:%M} to {hours[-1]:%Y-%m-%d %H:%M} UTC"


def hour_ranges(hours: pd.DatetimeIndex, most: int = 8) -> str:
    """Write sorted hours as text, with each unbroken run as its first and last hour."""
    starts = np.flatnonzero(np.append(True, np.diff(hours) != HOUR))
    ends = np.append(starts[1:], len(hours)) - 1
    runs = zip(hours[starts], hours[ends], strict=True)
    return listing((f"{a:%Y-%m-%d %H:%M}" + (f" to {b:%Y-%m-%d %H:%M}" if b > a else "") for a, b in runs), most)
