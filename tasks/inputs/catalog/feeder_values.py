"""Settings by feeder from one spreadsheet: a row for each feeder, and a column for each setting."""

from difflib import get_close_matches
from pathlib import Path
from typing import Any

from models.errors import LmvError, suggestion
from tasks.inputs.catalog.schema import FeederValues
from tasks.inputs.tabular.notation import as_text, decimal_mark, is_blank, is_number, tidy, to_number
from tasks.inputs.tabular.sheets import read_sheets
from tasks.inputs.tabular.table import Table, read_table

SHORT_NAMES = {
    "peak_mw": "load.peak_mw",
    "growth": "load.growth",
    "scale": "load.scale",
    "project_cost": "project.cost",
    "voltage_cost": "project.voltage_cost",
}
SETTINGS = (
    *SHORT_NAMES.values(),
    *("load.shape", "generation.shape", "generation.scale", "price", "reactive_price_ratio", "annualization"),
    *("root_voltage", "lmv_hours", "engine", "horizon.growth"),
)
NAMES_OF_THINGS = ("load.shape", "generation.shape", "lmv_hours", "engine")


def read_feeder_values(path: Path, spec: FeederValues) -> dict[str, dict[str, Any]]:
    """By feeder, the values of its row under their dotted keys. An empty cell leaves the catalog's value."""
    table = read_table(
        next(read_sheets(path, spec.sheet, spec.encoding)), lambda cells: tidy(spec.feeder_column) in cells
    )
    if tidy(spec.feeder_column) not in map(tidy, table.headers):
        raise LmvError(f"{table.name} has no column `{spec.feeder_column}`. Add one, or set `feeder_column`.")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        refuse_uncalculated(path, spec.sheet)
    key = table.find(spec.feeder_column)
    columns = {
        setting: _values(table, position, setting, spec) for setting, position in _settings(table, key, spec).items()
    }
    values: dict[str, dict[str, Any]] = {}
    for row, (line, name) in enumerate(zip(table.lines, map(as_text, table.column(key)), strict=True)):
        if not name or name in values:
            fault = f"`{name}` has a row already" if name else "there is no feeder name"
            raise LmvError(f"{table.name}, row {line}: {fault}. Give each feeder one row.")
        values[name] = {setting: cells[row] for setting, cells in columns.items() if cells[row] is not None}
    return values


def _settings(table: Table, key: int, spec: FeederValues) -> dict[str, int]:
    """Without `columns`, all but columns of remarks must be settings, so that a misspelt one cannot go unused."""
    known = {tidy(name): SHORT_NAMES.get(name, name) for name in (*SHORT_NAMES, *SETTINGS)}
    wanted = list(spec.columns.items()) or [
        (one, one) for position, one in enumerate(table.headers) if one and position != key
    ]
    columns = {}
    for name, header in wanted:
        if tidy(name) not in known:
            remarks = not spec.columns and not any(map(is_number, table.column(table.find(header))))
            if remarks and not get_close_matches(tidy(name), known):
                continue
            raise LmvError(
                f"{table.name}: `{name}` is not a setting that a spreadsheet can hold. "
                f"{suggestion(name, [*SHORT_NAMES, *SETTINGS])} Or list those to use under `columns`."
            )
        if known[tidy(name)] in columns:
            raise LmvError(f"{table.name} has two columns for {known[tidy(name)]}. Remove one.")
        columns[known[tidy(name)]] = table.find(header)
    return columns


def _values(table: Table, position: int, setting: str, spec: FeederValues) -> list[Any]:
    """None for an empty cell. What is no number stays text, for the schema to judge."""
    cells = table.column(position)
    if setting in NAMES_OF_THINGS:
        return [as_text(cell) or None for cell in cells]
    figures = [cell.strip().removesuffix("%") if isinstance(cell, str) else cell for cell in cells]
    where = f"{table.name}, column `{table.headers[position]}`"
    decimal = spec.decimal or decimal_mark(
        figures, table.separator, where, (cell for row in table.rows for cell in row)
    )
    values: list[Any] = []
    for cell, figure in zip(cells, figures, strict=True):
        number = to_number(figure, decimal)
        if is_blank(cell) or number is None:
            values.append(None if as_text(cell) in ("", "-") else as_text(cell))
        else:
            values.append(number / 100 if as_text(cell).endswith("%") else number)
    return values


def refuse_uncalculated(path: Path, sheet: str | None) -> None:
    """A formula that a program wrote has no value yet, and would pass for an empty cell. So would an error."""
    import openpyxl

    books = [openpyxl.load_workbook(path, data_only=only) for only in (True, False)]
    title = next(title for title in books[0].sheetnames if sheet is None or tidy(title) == tidy(sheet))
    values, written = (book[title] for book in books)
    for cell in (cell for row in written.iter_rows() for cell in row if cell.data_type in "fe"):
        saved = values[cell.coordinate]
        if saved.data_type == "e" or (saved.value is None and saved.data_type == "n"):
            raise LmvError(
                f"{path.name}: the formula in {cell.coordinate} has no saved value. Mend it, and save the workbook."
            )


def with_values(settings: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    merged = dict(settings)
    for key, value in values.items():
        section, _, inner = key.partition(".")
        merged[section] = {**(merged.get(section) or {}), inner: value} if inner else value
    return merged
