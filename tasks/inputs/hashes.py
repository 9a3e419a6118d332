"""Telling whether an input file has changed."""

import hashlib
import time
from pathlib import Path
from typing import Any

MISSING = "missing"
SETTLED_NS = 2_000_000_000  # a file newer than this may change again within one tick of its clock


class Hashes:
    """SHA-256 of files. One is read again only if its size, inode or either of its times has changed."""

    def __init__(self, known: dict[str, list[Any]] | None = None) -> None:
        self._known = known or {}
        self._seen: dict[Path, str] = {}
        self.remembered: dict[str, list[Any]] = {}

    def of(self, path: Path) -> str:
        if path not in self._seen:
            self._seen[path] = self._read(path)
        return self._seen[path]

    def _read(self, path: Path) -> str:
        try:
            stat = path.stat()
            state = [stat.st_size, stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns]
            *known_state, digest = self._known.get(str(path), [None])
            if known_state != state:
                with path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return MISSING
        if time.time_ns() - max(state[2:]) > SETTLED_NS:
            self.remembered[str(path)] = [*state, digest]
        return digest
