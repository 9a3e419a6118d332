"""The snapshots that a study's runs have left in their manifests."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError, counted
from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.hashes import Hashes
from tasks.report.changes import Changes, Kind, compare
from tasks.report.snapshot import Snapshot, from_tables, take
from tasks.report.tables import Rows
from tasks.store.freshness import FeederStatus
from tasks.store.manifest import manifest_paths, read_manifest, run_name
from tasks.store.workspace import Workspace

RESULTS, RESULTS_BEFORE = "results", "results_before"
SHOWN_FEEDERS, SHOWN_LINES = 30, 8  # on the report's first page


class Moment(NamedTuple):
    """A study after one run."""

    run: str  # the name of its manifest, or ""
    snapshot: Snapshot

    @property
    def label(self) -> str:
        return run_label(self.run)


def run_label(run: str) -> str:
    if when := re.match(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)", run):
        return "the run of {}-{}-{} {}:{}:{} UTC".format(*when.groups())
    return run or "an earlier run"


def _kept(path: Path, part: str) -> Snapshot | None:
    packed = read_manifest(path).get(part)
    try:
        return Snapshot.unpacked(packed) if packed else None
    except (KeyError, TypeError, IndexError):
        raise LmvError(f"{path} is from another release of lmv, or has been edited. Choose another run.") from None


def of_manifest(path: Path) -> Moment:
    """Release 0.1.0 kept no results. Those of its last run are in the folder, until the next run takes them over."""
    if snapshot := _kept(path, RESULTS):
        return Moment(path.stem, snapshot)
    workspace = Workspace(path.absolute().parent.parent)
    if path.absolute() in (runs := manifest_paths(workspace)):
        later = runs[runs.index(path.absolute()) + 1 :]
        if snapshot := _kept(later[0], RESULTS_BEFORE) if later else from_tables(workspace):
            return Moment(path.stem, snapshot)
    raise LmvError(f"{path} is from release 0.1.0, whose manifests hold no results. Choose a later run.")


def of_folder(workspace: Workspace) -> Moment:
    """As its last run left it."""
    if runs := manifest_paths(workspace):
        return of_manifest(runs[-1])
    if snapshot := from_tables(workspace):
        return Moment("", snapshot)
    raise LmvError(f"{workspace.folder} holds no results. Give a study's output folder, after `lmv run`.")


@dataclass(frozen=True)
class Baseline:
    """What a run finds when it starts, and sets its own results against."""

    workspace: Workspace
    last: Moment | None = None
    is_kept: bool = True  # in a manifest

    @classmethod
    def of(cls, workspace: Workspace) -> "Baseline":
        runs = manifest_paths(workspace)
        for path in reversed(runs):
            with suppress(LmvError):  # a damaged manifest must not stop a run
                if snapshot := _kept(path, RESULTS):
                    return cls(workspace, Moment(path.stem, snapshot))
                break
        snapshot = from_tables(workspace)
        return cls(workspace, Moment(runs[-1].stem if runs else "", snapshot) if snapshot else None, is_kept=False)

    def against(
        self, catalog: Catalog, hashes: Hashes, feeders: list[FeederStatus], rows: Rows, started: float, scratch: Path
    ) -> tuple[Changes, dict[str, Any]]:
        """The run's changes, and what its manifest keeps. The report shows them until a run has others."""
        now = Moment(run_name(started), take(catalog, hashes, feeders, rows, self.last.snapshot if self.last else None))
        kept = {RESULTS: now.snapshot.packed()}
        if not self.last:
            self.workspace.drop_note("cache", "changes")
            return Changes(), kept
        if not self.is_kept:
            kept[RESULTS_BEFORE] = self.last.snapshot.packed()
        changes = Changes(self.last.label, now.label, compare(self.last.snapshot, now.snapshot))
        if changes.items:
            self.workspace.write_note("cache", "changes", _shown(changes, self.last.run, now.run), scratch)
        return changes, kept


def _shown(changes: Changes, *runs: str) -> dict[str, Any]:
    feeders = []
    for name, own in list(changes.by_feeder.items())[:SHOWN_FEEDERS]:
        news = [(one.text, one.kind is not Kind.FIGURE) for one in own if one.kind is not Kind.CAUSE]
        why = [(one.text, False) for one in own if one.kind is Kind.CAUSE]
        feeders.append({"name": name, "news": _first(news, "change"), "why": _first(why, "cause")})
    return {
        "before": changes.before,
        "after": changes.after,
        "headline": changes.headline,
        "feeders": feeders,
        "more": len(changes.by_feeder) - len(feeders),
        "command": " ".join(["lmv diff", *runs]) if all(runs) else "lmv diff",
    }


def _first(lines: list[tuple[str, bool]], noun: str) -> list[tuple[str, bool]]:
    if len(lines) <= SHOWN_LINES + 1:
        return lines
    return [*lines[:SHOWN_LINES], (f"and {counted(len(lines) - SHOWN_LINES, f'more {noun}')}", False)]
