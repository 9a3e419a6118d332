"""Finding the table in a sheet by the shape of its rows: its header below any titles, and its data."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from itertools import chain, compress, count, islice, pairwise
from re import Pattern
from statistics import mode
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs import limits
from tasks.inputs.tabular.notation import (
    Row,
    as_text,
    decimal_mark,
    filled,
    is_blank,
    is_number,
    is_status,
    spaced,
    tidy,
    to_number,
)
from tasks.inputs.tabular.sheets import HEAD_ROWS, Sheet

TIME = re.compile(r"\d+[-/.:]\d+[-/.:\s\dTZ+]*([ap]\.?m\.?)?", re.IGNORECASE)
MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
DATE = re.compile(
    rf"'?([a-z]{{3,9}}\.?,? )?(\d{{1,4}}([-/.]) ?\d\d?\3 ?\d{{2,4}}|\d{{4}}[-/.年]\d\d?[-/.月]\d|"
    r"\d\d?[-/]\d\d? +\d\d?:\d\d|"
    rf"\d\d?[-. /]*{MONTH}[-, /]*\d\d|{MONTH}[- ]*\d\d?[-, ]+\d\d|(19|20)\d{{6}}[ T:_]\d\d)",
    re.IGNORECASE,
)
NAMES_A_TIME = re.compile(r"date|time|datum|zeit")
UNIT = re.compile(r"(?i)\W*([kmg]?(wh?|varh?|vah?)|.*/[km]wh|w/m\^?[2²]|(°|deg) ?[cf]|amps?|[$€£])\W*")
FEWEST_LABELS = 12  # numbers that count up evenly, to be taken for the names of hours or months
MOST_CHOICES = 2000
NOT_CHOSEN = "not chosen by `where`"


def is_date(cell: Any) -> bool:
    """Say whether a cell is a date. A day of 1900 is none, as a workbook gives the label 24:00 in that way."""
    return cell.year > 1901 if isinstance(cell, date) else isinstance(cell, str) and bool(DATE.match(cell.strip()))


def is_datum(cell: Any) -> bool:
    if not isinstance(cell, str):
        return not isinstance(cell, bool) and not is_blank(cell)
    return is_number(cell) or is_date(cell) or bool(TIME.fullmatch(cell.strip()))


def _counts_up(row: Row) -> bool:
    """Say whether a row holds labels such as 1 to 24, or 00:15 to 24:00."""
    data = [as_text(cell) for cell in row if is_datum(cell)]
    if len(data) < FEWEST_LABELS:
        return False
    if all(":" in text for text in data):
        return len(set(data)) > 0.9 * len(data)
    numbers = [int(text) for text in data if text.isdecimal()]
    steps = [after - before for before, after in pairwise(numbers)]
    return len(numbers) == len(data) and numbers[0] <= 1 and steps.count(1) >= len(steps) - 2


class _Head:
    """The first rows of a sheet, and the shape that most of its rows of data have."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.shapes = [{at: is_date(cell) for at, cell in enumerate(row) if is_datum(cell)} for row in rows]
        sizes = [len(filled(row)) for row in rows]
        usual = mode([size for size, shape in zip(sizes, self.shapes, strict=True) if shape] or [1])
        self.wide = [number for number, size in enumerate(sizes) if size >= max(1, usual - 1, min(usual, 2))]
        shapes = [tuple(self.shapes[number].items()) for number in reversed(self.wide) if self.shapes[number]]
        self.shape = dict(mode(shapes or [()]))

    def is_data(self, number: int) -> bool:
        return number >= 0 and bool(self.shape) and self.shapes[number].items() >= self.shape.items()

    def could_be_header(self, number: int) -> bool:
        """A header has no date. It is all words, has a word above numbers or dates, or counts the hours."""
        row, shape = self.rows[number], self.shapes[number]
        words = [at for at, cell in enumerate(row) if not (at in shape or is_blank(cell) or is_status(cell))]
        if any(shape.values()) or not shape:
            return bool(words) and not shape
        if _counts_up(row):
            return not any(_counts_up(self.rows[earlier]) for earlier in self.wide if earlier < number)
        named = [at for at in words if at in self.shape]
        if any(self.shape[at] or NAMES_A_TIME.search(tidy(row[at])) for at in named):
            return True
        below_words = number - 1 in self.wide and not self.shapes[number - 1]
        return bool(named) and not below_words and all(as_text(row[at]).isdecimal() for at in shape)

    def header_row(self, is_header: Callable[[set[str]], bool] | None) -> int | None:
        """Return the first row that `is_header` accepts; else the last row of names above the data; else None."""
        rows, headers = self.rows, [number for number in self.wide if self.could_be_header(number)]
        named = [number for number in self.wide if is_header and is_header(set(map(tidy, rows[number])))]
        if fitting := [at for at in named if at in headers] or [at for at in named if not self.shapes[at]]:
            return fitting[0]
        if not (data := [number for number in self.wide if number not in headers]):
            return headers[0] if headers else None
        # Words straight below rows of data interrupt the table; they do not begin it.
        above = [
            number
            for number in headers
            if number < data[len(data) // 2]
            and not (self.is_data(number - 1) and (self.is_data(number - 2) or any(self.shape.values())))
        ]
        if not above:
            return None
        last = next(number for number in above if rows[number] == rows[above[-1]])
        return last - 1 if last - 1 in above and _is_units(filled(rows[last]), rows[last - 1]) else last


def _is_units(cells: list[str], above: Row) -> bool:
    """Say whether a row gives the units of the names above it, and is not itself a header such as `time,kW`."""
    if not any(map(UNIT.fullmatch, cells)) or any(len(text) > 8 for text in cells[1:]):
        return False
    names_time, above_does = (any(NAMES_A_TIME.search(tidy(cell)) for cell in row) for row in (cells, above))
    return not names_time or above_does or len(set(cells)) < len(cells)


class NotHere(LmvError):
    """This sheet does not hold what is sought. Another of the same file may."""


@dataclass
class Table:
    name: str
    above: list[Row]  # the rows above the header, but for empty ones
    headers: list[str]
    subheaders: list[str]  # a row of words straight below them, which may give units or a zone; or else all empty
    separator: str | None = None
    rows: list[Row] = field(default_factory=list)  # each as wide as the header
    lines: list[int] = field(default_factory=list)  # where each row is in the file
    dropped: Counter[str] = field(default_factory=Counter)  # rows below the header, by the reason

    @cached_property
    def keys(self) -> list[str]:
        """Return the headers without their case, spaces and underscores."""
        return [tidy(header) for header in self.headers]

    @property
    def titles(self) -> list[str]:
        return [" ".join(filled(row)) for row in self.above]

    def find(self, header: str) -> int:
        exact = [at for at, text in enumerate(self.headers) if text == header.strip()]
        if not (positions := exact or [at for at, key in enumerate(self.keys) if key == tidy(header)]):
            raise NotHere(f"{self.name} has no column `{header}`. {suggestion(header, filter(None, self.headers))}")
        if any(self.column(other) != self.column(positions[0]) for other in positions[1:]):
            raise LmvError(f"{self.name} has {len(positions)} columns called `{header}`. Rename all but one.")
        return positions[0]

    def position(self, key: Pattern[str], but: Sequence[int] = ()) -> int | None:
        """Return the first column whose tidy header matches, if there is one besides those in `but`."""
        return next((at for at, text in enumerate(self.keys) if key.fullmatch(text) and at not in but), None)

    def column(self, position: int) -> list[Any]:
        return [row[position] for row in self.rows]

    def sample(self, size: int) -> list[Row]:
        """Return at least so many rows, evenly spread."""
        return self.rows[:: max(1, len(self.rows) // size)]

    def keep(self, wanted: Sequence[bool], others: str = "notes") -> None:
        """Keep only the wanted rows, and count the rest as dropped for the reason `others`."""
        self.dropped[others] += len(wanted) - sum(wanted)
        self.rows, self.lines = list(compress(self.rows, wanted)), list(compress(self.lines, wanted))

    def numbers(
        self, position: int, decimal: str | None, otherwise: Callable[[Any, int, str], float] | None = None
    ) -> list[float]:
        """Return a column's numbers, NaN where blank. `otherwise` is given any other text, its count and its place."""
        cells, where = self.column(position), f"{self.name}, column `{self.headers[position]}`"
        distinct = Counter(cells)
        decimal = decimal or decimal_mark(distinct, self.separator, where, chain.from_iterable(self.rows[:HEAD_ROWS]))
        values: dict[Any, Any] = {cell: to_number(cell, decimal) for cell in distinct}
        for cell, line in zip(cells, self.lines, strict=True) if None in values.values() else ():
            if values[cell] is None and otherwise:
                values[cell] = otherwise(cell, distinct[cell], f"{where}, row {line}")
            elif values[cell] is None:
                text = as_text(cell)[:40]
                raise LmvError(f"{where}, row {line}: `{text}` is not a number. Correct it, or leave it empty.")
        return [values[cell] for cell in cells]


class TableReader:
    """Finds a sheet's header, and then reads the rows that have the values in `where`."""

    def __init__(
        self,
        sheet: Sheet,
        is_header: Callable[[set[str]], bool] | None = None,
        where: Mapping[str, Any] | None = None,
        lines: Iterable[int] = (),
    ) -> None:
        """`is_header` is given a row's tidy cells. `lines` number the rows, if some of the file's were left out."""
        if sheet.markup is not None:
            raise NotHere(f"{sheet.name} is XML or a web page, not a table. Save it as CSV.")
        numbered = zip(lines or count(1), sheet.rows, strict=False)
        first = dict(islice(numbered, HEAD_ROWS))
        if not any(map(filled, rows := list(first.values()))):
            raise NotHere(f"{sheet.name} is empty. Download or save it again.")
        if (start := _Head(rows).header_row(is_header)) is None:  # its columns go by their number
            start, self.header_line, headers = 0, 0, [str(number + 1) for number in range(max(map(len, rows)))]
        else:
            self.header_line, headers = list(first)[start], [*map(spaced, rows[start])]
        self.sheet, self.where = sheet, where or {}
        self.head = head = Table(
            sheet.name, [*filter(filled, rows[:start])], headers, [""] * len(headers), sheet.separator
        )
        self.wanted = {head.find(column): spaced(value).casefold() for column, value in self.where.items()}
        self._seen: dict[int, dict[Any, bool]] = {position: {} for position in self.wanted}
        self.first = {line: row for line, row in first.items() if line > self.header_line}  # as the sheet gave them
        if fitted := dict(self.fitted(self.first.items())):
            head.lines, head.rows = list(fitted), list(fitted.values())
            if not any(is_datum(cell) or is_status(cell) for cell in head.rows[0]):
                head.subheaders = [*map(as_text, head.rows[0])]
        self.rows = chain(fitted.items(), self.fitted(numbered))  # with their lines, whatever `where` says

    def fitted(self, rows: Iterable[tuple[int, Row]]) -> Iterator[tuple[int, Row]]:
        """Yield each row with its line, as wide as the header. Empty rows and repeated headers are dropped."""
        headers, width = self.head.headers, len(self.head.headers)
        for line, row in rows:
            if len(row) != width:
                if filled(row[width:]) and any(map(is_datum, row[:width])) and is_datum(filled(row[width:])[0]):
                    raise LmvError(
                        f"{self.sheet.name}, row {line} has a value under no header. "
                        "Put quotes around numbers that hold a comma."
                    )
                row = [*row[:width], *[""] * (width - len(row))]
            if not any(map(as_text, row)):
                self.head.dropped["empty"] += 1
            elif self.header_line and all(map(str.__eq__, map(spaced, row), headers)):
                self.head.dropped["repeating the header"] += 1
            else:
                yield line, row

    def matches(self, position: int, cell: Any) -> bool:
        """Say whether a cell is what `where` asks for, and remember it so that an error can suggest it."""
        seen = self._seen[position]
        if (match := seen.get(cell)) is None:
            match = spaced(cell).casefold() == self.wanted[position]
            if match or len(seen) < MOST_CHOICES:
                seen[cell] = match
        return match

    def no_rows(self) -> NotHere:
        """Return the error for a table of which no row is left."""
        name = self.sheet.name
        for (column, value), seen in zip(self.where.items(), self._seen.values(), strict=False):
            if seen and not any(seen.values()):
                return NotHere(f"{name}: no row has {column} `{value}`. {suggestion(str(value), map(as_text, seen))}")
        if wanted := listing(f"{key} `{value}`" for key, value in self.where.items()):
            return NotHere(f"{name}: no row has all of {wanted}. Correct `where`.")
        return NotHere(f"{name} has a header but no rows. Download or save it again.")

    def read(self) -> Table:
        limits.refuse_size(self.sheet.name, self.sheet.size)
        table = replace(self.head, rows=[], lines=[])
        for line, row in self.rows:
            matches = [self.matches(position, row[position]) for position in self.wanted]  # each learns its choices
            if all(matches):
                table.rows.append(row)
                table.lines.append(line)
            else:
                table.dropped[NOT_CHOSEN] += 1
        if not table.rows:
            raise self.no_rows()
        return table


def read_table(sheet: Sheet, is_header: Callable[[set[str]], bool] | None = None) -> Table:
    return TableReader(sheet, is_header).read()
