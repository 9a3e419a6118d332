"""Dates and times as files write them. Whether dates are day-first is decided from all of a dataset's together."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray
from models.errors import LmvError
from tasks.inputs.series.period import LEAP_YEAR
from tasks.inputs.series.zones import MONTH_FIRST_ZONES, OFFSET_HOURS
from tasks.inputs.tabular.notation import as_text, spaced

DAY = 1440  # minutes
MONTHS = "jan|jän feb|fév mar|mär|mrz apr|avr|abr may|mai jun|juin jul|juil aug|aoû|ago sep oct|okt nov dec|dez|déc|dic"
MONTH_NUMBER = {name: number for number, names in enumerate(MONTHS.split(), 1) for name in names.split("|")}
MONTH = rf"(?:{'|'.join(MONTH_NUMBER)})[^\W\d]*\.?"
WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
DATES = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?",
        r"(?P<month>\d\d?)(?P<mark>[-/.]) ?(?P<day>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d(?![\d:]))",
        r"(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
        rf"(?P<day>\d\d?)[-. /]*(?P<month>{MONTH})(?:[-, /]*(?P<year>\d{{4}}|\d\d(?=$|:\d\d:\d\d:| )))?",
        rf"(?P<month>{MONTH})[- ]*(?P<day>\d\d?)(?:[-, ]+(?P<year>\d{{4}}))?",
        r"(?P<month>\d\d?)(?P<mark>[-/])(?P<day>\d\d?)(?=$|\s)",
        r"(?P<month>\d\d?)(?P<mark>\.)(?P<day>\d\d?)\.(?=$|\s)",
    )
]
CLOCK = (  # 2A:00 and 2B:00 are the two hours that the clock shows alike
    r"(?P<h>\d\d?)(?:(?:[ab]?:|[.h])?(?P<m>\d\d)(?:[:.]?(?P<s>\d\d(?:[.,]\d+)?))?)? ?(?P<half>[ap]\.?m\.?)?(?: ?uhr)?"
)
ZONE = (
    rf" ?\(?(?P<name>{'|'.join(OFFSET_HOURS).lower()})? ?(?:(?P<sign>[-+])(?P<oh>\d\d?):?(?P<om>\d\d)?)?\)?(?:\[.*\])?"
)
TIME = re.compile(CLOCK + ZONE)
BETWEEN_ENDS = re.compile(
    r" (?:-|–|to|bis) |(?<=^\d\d:\d\d)[-–](?=\d\d:\d\d$)|(?<=^\d:\d\d)[-–]|(?<=[\dz])/(?=\d{4}-\d\d-)"
)
EXCEL_EPOCH, UNIX_EPOCH = datetime(1899, 12, 30), datetime(1970, 1, 1)


class Stamp(NamedTuple):
    """What a row says about its time. A part that it does not give is 0.

    No library's datetime can hold this: the year may be lacking, the day and month may be swapped, and 24:00 is kept.
    """

    year: int = 0
    month: int = 0
    day: int = 0
    mark: str = ""  # that between month and day, if they are in the order written and may have to be swapped
    minutes: int = 0  # since midnight, rounded; 1440 for 24:00
    seconds: float = 0.0  # beyond `minutes`, so from -30 to 30
    length: int = 0  # in minutes, if both ends of an interval are given
    offset: int = 0  # minutes ahead of UTC
    has_offset: bool = False
    fold: bool = False  # it is marked as the second of two times that the clock shows alike
    known: bool = True  # false for a row with no time


Stamps = Any  # a NumPy record array with the fields of Stamp
RECORD = np.dtype((np.record, [(name, "U1" if kind is str else kind) for name, kind in Stamp.__annotations__.items()]))


def as_stamps(stamps: Iterable[Stamp | None]) -> Stamps:
    return np.array([stamp or Stamp(known=False) for stamp in stamps], RECORD).view(np.recarray)


def from_parts(known: BoolArray, **parts: Any) -> Stamps:
    """Return stamps with these fields, for the rows whose time is known."""
    stamps = np.zeros(len(known), RECORD).view(np.recarray)
    for name, values in (parts | {"known": known}).items():
        stamps[name] = np.where(known, values, 0)
    return stamps


def joined(parts: Iterable[Stamps]) -> Stamps:
    return np.concatenate([as_stamps([]), *parts], dtype=RECORD).view(np.recarray)


def parse_stamp(cell: Any) -> Stamp | None:
    """Parse a date, a time of day, both, or an interval. Anything else, such as a bare number, gives None."""
    if isinstance(cell, datetime) and cell == cell:
        minutes, seconds = _to_the_minute(cell.hour, cell.minute, cell.second + cell.microsecond / 1e6)
        day, ahead = cell.date() + timedelta(days=minutes // DAY), cell.utcoffset()
        offset = ahead // timedelta(minutes=1) if ahead else 0
        return Stamp(day.year, day.month, day.day, "", minutes % DAY, seconds, 0, offset, ahead is not None)
    if isinstance(cell, timedelta):
        return Stamp(minutes=round(cell.total_seconds() / 60))
    text = spaced(cell).lower().lstrip("'")
    if not 3 <= len(text) <= 90:
        return None
    if len(ends := BETWEEN_ENDS.split(text)) == 1:
        return _moment(text, needs_time=False)
    start, end = (_moment(part, needs_time=True) for part in ends[:2])
    if not (start and end):
        return None
    minutes = end.minutes - start.minutes
    minutes += minutes % 5 == 4  # it ends with its last minute, as in 00:00 to 00:14
    if minutes % DAY == 0 and start.month and end.month and start[:3] != end[:3]:
        return start._replace(length=DAY)
    # An interval across a clock change reads an hour long or short.
    return start._replace(length=minutes % 60 or (60 if minutes % DAY <= 120 else DAY))


def parse_serial(cell: Any) -> Stamp | None:
    """Parse a number as Unix time, in seconds or finer, or as a spreadsheet's day number."""
    try:
        number = float(as_text(cell).replace(",", "."))
    except ValueError:
        return None
    if 20_000 < number < 80_000:
        return parse_stamp(EXCEL_EPOCH + timedelta(days=number))
    seconds = next((number / unit for unit in (1, 1e3, 1e6, 1e9) if 3e8 < number / unit < 4e9), None)
    return parse_stamp(UNIX_EPOCH.replace(tzinfo=UTC) + timedelta(seconds=seconds)) if seconds else None


