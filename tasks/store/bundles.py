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


def state_of(path: Path) -> list[int] | None:
    """Return what changes when a file or a store does. A store is never changed, only replaced."""
    try:
        stat = (path / METADATA if path.is_dir() else path).stat()
    except FileNotFoundError:
        return None
    return [stat.st_ino, stat.st_size, stat.st_mtime_ns]


def is_store(item: str) -> bool:
    """Tell whether a path from the output folder is that of a feeder's store."""
    return item.endswith(".zarr") and item.count("/") == 1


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


def unpack(bundled: Path, folder: Path) -> Path:
    """Turn a zip into the folder that it was made from."""
    folder.mkdir(exist_ok=True)
    with zipfile.ZipFile(bundled) as archive:
        archive.extractall(folder)
    bundled.unlink()
    return folder
