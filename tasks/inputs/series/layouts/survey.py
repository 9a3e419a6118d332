"""The columns of a table that hold dates, times or their parts, parsed once for all the recognisers."""

import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

from models.errors import LmvError, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.layouts.times import says_ending
from tasks.inputs.series.preamble import Preamble
from tasks.inputs.series.stamps import MONTH_NUMBER, Stamp, parse_serial, parse_stamp
from tasks.inputs.tabular.notation import as_text, is_number, tidy
from tasks.inputs.tabular.table import Table

NAMES_A_TIME = re.compile(r"date|time|stamp|epoch|datum|zeit|period|^utc$|^ts$")
NOT_THE_TIME = re.compile(r"publish|updat|creat|evaluat|issu|modif|forecastat|revis|insert|load(ed)?at")
NOT_A_CLOCK = re.compile(r"duration|length|offset|zone|^tz$")
IN_UTC = re.compile(r"(?<!o)utc|(?<!m)gmt")
PARTS = {
    "year": re.compile(r"year|yr|jahr"),
    "month": re.compile(r"month|mo|mon|monat"),
    "day": re.compile(r"day|dy|dayofmonth|tag"),
    "hour": re.compile(
        r"(opr|delivery|trading|market)?(hour|hr|he|hb|h|stunde|heure|hora|ora)(of(the)?(day|year)|end(ing)?|beginning|start(ing)?|index|number)?(\(.*\)|\[.*\]|[ecmp][sp]t|utc|gmt)?"
    ),
    "minute": re.compile(r"minute|min"),
    "period": re.compile(
        r"(settlement|sett|trading|delivery|dispatch|time|read(ing)?)?-?"
        r"(period[eo]?|interval|half-?hour|quarter(-?hour)?|slot|block|viertelstunde)(of(the)?day|number|num|no\.?|id|index)?"
        r"|sp|tp|hh|qh|isp|ptu"
    ),
}

Column = list[Stamp | None]


def whole(cell: Any) -> int | None:
    """Parse a whole number or a month's name. A mark after it, as on a repeated hour, is dropped."""
    text = tidy(cell)
    match = re.fullmatch(r"(?:he|h)?(\d{1,5})(?:[.,]0+|[*xab]|dst)?", text)
    return int(match[1]) if match else MONTH_NUMBER.get(text[:3]) if text.isalpha() else None


class TimeColumns:
    def __init__(self, table: Table, spec: Dataset, preamble: Preamble, others: set[int], across: bool) -> None:
        """`others` are columns known to hold something else. With `across`, headers may be times."""
        self.table, self.preamble, self.may_be_across = table, preamble, across
        self.chosen = [table.find(name) for name in ((spec.time,) if isinstance(spec.time, str) else spec.time)]
        self.positions = self.chosen or [at for at in range(len(table.headers)) if at not in others]
        with_stamps = {at: stamps for at in self.positions if (stamps := self._stamps(at))}
        self.dated = {
            at: stamps for at, stamps in with_stamps.items() if any(stamp and stamp.has_date for stamp in stamps)
        }
        self.clocks = {
            at: stamps
            for at, stamps in with_stamps.items()
            if at not in self.dated and not NOT_A_CLOCK.search(tidy(table.headers[at]))
        }
        self.timed = {
            at: stamps for at, stamps in self.dated.items() if any(stamp and stamp.minutes for stamp in stamps)
        }
        self.parts = {
            part: at
            for at in reversed(self.positions)
            for part, pattern in PARTS.items()
            if at not in with_stamps
            and pattern.fullmatch(tidy(table.headers[at]))
            and whole(table.rows[len(table.rows) // 2][at]) is not None
        }
        self.used = {*with_stamps, *self.parts.values()}

    def named(self, *positions: int) -> str:
        return listing(f"`{self.table.headers[at]}`" for at in positions)

    def parsed(self, position: int, parse: Callable[[Any], Any] = whole) -> list[Any]:
        cells = self.table.column(position)
        known = {cell: parse(cell) for cell in set(cells)}
        return [known[cell] for cell in cells]

    def _stamps(self, position: int) -> Column | None:
        """Return the column's stamps if most of its cells are dates or times, and else None."""
        rows = self.table.rows
        cells = [row[position] for row in rows[:: max(1, len(rows) // 40)] if as_text(row[position])]
        named = NAMES_A_TIME.search(tidy(self.table.headers[position]))
        if not named and all(
            is_number(cell) and not re.fullmatch(r"\d+\.\d+\.\d+", as_text(cell)) for cell in cells[:5]
        ):
            return None
        for parse in (parse_stamp, parse_serial) if named else (parse_stamp,):
            enough = 0.9 if is_number(cells[0] if cells else "") else 0.5
            if sum(parse(cell) is not None for cell in cells) > enough * len(cells):
                return self.parsed(position, parse)
        return None

    def in_utc(self, position: int) -> bool:
        return bool(IN_UTC.search(tidy(self.table.headers[position])))

    def is_bookkeeping(self, position: int) -> bool:
        """Say whether a column holds when its row was published or changed, and not the time of its value."""
        return position not in self.chosen and bool(NOT_THE_TIME.search(tidy(self.table.headers[position])))

    def best(self, columns: dict[int, Column]) -> int:
        """Prefer a column with a zone of its own, then one that gives beginnings."""

        def rank(position: int) -> tuple[bool, ...]:
            ending, first = says_ending(self.table.headers[position]), next(filter(None, columns[position]))
            absolute = first.offset is not None or self.in_utc(position)
            if self.preamble.station_offset is not None:  # its months are cut by the local clock
                absolute = not absolute
            return not self.is_bookkeeping(position), absolute, not ending, ending is False, first.year is not None

        best = max(columns, key=rank)
        rivals = [at for at in columns if rank(at) == rank(best) and columns[at] != columns[best]]
        if rivals and not all(
            (stamp and stamp.offset is not None) for at in (best, *rivals) for stamp in columns[at][:1]
        ):
            raise LmvError(
                f"{self.table.name} has times in {self.named(best, *rivals)}. Name the one to use with `time`."
            )
        return best

    def days(self, beside_timestamps: bool = False) -> tuple[Column, list[int], str] | None:
        """Return the date of each row, the columns that give it, and their description for the parse report."""
        dated = {at: stamps for at, stamps in self.dated.items() if beside_timestamps or at not in self.timed}
        if dated:
            best = self.best(dated)
            return dated[best], [best], f"dates in {self.named(best)}"
        if {"month", "day"} <= self.parts.keys():
            years, months, days = (
                self.parsed(self.parts[part]) if part in self.parts else [None] * len(self.table.rows)
                for part in ("year", "month", "day")
            )
            columns = [self.parts[part] for part in ("year", "month", "day") if part in self.parts]
            stamps = [Stamp(*ymd) if ymd[1] and ymd[2] else None for ymd in zip(years, months, days, strict=True)]
            return stamps, columns, f"dates in {self.named(*columns)}"
        if self.day_in_title and not self.dated and "month" not in self.parts:
            return [self.day_in_title] * len(self.table.rows), [], "the date in a title"
        return None

    @cached_property
    def day_in_title(self) -> Stamp | None:
        days = {
            stamp
            for title in self.table.titles
            if (stamp := parse_stamp(title.split(": ")[-1]))
            and stamp.year
            and not stamp.minutes
            and not re.search(r"(?i)creat|generat|export|print|updat|publi", title)
        }
        return days.pop() if len(days) == 1 and len(self.table.rows) < 8760 else None
