"""What a flow run works with, whether `launch` or Prefect started it."""

from contextlib import AbstractContextManager, closing
from contextvars import ContextVar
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


current_session: ContextVar[FlowSession | None] = ContextVar("session", default=None)


def start_workers(run: Run, count: int | None, dask: str | None) -> AbstractContextManager[Workers]:
    return dask_workers(run, dask, count) if dask and run.has_work else closing(ProcessWorkers(count))
