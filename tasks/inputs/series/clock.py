"""From times as they are written to intervals in UTC."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, IntArray
from models.errors import LmvError
from tasks.inputs.catalog.schema import Dataset
from tasks.inputs.series.dates import day_of
from tasks.inputs.series.extract import Extract
from tasks.inputs.series.stamps import Stamp
from tasks.inputs.series.time_columns import Times

DAY = 1440
NOWHEN = np.iinfo(np.int64).min  # NaT, as a number


class Intervals(NamedTuple):
    """By row, in minutes; times count from 1970."""

    start: IntArray  # NOWHEN where the clock change skips the time that is written
    length: IntArray
    written: IntArray
    notes: list[str]


def as_index(minutes: IntArray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(minutes.astype("datetime64[m]").astype("datetime64[ns]"))


def intervals(
    extract: Extract, times: Times, spec: Dataset, zone: tzinfo | None, day_first: bool, year: int | None
) -> Intervals:
    """With no `zone`, times stay as they are written. `year` replaces the one that is written."""
    stamps = [stamp for stamp in times.stamps if stamp]
    epoch_day = {
        day: day_of(Stamp(*day), day_first, year).toordinal() - 719163 for day in {stamp[:4] for stamp in stamps}
    }
    midnight = DAY * np.array([epoch_day[stamp[:4]] for stamp in stamps])
    if not -25_000 * DAY < midnight.min() <= midnight.max() < 84_000 * DAY:
        raise LmvError(f"{extract.name} has a date outside the years 1902 to 2199. Correct it.")
    of_day = np.array([stamp.minutes or 0 for stamp in stamps])
    ending, notes = _is_ending(extract.name, times, spec, of_day)
    offset = np.array([np.nan if stamp.offset is None else stamp.offset for stamp in stamps])
    written = midnight + of_day
    length = _lengths(extract.name, stamps, written - np.nan_to_num(offset).astype(np.int64))
    if times.numbered and ending and not times.by_column and (length < 60).any():
        raise LmvError(
            f"{extract.name}: its hours are numbered, but it has several rows an hour. Name its times with `time`."
        )
    before = length * ending
    if zone is None:
        return Intervals(written - before, length, written, notes)
    if np.isfinite(offset).all():
        return Intervals(written - offset.astype(np.int64) - before, length, written, notes)
    if np.isfinite(offset).any():
        raise LmvError(f"{extract.name}: some of its times have an offset and some have none. Write all in one way.")

    has_value = extract.values.notna().any(axis=1).to_numpy()
    if times.numbered and _counts_elapsed_hours(
        extract.name, spec, midnight[has_value], (of_day - before)[has_value], zone
    ):
        return Intervals(_utc(midnight, zone, np.zeros(len(midnight), bool)) + of_day - before, length, written, notes)
    local = written - before
    extra = times.numbered & (of_day - before == DAY)  # hour 25 names the hour that the clock repeats
    for row in np.flatnonzero(extra):
        hours = midnight[row] + np.arange(0, DAY, 60)
        local[row] = next(iter(hours[_is_repeated(hours, zone)]), local[row])
    # An hour's end is written either as the next label on its own clock, or as the clock then stood.
    readings = [_localised(local, zone, extract, times, extra)]
    if ending and not times.numbered:
        at_end = _localised(written, zone, extract, times, extra)
        readings.append(np.where(at_end == NOWHEN, NOWHEN, at_end - length))
    start = min(readings, key=lambda one: has_value.sum() - len(np.unique(one[has_value & (one != NOWHEN)])))
    return Intervals(start, length, written, notes)


def _is_ending(name: str, times: Times, spec: Dataset, of_day: IntArray) -> tuple[bool, list[str]]:
    if times.paired:
        return False, []
    says = times.ending
    if times.numbered and of_day.min() == 0:
        says = False
    elif times.numbered and of_day.min() == 60:  # hours counted from 1
        says = says is not False or of_day.max() >= DAY
    elif says is None and of_day.min() > 0 and of_day.max() >= DAY:
        says = True
    if spec.stamps is None:
        return bool(says), []
    ending = spec.stamps == "ending"
    if says is None or says == ending:
        return ending, []
    return ending, [
        f"{name} marks each interval by its {'end' if says else 'beginning'}, but is read as `stamps: {spec.stamps}`."
    ]


def _lengths(name: str, stamps: list[Stamp], moment: IntArray) -> IntArray:
    """As each cell says, or else the usual step of its day: a file may change from hours to quarters."""
    if all(stamp.length for stamp in stamps):
        length = np.array([stamp.length for stamp in stamps], np.int64)
    else:
        distinct = np.unique(moment)
        if len(distinct) == 1:
            return np.full(len(moment), 60)
        step = pd.Series(np.diff(distinct))
        usual = int(step.mode().min())
        by_day = step.groupby(distinct[:-1] // DAY).agg(lambda steps: steps.mode().min() if len(steps) > 12 else usual)
        length = pd.Series(moment // DAY).map(by_day.where(by_day <= 60)).fillna(usual).to_numpy(np.int64)
    if (odd := length[(length > 60) | (60 % length != 0)]).size:
        raise LmvError(
            f"{name} has a value every {odd[0]} minutes. Use data for each hour, or for equal parts of an hour."
        )
    return length


def _utc(local: IntArray, zone: tzinfo, second: BoolArray) -> IntArray:
    aware = as_index(local).tz_localize(zone, ambiguous=~second, nonexistent="NaT")
    return aware.tz_convert("UTC").tz_localize(None).to_numpy().astype("datetime64[m]").astype(np.int64)


def _is_repeated(local: IntArray, zone: tzinfo) -> BoolArray:
    return _utc(local, zone, np.zeros(len(local), bool)) != _utc(local, zone, np.ones(len(local), bool))


def _localised(local: IntArray, zone: tzinfo, extract: Extract, times: Times, extra: BoolArray) -> IntArray:
    """Of two rows for a time that the clock repeats, the first is summer time, unless the file runs backwards."""
    second = extra | np.array(times.repeated or False)
    if not second.any():
        backwards = (np.diff(local) < 0).mean() > 0.9 if len(local) > 1 else False
        rows = np.flatnonzero(_is_repeated(local, zone))
        for moment in np.unique(local[rows]):
            same = rows[local[rows] == moment][:: -1 if backwards else 1]
            values = extract.values.iloc[same].fillna(np.inf).to_numpy()
            differs = (values != values[0]).any(axis=1)  # rows that were only pasted twice do not
            second[same] = differs if differs.any() else np.arange(len(same)) > 0
    return _utc(local, zone, second)


def _counts_elapsed_hours(name: str, spec: Dataset, midnight: IntArray, begins: IntArray, zone: tzinfo) -> bool:
    """Some markets number a day's hours straight through, to 23 or 25. Others follow the clock, and add a 25."""
    if spec.hour_numbers:
        return spec.hour_numbers == "elapsed"
    days = np.unique(midnight)
    summer = np.zeros(len(days), bool)
    minutes_in_day = _utc(days + DAY, zone, summer) - _utc(days, zone, summer)
    for day in days[minutes_in_day == DAY - 60]:
        if len(hours := np.unique(begins[midnight == day])) == 23:
            return bool(hours.max() < DAY - 60)
    for row in np.flatnonzero(begins == DAY):
        if row and begins[row - 1] < 4 * 60:
            return False
        raise LmvError(
            f"{name} has a 25th hour on {as_index(midnight[[row]])[0]:%Y-%m-%d}. Set `hour_numbers` to `elapsed` if it "
            "ends that day, or to `clock` if it is the hour that the clock repeats; and check `timezone`."
        )
    return False
