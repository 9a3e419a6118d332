"""The time zone that a file states, in a header, a title or a cell."""

import re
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
US_NAMES = {"EASTERN": "E", "CENTRAL": "C", "MOUNTAIN": "M", "PACIFIC": "P"}
EUROPE = {"CET": "Europe/Brussels", "MEZ": "Europe/Berlin", "EET": "Europe/Athens", "WET": "Europe/Lisbon"}
MONTH_FIRST_ZONES = (
    *US.values(),
    "America/Phoenix",
    "America/Detroit",
    "America/Anchorage",
    "Pacific/Honolulu",
    "US/",
    "America/Indiana",
    "America/Boise",
    "EST",
    "MST",
)
SEASONS = (datetime(2020, 1, 15), datetime(2020, 7, 15))
ABOUT_THE_FILE = re.compile(
    r"\d:\d\d(?!\))|generated|created|exported|printed|downloaded|updated|retrieved", re.IGNORECASE
)


def fixed(hours: float) -> tzinfo:
    return timezone(timedelta(hours=hours))


def stated_zone(text: str) -> tzinfo | None:
    regions = "America|Europe|Asia|Africa|Australia|Pacific|Atlantic|Indian|US|Canada"
    named = re.search(rf"\b(?:(?:{regions})(?:/[A-Za-z_-]+)+|Etc/GMT[-+]\d+|[ECMP]ST\d[ECMP]DT)", text)
    if named and _is_zone(named[0]):
        return ZoneInfo(named[0])
    words = words_of(text).upper()
    if us := re.search(rf"\b({'|'.join(US_NAMES)}) TIME \(US", words):  # as Windows names them, after an offset
        return ZoneInfo(US[US_NAMES[us[1]]])
    if offset := re.search(r"\b(?:UTC|GMT) ?([-+−])(\d\d?)(?::?(\d\d)|(\.\d+))?\b", words):
        hours = int(offset[2]) + int(offset[3] or 0) / 60 + float(offset[4] or 0)
        return fixed(hours if offset[1] == "+" else -hours) if hours <= 14 else None
    if us := re.search(r"\b([ECMP])(?:PT|ST ?/ ?\1DT|DT ?/ ?\1ST)\b|(?:^|[(\[])([ECMP])T(?:$|[)\]])", words):
        return ZoneInfo(US[us[1] or us[2]])
    if us := re.search(rf"\b({'|'.join(US_NAMES)}) (STANDARD |PREVAILING )?TIME\b", words):
        letter = US_NAMES[us[1]]
        return fixed(OFFSET_HOURS[f"{letter}ST"]) if us[2] == "STANDARD " else ZoneInfo(US[letter])
    if re.search(r"\b(GMT ?/ ?BST|BST ?/ ?GMT)\b", words):
        return ZoneInfo("Europe/London")
    if european := re.search(rf"\b({'|'.join(EUROPE)})\b", words):
        return ZoneInfo(EUROPE[european[1]])
    short = re.search(r"\b(UTC|GMT|[ECMPH]ST|A[EW]ST|AKST|NZST|JST|KST|SAST|SGT|HKT)\b", words)
    if not short:
        short = re.search(r"\b(UTC|GMT)(?=DATE|TIME|HOUR|INT)|(?<=TIME|DATE|TAMP|HOUR)(UTC|GMT)\b", words)
    return fixed(OFFSET_HOURS[short[0]]) if short else None


def named_zone(text: str) -> tzinfo | None:
    """Parse text that must be a zone, and so may be a bare offset or a bare name such as Central."""
    if offset := re.fullmatch(r"([-+−]?)(\d\d?)(?::?([0-5]\d)(?::00)?|[.,](\d+))?", text):
        hours = int(offset[2]) + int(offset[3] or 0) / 60 + float(f"0.{offset[4] or 0}")
        return fixed(-hours if offset[1] in ("-", "−") else hours) if hours <= 14 else None
    name = text.upper().removeprefix("US ").replace(" DAYLIGHT TIME", "")
    if letter := US_NAMES.get(name) or (name[0] if re.fullmatch(r"[ECMP]DT", name) else None):
        return ZoneInfo(US[letter])
    return stated_zone(text) or (fixed(OFFSET_HOURS[name]) if name in OFFSET_HOURS else None)


def same_clock(first: tzinfo, other: tzinfo) -> bool:
    return all(first.utcoffset(moment) == other.utcoffset(moment) for moment in SEASONS)


def zone_in_titles(titles: list[str]) -> tzinfo | None:
    """Return the zone that a title states, ignoring lines on when the file was made and words such as "est"."""
    for title in titles:
        capitals = re.sub(r"\b[A-Za-z][a-z]{2}\b", "", title)
        if not ABOUT_THE_FILE.search(re.sub(r"(UTC|GMT) ?[-+][\d:]+", "", title)) and (zone := stated_zone(capitals)):
            return zone
    return None


def _is_zone(name: str) -> bool:
    try:
        return bool(ZoneInfo(name))
    except (KeyError, ValueError, OSError):
        return False


def standard_offset(zone: tzinfo, year: int) -> timedelta:
    """Return the zone's offset from UTC without daylight saving."""
    return min(datetime(year, month, 15, tzinfo=zone).utcoffset() or timedelta() for month in (1, 7))
