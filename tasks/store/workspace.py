"""The output folder of a study, and the notes that runs leave in its `.lmv` folder."""

import json
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from models.errors import LmvError
from tasks.store.atomic import write_bytes
from tasks.store.records import PACK
from tasks.study.stages import REPORT, STAGES

SCRATCH = re.compile(r"run-[0-9a-f]{12}")  # `drafts` may be a link to a folder that holds other things


class Busy(LmvError):
    """Another run has the folder."""


@dataclass(frozen=True)
class Workspace:
    folder: Path

    @property
    def private(self) -> Path:
        return self.folder / ".lmv"

    @property
    def report_files(self) -> Path:
        return self.folder / "report_files"

    def result(self, feeder: str, stage: str) -> Path:
        if stage == REPORT:
            return self.report_files / f"{feeder}.html"
        return self.folder.joinpath(feeder, STAGES[stage].output)

    def pack(self, feeder: str) -> Path:
        """Return the one file that holds all the results of a row of a table."""
        return self.folder / feeder / PACK

    def _note(self, kind: str, name: str) -> Path:
        return self.folder / f".lmv/{kind}/{name}.json"

    def note(self, kind: str, name: str) -> Any:
        """Return what an earlier run noted, or None."""
        try:
            return json.loads(self._note(kind, name).read_bytes())
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None

    def write_note(self, kind: str, name: str, content: Any, scratch: Path) -> None:
        write_bytes(self._note(kind, name), json.dumps(content).encode(), scratch)

    def drop_note(self, kind: str, name: str) -> None:
        self._note(kind, name).unlink(missing_ok=True)

    @contextmanager
    def locked(self) -> Iterator[Path]:
        """Take the sole right to change the folder, and yield a scratch folder for drafts.

        The system frees the lock when its holder dies. Only the holder publishes, so a worker that outlives
        its run can touch nothing but that run's drafts.
        """
        lock, drafts = FileLock(self.private / "lock", timeout=0), self.private / "drafts"
        try:
            drafts.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise Busy(f"Another run is writing to {self.folder}. Wait for it, or set another study.output.") from None
        except OSError as error:
            raise LmvError(
                f"Cannot write to {self.folder} ({error.strerror}). Set study.output to a folder you can write to."
            ) from None
        scratch = drafts / f"run-{uuid.uuid4().hex[:12]}"
        try:
            for abandoned in drafts.iterdir():
                if SCRATCH.fullmatch(abandoned.name):
                    shutil.rmtree(abandoned, ignore_errors=True)
            scratch.mkdir()
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            lock.release()
