"""All the results of a small feeder in one file, for studies of thousands. Read with the standard library alone.

A pack is a zip, so each member has a checksum. `records.json` holds each result's record under the name that the
result has on its own, such as `scan.zarr`, and its arrays lie in a folder of that name. A feeder's pack stands in for
all of its stores.
"""

import json
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import Any

from tasks.store.zips import UNREADABLE, members

PACK = "results.npz"
RECORDS = "records.json"


def packed_records(pack: Path) -> dict[str, dict[str, Any]] | None:
    """By result. None if there is no pack, and empty if it cannot be read."""
    try:
        stat = pack.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return _records(pack, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


@lru_cache(maxsize=16)
def _records(pack: Path, *state: int) -> dict[str, dict[str, Any]]:
    try:
        with zipfile.ZipFile(pack) as archive:
            records = json.loads(archive.read(RECORDS))
    except UNREADABLE:
        return {}
    return records if isinstance(records, dict) else {}


def is_packed(result: Path) -> bool:
    """`result` is the path that it would have on its own."""
    return bool(packed_records(result.with_name(PACK)))


def is_intact(result: Path) -> bool:
    """Whether every array of a result in its pack has its checksum."""
    try:
        members(result.with_name(PACK), f"{result.name}/")
    except UNREADABLE:
        return False
    return True
