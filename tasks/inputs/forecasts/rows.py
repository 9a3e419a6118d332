"""A utility's table, row by row. A cell that cannot be used is listed, and never stops the other rows."""

from collections import defaultdict
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError, counted, listing, suggestion
from tasks.inputs.catalog.feeder_values import refuse_uncalculated
from tasks.inputs.catalog.forecasting import TableFile
from tasks.inputs.catalog.names import as_folder_name
from tasks.inputs.tabular.notation import as_text, decimal_mark, is_blank, is_number, tidy, to_number
from tasks.inputs.tabular.sheets import read_sheets
from tasks.inputs.tabular.table import Table, read_table

TOTALS = ("total", "totals", "grandtotal", "sum")


class Row(NamedTuple):
    line: int
    cells: dict[str, Any]  # by column, but for those that are empty


class Listed:
    """The rows of one file that have a fault, by the fault."""

    def __init__(self, file: str) -> None:
        self.file, self._rows = file, defaultdict[str, list[str]](list)

    def add(self, fault: str, row: str) -> None:
        """`fault` completes "In 3 rows, ..." and says what is done about it."""
        self._rows[fault].append(row)

    @property
    def warnings(self) -> list[str]:
        return [
            f"{self.file}: in {counted(len(rows), 'row')}, {fault}: {listing(dict.fromkeys(rows), 50)}."
            for fault, rows in self._rows.items()
        ]


def read_rows(
    path: Path, spec: TableFile, texts: tuple[str, ...], numbers: tuple[str, ...], listed: Listed
) -> tuple[list[Row], set[str]]:
    """The rows that name a feeder, and the columns that the table has."""
    key = tidy(spec.columns.get("feeder", "feeder"))
    table = read_table(next(read_sheets(path, spec.sheet, spec.encoding)), lambda cells: key in cells)
    at = _positions(table, spec, (*texts, *numbers))
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        refuse_uncalculated(path, spec.sheet)
    rows = [Row(line, {}) for line in table.lines]
    for column, position in at.items():
        cells = table.column(position)
        values = _numbers(table, position, spec) if column in numbers else [as_text(cell) or None for cell in cells]
        for row, cell, value in zip(rows, cells, values, strict=True):
            if value is not None:
                row.cells[column] = value
            elif not is_blank(cell):
                listed.add(f"`{column}` is no number, and is taken for empty", label(row))
    for row in rows:
        if row.cells and ("feeder" not in row.cells or tidy(row.cells["feeder"]) in TOTALS):
            listed.add("no feeder is named, so the row is not used", f"row {row.line}")
            row.cells.clear()
        for column in row.cells.keys() & {"feeder", "parent"}:
            if (name := as_folder_name(row.cells[column])) != row.cells[column]:
                listed.add("the name cannot be that of a folder, and is changed", f"{row.cells[column]!r} to {name!r}")
                row.cells[column] = name
    return [row for row in rows if row.cells], set(at)


def label(row: Row) -> str:
    name, year = row.cells.get("feeder"), row.cells.get("year")
    return f"row {row.line}" if name is None else name if year is None else f"{name} in {year:g}"


def _positions(table: Table, spec: TableFile, known: tuple[str, ...]) -> dict[str, int]:
    """A column that is nearly one of ours is refused, as it would go unused without a word."""
    if stray := [column for column in spec.columns if column not in known]:
        raise LmvError(f"columns: the table takes no `{stray[0]}`. {suggestion(stray[0], known)}")
    headers = {tidy(header) for header in table.headers}
    at = {column: table.find(column) for column in known if tidy(column) in headers and column not in spec.columns}
    at |= {column: table.find(header) for column, header in spec.columns.items()}
    if "feeder" not in at:
        raise LmvError(f"{table.name} has no column `feeder`. Add one, or name it: `columns: {{feeder: <header>}}`.")
    for position, header in enumerate(table.headers):
        lacking = [tidy(column) for column in known if column not in at]
        if not spec.columns and position not in at.values() and get_close_matches(tidy(header), lacking, cutoff=0.8):
            raise LmvError(
                f"{table.name}: the column `{header}` would go unused. {suggestion(header, known)} Rename it, or "
                "say which header holds what under `columns`."
            )
    return {column: at[column] for column in known if column in at}


def _numbers(table: Table, position: int, spec: TableFile) -> list[float | None]:
    cells = table.column(position)
    figures = [cell.strip().removesuffix("%") if isinstance(cell, str) else cell for cell in cells]
    every: Iterable[Any] = (cell for row in table.rows for cell in row)
    where = f"{table.name}, column `{table.headers[position]}`"
    decimal = spec.decimal or decimal_mark(list(filter(is_number, figures)), table.separator, where, every)
    found = [
        None if is_blank(cell) else to_number(figure, decimal) for cell, figure in zip(cells, figures, strict=True)
    ]
    return [
        None if number is None or not abs(number) < 1e15 else number / 100 if as_text(cell).endswith("%") else number
        for cell, number in zip(cells, found, strict=True)
    ]
