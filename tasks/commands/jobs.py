"""What is sent to a worker: names and paths, never arrays."""

import errno
import shutil
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError, without_secrets
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.remote.addresses import as_written
from tasks.store.cache_keys import CacheKey
from tasks.store.workspace import Workspace

RETRY_DELAYS_S = [1.0, 4.0]
LASTING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG)


@dataclass(frozen=True)
class Job:
    """One feeder in one run."""

    feeder: str
    entry: Entry
    ext_grid: int | None  # None until the network has been read
    cache_keys: dict[str, CacheKey]
    hashes: dict[str, str]  # of the input files, when the run was planned
    workspace: Workspace
    scratch: Path
    network: Entry  # as all its islands share it
    stages: tuple[str, ...]  # those that are to run

    def draft(self, stage: str) -> Path:
        return self.scratch / self.feeder / self.workspace.result(self.feeder, stage).name

    @property
    def pack_draft(self) -> Path:
        return Workspace(self.scratch).pack(self.feeder)

    def discard(self, stage: str) -> None:
        """Remove a draft, which only this run can have made."""
        shutil.rmtree(self.draft(stage), ignore_errors=True)


class BatchResult(NamedTuple):
    """What became of one job in a batch."""

    seconds: dict[str, float]  # by stage that has a new draft
    failed_in: str = ""
    cause: str = ""
    drawn: bool = False  # its page of the report has a new draft


def perform(function: str, *arguments: Any) -> Any:
    """Call a function of `work` or `batch` by its name, so that only workers import the numerical libraries."""
    module = import_module("tasks.commands.batch" if function == "study_batch" else "tasks.commands.work")
    return getattr(module, function)(*arguments)


class WorkerLost(OSError):
    """The process that ran a task died."""


def may_pass(error: BaseException) -> bool:
    """Tell whether trying again can help. It cannot for bad input, or on a full disk."""
    return isinstance(error, OSError) and error.errno not in LASTING_ERRORS


def cause(error: BaseException) -> str:
    """Say why a feeder failed, for its row of the summary."""
    return without_secrets(as_written(_cause(error)))


def _cause(error: BaseException) -> str:
    if isinstance(error, LmvError):
        return " ".join(error.problems)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "The disk is full. Free some space and run again."
    if isinstance(error, OSError):
        return f"{error}. Run again once that is mended."
    return f"Unexpected {type(error).__name__}: {error}. Run with --verbose to see where, and please report it."
