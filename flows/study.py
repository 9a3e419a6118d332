"""The flow of a whole study."""

from contextlib import ExitStack

from prefect import flow
from prefect.artifacts import create_table_artifact
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.feeder import run_feeders
from flows.plan import Selection
from flows.run import Run, Watcher, current_run, open_run
from flows.runtime.workers import local_workers
from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.loader import load_catalog

ARTIFACT_ROWS = 1000


class FeedersFailed(LmvError):
    """Marks the flow run as failed, once all that could be stored has been."""


@flow(name="lmv-study", persist_result=False)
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
    """Run what is missing or stale: ingest, scan, mcc, price, procure and value for each feeder, then the report."""
    run_study(catalog, Selection(tuple(feeders or ()), from_stage, until, only, force), engine, workers, dask)


def run_study(catalog: str, selection: Selection, engine: str | None, workers: int | None, dask: str | None) -> None:
    """The body of every flow. Prefect pickles a flow's own function for Dask, so that must refer to little."""
    with ExitStack() as stack:
        run = current_run.get() or stack.enter_context(open_run(load_catalog(catalog, engine), selection, Watcher()))
        if run.has_work and dask:
            _on_dask(run, dask, workers)
        elif run.has_work:
            _on_this_machine(run, workers)
        outcome = run.conclude()
    rows = [{key: row[key] for key in list(row)[:8]} for row in outcome.rows[:ARTIFACT_ROWS]]
    create_table_artifact(rows, key="lmv-summary", description=f"The first {ARTIFACT_ROWS:,} rows of summary.csv")
    if outcome.failed:
        raise FeedersFailed(
            f"{counted(len(outcome.failed), 'feeder')} failed: {listing(outcome.failed)}. "
            f"Resume with `{outcome.resume}`."
        )


def _on_this_machine(run: Run, count: int | None) -> None:
    # With two threads for each worker, a task is always waiting while Prefect records another.
    with local_workers(count) as pool:
        runner: TaskRunner = ThreadPoolTaskRunner(max_workers=2 * pool.count)
        with runner:
            run_feeders(run, runner, 2 * pool.count, halt=pool.close)


def _on_dask(run: Run, address: str, count: int | None) -> None:
    from flows.runtime.dask_cluster import dask_runner

    with dask_runner(run, address, count) as (runner, slots, halt):
        run_feeders(run, runner, slots + 1, halt)
