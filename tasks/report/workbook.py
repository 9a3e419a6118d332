"""The report's tables as one Excel workbook. Text is always written as text, never as a formula or a link."""

import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import xlsxwriter

from tasks.report.tables import BY_YEAR, DECLARED, LABEL, SHARE, TABLES, TEXT, Column, Row, Rows, Tables

SHEET_ROWS = 1_000_000
CELL_CHARACTERS = 32_000


def workbook(tables: Tables, currency: str, scratch: Path) -> bytes:
    file = io.BytesIO()
    try:
        with xlsxwriter.Workbook(file, {"constant_memory": True, "tmpdir": str(scratch)}) as book:
            for name, table in ((name, table) for name, table in TABLES.items() if table.title):
                columns, rows = [DECLARED["feeder"], *table.columns], tables.get(name, [])
                if name == "loading":
                    columns, rows = _years_across(columns, rows)
                for part, start in enumerate(range(0, len(rows) or (name == "needs"), SHEET_ROWS), start=1):
                    title = table.title if part == 1 else f"{table.title} {part}"
                    _sheet(book, title, columns, rows[start : start + SHEET_ROWS], currency)
    except xlsxwriter.exceptions.FileCreateError as error:  # which wraps an OSError, such as that of a full disk
        raise error.args[0] from None
    return file.getvalue()


def _years_across(columns: list[Column], rows: Rows) -> tuple[list[Column], Rows]:
    """Lay out the loading as a filing does: a row for each facility and case, and a column for each figure and year."""
    facilities = defaultdict[tuple[str, ...], Row](dict)
    for row in rows:
        yearly = {f"{key} {row['year']}": row[key] for key, *_ in BY_YEAR}
        facilities[row["feeder"], row["asset"], row["case"]] |= row | yearly
    years, at = sorted({row["year"] for row in rows}), columns.index(DECLARED["year"])
    across = [Column(f"{key} {year}", f"{header} {year}", form) for key, header, form in BY_YEAR for year in years]
    return columns[:at] + across + columns[at + 1 + len(BY_YEAR) :], list(facilities.values())


def _sheet(book: Any, title: str, columns: list[Column], rows: Rows, currency: str) -> None:
    sheet = book.add_worksheet(title)
    heading = book.add_format({"bold": True, "text_wrap": True, "valign": "top", "bottom": 1})
    sheet.set_row(0, 46)
    for at, (key, header, form) in enumerate(columns):
        longest = max((len(str(row.get(key) or "")) for row in rows[:200] if form == TEXT), default=0)
        digits = (
            f"#,##0.{'0' * form}".rstrip(".") if isinstance(form, int) else {TEXT: "@", LABEL: "0", SHARE: "0%"}[form]
        )
        sheet.set_column(at, at, min(max(longest + 2, 14), 90), book.add_format({"num_format": digits}))
        sheet.write_string(0, at, header.replace("$", currency), heading)
    for number, row in enumerate(rows, start=1):
        for at, column in enumerate(columns):
            if isinstance(cell := row.get(column.key), str):
                sheet.write_string(number, at, _as_text(cell))
            elif cell is not None:
                sheet.write_number(number, at, cell)
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, len(rows), len(columns) - 1)


def _as_text(cell: str) -> str:
    if len(cell) > CELL_CHARACTERS:
        return f"{cell[:CELL_CHARACTERS]} ... (cut short)"
    return f"{cell} " if cell.startswith("<r>") and cell.endswith("</r>") else cell  # XlsxWriter's own markup
