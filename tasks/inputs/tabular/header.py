"""Telling a table's header from the titles above it and the data below. Standard library only."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import date
from itertools import pairwise
from typing import Any

from tasks.inputs.tabular.notation import Row, as_text, filled, is_blank, is_number, is_status, tidy

TIME = re.compile(r"\d+[-/.:]\d+[-/.:\s\dTZ+]*([ap]\.?m\.?)?", re.IGNORECASE)
MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
DATE = re.compile(
    rf"'?([a-z]{{3,9}}\.?,? )?(\d{{1,4}}([-/.]) ?\d\d?\3 ?\d{{2,4}}|\d{{4}}[-/.年]\d\d?[-/.月]\d|"
    r"\d\d?[-/]\d\d? +\d\d?:\d\d|"
    rf"\d\d?[-. /]*{MONTH}[-, /]*\d\d|{MONTH}[- ]*\d\d?[-, ]+\d\d|(19|20)\d{{6}}[ T:_]\d\d)",
    re.IGNORECASE,
)
NAMES_A_TIME = re.compile(r"date|time|datum|zeit")
UNIT = re.compile(r"(?i)\W*([kmg]?(wh?|varh?|vah?)|.*/[km]wh|w/m\^?[2²]|(°|deg) ?[cf]|amps?)\W*")
FEWEST_LABELS = 12  # numbers that count up evenly, to be taken for the names of hours or months


def is_date(cell: Any) -> bool:
    """Say whether a cell is a date. A day of 1900 is none, as a workbook gives the label 24:00 in that way."""
    return cell.year > 1901 if isinstance(cell, date) else isinstance(cell, str) and bool(DATE.match(cell.strip()))


def is_datum(cell: Any) -> bool:
    if not isinstance(cell, str):
        return not isinstance(cell, bool) and not is_blank(cell)
    return is_number(cell) or is_date(cell) or bool(TIME.fullmatch(cell.strip()))


def _is_word(cell: Any) -> bool:
    return not (is_blank(cell) or is_datum(cell) or is_status(cell))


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
        widths = Counter(size for size, shape in zip(sizes, self.shapes, strict=True) if shape)
        usual = widths.most_common(1)[0][0] if widths else 1
        self.wide = [number for number, size in enumerate(sizes) if size >= max(1, usual - 1, min(usual, 2))]
        shapes = Counter(tuple(self.shapes[number].items()) for number in reversed(self.wide) if self.shapes[number])
        self.shape = dict(shapes.most_common(1)[0][0]) if shapes else {}

    def is_data(self, number: int) -> bool:
        return number >= 0 and bool(self.shape) and self.shapes[number].items() >= self.shape.items()

    def could_be_header(self, number: int) -> bool:
        """A header has no date. It is all words, has a word above numbers or dates, or counts the hours."""
        row, shape = self.rows[number], self.shapes[number]
        if any(shape.values()):
            return False
        if not shape:
            return any(map(_is_word, row))
        if _counts_up(row):
            return not any(_counts_up(self.rows[earlier]) for earlier in self.wide if earlier < number)
        named = [at for at in self.shape if at < len(row) and _is_word(row[at])]
        if any(self.shape[at] or NAMES_A_TIME.search(tidy(row[at])) for at in named):
            return True
        below_words = number - 1 in self.wide and not self.shapes[number - 1]
        return bool(named) and not below_words and all(as_text(row[at]).isdecimal() for at in shape)

    def names_the_time(self, number: int) -> bool:
        return any(NAMES_A_TIME.search(tidy(cell)) for cell in self.rows[number])


def header_row(rows: list[Row], is_header: Callable[[set[str]], bool] | None) -> int | None:
    """Return the first row that `is_header` accepts; else the last row of names above the data; else None."""
    head = _Head(rows)
    headers = [number for number in head.wide if head.could_be_header(number)]
    if is_header and (named := [number for number in head.wide if is_header(set(map(tidy, rows[number])))]):
        fitting = [number for number in named if number in headers]
        fitting += [number for number in named if not head.is_data(number) and not any(map(is_datum, rows[number]))]
        if fitting:
            return fitting[0]
    data = [number for number in head.wide if number not in headers]
    if not data:
        return headers[0] if headers else None
    # Words straight below rows of data interrupt the table; they do not begin it.
    above = [
        number
        for number in headers
        if number < data[len(data) // 2]
        and not (head.is_data(number - 1) and (head.is_data(number - 2) or any(head.shape.values())))
    ]
    if not above:
        return None
    last = next(number for number in above if rows[number] == rows[above[-1]])
    if last - 1 in above and _is_units(head, last):
        return last - 1
    return last


def _is_units(head: _Head, number: int) -> bool:
    """Say whether a row gives the units of the names above it, and is not itself a header such as `time,kW`."""
    cells = filled(head.rows[number])
    if not any(map(UNIT.fullmatch, cells)) or any(len(text) > 8 for text in cells[1:]):
        return False
    return not head.names_the_time(number) or head.names_the_time(number - 1) or len(set(cells)) < len(cells)
