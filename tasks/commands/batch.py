"""Many feeders in one task.

An asset with no model goes through its stages in memory, leaves one draft, and fails alone. A feeder with a model
leaves the usual drafts if it is quiet. One that has a need, or any trouble, is handed back to take its own chain.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import xarray as xr

from tasks.commands.jobs import Done, Job, Order, cause, may_pass
from tasks.commands.signing import provenance
from tasks.commands.work import conclude, has_need, rebuilt_context, stored_context
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.datasets import series_of, study_hours
from tasks.inputs.hashes import Hashes, as_planned
from tasks.inputs.series.provider import Provider
from tasks.report.page import feeder_page
from tasks.report.page_file import page_key
from tasks.stages.code import CODE
from tasks.stages.whole import whole_stage
from tasks.store.freshness import feeder_status, needs_cost
from tasks.store.reader import open_store
from tasks.store.records import Record
from tasks.store.workspace import Drafted, Workspace
from tasks.store.writer import Draft, write_pack
from tasks.study.context import Context
from tasks.study.stages import REPORT, STAGES


def study_batch(orders: list[Order]) -> list[Done]:
    providers: dict[tuple[str, ...], Provider] = {}

    def series(entry: Entry) -> Provider:
        """Feeders with the same datasets have them laid on the study's hours once."""
        if (names := (*entry.sources, "", *entry.settings.period_datasets())) not in providers:
            providers[names] = series_of(entry, study_hours(entry))
        return providers[names]

    done = []
    for order in orders:
        with as_planned(order.job.hashes):
            if order.job.entry.batched:
                done.append(_Member(order.job, series).study(order.stages, order.draws))
            else:
                done.append(_if_quiet(order))
    return done


def _if_quiet(order: Order) -> Done:
    job = replace(order.job, workspace=Drafted(order.job.workspace.folder, order.job.scratch, order.stages))
    seconds, started = {}, time.perf_counter()
    with suppress(Exception):  # its chain meets the same error, tries again where that may help, and reports it
        context = stored_context(job.workspace, job.feeder, job.entry)
        for stage in order.stages:
            if not _drafted(job, stage, context):
                break
            seconds[stage], started = time.perf_counter() - started, time.perf_counter()
        else:
            return Done(seconds, drawn=order.draws and _drew(job, order.network, job.workspace, context))
    for stage in order.stages:
        job.discard(stage)
    return Done({}, handed_back=True)


def _drafted(job: Job, stage: str, context: Context) -> bool:
    """False as soon as a need is seen."""
    job.discard(stage)  # what an earlier try left
    draft = Draft(job.draft(stage), layout := CODE[stage].layout(context))
    for rows in layout.blocks() if STAGES[stage].mapped else [slice(None)]:
        CODE[stage].fill(context, layout, draft.arrays, rows)
    if has_need(context, stage, result := draft.dataset()):
        return False
    conclude(job, stage, context, draft, result)
    return True


def _drew(job: Job, network: Entry, workspace: Workspace, context: Context) -> bool:
    """False if there is nothing current to show."""
    status = feeder_status(workspace, job.feeder, network, job.ext_grid, Hashes())
    if page_key(status) is None:
        return False
    job.draft(REPORT).parent.mkdir(parents=True, exist_ok=True)
    job.draft(REPORT).write_bytes(feeder_page(context, status).encode())
    return True


class _Member:
    def __init__(self, job: Job, series: Callable[[Entry], Provider]) -> None:
        self.job, self.series = job, series
        self.cubes, self.records = dict[str, xr.Dataset](), dict[str, Record]()  # the new ones, by stage
        self.stored = cache(lambda stage: open_store(job.workspace.result(job.feeder, stage)))

    def study(self, stages: tuple[str, ...], draws: bool) -> Done:
        job, done, stage, started = self.job, Done({}), "ingest", time.perf_counter()
        try:
            context = rebuilt_context(job.entry, self.series(job.entry), self._result)
            for stage in stages:
                self._run(context, stage)
                done.seconds[stage], started = time.perf_counter() - started, time.perf_counter()
                if stage == "scan" and needs_cost(job.entry, self.records[stage]):
                    break
        except Exception as error:
            if may_pass(error):
                raise
            done = done._replace(failed_in=stage, cause=cause(error))
        if self.records:
            records = {STAGES[one].output: record for one, record in self.records.items()}
            cubes = {STAGES[one].output: cube for one, cube in self.cubes.items()}
            write_pack(job.pack_draft, job.workspace.pack(job.feeder), records, cubes)
        return self._drawn(context, done) if draws and not done.cause else done

    def _result(self, stage: str) -> xr.Dataset:
        return self.cubes[stage] if stage in self.cubes else self.stored(stage)

    def _run(self, context: Context, stage: str) -> None:
        if stage == "ingest":
            self.records[stage] = provenance(self.job, stage, context.case.time, [0]).attributes()
            return
        cube, figures = whole_stage(context, stage)
        made = provenance(self.job, stage, context.case.time, drafted=self.records)
        cube.attrs = self.records[stage] = made.attributes() | figures.attributes()
        self.cubes[stage] = cube

    def _drawn(self, context: Context, done: Done) -> Done:
        """The drafts are laid out as the output folder is, so they are judged as its results would be."""
        job = self.job
        try:
            workspace = Workspace(job.scratch) if self.records else job.workspace
            return done._replace(drawn=_drew(job, job.entry, workspace, context))
        except Exception as error:
            if may_pass(error):
                raise
            return done._replace(failed_in=REPORT, cause=cause(error))
