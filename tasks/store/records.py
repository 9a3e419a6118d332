"""The record of a stored result: its provenance, its figures and its list of files.

A store keeps it as its attributes, and `ingest.npz` as a member. Records are read with the standard library alone, so
that `lmv status` starts at once.

A row of a table has all its results in one zip, its pack. There `records.json` holds each record under the name that
the result would have on its own, such as `scan.zarr`. The stores' files are in a zip within it, so that they are
compressed as one: they repeat each other's descriptions and hours.
"""

import json
import re
import zlib
from collections.abc import Iterable
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from models.errors import LmvError
from tasks.store.atomic import readable
from tasks.study.stages import FORMAT_VERSION

Record = dict[str, Any]

METADATA, RECORD_MEMBER = "zarr.json", "record.json"
PACK, PACK_RECORDS, PACK_STORES = "results.npz", "records.json", "stores.zip"
SHAPES = "load_shapes"  # the folder, beside the feeders' own, of the hourly shapes that packs share
ARRAY_FILE = re.compile(r"zarr\.json|c(\.\d+)*")
BAD_ZIP = (BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OverflowError)
NO_RECORD = (FileNotFoundError, NotADirectoryError, IsADirectoryError, TypeError, AttributeError, KeyError, ValueError)
ATTRIBUTES_FIRST = b'{"attributes": '
BLANK_CHECKSUM = "--------"  # stands in for the checksum of a store's metadata while that is worked out


def read_record(path: Path, in_pack: bool = True) -> Record | None:
    """Return None if there is no such result, if lmv did not write it, or if its record cannot be made out."""
    try:
        if in_pack and (packed := packed_records(path.with_name(PACK))):
            record = packed[path.name]
        else:
            record = _store_record(path) if path.suffix == ".zarr" else _zipped_json(path, RECORD_MEMBER)
        return _if_ours(path, record)
    except NO_RECORD:
        return None


def _if_ours(path: Path, record: Record) -> Record | None:
    if "lmv_version" in record and record["format_version"] > FORMAT_VERSION:
        raise LmvError(f"{path} was written by lmv {record['lmv_version']}, in a newer format. Upgrade lmv.")
    return record if "fingerprint" in record else None


def with_checksum(metadata: bytes) -> bytes:
    """Put the CRC-32 of a store's metadata in the place of its blank checksum."""
    return metadata.replace(_attribute(BLANK_CHECKSUM), _attribute(f"{zlib.crc32(metadata):08x}"), 1)


def _attribute(checksum: str) -> bytes:
    return f'"checksum": "{checksum}"'.encode()


def _store_record(path: Path) -> Record:
    metadata = (readable(path) / METADATA).read_bytes()
    if metadata.startswith(ATTRIBUTES_FIRST):  # the rest is most of the file, and the checksum covers it
        record = json.JSONDecoder().raw_decode(metadata.decode(), len(ATTRIBUTES_FIRST))[0]
    else:
        record = json.loads(metadata)["attributes"]
    if "checksum" not in record and record["format_version"] == 1 and "chunk_checksum" not in record:
        return record  # it is older than checksums
    blank = metadata.replace(_attribute(record.get("checksum", "")), _attribute(BLANK_CHECKSUM), 1)
    return record if f"{zlib.crc32(blank):08x}" == record.get("checksum") else record | {"damaged": True}


def zip_members(path: Path, names: Iterable[str]) -> list[bytes] | None:
    """Return these members of a zip, or None if any is gone or fails its CRC-32."""
    with path.open("rb") as file:  # a file that may not be opened is not damaged
        try:
            with ZipFile(file) as archive:
                return [archive.read(name) for name in names]
        except (OSError, *BAD_ZIP):  # a damaged offset makes a seek fail
            return None


def _zipped_json(path: Path, name: str) -> dict[str, Any]:
    return json.loads(members[0]) if (members := zip_members(path, [name])) else {}


def packed_records(pack: Path) -> dict[str, Record]:
    """Return the records by result. There are none if the pack is absent or cannot be read."""
    try:
        stat = pack.stat()
        return _packed_records(pack, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    except NO_RECORD:
        return {}


@lru_cache(maxsize=16)
def _packed_records(pack: Path, *state: int) -> dict[str, Record]:
    return {name: record for name, record in _zipped_json(pack, PACK_RECORDS).items() if _if_ours(pack, record)}


def packed_files(pack: Path) -> dict[str, bytes] | None:
    """Return the files of a pack's stores by name, or None if they cannot be read."""
    if not (members := zip_members(pack, [PACK_STORES])):
        return None
    with ZipFile(BytesIO(members[0])) as stores:
        return {name: stores.read(name) for name in stores.namelist()}


def shape_path(pack: Path, sha256: str) -> Path:
    return pack.parent.parent / SHAPES / f"{sha256}.npy"


def packed_shapes(pack: Path) -> set[Path]:
    """Return the files of the load shapes that a pack follows."""
    return {
        shape_path(pack, record["load_shape"]) for record in packed_records(pack).values() if "load_shape" in record
    }


def location(result: Path) -> Path:
    """Return the pack that holds a result, or else `result`, which is the path that it has on its own."""
    return pack if packed_records(pack := result.with_name(PACK)) else result
