"""From the local clock to UTC, through the days of 23 and 25 hours as files write them."""

from datetime import datetime, timedelta, tzinfo

import numpy as np
import pandas as pd

from models.arrays import BoolArray, IntArray
from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.extract import Extract
from tasks.inputs.series.layouts.times import DAY, Times

NOWHEN = np.iinfo(np.int64).min  # NaT, as a number


def as_index(minutes: IntArray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(minutes.astype("datetime64[m]").astype("datetime64[ns]"))


def to_utc(local: IntArray, zone: tzinfo, second: BoolArray | bool = False) -> IntArray:
    """Convert local minutes since 1970 to UTC. `second` marks the later of two times that the clock shows alike."""
    days, day = np.unique(local // DAY, return_inverse=True)
    before, after = (
        np.array([_offset(zone, DAY * day_number + by) for day_number in days.tolist()], np.int64)
        for by in (-120, DAY + 120)
    )
    utc = local - before[day]
    for row in np.flatnonzero((before != after)[day]).tolist():  # the few days on which the clocks change
        earlier, later = (_offset(zone, int(local[row]), fold) for fold in (0, 1))
        repeated = second[row] if isinstance(second, np.ndarray) else second
        utc[row] = NOWHEN if earlier < later else local[row] - (later if repeated else earlier)
    return utc


def _offset(zone: tzinfo, local: int, fold: int = 0) -> int:
    moment = (datetime(1970, 1, 1) + timedelta(minutes=local)).replace(fold=fold)
    return (zone.utcoffset(moment) or timedelta()) // timedelta(minutes=1)


class ClockChanges:
    def __init__(self, extract: Extract, times: Times, spec: Dataset, zone: tzinfo, uneven: bool) -> None:
        self.extract, self.times, self.spec, self.zone, self.uneven = extract, times, spec, zone, uneven
        self.values, self.has_value = extract.values.to_numpy(), extract.has_value

    def starts(self, midnight: IntArray, begins: IntArray, length: IntArray, ending: bool) -> IntArray:
        """Return each row's start in UTC, from its local midnight and the minute of that day at which it begins."""
        times, has_value = self.times, self.has_value
        day_begins = self._day_begins(midnight)
        minutes_in_day = self._day_begins(midnight + DAY) - day_begins
        elapsed = np.zeros(len(midnight), bool)
        if times.numbered:
            elapsed |= self._counts_elapsed(midnight, begins, length, minutes_in_day)
        local = midnight + begins
        extra = times.numbered & ~elapsed & (begins >= DAY)  # hour 25 names the hour that the clock repeats
        for row in np.flatnonzero(extra):
            hours = midnight[row] + np.arange(0, DAY, 60)
            local[row] = next(iter(hours[self._is_repeated(hours)] + begins[row] - DAY), local[row])
        # An hour's end is written either as the next label on its own clock, or as the clock then stood.
        readings = [self._localised(local, extra)]
        if ending and not times.numbered:
            at_end = self._localised(local + length, extra)
            readings.append(np.where(at_end == NOWHEN, NOWHEN, at_end - length))
        start = min(
            readings, key=lambda starts: has_value.sum() - len(np.unique(starts[has_value & (starts != NOWHEN)]))
        )
        if start is readings[0] and not self.uneven:
            self._place_skipped(start, local)
        if times.numbered:
            self._count_through_repeats(start, day_begins, begins, minutes_in_day > DAY)
        counted = np.where(has_value | (begins < minutes_in_day), day_begins + begins, NOWHEN)
        return np.where(elapsed, counted, start)

    def _count_through_repeats(
        self, start: IntArray, day_begins: IntArray, begins: IntArray, is_long: BoolArray
    ) -> None:
        """A day of 25 rows that has an early hour's number twice is in order, whichever number that is."""
        second = np.array(self.times.repeated or np.zeros(len(start), bool))
        for day in np.unique(day_begins[is_long]):
            rows = np.flatnonzero((day_begins == day) & self.has_value)
            hours, counts = np.unique(begins[rows], return_counts=True)
            if len(rows) == 25 and np.array_equal(hours, np.arange(0, DAY, 60)) and counts[:4].max() == 2:
                rows = rows[:: -1 if (np.diff(begins[rows]) <= 0).all() else 1]
                start[rows[np.lexsort((second[rows], begins[rows]))]] = day + 60 * np.arange(25)

    def _day_begins(self, midnight: IntArray) -> IntArray:
        """Return the start of each day in UTC, which is at 01:00 where a zone skips midnight itself."""
        utc = to_utc(midnight, self.zone)
        return np.where(utc == NOWHEN, to_utc(midnight + 60, self.zone), utc)

    def _is_repeated(self, local: IntArray) -> BoolArray:
        return to_utc(local, self.zone) != to_utc(local, self.zone, True)

    def _localised(self, local: IntArray, extra: BoolArray) -> IntArray:
        """Of two rows for a time that the clock repeats, the first is summer time, unless the file runs backwards."""
        second = extra | np.array(self.times.repeated or False)
        if second.any():
            return to_utc(local, self.zone, second)
        backwards = (np.diff(local) < 0).sum() > 9 * (np.diff(local) > 0).sum()
        rows = np.flatnonzero(self._is_repeated(local))[:: -1 if backwards else 1]
        if self.uneven:  # the second begins where the times step back
            for same in (rows[local[rows] // DAY == day] for day in np.unique(local[rows] // DAY)):
                second[same[1:]] = np.cumsum(np.diff(local[same]) < 0) > 0
            return to_utc(local, self.zone, second)
        for same in (rows[local[rows] == moment] for moment in np.unique(local[rows])):
            values = np.nan_to_num(self.values[same], nan=np.inf)
            differs = (values != values[0]).any(axis=1)  # rows that were only pasted twice do not
            second[same] = differs if differs.any() else np.arange(len(same)) > 0
        return to_utc(local, self.zone, second)

    def _place_skipped(self, start: IntArray, local: IntArray) -> None:
        """A file may give the hour that the clock skips a value, and leave out or make up the label next to it."""
        skipped = (start == NOWHEN) & self.has_value
        for day in np.unique(local[skipped] // DAY):
            rows = np.flatnonzero(skipped & (local // DAY == day))
            away = local // 60 - local[rows[0]] // 60
            level = {hours: self._level(away == hours) for hours in range(-2, 3)}
            trusted = self.spec.fill is not None or self.spec.skipped_hour is not None
            empty = [side for side in (0, -1, 1) if not level[side] and level[side - 1] and level[side + 1]]
            made_up = [side for side in (0, -1) if trusted and is_made_up(*(level[side + by] for by in (-1, 0, 1)))]
            if not (sides := empty or made_up or [0] * bool(self.spec.skipped_hour)):
                continue
            if level[sides[0]] and not self.spec.skipped_hour:
                self.extract.report.warn(
                    f"has 24 hours on {as_index(local[rows])[0]:%Y-%m-%d}, when the clocks of {self.zone} skip one. "
                    "One is a copy or the mean of its neighbours, so it is dropped as made up, and the file is read "
                    "by those clocks. Set `skipped_hour: drop` to confirm that."
                )
            start[away == sides[0]] = NOWHEN
            self.extract.values.iloc[np.flatnonzero(away == sides[0])] = np.nan
            if sides[0]:
                start[rows] = to_utc(local[rows] + 60 * sides[0], self.zone)

    def _level(self, rows: BoolArray) -> float:
        """Return the mean of an hour's rows, summed over the columns, or 0 if it has none."""
        return float(np.nansum(self.values[rows]) / max(1, rows.sum()))

    def _counts_elapsed(
        self, midnight: IntArray, begins: IntArray, length: IntArray, minutes_in_day: IntArray
    ) -> BoolArray | bool:
        """Some markets number a day's hours straight through, to 23 or 25. Others follow the clock, and add a 25."""
        if self.spec.hour_numbers:
            return self.spec.hour_numbers == "elapsed"
        if self.times.periods:  # straight through, but for a day that has the usual count although the clock changes
            ends = pd.Series(np.where(self.has_value, begins + length, 0)).groupby(midnight).transform("max").to_numpy()
            return np.asarray(ends != DAY)
        midnight, begins, minutes_in_day = (column[self.has_value] for column in (midnight, begins, minutes_in_day))
        for day in np.unique(midnight[minutes_in_day == DAY - 60]):
            if len(hours := np.unique(begins[midnight == day])) == 23:
                return bool(hours.max() < DAY - 60)
        for row in np.flatnonzero(begins == DAY):
            if row and begins[row - 1] < 4 * 60:
                return False
            raise LmvError(
                f"{self.extract.name} has a 25th hour on {as_index(midnight[[row]])[0]:%Y-%m-%d}. Set `hour_numbers` "
                "to `elapsed` if it ends that day, or to `clock` if it is the hour that the clock repeats; and check "
                "`timezone`."
            )
        return False


def is_made_up(before: float, value: float, after: float) -> bool:
    """Say whether a value is a copy of a neighbour, or their mean as the file would round it."""
    if not (before and value and after) or np.isclose(before, after, rtol=1e-9):
        return False
    digits = max(len(f"{number:.6f}".rstrip("0").partition(".")[2]) for number in (before, value, after))
    rounding = min(0.51 * 10.0**-digits, abs(after - before) / 50)
    return value in (before, after) or abs(value - (before + after) / 2) <= rounding
