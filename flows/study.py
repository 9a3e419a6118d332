"""The flow of a whole study."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from prefect import flow, get_run_logger
from prefect.context import SyncClientContext, get_run_context
from prefect.settings import PREFECT_API_URL

from flows.announce import announce
from flows.fleet import study_fleet, task_threads
from flows.runtime.dask_cluster import dask_workers
from flows.runtime.health import HealthCheck, surviving_server_loss, unreachable
from flows.runtime.process import SERVED, exit_after
from flows.runtime.server import PrefectApi
from flows.runtime.workers import ProcessWorkers, Workers
from models.errors import LmvError, Unfinished, counted, listing
from tasks.commands.jobs import cause
from tasks.commands.journal import CONTROL
from tasks.commands.plan import Selection
from tasks.commands.run import Run, RunOutcome, Watcher, open_run
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.remote.addresses import as_written

MOST_CAUSES = 20
FINAL_STATE_S = 60  # that a deployed run may take to tell the server how it ended

_launched = ContextVar[tuple[Run, Workers, HealthCheck] | None]("launched", default=None)


class FeedersFailed(LmvError):
    """Marks the flow run as failed, once all that could be stored has been."""


def _print_if_served(first: str, *others: str) -> None:
    """A run that `lmv serve` started is a process of its own, whose output is that of `lmv serve`."""
    if os.environ.get(SERVED):
        lines = [f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {first}", *(f"  {line}" for line in others)]
        text = "\n".join(CONTROL.sub(" ", line) for line in lines)
        print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding), flush=True)


def print_crash(flow: Any, flow_run: Any, state: Any) -> None:
    _print_if_served(f"Crashed. {state.message or ''} What was finished is stored, and the next run goes on from it.")


@flow(name="lmv-study", persist_result=False, on_crashed=[print_crash])
def study(
    catalog: str,
    feeders: list[str] | None = None,
    from_stage: str | None = None,
    until: str | None = None,
    only: str | None = None,
    force: bool = False,
    engine: str | None = None,
    workers: int | None = None,
    dask: str | None = None,
) -> None:
    """Run what is missing or stale: the stages of each feeder, then the report."""
    selection = Selection(tuple(feeders or ()), from_stage, until, only, force)
    try:
        with ExitStack() as stack:
            if launched := _launched.get():
                run, pool, health = launched
            else:  # Prefect started this run
                health = stack.enter_context(surviving_server_loss(PREFECT_API_URL.value()))
                run = stack.enter_context(open_run(load_catalog(catalog, engine), selection, Watcher()))
                pool = stack.enter_context(_started(run, workers, dask))
            outcome = _run(run, pool, health)
    except Exception as error:
        _print_if_served(f"Failed. {cause(error)}")
        raise
    causes = [f"{feeder}: {why}" for feeder, why in outcome.failed.items()]
    _print_if_served(outcome.in_words, *causes[:MOST_CAUSES], f"Log: {as_written(outcome.log)}")
    if get_run_context().flow_run.deployment_id:  # type: ignore[union-attr]
        exit_after(1 if health.lost else FINAL_STATE_S, int(bool(outcome.failed)))
    if outcome.failed:
        failed = f"{counted(len(outcome.failed), 'feeder')} failed: {listing(outcome.failed)}"
        raise FeedersFailed(f"{failed}. Resume with `{outcome.resume}`.")


def run_flow(run: Run, api: PrefectApi, workers: int | None, dask: str | None) -> RunOutcome:
    """Run the flow for `launch`, which has planned the run."""
    chosen: dict[str, Any] = asdict(run.planner.selection) | {"feeders": list(run.planner.selection.feeders)}
    with _started(run, workers, dask) as pool, api.in_use() as url, surviving_server_loss(url) as health:
        _launched.set((run, pool, health))
        try:
            with suppress(FeedersFailed):
                study(run.catalog.address, engine=run.catalog.engine, workers=workers, dask=dask, **chosen)
            is_recorded = not health.lost
        except Exception as error:
            if isinstance(error, LmvError | OSError) or not (run.outcome or health.lost or unreachable(url)):
                raise
            is_recorded = False
    if not run.outcome:
        resume = f"lmv run{run.planner.flags(chosen['feeders'])}"
        raise Unfinished(f"{health.news}. What was finished is stored. To resume: {resume}")
    if not is_recorded:
        run.notes.append(f"{health.news}, so its record of this run is incomplete. The results are not affected.")
    return run.outcome


@contextmanager
def _started(run: Run, count: int | None, dask: str | None) -> Iterator[Workers]:
    """Start the workers that the run can use, so that their imports overlap with the start of Prefect's server."""
    entries = [plan.status.entry for plan in run.plans if plan.has_work]
    has_models = not all(entry.batched for entry in entries)
    with dask_workers(run, dask, count) if dask and entries else closing(ProcessWorkers(count)) as workers:
        # A feeder's blocks go to several workers, but a row of a table stays with one.
        workers.warm_up(max(len(entries), 2 * has_models), has_models)
        yield workers


def _run(run: Run, workers: Workers, health: HealthCheck) -> RunOutcome:
    health.on_loss = lambda: run.journal.say(logging.WARNING, f"{health.news}. The run goes on without it.")
    run.journal.relay_to(get_run_logger())
    try:
        if run.has_work:
            # Tasks share a client only if it has Prefect's default settings, and a new one takes 30 ms.
            with SyncClientContext(), task_threads(workers):
                study_fleet(run, workers)
        outcome = run.conclude()
    finally:
        run.journal.relay_to(None)
    health.on_loss = None
    with suppress(Exception):  # the results are stored, whatever has become of the server
        announce(run.catalog, outcome)
    return outcome
