"""A file as sheets of rows, whether it is text, a workbook, Parquet or an archive of them."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError, suggestion
from tasks.inputs import limits
from tasks.inputs.hashes import streamed
from tasks.inputs.tabular.notation import Displayed, tidy
from tasks.inputs.tabular.text import decoded, text_rows

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".epw", ".xml")
HEAD_ROWS = 300  # among which a header is sought
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
HIDDEN = re.compile(r"(^|/)(\.[^/]|__MACOSX|~\$)")  # what systems and spreadsheets leave in an archive
FORMAT_TEXT = re.compile(r'"([^"]*)"|\\(.)|\[.*?\]|[_*].|;.*')  # all of a number's format but its digits
MARKUP = re.compile(r"\s*<(\?xml|!doctype|!--|html|(\w+:)?(feed|entry)\b)", re.IGNORECASE)
STREAMED_FROM_BYTES = 16_000_000
STREAMED_TO_FILES = 25  # times the most that is read at once
START_BYTES = 16_000_000  # from which the kind and the encoding are told

Opener = Callable[[], Any]  # opens a file of bytes


class Sheet(NamedTuple):
    name: str  # for messages
    rows: Iterator[Sequence[Any]]
    separator: str | None = None  # of a text file
    optional: bool = False  # one of several in a file, so it may hold something else
    size: int = 0  # in bytes, where it has not yet been held against the limit
    reopen: Opener | None = None  # of a file that can be read again in batches, so that it is never held whole
    encoding: str | None = None  # of a text file
    markup: str | None = None  # the text of an XML file, which has no rows
    workbook: tuple[bytes, str] | None = None  # the file that holds it, and its title there

    @property
    def hides_formats(self) -> bool:
        """Say whether it is of a workbook whose formats cannot be read, such as .xls or .ods."""
        return bool(self.workbook and b"xl/workbook.xml" not in self.workbook[0])


def read_sheets(path: Path, sheet: str | None = None, encoding: str | None = None) -> Iterator[Sheet]:
    if not path.is_file():
        raise LmvError(f"{path} does not exist. Correct the path; it is relative to the catalog.")
    try:
        if (size := path.stat().st_size) < STREAMED_FROM_BYTES:
            yield from _sheets(path.name, partial(io.BytesIO, limits.read_bytes(path)), size, sheet, encoding, False)
        else:
            with streamed(path):
                yield from _sheets(path.name, lambda: path.open("rb"), size, sheet, encoding, nested=False)
    except (zipfile.BadZipFile, zlib.error, EOFError, gzip.BadGzipFile, RuntimeError, NotImplementedError) as error:
        raise LmvError(f"{path.name} cannot be unpacked ({error}). Unpack it yourself, or download it again.") from None


def sheet_of(rows: Any) -> Sheet:
    """Return a DataFrame, or a list of mappings, as a sheet."""
    import pandas as pd

    frame = pd.DataFrame(rows, dtype=object)
    return Sheet("the table", iter([list(frame), *frame.where(frame.notna(), "").to_numpy().tolist()]))


def _sheets(
    name: str, opener: Opener, size: int, sheet: str | None, encoding: str | None, nested: bool
) -> Iterator[Sheet]:
    """The kind of a file is told by its contents, as downloads are often misnamed."""

    def whole() -> bytes:
        limits.refuse_size(name, size)
        with opener() as file:
            return file.read()

    with opener() as file:
        start = file.read(START_BYTES)
    if start.startswith(b"\x1f\x8b") and not nested:
        packed = whole()
        with gzip.open(io.BytesIO(packed)) as unpacked:
            while unpacked.read(1 << 24):
                limits.refuse_size(name, unpacked.tell() // STREAMED_TO_FILES)
            size = unpacked.tell()
        yield from _sheets(name, lambda: gzip.GzipFile(fileobj=io.BytesIO(packed)), size, sheet, encoding, nested=True)
    elif start.startswith(b"PK\x03\x04"):
        yield from _archive(name, whole(), sheet, encoding, nested)
    elif start.startswith(OLD_EXCEL):
        yield from _workbook(name, whole(), sheet)
    elif start.startswith(b"PAR1"):
        opener = partial(io.BytesIO, whole()) if nested else opener
        yield Sheet(name, _parquet_rows(name, opener), size=_parquet_size(name, opener), reopen=opener)
    else:
        text, encoding = decoded(start, name, encoding)
        if MARKUP.match(text):
            yield Sheet(name, iter(()), markup=decoded(whole(), name, encoding)[0])
        else:
            reopen = opener if size >= STREAMED_FROM_BYTES else None
            yield Sheet(name, *text_rows(_lines(opener, encoding), name), size=size, reopen=reopen, encoding=encoding)


def _lines(opener: Opener, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(opener(), encoding, errors="replace") as file:
        yield from filter(None, (line.strip("\ufeff\0\x1a") for line in file))


def _archive(name: str, data: bytes, sheet: str | None, encoding: str | None, nested: bool) -> Iterator[Sheet]:
    archive = limits.open_archive(name, io.BytesIO(data))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        yield from _workbook(name, data, sheet)
        return
    members = [member for member in sorted(archive.namelist()) if not HIDDEN.search(member)]
    members = [member for member in members if member.lower().endswith(TABLE_SUFFIXES)]
    # A download often holds its data twice, as a table and as XML.
    members = [member for member in members if not member.lower().endswith(".xml")] or members
    if nested or not members:
        raise LmvError(f"{name} holds no CSV, Excel or Parquet file at its top level. Unpack it first.")
    for member in members:
        size = archive.getinfo(member).file_size
        for inner in _sheets(f"{name}/{member}", partial(archive.open, member), size, sheet, encoding, nested=True):
            yield inner._replace(optional=inner.optional or len(members) > 1)


def _workbook(name: str, data: bytes, sheet: str | None) -> Iterator[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible_first = sorted(book.sheets_metadata, key=lambda each: each.visible != SheetVisibleEnum.Visible)
        chosen = [each.name for each in visible_first if sheet is None or tidy(each.name) == tidy(sheet)]
        if not chosen:
            raise LmvError(f"{name} has no sheet `{sheet}`. {suggestion(str(sheet), book.sheet_names)}")
        for title in chosen:
            cells = book.get_sheet_by_name(title)
            rows = cells.to_python(skip_empty_area=False)
            for (top, left), (bottom, _) in cells.merged_cell_ranges or ():  # a merged cell holds for each of its rows
                for row in rows[top + 1 : bottom + 1]:
                    row[left : left + 1] = rows[top][left : left + 1]
            yield Sheet(f"{name}, sheet {title}", iter(rows), optional=len(chosen) > 1, workbook=(data, title))
    except CalamineError as error:
        raise LmvError(f"{name} cannot be read as a workbook ({error}). Save it again, with no password.") from None


def as_displayed(sheet: Sheet, rows: list[Any]) -> list[Any]:
    """Return the rows of an Excel sheet with what only its formats tell: units, scales, and a name's leading zeros.

    An error, or a formula that was never calculated, would otherwise pass for an empty cell.
    """
    if not sheet.workbook or sheet.hides_formats:
        return rows
    import openpyxl

    data, title = sheet.workbook
    saved, written = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)[title] for only in (True, False)
    )
    saved.reset_dimensions()
    unsaved = set()
    for row, cells in zip(rows, saved.iter_rows(), strict=False):
        for at, cell in enumerate(cells[: len(row)]):
            if cell.data_type == "e":
                row[at] = cell.value
            elif cell.data_type == "n" and cell.value is not None:
                row[at] = _formatted(cell.value, cell.number_format)
            elif cell.data_type == "n" and hasattr(cell, "coordinate"):
                unsaved.add((cell.row - 1, at))
    for line, cells in enumerate(written.iter_rows() if unsaved else ()):
        for at, cell in enumerate(cells):
            if cell.data_type == "f" and (line, at) in unsaved:
                rows[line][at] = f"the uncalculated formula in {cell.coordinate}"
    return rows


def _formatted(value: float, number_format: str) -> Displayed | str:
    """Each comma after a format's last digit divides by 1,000, so `0.0,,"M"` displays 2400000 as 2.4M."""
    digits, text = FORMAT_TEXT.sub("", number_format), "".join(map("".join, FORMAT_TEXT.findall(number_format)))
    if re.fullmatch("00+", number_format):
        return f"{value:0{len(number_format)}}"
    thousands = re.split("[0#]", digits)[-1].count(",")
    shown = Displayed(value * 100 ** digits.count("%") / 1000**thousands)
    shown.text = "%" if "%" in digits else text
    return shown


@contextmanager
def parquet_file(name: str, opener: Opener) -> Iterator[Any]:
    import pyarrow
    import pyarrow.parquet

    try:
        with opener() as file:
            yield pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise LmvError(f"{name} cannot be read as Parquet ({error}). Write it again.") from None


def _parquet_size(name: str, opener: Opener) -> int:
    with parquet_file(name, opener) as file:
        stored = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        size: int = max(stored, 8 * file.metadata.num_rows * file.metadata.num_columns)
    limits.refuse_size(name, size // STREAMED_TO_FILES)
    return size


def _parquet_rows(name: str, opener: Opener) -> Iterator[Sequence[Any]]:
    import pyarrow

    with parquet_file(name, opener) as file:
        yield file.schema_arrow.names
        for batch in file.iter_batches(max(1, 200_000 // max(1, file.metadata.num_columns))):
            columns = (
                column.cast("float64") if pyarrow.types.is_decimal(column.type) else column for column in batch.columns
            )
            yield from zip(*(column.to_pylist() for column in columns), strict=True)
