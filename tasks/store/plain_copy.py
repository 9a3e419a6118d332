"""The results in a bucket under the names that they have in a folder, for xarray, browsers and other tools.

A bucket cannot swap two folders. But zarr has two ways to name chunks, `c.0.1` and `0.1`, and a store's metadata says
which is in use. So new chunks are written under the names that are idle, and one last write of the metadata turns to
them. A reader who opened the store before that goes on reading the old chunks, which stay until the next change.
"""

import hashlib
import json
import re
import zipfile
from collections.abc import Callable, Container
from contextlib import suppress
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

from tasks.inputs.remote.bucket import Bucket, WriteConflict
from tasks.store.bundles import is_store
from tasks.store.cache_keys import fingerprint
from tasks.store.records import METADATA

CHUNK = {False: re.compile(r"[^/]+/c(\.\d+)*"), True: re.compile(r"[^/]+/\d+(\.\d+)*")}  # by whether names are bare
BARE = {"name": "v2", "configuration": {"separator": "."}}


class PlainCopy:
    def __init__(self, bucket: Bucket, tags: dict[str, str], still_ours: Callable[[], None]) -> None:
        self._bucket, self._still_ours = bucket, still_ours
        self._tags: dict[str, dict[str, str]] = {}  # of what the bucket holds, by item and by name within it
        for name, tag in tags.items():
            store = "/".join(name.split("/")[:2])
            item = store if is_store(store) else name
            self._tags.setdefault(item, {})[name[len(item) + 1 :]] = tag

    def state(self, item: str) -> str:
        """Return a hash that changes if anybody writes to the item, or deletes any of it."""
        return fingerprint(self._tags.get(item, {}))

    def put(self, item: str, bundled: Path, ours: Container[str]) -> None:
        """Copy an item. A file that is in the way is kept under another name, unless its SHA-256 is among `ours`."""
        self._still_ours()
        if is_store(item):
            with zipfile.ZipFile(bundled) as store:
                self._put_store(item, store)
            return
        data = bundled.read_bytes()
        old = self._bucket.read(item) if item in self._tags else None
        if old is not None and hashlib.sha256(old).hexdigest() not in ours:
            self._keep_aside(item, old)
        self._tags[item] = {"": self._bucket.write(item, data)}

    def remove(self, item: str) -> None:
        """A store's metadata goes first, so that it cannot be opened without its chunks."""
        self._still_ours()
        tags = self._tags.pop(item, {})
        names = {name for name in tags if name.rpartition("/")[2] in ("", METADATA) or _is_chunk(name)}
        for some in (names & {METADATA}, names - {METADATA}):
            self._bucket.delete(f"{item}/{name}" if name else item for name in some)

    def _put_store(self, item: str, store: zipfile.ZipFile) -> None:
        tags = self._tags.setdefault(item, {})
        bare = METADATA in tags and not _has_bare_names(self._bucket.read(f"{item}/{METADATA}"))
        members = {_renamed(name) if bare else name: name for name in store.namelist()}

        def write(names: list[str]) -> None:
            for name in names:
                self._still_ours()
                data = store.read(members[name])
                turned = bare and name.endswith(METADATA)
                tags[name] = self._bucket.write(f"{item}/{name}", _with_bare_names(data) if turned else data)

        def delete(names: list[str]) -> None:
            self._bucket.delete(f"{item}/{name}" for name in names)
            for name in names:
                del tags[name]

        delete([name for name in tags if CHUNK[bare].fullmatch(name) and name not in members])
        write(sorted(members, key=lambda name: (name.endswith(METADATA), name == METADATA)))
        delete([name for name in tags if name.partition("/")[2] == METADATA and name not in members])

    def _keep_aside(self, item: str, data: bytes) -> None:
        path = PurePosixPath(item)
        for number in count(1):
            with suppress(WriteConflict):
                name = str(path.with_stem(f"{path.stem}.kept{number}"))
                self._bucket.replace(name, data, lambda old, age_s: old is None)
                return


def _is_chunk(name: str) -> bool:
    return any(kind.fullmatch(name) for kind in CHUNK.values())


def _renamed(name: str) -> str:
    array, _, chunk = name.partition("/")
    return f"{array}/{chunk[2:] or 0}" if CHUNK[False].fullmatch(name) else name


def _arrays(metadata: Any) -> list[dict[str, Any]]:
    """Return the arrays that an array's or a store's metadata describes."""
    listed = (metadata.get("consolidated_metadata") or {}).get("metadata", {})
    return [node for node in (metadata, *listed.values()) if "chunk_key_encoding" in node]


def _with_bare_names(data: bytes) -> bytes:
    metadata = json.loads(data)
    for array in _arrays(metadata):
        array["chunk_key_encoding"] = BARE
    return json.dumps(metadata).encode()


def _has_bare_names(data: bytes | None) -> bool:
    try:
        return any(array["chunk_key_encoding"] == BARE for array in _arrays(json.loads(data or b"")))
    except (ValueError, AttributeError, TypeError):
        return True  # nobody can be reading it, so the usual names are free
