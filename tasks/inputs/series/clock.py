"""From times as they are written to intervals in UTC: their length, which end is marked, and the clock's changes.

Times are minutes since 1970. One that the clock skips is NaN in UTC.
"""

from datetime import datetime, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.extract import Extract
from tasks.inputs.series.period import COMMON_YEAR, LEAP_YEAR
from tasks.inputs.series.stamps import DAY, UNIX_EPOCH, Stamps, epoch_days, is_day_first, joined
from tasks.inputs.series.survey import Times

LONGEST_HOLD = 8 * 60  # minutes; historians log even a steady value this often
MOST_OFF_THE_STEP = 0.02  # of the steps, in a file that has a step


class Intervals(NamedTuple):
    start: FloatArray  # by row
    length: IntArray
    hold: int = 0  # if set, the rows are instants at uneven times, and each value stands for so long at the most
    skipped: Any = ()  # the local times that have a value, but that the clock skips


class DateConvention(NamedTuple):
    """What all the times of a dataset show together."""

    day_first: bool
    stand_in_year: int  # for a typical year, the one that replaces any that is written; otherwise 0
    monthly: bool  # there are months, but no days
    run_to_midnight: bool  # from one step after a midnight, as only the ends of intervals do
    least_offset: int | None  # of those that the rows state, which is that of standard time


def as_index(minutes: Any) -> pd.DatetimeIndex:
    return pd.to_datetime(np.asarray(minutes, np.int64), unit="m")


def _midnight(year: int, month: int = 1) -> int:
    return (datetime(year, month, 1) - UNIX_EPOCH).days * DAY


def date_convention(files: str, tables: list[Extract], spec: Dataset, zone: tzinfo, study_zone: str) -> DateConvention:
    timed = [table.times for table in tables if table.times]
    kinds = {(bool(times.stamps.year.any()), not times.stamps.day.any()) for times in timed}
    (dated, monthly), *others = kinds | {(False, False) for table in tables if not table.times}
    if others:
        raise LmvError(f"{files}: some have years and some have none. Make a dataset of each kind, or set `sheet`.")
    stamps = joined(times.stamps for times in timed)
    day_first = is_day_first(files, stamps, spec.date_order, str(zone), study_zone)
    least_offset = min(stamps.offset[stamps.has_offset].tolist(), default=None)
    days = np.unique(epoch_days(stamps, day_first))
    # A typical year of weather is made of months from different years.
    is_one_record = dated and len(tables) == 1 and tables[0].is_weather
    is_pieced = is_one_record and len(days) <= 366 + 12 and np.ptp(days) > len(days) + 300
    if dated and not is_pieced and spec.from_year != "typical":
        return DateConvention(day_first, 0, monthly, _run_to_midnight(timed, zone, day_first), least_offset)
    has_leap_day = (np.isnan(epoch_days(stamps, day_first, COMMON_YEAR)) & (stamps.minutes > 0)).any()
    return DateConvention(day_first, LEAP_YEAR if has_leap_day else COMMON_YEAR, monthly, False, least_offset)


def _run_to_midnight(files: list[Times], zone: tzinfo, day_first: bool) -> bool:
    """Say whether a dataset's times run from one step after a midnight to a later midnight, as only ends do.

    Hours that state their offset may run so only because they were cut at the midnights of UTC or of standard time.
    """
    unmarked = [times.stamps for times in files if times.ending is None and not (times.numbered or times.paired)]
    spans = [np.unique(DAY * epoch_days(stamps, day_first) + stamps.minutes) for stamps in unmarked]
    if not spans or any(stamps.length[0] for stamps in unmarked) or any(span[0] % DAY == 0 for span in spans):
        return False
    for span in (np.unique(np.concatenate(spans)), *spans[::-1]):
        if len(span) > 2 and span[-1] % DAY == 0 and span[0] % DAY == span[1] - span[0] <= 60:
            first, in_summer = unmarked[0][0], zone.dst(UNIX_EPOCH + timedelta(minutes=span[0]))
            return not (span[0] % DAY == 60 and first.has_offset and (first.offset == 60 or in_summer))
    return False


