"""Each feeder's stored results, set against what the catalog asks for now. Every reader of results asks here."""

import json
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TypeVar

from models.errors import LmvError
from tasks.inputs.catalog.contents import ONLY_ISLAND, Entry
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.hashes import Hashes
from tasks.store.cache_keys import METHOD, CacheKey, cache_keys, fingerprint, stage_files, what_changed
from tasks.store.damage import DAMAGED, fault, mark
from tasks.store.provenance import Provenance
from tasks.store.records import Record, read_record
from tasks.store.workspace import Workspace
from tasks.store.zone_rules import changed_zone
from tasks.study.figures import Figures, ScanFigures
from tasks.study.stages import CUBES, NEEDS_COST, STAGES, is_priced, lacks_stage, up_to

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
    provenance: Provenance | None = None  # of a result that has the right cache key, fresh or not
    upgraded: bool = False  # it is stale as an earlier release made it, from the same files
    damaged: bool = False


@dataclass(frozen=True)
class FeederStatus:
    name: str
    network: Entry  # as all its islands share it
    ext_grid: int | None  # None until the network has been read
    cache_keys: dict[str, CacheKey]
    stages: dict[str, StageStatus]

    @property
    def entry(self) -> Entry:
        return self.network.for_feeder(self.name)

    def figures(self, kind: type[F]) -> F | None:
        """Return the figures of one stage, if it is fresh."""
        return next((stage.figures for stage in self.stages.values() if isinstance(stage.figures, kind)), None)

    @property
    def current(self) -> list[str]:
        """The stages that are fresh, as are all that they rest on. Only these may be read together."""
        unfit = {name for name, stage in self.stages.items() if stage.state is not State.FRESH}
        return [name for name in self.stages if unfit.isdisjoint(up_to(name))]

    @property
    def cubes(self) -> dict[str, str]:
        """The stage that makes each cube that this feeder is to have."""
        return {cube: stage for cube, stage in CUBES.items() if stage in self.stages}

    @property
    def last_keys(self) -> list[CacheKey]:
        """The cache keys of the stages that no other needs. Between them they cover every input."""
        needed = {need for name in self.stages for need in STAGES[name].needs}
        return [cache_key for name, cache_key in self.cache_keys.items() if name not in needed]

    def require(self, last: str) -> None:
        """Refuse to work from the results as far as this stage, unless each is current."""
        if last not in self.stages:
            why = f"Run `lmv {last}` first." if STAGES[last].on_request else lacks_stage(last)
            raise LmvError(f"{self.name} has no current {last}. {why}")
        for name in filter(self.stages.__contains__, up_to(last)):
            if (stage := self.stages[name]).state is not State.FRESH:
                why = f", as {stage.why}" * (stage.state is State.STALE)
                remedy = stage.why if stage.state is State.NEEDS_COST else "Run `lmv run` first."
                raise LmvError(f"{self.name} has no current results: {name} is {stage.state}{why}. {remedy}")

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
    """Return the feeders of an entry, by the islands that its network had when it was last read.

    A run that failed may have noted the islands of another network. A case that is fresh knows those of this one.
    """

    def statuses(ext_grids: list[int] | None) -> list[FeederStatus]:
        names = entry.feeder_names(ext_grids).items() if ext_grids else [(None, entry.name)]
        return [feeder_status(workspace, name, entry, grid, hashes) for grid, name in names]

    if entry.settings.assets:
        return statuses([ONLY_ISLAND])
    noted = workspace.note("islands", entry.name)
    feeders = statuses(noted)
    for feeder in feeders:
        if case := feeder.stages["ingest"].provenance:
            return feeders if json.loads(case.ext_grids) == noted else statuses(json.loads(case.ext_grids))
    return feeders


