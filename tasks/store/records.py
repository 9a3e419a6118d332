"""What a stored result says about itself. Read with the standard library alone, so that status is instant."""

import json
import os
import re
import shutil
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from models.errors import LmvError
from tasks.store.atomic import keep_aside, readable, replace_folder
from tasks.study.stages import FORMAT_VERSION

Record = dict[str, Any]

METADATA = "zarr.json"
RECORD_MEMBER = "record.json"


def read_record(path: Path) -> Record | None:
    """The attributes of a result. None if there is none, or if we did not write it."""
    try:
        if path.suffix == ".zarr":
            record = json.loads((readable(path) / METADATA).read_bytes())["attributes"]
        else:
            with zipfile.ZipFile(path) as archive:
                record = json.loads(archive.read(RECORD_MEMBER))
        newer = "lmv_version" in record and record["format_version"] > FORMAT_VERSION
    except (
        FileNotFoundError,
        NotADirectoryError,
        IsADirectoryError,
        ValueError,
        KeyError,
        TypeError,
        zipfile.BadZipFile,
    ):
        return None
    if newer:
        raise LmvError(f"{path} was written by lmv {record['lmv_version']}, in a newer format. Upgrade lmv.")
    return record if "fingerprint" in record else None


def stored_period(case: Path) -> tuple[datetime, datetime] | None:
    """From the start of a stored case's first hour to the end of its last, in UTC."""
    try:
        with zipfile.ZipFile(case) as archive:
            header, _, stamps = archive.read("time.npy").partition(b" \n")
    except (OSError, KeyError, zipfile.BadZipFile):
        return None
    if not (unit := re.search(rb"<M8\[(\w+)\]", header)):
        return None
    seconds = int.from_bytes(stamps[:8], "little", signed=True) // 1000 ** (b"s", b"ms", b"us", b"ns").index(unit[1])
    start = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    return start, start + timedelta(hours=len(stamps) // 8)


def _is_array_file(name: str) -> bool:
    return name in (METADATA, "c") or (name.startswith("c.") and name.replace(".", "")[1:].isdigit())


def count_files(store: Path, arrays: Iterable[str]) -> int:
    count = 0
    for array in arrays:
        try:
            count += sum(map(_is_array_file, os.listdir(f"{store}/{array}")))  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            continue
    return count


def is_whole(path: Path, record: Record) -> bool:
    """zarr reads a lost chunk as blank without a word, so the files are counted."""
    return path.suffix != ".zarr" or count_files(readable(path), record["arrays"]) == record["files"]


def _foreign_files(store: Path, record: Record) -> Iterator[Path]:
    for entry in store.iterdir():
        if entry.name in record["arrays"] and entry.is_dir():
            yield from (file for file in entry.iterdir() if not _is_array_file(file.name))
        elif entry.name != METADATA:
            yield entry


def publish(draft: Path, target: Path) -> None:
    """Make a finished draft the result. Whatever somebody else put in its place, or inside it, is kept."""
    target.parent.mkdir(parents=True, exist_ok=True)
    old = read_record(target)
    if target.is_symlink() or (old is None and target.exists()):
        keep_aside(target)
        old = None
    if draft.is_file():
        draft.replace(target)
        return
    for file in _foreign_files(readable(target), old) if old else ():
        copy = draft / file.relative_to(readable(target))
        copy.parent.mkdir(exist_ok=True)
        if file.is_dir() and not file.is_symlink():
            shutil.copytree(file, copy, symlinks=True, dirs_exist_ok=True)
        else:
            shutil.copy2(file, copy, follow_symlinks=False)
    replace_folder(draft, target)
    shutil.rmtree(draft, ignore_errors=True)
