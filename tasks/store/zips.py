"""Reading a zip that may be damaged. Each member has a checksum, but the directory that lists them has none."""

import os
import struct
import zipfile
import zlib
from pathlib import Path

BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OverflowError)
UNREADABLE = (*BAD_ZIP, OSError)  # a damaged offset makes a seek fail
END = struct.Struct("<10xH10x")  # the record that closes a zip, with its count of members
MOST_COUNTED = 0xFFFF


def members(path: Path, prefix: str = "") -> dict[str, bytes]:
    """Those whose names start so, each with its checksum met. It raises one of UNREADABLE if any may be missing."""
    with zipfile.ZipFile(path) as archive:
        _check_directory(path, archive)
        return {name: archive.read(name) for name in archive.namelist() if name.startswith(prefix)}


def is_sound_zip(path: Path) -> bool:
    with path.open("rb") as file:  # a file that may not be opened is not damaged
        try:
            with zipfile.ZipFile(file) as archive:
                _check_directory(path, archive)
                return archive.testzip() is None
        except UNREADABLE:
            return False


def _check_directory(path: Path, archive: zipfile.ZipFile) -> None:
    """One wrong length makes zipfile pass over the entries after it, and one wrong letter can hide a member."""
    with path.open("rb") as file:
        file.seek(-END.size - len(archive.comment), os.SEEK_END)
        (count,) = END.unpack(file.read(END.size))
    if count != min(len(set(archive.namelist())), MOST_COUNTED):
        raise zipfile.BadZipFile("The directory does not list every member.")
    for member in archive.infolist():
        archive.open(member).close()  # this compares the name with the one beside the data