def feeder_status(
    workspace: Workspace, name: str, network: Entry, ext_grid: int | None, hashes: Hashes
) -> FeederStatus:
    entry = network.for_feeder(name)
    wanted, failure = cache_keys(entry, ext_grid, hashes), workspace.note("failures", name) or {}
    stages = _stored(workspace, name, entry, wanted, hashes)
    unpriced = _unpriced(entry, stages["scan"].figures)
    for stage, cache_key in wanted.items():
        if failure and failure.get("fingerprint") == fingerprint(cache_key):
            stages[stage] = StageStatus(State.FAILED, failure.get("cause", ""))
        elif unpriced and is_priced(stage):
            stages[stage] = StageStatus(State.NEEDS_COST, NEEDS_COST)
    shown = [stage for stage in wanted if stages[stage].state is State.FRESH or not STAGES[stage].on_request]
    return FeederStatus(
        name, network, ext_grid, {key: wanted[key] for key in shown}, {key: stages[key] for key in shown}
    )


def read_through(workspace: Workspace, feeder: FeederStatus, but: Container[str] = ()) -> FeederStatus:
    """Return a feeder's status once every byte of its fresh results has been read, and mark any that is damaged."""
    stages = dict(feeder.stages)
    for name, stage in feeder.stages.items():
        if stage.state is State.FRESH and name not in but:
            path = workspace.result(feeder.name, name)
            if how := fault(path, record, deep=True) if (record := read_record(path)) else DAMAGED:
                mark(path)
                stages[name] = _damaged(path, how)
    return replace(feeder, stages=stages)


def needs_cost(entry: Entry, scan: Record) -> bool:
    return _unpriced(entry, ScanFigures.of(scan) if scan else None)


def _unpriced(entry: Entry, scan: Figures | None) -> bool:
    return isinstance(scan, ScanFigures) and scan.hours_overloaded > 0 and not entry.settings.has_costs


def _stored(
    workspace: Workspace, feeder: str, entry: Entry, wanted: dict[str, CacheKey], hashes: Hashes
) -> dict[str, StageStatus]:
    """Each result answers for all that it rests on, whatever has become of the results before it."""
    stages: dict[str, StageStatus] = {}
    inputs = {stage: {(file.name, hashes.of(file)) for file in stage_files(entry, stage)} for stage in wanted}
    upgraded = False
    for stage, cache_key in wanted.items():
        files = {file for earlier in up_to(stage) for file in inputs.get(earlier, ())}  # each with its hash
        path = workspace.result(feeder, stage)
        if (record := read_record(path)) is None:
            unread = _damaged(path, f"{DAMAGED}, or was not written by lmv")
            stages[stage] = unread if path.exists() else StageStatus(State.MISSING)
            continue
        try:
            stored = Provenance.of(record)
            upgraded = upgraded or json.loads(stored.recipe).get(METHOD) != cache_key[METHOD]
            if not record.get("damaged") and (why := _other_inputs(stored, cache_key)):
                same_files = set(json.loads(stored.inputs).values()) <= {digest for _, digest in files}
                stages[stage] = StageStatus(State.STALE, why, upgraded=upgraded and same_files)
            elif how := fault(path, record, hashes):
                stages[stage] = _damaged(path, how)
            else:
                figures = STAGES[stage].figures.of(record)
                why = _renamed(stored, files, figures.warnings)
                stages[stage] = StageStatus(State.STALE if why else State.FRESH, why, None if why else figures, stored)
        except ValueError:
            stages[stage] = _damaged(path, DAMAGED)
    return stages


def _damaged(path: Path, how: str) -> StageStatus:
    return StageStatus(State.STALE, f"{path.name} {how}", damaged=True)


def _other_inputs(stored: Provenance, cache_key: CacheKey) -> str:
    if stored.fingerprint != fingerprint(cache_key):
        return what_changed(json.loads(stored.recipe), cache_key)
    return f"the rules of the time zone {zone} changed" if (zone := changed_zone(stored.zone_rules)) else ""


def _renamed(stored: Provenance, files: set[tuple[str, str]], warnings: Iterable[str]) -> str:
    """A file's name matters only where a warning gives it, or where its ending chooses the reader."""
    for path, digest in json.loads(stored.inputs).items():
        if (name := path.rpartition("/")[2], digest) not in files:
            endings = {new.rpartition(".")[2].lower() for new, same in files if same == digest}
            if name.rpartition(".")[2].lower() not in endings or any(name in warning for warning in warnings):
                return f"{name} was renamed"
    return ""
