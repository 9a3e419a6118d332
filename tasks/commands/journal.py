"""A run's log. Each line is on disk at once, so a run that is killed leaves what it had said."""

import logging
import re
import traceback
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import Lock

from models.errors import LmvError, without_secrets
from tasks.inputs.remote.addresses import as_written

CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class Journal:
    """Safe to use from several threads. A line that cannot be written, as on a full disk, stops nothing."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, Lock()
        self._relay: logging.Logger | logging.LoggerAdapter | None = None
        self._unrelayed: deque[tuple[int, str]] = deque()
        with suppress(OSError):
            path.parent.mkdir(exist_ok=True)

    def relay_to(self, logger: logging.Logger | logging.LoggerAdapter | None) -> None:
        """Copy all but the detail to Prefect's log, from the start of the run. None stops that."""
        self._relay = logger
        self.say(logging.INFO)

    def detail(self, *lines: str) -> None:
        self._write(logging.INFO, *lines)

    def say(self, level: int, *lines: str) -> None:
        self._unrelayed.extend([(level, text) for text in self._write(level, *lines)])
        with self._lock:
            while (relay := self._relay) and self._unrelayed:
                relay.log(*self._unrelayed.popleft())

    def trace(self, error: BaseException) -> None:
        """Note where an error arose, unless it is one that its message explains."""
        if isinstance(error, Exception) and not isinstance(error, LmvError | OSError):
            self._write(logging.DEBUG, *"".join(traceback.format_exception(error)).splitlines())

    def _write(self, level: int, *lines: str) -> list[str]:
        texts = [CONTROL.sub(" ", without_secrets(as_written(line))) for line in lines]
        lead = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {logging.getLevelName(level):<7}"
        with self._lock, suppress(OSError), self.path.open("a", encoding="utf-8", errors="backslashreplace") as file:
            file.writelines(f"{lead} {text}\n" for text in texts)
        return texts
