"""Deciding, from all the dates of a dataset together, whether they are day-first or month-first."""

from datetime import date

from models.errors import LmvError
from tasks.inputs.series.stamps import Stamp
from tasks.inputs.series.zones import MONTH_FIRST_ZONES

COMMON_YEAR, LEAP_YEAR = 2001, 2000  # stand in where no year is written


def day_of(stamp: Stamp, day_first: bool, year: int | None = None) -> date:
    month, day = (stamp.day, stamp.month) if day_first and stamp.mark else (stamp.month, stamp.day)
    return date(year or stamp.year or LEAP_YEAR, month or 0, day or 0)


def _span_days(stamps: set[Stamp], day_first: bool) -> int | None:
    try:
        days = [day_of(stamp, day_first) for stamp in stamps]
    except ValueError:
        return None
    return (max(days) - min(days)).days + 1


def is_day_first(name: str, stamps: list[Stamp], stated: str | None, zone: str, study_zone: str) -> bool:
    """Take the stated order of day and month; else the only valid one, the one with no gap, or the local custom."""
    if not (days := {Stamp(*stamp[:4]) for stamp in set(stamps)}):
        return False
    open_to_doubt = sorted(
        (day for day in days if day.mark and day.month != day.day), key=lambda day: (day.year or 0, day[1:3])
    )
    orders = [stated == "day_first"] if stated else [False, True] if open_to_doubt else [False]
    spans = {order: span for order in orders if (span := _span_days(days, order))}
    if not spans:
        wrong = [next(day for day in days if not _span_days({day}, order)) for order in orders]
        raise LmvError(
            f"{name}: {' and '.join(dict.fromkeys(map(_written, wrong)))} cannot be read as dates in one order. "
            "Correct them, or `date_order`."
        )
    unbroken = [order for order, span in spans.items() if span == len(days)]
    if len(spans) == 1 or len(unbroken) == 1:
        return next(iter(spans)) if len(spans) == 1 else unbroken[0]
    if all(day.mark == "." for day in open_to_doubt):
        return True
    place = study_zone if zone.startswith("UTC-") else zone  # an offset that the file states names no country
    if place.startswith(MONTH_FIRST_ZONES) and all(day.mark == "/" for day in open_to_doubt):
        return False
    raise LmvError(
        f"{name}: {_written(open_to_doubt[0])} may be day-first or month-first. "
        "Set `date_order` to day_first or month_first."
    )


def _written(day: Stamp) -> str:
    parts = (day.month, day.day, day.year) if day.mark else (day.year, day.month, day.day)
    return f"`{(day.mark or '-').join(f'{part:02}' for part in parts if part)}`"
