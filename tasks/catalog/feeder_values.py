"""Settings by feeder from one spreadsheet: a row for each feeder, and a column for each setting."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.catalog.schema import FeederValues

SHORT_NAMES = {
    "peak_mw": "load.peak_mw",
    "growth": "load.growth",
    "scale": "load.scale",
    "project_cost": "project.cost",
}
SETTINGS = (
    *SHORT_NAMES.values(),
    *("load.shape", "generation.shape", "generation.scale", "price", "reactive_price_ratio", "annualization"),
    *("root_voltage", "lmv_hours", "engine"),
)
NAMES_OF_THINGS = ("load.shape", "generation.shape", "lmv_hours", "engine")
MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def _tidy(header: Any) -> str:
    return re.sub(r"[\s_]+", "_", str("" if header is None else header).strip().casefold())


def read_feeder_values(path: Path, spec: FeederValues) -> dict[str, dict[str, Any]]:
    """By feeder, the values of its row under their dotted keys. An empty cell leaves the catalog's value."""
    if not path.is_file():
        raise LmvError(f"{path} does not exist. Correct `path`.")
    rows, comma_separated = (
        _excel_rows(path, spec.sheet) if path.suffix.lower() in (".xlsx", ".xlsm") else _text_rows(path)
    )
    key = _tidy(spec.feeder_column)
    start = next((number for number, row in enumerate(rows) if key in map(_tidy, row)), None)
    if start is None:
        raise LmvError(f"{path.name} has no column `{spec.feeder_column}`. Add one, or set `feeder_column`.")
    headers = list(map(_tidy, rows[start]))
    columns = _setting_columns(path, headers, spec)
    values: dict[str, dict[str, Any]] = {}
    for number, row in enumerate(rows[start + 1 :], start + 2):
        cells = {position: cell for position, cell in enumerate(row) if cell is not None and str(cell).strip()}
        if not cells:
            continue
        name = str(cells.get(headers.index(key), "")).strip()
        where = f"{path.name}, row {number}"
        if not name or name in values:
            fault = f"`{name}` has a row already" if name else "there is no feeder name"
            raise LmvError(f"{where}: {fault}. Give each feeder one row.")
        if max(cells) >= len(headers) or not all(headers[position] for position in cells):
            raise LmvError(f"{where} has a value under no header. Write numbers without thousands marks.")
        values[name] = {
            setting: _value(cells[position], setting, comma_separated, where)
            for setting, position in columns.items()
            if position in cells
        }
    return values


def _setting_columns(path: Path, headers: list[str], spec: FeederValues) -> dict[str, int]:
    """Without `columns`, every header must be a setting, so that a misspelt one cannot go unused."""
    wanted = list(spec.columns.items()) or [(one, one) for one in headers if one and one != _tidy(spec.feeder_column)]
    columns = {}
    for name, header in wanted:
        setting = SHORT_NAMES.get(name, name)
        if setting not in SETTINGS:
            raise LmvError(
                f"{path.name}: `{name}` is not a setting that a spreadsheet can hold. "
                f"{suggestion(name, [*SHORT_NAMES, *SETTINGS])} Or list those to use under `columns`."
            )
        if headers.count(_tidy(header)) != 1 or setting in columns:
            raise LmvError(
                f"{path.name} needs one column `{header}`, but has {listing(headers, 20)}. Correct the header."
            )
        columns[setting] = headers.index(_tidy(header))
    return columns


def _value(cell: Any, setting: str, comma_separated: bool, where: str) -> Any:
    if not isinstance(cell, str) or setting in NAMES_OF_THINGS:
        return str(cell).strip() if setting in NAMES_OF_THINGS else cell
    text = re.sub(r"[\s$€£]", "", cell).replace("−", "-")
    scale, text = (0.01, text[:-1]) if text.endswith("%") else (1.0, text)
    if MAYBE_THOUSANDS.fullmatch(text) and ("," in text) == comma_separated:
        raise LmvError(f"{where}: `{cell}` may have a decimal or a thousands mark. Write it with no thousands mark.")
    if re.fullmatch(r"\d{1,3}(,\d{3}){2,}|\d{1,3}(,\d{3})+\.\d+", text):
        text = text.replace(",", "")
    elif re.fullmatch(r"\d{1,3}(\.\d{3}){2,}|\d{1,3}(\.\d{3})+,\d+", text):
        text = text.replace(".", "")
    try:
        return scale * float(text.replace(",", "."))
    except ValueError:
        return cell.strip()


def _text_rows(path: Path) -> tuple[list[list[Any]], bool]:
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        stated = re.match(r"sep=(.)\r?\n", text)
        separator = (
            stated[1] if stated else max(",;\t|", key=lambda mark: sum(mark in line for line in text.splitlines()))
        )
        return list(
            csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        ), separator != ";"
    except (UnicodeError, csv.Error):
        raise LmvError(f"{path.name} is not UTF-8 or UTF-16 text. Save it as CSV UTF-8, or as .xlsx.") from None


def _excel_rows(path: Path, sheet: str | None) -> tuple[list[list[Any]], bool]:
    import openpyxl

    try:
        books = [openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=only) for only in (True, False)]
    except Exception as error:
        raise LmvError(f"{path.name} cannot be read ({error}). Save it again as .xlsx.") from None
    if sheet is not None and sheet not in books[0].sheetnames:
        raise LmvError(f"{path.name} has no sheet `{sheet}`. {suggestion(sheet, books[0].sheetnames)}")
    values, written = (book[sheet or book.sheetnames[0]] for book in books)
    for cell in (cell for row in written.iter_rows() for cell in row if cell.data_type == "f"):
        if values[cell.coordinate].value is None and values[cell.coordinate].data_type == "n":
            raise LmvError(
                f"{path.name}: the formula in {cell.coordinate} has no saved value. Open the workbook and save it."
            )
    return [list(row) for row in values.iter_rows(values_only=True)], True


def with_values(settings: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    merged = dict(settings)
    for key, value in values.items():
        section, _, inner = key.partition(".")
        merged[section] = {**(merged.get(section) or {}), inner: value} if inner else value
    return merged
