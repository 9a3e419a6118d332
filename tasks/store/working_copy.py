"""The output folder of a study whose results are in a bucket: a copy in the cache, made to match before each use.

The bucket's index lists each store and file with the hash of its bundle. One write replaces the index, so a reader
gets all of one publication.
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock
from pydantic import BaseModel

from models.errors import LmvError
from tasks.inputs.remote.addresses import RESULTS, cache_folder, cached_at, is_safe_name, make_cache_folder, s3_address
from tasks.inputs.remote.bucket import Bucket, in_parallel
from tasks.store.atomic import replace_folder
from tasks.store.bundles import digest, is_store, state_of, unpack
from tasks.store.cache_keys import fingerprint
from tasks.store.workspace import Busy, Workspace

INDEX, BUNDLES = ".lmv/index.json", ".lmv/bundles/"
INDEX_FORMAT = 1
OF_THIS_MACHINE = tuple(
    f".lmv/{name}" for name in ("drafts", "prefect", "copy", "damaged", "lock", "cache/hashes.json")
)
TRIES = 3


class BucketIndex(BaseModel):
    format_version: int = INDEX_FORMAT
    unique: str = ""  # names the run that wrote it
    items: dict[str, str] = {}
    plain: dict[str, tuple[str, str]] = {}  # the hash that each item's plain copy was made from, and its state then


class DownloadedBucket:
    """A bucket's folder that has been copied to a disk."""

    def __init__(self, folder: Path) -> None:
        self.address, self._folder = str(folder), folder

    def read(self, name: str) -> bytes | None:
        return (self._folder / name).read_bytes()

    def download(self, name: str, target: Path) -> bool:
        return (self._folder / name).is_file() and bool(shutil.copyfile(self._folder / name, target))


class WorkingCopy:
    def __init__(self, origin: Bucket | DownloadedBucket, folder: Path) -> None:
        self.origin, self.workspace = origin, Workspace(folder)
        self.known: dict[str, tuple[list[int] | None, str]] = {}  # by item: its state here when it had this hash
        self.lost: list[str] = []  # items whose bundle is damaged or gone

    def refresh(self) -> None:
        """Bring the copy up to date for a reader, unless a run on this machine has it and is ahead of the bucket."""
        with self._gate(), ExitStack() as stack:
            try:
                scratch = stack.enter_context(self.workspace.locked())
            except Busy:
                return
            self.pull(scratch)

    @contextmanager
    def locked(self) -> Iterator[Path]:
        """Lock the copy for a run, which waits for a reader rather than take it for another run."""
        with ExitStack() as stack:
            with self._gate():
                scratch = stack.enter_context(self.workspace.locked())
            yield scratch

    def items(self) -> list[str]:
        items = []
        for parent, folders, files in os.walk(self.workspace.folder):
            lead = "".join(f"{part}/" for part in Path(parent).relative_to(self.workspace.folder).parts)
            kept = {
                name
                for name in folders + files
                if lead + name not in OF_THIS_MACHINE and (lead + name == ".lmv" or not name.startswith("."))
            }
            items += [lead + name for name in kept if name in files or is_store(lead + name)]
            folders[:] = [name for name in folders if name in kept and not is_store(lead + name)]
        return items

    def hash_of(self, item: str) -> str | None:
        """Return the name of an item's bundle, or None if the item has changed since it was fetched or sent."""
        state, known = self.known.get(item, (None, None))
        return known if state and state == state_of(self.workspace.folder / item) else None

    def remember(self, scratch: Path) -> None:
        self.workspace.write_note("copy", "known", self.known, scratch)

    def pull(self, scratch: Path) -> BucketIndex:
        """Make the copy match the index. If a bundle is gone, a run may have just published, so look again."""
        self.known = self.workspace.note("copy", "known") or {}
        index = self._index()
        for _ in range(TRIES):
            wanted = [(item, name) for item, name in index.items.items() if self.hash_of(item) != name]
            try:
                fetched = in_parallel(lambda pair: self._fetch(*pair, scratch), wanted)
            finally:
                self.remember(scratch)
            self.lost = [item for (item, _), came in zip(wanted, fetched, strict=True) if not came]
            for item in set(self.items()) - (index.items.keys() - self.lost):
                path = self.workspace.folder / item
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            if not self.lost or (newer := self._index()) == index:
                return index
            index = newer
        raise LmvError(f"{self.origin.address} kept changing while it was read. Try again.")

    def _index(self) -> BucketIndex:
        where = f"{self.origin.address}/{INDEX}"
        if (data := self.origin.read(INDEX)) is None:
            return BucketIndex()
        try:
            if json.loads(data)["format_version"] > INDEX_FORMAT:
                raise LmvError(f"{where} is in a newer format. Upgrade lmv.")
            index = BucketIndex.model_validate_json(data)
            names = [*index.items, *index.items.values(), *index.plain]  # others may have written to the bucket
            if all(is_safe_name(part) for name in names for part in name.split("/")):
                return index
        except (ValueError, KeyError, TypeError):
            pass
        raise LmvError(f"{where} is damaged. Restore an earlier version, or delete it and run the study again.")

    def _fetch(self, item: str, wanted: str, scratch: Path) -> bool:
        bundled, target = scratch / uuid.uuid4().hex, self.workspace.folder / item
        if not self.origin.download(BUNDLES + wanted, bundled) or digest(bundled) != wanted:
            return False
        target.parent.mkdir(parents=True, exist_ok=True)
        if is_store(item):
            replace_folder(unpack(bundled, bundled.with_suffix(".zarr")), target)
        else:
            bundled.replace(target)
        self.known[item] = (state_of(target), wanted)
        return True

    def _gate(self) -> FileLock:
        make_cache_folder()
        (self.workspace.private / "copy").mkdir(parents=True, exist_ok=True)
        return FileLock(self.workspace.private / "copy" / "gate")


def working_copy(address: str) -> WorkingCopy:
    return WorkingCopy(Bucket(address), cached_at(address, RESULTS))


def output_folder(written: str | Path) -> Path:
    """Return the folder from which to read these results, wherever they are kept."""
    if address := s3_address(written):
        copy = working_copy(address)
    elif ((folder := Path(written).absolute()) / INDEX).is_file() and not (folder / ".lmv" / "cache").exists():
        copy = WorkingCopy(DownloadedBucket(folder), cache_folder() / "downloaded" / fingerprint(str(folder)))
    else:
        return folder
    copy.refresh()
    if copy.lost:
        raise LmvError(f"{copy.origin.address} has lost {min(copy.lost)}, or it is damaged. `lmv run` makes it again.")
    return copy.workspace.folder
