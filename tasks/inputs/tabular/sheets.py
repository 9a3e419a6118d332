"""A file as sheets of rows, whether it is text, a workbook, Parquet or an archive of them."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from models.errors import LmvError, suggestion
from tasks.inputs import limits
from tasks.inputs.tabular.notation import tidy
from tasks.inputs.tabular.text import decode, text_rows

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet")
OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class Sheet(NamedTuple):
    name: str  # for messages
    rows: Iterator[Sequence[Any]]
    separator: str | None = None  # of a text file
    optional: bool = False  # one of several in a file, so it may hold something else


def read_sheets(path: Path, sheet: str | None = None, encoding: str | None = None) -> Iterator[Sheet]:
    if not path.is_file():
        raise LmvError(f"{path} does not exist. Correct the path; it is relative to the catalog.")
    try:
        yield from _sheets(path.name, limits.read_bytes(path), sheet, encoding, nested=False)
    except (zipfile.BadZipFile, zlib.error, EOFError, gzip.BadGzipFile, RuntimeError, NotImplementedError) as error:
        raise LmvError(f"{path.name} cannot be unpacked ({error}). Unpack it yourself, or download it again.") from None


def _sheets(name: str, data: bytes, sheet: str | None, encoding: str | None, nested: bool) -> Iterator[Sheet]:
    """The kind of a file is told by its contents, as downloads are often misnamed."""
    if data.startswith(b"\x1f\x8b") and not nested:
        yield from _sheets(name, _gunzip(name, data), sheet, encoding, nested=True)
    elif data.startswith(b"PK\x03\x04"):
        archive = limits.open_archive(name, io.BytesIO(data))
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            yield from _workbook(name, data, sheet)
            return
        members = [member for member in sorted(archive.namelist()) if _is_table(PurePosixPath(member))]
        if nested or not members:
            raise LmvError(f"{name} holds no CSV, Excel or Parquet file at its top level. Unpack it first.")
        for member in members:
            for found in _sheets(f"{name}/{member}", archive.read(member), sheet, encoding, nested=True):
                yield found._replace(optional=found.optional or len(members) > 1)
    elif data.startswith(OLD_EXCEL):
        yield from _workbook(name, data, sheet)
    elif data.startswith(b"PAR1"):
        yield Sheet(name, _parquet_rows(name, data))
    else:
        yield Sheet(name, *text_rows(decode(data, name, encoding), name))


def _is_table(member: PurePosixPath) -> bool:
    return member.suffix.lower() in TABLE_SUFFIXES and not any(
        part.startswith((".", "__MACOSX", "~$")) for part in member.parts
    )


def _gunzip(name: str, data: bytes) -> bytes:
    with gzip.open(io.BytesIO(data)) as file:
        while file.read(1 << 24):  # measured first, in little memory
            limits.refuse_size(name, file.tell())
    return gzip.decompress(data)


def _workbook(name: str, data: bytes, sheet: str | None) -> Iterator[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        chosen = [title for title in book.sheet_names if sheet is None or tidy(title) == tidy(sheet)]
        if not chosen:
            raise LmvError(f"{name} has no sheet `{sheet}`. {suggestion(str(sheet), book.sheet_names)}")
        for title in chosen:
            rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            yield Sheet(f"{name}, sheet {title}", iter(rows), optional=len(chosen) > 1)
    except CalamineError as error:
        raise LmvError(f"{name} cannot be read as a workbook ({error}). Save it again, with no password.") from None


def _parquet_rows(name: str, data: bytes) -> Iterator[Sequence[Any]]:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.refuse_size(
            name,
            max(sum(group.total_byte_size for group in groups), 8 * file.metadata.num_rows * file.metadata.num_columns),
        )
        yield file.schema_arrow.names
        for batch in file.iter_batches():
            columns = (
                column.cast("float64") if pyarrow.types.is_decimal(column.type) else column for column in batch.columns
            )
            yield from zip(*(column.to_pylist() for column in columns), strict=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise LmvError(f"{name} cannot be read as Parquet ({error}). Write it again.") from None
