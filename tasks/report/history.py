"""The snapshots that a study's runs have left in their manifests."""

import re
from contextlib import suppress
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


def run_label(run: str) -> str:
    if when := re.match(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)", run):
        return "the run of {}-{}-{} {}:{}:{} UTC".format(*when.groups())
    return run


def of_manifest(path: Path) -> Snapshot:
    manifest = read_manifest(path)
    try:
        return Snapshot.unpacked(manifest[RESULTS], path.stem)
    except (KeyError, TypeError, IndexError):
        raise LmvError(f"{path} is from another release of lmv, or has been edited. Choose another run.") from None


class Baseline(NamedTuple):
    """The last run that left a sound manifest, against which a run sets its own results."""

    workspace: Workspace
    last: Snapshot

    @classmethod
    def of(cls, workspace: Workspace) -> "Baseline":
        for path in reversed(manifest_paths(workspace)):
            with suppress(LmvError):  # a damaged manifest must not stop a run
                return cls(workspace, of_manifest(path))
        return cls(workspace, Snapshot({}))

    def against(
        self, catalog: Catalog, hashes: Hashes, feeders: list[FeederStatus], rows: Rows, started: float, scratch: Path
    ) -> tuple[Changes, dict[str, Any]]:
        """Return the run's changes, and what its manifest keeps. The report shows them until a run has others."""
        now, runs = take(catalog, hashes, feeders, rows, self.last), (self.last.run, run_name(started))
        changes = Changes(run_label(runs[0]), run_label(runs[1]), compare(self.last, now)) if runs[0] else Changes()
        if changes.items:
            self.workspace.write_note("cache", "changes", _shown(changes, runs), scratch)
        elif not self.last.run:
            self.workspace.drop_note("cache", "changes")
        return changes, {RESULTS: now.packed()}


def _shown(changes: Changes, runs: tuple[str, str]) -> dict[str, Any]:
    """Return what the report's first page says of the changes. Each line comes with whether it is weighty."""
    feeders = []
    for name, items in list(changes.by_feeder.items())[:SHOWN_FEEDERS]:
        news = [(change.text, change.kind is not Kind.FIGURE) for change in items if change.kind is not Kind.CAUSE]
        why = [(change.text, False) for change in items if change.kind is Kind.CAUSE]
        feeders.append({"name": name, "news": _first(news, "change"), "why": _first(why, "cause")})
    note = {"before": changes.before, "after": changes.after, "headline": changes.headline, "feeders": feeders}
    return note | {"more": len(changes.by_feeder) - len(feeders), "command": " ".join(["lmv diff", *runs])}


def _first(lines: list[tuple[str, bool]], noun: str) -> list[tuple[str, bool]]:
    more = len(lines) - SHOWN_LINES
    return [*lines[:SHOWN_LINES], (f"and {counted(more, f'more {noun}')}", False)] if more > 1 else lines
