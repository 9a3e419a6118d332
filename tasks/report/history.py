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
from tasks.report.snapshot import Snapshot, take
from tasks.report.tables import Rows
from tasks.store.freshness import FeederStatus
from tasks.store.manifest import manifest_paths, read_manifest, run_name
from tasks.store.workspace import Workspace

RESULTS = "results"
SHOWN_FEEDERS, SHOWN_LINES = 30, 8  # on the report's first page


class Moment(NamedTuple):
    """A study after one run."""

    run: str  # the name of its manifest
    snapshot: Snapshot

    @property
    def label(self) -> str:
        return run_label(self.run)


def run_label(run: str) -> str:
    if when := re.match(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)", run):
        return "the run of {}-{}-{} {}:{}:{} UTC".format(*when.groups())
    return run


def of_manifest(path: Path) -> Moment:
    manifest = read_manifest(path)
    try:
        return Moment(path.stem, Snapshot.unpacked(manifest[RESULTS]))
    except (KeyError, TypeError, IndexError):
        raise LmvError(f"{path} is from another release of lmv, or has been edited. Choose another run.") from None


def of_folder(workspace: Workspace) -> Moment:
    """Return the study as its last run left it."""
    if runs := manifest_paths(workspace):
        return of_manifest(runs[-1])
    raise LmvError(f"{workspace.folder} holds no manifest of a run. Give a study's output folder, after `lmv run`.")


@dataclass(frozen=True)
class Baseline:
    """The last run that left a sound manifest, against which a run sets its own results."""

    workspace: Workspace
    last: Moment | None = None

    @classmethod
    def of(cls, workspace: Workspace) -> "Baseline":
        for path in reversed(manifest_paths(workspace)):
            with suppress(LmvError):  # a damaged manifest must not stop a run
                return cls(workspace, of_manifest(path))
        return cls(workspace)

    def against(
        self, catalog: Catalog, hashes: Hashes, feeders: list[FeederStatus], rows: Rows, started: float, scratch: Path
    ) -> tuple[Changes, dict[str, Any]]:
        """The run's changes, and what its manifest keeps. The report shows them until a run has others."""
        now = Moment(run_name(started), take(catalog, hashes, feeders, rows, self.last.snapshot if self.last else None))
        kept = {RESULTS: now.snapshot.packed()}
        if not self.last:
            self.workspace.drop_note("cache", "changes")
            return Changes(), kept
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
        "command": " ".join(["lmv diff", *runs]),
    }


def _first(lines: list[tuple[str, bool]], noun: str) -> list[tuple[str, bool]]:
    if len(lines) <= SHOWN_LINES + 1:
        return lines
    return [*lines[:SHOWN_LINES], (f"and {counted(len(lines) - SHOWN_LINES, f'more {noun}')}", False)]
