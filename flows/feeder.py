"""Taking feeders through their stages. A feeder that fails, fails alone."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import Any

from prefect import unmapped
from prefect.task_runners import TaskRunner

from flows import steps
from flows.plan import FeederPlan
from flows.run import Run
from models.errors import LmvError, listing
from tasks.commands.jobs import Job, cause
from tasks.inputs.catalog.names import folded
from tasks.report.page_file import publish_page
from tasks.store.freshness import FeederStatus, feeder_status, needs_cost
from tasks.store.records import read_record
from tasks.study.stages import REPORT


def run_feeders(run: Run, runner: TaskRunner, at_once: int, halt: Callable[[], None]) -> None:
    """First every network is read, which tells what feeders there are. Then each goes through the rest."""
    run.watcher.planned(run.plans)
    networks: dict[str, list[FeederStatus]] = {}
    for plan in run.plans:
        if "ingest" in plan.steps:
            networks.setdefault(plan.status.entry.name, []).append(plan.status)
    names = {folded(entry.name) for entry in run.planner.catalog.entries}
    _each(lambda feeders: _ingest(run, runner, feeders, names), networks.values(), run, at_once, halt)

    statuses = run.planner.statuses({plan.status.network.name: plan.status.network for plan in run.plans}.values())
    plans = [run.planner.plan(one) for one in statuses if run.planner.includes(one) and one.name not in run.failed]
    for plan in plans:
        plan.steps.pop("ingest", None)
    run.watcher.planned(plans)
    _each(lambda plan: _run_feeder(run, runner, plan), (plan for plan in plans if plan.has_work), run, at_once, halt)


def _each(work: Callable[[Any], None], items: Iterable[Any], run: Run, at_once: int, halt: Callable[[], None]) -> None:
    with ThreadPoolExecutor(at_once) as threads:
        try:
            for future in [threads.submit(copy_context().run, work, item) for item in items]:
                future.result()
        except BaseException:
            run.stopping.set()
            threads.shutdown(wait=False, cancel_futures=True)
            halt()
            raise


def _ingest(run: Run, runner: TaskRunner, known: list[FeederStatus], entry_names: set[str]) -> None:
    entry, started = known[0].network, time.perf_counter()
    run.watcher.working(known[0].name, "ingest", 0, 1)
    try:
        causes = runner.submit(steps.ingest, {"ticket": steps.Ticket(replace(run.job(known[0]), entry=entry))}).result()
        _refuse_taken_names(entry.name, entry.feeder_names(list(causes)).values(), entry_names)
        run.planner.workspace.write_note("islands", entry.name, list(causes), run.scratch)
        found = run.planner.statuses([entry])
        if not any(map(run.planner.includes, found)):
            raise LmvError(
                f"No feeder matches: its feeders are {listing(one.name for one in found)}. Correct --feeder."
            )
        for feeder in filter(run.planner.includes, found):
            if failure := causes[feeder.ext_grid]:
                run.fail(run.job(feeder), "ingest", failure)
            elif "ingest" in run.planner.plan(feeder).steps:
                run.publish(run.job(feeder), "ingest", time.perf_counter() - started)
    except Exception as error:
        for feeder in known if not run.stopping.is_set() else ():
            run.fail(run.job(feeder), "ingest", cause(error))
    for feeder in known:
        run.watcher.ended(feeder.name, "ingest")


def _refuse_taken_names(entry: str, feeders: Iterable[str], entry_names: set[str]) -> None:
    if taken := [name for name in feeders if name != entry and folded(name) in entry_names]:
        raise LmvError(f"Its island {taken[0]} has the name of another feeder. Rename one of them in the catalog.")


def _run_feeder(run: Run, runner: TaskRunner, plan: FeederPlan) -> None:
    job, going = run.job(plan.status), True
    for stage in plan.steps:
        try:
            if going and not run.stopping.is_set():
                _run_stage(run, runner, job, stage)
                if stage == "scan":
                    going = not needs_cost(job.entry, read_record(job.workspace.result(job.feeder, stage)) or {})
        except Exception as error:
            going = False
            job.discard(stage)
            if not run.stopping.is_set():
                run.fail(job, stage, cause(error))
        run.watcher.ended(job.feeder, stage)
    try:
        if job.feeder not in run.failed and not run.stopping.is_set():
            _draw_page(run, runner, job, plan.status)
    except Exception as error:
        if not run.stopping.is_set():
            run.failed[job.feeder] = f"Its page of the report failed. {cause(error)}"


def _draw_page(run: Run, runner: TaskRunner, job: Job, planned: FeederStatus) -> None:
    now = feeder_status(job.workspace, job.feeder, planned.network, job.ext_grid, run.planner.hashes)
    if run.planner.redraws(now):
        runner.submit(steps.report, {"ticket": steps.Ticket(job, now)}).result()
        publish_page(job.draft(REPORT), job.workspace.result(job.feeder, REPORT))
        run.drawn.append(job.feeder)


def _run_stage(run: Run, runner: TaskRunner, job: Job, stage: str) -> None:
    begin, fill, finish = steps.STAGE_TASKS[stage]
    started, ticket = time.perf_counter(), steps.Ticket(job)
    run.watcher.working(job.feeder, stage, 0, 1)
    if blocks := runner.submit(begin, {"ticket": ticket}).result():
        futures = runner.map(fill, {"ticket": unmapped(ticket), "block": range(blocks)})
        for done, future in enumerate(futures, start=1):
            future.wait()
            run.watcher.working(job.feeder, stage, done, blocks)
        for future in futures:
            future.result()
        runner.submit(finish, {"ticket": ticket}).result()
    run.publish(job, stage, time.perf_counter() - started)
