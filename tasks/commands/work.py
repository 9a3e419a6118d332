"""The bodies of the Prefect tasks. Each reads stored results and leaves a draft, which the run publishes."""

import json
import threading
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

from models.errors import LmvError
from tasks.commands.jobs import Job, cause
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.catalog.paths import relative_name
from tasks.inputs.datasets import provider, study_hours
from tasks.inputs.hashes import Hashes
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.sources import entry_islands
from tasks.report.page import feeder_page
from tasks.stages.code import CODE
from tasks.stages.ingest import chosen_islands, ingest
from tasks.store import zarr_store
from tasks.store.case_file import load_case, save_case
from tasks.store.freshness import FeederStatus
from tasks.store.recipes import fingerprint, installed, recipes, stage_files
from tasks.store.records import Record
from tasks.store.workspace import Workspace
from tasks.study.context import Context
from tasks.study.cubes import Layout
from tasks.study.stages import FORMAT_VERSION, REPORT, STAGES, up_to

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
    islands = entry_islands(network)
    outcomes: dict[int, str | None] = {}
    for ext_grid, name in network.feeder_names(chosen_islands(islands, network.settings)).items():
        entry = network.for_feeder(name)
        own = replace(job, feeder=name, entry=entry, ext_grid=ext_grid, recipes=recipes(entry, ext_grid, Hashes()))
        try:
            case = ingest(islands, ext_grid, entry.settings, provider(entry.study, entry.sources, study_hours(entry)))
        except LmvError as error:
            outcomes[ext_grid] = cause(error)
            continue
        own.draft("ingest").parent.mkdir(parents=True, exist_ok=True)
        save_case(own.draft("ingest"), case, _record(own, "ingest"))
        outcomes[ext_grid] = None
    return outcomes


def begin(job: Job, stage: str) -> int:
    """Start a draft, and return the number of blocks still to fill. With none, the draft is finished."""
    context, layout = _opened(job, stage)
    zarr_store.create(job.draft(stage), layout)
    if not STAGES[stage].mapped:
        CODE[stage].fill(context, layout, zarr_store.arrays(job.draft(stage), layout), slice(None))
    elif layout.blocks():
        return len(layout.blocks())
    finish(job, stage)
    return 0


def fill_block(job: Job, stage: str, block: int) -> None:
    context, layout = _opened(job, stage)
    CODE[stage].fill(context, layout, zarr_store.arrays(job.draft(stage), layout), layout.blocks()[block])
    _refuse_changed_inputs(job, stage)


def finish(job: Job, stage: str) -> None:
    context, layout = _opened(job, stage)
    found = CODE[stage].describe(context, zarr_store.open_draft(job.draft(stage)))
    zarr_store.seal(job.draft(stage), layout, _record(job, stage) | found.attributes())


def draw_page(job: Job, feeder: FeederStatus) -> None:
    job.draft(REPORT).parent.mkdir(parents=True, exist_ok=True)
    job.draft(REPORT).write_bytes(feeder_page(_open(job).context, feeder).encode())
    _recent.feeders.pop()  # the page is a feeder's last task


def stored_context(workspace: Workspace, feeder: str, entry: Entry) -> Context:
    case = load_case(workspace.result(feeder, "ingest"))
    result = cache(lambda stage: zarr_store.open_store(workspace.result(feeder, stage)))
    return Context(case, entry.settings, provider(entry.study, entry.sources, case.time), result)


def _open(job: Job) -> _Open:
    """A worker that goes on with a feeder still has its case, its open stores and its engine."""
    feeders: list[_Open] = getattr(_recent, "feeders", [])
    found = next((one for one in feeders if one.job == job), None)
    _recent.feeders = [one for one in feeders if one is not found][1 - KEPT_OPEN :]
    _recent.feeders.append(found or _Open(job, stored_context(job.workspace, job.feeder, job.entry), {}))
    return _recent.feeders[-1]


def _opened(job: Job, stage: str) -> tuple[Context, Layout]:
    _, context, layouts = _open(job)
    if stage not in layouts:
        layouts[stage] = CODE[stage].layout(context)
    return context, layouts[stage]


def _refuse_changed_inputs(job: Job, stage: str) -> None:
    now = Hashes()
    for file in stage_files(job.entry, stage):
        if now.of(file) != job.hashes[str(file)]:
            raise LmvError(f"{file.name} changed during the run. Run again.")


def _record(job: Job, stage: str) -> Record:
    """Provenance: only what this stage and those before it used, so that it stays true while they are fresh."""
    _refuse_changed_inputs(job, stage)
    entry, stages = job.entry, up_to(stage)
    files = {file for earlier in stages for file in stage_files(entry, earlier.name)}
    settings = entry.settings.model_dump_json(include={"network", *(key for one in stages for key in one.settings)})
    return {
        "format_version": FORMAT_VERSION,
        "lmv_version": installed("lmv"),
        "feeder": job.feeder,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "engine": entry.settings.engine,
        "timezone": entry.study.timezone,
        "settings": settings,
        "inputs": json.dumps({relative_name(file, entry.folder): job.hashes[str(file)] for file in sorted(files)}),
        "recipe": json.dumps(job.recipes[stage]),
        "fingerprint": fingerprint(job.recipes[stage]),
    }
