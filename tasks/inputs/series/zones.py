"""Time zones as people write them, in a header, a title or a cell."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from tasks.inputs.tabular.notation import words_of

OFFSET_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "JST": 9, "HST": -10, "AKST": -9, "AKDT": -8},
    **{"AWST": 8, "NZST": 12, "NZDT": 13, "KST": 9, "SAST": 2, "SGT": 8, "HKT": 8},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
US = {"E": "America/New_York", "C": "America/Chicago", "M": "America/Denver", "P": "America/Los_Angeles"}
US_NAMES = "EASTERN|CENTRAL|MOUNTAIN|PACIFIC"
EUROPE = {"CET": "Europe/Brussels", "MEZ": "Europe/Berlin", "EET": "Europe/Athens", "WET": "Europe/Lisbon"}
OTHER_US_PLACES = ("Phoenix", "Detroit", "Anchorage", "Indiana", "Boise")
MONTH_FIRST_ZONES = (*US.values(), *map("America/{}".format, OTHER_US_PLACES), "Pacific/Honolulu", "US/", "EST", "MST")
REGIONS = "America|Europe|Asia|Africa|Australia|Pacific|Atlantic|Indian|US|Canada"
IANA_NAME = re.compile(rf"\b(?:(?:{REGIONS})(?:/[A-Za-z_-]+)+|Etc/GMT[-+]\d+|[ECMP]ST\d[ECMP]DT)")
WINTER_AND_SUMMER = (datetime(2020, 1, 15), datetime(2020, 7, 15))


def fixed(hours: float) -> tzinfo:
    return timezone(timedelta(hours=hours))


def abbreviated(name: str) -> tzinfo | None:
    """Return the fixed offset that a name such as EDT stands for."""
    return fixed(OFFSET_HOURS[name.upper()]) if name.upper() in OFFSET_HOURS else None


def standard_offset(zone: tzinfo, year: int) -> timedelta:
    """Return the zone's offset from UTC without daylight saving."""
    return min(zone.utcoffset(day.replace(year=year)) or timedelta() for day in WINTER_AND_SUMMER)


def same_clock(first: tzinfo, other: tzinfo) -> bool:
    return all(first.utcoffset(day) == other.utcoffset(day) for day in WINTER_AND_SUMMER)


def zone_in(text: str) -> tzinfo | None:
    """Return the zone that a header or a title mentions. The more exact ways to name one are tried first."""
    if name := IANA_NAME.search(text):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name[0])
    words = words_of(text).upper()
    if us := re.search(rf"\b({US_NAMES}) TIME \(US", words):  # as Windows names them, after an offset
        return ZoneInfo(US[us[1][0]])
    if offset := re.search(r"\b(?:UTC|GMT) ?([-+−])(\d\d?)(?::?(\d\d)|\.(\d+))?\b", words):
        return _of_offset(*offset.groups("0"))
    if us := re.search(r"\b([ECMP])(?:PT|ST ?/ ?\1DT|DT ?/ ?\1ST)\b|(?:^|[(\[])([ECMP])T(?:$|[)\]])", words):
        return ZoneInfo(US[us[1] or us[2]])
    if us := re.search(rf"\b({US_NAMES}) (?:(STANDARD )|PREVAILING )?TIME\b", words):
        return abbreviated(f"{us[1][0]}ST") if us[2] else ZoneInfo(US[us[1][0]])
    if re.search(r"\b(GMT ?/ ?BST|BST ?/ ?GMT)\b", words):
        return ZoneInfo("Europe/London")
    if european := re.search(rf"\b({'|'.join(EUROPE)})\b", words):
        return ZoneInfo(EUROPE[european[1]])
    if short := re.search(r"\b(UTC|GMT|[ECMPH]ST|A[EW]ST|AKST|NZST|JST|KST|SAST|SGT|HKT)\b", words):
        return abbreviated(short[0])
    joined = re.search(r"\b(UTC|GMT)(DATE|TIME|HOUR|INT)|(TIME|DATE|TAMP|HOUR)(UTC|GMT)\b", words)
    return fixed(0) if joined else None


def parse_zone(text: str) -> tzinfo | None:
    """Parse text that must be a zone, and so may be a bare offset or a bare name such as Central."""
    if offset := re.fullmatch(r"([-+−]?)(\d\d?)(?::?([0-5]\d)(?::00)?|[.,](\d+))?", text):
        return _of_offset(*offset.groups("0"))
    name = text.upper().removeprefix("US ").replace(" DAYLIGHT TIME", "")
    if re.fullmatch(f"{US_NAMES}|[ECMP]DT", name):
        return ZoneInfo(US[name[0]])
    return zone_in(text) or abbreviated(name)


def _of_offset(sign: str, hours: str, minutes: str, decimals: str) -> tzinfo | None:
    size = float(f"{hours}.{decimals}") + int(minutes) / 60
    return fixed(-size if sign in ("-", "−") else size) if size <= 14 else None
