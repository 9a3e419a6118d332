"""Finding the table in a sheet: its header below any titles, and its rows. Standard library only."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs.tabular.notation import as_text, decimal_mark, is_blank, is_number, tidy, to_number
from tasks.inputs.tabular.sheets import Sheet

HEAD_ROWS = 300
MOST_CHOICES = 2000
LOOKS_LIKE_A_TIME = re.compile(r"\d+[-/.:]\d+[-/.:\s\dTZ+]*")

Row = Sequence[Any]


class NotHere(LmvError):
    """This sheet does not hold what is sought. Another of the same file may."""


@dataclass
class Table:
    name: str
    titles: list[str]  # the text above the header
    headers: list[str]
    rows: list[Row]  # each as wide as the header
    lines: list[int]  # where each row is in the file
    separator: str | None

    def find(self, header: str) -> int:
        exact = [position for position, one in enumerate(self.headers) if one == header.strip()]
        found = exact or [position for position, one in enumerate(self.headers) if tidy(one) == tidy(header)]
        if not found:
            raise NotHere(f"{self.name} has no column `{header}`. {suggestion(header, filter(None, self.headers))}")
        if any(self.column(other) != self.column(found[0]) for other in found[1:]):
            raise LmvError(f"{self.name} has {len(found)} columns called `{header}`. Rename all but one.")
        return found[0]

    def column(self, position: int) -> list[Any]:
        return [row[position] for row in self.rows]

    def keep(self, wanted: Sequence[bool]) -> None:
        self.rows = [row for row, kept in zip(self.rows, wanted, strict=True) if kept]
        self.lines = [line for line, kept in zip(self.lines, wanted, strict=True) if kept]

    def numbers(self, position: int, decimal: str | None) -> list[float]:
        """NaN where a cell is blank."""
        cells, where = self.column(position), f"{self.name}, column `{self.headers[position]}`"
        distinct = dict.fromkeys(cells)
        decimal = decimal or decimal_mark(distinct, self.separator, where, chain.from_iterable(self.rows[:HEAD_ROWS]))
        values = {cell: to_number(cell, decimal) for cell in distinct}
        for cell in (cell for cell, value in values.items() if value is None):
            line = self.lines[cells.index(cell)]
            raise LmvError(
                f"{where}, row {line}: `{as_text(cell)[:40]}` is not a number. Correct it, or leave it empty."
            )
        return [values[cell] for cell in cells]  # type: ignore[misc]


def _filled(row: Row) -> list[str]:
    return [text for text in map(as_text, row) if text]


def _is_datum(cell: Any) -> bool:
    return (
        is_number(cell) or (not isinstance(cell, str | None | bool)) or bool(LOOKS_LIKE_A_TIME.fullmatch(as_text(cell)))
    )


def _could_be_header(row: Row) -> bool:
    """All words; or a word and then numbers that only rise, which name hours or buses."""
    if row and tidy(row[0]) in ("time", "timestamp", "datetime") and not LOOKS_LIKE_A_TIME.match(as_text(row[-1])):
        return True
    data = [as_text(cell) for cell in row if not is_blank(cell) and _is_datum(cell)]
    order = [int(re.split(r"\D", text)[0] or -1) for text in data if len(text) < 20]
    return not data or (
        not _is_datum(row[0]) and len(data) > 1 and order == sorted(set(order)) and "." not in "".join(data)
    )


def _header_row(head: list[Row], is_header: Callable[[set[str]], bool] | None) -> int | None:
    widths = Counter(len(_filled(row)) for row in head if any(map(_is_datum, row)))
    usual = widths.most_common(1)[0][0] if widths else 1
    wide = [number for number, row in enumerate(head) if len(_filled(row)) >= max(1, usual - 1, min(usual, 2))]
    if is_header and (named := [number for number in wide if is_header(set(map(tidy, head[number])))]):
        return next((number for number in named if _could_be_header(head[number])), named[0])
    # Otherwise it is the last row of words above the first long run of data.
    headers = [number for number in wide if _could_be_header(head[number])]
    rest = [number for number in wide if number not in headers]
    if not rest:
        return headers[0] if headers else None
    above = [number for number in headers if number < rest[len(rest) // 2]]
    if len(above) > 1 and above[-1] - 1 == above[-2] and all(len(text) <= 8 for text in _filled(head[above[-1]])[1:]):
        units = any(re.search(r"(?i)^\W*([km]?wh?|k?varh?|.*/[km]wh)\W*$", text) for text in _filled(head[above[-1]]))
        return above[-2] if units else above[-1]
    return next(number for number in above if head[number] == head[above[-1]]) if above else None


def read_table(
    sheet: Sheet, is_header: Callable[[set[str]], bool] | None = None, where: Mapping[str, Any] | None = None
) -> Table:
    """`is_header` is given the tidy cells of a row. Only rows with the values in `where` are kept."""
    head = list(islice(sheet.rows, HEAD_ROWS))
    if not any(map(_filled, head)):
        raise NotHere(f"{sheet.name} is empty. Download or save it again.")
    start = _header_row(head, is_header)
    if start is None:  # its columns go by their number
        start, headers = -1, [str(number + 1) for number in range(max(map(len, head)))]
    else:
        headers = [" ".join(as_text(cell).split()) for cell in head[start]]
    titles = [" ".join(cells) for row in head[: max(start, 0)] if (cells := _filled(row))]
    table = Table(sheet.name, titles, headers, [], [], sheet.separator)
    filters = {table.find(column): _comparable(value) for column, value in (where or {}).items()}
    seen: dict[int, dict[Any, bool]] = {position: {} for position in filters}
    width, again = len(headers), list(head[start]) if start >= 0 else None
    for line, row in enumerate(chain(head[start + 1 :], sheet.rows), start + 2):
        if len(row) != width:
            if _filled(row[width:]) and any(map(_is_datum, row[:width])) and _is_datum(_filled(row[width:])[0]):
                raise LmvError(
                    f"{sheet.name}, row {line} has a value under no header. "
                    "Put quotes around numbers that hold a comma."
                )
            row = [*row[:width], *[""] * (width - len(row))]
        # Every filter is tried, so that each knows its choices.
        matches = [_matches(row[position], wanted, seen[position]) for position, wanted in filters.items()]
        if all(matches) and row != again and any(map(as_text, row)):
            table.rows.append(row)
            table.lines.append(line)
    if not table.rows:
        raise NotHere(_no_rows(table, where or {}, seen))
    return table


def _comparable(cell: Any) -> str:
    return " ".join(as_text(cell).split()).casefold()


def _matches(cell: Any, wanted: str, known: dict[Any, bool]) -> bool:
    match = known.get(cell)
    if match is None:
        match = _comparable(cell) == wanted
        if match or len(known) < MOST_CHOICES:
            known[cell] = match
    return match


def _no_rows(table: Table, where: Mapping[str, Any], seen: dict[int, dict[Any, bool]]) -> str:
    for (column, value), known in zip(where.items(), seen.values(), strict=False):
        if known and not any(known.values()):
            return f"{table.name}: no row has {column} `{value}`. {suggestion(str(value), map(as_text, known))}"
    if where:
        wanted = listing(f"{key} `{value}`" for key, value in where.items())
        return f"{table.name}: no row has all of {wanted}. Correct `where`."
    return f"{table.name} has a header but no rows. Download or save it again."