def _to_the_minute(hour: int, minute: int, second: float) -> tuple[int, float]:
    """Return the nearest minute since midnight, and the seconds beyond it."""
    return 60 * hour + minute + round(second / 60), second - 60 * round(second / 60)


def _moment(text: str, needs_time: bool) -> Stamp | None:
    text = WEEKDAY.sub("", text)
    for pattern in DATES:
        if (match := pattern.match(text)) and (date := _date(**match.groupdict(""))):
            if not (rest := text[match.end() :].lstrip("t,:_ ")):
                return None if needs_time else date
            if stamp := _with_time(date, rest):
                return stamp
    return _with_time(Stamp(), text) if re.match(r"\d\d?([ab]?:\d\d| ?[ap]\.?m)", text) else None


def _date(month: str, day: str, year: str = "", mark: str = "") -> Stamp | None:
    number = int(month) if month.isdigit() else MONTH_NUMBER.get(month[:4]) or MONTH_NUMBER[month[:3]]
    if not (1 <= (min(number, int(day)) if mark else number) <= 12 and 1 <= int(day) <= 31 and number <= 31):
        return None
    century = 0 if len(year) != 2 else 2000 if int(year) < 70 else 1900
    return Stamp(century + int(year or 0), number, int(day), mark)


def _with_time(date: Stamp, text: str) -> Stamp | None:
    if not (match := TIME.fullmatch(text)):
        return None
    hour, minute = int(match["h"]), int(match["m"] or 0)
    if hour > (12 if match["half"] else 25) or minute > 59:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * match["half"].startswith("p")
    offset = 60 * OFFSET_HOURS[match["name"].upper()] if match["name"] else None
    if match["sign"]:
        offset = int(match["sign"] + "1") * (60 * int(match["oh"]) + int(match["om"] or 0))
    minutes, seconds = _to_the_minute(hour, minute, float((match["s"] or "0").replace(",", ".")))
    return Stamp(*date[:4], minutes, seconds, 0, offset or 0, offset is not None)


def epoch_days(stamps: Stamps, day_first: bool, year: Any = 0) -> FloatArray:
    """Return the days since 1970, or NaN for a date that does not exist. A `year` replaces the one that is written.

    A month with no day stands for its first day.
    """
    month, day = np.where(day_first & (stamps.mark != ""), [stamps.day, stamps.month], [stamps.month, stamps.day])
    year = np.where(year, year, np.where(stamps.year, stamps.year, LEAP_YEAR))
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + np.maximum(day - 1, 0)
    return np.where((dates < months + 1) & (month <= 12), dates.astype(np.int64), np.nan)


def is_day_first(name: str, stamps: Stamps, stated: str | None, zone: str, study_zone: str) -> bool:
    """Take the stated order of day and month; else the only valid one, the one with no gap, or the local custom."""
    in_doubt = stamps[(stamps.mark != "") & (stamps.month != stamps.day)]
    orders = [stated == "day_first"] if stated else [False, True] if len(in_doubt) else [False]
    days = {order: epoch_days(stamps, order) for order in orders}
    if not (valid := [order for order in orders if not np.isnan(days[order]).any()]):
        wrong = dict.fromkeys(_written(stamps[np.isnan(days[order])][0]) for order in orders)
        raise LmvError(
            f"{name}: {' and '.join(wrong)} cannot be read as dates in one order. Correct them, or `date_order`."
        )
    unbroken = [order for order in valid if (np.diff(np.unique(days[order])) == 1).all()]
    if len(valid) == 1 or len(unbroken) == 1:
        return (unbroken or valid)[0]
    if (in_doubt.mark == ".").all():
        return True
    place = study_zone if zone.startswith("UTC-") else zone  # an offset that the file states names no country
    if place.startswith(MONTH_FIRST_ZONES) and (in_doubt.mark == "/").all():
        return False
    raise LmvError(
        f"{name}: {_written(in_doubt[epoch_days(in_doubt, False).argmin()])} may be day-first or month-first. "
        "Set `date_order` to day_first or month_first."
    )


def _written(date: Stamp) -> str:
    parts = (date.month, date.day, date.year) if date.mark else (date.year, date.month, date.day)
    return f"`{(date.mark or '-').join(f'{part:02}' for part in parts if part)}`"
