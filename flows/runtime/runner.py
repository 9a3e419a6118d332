"""The tasks of a run go to threads, which hand their work to the pool."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from prefect import Task
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.runtime.pools import Pool

Upstream = list[PrefectFuture[Any]]  # what a task waits for, which Prefect draws as edges


@dataclass(frozen=True)
class Runner:
    tasks: TaskRunner[Any]
    at_once: int  # the feeders to have under way
    halt: Callable[[], None]

    def submit(self, task: Task[..., Any], after: Upstream, **parameters: Any) -> PrefectFuture[Any]:
        return self.tasks.submit(task, parameters, wait_for=after)


@contextmanager
def running_on(pool: Pool) -> Iterator[Runner]:
    # With two threads for each worker, a task is always waiting while Prefect records another.
    with ThreadPoolTaskRunner[Any](max_workers=2 * pool.count) as tasks:
        yield Runner(tasks, 2 * pool.count, pool.close)
