"""What workers do for the Prefect tasks: read stored results and leave drafts, which the run publishes."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from models.errors import LmvError
from tasks.commands.jobs import BatchResult, IslandCauses, Job, cause, may_pass
from tasks.commands.progress_log import recording_progress
from tasks.commands.provenance import provenance
from tasks.inputs.catalog.contents import ONLY_ISLAND, Entry
from tasks.inputs.datasets import entry_records, series_of, study_hours
from tasks.inputs.hashes import Hashes, as_planned, untouched
from tasks.inputs.network.empty import empty_network
from tasks.inputs.series.provider import Provider
from tasks.report.page import feeder_page
from tasks.report.page_file import page_key
from tasks.stages.driver import StageDriver
from tasks.stages.ingest import chosen_islands, ingest, read_islands
from tasks.stages.scan import SharedScans
from tasks.store.cache_keys import CacheKey, fingerprint
from tasks.store.case_file import load_case, save_case
from tasks.store.freshness import FeederStatus, feeder_status, needs_cost
from tasks.store.reader import open_store
from tasks.store.records import Record
from tasks.store.workspace import Workspace
from tasks.store.writer import Draft, write_pack
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.stages import ORDER, REPORT, STAGES, is_priced

KEPT_OPEN = 3  # feeders

_recent = threading.local()


def stored_context(
    workspace: Workspace, feeder: str, entry: Entry, expected: Mapping[str, CacheKey] = {}, case: Case | None = None
) -> Context:
    """Open a feeder's results. With the `expected` cache keys, one that a run has replaced since is refused."""

    def stored(stage: str) -> tuple[Path, str | None]:
        return workspace.result(feeder, stage), fingerprint(expected[stage]) if expected else None

    result = cache(lambda stage: open_store(*stored(stage)))
    if entry.batched:
        return rebuilt_context(entry, series_of(entry, study_hours(entry)), result)
    case = case or load_case(*stored("ingest"))
    return Context(case, entry.settings, series_of(entry, case.time), result)


def rebuilt_context(entry: Entry, series: Provider, result: Callable[[str], xr.Dataset]) -> Context:
    """Return the context of a row of a table. Its pack holds no case, as making that is quicker than reading it."""
    entry.refuse_bad_rows()
    case = ingest(None, ONLY_ISLAND, entry.settings, series, entry_records(entry))
    return Context(case, entry.settings, series, result)


class OpenFeeder:
    """A feeder in a worker. A stage that it has drafted is read from memory, and any other from its store."""

    def __init__(self, job: Job, case: Case | None = None) -> None:
        stored, cubes = stored_context(job.workspace, job.feeder, job.entry, case=case), dict[str, xr.Dataset]()
        self.context = replace(stored, result=lambda stage: cubes[stage] if stage in cubes else stored.result(stage))
        self.job, self.cubes, self.records = job, cubes, dict[str, Record]()
        self.drivers: dict[str, StageDriver] = {}
        if not job.entry.batched:  # a row of a table stays with one worker
            self.context.kept[SharedScans] = SharedScans(job.draft("scan").with_name("later years"))

    @cached_property
    def has_need(self) -> bool:
        """Whether the scan finds hours to price. It asks no later stage, as those may not have run."""
        cures_voltage = self.context.settings.voltage_cost is not None or "design" in self.job.cache_keys
        is_overloaded = self.context.result("scan").branches_overloaded.to_numpy().any()
        return bool(is_overloaded or (cures_voltage and len(self.context.hours_off_voltage)))

    def driver(self, stage: str) -> StageDriver:
        if stage not in self.drivers:
            self.drivers[stage] = StageDriver(self.context, stage)
        return self.drivers[stage]

    def draft(self, stage: str, filled: bool = False) -> None:
        """Run a stage, or only commit it if other tasks have `filled` its blocks. A pack is written later, whole."""
        job, driver = self.job, self.driver(stage)
        if not filled:
            job.discard(stage)  # what an earlier try left
        store = None if job.entry.batched else Draft(job.draft(stage), driver.layout, shared=filled)
        cube, figures = driver.run(store, filled)
        cube.attrs = provenance(job, stage, self.context.case.time, drafted=self.records) | figures.attributes()
        self.cubes[stage] = cube
        if store:
            store.commit(cube.attrs, compact=stage in ORDER and not self.has_need)
        self.records[stage] = cube.attrs

    def draw_page(self, status: FeederStatus) -> None:
        self.job.draft(REPORT).parent.mkdir(parents=True, exist_ok=True)
        self.job.draft(REPORT).write_bytes(feeder_page(self.context, status).encode())


def _open(job: Job) -> OpenFeeder:
    """A worker that goes on with a feeder still has its case, its open stores and its engine."""
    feeders: list[OpenFeeder] = getattr(_recent, "feeders", [])
    opened = next((feeder for feeder in feeders if feeder.job == job), None)
    _recent.feeders = [feeder for feeder in feeders if feeder is not opened][1 - KEPT_OPEN :]
    _recent.feeders.append(opened := opened or OpenFeeder(job))
    opened.cubes.clear()  # the drafts of earlier tasks have been published since
    return opened


