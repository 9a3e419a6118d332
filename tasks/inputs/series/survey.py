"""A first look at a series' table: what the lines above it say, and which columns hold times, numbers or labels."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from models.arrays import IntArray
from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.stamps import MONTH_NUMBER, Stamps, as_stamps, from_parts, parse_serial, parse_stamp
from tasks.inputs.tabular.notation import as_text, filled, is_blank, is_number, is_status, tidy, to_number, words_of
from tasks.inputs.tabular.table import NotHere, Table

# These patterns match whole headers, without their case, spaces and underscores.
PARTS = {
    "year": re.compile(r"year|yr|jahr"),
    "month": re.compile(r"month|mo|mon|monat"),
    "day": re.compile(r"day|dy|dayofmonth|tag"),
    "hour": re.compile(
        r"(opr|delivery|trading|market)?(hour|hr|he|hb|h|stunde|heure|hora|ora)"
        r"(of(the)?(day|year)|end(ing)?|beginning|start(ing)?|index|number)?(\(.*\)|\[.*\]|[ecmp][sp]t|utc|gmt)?"
    ),
    "minute": re.compile(r"minute|min"),
    "period": re.compile(
        r"(settlement|sett|trading|delivery|dispatch|time|read(ing)?)?-?"
        r"(period[eo]?|interval|half-?hour|quarter(-?hour)?|slot|block|viertelstunde)"
        r"(of(the)?day|number|num|no\.?|id|index)?|sp|tp|hh|qh|isp|ptu"
    ),
}
ZONE_KEY = re.compile(
    r".*(timezone|zeitzone)(name|id|offset|code)?(\(.*\))?|tz(name|id|offset)?|(utc|gmt)offset(\(.*\))?"
)
REPEAT_FLAG = re.compile(r"dstflag|repeatedhourflag")
UNIT_KEY = re.compile(r"(eng(ineering)?|measurement|read(ing)?|value|data)?(units?|uom|einheit)(ofmeasure(ment)?)?")
QUALITY = re.compile(r"(data|read(ing)?|value)?(quality|status|validity)(flag|code)?")
COUNTER = re.compile(rf"|index|unnamed:0|indexlevel0|time|{PARTS['hour'].pattern}")
ASIDE = re.compile(  # it only comments on a row, and does not tell which series the row belongs to
    r"notes?|comments?|remarks?|annotations?|questionable|substituted|annotated|(week)?day(ofweek|name)?|"
    rf"{QUALITY.pattern}|{ZONE_KEY.pattern}|{REPEAT_FLAG.pattern}"
)
MOST_LABELS = 5
FEWEST_KEYS = 3  # in a row of names, above a row of their values
# These match any part of a header.
NAMES_A_TIME = re.compile(r"date|time|stamp|epoch|datum|zeit|period|^utc$|^ts$")
BOOKKEEPING = re.compile(r"publish|updat|creat|evaluat|issu|modif|forecastat|revis|insert|load(ed)?at")
WHEN_MADE = re.compile(r"(?i)creat|generat|export|print|updat|publi")
NOT_A_CLOCK = re.compile(r"duration|length|offset|zone|^tz$")
IN_UTC = re.compile(r"(?<!o)utc|(?<!m)gmt")
BEGINNING = re.compile(r"(?<![a-z])(from|von|hb)(?![a-z])|begin|start|anfang")
ENDING = re.compile(
    r"(?<![a-z])(end|ending|ende|he|hb?e|to|bis|until)(?![a-z])|hourend|endtime|enddate|timeend|intervalend|periodend"
)


def numeric_columns(table: Table, used: Collection[int], or_empty: bool = False) -> list[int]:
    """Return the columns that mostly hold numbers, but for those in `used` and those that count the rows."""
    numeric, sample = [], table.sample(50)
    for at, key in enumerate(table.keys):
        if at not in used and not (COUNTER.fullmatch(key) and len(table.keys) > 1) and not ZONE_KEY.fullmatch(key):
            cells = [row[at] for row in sample if not (is_blank(row[at]) or is_status(row[at]))]
            if sum(map(is_number, cells)) > len(cells) / 2 or (or_empty and not cells and not ASIDE.fullmatch(key)):
                numeric.append(at)
    return numeric


def only_column(table: Table, numeric: list[int]) -> int:
    """Return the only column of numbers. In a Green Button table, that is the usage beside its cost."""
    if not numeric:
        raise NotHere(f"{table.name} has no column of numbers. Name one with `column`.")
    first, *others = (table.keys[at] for at in numeric)
    if others and not (first.startswith("usage") and others == ["cost"]):
        choices = listing((f"`{table.headers[at]}`" for at in numeric), 16)
        raise LmvError(f"{table.name} has numbers in {choices}. Choose one with `column`.")
    return numeric[0]


def varying_labels(table: Table, used: Collection[int]) -> list[str]:
    """Return the columns of text that vary, among which a `where` may have to choose."""
    return [
        table.headers[at]
        for at, key in enumerate(table.keys)
        if at not in used and not ASIDE.fullmatch(key)
        if not is_number(table.rows[0][at]) or re.search(r"(id|number|no\.?|meter|tag)$", key)
        if len(set(table.column(at))) > 1
    ][:MOST_LABELS]


class Preamble:
    """What the lines above a table say of it."""

    def __init__(self, table: Table) -> None:
        self.facts: dict[str, str] = {}  # by tidy name, from `name,value`, `name: value`, or a row above a row
        paired = set()
        for number, (names, values) in enumerate(pairwise(table.above)):
            wide = min(len(filled(names)), len(filled(values))) >= FEWEST_KEYS
            if wide and not any(map(is_number, names)) and any(map(is_number, values)):
                self.facts |= {tidy(name): as_text(value) for name, value in zip(names, values, strict=False)}
                paired |= {number, number + 1}
        others = [filled(row) for number, row in enumerate(table.above) if number not in paired]
        for cells in others:
            if len(cells) == 2 or (len(cells) > 2 and cells[0].endswith(":")):
                self.facts.setdefault(tidy(cells[0].strip("#:= ")), cells[1])
            for part in (part for cell in cells for part in re.split(r" / |; ", cell)):
                if match := re.fullmatch(r"[#\s]*([^\d:=]{2,40})[:=]\s*(.+)", part):
                    self.facts.setdefault(tidy(match[1]), match[2])
        self.lines = [" ".join(cells) for cells in others]
        self.station_offset = _station_offset(table)
        # A weather file gives its place. Its months may come from different years.
        self.is_weather = self.station_offset is not None or {"latitude", "longitude"} <= self.facts.keys()

    @property
    def says_ending(self) -> bool | None:
        text = " ".join([*self.lines, *self.facts.values()]).lower()
        if re.search(r"(hours?|interval|period)[- ]ending|end of (the )?(period|interval|hour)", text):
            return True
        if re.search(r"(beginning|start|middle) of (the )?(period|interval|hour)", text):
            return False
        return True if self.station_offset is not None else None


def _station_offset(table: Table) -> float | None:
    """TMY3 and SolarAnywhere begin with a station: number, name, state, zone, latitude, longitude and height."""
    cells = table.above[0][3:7] if len(table.above) == 1 else []
    if len(cells) < 4 or not all(map(is_number, [table.above[0][0], *cells])):
        return None
    offset, latitude, longitude, _ = (to_number(as_text(cell).replace(",", "."), ".") or 0.0 for cell in cells)
    return offset if abs(offset) <= 14 and abs(latitude) <= 90 and abs(longitude / 15 - offset) < 4 else None


@dataclass
class Times:
    """The time of each row, or its date or its time of day alone, as some columns give it."""

    evidence: str  # the layout and its columns, in words
    columns: list[int]  # the one that may state a zone is first
    stamps: Stamps
    ending: bool | None = None  # as far as the headers say
    paired: bool = False  # both ends of each interval are given
    numbered: bool = False  # hours or periods are whole numbers
    across: list[int] = field(default_factory=list)  # the columns of values, if their headers are times
    of_headers: dict[str, Any] = field(default_factory=dict)  # the fields of a stamp that those headers give
    warnings: list[str] = field(default_factory=list)

    def on(self, days: "Times") -> "Times":
        """Return these times of day on the dates of `days`."""
        stamps, date = self.stamps.copy(), ["year", "month", "day", "mark"]
        stamps[date], stamps.known = days.stamps[date], stamps.known & days.stamps.known
        evidence = f"{days.evidence}, with {self.evidence}"
        return replace(self, evidence=evidence, columns=self.columns + days.columns, stamps=stamps)


def says_ending(header: str) -> bool | None:
    words = words_of(header).lower()
    return False if BEGINNING.search(words) else True if ENDING.search(words) else None


def whole_number(cell: Any) -> int:
    """Parse a whole number or a month's name, or return -1. A mark after it, as on a repeated hour, is dropped."""
    text = tidy(cell)
    match = re.fullmatch(r"(?:he|h)?(\d{1,5})(?:[.,]0+|[*xab]|dst)?", text)
    return int(match[1]) if match else MONTH_NUMBER.get(text[:3], -1) if text.isalpha() else -1


