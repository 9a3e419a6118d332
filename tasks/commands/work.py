"""What workers do for the Prefect tasks: read stored results and leave a draft, which the run publishes."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from models.errors import LmvError
from tasks.commands.jobs import Job, cause
from tasks.commands.progress_log import recording_progress
from tasks.commands.provenance import provenance
from tasks.inputs.catalog.contents import ONLY_ISLAND, Entry
from tasks.inputs.datasets import series_of, study_hours
from tasks.inputs.hashes import Hashes, as_planned, untouched
from tasks.inputs.loads.weather import entry_records
from tasks.inputs.network.empty import empty_network
from tasks.inputs.series.provider import Provider
from tasks.report.page import feeder_page
from tasks.stages.driver import StageDriver
from tasks.stages.ingest import chosen_islands, ingest, read_islands
from tasks.store.cache_keys import CacheKey, cache_keys, fingerprint
from tasks.store.case_file import load_case, save_case
from tasks.store.freshness import FeederStatus
from tasks.store.reader import open_store
from tasks.store.workspace import Workspace
from tasks.store.writer import Draft
from tasks.study.context import Context
from tasks.study.figures import Figures
from tasks.study.stages import ORDER, REPORT

KEPT_OPEN = 3  # feeders

_recent = threading.local()


class _OpenFeeder(NamedTuple):
    job: Job
    context: Context
    drivers: dict[str, StageDriver]  # by stage


def warm_up() -> None:
    """Importing this module is most of a worker's start."""
    empty_network()


def ingest_network(job: Job) -> dict[int, str | None]:
    """Draft a case for each island of the network. Return by ext_grid why it has none, or None."""
    network = job.network
    with as_planned(job.hashes):
        with untouched(network.network_files, job.hashes):
            islands = read_islands(network)
        ext_grids, outcomes = chosen_islands(islands, network.settings), dict[int, str | None]()
        for ext_grid, name in network.feeder_names(ext_grids).items():
            entry = network.for_feeder(name)
            island = replace(
                job, feeder=name, entry=entry, ext_grid=ext_grid, cache_keys=cache_keys(entry, ext_grid, Hashes())
            )
            try:
                entry.refuse_bad_rows()
                series = series_of(entry, study_hours(entry))
                case = ingest(islands, ext_grid, entry.settings, series, entry_records(entry), True, entry.neighbours)
            except LmvError as error:
                outcomes[ext_grid] = cause(error)
                continue
            island.draft("ingest").parent.mkdir(parents=True, exist_ok=True)
            save_case(island.draft("ingest"), case, provenance(island, "ingest", case.time, ext_grids).attributes())
            outcomes[ext_grid] = None
    return outcomes


def run_stage(job: Job, stage: str) -> None:
    with as_planned(job.hashes), recording_progress(job):
        _run_whole(job, _driver(job, stage))


def _run_whole(job: Job, driver: StageDriver) -> None:
    draft = new_draft(job, driver)
    commit(job, driver, draft, *driver.run(draft))


def count_blocks(job: Job, stage: str) -> int:
    job.discard(stage)  # what an earlier try left
    with as_planned(job.hashes):
        return len(_driver(job, stage).blocks)


def compute_block(job: Job, stage: str, block: int) -> None:
    """The only block of a stage needs no joining, so it commits the draft itself."""
    with as_planned(job.hashes):
        if len((driver := _driver(job, stage)).blocks) == 1:
            _run_whole(job, driver)
        else:
            driver.fill(Draft(job.draft(stage), driver.layout, shared=True).arrays, [driver.blocks[block]])


def join_blocks(job: Job, stage: str) -> None:
    with as_planned(job.hashes):
        if len((driver := _driver(job, stage)).blocks) != 1:
            draft = Draft(job.draft(stage), driver.layout, shared=bool(driver.blocks))
            commit(job, driver, draft, *driver.run(draft, filled=True))


def new_draft(job: Job, driver: StageDriver) -> Draft:
    job.discard(driver.stage)  # what an earlier try left
    return Draft(job.draft(driver.stage), driver.layout)


def commit(job: Job, driver: StageDriver, draft: Draft, result: xr.Dataset, figures: Figures) -> None:
    made = provenance(job, driver.stage, driver.context.case.time)
    draft.commit(
        made.attributes() | figures.attributes(), compact=driver.stage in ORDER and not has_need(driver, result)
    )


def has_need(driver: StageDriver, result: xr.Dataset) -> bool:
    context = replace(driver.context, result=lambda _: result) if driver.stage == "scan" else driver.context
    return len(context.hours_of_need) > 0


def draw_page(job: Job, status: FeederStatus) -> None:
    with as_planned(job.hashes):
        write_page(job, _open(job).context, status)
    _recent.feeders.pop()  # the page is a feeder's last task


def write_page(job: Job, context: Context, status: FeederStatus) -> None:
    job.draft(REPORT).parent.mkdir(parents=True, exist_ok=True)
    job.draft(REPORT).write_bytes(feeder_page(context, status).encode())


def stored_context(workspace: Workspace, feeder: str, entry: Entry, expected: Mapping[str, CacheKey] = {}) -> Context:
    """With the `expected` cache keys, a result that a run has replaced since they were checked is refused."""

    def stored(stage: str) -> tuple[Path, str | None]:
        return workspace.result(feeder, stage), fingerprint(expected[stage]) if expected else None

    result = cache(lambda stage: open_store(*stored(stage)))
    if entry.batched:
        return rebuilt_context(entry, series_of(entry, study_hours(entry)), result)
    case = load_case(*stored("ingest"))
    return Context(case, entry.settings, series_of(entry, case.time), result)


def rebuilt_context(entry: Entry, series: Provider, result: Callable[[str], xr.Dataset]) -> Context:
    """A pack holds no case: making it again from the inputs is quicker than reading it would be."""
    entry.refuse_bad_rows()
    case = ingest(None, ONLY_ISLAND, entry.settings, series, entry_records(entry))
    return Context(case, entry.settings, series, result)


def _open(job: Job) -> _OpenFeeder:
    """A worker that goes on with a feeder still has its case, its open stores and its engine."""
    feeders: list[_OpenFeeder] = getattr(_recent, "feeders", [])
    opened = next((feeder for feeder in feeders if feeder.job == job), None)
    _recent.feeders = [feeder for feeder in feeders if feeder is not opened][1 - KEPT_OPEN :]
    _recent.feeders.append(opened or _OpenFeeder(job, stored_context(job.workspace, job.feeder, job.entry), {}))
    return _recent.feeders[-1]


def _driver(job: Job, stage: str) -> StageDriver:
    _, context, drivers = _open(job)
    if stage not in drivers:
        drivers[stage] = StageDriver(context, stage)
    return drivers[stage]
