"""The ways in which a table lays out time. Each has a recogniser, and those that recognise a table must agree."""

import re
from collections import Counter
from dataclasses import replace
from statistics import median_high
from typing import Any

import numpy as np

from models.arrays import IntArray
from models.errors import LmvError
from tasks.inputs.series.stamps import DAY, MONTH, Stamp, Stamps, as_stamps, epoch_days, from_parts
from tasks.inputs.series.survey import Survey, Times, first_known, says_ending, whole_number
from tasks.inputs.series.zones import zone_in
from tasks.inputs.tabular.notation import tidy

TIME_AS_HEADER = re.compile(
    r"(?P<word>(?:h|he|hb|hr|hh|hour(?:ending|beginning)?|halfhour|p|sp|tp|per|period|q|qh|quarter|i|int|"
    r"interval(?:ending|end|value)?|read(?:ing)?|v|val|value|t|time|[km]wh?|usage|load|stunde)?[-#.(]?)"
    r"(?P<number>\d{1,4})(?::(?P<minute>\d\d)(?::00)?)?(?P<half>[ap]m)?"
    r"(?P<until>(?:[-–]|to)\d\d?(?::\d\d)?(?:[ap]m)?)?(?:[*xab]|dst|\(?[km]?wh?\))?\)?"
)
WORKBOOK_MIDNIGHT = re.compile(r"1 day, 0:00|1900-01-01( 00:00:00)?$|1899-12-31( 00:00:00)?$")
FEWEST_HOURS = 23  # in a day
MOST_KINDS_OF_DAY = 7  # more rows than this for a month's hour are the days themselves
SAMPLE_ROWS = 2000  # in which two layouts are compared
MOST_DIFFERING = 0.01  # of the days, and at least one: two ways to count hours part when the clocks change


def find_times(survey: Survey) -> Times | None:
    """Return the time of each row, or None if the rows have no times. Among layouts that agree, the first is used."""
    layouts, refusals = list[Times](), []
    for recognise in (_day_in_each_row, _timestamps, _date_and_clock, _date_and_hour, _date_and_period, _month_by_hour):
        try:
            layouts += filter(None, [recognise(survey)])
        except LmvError as error:
            refusals.append(error)
    if refusals and not (layouts and _states_its_zone(survey, layouts[0])):
        raise refusals[0]
    if not layouts:
        return _without_a_layout(survey)
    for times in layouts:
        times.ending = survey.preamble.says_ending if times.ending is None else times.ending
    if layouts[0].across:
        return layouts[0]
    best, *others = [times for times in layouts if not survey.is_bookkeeping(times.columns[0])] or layouts
    # Times in UTC rightly differ from the local date and hour beside them.
    if not (_states_its_zone(survey, best) or (survey.spec.timezone or "").startswith(("UTC", "Etc/"))):
        for other in others:
            _refuse_disagreement(survey, best, other)
    return best


def _without_a_layout(survey: Survey) -> Times | None:
    if survey.dated and not survey.clocks and "hour" not in survey.parts:
        return survey.best("timestamps", survey.dated)  # all at midnight, which the step will show
    if survey.days():
        raise LmvError(f"{survey.table.name} has dates but no hours. Use hourly data, or name the columns with `time`.")
    if survey.chosen or survey.clocks or times_in_headers(survey):
        raise LmvError(
            f"{survey.table.name}: no date is found for its rows. Add a column of dates, or name it with `time`."
        )
    return None


def _states_its_zone(survey: Survey, times: Times) -> bool:
    return first_known(times.stamps).has_offset or any(zone_in(survey.table.headers[at]) for at in times.columns)


