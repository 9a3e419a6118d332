"""The time zone that a file states, in a header, a title or a cell."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

OFFSET_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "JST": 9, "HST": -10},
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
ABOUT_THE_FILE = re.compile(
    r"\d:\d\d(?!\))|generated|created|exported|printed|downloaded|updated|retrieved", re.IGNORECASE
)


def fixed(hours: float) -> tzinfo:
    return timezone(timedelta(hours=hours))


def stated_zone(text: str) -> tzinfo | None:
    if (named := re.search(r"\b(?:America|Europe|Asia|Africa|Australia|Pacific)/[A-Za-z_]+", text)) and _is_zone(
        named[0]
    ):
        return ZoneInfo(named[0])
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text).upper()
    if offset := re.search(r"\b(?:UTC|GMT) ?([-+])(\d\d?):?(\d\d)?\b", words):
        return fixed(float(offset[1] + "1") * (int(offset[2]) + int(offset[3] or 0) / 60))
    if us := re.search(r"\b([ECMP])(?:PT|ST ?/ ?\1DT|DT ?/ ?\1ST)\b", words):
        return ZoneInfo(US[us[1]])
    if us := re.search(rf"\b({'|'.join(US_NAMES)}) (STANDARD |PREVAILING )?TIME\b", words):
        letter = US_NAMES[us[1]]
        return fixed(OFFSET_HOURS[f"{letter}ST"]) if us[2] == "STANDARD " else ZoneInfo(US[letter])
    if european := re.search(rf"\b({'|'.join(EUROPE)})\b", words):
        return ZoneInfo(EUROPE[european[1]])
    short = re.search(r"\b(UTC|GMT|[ECMPH]ST|AEST|JST)\b", words)
    return fixed(OFFSET_HOURS[short[1]]) if short else None


def zone_in_titles(titles: list[str]) -> tzinfo | None:
    """A line that says when the file was made tells nothing of its rows. Nor does a word such as "est"."""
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
    """The zone's offset without daylight saving."""
    return min(datetime(year, month, 15, tzinfo=zone).utcoffset() or timedelta() for month in (1, 7))
