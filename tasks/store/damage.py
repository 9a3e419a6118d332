"""Telling whether a stored result is still what was written, by the list of files in its record.

The quick check, which every command makes, compares the names, sizes and dates of the files, and reads only those that
have been written to since. The deep check reads every byte, and so finds what a disk has changed by itself. A result
that anyone finds damaged is marked, and then gets the deep check every time until it is made again, so one that is put
back from a backup needs nothing more.
"""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from models.errors import LmvError
from tasks.inputs.hashes import Hashes
from tasks.store.atomic import readable
from tasks.store.bundles import digest, state_of
from tasks.store.records import (
    ARRAY_FILE,
    METADATA,
    PACK,
    PACK_STORES,
    Record,
    location,
    packed_shapes,
    read_record,
    zip_members,
)

LOST, DAMAGED = "has lost files", "is damaged"


class Damaged(LmvError):
    """A stored result cannot be trusted."""


def _mark_of(path: Path) -> Path:
    return path.parents[1].joinpath(f".lmv/damaged/{path.parent.name}.{path.name}")


def mark(path: Path) -> None:
    with suppress(OSError):  # the reader may have no right to write
        _mark_of(path).parent.mkdir(exist_ok=True)
        _mark_of(path).touch()


def is_marked(path: Path) -> bool:
    return os.access(_mark_of(path), os.F_OK)


def unmark(path: Path) -> None:
    _mark_of(path).unlink(missing_ok=True)


def size_and_checksum(data: bytes) -> list[int]:
    """Return a file's entry in the list of files."""
    return [len(data), zlib.crc32(data)]


def array_files(store: Path, arrays: Iterable[str]) -> dict[str, os.DirEntry[str]]:
    """Return the chunks and metadata that these arrays have on disk, by their names within the store."""
    files: dict[str, os.DirEntry[str]] = {}
    for array in arrays:
        with suppress(FileNotFoundError, NotADirectoryError), os.scandir(f"{store}/{array}") as entries:
            files |= {f"{array}/{entry.name}": entry for entry in entries if ARRAY_FILE.fullmatch(entry.name)}
    return files


def fault(path: Path, record: Record, hashes: Hashes | None = None, deep: bool = False) -> str:
    """Return what is wrong with a result, or "". `hashes` remembers the checks that have passed."""
    if record.get("damaged"):
        return DAMAGED
    path = location(path)
    deep = deep or is_marked(path)
    hashes = Hashes() if deep or hashes is None else hashes
    try:
        if path.suffix == ".zarr":
            return _store_fault(path, record, hashes, deep)
        members = [PACK_STORES] if path.name == PACK else record["files"]  # a zip's directory has no checksum
        if not hashes.passes(path, state_of(path) or [], lambda: zip_members(path, members) is not None):
            return DAMAGED
        shapes = packed_shapes(path) if path.name == PACK else ()
        return "" if all(_is_as_named(shape, hashes) for shape in shapes) else DAMAGED
    except FileNotFoundError:  # or it was replaced while it was looked at
        return LOST


def _is_as_named(shape: Path, hashes: Hashes) -> bool:
    return hashes.passes(shape, state_of(shape) or [], lambda: digest(shape) == shape.stem)


def _store_fault(path: Path, record: Record, hashes: Hashes, deep: bool) -> str:
    store, listed = readable(path), record["files"]
    stats = {name: entry.stat() for name, entry in array_files(store, record["arrays"]).items()}
    if stats.keys() != listed.keys():
        return LOST if listed.keys() - stats.keys() else DAMAGED
    committed = (store / METADATA).stat().st_mtime_ns
    changed = {
        name: stat
        for name, stat in stats.items()
        if deep or stat.st_size != listed[name][0] or stat.st_mtime_ns > committed
    }

    def is_as_listed() -> bool:
        return all(size_and_checksum((store / name).read_bytes()) == listed[name] for name in changed)

    state = [sum(stat.st_size + stat.st_mtime_ns for stat in changed.values())]
    return "" if not changed or hashes.passes(path, state, is_as_listed) else DAMAGED


def record_to_read(path: Path, fingerprint: str | None) -> Record:
    """Return the record of a result that is about to be read. With a fingerprint, no other result will do."""
    if (record := read_record(path)) is None or record.get("damaged"):
        raise Damaged(f"{path} is missing or damaged. `lmv run` makes it again.")
    if fingerprint not in (None, record["fingerprint"]):
        raise replaced(path)
    return record


def require_sound(path: Path, record: Record, hashes: Hashes | None = None, deep: bool = False) -> None:
    if how := fault(path, record, hashes, deep):
        raise unreadable(path, record, how)


def replaced(path: Path) -> Damaged:
    return Damaged(f"{path} has been replaced or removed since it was opened, as by a later run. Open it again.")


def unreadable(path: Path, record: Record, how: str = DAMAGED) -> Damaged:
    """Return the error for a result that does not match its record: either it is damaged, or it is another by now."""
    if any((read_record(path) or {}).get(key) != record.get(key) for key in ("fingerprint", "created", "files")):
        return replaced(path)
    mark(location(path))
    return Damaged(f"{path} {how}. `lmv run` makes it again.")
