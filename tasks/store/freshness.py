"""Each feeder's stored results, set against what the catalog asks for now."""

import json
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from tasks.inputs.catalog.contents import Entry
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.hashes import Hashes
from tasks.store.recipes import Recipe, fingerprint, recipes, what_changed
from tasks.store.records import Record, is_whole, read_record
from tasks.store.workspace import Workspace
from tasks.study.figures import Figures, ScanFigures
from tasks.study.stages import NEEDS_COST, STAGES

F = TypeVar("F", bound=Figures)


class State(StrEnum):
    FRESH = "fresh"
    STALE = "stale"
    MISSING = "missing"
    FAILED = "failed"
    NEEDS_COST = "needs cost"


@dataclass(frozen=True)
class StageStatus:
    state: State
    why: str = ""
    figures: Figures | None = None  # of a fresh result only


@dataclass(frozen=True)
class FeederStatus:
    name: str
    network: Entry  # as all its islands share it
    ext_grid: int | None  # None until the network has been read
    recipes: dict[str, Recipe]
    stages: dict[str, StageStatus]

    @property
    def entry(self) -> Entry:
        return self.network.for_feeder(self.name)

    def figures(self, kind: type[F]) -> F | None:
        """Those of one stage, if it is fresh."""
        return next((stage.figures for stage in self.stages.values() if isinstance(stage.figures, kind)), None)

    @property
    def warnings(self) -> list[str]:
        notes = [note for stage in self.stages.values() if stage.figures for note in stage.figures.warnings]
        if self.stages["mcc"].state is State.NEEDS_COST:
            notes.append(NEEDS_COST)
        if self.name != self.network.name:
            notes += [
                f"{setting} counts in full for each island of {self.network.name}. "
                "To give each its own, use feeder_values, or an entry for each with `ext_grid`."
                for setting, value in _totals(self.network.settings).items()
                if value is not None and value == _totals(self.entry.settings)[setting]
            ]
        return list(dict.fromkeys(notes))


def _totals(settings: Settings) -> dict[str, float | None]:
    return {
        "project.cost": settings.project.cost if settings.project else None,
        "project.voltage_cost": settings.voltage_cost,
        "load.peak_mw": settings.load.peak_mw,
    }


def entry_status(workspace: Workspace, entry: Entry, hashes: Hashes) -> list[FeederStatus]:
    """The feeders of an entry, by the islands that its network had when it was last read."""
    ext_grids = workspace.note("islands", entry.name)
    if not ext_grids:
        return [feeder_status(workspace, entry.name, entry, None, hashes)]
    return [feeder_status(workspace, name, entry, grid, hashes) for grid, name in entry.feeder_names(ext_grids).items()]


def feeder_status(
    workspace: Workspace, name: str, network: Entry, ext_grid: int | None, hashes: Hashes
) -> FeederStatus:
    entry = network.for_feeder(name)
    wanted, failure = recipes(entry, ext_grid, hashes), workspace.note("failures", name) or {}
    stages: dict[str, StageStatus] = {}
    for stage, recipe in wanted.items():
        if failure.get("fingerprint") == fingerprint(recipe):
            stages[stage] = StageStatus(State.FAILED, failure["cause"])
        elif "scan" in stages and _unpriced(entry, stages["scan"].figures):
            stages[stage] = StageStatus(State.NEEDS_COST, NEEDS_COST)
        else:
            stages[stage] = _stored_status(workspace, name, stage, recipe)
    return FeederStatus(name, network, ext_grid, wanted, stages)


def needs_cost(entry: Entry, scan: Record) -> bool:
    return _unpriced(entry, ScanFigures.of(scan) if scan else None)


def _unpriced(entry: Entry, scan: Figures | None) -> bool:
    return isinstance(scan, ScanFigures) and scan.hours_overloaded > 0 and not entry.settings.has_costs


def _stored_status(workspace: Workspace, feeder: str, stage: str, recipe: Recipe) -> StageStatus:
    path = workspace.result(feeder, stage)
    record = read_record(path)
    if record is None:
        return StageStatus(State.MISSING)
    if record["fingerprint"] != fingerprint(recipe):
        return StageStatus(State.STALE, what_changed(json.loads(record["recipe"]), recipe))
    if not is_whole(path, record):
        return StageStatus(State.STALE, f"{STAGES[stage].output} has lost files")
    return StageStatus(State.FRESH, figures=STAGES[stage].figures.of(record))