def intervals(table: Extract, times: Times, spec: Dataset, zone: tzinfo, dates: DateConvention) -> Intervals:
    """Place a table's rows in time. Those of a typical year stay in the file's standard time."""
    stamps, report, day_first, year = times.stamps, table.report, dates.day_first, dates.stand_in_year
    # The only date that may not exist by now is 29 February of a typical year, whose midnight ends the 28th.
    midnight = np.nan_to_num(DAY * epoch_days(stamps, day_first, year), nan=_midnight(COMMON_YEAR, 3)).astype(np.int64)
    if not -25_000 * DAY < midnight.min() <= midnight.max() < _midnight(2200):
        raise LmvError(f"{report.name} has a date outside the years 1902 to 2199. Correct it.")
    if stamps.has_offset.any() != stamps.has_offset.all():
        raise LmvError(f"{report.name}: some of its times have an offset and some have none. Write all in one way.")
    written = midnight + stamps.minutes
    length, hold = _lengths(table, stamps, written - stamps.offset, spec)
    ending = not hold and _is_ending(table, times, spec, dates.run_to_midnight)
    if times.numbered and ending and not times.across and (length < 60).any():
        raise LmvError(
            f"{report.name}: its hours are numbered, but it has several rows an hour. Name its times with `time`."
        )
    start = written - length * ending - stamps.offset
    if year:
        new_year = _midnight(year)
        start = (start + stamps.offset.min() - new_year) % (_midnight(year + 1) - new_year) + new_year
    elif not stamps.has_offset[0]:
        start = _ClockChanges(table, times, spec, zone, hold > 0).starts(midnight, start, length, ending)
        if not times.across:
            skipped = int(np.isnan(start).sum())
            report.rows -= skipped
            report.dropped["at a time that the clock skips"] += skipped
    _describe(table, times, spec, dates)
    return Intervals(start + stamps.seconds / 60 * bool(hold), length, hold, written[table.has_value & np.isnan(start)])


def _describe(table: Extract, times: Times, spec: Dataset, dates: DateConvention) -> None:
    report, first = table.report, times.stamps[0]
    for warning in times.warnings:
        report.warn(warning)
    order = ("day first" if dates.day_first else "month first") if first.mark else ""
    year = "a typical year" if dates.stand_in_year and not dates.monthly else ""
    report.facts["dates"] = ", ".join(filter(None, [order, year]))
    if first.has_offset:
        report.facts["zone"] = "the offset of each row" + f", from {table.zone.where}" * table.zone.by_row
        if spec.timezone and table.zone.by_row:
            report.warn(f"gives each row's zone in {table.zone.where}, so `timezone: {spec.timezone}` is not used.")


def _lengths(table: Extract, stamps: Stamps, moment: IntArray, spec: Dataset) -> tuple[IntArray, int]:
    """Return each row's length, as its cell says or else the usual step of its day; and the `hold` of uneven rows."""
    distinct, report = np.unique(moment), table.report
    if stamps.length.all():
        length = stamps.length
    elif len(distinct) == 1:
        length = np.full(len(moment), 60)
    else:
        usual, instants = _usual_steps(distinct), np.unique(moment + stamps.seconds / 60)
        within_minutes = table.values.shape[1] == 1 and len(instants) > 1.1 * len(distinct)
        if hold := _hold(np.diff(distinct), usual[:-1], within_minutes, spec):
            _accept_uneven(table, hold)
            return np.ones(len(moment), np.int64), hold
        length = usual[np.searchsorted(distinct, moment)]
    if len(odd := length[60 % length != 0]):
        raise LmvError(
            f"{report.name} has a value every {odd[0]} minutes. Use data for each hour, or for equal parts of an hour."
        )
    report.facts["step"] = f"{listing(np.unique(length)[::-1])} minutes"
    return length, 0


