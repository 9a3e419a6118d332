"""What a flow run works with, whether `launch` or Prefect started it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from flows.runtime.dask_cluster import dask_workers
from flows.runtime.health import HealthCheck
from flows.runtime.workers import ProcessWorkers, Workers
from tasks.commands.run import Run

SERVED = "LMV_SERVED"  # is in the environment of each run that `lmv serve` starts


class FlowSession(NamedTuple):
    """`launch` sets this up beforehand, and a deployed flow does so itself."""

    run: Run
    workers: Workers
    health: HealthCheck


@contextmanager
def start_workers(run: Run, count: int | None, dask: str | None) -> Iterator[Workers]:
    """Start those that the run can use, so that their imports overlap with the start of Prefect's server."""
    entries = [plan.status.entry for plan in run.plans if plan.has_work]
    has_models = not all(entry.batched for entry in entries)
    with dask_workers(run, dask, count) if dask and entries else closing(ProcessWorkers(count)) as workers:
        # A feeder's blocks go to several workers, but a row of a table stays with one.
        workers.warm_up(max(len(entries), 2 * has_models), has_models)
        yield workers
