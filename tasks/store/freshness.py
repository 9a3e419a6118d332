"""Each feeder's stored results, set against what the catalog asks for now. Every reader of results asks here."""

import json
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import TypeVar

from models.errors import LmvError
from tasks.inputs.catalog.contents import ONLY_ISLAND, Entry
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.hashes import Hashes
from tasks.store.cache_keys import METHOD, CacheKey, cache_keys, fingerprint, stage_files, what_changed
from tasks.store.damage import DAMAGED, fault, mark
from tasks.store.provenance import Provenance, changed_zone
from tasks.store.records import PACK, Record, location, packed_records, read_record
from tasks.store.workspace import Workspace
from tasks.study.figures import Figures
from tasks.study.stages import CUBES, NEEDS_COST, STAGES, Stage, is_priced, lacks_stage, up_to

F = TypeVar("F", bound=Figures)
Files = set[tuple[str, str]]  # the name and the hash of each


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
    workspace: Workspace,
    name: str,
    network: Entry,
    ext_grid: int | None,
    hashes: Hashes,
    drafted: Mapping[str, Record] = {},
) -> FeederStatus:
    """Return a feeder's status. With the records of `drafted` stages, it is as it will be once they are published."""
    entry, failure = network.for_feeder(name), workspace.note("failures", name) or {}
    keys, stages = cache_keys(entry, ext_grid, hashes), dict[str, StageStatus]()
    inputs = {stage: {(file.name, hashes.of(file)) for file in stage_files(entry, stage)} for stage in keys}
    packed, faults = packed_records(workspace.pack(name)), dict[str, str]()

    def stored(stage: str) -> StageStatus:
        """Judge a result. It answers for all the files that it rests on, whatever has become of the results before."""
        path = partial(workspace.result, name, stage)
        record = drafted.get(stage) or (packed.get(STAGES[stage].output) if packed else read_record(path()))
        if record is None:
            is_there = path().exists()
            return _damaged(stage, f"{DAMAGED}, or was not written by lmv") if is_there else StageStatus(State.MISSING)
        files = {file for earlier in up_to(stage) for file in inputs.get(earlier, ())}
        status = _judged(record, STAGES[stage], keys[stage], files, any(other.upgraded for other in stages.values()))
        if stage in drafted or not status.provenance:
            return status
        if (holder := PACK if packed else stage) not in faults:
            faults[holder] = fault(path(), record, hashes)
        return _damaged(stage, faults[holder]) if faults[holder] else status

    for stage, cache_key in keys.items():
        if failure and failure.get("fingerprint") == fingerprint(cache_key) and stage not in drafted:
            status = StageStatus(State.FAILED, failure.get("cause", ""))
        elif is_priced(stage) and needs_cost(entry, stages["scan"].figures):
            status = StageStatus(State.NEEDS_COST, NEEDS_COST)
        else:
            status = stored(stage)
        if status.state is State.FRESH or not STAGES[stage].on_request:
            stages[stage] = status
    return FeederStatus(name, network, ext_grid, {stage: keys[stage] for stage in stages}, stages)


def read_through(workspace: Workspace, feeder: FeederStatus, but: Container[str] = ()) -> FeederStatus:
    """Return a feeder's status once every byte of its fresh results has been read, and mark any that is damaged."""
    stages = dict(feeder.stages)
    for name, stage in feeder.stages.items():
        if stage.state is State.FRESH and name not in but:
            path = workspace.result(feeder.name, name)
            if how := fault(path, record, deep=True) if (record := read_record(path)) else DAMAGED:
                mark(location(path))
                stages[name] = _damaged(name, how)
    return replace(feeder, stages=stages)


def needs_cost(entry: Entry, scan: Figures | Record | None) -> bool:
    """Tell whether the scan finds a need that the catalog has no cost for. Such a feeder cannot be priced."""
    return scan is not None and not entry.settings.has_costs and dict(scan)["hours_overloaded"] > 0


def _judged(record: Record, stage: Stage, cache_key: CacheKey, files: Files, after_upgraded: bool) -> StageStatus:
    """Return a result's status as far as its record tells."""
    if record.get("damaged"):
        return _damaged(stage.name, DAMAGED)
    try:
        made = Provenance.model_validate(record)
        if made.fingerprint != fingerprint(cache_key):
            old_key = json.loads(made.recipe)
            same_files = set(json.loads(made.inputs).values()) <= {digest for _, digest in files}
            upgraded = same_files and (after_upgraded or old_key.get(METHOD) != stage.method)
            return StageStatus(State.STALE, what_changed(old_key, cache_key), upgraded=upgraded)
        if zone := changed_zone(made.zone_rules):
            return StageStatus(State.STALE, f"the rules of the time zone {zone} changed")
        figures = stage.figures.of(record)
    except ValueError:
        return _damaged(stage.name, DAMAGED)
    if why := _renamed(made, files, figures.warnings):
        return StageStatus(State.STALE, why, provenance=made)
    return StageStatus(State.FRESH, figures=figures, provenance=made)


def _damaged(stage: str, how: str) -> StageStatus:
    return StageStatus(State.STALE, f"{STAGES[stage].output} {how}", damaged=True)


def _renamed(stored: Provenance, files: Files, warnings: Iterable[str]) -> str:
    """Say which input has another name now, if a warning gives that name or its ending chooses another reader."""
    for path, digest in json.loads(stored.inputs).items():
        if (name := path.rpartition("/")[2], digest) not in files:
            endings = {new.rpartition(".")[2].lower() for new, same in files if same == digest}
            if name.rpartition(".")[2].lower() not in endings or any(name in warning for warning in warnings):
                return f"{name} was renamed"
    return ""
