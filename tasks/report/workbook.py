"""The report's tables as one Excel workbook. Text is always written as text, never as a formula or a link."""

import io
from pathlib import Path
from typing import Any

import xlsxwriter

from tasks.report.filing import filing_table
from tasks.report.tables import LABEL, SHARE, TABLES, TEXT, Column, Rows, Tables

SHEET_ROWS = 1_000_000
CELL_CHARACTERS = 32_000
FEEDER = Column("feeder", "Feeder", TEXT)


def workbook(tables: Tables, currency: str, scratch: Path) -> bytes:
    file = io.BytesIO()
    sheets = {name: (table, tables.get(name, [])) for name, table in TABLES.items()}
    try:
        with xlsxwriter.Workbook(file, {"constant_memory": True, "tmpdir": str(scratch)}) as book:
            for name, (table, rows) in (sheets | {"filing": filing_table(tables.get("loading", []))}).items():
                for part, start in enumerate(range(0, len(rows) or (name == "needs"), SHEET_ROWS), start=1):
                    title = table.title if part == 1 else f"{table.title} {part}"
                    _sheet(book, title, (FEEDER, *table.columns), rows[start : start + SHEET_ROWS], currency)
    except xlsxwriter.exceptions.FileCreateError as error:  # which wraps an OSError, such as that of a full disk
        raise error.args[0] from None
    return file.getvalue()


def _number_format(form: int | str) -> str:
    if isinstance(form, int):
        return f"#,##0.{'0' * form}".rstrip(".")
    return {TEXT: "@", LABEL: "0", SHARE: "0%"}[form]


def _sheet(book: Any, title: str, columns: tuple[Column, ...], rows: Rows, currency: str) -> None:
    sheet = book.add_worksheet(title)
    heading = book.add_format({"bold": True, "text_wrap": True, "valign": "top", "bottom": 1})
    sheet.set_row(0, 46)
    for at, column in enumerate(columns):
        longest = (
            max((len(str(row.get(column.key) or "")) for row in rows[:200]), default=0) if column.form == TEXT else 0
        )
        sheet.set_column(
            at, at, min(max(longest + 2, 14), 90), book.add_format({"num_format": _number_format(column.form)})
        )
        sheet.write_string(0, at, (column.in_workbook or column.header).replace("$", currency), heading)
        if column.in_workbook:
            sheet.data_validation(0, at, 0, at, {"validate": "any", "input_message": column.header.split(" (")[0]})
    for number, row in enumerate(rows, start=1):
        for at, column in enumerate(columns):
            if isinstance(cell := row.get(column.key), str):
                _write_text(sheet, number, at, cell)
            elif cell is not None:
                sheet.write_number(number, at, cell)
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, len(rows), len(columns) - 1)


def _write_text(sheet: Any, row: int, column: int, cell: str) -> None:
    if len(cell) > CELL_CHARACTERS:
        cell = f"{cell[:CELL_CHARACTERS]} ... (cut short)"
    if cell.startswith("<r>") and cell.endswith("</r>"):  # XlsxWriter would take this for its own markup
        cell += " "
    sheet.write_string(row, column, cell)
