"""Finding the table in a sheet: its header below any titles, and its rows."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, compress, count, islice
from re import Pattern
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs import limits
from tasks.inputs.tabular.header import header_row, is_datum
from tasks.inputs.tabular.notation import Row, as_text, decimal_mark, filled, is_status, tidy, to_number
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
            if values[cell] is None:
                values[cell] = (otherwise or _refuse)(cell, distinct[cell], f"{where}, row {line}")
        return [values[cell] for cell in cells]


def _refuse(cell: Any, _: int, where: str) -> float:
    raise LmvError(f"{where}: `{as_text(cell)[:40]}` is not a number. Correct it, or leave it empty.")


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
        if (start := header_row(rows, is_header)) is None:  # its columns go by their number
            start, self.header_line, headers = 0, 0, [str(number + 1) for number in range(max(map(len, rows)))]
        else:
            self.header_line, headers = list(first)[start], [*map(_spaced, rows[start])]
        self.sheet, self.where = sheet, where or {}
        self.head = head = Table(
            sheet.name, [*filter(filled, rows[:start])], headers, [""] * len(headers), sheet.separator
        )
        self.wanted = {head.find(column): _spaced(value).casefold() for column, value in self.where.items()}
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
            elif self.header_line and all(map(str.__eq__, map(_spaced, row), headers)):
                self.head.dropped["repeating the header"] += 1
            else:
                yield line, row

    def matches(self, position: int, cell: Any) -> bool:
        """Say whether a cell is what `where` asks for, and remember it so that an error can suggest it."""
        seen = self._seen[position]
        if (match := seen.get(cell)) is None:
            match = _spaced(cell).casefold() == self.wanted[position]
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


def _spaced(cell: Any) -> str:
    return " ".join(as_text(cell).split())
