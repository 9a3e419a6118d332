"""Who does the work of a run's tasks: processes on this machine, or a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from flows.run import Run
from flows.runtime.dask_cluster import dask_workers
from flows.runtime.workers import Workers
from tasks.commands.jobs import Job

P = ParamSpec("P")
T = TypeVar("T")


class Pool(Protocol):
    count: int  # of the bodies that it runs at once

    def warm_up(self, count: int) -> None:
        """Start so many workers now, so that their imports overlap with Prefect's start."""

    def call(self, body: Callable[Concatenate[Job, P], T], job: Job, *arguments: P.args, **named: P.kwargs) -> T: ...

    def close(self) -> None:
        """Whatever is under way ends with an error."""


_current: ContextVar[Pool] = ContextVar("pool")


def call(body: Callable[Concatenate[Job, P], T], job: Job, *arguments: P.args, **named: P.kwargs) -> T:
    """With no pool, a task does its own work."""
    pool = _current.get(None)
    return pool.call(body, job, *arguments, **named) if pool else body(job, *arguments, **named)


@contextmanager
def pool_of(run: Run, workers: int | None, dask: str | None) -> Iterator[Pool]:
    """Started here, unless a caller has started it already."""
    if started := _current.get(None):
        yield started
        return
    with dask_workers(run, dask, workers) if dask else closing(Workers(workers)) as pool:
        token = _current.set(pool)
        try:
            yield pool
        finally:
            _current.reset(token)
