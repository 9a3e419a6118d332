"""What passes between a run and its workers: names, paths and errors, but never arrays."""

import errno
import shutil
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from models.errors import LmvError, without_secrets
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.hashes import Hashes
from tasks.inputs.remote.addresses import as_written
from tasks.store.cache_keys import CacheKey, cache_keys
from tasks.store.workspace import Workspace

RETRY_DELAYS_S = [1.0, 4.0]
LASTING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.ENAMETOOLONG)

IslandCauses = dict[int, str | None]  # by ext_grid: why the island has no case, or None if one was drafted


@dataclass(frozen=True)
class Job:
    """One feeder in one run."""

    feeder: str
    network: Entry  # as all its islands share it
    ext_grid: int | None  # None until the network has been read
    stages: tuple[str, ...]  # those that are to run
    hashes: dict[str, str]  # of the input files, when the run was planned
    workspace: Workspace
    drafts: Workspace  # the run's scratch folder, which is laid out as the output folder is

    @property
    def entry(self) -> Entry:
        return self.network.for_feeder(self.feeder)

    @cached_property
    def cache_keys(self) -> dict[str, CacheKey]:
        return cache_keys(self.entry, self.ext_grid, Hashes(planned=self.hashes))

    def result(self, stage: str) -> Path:
        return self.workspace.result(self.feeder, stage)

    def draft(self, stage: str) -> Path:
        return self.drafts.folder / self.feeder / self.result(stage).name

    def discard(self, stage: str) -> None:
        """Remove a draft, which only this run can have made."""
        shutil.rmtree(self.draft(stage), ignore_errors=True)


@dataclass
class BatchResult:
    """How far one job of a batch has come."""

    stage: str  # the last that was begun
    seconds: dict[str, float] = field(default_factory=dict)  # by stage that has a new draft
    islands: IslandCauses = field(default_factory=dict)  # if its network was read
    drawn: bool = False  # its page of the report has a new draft
    finished: bool = False
    cause: str = ""  # of a failure in the last stage


def perform(function: str, *arguments: Any) -> Any:
    """Call a function of `tasks.commands.work` by its name, so that only workers import the numerical libraries."""
    return getattr(import_module("tasks.commands.work"), function)(*arguments)


class WorkerLost(OSError):
    """The process that ran a task died."""


def may_pass(error: BaseException) -> bool:
    """Tell whether trying again can help. It cannot for bad input, or on a full disk."""
    return isinstance(error, OSError) and error.errno not in LASTING_ERRORS


def cause(error: BaseException) -> str:
    """Say why a feeder failed, for its row of the summary."""
    match error:
        case LmvError():
            text = " ".join(error.problems)
        case OSError(errno=errno.ENOSPC | errno.EDQUOT):
            text = "The disk is full. Free some space and run again."
        case OSError():
            text = f"{error}. Run again once that is mended."
        case _:
            text = f"Unexpected {type(error).__name__}: {error}. Run with --verbose to see where, and please report it."
    return without_secrets(as_written(text))
