"""Profiles that give one day for each month: 288 values."""

import re
from collections import Counter
from typing import Any

from tasks.inputs.series.layouts.by_column import time_labels
from tasks.inputs.series.layouts.survey import Column, TimeColumns, whole
from tasks.inputs.series.layouts.times import Times, says_ending
from tasks.inputs.series.stamps import MONTH, Stamp
from tasks.inputs.tabular.notation import tidy

MOST_KINDS_OF_DAY = 7  # more rows than this for a month's hour are the days themselves
OVERSTATES = (
    "gives one day for each month, which is repeated on every day of that month. If those are peak days, this "
    "overstates the hours of need and the energy, though not the peak."
)


def month_and_hour(survey: TimeColumns) -> Times | None:
    """Recognise a table with a row for each month and hour."""
    if survey.dated or "day" in survey.parts:
        return None
    headers = survey.table.headers
    if joined := [at for at in survey.positions if re.fullmatch(r"month\W?h(ou)?r", tidy(headers[at]))]:
        times = Times(f"months and hours in {survey.named(joined[0])}", joined[:1], survey.parsed(joined[0], _joined))
        times.numbered = True
    elif "month" in survey.parts and (hours := _hours(survey)):
        times, at = hours, survey.parts["month"]
        times.stamps = [
            hour._replace(month=month) if hour and month and month <= 12 else None
            for hour, month in zip(times.stamps, survey.parsed(at), strict=True)
        ]
        times.evidence, times.columns = f"months in {survey.named(at)}, with {times.evidence}", [*times.columns, at]
    else:
        return None
    counts = Counter(filter(None, times.stamps))
    return _monthly(times) if counts and max(counts.values()) <= MOST_KINDS_OF_DAY else None


def month_in_each_row(survey: TimeColumns) -> Times | None:
    if survey.dated or "day" in survey.parts or len(survey.table.rows) > 12 * MOST_KINDS_OF_DAY + 2:
        return None
    named = [at for at in survey.positions if re.fullmatch(MONTH, tidy(survey.table.rows[0][at]))]
    at = survey.parts.get("month", named[0] if named else None)
    if at is None or not (times := time_labels(survey)):
        return None
    times.stamps = [Stamp(month=month) if month and month <= 12 else None for month in survey.parsed(at)]
    times.evidence, times.columns = f"months in {survey.named(at)}, with the hours in {times.evidence}", [at]
    return _monthly(times)


def month_in_each_column(survey: TimeColumns) -> Times | None:
    headers = survey.table.headers
    months = {
        at: whole(header.rstrip(".")) for at, header in enumerate(headers) if header[:3].isalpha() or header.isdigit()
    }
    months = {at: month for at, month in months.items() if month}
    if survey.dated or not survey.may_be_across or list(months.values()) != list(range(1, 13)):
        return None
    if len(survey.table.rows) > 100 or not (times := _hours(survey)):
        return None
    times.across = {at: Stamp(month=month) for at, month in months.items()}
    times.evidence = f"a column for each month, with {times.evidence}"
    return _monthly(times)


def _hours(survey: TimeColumns) -> Times | None:
    stamps: Column
    if survey.clocks:
        at = survey.best(survey.clocks)
        stamps = survey.clocks[at]
    elif "hour" in survey.parts:
        at = survey.parts["hour"]
        stamps = [None if hour is None else Stamp(minutes=60 * hour) for hour in survey.parsed(at)]
    else:
        return None
    if any(stamp and (stamp.minutes or 0) > 24 * 60 for stamp in stamps):
        return None
    ending = says_ending(survey.table.headers[at])
    return Times(f"the hours in {survey.named(at)}", [at], stamps, ending, numbered=not survey.clocks)


def _joined(cell: Any) -> Stamp | None:
    """Parse a month and an hour in one cell, such as 07_18 for six in the evening in July."""
    match = re.fullmatch(r"\s*(\d\d?)[-_ ](\d\d?)(:00)?\s*", str(cell))
    valid = match and 1 <= int(match[1]) <= 12 and int(match[2]) <= 24
    return Stamp(month=int(match[1]), minutes=60 * int(match[2])) if match and valid else None


def _monthly(times: Times) -> Times:
    times.monthly = True
    times.warnings.append(OVERSTATES)
    return times