def _refuse_disagreement(survey: Survey, best: Times, other: Times) -> None:
    rows = np.flatnonzero(best.stamps.known & other.stamps.known)
    rows = rows[:: max(1, len(rows) // SAMPLE_ROWS) | 1]

    def hours_begun(times: Times, ending: bool | None) -> Any:
        """Return the hour in which each row begins, by both orders of day and month. Years are not compared."""
        stamps, minutes = times.stamps[rows], times.stamps.minutes[times.stamps.known]
        ending = times.ending if ending is None else ending
        ending = minutes.min() > 0 and (times.numbered or minutes.max() >= DAY) if ending is None else ending
        days = np.array([epoch_days(stamps, day_first, best.stamps.year[rows]) for day_first in (False, True)])
        return 24 * days + (stamps.minutes - int(ending and not times.paired)) // 60

    ours = hours_begun(best, survey.spec.stamps and survey.spec.stamps == "ending")
    # The other may mark either end, unless its numbers or its header say which.
    choices = [None] if other.numbered or other.ending is not None else [None, True]
    differing = min((rows[(ours[:, None] != hours_begun(other, end)).all(axis=(0, 1))] for end in choices), key=len)
    days, all_days = (len(np.unique(_date_keys(other.stamps[some]))) for some in (differing, rows))
    if len(differing) > 0.4 * len(rows) or days > max(1, MOST_DIFFERING * all_days):
        table = survey.table
        first, second = (", ".join(f'"{table.headers[at]}"' for at in times.columns) for times in (best, other))
        raise LmvError(
            f"{table.name} can be read by its {best.evidence}, or by its {other.evidence}, and the two disagree, as in "
            f"row {table.lines[differing[0]]}. Choose with `time: [{second}]`; or with `time: [{first}]`, and then set "
            "`stamps` and `timezone` to what that column holds."
        )


def _date_keys(stamps: Stamps) -> IntArray:
    """Return a number for each stamp that is the same for the same date, before the order of its parts is known."""
    return (stamps.year * 100 + stamps.month) * 100 + stamps.day


def _timestamps(survey: Survey) -> Times | None:
    """Recognise one column that holds both the date and the time."""
    if not survey.timestamps:
        return None
    times = survey.best("timestamps", survey.timestamps)
    times.paired = not times.ending and any(says_ending(survey.table.headers[at]) for at in survey.timestamps)
    return _with_closing_midnights(times)


def _date_and_clock(survey: Survey) -> Times | None:
    """Recognise a column of dates beside a column of times of day."""
    if not survey.clocks or not (days := survey.days()):
        return None
    times = survey.best("times of day", survey.clocks).on(days)
    times.paired = len(survey.clocks) > 1 and not times.ending
    return _with_closing_midnights(times)


def _date_and_hour(survey: Survey) -> Times | None:
    """Recognise a date beside the hour's number, and perhaps the minute or the number of a part of that hour."""
    if "hour" not in survey.parts or not (days := survey.days()):
        return None
    hours, columns, facts = survey.part("hour"), [survey.parts["hour"]], {}
    if (count := _periods_counted(days, hours)) > 24:
        return _of_periods(survey, days, "hour", count)
    minutes = np.zeros_like(hours)
    if "minute" in survey.parts:
        minutes, columns = survey.part("minute").clip(0), [*columns, survey.parts["minute"]]
    elif "period" in survey.parts:
        numbers = survey.part("period").clip(0)
        if _periods_counted(days, numbers) > 24:
            return None  # they count through the day, and the hour adds nothing
        if (count := numbers.max()) in (2, 4, 6, 12) and numbers[numbers > 0].min() < count:
            facts["ending"] = 0 not in hours  # then the hour is named by its end, and so is each part of it
            minutes = (numbers - (count if facts["ending"] else 1)) * 60 // count
            columns.append(survey.parts["period"])
    elif 1000 <= hours.max() <= 2400 and np.isin(hours[hours > 0] % 100, (0, 15, 30, 45)).all():
        hours, minutes = hours // 100, hours.clip(0) % 100  # 1330 for half past one
    is_second = survey.parsed(columns[0], lambda cell: tidy(cell).endswith("b"))
    stamps = from_parts((hours >= 0) & (hours <= 25), minutes=60 * hours + minutes, fold=is_second)
    times = survey.times("hours", columns, stamps, numbered=len(columns) == 1 and not minutes.any(), **facts)
    return _with_closing_midnights(times.on(days))


def _date_and_period(survey: Survey) -> Times | None:
    """Recognise a date beside the number of a half-hour, a quarter-hour or the like."""
    if "period" not in survey.parts or not (days := survey.days()):
        return None
    count = _periods_counted(days, survey.part("period"))
    if count <= 24 and ("hour" in survey.parts or survey.clocks or survey.timestamps):
        return None
    if not count:
        raise LmvError(
            f"{survey.table.name}: the numbers in {survey.named(survey.parts['period'])} do not count to 24, 48, 96, "
            "144 or 288 in a day, so their length is not known. Give whole days, or a column of times."
        )
    return _of_periods(survey, days, "period", count)


def _periods_a_day(count: int) -> int:
    """Return the periods of an ordinary day, or 0, given their count on a day that may be an hour short or long."""
    return next((usual for usual in (24, 48, 96, 144, 288) if abs(count - usual) in (0, usual // 24)), 0)


def _periods_counted(days: Times, numbers: IntArray) -> int:
    """Return how many periods a day has, or 0 if the numbers do not count through each day."""
    known = days.stamps.known & (numbers >= 0)
    day, number = np.divmod(np.unique(_date_keys(days.stamps)[known] << 20 | numbers[known]), 1 << 20)
    _, firsts, sizes = np.unique(day, return_index=True, return_counts=True)
    if not known.any() or median_high(number[firsts]) > 24:  # they run on from day to day
        return 0
    count = number.max() + (0 in number)
    return _periods_a_day(count) if sizes.max() > 0.6 * count else 0


def _of_periods(survey: Survey, days: Times, part: str, count: int) -> Times:
    numbers, step = survey.part(part), DAY // count
    stamps = from_parts(numbers >= 0, minutes=(numbers - (0 not in numbers)) * step, length=step)
    times = survey.times(f"{count} periods a day", [survey.parts[part]], stamps, numbered=True, paired=True)
    if count == 24 and not np.ptp(_date_keys(days.stamps)[days.stamps.known]):
        times.warnings.append("numbers 24 periods on its one day, and they are taken for hours.")
    return times.on(days)


def _with_closing_midnights(times: Times) -> Times:
    """Where each date's rows run 01:00, 02:00 ... 23:00, 00:00, that midnight is the one at the end of the day."""
    days, minutes = _date_keys(times.stamps)[times.stamps.known], times.stamps.minutes[times.stamps.known]
    within_a_date = (days[1:] == days[:-1]) & (minutes[1:] != minutes[:-1])
    before, after = minutes[:-1][within_a_date], minutes[1:][within_a_date]
    steps = (after - before)[(before != 0) & (after != 0)]
    rising, falling = (steps > 0).sum(), (steps < 0).sum()
    if falling > rising:  # the file runs backwards
        before, after, rising, falling = after, before, falling, rising
    closes = ((before >= DAY - 60) & (after == 0)).any()
    if closes and before.all() and rising > 10 * falling and minutes.max() < DAY:
        times.stamps.minutes[times.stamps.minutes == 0] = DAY
        times.warnings.append("puts midnight last in each date, so it is read as the end of that day.")
    return times


def _day_in_each_row(survey: Survey) -> Times | None:
    """Recognise a row for each day, with a column for each hour or part of an hour."""
    if len(survey.table.headers) < FEWEST_HOURS:
        return None
    for stamps in (survey.stamps[at] for at in survey.timestamps):
        if len(np.unique(stamps.minutes[stamps.known])) > 2:
            return None  # the rows are hours, so numbered columns are something else
    days = survey.days(of_timestamps=True)
    return days and times_in_headers(survey, days)


def times_in_headers(survey: Survey, days: Times | None = None) -> Times | None:
    """Recognise headers that are the times of a day. `days` gives the date of each row."""
    name, headers = survey.table.name, survey.table.headers
    texts = ("24:00" if WORKBOOK_MIDNIGHT.match(header) else tidy(header) for header in headers)
    labels = {at: label for at, text in enumerate(texts) if (label := TIME_AS_HEADER.fullmatch(text))}
    if not survey.may_be_across or len(labels) < FEWEST_HOURS:
        return None
    first, second, *_, last = labels
    times = replace(days or Times("", [], None), across=list(labels), paired=bool(labels[second]["until"]))
    times.evidence += f", with the times of day in the columns `{headers[first]}` to `{headers[last]}`"
    times.ending = None if times.paired else says_ending(re.sub(r"\d", " ", headers[second]))
    numbers, length = np.array([int(label["number"]) for label in labels.values()]), 0
    if labels[second]["minute"] or labels[second]["half"]:
        minutes = np.array([_minutes(label) for label in labels.values()])
    elif numbers.max() >= 2300:  # 1330 for half past one
        minutes = numbers // 100 * 60 + numbers % 100
    elif numbers.max() <= 25:
        minutes, times.numbered = 60 * numbers, True
    elif count := _periods_a_day(numbers.max() + (0 in numbers)):
        length, times.numbered, times.paired = DAY // count, True, True
        minutes = (numbers - (0 not in numbers)) * length
    else:
        raise LmvError(
            f"{name} has columns numbered up to {numbers.max()}, which are not the 24, 48, 96, 144 or 288 "
            "periods of a day. Head them with their times, such as 00:30; or choose one with `column`."
        )
    if len({label["word"] for label in labels.values()}) > 1 and len(set(minutes)) < len(minutes):
        raise LmvError(f"{name} has several sets of columns for the hours of a day. Save each apart.")
    if np.median(np.diff(minutes)) < 0:  # the columns run backwards, so they are taken from the right
        minutes, times.across = minutes[::-1], times.across[::-1]
    if minutes[0] > 0 and 0 in minutes[FEWEST_HOURS - 1 :]:  # 1:00 AM ... 11:00 PM, 12:00 AM
        minutes[minutes == 0] = DAY
    elif minutes[0] == minutes[-1] == 0 and (np.diff(minutes[:-1]) > 0).all():
        minutes[-1] = DAY
    times.of_headers = {"minutes": minutes, "length": length}
    return times


def _minutes(label: re.Match[str]) -> int:
    hour = int(label["number"]) % 12 + 12 * (label["half"] == "pm") if label["half"] else int(label["number"])
    return 60 * hour + int(label["minute"] or 0)


def _month_by_hour(survey: Survey) -> Times | None:
    """Recognise one day for each month, which is 288 values: in rows, or as a grid either way round."""
    if survey.dated:
        return None
    times = None if "day" in survey.parts else _month_and_hour(survey) or _month_in_each_row(survey)
    if times := times or _month_in_each_column(survey):
        times.warnings.append(
            "gives one day for each month, which is repeated on every day of that month. If those are peak days, this "
            "overstates the hours of need and the energy, though not the peak."
        )
    return times


def _month_and_hour(survey: Survey) -> Times | None:
    if joined := [at for at in survey.positions if re.fullmatch(r"month\W?h(ou)?r", survey.table.keys[at])]:
        stamps = survey.parsed(joined[0], _parse_month_and_hour, as_stamps)
        times = survey.times("months and hours", joined[:1], stamps, numbered=True)
    elif "month" in survey.parts and (hours := _hours(survey)):
        times = hours.on(_months(survey, survey.parts["month"]))
    else:
        return None
    counts = Counter(times.stamps[times.stamps.known].tolist())
    return times if 0 < max(counts.values(), default=0) <= MOST_KINDS_OF_DAY else None


def _month_in_each_row(survey: Survey) -> Times | None:
    rows = survey.table.rows
    named = (at for at in survey.positions if re.fullmatch(MONTH, tidy(rows[0][at])))
    if (at := survey.parts.get("month", next(named, None))) is None or len(rows) > 12 * MOST_KINDS_OF_DAY + 2:
        return None
    return times_in_headers(survey, _months(survey, at))


def _month_in_each_column(survey: Survey) -> Times | None:
    months = {
        at: month
        for at, header in enumerate(survey.table.headers)
        if (header[:3].isalpha() or header.isdigit()) and (month := whole_number(header.rstrip("."))) > 0
    }
    if not survey.may_be_across or list(months.values()) != list(range(1, 13)) or len(survey.table.rows) > 100:
        return None
    if times := _hours(survey):
        times.across, times.of_headers = list(months), {"month": np.arange(1, 13)}
        times.evidence = f"a column for each month, with {times.evidence}"
    return times


def _months(survey: Survey, position: int) -> Times:
    months = survey.parsed(position, whole_number)
    return survey.times("months", [position], from_parts((months >= 1) & (months <= 12), month=months))


def _hours(survey: Survey) -> Times | None:
    """Return the hours of a table that has no dates, if none is past the end of a day."""
    if survey.clocks:
        times = survey.best("the hours", survey.clocks)
    elif "hour" in survey.parts:
        stamps = from_parts((hours := survey.part("hour")) >= 0, minutes=60 * hours)
        times = survey.times("the hours", [survey.parts["hour"]], stamps, numbered=True)
    else:
        return None
    return times if times.stamps.minutes.max() <= DAY else None


def _parse_month_and_hour(cell: Any) -> Stamp | None:
    """Parse a cell such as 07_18, which is six in the evening in July."""
    match = re.fullmatch(r"\s*(0?[1-9]|1[0-2])[-_ ]([01]?\d|2[0-4])(:00)?\s*", str(cell))
    return match and Stamp(month=int(match[1]), minutes=60 * int(match[2]))
