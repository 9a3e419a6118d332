"""Telling whether an input file has changed, between runs and during one."""

import hashlib
import os
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from models.errors import LmvError

MISSING = "missing"
SETTLED_NS = 2_000_000_000  # a file newer than this may change again within one tick of its clock

_planned: ContextVar[Mapping[str, str] | None] = ContextVar("planned", default=None)
_known_here: dict[str, list[Any]] = {}  # by a worker, from task to task


class Hashes:
    """SHA-256 of files. One is read again only if its size, inode or either of its times has changed.

    Within `as_planned` a file has the hash that was planned, as no other bytes can be read from it.
    """

    def __init__(self, known: dict[str, list[Any]] | None = None, planned: Mapping[str, str] | None = None) -> None:
        self._known = known if isinstance(known, dict) else {}
        self._seen: dict[str, str] = dict(planned or _planned.get() or {})
        self.remembered: dict[str, list[Any]] = {}
        self.shared: dict[Any, Any] = {}  # what was worked out from these files, for all feeders that use them

    def of(self, path: Path) -> str:
        if (name := str(path)) not in self._seen:
            self._seen[name] = _digest(path, self._known, self.remembered)
        return self._seen[name]

    def passes(self, path: Path, state: list[Any], test: Callable[[], bool]) -> bool:
        """Run a slow test of a result, unless it has passed before while the result's files were in this state."""
        if state in (self._known.get(str(path)), self.remembered.get(str(path))) or test():
            self.remembered[str(path)] = state
            return True
        return False


def _state(path: Path) -> list[int] | None:
    try:
        stat = path.stat()
    except (OSError, ValueError):
        return None
    return [stat.st_size, stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns]


def _digest(path: Path, known: dict[str, list[Any]], remembered: dict[str, list[Any]]) -> str:
    if (state := _state(path)) is None:
        return MISSING
    settled = time.time_ns() - max(state[2:]) > SETTLED_NS
    *known_state, digest, check = known.get(str(path), ["", None])
    if known_state != state or check != zlib.crc32(digest.encode()):  # the note that keeps them can be damaged too
        try:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return MISSING
    if settled:
        remembered[str(path)] = [*state, digest, zlib.crc32(digest.encode())]
    return digest


def _changed(path: Path) -> LmvError:
    return LmvError(f"{path.name} changed during the run. Run again.")


@contextmanager
def as_planned(hashes: Mapping[str, str]) -> Iterator[None]:
    """Within this, an input can be read only if it is among these, and only with the bytes that were hashed."""
    token = _planned.set(hashes)
    try:
        yield
    finally:
        _planned.reset(token)


def verified(path: Path, data: bytes) -> bytes:
    """Return the bytes of an input, once their hash is seen to be the one that the run planned with."""
    if (planned := _planned.get()) is not None and hashlib.sha256(data).hexdigest() != _expected(path, planned):
        raise _changed(path)
    return data


def streamed(path: Path) -> AbstractContextManager[None]:
    """Verify the hash of an input that is too large to hold in memory, around the code that reads it."""
    planned = _planned.get()
    return nullcontext() if planned is None else untouched([path], {str(path): _expected(path, planned)})


def _expected(path: Path, planned: Mapping[str, str]) -> str:
    expected = planned.get(str(path)) or next(
        (digest for name, digest in planned.items() if os.path.realpath(name) == os.path.realpath(path)), None
    )
    if expected is None:
        raise LmvError(
            f"{path.name} was read, but is not among the feeder's inputs, so a change to it would go unseen. "
            "Run again, and if this stays, please report it."
        )
    return expected


def refuse_changed(files: Iterable[Path], hashes: Mapping[str, str]) -> None:
    for file in files:
        if _digest(file, _known_here, _known_here) != hashes.get(str(file)):
            raise _changed(file)


@contextmanager
def untouched(files: Iterable[Path], hashes: Mapping[str, str]) -> Iterator[None]:
    """Refuse files that change while a library reads them. One that is rewritten and put back has new times."""
    before = {file: _state(file) for file in files}
    refuse_changed(before, hashes)
    try:
        yield
    finally:  # a reader that failed on half a file is not the news
        for file, state in before.items():
            if _state(file) != state:
                raise _changed(file)
