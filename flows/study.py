"""The flow of a whole study."""

import logging
import os
import sys
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from prefect import flow, get_run_logger
from prefect.context import SyncClientContext, get_run_context
from prefect.settings import PREFECT_API_URL

from flows.announce import announce
from flows.fleet import study_fleet, task_threads
from flows.runtime.health import surviving_server_loss, unreachable
from flows.runtime.process import exit_after
from flows.session import SERVED, FlowSession, start_workers
from models.errors import LmvError, Unfinished, counted, listing
from tasks.commands.jobs import cause
from tasks.commands.journal import CONTROL
from tasks.commands.plan import Selection
from tasks.commands.run import RunOutcome, Watcher, open_run
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.remote.addresses import as_written

MOST_CAUSES = 20
FINAL_STATE_S = 60  # that a deployed run may take to tell the server how it ended

_launched = ContextVar[FlowSession | None]("session", default=None)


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
            if not (session := _launched.get()):  # Prefect started this run, and `launch` did not
                health = stack.enter_context(surviving_server_loss(PREFECT_API_URL.value()))
                run = stack.enter_context(open_run(load_catalog(catalog, engine), selection, Watcher()))
                session = FlowSession(run, stack.enter_context(start_workers(run, workers, dask)), health)
            outcome = _run(session)
    except Exception as error:
        _print_if_served(f"Failed. {cause(error)}")
        raise
    causes = [f"{feeder}: {why}" for feeder, why in outcome.failed.items()]
    _print_if_served(outcome.in_words, *causes[:MOST_CAUSES], f"Log: {as_written(outcome.log)}")
    if get_run_context().flow_run.deployment_id:  # type: ignore[union-attr]
        exit_after(1 if session.health.lost else FINAL_STATE_S, int(bool(outcome.failed)))
    if outcome.failed:
        failed = f"{counted(len(outcome.failed), 'feeder')} failed: {listing(outcome.failed)}"
        raise FeedersFailed(f"{failed}. Resume with `{outcome.resume}`.")


def run_flow(session: FlowSession, parameters: dict[str, Any]) -> bool:
    """Run the flow for `launch`. Return False if all is stored, but Prefect could not be told."""
    run, _, health = session
    _launched.set(session)
    try:
        with suppress(FeedersFailed):
            study(run.catalog.address, engine=run.catalog.engine, **parameters)
    except (LmvError, OSError):
        raise
    except Exception as error:
        if run.outcome:
            return False
        if health.lost or unreachable(health.url):
            resume = f"lmv run{run.planner.flags(list(run.planner.selection.feeders))}"
            raise Unfinished(f"{health.news}. What was finished is stored. To resume: {resume}") from error
        raise
    return True


def _run(session: FlowSession) -> RunOutcome:
    run, workers, health = session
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