def _usual_steps(distinct: IntArray) -> IntArray:
    """Return the commonest step of each time's day, or that of the whole file where the day has few rows."""
    if not np.ptp(np.diff(distinct)):
        return np.full(len(distinct), distinct[1] - distinct[0])
    steps = pd.DataFrame({"day": distinct[:-1] // DAY, "step": np.diff(distinct)})
    counts = steps.value_counts(sort=False)
    of_day = counts.sort_values(ascending=False, kind="stable").reset_index().groupby("day").step.first()
    of_day = of_day[(counts.groupby("day").sum() > 12) & (of_day <= 60)]
    return of_day.reindex(distinct // DAY, fill_value=steps.step.mode().min()).to_numpy()


def _hold(step: IntArray, usual: IntArray, within_minutes: bool, spec: Dataset) -> int:
    """Return the most minutes for which a value at uneven times holds, or 0 if the rows keep to a step."""
    if not within_minutes and ((step % 60 == 0).all() or np.median(step) > LONGEST_HOLD):
        return 0
    if (step == usual).mean() <= (0.6 if np.median(usual) >= 15 else 0.8):  # logged on change
        return DAY if spec.fill == "previous" else LONGEST_HOLD
    is_scanned = within_minutes or (step % usual != 0).mean() > MOST_OFF_THE_STEP or (60 % usual != 0).any()
    return 60 if is_scanned and usual.max() <= 60 else 0


def _accept_uneven(table: Extract, hold: int) -> None:
    report = table.report
    if any(unit.kind == "energy" for unit in table.units.values()):
        raise LmvError(
            f"{report.name} holds energy at uneven times, so the length of its intervals is not known. "
            "Export it for each hour, or for equal parts of an hour."
        )
    if table.labels and table.values.shape[1] == 1:
        raise LmvError(
            f"{report.name} has uneven times, and rows that differ in {listing(table.labels)}, so it may hold "
            "several series. Choose one with `where`; or, if it is one series, delete that column."
        )
    report.facts |= {"step": "uneven", "stamps": "each value holds from its time until the next"}
    report.warn(
        "has values at uneven times, as when they are logged on change. Each holds until the next, for at most "
        f"{hold // 60} h, and an hour is their mean by time."
    )


def _is_ending(table: Extract, times: Times, spec: Dataset, to_midnight: bool) -> bool:
    """Say whether each time marks the end of its interval."""
    report, minutes = table.report, times.stamps.minutes
    if times.paired:
        report.facts["stamps"] = "beginning, as the file gives whole intervals"
        return False
    says, why = times.ending, "as nothing says otherwise" if times.ending is None else "as the file says"
    if times.numbered and minutes.min() == 0:
        says, why = False, "as hours are numbered from 0"
    elif times.numbered and minutes.min() == 60:
        says, why = says is not False or minutes.max() >= DAY, "as hours are numbered from 1"
    elif says is None and minutes.min() > 0 and minutes.max() >= DAY:
        says, why = True, "as each day ends with its midnight"
    elif says is None and to_midnight and not (times.numbered or spec.stamps):
        says, why = True, "as the times run from one step after a midnight to a midnight"
        if not (minutes % 60).any():
            report.warn(
                "runs from 01:00 to a midnight, so each time is taken to end its hour. Set `stamps` to confirm."
            )
    ending, why = (spec.stamps == "ending", "from `stamps`") if spec.stamps else (bool(says), why)
    report.facts["stamps"] = f"{'ending' if ending else 'beginning'}, {why}"
    if says is not None and says != ending:
        report.warn(
            f"marks each interval by its {'end' if says else 'beginning'}, but is read as `stamps: {spec.stamps}`."
        )
    return ending


def _to_utc(local: IntArray, zone: tzinfo) -> FloatArray:
    """Return the earlier and the later time at which a zone's clocks show each local time.

    The zone is asked about each day, and about single rows only on the days of a change. pandas asks about every row,
    which takes longer than all the rest of the reading.
    """

    def offsets(times: IntArray, fold: int = 0) -> FloatArray:
        moments = ((UNIX_EPOCH + timedelta(minutes=time)).replace(fold=fold) for time in times.tolist())
        return np.array([(zone.utcoffset(moment) or timedelta()) // timedelta(minutes=1) for moment in moments], float)

    days, day = np.unique(local // DAY, return_inverse=True)
    before, after = (offsets(DAY * days + minutes)[day] for minutes in (-120, DAY + 120))
    offset, changing = np.array([before, before]), before != after
    offset[:, changing] = [offsets(local[changing], fold) for fold in (0, 1)]
    return np.where(offset[0] < offset[1], np.nan, local - offset)


class _ClockChanges:
    """Takes local times to UTC, through the days of 23 and 25 hours as files write them."""

    def __init__(self, table: Extract, times: Times, spec: Dataset, zone: tzinfo, uneven: bool) -> None:
        self.report, self.values, self.has_value = table.report, table.values.to_numpy(), table.has_value
        self.times, self.spec, self.zone, self.uneven = times, spec, zone, uneven

    def starts(self, midnight: IntArray, local: IntArray, length: IntArray, ending: bool) -> FloatArray:
        """Return each row's start in UTC, from the midnight of its date and its start on the local clock."""
        if self.times.numbered:
            return self._of_numbers(midnight, local - midnight, length)
        start = self._localised(local, self.times.stamps.fold)
        if ending:  # an end is written either as the next label on its own clock, or as the clock then stood
            by_end = self._localised(local + length, self.times.stamps.fold) - length
            if pd.Series(by_end[self.has_value]).nunique() > pd.Series(start[self.has_value]).nunique():
                return by_end
        return self._with_skipped_placed(start, local, np.isnan(start))

    def _of_numbers(self, midnight: IntArray, minute: IntArray, length: IntArray) -> FloatArray:
        """Place numbered hours or periods, each of which begins at that minute of its day."""
        begins, ends = self._day_begins(midnight), self._day_begins(midnight + DAY)
        elapsed = np.broadcast_to(self._counts_elapsed(midnight, minute, length, ends - begins), minute.shape)
        local, is_extra = midnight + minute, ~elapsed & (minute >= DAY)
        for day in np.unique(midnight[is_extra & (ends - begins > DAY)]):  # hour 25 names the hour that is repeated
            earlier, later = _to_utc(hours := day + np.arange(0, DAY, 60), self.zone)
            local[is_extra & (midnight == day)] += hours[(later > earlier).argmax()] - day - DAY
        start = self._localised(local, is_extra | self.times.stamps.fold)
        start = self._with_skipped_placed(start, local, np.isnan(start) & ~elapsed)
        for day in np.unique(begins[ends - begins > DAY]):  # 25 rows with an early hour's number twice are in order
            rows = np.flatnonzero((begins == day) & self.has_value)
            hours, counts = np.unique(minute[rows], return_counts=True)
            if len(rows) == 25 and np.array_equal(hours, np.arange(0, DAY, 60)) and counts[:4].max() == 2:
                rows = rows[:: -1 if (np.diff(minute[rows]) <= 0).all() else 1]
                start[rows[np.lexsort((self.times.stamps.fold[rows], minute[rows]))]] = day + 60 * np.arange(25)
        return np.where(elapsed, np.where(self.has_value | (begins + minute < ends), begins + minute, np.nan), start)

    def _day_begins(self, midnight: IntArray) -> FloatArray:
        """Return the start of each day in UTC, which is at 01:00 where a zone skips midnight itself."""
        return np.fmin(_to_utc(midnight, self.zone)[0], _to_utc(midnight + 60, self.zone)[0])

    def _counts_elapsed(self, midnight: IntArray, minute: IntArray, length: IntArray, day_length: FloatArray) -> Any:
        """Say whether the numbers count straight through the day, to 23 or 25, or follow the clock and add a 25."""
        if self.spec.hour_numbers:
            return self.spec.hour_numbers == "elapsed"
        if self.times.stamps.length.any():  # periods count through, unless a day of a change has the usual number
            return pd.Series((minute + length) * self.has_value).groupby(midnight).transform("max").to_numpy() != DAY
        midnight, minute, day_length = midnight[self.has_value], minute[self.has_value], day_length[self.has_value]
        for day in np.unique(midnight[day_length == DAY - 60]):
            if len(hours := np.unique(minute[midnight == day])) == 23:
                return hours.max() < DAY - 60
        row = next(iter(np.flatnonzero(minute == DAY)), None)
        if row is not None and not (row and minute[row - 1] < 4 * 60):  # a 25 among the early hours is the repeated one
            raise LmvError(
                f"{self.report.name} has a 25th hour on {as_index(midnight)[row]:%Y-%m-%d}. Set `hour_numbers` to "
                "`elapsed` if it ends that day, or to `clock` if it is the hour that the clock repeats; and check "
                "`timezone`."
            )
        return False

    def _localised(self, local: IntArray, marked_second: BoolArray) -> FloatArray:
        """Of two unmarked rows for a repeated time, the first is the earlier one, unless the file runs backwards."""
        (earlier, later), second = _to_utc(local, self.zone), marked_second.copy()
        backwards = (np.diff(local) < 0).sum() > 9 * (np.diff(local) > 0).sum()
        rows = np.flatnonzero((later > earlier) & ~second.any())[:: -1 if backwards else 1]
        groups = local[rows] // (DAY if self.uneven else 1)
        for same in (rows[groups == group] for group in np.unique(groups)):
            if self.uneven:  # the second hour begins where the times step back
                second[same[1:]] = np.cumsum(np.diff(local[same]) < 0) > 0
            else:
                values = np.nan_to_num(self.values[same], nan=np.inf)
                differs = (values != values[0]).any(axis=1)  # rows that were only pasted twice do not
                second[same] = differs if differs.any() else np.arange(len(same)) > 0
        return np.where(second, later, earlier)

    def _with_skipped_placed(self, start: FloatArray, local: IntArray, skipped: BoolArray) -> FloatArray:
        """A file may give the hour that the clock skips a value, and leave out or make up the label next to it."""
        skipped, confirmed = skipped & self.has_value & (not self.uneven), self.spec.skipped_hour is not None
        for day in np.unique(local[skipped] // DAY):
            rows = np.flatnonzero(skipped & (local // DAY == day))
            away = local // 60 - local[rows[0]] // 60
            hours = {side: self.values[away == side] for side in range(-2, 3)}  # the skipped one, and those beside it
            level = {side: np.nansum(values) / max(1, len(values)) for side, values in hours.items()}
            sides = [side for side in (0, -1, 1) if not level[side] and level[side - 1] and level[side + 1]]
            if confirmed or self.spec.fill:
                sides += [side for side in (0, -1) if is_made_up(level[side - 1], level[side], level[side + 1])]
            if not (sides or confirmed):
                continue
            side = sides[0] if sides else 0
            if level[side] and not confirmed:
                self.report.warn(
                    f"has 24 hours on {as_index(local[rows])[0]:%Y-%m-%d}, when the clocks of {self.zone} skip one. "
                    "One is a copy or the mean of its neighbours, so it is dropped as made up, and the file is read "
                    "by those clocks. Set `skipped_hour: drop` to confirm that."
                )
            start[away == side], self.has_value[away == side] = np.nan, False  # so that it is not refused later
            start[rows] = _to_utc(local[rows] + 60 * side, self.zone)[0]
        return start


def is_made_up(before: float, value: float, after: float) -> bool:
    """Say whether a value is a copy of a neighbour, or their mean as the file would round it."""
    if not (before and value and after) or np.isclose(before, after, rtol=1e-9):
        return False
    digits = max(len(f"{number:.6f}".rstrip("0").partition(".")[2]) for number in (before, value, after))
    rounding = min(0.51 * 10.0**-digits, abs(after - before) / 50)
    return value in (before, after) or abs(value - (before + after) / 2) <= rounding
