"""The layout with a row for each day, and a column for each hour or part of an hour."""

import re
from collections import Counter
from itertools import pairwise

from models.errors import LmvError
from tasks.inputs.series.layouts.survey import TimeColumns
from tasks.inputs.series.layouts.times import DAY, Times, periods_a_day, says_ending
from tasks.inputs.series.stamps import Stamp
from tasks.inputs.tabular.notation import tidy

LABEL = re.compile(
    r"(?P<word>[^\W\d]*[-#.(]?)(?P<number>\d{1,4})(?::(?P<minute>\d\d)(?::00)?)?(?P<half>[ap]m)?"
    r"(?P<until>(?:[-–]|to)\d\d?(?::\d\d)?(?:[ap]m)?)?(?:[*xab]|dst|\(?(?P<unit>[km]?wh?)\))?\)?"
)
NAMES_AN_INTERVAL = re.compile(
    r"(|h|he|hb|hr|hh|hour(ending|beginning)?|halfhour|p|sp|tp|per|period|q|qh|quarter|i|int|interval(ending|end)?|"
    r"intervalvalue|read(ing)?|v|val|value|t|time|[km]wh?|usage|load|stunde)[-#.(]?"
)
WORKBOOK_MIDNIGHT = re.compile(r"1 day, 0:00|1900-01-01( 00:00:00)?$|1899-12-31( 00:00:00)?$")
FEWEST_COLUMNS = 23


def time_labels(survey: TimeColumns) -> Times | None:
    """Recognise headers that are the times of a day. The caller adds the date of each row."""
    labels = {}
    for at, header in enumerate(survey.table.headers):
        match = LABEL.fullmatch("24:00" if WORKBOOK_MIDNIGHT.match(header) else tidy(header))
        if match and NAMES_AN_INTERVAL.fullmatch(match["word"]):
            labels[at] = match
    if not survey.may_be_across or len(labels) < FEWEST_COLUMNS:
        return None
    first, second, *_, last = labels
    numbers = [int(match["number"]) for match in labels.values()]
    headers = survey.table.headers
    times = Times(f"the columns `{headers[first]}` to `{headers[last]}`", [], [])
    times.ending = says_ending(re.sub(r"\d", " ", headers[second])) if not labels[second]["until"] else None
    times.paired = bool(labels[second]["until"])
    length = None
    if labels[second]["minute"] or labels[second]["half"]:
        minutes = [_minutes(match) for match in labels.values()]
    elif max(numbers) >= 2300:  # 1330 for half past one
        minutes = [number // 100 * 60 + number % 100 for number in numbers]
    elif max(numbers) <= 25:
        minutes, times.numbered = [60 * number for number in numbers], True
    elif count := periods_a_day(max(numbers) + (0 in numbers)):
        length = DAY // count
        minutes = [(number - (0 not in numbers)) * length for number in numbers]
        times.numbered = times.periods = times.paired = True
    else:
        raise LmvError(
            f"{survey.table.name} has columns numbered up to {max(numbers)}, which are not the 24, 48, 96, 144 or 288 "
            "periods of a day. Head them with their times, such as 00:30; or choose one with `column`."
        )
    if len({match["word"] for match in labels.values()}) > 1 and max(Counter(minutes).values()) > 1:
        raise LmvError(f"{survey.table.name} has several sets of columns for the hours of a day. Save each apart.")
    if minutes[0] > 0 and 0 in minutes[FEWEST_COLUMNS - 1 :]:  # 1:00 AM ... 11:00 PM, 12:00 AM
        minutes = [minute or DAY for minute in minutes]
    elif minutes[0] == minutes[-1] == 0 and all(before < after for before, after in pairwise(minutes[:-1])):
        minutes[-1] = DAY
    times.across = {at: Stamp(minutes=minute, length=length) for at, minute in zip(labels, minutes, strict=True)}
    return times


def _minutes(label: re.Match[str]) -> int:
    hour = int(label["number"]) % 12 + 12 * (label["half"] == "pm") if label["half"] else int(label["number"])
    return 60 * hour + int(label["minute"] or 0)


def day_in_each_row(survey: TimeColumns) -> Times | None:
    if any(len({stamp.minutes for stamp in stamps if stamp}) > 2 for stamps in survey.timed.values()):
        return None  # the rows are hours, so numbered columns are something else
    if not (days := survey.days(beside_timestamps=True)) or not (times := time_labels(survey)):
        return None
    times.stamps, times.columns, evidence = days
    times.evidence = f"{evidence}, with the times of day in {times.evidence}"
    return times
