"""Reading a zip that may be damaged. Each member has a checksum, but the directory that lists them has none."""

import os
import struct
import zipfile
import zlib
from pathlib import Path
from typing import BinaryIO

BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OverflowError)
UNREADABLE = (*BAD_ZIP, OSError)  # a damaged offset makes a seek fail
END = struct.Struct("<10xH10x")  # the record that closes a zip, with its count of members
MOST_COUNTED = 0xFFFF


def members(path: Path, prefix: str = "") -> dict[str, bytes]:
    """Those whose names start so, each with its checksum met. It raises one of UNREADABLE if any may be missing."""
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        _check_count(file, archive)
        found = {}
        for name in archive.namelist():
            with archive.open(name) as member:  # this compares the name with the one beside the data
                if name.startswith(prefix):
                    found[name] = member.read()
        return found


def is_sound_zip(path: Path) -> bool:
    with path.open("rb") as file:  # a file that may not be opened is not damaged
        try:
            with zipfile.ZipFile(file) as archive:
                _check_count(file, archive)
                return archive.testzip() is None  # this compares each name too
        except UNREADABLE:
            return False


def _check_count(file: BinaryIO, archive: zipfile.ZipFile) -> None:
    """One wrong length makes zipfile pass over the entries after it, and one wrong letter can make two names one."""
    file.seek(-END.size - len(archive.comment), os.SEEK_END)
    (count,) = END.unpack(file.read(END.size))
    if count != min(len(set(archive.namelist())), MOST_COUNTED):
        raise zipfile.BadZipFile("The directory does not list every member.")
