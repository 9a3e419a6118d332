"""Which columns of a table give its times, and what they say."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any

from models.errors import LmvError, listing
from tasks.inputs.catalog.schema import Dataset
from tasks.inputs.series.stamps import MONTH_NUMBER, Stamp, parse_serial, parse_stamp
from tasks.inputs.series.zones import OFFSET_HOURS, stated_zone, zone_in_titles
from tasks.inputs.tabular.notation import as_text, is_number, tidy
from tasks.inputs.tabular.table import Table

NAMES_A_TIME = re.compile(r"date|time|stamp|epoch|datum|zeit|period|^utc$|^ts$")
ENDING = re.compile(
    r"(?<![a-z])(end|ending|ende|he|hb?e|to|bis|until)(?![a-z])|hourend|endtime|enddate|timeend|intervalend|periodend"
)
BEGINNING = re.compile(r"(?<![a-z])(from|von|hb)(?![a-z])|begin|start|anfang")
NOT_THE_TIME = re.compile(r"publish|updat|creat|evaluat|issu|modif|forecastat|revis|insert|load(ed)?at")
PARTS = {
    "year": re.compile(r"year|yr|jahr"),
    "month": re.compile(r"month|mo|mon|monat"),
    "day": re.compile(r"day|dy|dayofmonth|tag"),
    "hour": re.compile(
        r"(opr|delivery|trading|market)?(hour|hr|he|hb|h|stunde|heure|hora|ora)(of(the)?(day|year)|end(ing)?|beginning|start(ing)?|index|number)?(\(.*\)|\[.*\]|[ecmp][sp]t|utc|gmt)?"
    ),
    "minute": re.compile(r"minute|min"),
    "quarter": re.compile(r"(delivery)?interval"),
}
HOUR_HEADER = re.compile(
    r"(?:he|hb|hr|h|hour(?:ending|beginning)?)?(\d\d?)(?::(\d\d)(?::00)?)?([ap]m)?(?:-\d\d?(?::\d\d)?)?([*xab]|dst)?"
)
REPEAT_FLAG = re.compile(r"dstflag|repeatedhourflag")


@dataclass
class Times:
    """The times of a table's rows. With `by_column`, each row is a day, and those columns are its hours."""

    stamps: list[Stamp | None]
    used: set[int]
    ending: bool | None = None  # as far as the file says
    zone: tzinfo | None = None
    certain: bool = False  # it has a column in UTC beside a local one, so no setting applies
    paired: bool = False  # it gives both ends of each interval
    numbered: bool = False  # hours are whole numbers
    repeated: list[bool] | None = None  # by row: the second of the two hours at the autumn clock change
    by_column: dict[int, int] = field(default_factory=dict)  # minutes since midnight


def _words(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header).lower()


def _says_ending(header: str) -> bool | None:
    words = _words(header)
    return False if BEGINNING.search(words) else True if ENDING.search(words) else None


def _parsed(table: Table, position: int, parse: Callable[[Any], Any]) -> list[Any]:
    cells = table.column(position)
    known = {cell: parse(cell) for cell in set(cells)}
    return [known[cell] for cell in cells]


