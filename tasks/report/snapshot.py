"""The little that a manifest keeps of a study's results: verdicts, figures, needs, and what they were made from."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.catalog.paths import relative_name
from tasks.inputs.hashes import Hashes
from tasks.report.causes import Basis, basis
from tasks.report.page_file import METHOD, page_key, page_tables, stored_key
from tasks.report.tables import Rows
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
    basis: dict[str, list[Basis]] = field(default_factory=dict)
    whole: bool = False  # no stage is still to run, so a figure that is absent does not apply
    release: str = ""  # of lmv and its pages
    key: str = ""  # equal keys give equal standings
    settled: "FeederSnapshot | None" = None  # while it has no verdict, the last that had one

    @property
    def has_verdict(self) -> bool:
        return self.rows[0]["status"] not in UNFINISHED and all(row["verdict"] != UNDECIDED for row in self.rows)


@dataclass(frozen=True)
class Snapshot:
    feeders: dict[str, FeederSnapshot]
    currency: str = "$"

    def packed(self) -> dict[str, Any]:
        """A piece of a basis is written once, however many feeders have it."""
        numbers: dict[str, int] = {}
        known: dict[int, int] = {}
        pieces: list[Basis] = []

        def number(piece: Basis) -> int:
            if id(piece) not in known:
                known[id(piece)] = numbers.setdefault(json.dumps(piece), len(pieces))
                pieces.extend([piece] * (len(numbers) - len(pieces)))
            return known[id(piece)]

        def pack(one: FeederSnapshot) -> dict[str, Any]:
            parts = vars(one) | {"basis": {stage: list(map(number, own)) for stage, own in one.basis.items()}}
            parts["settled"] = one.settled and pack(one.settled)
            return {key: value for key, value in parts.items() if value or value == []}

        feeders = {name: pack(one) for name, one in self.feeders.items()}
        return {"currency": self.currency, "feeders": feeders, "basis": pieces}

    @classmethod
    def unpacked(cls, packed: dict[str, Any]) -> "Snapshot":
        def unpack(parts: dict[str, Any]) -> FeederSnapshot:
            own = {stage: [packed["basis"][k] for k in numbers] for stage, numbers in parts.get("basis", {}).items()}
            settled = unpack(parts["settled"]) if "settled" in parts else None
            return replace(FeederSnapshot(**parts), basis=own, settled=settled)

        return cls({name: unpack(parts) for name, parts in packed["feeders"].items()}, packed["currency"])


def _by_feeder(rows: Rows) -> dict[str, Rows]:
    found = defaultdict(list)
    for row in rows:
        found[row["feeder"]].append(row)
    return found


def _kept(row: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    cells = ((key, row.get(key)) for key in keys if key not in NOT_KEPT)
    return {key: float(f"{cell:.8g}") if type(cell) is float else cell for key, cell in cells if cell not in (None, "")}


def _kept_needs(rows: Rows) -> Rows:
    return [_kept(row, (*NEED_NAMES, *NEED_FIGURES)) for row in rows if row["need"] != "removed by switching"]


def take(catalog: Catalog, hashes: Hashes, feeders: list[FeederStatus], rows: Rows, last: Snapshot | None) -> Snapshot:
    """A feeder that is as it was in the last snapshot is taken from there."""
    workspace, by_feeder, found = Workspace(catalog.output), _by_feeder(rows), {}
    release, name = f"{installed('lmv')}, {METHOD}", cache(partial(relative_name, folder=catalog.path.parent))
    for feeder in feeders:
        made = {name: one for name, stage in feeder.stages.items() if (one := stage.provenance) and stage.figures}
        stamps = [(one.created, one.zone_rules) for one in made.values()]
        key = fingerprint([release, by_feeder[feeder.name], feeder.last_keys, stamps])[:12]
        before = last.feeders.get(feeder.name) if last else None
        if before and before.key == key and (before.needs is not None or "scan" not in made):
            found[feeder.name] = before
            continue
        names = {hashes.of(file): name(file) for stage in STAGES for file in stage_files(feeder.entry, stage)}
        now = FeederSnapshot(
            rows=[_kept(row, row) for row in by_feeder[feeder.name]],
            needs=_needs(workspace, feeder),
            basis=basis(feeder.cache_keys, names, made),
            whole=all(stage.state in (State.FRESH, State.NEEDS_COST) for stage in feeder.stages.values()),
            release=release,
            key=key,
        )
        if before and not now.has_verdict:
            now = replace(now, settled=before if before.has_verdict else before.settled)
        found[feeder.name] = now
    return Snapshot(found, catalog.study.currency)


def _needs(workspace: Workspace, feeder: FeederStatus) -> Rows | None:
    page, key = workspace.result(feeder.name, REPORT), page_key(feeder)
    tables = page_tables(page) if key and stored_key(page) == key else None
    return None if tables is None else _kept_needs(tables.get("needs", []))