def warm_up(for_models: bool) -> None:
    """Import this module, which is most of a worker's start, and for network models pandapower too."""
    if for_models:
        empty_network()


def ingest_network(job: Job) -> IslandCauses:
    with as_planned(job.hashes):
        return _draft_cases(job)[0]


def _draft_cases(job: Job) -> tuple[IslandCauses, OpenFeeder | None]:
    """Draft a case for each island of the job's network. If there is only one, also return that feeder."""
    with untouched(job.network.network_files, job.hashes):
        islands = read_islands(job.network)
    ext_grids, causes, only = chosen_islands(islands, job.network.settings), IslandCauses(), None
    for ext_grid, name in job.network.feeder_names(ext_grids).items():
        island = replace(job, feeder=name, ext_grid=ext_grid)
        entry, causes[ext_grid] = island.entry, None
        try:
            entry.refuse_bad_rows()
            series = series_of(entry, study_hours(entry))
            case = ingest(islands, ext_grid, entry.settings, series, entry_records(entry), True, entry.neighbours)
        except LmvError as error:
            causes[ext_grid] = cause(error)
            continue
        record = save_case(island.draft("ingest"), case, provenance(island, "ingest", case.time, ext_grids))
        if len(ext_grids) == 1:
            only = OpenFeeder(island, case)
            only.records["ingest"] = record
    return causes, only


def run_stage(job: Job, stage: str) -> None:
    with as_planned(job.hashes), recording_progress(job):
        _open(job).draft(stage)


def count_blocks(job: Job, stage: str) -> int:
    job.discard(stage)  # what an earlier try left
    with as_planned(job.hashes):
        return len(_open(job).driver(stage).blocks)


def compute_block(job: Job, stage: str, block: int) -> None:
    """Fill one block of a shared draft. The only block of a stage needs no joining, so it commits the draft itself."""
    with as_planned(job.hashes):
        if len((driver := _open(job).driver(stage)).blocks) == 1:
            _open(job).draft(stage)
        else:
            driver.fill(Draft(job.draft(stage), driver.layout, shared=True).arrays, [driver.blocks[block]])


def join_blocks(job: Job, stage: str) -> None:
    with as_planned(job.hashes):
        if (blocks := len(_open(job).driver(stage).blocks)) != 1:
            _open(job).draft(stage, filled=blocks > 0)


def draw_page(job: Job, status: FeederStatus) -> None:
    with as_planned(job.hashes):
        _open(job).draw_page(status)
    _recent.feeders.pop()  # the page is a feeder's last task


def study_batch(jobs: list[Job]) -> list[BatchResult]:
    """Take many feeders through their stages in one task. Each fails alone, and keeps what it had finished."""
    return list(map(_study_in_batch, jobs))


def _study_in_batch(job: Job) -> BatchResult:
    result, feeder = BatchResult(next(iter(job.stages), REPORT)), None
    try:
        with as_planned(job.hashes):
            if feeder := _ingested(job, result):
                _run_later_stages(feeder, result)
    except Exception as error:
        if job.entry.batched and may_pass(error):  # it has no tasks of its own, so Prefect must try the batch again
            raise
        result.cause = cause(error)
    if feeder and job.entry.batched and result.seconds:
        records = {STAGES[stage].output: record for stage, record in feeder.records.items()}
        cubes = {STAGES[stage].output: cube for stage, cube in feeder.cubes.items()}
        follows = job.entry.settings.assets[0].shape or job.entry.settings.load.shape
        shape = feeder.context.series.values(follows) if follows else np.empty(0)
        write_pack(job.drafts.pack(job.feeder), job.workspace.pack(job.feeder), records, cubes, shape)
    return result


def _ingested(job: Job, result: BatchResult) -> OpenFeeder | None:
    """Open the job's feeder, and ingest it if that is due. Return None if it has several islands, or bad input."""
    if "ingest" not in job.stages:
        return OpenFeeder(job)
    started = time.perf_counter()
    if not job.entry.batched:
        result.islands, feeder = _draft_cases(job)
    else:
        feeder = OpenFeeder(job)
        feeder.records["ingest"] = provenance(job, "ingest", feeder.context.case.time, [ONLY_ISLAND])
    result.seconds["ingest"] = time.perf_counter() - started
    return feeder


def _run_later_stages(feeder: OpenFeeder, result: BatchResult) -> None:
    """Run the stages after `ingest`, and draw the page. A model with a need stops short, for tasks of its own."""
    job = feeder.job
    for stage in job.stages:
        if stage == "ingest" or (is_priced(stage) and needs_cost(job.entry, feeder.records.get("scan"))):
            continue
        if stage != "scan" and not job.entry.batched and feeder.has_need:
            return
        result.stage, started = stage, time.perf_counter()
        feeder.draft(stage)
        result.seconds[stage] = time.perf_counter() - started
    result.stage = REPORT
    status = feeder_status(job.workspace, job.feeder, job.network, job.ext_grid, Hashes(), feeder.records)
    if page_key(status):
        feeder.draw_page(status)
        result.drawn = True
    result.finished = True