def _stamp_columns(table: Table, positions: list[int]) -> dict[int, list[Stamp | None]]:
    """The columns in which most cells are dates or times."""
    sample, found = table.rows[:: max(1, len(table.rows) // 40)], {}
    for position in positions:
        cells = [row[position] for row in sample if as_text(row[position])]
        named = NAMES_A_TIME.search(tidy(table.headers[position]))
        if not named and all(
            is_number(cell) and not re.fullmatch(r"\d+\.\d+\.\d+", as_text(cell)) for cell in cells[:5]
        ):
            continue
        for parse in (parse_stamp, parse_serial) if named else (parse_stamp,):
            if sum(parse(cell) is not None for cell in cells) > (
                0.9 if is_number(cells[0] if cells else "") else 0.5
            ) * len(cells):
                found[position] = _parsed(table, position, parse)
                break
    return found


def _whole(cell: Any) -> int | None:
    """A whole number. A mark after it, as on a repeated hour, is dropped."""
    text = tidy(cell)
    found = re.fullmatch(r"(?:he|h)?(\d{1,5})(?:[.,]0+|[*xab]|dst)?", text)
    return int(found[1]) if found else MONTH_NUMBER.get(text[:3]) if text.isalpha() else None


def _hour_columns(table: Table) -> dict[int, int]:
    found = {}
    for position, header in enumerate(table.headers):
        if (match := HOUR_HEADER.fullmatch(tidy(header))) and int(match[1]) <= 25:
            hour = int(match[1]) % 12 + 12 * (match[3] == "pm") if match[3] else int(match[1])
            found[position] = 60 * hour + int(match[2] or 0)
        elif header.startswith("1 day, 0:00"):  # how a workbook gives 24:00
            found[position] = 1440
    return found if len(found) >= 23 else {}


def _best(table: Table, columns: dict[int, list[Stamp | None]]) -> int:
    """Prefer a column with a zone of its own, then one that gives beginnings."""

    def rank(position: int) -> tuple[bool, ...]:
        header, first = table.headers[position], next(filter(None, columns[position]))
        absolute = first.offset is not None or bool(re.search(r"utc|gmt", tidy(header)))
        return (
            not NOT_THE_TIME.search(tidy(header)),
            absolute,
            not _says_ending(header),
            _says_ending(header) is False,
            first.year is not None,
        )

    best = max(columns, key=rank)
    rivals = [position for position in columns if rank(position) == rank(best) and columns[position] != columns[best]]
    if rivals and not all(
        (stamp and stamp.offset is not None) for one in (best, *rivals) for stamp in columns[one][:1]
    ):
        names = listing(f"`{table.headers[position]}`" for position in (best, *rivals))
        raise LmvError(f"{table.name} has times in {names}. Name the one to use with `time`.")
    return best


def find_times(table: Table, spec: Dataset, values: set[int], by_column: bool) -> Times | None:
    """None if the rows have no times. `values` are columns known to hold something else."""
    chosen = (spec.time,) if isinstance(spec.time, str) else spec.time
    positions = [table.find(name) for name in chosen] or [one for one in range(len(table.headers)) if one not in values]
    hours = _hour_columns(table) if by_column else {}
    columns = _stamp_columns(table, [position for position in positions if position not in hours])
    parts = {
        part: position
        for position in reversed(positions)
        for part, pattern in PARTS.items()
        if position not in columns
        and pattern.fullmatch(tidy(table.headers[position]))
        and _whole(table.rows[len(table.rows) // 2][position]) is not None
    }
    dated = {
        position: stamps for position, stamps in columns.items() if any(stamp and stamp.has_date for stamp in stamps)
    }
    clocks = {position: stamps for position, stamps in columns.items() if position not in dated}
    full = {position: stamps for position, stamps in dated.items() if any(stamp and stamp.minutes for stamp in stamps)}
    if not full and not (hours or clocks or "hour" in parts):
        full = dated
    used = {*columns, *parts.values()}

    if full and not hours:
        best = _best(table, full)
        header = table.headers[best]
        times = Times(
            [stamp and stamp._replace(minutes=stamp.minutes or 0) for stamp in full[best]], used, _says_ending(header)
        )
        times.certain = (
            len(full) > 1
            and bool(re.search(r"utc|gmt", tidy(header)))
            and any(not re.search(r"utc|gmt", tidy(table.headers[one])) for one in full)
        )
        times.paired = times.ending is not True and any(_says_ending(table.headers[one]) for one in full)
        return _completed(table, times, [header])
    days, headers = _days(table, dated, parts)
    if days is None:
        if chosen or hours or clocks:
            raise LmvError(
                f"{table.name}: no date is found for its rows. Add a column of dates, or name it with `time`."
            )
        return None
    if hours:
        labels = [table.headers[position] for position in hours]
        times = Times(
            days,
            used | set(hours),
            _says_ending(re.sub(r"\d", " ", labels[1])),
            numbered=":" not in labels[1],
            by_column=hours,
        )
        times.paired = "-" in labels[1]
        return _completed(table, times, headers)
    return _with_clock(table, Times(days, used), clocks, parts, headers)


def _days(
    table: Table, dated: dict[int, list[Stamp | None]], parts: dict[str, int]
) -> tuple[list[Stamp | None] | None, list[str]]:
    if dated:
        best = _best(table, dated)
        return dated[best], [table.headers[best]]
    if {"month", "day"} <= parts.keys():
        years, months, days = (
            _parsed(table, parts[part], _whole) if part in parts else [None] * len(table.rows)
            for part in ("year", "month", "day")
        )
        return [Stamp(*ymd) if ymd[1] and ymd[2] else None for ymd in zip(years, months, days, strict=True)], []
    in_titles = {
        stamp
        for title in table.titles
        if (stamp := parse_stamp(title.split(": ")[-1]))
        and stamp.year
        and not stamp.minutes
        and not re.search(r"(?i)creat|generat|export|print|updat|publi", title)
    }
    return ([in_titles.pop()] * len(table.rows), []) if len(in_titles) == 1 and len(table.rows) < 8760 else (None, [])


def _with_clock(
    table: Table, times: Times, clocks: dict[int, list[Stamp | None]], parts: dict[str, int], headers: list[str]
) -> Times:
    if clocks:
        position = _best(table, clocks)
        of_day = clocks[position]
        times.paired = len(clocks) > 1 and not _says_ending(table.headers[position])
    elif "hour" in parts:
        position, times.numbered = parts["hour"], "minute" not in parts
        hours = _parsed(table, position, _whole)
        extra = [0] * len(hours)
        if "minute" in parts:
            extra = [minute or 0 for minute in _parsed(table, parts["minute"], _whole)]
        elif "quarter" in parts and (
            count := max(numbers := [one or 0 for one in _parsed(table, parts["quarter"], _whole)])
        ) in (2, 4, 12):
            from_one = 0 not in hours  # then the hour is named by its end, and so is each part of it
            extra = [(number - (count if from_one else 1)) * 60 // count for number in numbers]
            times.numbered, times.ending = False, from_one
        of_day = [
            None if hour is None or hour > 25 else Stamp(minutes=60 * hour + more)
            for hour, more in zip(hours, extra, strict=True)
        ]
    else:
        raise LmvError(f"{table.name} has dates but no hours. Use hourly data, or name the columns with `time`.")
    times.stamps = [
        day._replace(minutes=clock.minutes, offset=clock.offset, length=clock.length, twelve_hour=clock.twelve_hour)
        if day and clock
        else None
        for day, clock in zip(times.stamps, of_day, strict=True)
    ]
    times.ending = _says_ending(table.headers[position]) if times.ending is None else times.ending
    return _completed(table, times, [table.headers[position], *headers])


def _completed(table: Table, times: Times, headers: list[str]) -> Times:
    """Add what the headers, the titles and any column of zones or flags say."""
    times.zone = next(filter(None, map(stated_zone, headers)), None) or zone_in_titles(table.titles)
    times.paired = times.paired or any(stamp and stamp.length for stamp in times.stamps[:5])
    if times.ending is None and any(
        re.search(r"(?i)(hours?|interval|period)[- ]ending", title) for title in table.titles
    ):
        times.ending = True
    for position, header in enumerate(map(tidy, table.headers)):
        if REPEAT_FLAG.fullmatch(header):
            times.repeated = [tidy(cell) in ("y", "true", "1") for cell in table.column(position)]
        elif header in ("timezone", "tz", "zeitzone"):
            names = [as_text(cell).upper() for cell in table.column(position)]
            times.stamps = [
                stamp._replace(offset=60 * OFFSET_HOURS[name])
                if stamp and stamp.offset is None and name in OFFSET_HOURS
                else stamp
                for stamp, name in zip(times.stamps, names, strict=True)
            ]
            times.zone = times.zone or stated_zone(as_text(table.rows[0][position]))
    return times
