"""What a stored result says about itself. Read with the standard library alone, so that status is instant."""

import errno
import json
import os
import re
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from models.errors import LmvError
from tasks.store.atomic import keep_aside, readable, replace_file, replace_folder
from tasks.store.damage import METADATA, Damaged, damaged, fault, is_array_file, is_as_signed, unmark
from tasks.store.packs import PACK, is_packed, packed_records
from tasks.store.zips import BAD_ZIP
from tasks.study.stages import FORMAT_VERSION, STAGES

Record = dict[str, Any]

RECORD_MEMBER = "record.json"
ATTRIBUTES_FIRST = re.compile(rb'{\s*"attributes":\s*')
LOCAL_HEADER = struct.Struct("<4s10xI8xHH")  # of a zip's member: its mark, CRC-32, and the sizes of its name and extra
TAIL_BYTES = 32_768

_decoder = json.JSONDecoder()


def read_record(path: Path) -> Record | None:
    """The attributes of a result. None if there is none, if we did not write it, or if it cannot be made out."""
    return _record(path, packed_records(path.with_name(PACK)))


def _record(path: Path, packed: dict[str, Record] | None = None) -> Record | None:
    try:
        record = packed[path.name] if packed else _store_record(path) if path.suffix == ".zarr" else _zip_record(path)
        newer = "lmv_version" in record and record["format_version"] > FORMAT_VERSION
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, TypeError, AttributeError, *BAD_ZIP):
        return None
    if newer:
        raise LmvError(f"{path} was written by lmv {record['lmv_version']}, in a newer format. Upgrade lmv.")
    return record if "fingerprint" in record else None


def _store_record(path: Path) -> Record:
    with open(f"{readable(path)}/{METADATA}", "rb", buffering=0) as file:  # noqa: PTH123
        metadata = file.read()
    record: Record = {}
    if start := ATTRIBUTES_FIRST.match(metadata):  # the rest is most of the file, and the checksum vouches for it
        record = _decoder.raw_decode(metadata.decode(), start.end())[0]
    if "checksum" not in record:
        record = json.loads(metadata)["attributes"]
    if "checksum" in record or "chunk_checksum" in record:
        is_sound = is_as_signed(metadata, record.get("checksum", ""))
    else:
        is_sound = "arrays" in record and "files" in record
    return record if is_sound else record | {"damaged": True}


def _zip_record(path: Path) -> Record:
    with path.open("rb") as file:
        try:
            file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
            return json.loads(_last_member(file.read()) or zipfile.ZipFile(file).read(RECORD_MEMBER))
        except OSError as error:
            if error.errno in (None, errno.EINVAL):  # a damaged offset or method, and no fault of the disk
                return {}
            raise


def _last_member(tail: bytes) -> bytes | None:
    """The record is written last. Taking it from there spares parsing the zip's whole directory in every run."""
    name = tail.rfind(RECORD_MEMBER.encode(), 0, max(0, tail.rfind(RECORD_MEMBER.encode())))
    if name < LOCAL_HEADER.size:
        return None
    mark, checksum, name_bytes, extra_bytes = LOCAL_HEADER.unpack_from(tail, name - LOCAL_HEADER.size)
    with suppress(zlib.error):
        data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(tail[name + name_bytes + extra_bytes :])
        return data if mark == b"PK\x03\x04" and zlib.crc32(data) == checksum else None
    return None


def whole_record(path: Path, deep: bool = False) -> Record:
    """That of a result which is about to be read."""
    if (record := read_record(path)) is None:
        raise Damaged(f"{path} is missing or damaged. `lmv run` makes it again.")
    if found := fault(path, record, deep=deep):
        raise damaged(path, found)
    return record


def _foreign_files(store: Path, record: Record, draft: Path | None = None) -> Iterator[Path]:
    """A damaged record may not name all our arrays, but those of the draft are ours too."""
    arrays = [
        *record.get("arrays", ()),
        *(one.name for one in (draft.iterdir() if draft else ()) if record.get("damaged")),
    ]
    for entry in store.iterdir():
        if entry.name in arrays and entry.is_dir():
            yield from (file for file in entry.iterdir() if not is_array_file(file.name))
        elif entry.name != METADATA:
            yield entry


def publish_pack(draft: Path, target: Path) -> None:
    """The stores that it stands in for are removed, but for one that holds somebody else's files."""
    had_one = bool(packed_records(target))
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.is_symlink() or (target.exists() and not had_one):
        keep_aside(target)
    replace_file(draft, target)
    for path in (target.with_name(stage.output) for stage in STAGES.values()):
        unmark(path)
        if had_one or path.is_symlink() or not path.exists() or (old := _record(path)) is None:
            continue
        if path.is_file():
            path.unlink()
        elif any(_foreign_files(path, old)):
            keep_aside(path)
        else:
            shutil.rmtree(path)


def publish(draft: Path, target: Path) -> None:
    """Make a finished draft the result. Whatever somebody else put in its place, or inside it, is kept."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if is_packed(target):  # the feeder has moved to a model of its own
        target.with_name(PACK).unlink()
    old = read_record(target)
    if target.is_symlink() or (old is None and target.exists()):
        keep_aside(target)
        old = None
    if draft.is_file():
        replace_file(draft, target)
        unmark(target)
        return
    for file in list(_foreign_files(readable(target), old, draft)) if old else ():
        copy = draft / file.relative_to(readable(target))
        copy.parent.mkdir(exist_ok=True)
        if file.is_dir() and not file.is_symlink():
            shutil.copytree(file, copy, symlinks=True, dirs_exist_ok=True)
        else:
            shutil.copy2(file, copy, follow_symlinks=False)
    replace_folder(draft, target)
    unmark(target)
    shutil.rmtree(draft, ignore_errors=True)
