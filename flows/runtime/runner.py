"""Where the tasks of a run go: to threads that hand their work to local processes, or to Dask."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from prefect import Task
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.runtime.workers import local_workers

Upstream = list[PrefectFuture[Any]]  # what a task waits for, which Prefect draws as edges


@dataclass(frozen=True)
class Runner:
    tasks: TaskRunner[Any]
    at_once: int  # the feeders to have under way
    halt: Callable[[], None]

    def submit(self, task: Task[..., Any], after: Upstream, **parameters: Any) -> PrefectFuture[Any]:
        return self.tasks.submit(task, parameters, wait_for=after)

    def result(self, future: PrefectFuture[Any]) -> Any:
        return future.result()


@contextmanager
def local_runner(workers: int | None) -> Iterator[Runner]:
    # With two threads for each worker, a task is always waiting while Prefect records another.
    with local_workers(workers) as pool, ThreadPoolTaskRunner[Any](max_workers=2 * pool.count) as tasks:
        yield Runner(tasks, 2 * pool.count, pool.close)
