"""Telling whether a stored result is still what was written.

A glance, which every command takes, checks the record's own checksum and the number, total size and dates of the
files, and reads those that have been written to since. A deep look reads every byte, and so finds what a disk has
changed by itself. A result that anyone finds damaged is marked, and then gets the deep look every time until it is made
again, so one that is put back from a backup needs nothing more.
"""

import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from models.errors import LmvError
from tasks.inputs.hashes import Hashes
from tasks.store.atomic import readable
from tasks.store.packs import PACK, is_intact, is_packed
from tasks.store.zips import is_sound_zip

METADATA = "zarr.json"
UNSIGNED = "--------"  # stands in for the checksum of the metadata while that is worked out
LOST, DAMAGED = "has lost files", "is damaged"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Damaged(LmvError):
    """A stored result cannot be trusted."""


def damaged(path: Path, fault: str = DAMAGED) -> Damaged:
    mark(path)
    return Damaged(f"{path} {fault}. `lmv run` makes it again.")


def _mark_of(path: str | Path) -> str:
    """As text, since this runs for every result in every run."""
    feeder, name = os.path.split(path)
    return "{}/.lmv/damaged/{}.{}".format(*os.path.split(feeder), name)


def mark(path: Path) -> None:
    with suppress(OSError):  # the reader may have no right to write
        Path(_mark_of(path)).parent.mkdir(exist_ok=True)
        Path(_mark_of(path)).touch()


def is_marked(path: Path) -> bool:
    return os.access(_mark_of(path), os.F_OK)


def unmark(path: Path) -> None:
    Path(_mark_of(path)).unlink(missing_ok=True)


def signed(metadata: bytes) -> bytes:
    return metadata.replace(_signature(UNSIGNED), _signature(f"{zlib.crc32(metadata):08x}"), 1)


def is_as_signed(metadata: bytes, checksum: str) -> bool:
    return f"{zlib.crc32(metadata.replace(_signature(checksum), _signature(UNSIGNED), 1)):08x}" == checksum


def _signature(checksum: str) -> bytes:
    return f'"checksum": "{checksum}"'.encode()


@lru_cache(maxsize=4096)
def is_array_file(name: str) -> bool:
    return name in (METADATA, "c") or (name.startswith("c.") and name.replace(".", "")[1:].isdigit())


def _files(store: Path, arrays: Iterable[str]) -> Iterator[os.DirEntry[str]]:
    for array in arrays:
        try:
            yield from [file for file in os.scandir(f"{store}/{array}") if is_array_file(file.name)]
        except (FileNotFoundError, NotADirectoryError):
            continue


def _measured(store: Path, arrays: Iterable[str]) -> tuple[int, int, int]:
    """The number of files, the bytes in the chunks, and when a chunk was last written."""
    files = size = written = 0
    for folder in map(f"{store}/".__add__, arrays):  # as text and in one loop, since every run does it for every store
        try:
            for name in filter(is_array_file, os.listdir(folder)):  # noqa: PTH208
                if name != METADATA:
                    stat = os.stat(f"{folder}/{name}")  # noqa: PTH116
                    size, written = size + stat.st_size, max(written, stat.st_mtime_ns)
                files += 1
        except (FileNotFoundError, NotADirectoryError):
            continue
    return files, size, written


def _contents(store: Path, arrays: Iterable[str]) -> str:
    """One checksum of every file, in its place."""
    total = 0
    for name in sorted(file.path for file in _files(store, arrays)):
        total = zlib.crc32(Path(name).read_bytes(), zlib.crc32("/".join(Path(name).parts[-2:]).encode(), total))
    return f"{total:08x}"


def inventory(store: Path, arrays: list[str]) -> dict[str, Any]:
    """What a store's record keeps, to be checked against."""
    files, size, _ = _measured(store, arrays)
    return {
        "arrays": arrays,
        "files": files,
        "chunk_bytes": size,
        "chunk_checksum": _contents(store, arrays),
        "checksum": UNSIGNED,
    }


def has_checksums(record: Mapping[str, Any]) -> bool:
    """The stores of release 0.1.0 have none."""
    return "chunk_checksum" in record or "arrays" not in record


def is_sound(chunk: bytes, checksummed: bool) -> bool:
    import numcodecs  # type: ignore[import-untyped]

    try:
        (numcodecs.CRC32C() if checksummed else numcodecs.Zstd()).decode(chunk)
    except (RuntimeError, ValueError, MemoryError):
        return False
    return len(chunk) > 4


def _is_whole_frame(chunk: bytes) -> bool:
    """Whether the blocks of a Zstandard frame end where the file does (RFC 8878, section 3.1.1)."""
    if len(chunk) < 9 or not chunk.startswith(ZSTD_MAGIC):
        return False
    flags = chunk[4]
    single = flags >> 5 & 1
    at, last = 6 - single + (0, 1, 2, 4)[flags & 3] + (single, 2, 4, 8)[flags >> 6], 0
    while not last and at < len(chunk):
        header = int.from_bytes(chunk[at : at + 3], "little")
        last, repeats_a_byte = header & 1, header >> 1 & 3 == 1
        at += 3 + (1 if repeats_a_byte else header >> 3)
    return bool(last) and at + (flags & 4) == len(chunk)


def fault(path: Path, record: Mapping[str, Any], hashes: Hashes | None = None, deep: bool = False) -> str:
    """What is wrong with a result, or "". zarr reads a lost chunk as blank without a word, so the files are counted."""
    if record.get("damaged"):
        return DAMAGED
    deep, hashes = deep or is_marked(path), hashes or Hashes()
    if is_packed(path):
        stat, test = (pack := path.with_name(PACK)).stat(), partial(is_sound_zip, pack)
        sound = not deep and hashes.holds(pack, [stat.st_size, stat.st_mtime_ns], test)
        return "" if sound or is_intact(path) else DAMAGED
    if path.suffix != ".zarr":
        stat, test = path.stat(), partial(is_sound_zip, path)
        return "" if (test() if deep else hashes.holds(path, [stat.st_size, stat.st_mtime_ns], test)) else DAMAGED
    store, arrays, checksummed = readable(path), record["arrays"], has_checksums(record)
    files, size, written = _measured(store, arrays)
    if files != record["files"]:
        return LOST
    chunks = (Path(file).read_bytes() for file in _files(store, arrays) if file.name != METADATA)
    if deep and checksummed:
        sound = _contents(store, arrays) == record["chunk_checksum"]
    elif deep:
        sound = all(is_sound(chunk, checksummed) for chunk in chunks)
    elif size == record.get("chunk_bytes") and written <= os.stat(f"{store}/{METADATA}").st_mtime_ns:  # noqa: PTH116
        sound = True
    else:  # copied, written to, or stored without its size
        whole = partial(is_sound, checksummed=True) if checksummed else _is_whole_frame
        sound = hashes.holds(path, [size, written], lambda: all(map(whole, chunks)))
    return "" if sound else DAMAGED
