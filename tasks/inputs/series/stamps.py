"""What one cell says about time. Whether its date is day-first is left for the whole column to decide."""

import re
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

from tasks.inputs.series.zones import OFFSET_HOURS
from tasks.inputs.tabular.notation import as_text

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
EXCEL_EPOCH = datetime(1899, 12, 30)


class Stamp(NamedTuple):
    year: int | None = None
    month: int | None = None  # while `mark` is set, these two are in the order written, and may be swapped
    day: int | None = None
    mark: str = ""
    minutes: int | None = None  # since midnight; 1440 for 24:00
    offset: int | None = None  # minutes ahead of UTC
    length: int | None = None  # minutes, if the cell gives an interval
    seconds: float = 0.0  # beyond `minutes`, which is rounded; so from -30 to 30

    @property
    def has_date(self) -> bool:
        return self.month is not None


def parse_stamp(cell: Any) -> Stamp | None:
    """Parse a date, a time of day, both, or an interval. Anything else, such as a bare number, gives None."""
    if isinstance(cell, datetime):
        minutes, seconds = _to_the_minute(cell.hour, cell.minute, cell.second + cell.microsecond / 1e6)
        day, ahead = cell.date() + timedelta(days=minutes // 1440), cell.utcoffset()
        offset = None if ahead is None else ahead // timedelta(minutes=1)
        return Stamp(day.year, day.month, day.day, minutes=minutes % 1440, offset=offset, seconds=seconds)
    if isinstance(cell, date):
        return Stamp(cell.year, cell.month, cell.day)
    if isinstance(cell, time):
        minutes, seconds = _to_the_minute(cell.hour, cell.minute, cell.second)
        return Stamp(minutes=minutes, seconds=seconds)
    if isinstance(cell, timedelta):
        return Stamp(minutes=round(cell.total_seconds() / 60))
    text = " ".join(as_text(cell).lower().split()).lstrip("'")
    if not 3 <= len(text) <= 90:
        return None
    first, *rest = re.split(
        r" (?:-|–|to|bis) |(?<=^\d\d:\d\d)[-–](?=\d\d:\d\d$)|(?<=^\d:\d\d)[-–]|(?<=[\dz])/(?=\d{4}-\d\d-)", text
    )
    start = _single(first)
    if not rest or start is None:
        return start
    end = _single(rest[0])
    if end is None or end.minutes is None or start.minutes is None:
        return None
    minutes = end.minutes - start.minutes
    minutes += minutes % 5 == 4  # it ends with its last minute, as in 00:00 to 00:14
    if minutes % 1440 == 0 and start.has_date and end.has_date and start[:3] != end[:3]:
        return start._replace(length=1440)
    # An interval across a clock change reads an hour long or short.
    return start._replace(length=minutes % 60 or (60 if minutes % 1440 <= 120 else 1440))


def parse_serial(cell: Any) -> Stamp | None:
    """Parse a number as Unix time, in seconds or finer, or as a spreadsheet's day number."""
    try:
        number = float(as_text(cell).replace(",", "."))
    except ValueError:
        return None
    if 20_000 < number < 80_000:
        return parse_stamp(EXCEL_EPOCH + timedelta(days=number))
    seconds = next((number / unit for unit in (1, 1e3, 1e6, 1e9) if 3e8 < number / unit < 4e9), None)
    stamp = None if seconds is None else parse_stamp(datetime(1970, 1, 1) + timedelta(seconds=seconds))
    return stamp and stamp._replace(offset=0)


def _to_the_minute(hour: int, minute: int, second: float) -> tuple[int, float]:
    """Return the nearest minute since midnight, and the seconds beyond it."""
    return 60 * hour + minute + round(second / 60), second - 60 * round(second / 60)


def _single(text: str) -> Stamp | None:
    text = WEEKDAY.sub("", text)
    for pattern in DATES:
        if match := pattern.match(text):
            stamp, rest = _date(match.groupdict()), text[match.end() :].lstrip("t,:_ ")
            if stamp and rest:
                stamp = _with_time(stamp, rest)
            if stamp:
                return stamp
    return _with_time(Stamp(), text) if re.match(r"\d\d?([ab]?:\d\d| ?[ap]\.?m)", text) else None


def _date(parts: dict[str, str | None]) -> Stamp | None:
    month, day, year, mark = (parts.get(name) or "" for name in ("month", "day", "year", "mark"))
    number = int(month) if month.isdigit() else MONTH_NUMBER.get(month[:4]) or MONTH_NUMBER[month[:3]]
    if not (1 <= (min(number, int(day)) if mark else number) <= 12 and 1 <= int(day) <= 31 and number <= 31):
        return None
    century = 0 if not year or len(year) == 4 else 2000 if int(year) < 70 else 1900
    return Stamp(century + int(year) if year else None, number, int(day), mark)


def _with_time(stamp: Stamp, text: str) -> Stamp | None:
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
    return stamp._replace(minutes=minutes, offset=offset, seconds=seconds)
