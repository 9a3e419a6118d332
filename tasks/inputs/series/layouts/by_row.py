"""Layouts with a row for each interval."""

from collections import defaultdict
from itertools import groupby, pairwise
from statistics import median_high

from models.errors import LmvError
from tasks.inputs.series.layouts.survey import Column, TimeColumns
from tasks.inputs.series.layouts.times import DAY, Times, periods_a_day, says_ending
from tasks.inputs.series.stamps import Stamp
from tasks.inputs.tabular.notation import tidy

Days = tuple[Column, list[int], str]


def timestamps(survey: TimeColumns) -> Times | None:
    """One column holds both the date and the time."""
    return of_timestamps(survey, survey.timed) if survey.timed else None


def of_timestamps(survey: TimeColumns, columns: dict[int, Column]) -> Times:
    best, headers = survey.best(columns), survey.table.headers
    stamps = [stamp._replace(minutes=0) if stamp and stamp.minutes is None else stamp for stamp in columns[best]]
    times = Times(f"timestamps in {survey.named(best)}", [best], stamps, says_ending(headers[best]))
    times.paired = times.ending is not True and any(says_ending(headers[at]) for at in columns)
    return _with_closing_midnights(times)


def date_and_clock(survey: TimeColumns) -> Times | None:
    """Recognise a column of dates beside a column of times of day."""
    if not survey.clocks or not (days := survey.days()):
        return None
    at = survey.best(survey.clocks)
    times = _on_days(survey, days, [at], "times of day", survey.clocks[at])
    times.paired = len(survey.clocks) > 1 and not times.ending
    return _with_closing_midnights(times)


def date_and_hour(survey: TimeColumns) -> Times | None:
    """Recognise a date beside the hour's number, and perhaps the minute or the number of a part of that hour."""
    parts = survey.parts
    if "hour" not in parts or not (days := survey.days()):
        return None
    columns, hours = [parts["hour"]], survey.parsed(parts["hour"])
    if (_periods(days[0], hours) or 24) > 24:
        return _of_periods(survey, days, parts["hour"])
    extra, ending = [0] * len(hours), None
    if "minute" in parts:
        columns.append(parts["minute"])
        extra = [minute or 0 for minute in survey.parsed(parts["minute"])]
    elif "period" in parts:
        numbers = [number or 0 for number in survey.parsed(parts["period"])]
        if (_periods(days[0], numbers) or 24) > 24:
            return None  # they count through the day, and the hour adds nothing
        if (count := max(numbers)) in (2, 4, 6, 12) and min(filter(None, numbers)) < count:
            columns.append(parts["period"])
            ending = 0 not in hours  # then the hour is named by its end, and so is each part of it
            extra = [(number - (count if ending else 1)) * 60 // count for number in numbers]
    elif (known := [hour for hour in hours if hour]) and 1000 <= max(known) <= 2400 and _is_military(known):
        hours, extra = [hour and hour // 100 for hour in hours], [(hour or 0) % 100 for hour in hours]
    of_day = [
        None if hour is None or hour > 25 else Stamp(minutes=60 * hour + more)
        for hour, more in zip(hours, extra, strict=True)
    ]
    times = _on_days(survey, days, columns, "hours", of_day)
    times.repeated = survey.parsed(parts["hour"], lambda cell: tidy(cell).endswith("b"))
    times.numbered = len(columns) == 1 and not any(extra)
    times.ending = times.ending if ending is None else ending
    return _with_closing_midnights(times)


def _is_military(numbers: list[int]) -> bool:
    """Say whether the numbers are times of day with no colon, such as 1330."""
    return all(number % 100 in (0, 15, 30, 45) for number in numbers)


def date_and_period(survey: TimeColumns) -> Times | None:
    """Recognise a date beside the number of a half-hour, a quarter-hour or the like."""
    if "period" not in survey.parts or not (days := survey.days()):
        return None
    count = _periods(days[0], survey.parsed(survey.parts["period"]))
    if ("hour" in survey.parts or survey.clocks or survey.timed) and (count or 24) == 24:
        return None
    if count is None:
        raise LmvError(
            f"{survey.table.name}: the numbers in {survey.named(survey.parts['period'])} do not count to 24, 48, 96, "
            "144 or 288 in a day, so their length is not known. Give whole days, or a column of times."
        )
    return _of_periods(survey, days, survey.parts["period"])


def _periods(days: Column, numbers: list[int | None]) -> int | None:
    """Return how many periods a day has, or None if the numbers do not count through each day."""
    by_day: dict[Stamp, set[int]] = defaultdict(set)
    for day, number in zip(days, numbers, strict=True):
        if day and number is not None:
            by_day[day].add(number)
    if not by_day or median_high(map(min, by_day.values())) > 24:  # they run on from day to day
        return None
    count = max(map(max, by_day.values())) + any(0 in seen for seen in by_day.values())
    return periods_a_day(count) if max(map(len, by_day.values())) > 0.6 * count else None


def _of_periods(survey: TimeColumns, days: Days, position: int) -> Times:
    numbers = survey.parsed(position)
    count = _periods(days[0], numbers) or 24
    step, first = DAY // count, 0 if 0 in numbers else 1
    of_day = [None if number is None else Stamp(minutes=(number - first) * step, length=step) for number in numbers]
    times = _on_days(survey, days, [position], f"{count} periods a day", of_day)
    times.numbered = times.periods = times.paired = True
    if count == 24 and len(set(filter(None, days[0]))) == 1:
        times.warnings.append("numbers 24 periods on its one day, and they are taken for hours.")
    return times


def _on_days(survey: TimeColumns, days: Days, columns: list[int], what: str, of_day: Column) -> Times:
    dates, date_columns, evidence = days
    stamps = [Stamp(*day[:4], *clock[4:]) if day and clock else None for day, clock in zip(dates, of_day, strict=True)]
    ending = says_ending(survey.table.headers[columns[0]])
    return Times(f"{evidence}, with {what} in {survey.named(*columns)}", [*columns, *date_columns], stamps, ending)


def _with_closing_midnights(times: Times) -> Times:
    """Where each date's rows run 01:00, 02:00 ... 23:00, 00:00, that midnight is the one at the end of the day."""
    order = [(stamp[:3], stamp.minutes or 0) for stamp in times.stamps if stamp]
    order = [moment for moment, _ in groupby(order)]
    steps = [(before[1], after[1]) for before, after in pairwise(order) if before[0] == after[0]]
    rising = sum(before < after for before, after in steps if before and after)
    falling = sum(before > after for before, after in steps if before and after)
    if falling > rising:
        steps, rising, falling = [(after, before) for before, after in steps], falling, rising
    closing = sum(before >= DAY - 60 and after == 0 for before, after in steps)
    opening = sum(before == 0 for before, _ in steps)
    if closing and not opening and rising > 10 * falling and not any(minutes >= DAY for _, minutes in order):
        times.stamps = [stamp._replace(minutes=DAY) if stamp and not stamp.minutes else stamp for stamp in times.stamps]
        times.warnings.append("puts midnight last in each date, so it is read as the end of that day.")
    return times
