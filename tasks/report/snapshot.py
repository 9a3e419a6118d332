"""The little that a manifest keeps of a study's results: verdicts, figures, needs, and what they were made from."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.catalog.paths import relative_name
from tasks.inputs.hashes import Hashes
from tasks.report.causes import Basis, basis
from tasks.report.page_file import METHOD, page_key, page_tables, stored_key
from tasks.report.tables import Row, Rows, grouped
from tasks.store.cache_keys import fingerprint, installed, stage_files
from tasks.store.freshness import FeederStatus, State
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT, STAGES
from tasks.study.verdict import UNDECIDED

UNFINISHED = ("stale", "missing", "failed")
NOT_KEPT = ("feeder", "warnings", "audit_current_a")  # of the summary's columns
NEED_NAMES = ("asset", "asset_name", "need", "phase")
NEED_FIGURES = (
    *("peak_deficiency_kw", "peak_deficiency_a", "peak_violation_pu", "rating_a"),
    *("hours_per_year", "annual_mwh", "months", "daily_window", "outage"),
)


@dataclass(frozen=True)
class FeederSnapshot:
    """One feeder after one run."""

    rows: Rows  # of the summary, without their empty cells
    needs: Rows | None = None  # None if they are not known
    basis: Basis = field(default_factory=dict)
    whole: bool = False  # no stage is still to run, so a figure that is absent does not apply
    release: str = ""  # of lmv and its pages
    key: str = ""  # equal keys give equal snapshots
    settled: "FeederSnapshot | None" = None  # while it has no verdict, the last that had one

    @property
    def has_verdict(self) -> bool:
        return self.rows[0]["status"] not in UNFINISHED and all(row["verdict"] != UNDECIDED for row in self.rows)


@dataclass(frozen=True)
class Snapshot:
    feeders: dict[str, FeederSnapshot]
    currency: str = "$"
    run: str = ""  # the name of its manifest

    def packed(self) -> dict[str, Any]:
        """Return it for a manifest. A piece of a basis is written once, however many feeders have it."""
        pieces: dict[str, int] = {}  # the number of each, by its JSON
        seen: dict[int, int] = {}  # the same by identity, as unchanged feeders share the pieces of the last manifest

        def number(piece: Row) -> int:
            if id(piece) not in seen:
                seen[id(piece)] = pieces.setdefault(json.dumps(piece), len(pieces))
            return seen[id(piece)]

        def pack(feeder: FeederSnapshot) -> dict[str, Any]:
            numbered = {stage: list(map(number, of_stage)) for stage, of_stage in feeder.basis.items()}
            parts = vars(feeder) | {"basis": numbered, "settled": feeder.settled and pack(feeder.settled)}
            return {key: value for key, value in parts.items() if value or value == []}

        feeders = {name: pack(feeder) for name, feeder in self.feeders.items()}
        return {"currency": self.currency, "feeders": feeders, "basis": list(map(json.loads, pieces))}

    @classmethod
    def unpacked(cls, packed: dict[str, Any], run: str) -> "Snapshot":
        def unpack(parts: dict[str, Any]) -> FeederSnapshot:
            pieces = {stage: [packed["basis"][k] for k in ks] for stage, ks in parts.get("basis", {}).items()}
            settled = unpack(parts["settled"]) if "settled" in parts else None
            return replace(FeederSnapshot(**parts), basis=pieces, settled=settled)

        return cls({name: unpack(parts) for name, parts in packed["feeders"].items()}, packed["currency"], run)


def take(catalog: Catalog, hashes: Hashes, feeders: list[FeederStatus], rows: Rows, last: Snapshot) -> Snapshot:
    """Return a snapshot of these feeders. One that is as it was in the last snapshot is taken from there."""
    workspace, by_feeder, taken = Workspace(catalog.output), grouped(rows, "feeder"), {}
    release, name = f"{installed('lmv')}, {METHOD}", cache(partial(relative_name, folder=catalog.path.parent))
    for feeder in feeders:
        made = {key: stage.provenance for key, stage in feeder.stages.items() if stage.provenance and stage.figures}
        stamps = [(provenance.created, provenance.zone_rules) for provenance in made.values()]
        key = fingerprint([release, by_feeder[feeder.name], feeder.last_keys, stamps])[:12]
        before = last.feeders.get(feeder.name)
        if before and before.key == key and (before.needs is not None or "scan" not in made):
            taken[feeder.name] = before
            continue
        names = {hashes.of(file): name(file) for stage in STAGES for file in stage_files(feeder.entry, stage)}
        is_whole = all(stage.state in (State.FRESH, State.NEEDS_COST) for stage in feeder.stages.values())
        summary, needs = [_kept(row, row) for row in by_feeder[feeder.name]], _needs(workspace, feeder)
        now = FeederSnapshot(summary, needs, basis(feeder.cache_keys, names, made), is_whole, release, key)
        settled = before and (before if before.has_verdict else before.settled)
        taken[feeder.name] = now if now.has_verdict else replace(now, settled=settled)
    return Snapshot(taken, catalog.study.currency)


def _kept(row: Row, keys: Iterable[str]) -> Row:
    cells = ((key, row.get(key)) for key in keys if key not in NOT_KEPT)
    return {key: float(f"{cell:.8g}") if type(cell) is float else cell for key, cell in cells if cell not in (None, "")}


def _needs(workspace: Workspace, feeder: FeederStatus) -> Rows | None:
    """Return the needs that its page lists, or None if it has no current page."""
    page, key = workspace.result(feeder.name, REPORT), page_key(feeder)
    if not (tables := page_tables(page) if key and stored_key(page) == key else None):
        return None
    needs = (row for row in tables.get("needs", ()) if row["need"] != "removed by switching")
    return [_kept(row, (*NEED_NAMES, *NEED_FIGURES)) for row in needs]
