"""A store or a file as one object, named for its SHA-256, so that it arrives whole or not at all."""

import hashlib
import shutil
import uuid
import zipfile
from collections.abc import Iterable
from pathlib import Path

from tasks.store.records import METADATA


def digest(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def bundle(path: Path, scratch: Path, only: Iterable[Path] | None = None) -> Path:
    """Return a copy of a file, or a zip of a folder. The same contents give the same bytes."""
    made = scratch / uuid.uuid4().hex
    if path.is_file():
        return shutil.copyfile(path, made)
    files = sorted(files_in(path) if only is None else only)
    files.sort(key=lambda file: file == path / METADATA)  # last, as any file that is newer has to be checked
    with zipfile.ZipFile(made, "w") as archive:
        for file in files:
            archive.writestr(zipfile.ZipInfo(file.relative_to(path).as_posix()), file.read_bytes())
    return made


def unpack(bundled: Path, folder: Path) -> None:
    with zipfile.ZipFile(bundled) as archive:
        archive.extractall(folder)
