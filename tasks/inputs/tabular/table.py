"""Finding the table in a sheet: its header below any titles, and its rows. Standard library only."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs import limits
from tasks.inputs.tabular.header import Row, filled, header_row, is_datum
from tasks.inputs.tabular.notation import as_text, decimal_mark, tidy, to_number
from tasks.inputs.tabular.sheets import Sheet

HEAD_ROWS = 300
MOST_CHOICES = 2000
NOT_CHOSEN = "not chosen by `where`"


class NotHere(LmvError):
    """This sheet does not hold what is sought. Another of the same file may."""


@dataclass
class Table:
    name: str
    above: list[Row]  # the rows above the header, but for empty ones
    headers: list[str]
    rows: list[Row]  # each as wide as the header
    lines: list[int]  # where each row is in the file
    separator: str | None
    header_line: int = 0  # 0 if there is no header
    dropped: Counter[str] = field(default_factory=Counter)  # rows below the header, by the reason

    @property
    def titles(self) -> list[str]:
        return [" ".join(filled(row)) for row in self.above]

    def find(self, header: str) -> int:
        exact = [position for position, text in enumerate(self.headers) if text == header.strip()]
        positions = exact or [position for position, text in enumerate(self.headers) if tidy(text) == tidy(header)]
        if not positions:
            raise NotHere(f"{self.name} has no column `{header}`. {suggestion(header, filter(None, self.headers))}")
        if any(self.column(other) != self.column(positions[0]) for other in positions[1:]):
            raise LmvError(f"{self.name} has {len(positions)} columns called `{header}`. Rename all but one.")
        return positions[0]

    def column(self, position: int) -> list[Any]:
        return [row[position] for row in self.rows]

    def keep(self, wanted: Sequence[bool], others: str = "notes") -> None:
        """Keep only the wanted rows, and count the rest as dropped for the reason `others`."""
        self.dropped[others] += len(wanted) - sum(wanted)
        self.rows = [row for row, kept in zip(self.rows, wanted, strict=True) if kept]
        self.lines = [line for line, kept in zip(self.lines, wanted, strict=True) if kept]

    def numbers(
        self, position: int, decimal: str | None, otherwise: Callable[[Any, int, str], float] | None = None
    ) -> list[float]:
        """Return a column's numbers, NaN where blank. `otherwise` is given any other text, its count and its place."""
        cells, where = self.column(position), f"{self.name}, column `{self.headers[position]}`"
        distinct = Counter(cells)
        decimal = decimal or decimal_mark(distinct, self.separator, where, chain.from_iterable(self.rows[:HEAD_ROWS]))
        values = {cell: to_number(cell, decimal) for cell in distinct}
        if words := [cell for cell, value in values.items() if value is None]:
            lines = dict(zip(reversed(cells), reversed(self.lines), strict=True))
            for cell in words:
                values[cell] = (otherwise or _refuse)(cell, distinct[cell], f"{where}, row {lines[cell]}")
        return [values[cell] for cell in cells]  # type: ignore[misc]


def _refuse(cell: Any, _: int, where: str) -> float:
    raise LmvError(f"{where}: `{as_text(cell)[:40]}` is not a number. Correct it, or leave it empty.")


def open_table(sheet: Sheet, is_header: Callable[[set[str]], bool] | None = None) -> tuple[Table, list[Row]]:
    """Return the table with no rows yet, and the rows of data that were read while its header was sought."""
    if sheet.markup is not None:
        raise NotHere(f"{sheet.name} is XML or a web page, not a table. Save it as CSV.")
    head = list(islice(sheet.rows, HEAD_ROWS))
    if not any(map(filled, head)):
        raise NotHere(f"{sheet.name} is empty. Download or save it again.")
    start = header_row(head, is_header)
    if start is None:  # its columns go by their number
        start, headers = -1, [str(number + 1) for number in range(max(map(len, head)))]
    else:
        headers = [" ".join(as_text(cell).split()) for cell in head[start]]
    above = [row for row in head[: max(start, 0)] if filled(row)]
    return Table(sheet.name, above, headers, [], [], sheet.separator, start + 1), head[start + 1 :]


def fitted(table: Table, rows: Iterator[Row], line: int) -> Iterator[tuple[int, Row]]:
    """Yield each row with its line, as wide as the header. Empty rows and repeated headers are dropped."""
    width = len(table.headers)
    for number, row in enumerate(rows, line):
        if len(row) != width:
            if filled(row[width:]) and any(map(is_datum, row[:width])) and is_datum(filled(row[width:])[0]):
                raise LmvError(
                    f"{table.name}, row {number} has a value under no header. "
                    "Put quotes around numbers that hold a comma."
                )
            row = [*row[:width], *[""] * (width - len(row))]
        if not any(map(as_text, row)):
            table.dropped["empty"] += 1
        elif table.header_line and all(
            " ".join(as_text(cell).split()) == header for cell, header in zip(row, table.headers, strict=True)
        ):
            table.dropped["repeating the header"] += 1
        else:
            yield number, row


class Filters:
    """Tests rows against `where`, and remembers the values that it saw so that an error can suggest one."""

    def __init__(self, table: Table, where: Mapping[str, Any]) -> None:
        self.table, self.where = table, where
        self.wanted = {table.find(column): _comparable(value) for column, value in where.items()}
        self.seen: dict[int, dict[Any, bool]] = {position: {} for position in self.wanted}

    def matches(self, position: int, cell: Any) -> bool:
        known = self.seen[position]
        match = known.get(cell)
        if match is None:
            match = _comparable(cell) == self.wanted[position]
            if match or len(known) < MOST_CHOICES:
                known[cell] = match
        return match

    def no_rows(self) -> NotHere:
        name = self.table.name
        for (column, value), known in zip(self.where.items(), self.seen.values(), strict=False):
            if known and not any(known.values()):
                return NotHere(f"{name}: no row has {column} `{value}`. {suggestion(str(value), map(as_text, known))}")
        if self.where:
            wanted = listing(f"{key} `{value}`" for key, value in self.where.items())
            return NotHere(f"{name}: no row has all of {wanted}. Correct `where`.")
        return NotHere(f"{name} has a header but no rows. Download or save it again.")


def fill_table(table: Table, first: list[Row], sheet: Sheet, where: Mapping[str, Any]) -> Table:
    """Add the sheet's rows that have the values in `where` to the table."""
    limits.refuse_size(sheet.name, sheet.size)
    filters = Filters(table, where)
    for line, row in fitted(table, chain(first, sheet.rows), table.header_line + 1):
        # Every filter is tried, so that each knows its choices.
        matches = [filters.matches(position, row[position]) for position in filters.wanted]
        if all(matches):
            table.rows.append(row)
            table.lines.append(line)
        else:
            table.dropped[NOT_CHOSEN] += 1
    if not table.rows:
        raise filters.no_rows()
    return table


def read_table(
    sheet: Sheet, is_header: Callable[[set[str]], bool] | None = None, where: Mapping[str, Any] | None = None
) -> Table:
    """Read a sheet's table. `is_header` is given a row's cells without their case and spaces."""
    return fill_table(*open_table(sheet, is_header), sheet, where or {})


def _comparable(cell: Any) -> str:
    return " ".join(as_text(cell).split()).casefold()
