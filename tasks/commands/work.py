"""The bodies of the Prefect tasks. Each reads stored results and leaves a draft, which the run publishes."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import xarray as xr

from models.errors import LmvError
from tasks.commands.jobs import Job, cause
from tasks.commands.signing import provenance
from tasks.inputs.catalog.contents import ONLY_ISLAND, Entry
from tasks.inputs.datasets import series_of, study_hours
from tasks.inputs.hashes import Hashes, as_planned, untouched
from tasks.inputs.loads.weather import entry_records
from tasks.inputs.network.empty import empty_network
from tasks.inputs.series.provider import Provider
from tasks.report.page import feeder_page
from tasks.stages.code import CODE
from tasks.stages.ingest import chosen_islands, ingest, read_islands
from tasks.store.case_file import load_case, save_case
from tasks.store.freshness import FeederStatus
from tasks.store.reader import open_store
from tasks.store.recipes import recipes
from tasks.store.workspace import Workspace
from tasks.store.writer import Draft
from tasks.study.context import Context
from tasks.study.cubes import Layout
from tasks.study.stages import REPORT, STAGES

KEPT_OPEN = 3  # feeders

_recent = threading.local()


class _Open(NamedTuple):
    job: Job
    context: Context
    layouts: dict[str, Layout]


def warm_up() -> None:
    """Importing this module is most of a worker's start."""
    empty_network()


def ingest_network(job: Job) -> dict[int, str | None]:
    """Draft a case for each island of the network. By ext_grid: why it has none, or None."""
    network = job.entry
    with as_planned(job.hashes):
        with untouched(network.network_files, job.hashes):
            islands = read_islands(network)
        ext_grids, outcomes = chosen_islands(islands, network.settings), dict[int, str | None]()
        for ext_grid, name in network.feeder_names(ext_grids).items():
            entry = network.for_feeder(name)
            own = replace(job, feeder=name, entry=entry, ext_grid=ext_grid, recipes=recipes(entry, ext_grid, Hashes()))
            try:
                entry.refuse_bad_rows()
                series = series_of(entry, study_hours(entry))
                case = ingest(islands, ext_grid, entry.settings, series, entry_records(entry), True, entry.neighbours)
            except LmvError as error:
                outcomes[ext_grid] = cause(error)
                continue
            own.draft("ingest").parent.mkdir(parents=True, exist_ok=True)
            save_case(own.draft("ingest"), case, provenance(own, "ingest", case.time, ext_grids).attributes())
            outcomes[ext_grid] = None
    return outcomes


def begin(job: Job, stage: str) -> int:
    """Start a draft, and return the number of blocks still to fill. With none, the draft is finished."""
    with _working(job, stage) as (context, layout):
        blocks = layout.blocks() if STAGES[stage].mapped else [slice(None)]
        if len(blocks) > 1:
            return len(blocks)
        draft = Draft(job.draft(stage), layout)
        for rows in blocks:
            CODE[stage].fill(context, layout, draft.arrays, rows)
        conclude(job, stage, context, draft, draft.dataset())
    return 0


def fill_block(job: Job, stage: str, block: int) -> None:
    with _working(job, stage) as (context, layout):
        CODE[stage].fill(context, layout, Draft(job.draft(stage), layout, shared=True).arrays, layout.blocks()[block])


def finish(job: Job, stage: str) -> None:
    with _working(job, stage) as (context, layout):
        draft = Draft(job.draft(stage), layout, shared=True)
        conclude(job, stage, context, draft, draft.dataset())


def conclude(job: Job, stage: str, context: Context, draft: Draft, result: xr.Dataset) -> None:
    figures, made = CODE[stage].describe(context, result), provenance(job, stage, context.case.time)
    draft.commit(made.attributes() | figures.attributes(), compact=not has_need(context, stage, result))


def has_need(context: Context, stage: str, draft: xr.Dataset) -> bool:
    return len((replace(context, result=lambda _: draft) if stage == "scan" else context).hours_of_need) > 0


def draw_page(job: Job, feeder: FeederStatus) -> None:
    job.draft(REPORT).parent.mkdir(parents=True, exist_ok=True)
    with as_planned(job.hashes):
        job.draft(REPORT).write_bytes(feeder_page(_open(job).context, feeder).encode())
    _recent.feeders.pop()  # the page is a feeder's last task


def stored_context(workspace: Workspace, feeder: str, entry: Entry) -> Context:
    result = cache(lambda stage: open_store(workspace.result(feeder, stage)))
    if entry.batched:
        return rebuilt_context(entry, series_of(entry, study_hours(entry)), result)
    case = load_case(workspace.result(feeder, "ingest"))
    return Context(case, entry.settings, series_of(entry, case.time), result)


def rebuilt_context(entry: Entry, series: Provider, result: Callable[[str], xr.Dataset]) -> Context:
    """A pack holds no case: making it again from the inputs is quicker than reading it would be."""
    entry.refuse_bad_rows()
    case = ingest(None, ONLY_ISLAND, entry.settings, series, entry_records(entry))
    return Context(case, entry.settings, series, result)


def _open(job: Job) -> _Open:
    """A worker that goes on with a feeder still has its case, its open stores and its engine."""
    feeders: list[_Open] = getattr(_recent, "feeders", [])
    found = next((one for one in feeders if one.job == job), None)
    _recent.feeders = [one for one in feeders if one is not found][1 - KEPT_OPEN :]
    _recent.feeders.append(found or _Open(job, stored_context(job.workspace, job.feeder, job.entry), {}))
    return _recent.feeders[-1]


@contextmanager
def _working(job: Job, stage: str) -> Iterator[tuple[Context, Layout]]:
    with as_planned(job.hashes):
        _, context, layouts = _open(job)
        if stage not in layouts:
            layouts[stage] = CODE[stage].layout(context)
        yield context, layouts[stage]
