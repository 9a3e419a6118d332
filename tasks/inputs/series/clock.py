"""From times as they are written to intervals in UTC."""

from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.clock_changes import NOWHEN, ClockChanges
from tasks.inputs.series.dates import COMMON_YEAR, day_of
from tasks.inputs.series.extract import Extract
from tasks.inputs.series.layouts.times import DAY, Times
from tasks.inputs.series.stamps import Stamp
from tasks.inputs.series.steps import Uneven, find_steps

EPOCH_ORDINAL = 719163


class Intervals(NamedTuple):
    """By row, in minutes; times count from 1970."""

    start: IntArray  # NOWHEN where the clock change skips the time that is written
    length: IntArray
    written: IntArray
    uneven: Uneven | None = None  # if so, each row is an instant, and `length` means nothing


def intervals(
    extract: Extract, times: Times, spec: Dataset, zone: tzinfo, day_first: bool, year: int | None
) -> Intervals:
    """With a `year` to replace the one that is written, times stay in the file's standard time."""
    stamps = [stamp for stamp in times.stamps if stamp]
    epoch_day = {day: _day(Stamp(*day), day_first, year) for day in {stamp[:4] for stamp in stamps}}
    midnight = DAY * np.array([epoch_day[stamp[:4]] for stamp in stamps])
    if not -25_000 * DAY < midnight.min() <= midnight.max() < 84_000 * DAY:
        raise LmvError(f"{extract.name} has a date outside the years 1902 to 2199. Correct it.")
    of_day = np.array([stamp.minutes or 0 for stamp in stamps])
    offset: FloatArray = np.array([np.nan if stamp.offset is None else stamp.offset for stamp in stamps])
    if np.isfinite(offset).any() and not np.isfinite(offset).all():
        raise LmvError(f"{extract.name}: some of its times have an offset and some have none. Write all in one way.")
    written = midnight + of_day
    moment = written - np.nan_to_num(offset).astype(np.int64)
    length, uneven = find_steps(extract, stamps, moment, spec)
    if uneven:
        ending = False
        extract.report.stamps = "each value holds from its time until the next"
    else:
        ending = _is_ending(extract, times, spec, of_day)
    if times.numbered and ending and not times.across and (length < 60).any():
        raise LmvError(
            f"{extract.name}: its hours are numbered, but it has several rows an hour. Name its times with `time`."
        )
    before = length * ending
    if year:
        start = written - before - np.nan_to_num(offset - offset.min()).astype(np.int64)
        first, after = (DAY * _day(Stamp(a_year, 1, 1), False, None) for a_year in (year, year + 1))
        return Intervals((start - first) % (after - first) + first, length, written, uneven)
    if np.isfinite(offset).all():
        return Intervals(moment - before, length, written, uneven)
    changes = ClockChanges(extract, times, spec, zone, uneven is not None)
    start = changes.starts(midnight, of_day - before, length, ending)
    extract.report.drop("at a time that the clock skips", int((start == NOWHEN).sum()) * (not times.across))
    return Intervals(start, length, written, uneven)


def note_closing_midnights(files: list[Times], zone: tzinfo, day_first: bool) -> None:
    """Mark the files of a dataset whose times run from one step after a midnight to a later midnight.

    Hours that state their offset may run so only because they were cut at the midnights of UTC or of standard time.
    """
    unmarked = [times for times in files if times.ending is None and not (times.numbered or times.paired)]
    spans = []
    for stamps in ([stamp for stamp in times.stamps if stamp] for times in unmarked):
        days = {day: _day(Stamp(*day), day_first, None) for day in {stamp[:4] for stamp in stamps}}
        spans.append(np.unique([DAY * days[stamp[:4]] + (stamp.minutes or 0) for stamp in stamps]))
        if stamps[0].length or spans[-1][0] % DAY == 0:
            return
    for written in [*spans, np.unique(np.concatenate(spans))] if spans else ():
        if len(written) > 2 and written[-1] % DAY == 0 and written[0] % DAY == written[1] - written[0] <= 60:
            offset = next(filter(None, unmarked[0].stamps)).offset
            in_summer = zone.dst(datetime(1970, 1, 1) + timedelta(minutes=int(written[0])))
            for times in unmarked:
                times.runs_to_midnight = written[0] % DAY < 60 or offset is None or not (offset == 60 or in_summer)


def _day(stamp: Stamp, day_first: bool, year: int | None) -> int:
    """Return the days since 1970. A stamp with a month and no day is on the first of that month."""
    if year == COMMON_YEAR and {stamp.month, stamp.day} == {2, 29}:  # the midnight that ends the 28th
        stamp = Stamp(year, 3, 1)
    return day_of(stamp._replace(day=stamp.day or 1), day_first, year).toordinal() - EPOCH_ORDINAL


def _is_ending(extract: Extract, times: Times, spec: Dataset, of_day: IntArray) -> bool:
    report = extract.report
    if times.paired:
        report.stamps = "beginning, as the file gives whole intervals"
        return False
    says, why = times.ending, "as the file says"
    if times.numbered and of_day.min() == 0:
        says, why = False, "as hours are numbered from 0"
    elif times.numbered and of_day.min() == 60:
        says, why = says is not False or of_day.max() >= DAY, "as hours are numbered from 1"
    elif says is None and of_day.min() > 0 and of_day.max() >= DAY:
        says, why = True, "as each day ends with its midnight"
    elif says is None and times.runs_to_midnight and spec.stamps is None:
        says, why = True, "as the times run from one step after a midnight to a midnight"
        if not (of_day % 60).any():
            report.warn(
                "runs from 01:00 to a midnight, so each time is taken to end its hour. Set `stamps` to confirm."
            )
    ending = bool(says) if spec.stamps is None else spec.stamps == "ending"
    why = "from `stamps`" if spec.stamps else "as nothing says otherwise" if says is None else why
    report.stamps = f"{'ending' if ending else 'beginning'}, {why}"
    if says is not None and says != ending:
        report.warn(
            f"marks each interval by its {'end' if says else 'beginning'}, but is read as `stamps: {spec.stamps}`."
        )
    return ending
