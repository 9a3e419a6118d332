"""A run's log. Each line is on disk at once, so a run that is killed leaves what it had said."""

import logging
import re
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import Lock

from models.errors import LmvError, without_secrets
from tasks.inputs.remote.addresses import as_written

RECORDS = {"logs": ".log", "manifests": ".json"}  # each run leaves one of each, named for its start
STAMP = re.compile(r"\d{8}T\d{6}\.\d{6}Z")
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")

Relay = logging.Logger | logging.LoggerAdapter


class Journal:
    """Safe to use from several threads. A line that cannot be written, as on a full disk, stops nothing."""

    def __init__(self, output: Path, started: float) -> None:
        self.path = output / "logs" / f"{datetime.fromtimestamp(started, UTC):%Y%m%dT%H%M%S.%f}Z.log"
        self._relay: Relay | None = None
        self._unrelayed: deque[tuple[int, str]] = deque()
        self._lock = Lock()
        with suppress(OSError):
            self.path.parent.mkdir(exist_ok=True)

    @contextmanager
    def relayed_to(self, logger: Relay) -> Iterator[None]:
        """Copy all but the detail to Prefect's log, from the start of the run."""
        self._relay = logger
        self.say(logging.INFO)
        try:
            yield
        finally:
            self._relay = None

    def detail(self, *lines: str) -> None:
        self._write(logging.INFO, lines)

    def say(self, level: int, *lines: str) -> None:
        self._unrelayed.extend([(level, text) for text in self._write(level, lines)])
        with self._lock:
            while (relay := self._relay) and self._unrelayed:
                relay.log(*self._unrelayed.popleft())

    def trace(self, error: BaseException) -> None:
        """Note where an error arose, unless it is one that its message explains."""
        if isinstance(error, Exception) and not isinstance(error, LmvError | OSError):
            self._write(logging.DEBUG, tuple("".join(traceback.format_exception(error)).splitlines()))

    def _write(self, level: int, lines: tuple[str, ...]) -> list[str]:
        texts = [CONTROL.sub(" ", without_secrets(as_written(line))) for line in lines]
        lead = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {logging.getLevelName(level):<7}"
        with self._lock, suppress(OSError), self.path.open("a", encoding="utf-8", errors="backslashreplace") as file:
            file.writelines(f"{lead} {text}\n" for text in texts)
        return texts


def prune(output: Path, keep: int | None) -> None:
    """Leave the logs and manifests of the last runs. A file that has been given another name is somebody's to keep."""
    for folder, suffix in RECORDS.items() if keep else ():
        ours = sorted(path for path in (output / folder).glob(f"*{suffix}") if STAMP.fullmatch(path.stem))
        for path in ours[: -(keep or 0)]:
            with suppress(OSError):
                path.unlink()