class Survey:
    """The columns that hold dates, times or their parts. Each is parsed once for all the layouts."""

    def __init__(self, table: Table, spec: Dataset, others: set[int], across: bool) -> None:
        """`others` are columns that are known to hold something else. With `across`, headers may be times."""
        self.table, self.spec, self.preamble, self.may_be_across = table, spec, Preamble(table), across
        self.chosen = [table.find(name) for name in ((spec.time,) if isinstance(spec.time, str) else spec.time)]
        self.positions = self.chosen or [at for at in range(len(table.headers)) if at not in others]
        self.stamps = {at: self.parsed(at, parse, as_stamps) for at in self.positions if (parse := self._parser(at))}
        self.dated = [at for at, stamps in self.stamps.items() if stamps.month.any()]
        self.timestamps = [at for at in self.dated if self.stamps[at].minutes.any()]
        self.clocks = [at for at in self.stamps if at not in self.dated and not NOT_A_CLOCK.search(table.keys[at])]
        middle = table.rows[len(table.rows) // 2]
        self.parts = {
            part: at
            for at in reversed(self.positions)
            for part, pattern in PARTS.items()
            if at not in self.stamps and pattern.fullmatch(table.keys[at]) and whole_number(middle[at]) >= 0
        }
        self.used = {*self.stamps, *self.parts.values()}

    def _parser(self, position: int) -> Callable[[Any], Any] | None:
        """Return the function that parses most of a column's cells as times, if there is one."""
        cells = [row[position] for row in self.table.sample(40) if as_text(row[position])]
        is_named = NAMES_A_TIME.search(self.table.keys[position])
        if not is_named and all(is_number(cell) and as_text(cell).count(".") != 2 for cell in cells[:5]):
            return None
        enough = len(cells) * (0.9 if cells and is_number(cells[0]) else 0.5)
        parsers = (parse_stamp, parse_serial) if is_named else (parse_stamp,)
        return next((parse for parse in parsers if sum(parse(cell) is not None for cell in cells) > enough), None)

    def parsed(self, position: int, parse: Callable[[Any], Any], as_array: Callable[[Any], Any] = np.array) -> Any:
        """Return what `parse` makes of each cell of a column, calling it once for each distinct cell."""
        distinct: dict[Any, int] = {}
        codes = [distinct.setdefault(cell, len(distinct)) for cell in self.table.column(position)]
        return as_array([parse(cell) for cell in distinct]).take(codes)

    def part(self, name: str) -> IntArray:
        """Return the numbers in the column of years, hours or the like, with -1 where a row has none."""
        return self.parsed(self.parts[name], whole_number)

    def named(self, *positions: int) -> str:
        return listing(f"`{self.table.headers[at]}`" for at in positions)

    def times(self, what: str, columns: list[int], stamps: Stamps, **facts: Any) -> Times:
        facts = {"ending": says_ending(self.table.headers[columns[0]])} | facts
        return Times(f"{what} in {self.named(*columns)}", columns, stamps, **facts)

    def in_utc(self, position: int) -> bool:
        return bool(IN_UTC.search(self.table.keys[position]))

    def is_bookkeeping(self, position: int) -> bool:
        """Say whether a column holds when its row was published or changed, and not the time of its value."""
        return position not in self.chosen and bool(BOOKKEEPING.search(self.table.keys[position]))

    def best(self, what: str, columns: list[int]) -> Times:
        """Choose among columns of one kind: first one with a zone of its own, then one that gives beginnings."""

        def rank(position: int) -> tuple[bool, ...]:
            ending, first = says_ending(self.table.headers[position]), first_known(self.stamps[position])
            is_absolute = first.has_offset or self.in_utc(position)
            if self.preamble.station_offset is not None:  # a weather station's months are cut by the local clock
                is_absolute = not is_absolute
            return not self.is_bookkeeping(position), is_absolute, not ending, ending is False, first.year > 0

        best = max(columns, key=rank) if columns[1:] else columns[0]
        rivals = [at for at in columns if at != best and rank(at) == rank(best)]
        rivals = [at for at in rivals if (self.stamps[at] != self.stamps[best]).any()]
        if rivals and not all(self.stamps[at].has_offset[0] for at in (best, *rivals)):
            columns_named = self.named(best, *rivals)
            raise LmvError(f"{self.table.name} has times in {columns_named}. Name the one to use with `time`.")
        return self.times(what, [best], self.stamps[best].copy())

    def days(self, of_timestamps: bool = False) -> Times | None:
        """Return the date of each row, from a column of dates, from their parts, or from a title."""
        if dated := [at for at in self.dated if of_timestamps or at not in self.timestamps]:
            return self.best("dates", dated)
        if {"month", "day"} <= self.parts.keys():
            parts = {name: self.part(name).clip(0) for name in ("year", "month", "day") if name in self.parts}
            stamps = from_parts((parts["month"] > 0) & (parts["day"] > 0), **parts)
            return self.times("dates", [self.parts[name] for name in parts], stamps)
        dates = {parse_stamp(title.split(": ")[-1]) for title in self.table.titles if not WHEN_MADE.search(title)}
        days = as_stamps(date for date in dates if date and date.year and not date.minutes)
        if len(days) == 1 and len(self.table.rows) < 8760 and not self.dated and "month" not in self.parts:
            return Times("the date in a title", [], days.repeat(len(self.table.rows)))
        return None


def first_known(stamps: Stamps) -> Any:
    return stamps[stamps.known.argmax()]
