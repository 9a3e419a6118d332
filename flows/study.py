"""The flow of a whole study."""

import logging
from contextlib import ExitStack
from functools import partial

from prefect import flow, get_run_logger
from prefect.context import get_run_context

from flows.announce import announce
from flows.feeder import study_fleet
from flows.plan import Selection
from flows.run import Outcome, Watcher, current_run, open_run
from flows.runtime import backlog
from flows.runtime.certificates import fewest_certificates
from flows.runtime.fleet import Fleet
from flows.runtime.lookout import Lookout, watching
from flows.runtime.pools import pool_of
from flows.runtime.runner import running_on
from flows.served import print_crash, print_lines
from models.errors import LmvError, counted, listing
from tasks.commands.jobs import cause
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.remote.addresses import as_written

MOST_CAUSES = 20


class FeedersFailed(LmvError):
    """Marks the flow run as failed, once all that could be stored has been."""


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
    run_study(catalog, Selection(tuple(feeders or ()), from_stage, until, only, force), engine, workers, dask)


def run_study(catalog: str, selection: Selection, engine: str | None, workers: int | None, dask: str | None) -> None:
    """The body of every flow."""
    deployed = bool(get_run_context().flow_run.deployment_id)  # type: ignore[union-attr]
    with watching(str(get_run_context().client.api_url).rstrip("/"), to_the_end=deployed) as lookout:
        code = 1
        try:
            outcome = _run(catalog, selection, engine, workers, dask, lookout)
            code = int(bool(outcome.failed))
        except Exception as error:
            print_lines(f"Failed. {cause(error)}")
            raise
        finally:
            if deployed:  # the process is this run's alone, and would go on calling a server that is gone
                lookout.on_loss.append(partial(backlog.end_within, 1, code))
            elif lookout.lost:
                backlog.drop()
    causes = [f"{feeder}: {why}" for feeder, why in outcome.failed.items()]
    print_lines(outcome.in_words, *causes[:MOST_CAUSES], f"Log: {as_written(outcome.log)}")
    if outcome.failed:
        raise FeedersFailed(
            f"{counted(len(outcome.failed), 'feeder')} failed: {listing(outcome.failed)}. "
            f"Resume with `{outcome.resume}`."
        )


def _run(
    path: str, selection: Selection, engine: str | None, workers: int | None, dask: str | None, lookout: Lookout
) -> Outcome:
    with ExitStack() as stack:
        run = current_run.get() or stack.enter_context(open_run(load_catalog(path, engine), selection, Watcher()))
        run.journal.relay_to(get_run_logger())
        stack.callback(run.journal.relay_to, None)
        lookout.on_loss.append(
            partial(run.journal.say, logging.WARNING, f"{lookout.news}. The run goes on without it.")
        )
        if run.has_work:
            with pool_of(run, workers, dask) as pool, fewest_certificates(run.scratch), running_on(pool) as runner:
                study_fleet(Fleet(run, runner))
        outcome = run.conclude()
        lookout.on_loss.clear()
    lookout.attempt(partial(announce, run.planner.catalog, outcome))
    return outcome
