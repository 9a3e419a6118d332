"""The most that is read. Anything larger is refused before it is loaded."""

import re
import zipfile
from pathlib import Path
from typing import IO

from models.errors import LmvError
from tasks.inputs.hashes import verified

FILE_BYTES = 2_000_000_000  # after unpacking
ARCHIVE_MEMBERS = 10_000
SHEET_CELLS = 100_000_000
BUSES = 100_000  # in one feeder
TABLE_ROWS = 1_000_000  # in a table of assets, forecasts, bids, limits or values by feeder
TABLE_NAMES = 100_000  # of assets, feeders, bids or nodes in such a table
STUDY_HOURS = 30 * 8784
CATALOG_BYTES = 20_000_000
CATALOG_DEPTH = 20
CATALOG_VALUES = 2_000_000  # with every alias written out


def refuse_size(name: str, size: int) -> None:
    if size > FILE_BYTES:
        raise LmvError(
            f"{name} holds more than {FILE_BYTES / 1e9:g} GB, the most that is read. Split it, or cut it down."
        )


def refuse_table(name: str, rows: int, names: int) -> None:
    for count, most, what in ((rows, TABLE_ROWS, "rows"), (names, TABLE_NAMES, "different names")):
        if count > most:
            raise LmvError(f"{name} has more than {most:,} {what}, the most that one table may have. Split it.")


def read_bytes(path: Path) -> bytes:
    """Every parser of an input gets its bytes here, where a run checks that they are those it fingerprinted."""
    refuse_size(path.name, path.stat().st_size)
    return verified(path, path.read_bytes())


def open_archive(name: str, file: IO[bytes]) -> zipfile.ZipFile:
    """A zip file or a workbook. zipfile never unpacks more of a member than the size that is checked here."""
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise LmvError(f"{name} is damaged or cut short. Download or save it again.") from None
    if len(archive.infolist()) > ARCHIVE_MEMBERS:
        raise LmvError(f"{name} holds more than {ARCHIVE_MEMBERS:,} files. Split it.")
    refuse_size(name, sum(member.file_size for member in archive.infolist()))
    _refuse_sprawl(name, archive)
    return archive


def _refuse_sprawl(name: str, archive: zipfile.ZipFile) -> None:
    """A sheet is held as a full grid, so one stray cell far away can ask for all the memory there is."""
    for member in (member for member in archive.namelist() if member.startswith("xl/worksheets/")):
        with archive.open(member) as file:
            corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
        if (
            corner
            and int(corner[2]) * sum((letter - 64) * 26**n for n, letter in enumerate(corner[1][::-1])) > SHEET_CELLS
        ):
            raise LmvError(
                f"{name} has a sheet that reaches cell {(corner[1] + corner[2]).decode()}. "
                "Delete the rows and columns that are not in use."
            )
