"""The most that is read. Anything larger is refused before it is loaded."""

import zipfile
from pathlib import Path
from typing import IO

from models.errors import LmvError

FILE_BYTES = 2_000_000_000  # after unpacking
ARCHIVE_MEMBERS = 10_000
BUSES = 100_000  # in one feeder
STUDY_HOURS = 30 * 8784
CATALOG_BYTES = 20_000_000
CATALOG_DEPTH = 20
CATALOG_VALUES = 2_000_000  # with every alias written out


def refuse_size(name: str, size: int) -> None:
    if size > FILE_BYTES:
        raise LmvError(
            f"{name} holds more than {FILE_BYTES / 1e9:g} GB, the most that is read. Split it, or cut it down."
        )


def read_bytes(path: Path) -> bytes:
    refuse_size(path.name, path.stat().st_size)
    return path.read_bytes()


def open_archive(name: str, file: IO[bytes]) -> zipfile.ZipFile:
    """A zip file or a workbook. zipfile never unpacks more of a member than the size that is checked here."""
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise LmvError(f"{name} is damaged or cut short. Download or save it again.") from None
    if len(archive.infolist()) > ARCHIVE_MEMBERS:
        raise LmvError(f"{name} holds more than {ARCHIVE_MEMBERS:,} files. Split it.")
    refuse_size(name, sum(member.file_size for member in archive.infolist()))
    return archive
