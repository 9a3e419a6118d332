"""A store or a file as one object, named for its SHA-256, so that it arrives whole or not at all."""

import hashlib
import shutil
import uuid
import zipfile
from collections.abc import Iterable
from pathlib import Path

from tasks.inputs.remote.addresses import is_safe_name
from tasks.store.records import METADATA


def is_inside(name: str) -> bool:
    """Names come from a bucket, which others may have written to."""
    return all(map(is_safe_name, name.split("/")))


def digest(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def bundle(path: Path, scratch: Path, only: Iterable[Path] | None = None) -> Path:
    """A copy of a file, or a zip of a folder. The same contents give the same bytes."""
    made = scratch / uuid.uuid4().hex
    if path.is_file():
        return shutil.copyfile(path, made)
    # A store's metadata is written last, as a chunk that is newer has to be checked.
    files = sorted(
        files_in(path) if only is None else only, key=lambda one: (one.name == METADATA, -len(one.parts), one)
    )
    with zipfile.ZipFile(made, "w") as archive:
        for file in files:
            archive.writestr(zipfile.ZipInfo(file.relative_to(path).as_posix()), file.read_bytes())
    return made


def unpack(bundled: Path, folder: Path) -> None:
    """Into a folder, beside what it holds. Each file appears whole."""
    with zipfile.ZipFile(bundled) as archive:
        for name in filter(is_inside, archive.namelist()):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            draft = bundled.with_name(uuid.uuid4().hex)
            draft.write_bytes(archive.read(name))
            draft.replace(folder / name)
