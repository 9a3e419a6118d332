"""Many feeders in one task.

An asset with no model goes through its stages in memory, leaves one draft, and fails alone. A feeder with a model
leaves the usual drafts if it has no need. One that has a need, or any trouble, is left to tasks of its own.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import xarray as xr

from tasks.commands.jobs import BatchResult, Job, cause, may_pass
from tasks.commands.provenance import provenance
from tasks.commands.work import commit, has_need, new_draft, rebuilt_context, stored_context, write_page
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.datasets import series_of, study_hours
from tasks.inputs.hashes import Hashes, as_planned
from tasks.inputs.series.provider import Provider
from tasks.report.page_file import page_key
from tasks.stages.driver import StageDriver
from tasks.store.freshness import feeder_status, needs_cost
from tasks.store.reader import open_store
from tasks.store.records import Record
from tasks.store.workspace import Drafted, Workspace
from tasks.store.writer import write_pack
from tasks.study.context import Context
from tasks.study.stages import REPORT, STAGES, is_priced


def study_batch(jobs: list[Job]) -> list[BatchResult | None]:
    """Return each job's result, or None for a feeder that needs tasks of its own."""
    providers: dict[tuple[str, ...], Provider] = {}

    def series(entry: Entry) -> Provider:
        """Feeders with the same datasets have them aligned with the study's hours once."""
        if (names := (*entry.sources, "", *entry.settings.period_datasets())) not in providers:
            providers[names] = series_of(entry, study_hours(entry))
        return providers[names]

    results = []
    for job in jobs:
        with as_planned(job.hashes):
            results.append(_study_asset(job, series) if job.entry.batched else _study_if_no_need(job))
    return results


def _study_if_no_need(job: Job) -> BatchResult | None:
    job = replace(job, workspace=Drafted(job.workspace.folder, job.scratch, job.stages))
    seconds, started = {}, time.perf_counter()
    with suppress(Exception):  # its own tasks meet the same error, try again where that may help, and report it
        context = stored_context(job.workspace, job.feeder, job.entry)
        for stage in job.stages:
            driver = StageDriver(context, stage)
            result, figures = driver.run(draft := new_draft(job, driver))
            if has_need(driver, result):
                break
            commit(job, driver, draft, result, figures)
            seconds[stage], started = time.perf_counter() - started, time.perf_counter()
        else:
            return BatchResult(seconds, drawn=_draw_if_current(job, job.workspace, context))
    for stage in job.stages:
        job.discard(stage)
    return None


def _study_asset(job: Job, series: Callable[[Entry], Provider]) -> BatchResult:
    cubes, records, seconds = dict[str, xr.Dataset](), dict[str, Record](), dict[str, float]()  # the new ones, by stage
    stored = cache(lambda name: open_store(job.workspace.result(job.feeder, name)))
    stage, started, result = "ingest", time.perf_counter(), BatchResult(seconds)
    try:
        context = rebuilt_context(
            job.entry, series(job.entry), lambda name: cubes[name] if name in cubes else stored(name)
        )
        for stage in job.stages:
            if is_priced(stage) and "scan" in records and needs_cost(job.entry, records["scan"]):
                break
            if stage == "ingest":
                records[stage] = provenance(job, stage, context.case.time, [0]).attributes()
            else:
                cubes[stage], figures = StageDriver(context, stage).run()
                made = provenance(job, stage, context.case.time, drafted=records)
                cubes[stage].attrs = records[stage] = made.attributes() | figures.attributes()
            seconds[stage], started = time.perf_counter() - started, time.perf_counter()
    except Exception as error:
        result = _failed(result, stage, error)
    if records:  # what was finished is kept, even if a later stage failed
        new_records = {STAGES[name].output: record for name, record in records.items()}
        new_cubes = {STAGES[name].output: cubes[name] for name in records if name in cubes}
        write_pack(job.pack_draft, job.workspace.pack(job.feeder), new_records, new_cubes)
    # The drafts are laid out as the output folder is, so they are judged as its results would be.
    workspace = Workspace(job.scratch) if records else job.workspace
    try:
        return result if result.cause else result._replace(drawn=_draw_if_current(job, workspace, context))
    except Exception as error:
        return _failed(result, REPORT, error)


def _failed(result: BatchResult, stage: str, error: Exception) -> BatchResult:
    """An error that may pass fails the whole task instead, which Prefect then tries again."""
    if may_pass(error):
        raise error
    return result._replace(failed_in=stage, cause=cause(error))


def _draw_if_current(job: Job, workspace: Workspace, context: Context) -> bool:
    status = feeder_status(workspace, job.feeder, job.network, job.ext_grid, Hashes())
    if is_current := page_key(status) is not None:
        write_page(job, context, status)
    return is_current
