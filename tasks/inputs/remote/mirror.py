"""Bringing the cache's copy of some inputs up to date. Only what has changed is fetched."""

import fnmatch
import glob
import hashlib
import json
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from models.errors import LmvError
from tasks.inputs import limits
from tasks.inputs.remote.addresses import address_of, cache_folder, cached_at, is_safe_name, make_cache_folder
from tasks.inputs.remote.bucket import Bucket, ObjectInfo, in_parallel

Listing = dict[str, list[tuple[str, ObjectInfo]]]  # by name in lower case


class Mirror:
    """The cache's copy of the inputs, for one reading of a catalog, in which each folder is listed once.

    A folder that is listed loses from the cache whatever the bucket no longer has as it was, so nothing old is read.
    """

    def __init__(self) -> None:
        self._listed: dict[str, Listing] = {}
        self.failure: Exception | None = None

    def fetch(self, path: Path) -> None:
        """Fetch all that a path or a glob may mean. What is read is chosen from these, as it is from any folder."""
        if not (address := address_of(path)):
            return
        bucket, *parts = address.removeprefix("s3://").split("/")
        # Credentials may be good for one folder alone, so those above it are not listed.
        plain = next((place for place, part in enumerate(parts) if glob.has_magic(part)), max(len(parts) - 1, 0))
        with self._noting_failure():
            _download_all(self._matches("/".join(["s3:/", bucket, *parts[:plain]]), parts[plain:]))

    def step(self, folder: Path, part: str) -> None:
        """Fetch the file, or make the empty folder, of this name in whatever case, as OpenDSS ignores that."""
        if address := address_of(folder):
            with self._noting_failure():
                for name, info in self._listing(address).get(part.casefold(), ()):
                    if name.endswith("/"):
                        (folder / name).mkdir(parents=True, exist_ok=True)
                    else:
                        _download_all([(f"{address}/{name}", info)])

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        if self.failure:
            raise self.failure
        try:
            make_cache_folder()
            yield
        except (LmvError, OSError) as error:
            self.failure = error
            raise

    def _matches(self, folder: str, parts: list[str]) -> Iterator[tuple[str, ObjectInfo]]:
        """A folder that is named stands for the files in it."""
        first, *rest = parts or ["*"]
        listing, wanted = self._listing(folder), first.casefold()
        names = {wanted, *(fnmatch.filter(listing, wanted) if glob.has_magic(first) else ())}
        if first == "**":
            yield from self._matches(folder, rest)
        for name, info in (match for key in names for match in listing.get(key, ())):
            if name.startswith(".") and not first.startswith("."):
                continue
            if not name.endswith("/"):
                yield from () if rest else [(f"{folder}/{name}", info)]
            elif first == "**":
                yield from self._matches(f"{folder}/{name[:-1]}", parts)
            elif rest or name[:-1] == first:
                yield from self._matches(f"{folder}/{name[:-1]}", rest)

    def _listing(self, folder: str) -> Listing:
        if folder not in self._listed:
            objects = Bucket(folder).listing(deep=False)
            for path in cached_at(folder).iterdir() if cached_at(folder).is_dir() else ():
                if path.is_dir():
                    if f"{path.name}/" not in objects:
                        shutil.rmtree(path, ignore_errors=True)
                elif path.name not in objects or not _is_current(f"{folder}/{path.name}", objects[path.name]):
                    path.unlink(missing_ok=True)
            listing = self._listed[folder] = {}
            for name, info in objects.items():
                if is_safe_name(bare := name.removesuffix("/")):
                    listing.setdefault(bare.casefold(), []).append((name, info))
        return self._listed[folder]


def _note(address: str) -> Path:
    return cache_folder() / "tags" / hashlib.sha256(address.encode(errors="replace")).hexdigest()[:32]


def _state(path: Path, info: ObjectInfo) -> bytes:
    return json.dumps([info.tag, (stat := path.stat()).st_size, stat.st_mtime_ns]).encode()


def _is_current(address: str, info: ObjectInfo) -> bool:
    with suppress(OSError):
        return _note(address).read_bytes() == _state(cached_at(address), info)
    return False


def _download_all(wanted: Iterable[tuple[str, ObjectInfo]]) -> None:
    in_parallel(lambda pair: _download(*pair), [pair for pair in dict(wanted).items() if not _is_current(*pair)])


def _download(address: str, info: ObjectInfo) -> None:
    limits.refuse_size(address, info.size)
    folder, _, name = address.rpartition("/")
    draft = _note(address).with_name(uuid.uuid4().hex)
    for path in (draft, cached_at(address)):
        path.parent.mkdir(parents=True, exist_ok=True)
    try:
        if not Bucket(folder).download(name, draft):
            raise LmvError(f"{address} was deleted while it was being fetched. Run again.")
        state = _state(draft, info)
        draft.replace(cached_at(address))
        _note(address).write_bytes(state)
    finally:
        draft.unlink(missing_ok=True)


current_mirror: ContextVar[Mirror | None] = ContextVar("mirror", default=None)


@contextmanager
def fetching() -> Iterator[Mirror]:
    """Within this, an input in a bucket is fetched as it is located. Outside it, as in a worker, it is only located."""
    token = current_mirror.set(mirror := Mirror())
    try:
        yield mirror
    finally:
        current_mirror.reset(token)
    if mirror.failure:  # a reader may have taken it for a file that is missing
        raise mirror.failure


def fetched(path: Path) -> Path:
    if mirror := current_mirror.get():
        mirror.fetch(path)
    return path


def fetch_step(folder: Path, part: str) -> None:
    if mirror := current_mirror.get():
        mirror.step(folder, part)
