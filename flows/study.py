"""The flow of a whole study."""

from contextlib import ExitStack

from prefect import flow
from prefect.artifacts import create_table_artifact

from flows.feeder import study_fleet
from flows.plan import Selection
from flows.run import Watcher, current_run, open_run
from flows.runtime.dask_cluster import dask_runner
from flows.runtime.fleet import Fleet
from flows.runtime.runner import local_runner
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
    """Run what is missing or stale: the stages of each feeder, then the report."""
    run_study(catalog, Selection(tuple(feeders or ()), from_stage, until, only, force), engine, workers, dask)


def run_study(catalog: str, selection: Selection, engine: str | None, workers: int | None, dask: str | None) -> None:
    """The body of every flow. Prefect pickles a flow's own function for Dask, so that must refer to little."""
    with ExitStack() as stack:
        run = current_run.get() or stack.enter_context(open_run(load_catalog(catalog, engine), selection, Watcher()))
        if run.has_work:
            with dask_runner(run, dask, workers) if dask else local_runner(workers) as runner:
                study_fleet(Fleet(run, runner))
        outcome = run.conclude()
    rows = [{key: row[key] for key in list(row)[:8]} for row in outcome.rows[:ARTIFACT_ROWS]]
    create_table_artifact(rows, key="lmv-summary", description=f"The first {ARTIFACT_ROWS:,} rows of summary.csv")
    if outcome.failed:
        raise FeedersFailed(
            f"{counted(len(outcome.failed), 'feeder')} failed: {listing(outcome.failed)}. "
            f"Resume with `{outcome.resume}`."
        )
