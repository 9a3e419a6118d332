"""The hours of a study, and a series laid on them. Times are naive UTC, hour beginning."""

from collections.abc import Mapping
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from models.arrays import FloatArray
from models.errors import LmvError, counted, listing
from tasks.catalog.schema import Study

HOUR = pd.Timedelta(hours=1)


def stated_hours(study: Study) -> pd.DatetimeIndex | None:
    """The period that the study sets, if it does. A day as `end` counts whole; an hour as `end` is the last."""
    if study.year:
        start, end = date(study.year, 1, 1), date(study.year, 12, 31)
    elif study.start and study.end:
        start, end = study.start, study.end
    else:
        return None
    last = _utc(end, study) if isinstance(end, datetime) else _utc(end + timedelta(days=1), study) - HOUR
    return pd.date_range(_utc(start, study), last, freq="h")


def _utc(moment: date, study: Study) -> pd.Timestamp:
    stamp = pd.Timestamp(moment)
    if stamp.tz is None:
        stamp = stamp.tz_localize(study.timezone, ambiguous=True, nonexistent="shift_forward")
    return stamp.tz_convert("UTC").tz_localize(None)


def shared_hours(series: Mapping[str, pd.Series]) -> pd.DatetimeIndex:
    """From the latest first hour to the earliest last one."""
    start, end = max(one.index[0] for one in series.values()), min(one.index[-1] for one in series.values())
    if start > end:
        spans = listing(f"`{name}` covers {span(one.index)}" for name, one in series.items())
        raise LmvError(f"The series share no hour: {spans}. Use series of one period.")
    return pd.date_range(start, end, freq="h")


def values_at(name: str, series: pd.Series, hours: pd.DatetimeIndex) -> FloatArray:
    values = series.reindex(hours).to_numpy(float)
    missing = hours[~np.isfinite(values)]
    if len(missing) == len(hours):
        raise LmvError(
            f"`{name}` covers {span(series.index)}, but the study covers {span(hours)}. "
            "Set the study's period to match, or use another series."
        )
    if len(missing):
        raise LmvError(
            f"`{name}` has no value for {counted(len(missing), 'hour')} of the study: {hour_ranges(missing)} UTC. "
            "Add them, or check the time zones and the study's period."
        )
    return values


def span(hours: pd.DatetimeIndex) -> str:
    return f"{hours[0]:%Y-%m-%d %H:%M} to {hours[-1]:%Y-%m-%d %H:%M} UTC"


def hour_ranges(hours: pd.DatetimeIndex, most: int = 8) -> str:
    """Sorted hours, with each unbroken run written once."""
    starts = np.flatnonzero(np.append(True, np.diff(hours) != HOUR))
    ends = np.append(starts[1:], len(hours)) - 1
    runs = zip(hours[starts], hours[ends], strict=True)
    return listing((f"{a:%Y-%m-%d %H:%M}" + (f" to {b:%Y-%m-%d %H:%M}" if b > a else "") for a, b in runs), most)
