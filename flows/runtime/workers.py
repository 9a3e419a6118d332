"""Worker processes. A Prefect task runs on a thread, which is cheap, and hands its body to one of these."""

import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, Concatenate, ParamSpec, TypeVar

from loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count

from flows.runtime.garbage import collect_less
from flows.runtime.slots import Slots
from tasks.commands import bodies
from tasks.commands.jobs import Job, WorkerLost

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
WORKER_ENV = ONE_THREAD | {"PYTHONSAFEPATH": "1"}
WORKER_ENV["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e12"  # or loky takes our imports for a leak, and restarts the worker


P = ParamSpec("P")
T = TypeVar("T")


def own_process() -> None:
    """For a worker that runs nothing but lmv. Ctrl-C is for the flow's process to answer."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_less()


def _start(parent: int) -> None:

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    own_process()


class Workers:
    """Each process has a pool of its own, so one that dies takes only its own task with it."""

    def __init__(self, count: int | None) -> None:
        self.count = count or cpu_count()
        self._pools: list[Any] = [None] * self.count
        self._slots = Slots(self.count)
        self._lock = threading.Lock()
        self._closed = False

    def warm_up(self, count: int) -> None:
        for slot in range(min(count, self.count)):
            self._pool(slot).submit(bodies.warm_up)

    def call(self, body: Callable[Concatenate[Job, P], T], job: Job, *arguments: P.args, **named: P.kwargs) -> T:
        with self._slots.taken(job.feeder) as slot:
            try:
                return self._pool(slot).submit(body, job, *arguments, **named).result()
            except BrokenProcessPool:
                self._pools[slot] = None
                raise WorkerLost(
                    "A worker process died, perhaps for lack of memory; fewer --workers need less"
                ) from None

    def _pool(self, slot: int) -> ProcessPoolExecutor:
        with self._lock:
            if self._closed:
                raise RuntimeError("the run was stopped")
            if self._pools[slot] is None:
                # Importing lmv first finds our `flows` and `tasks`, whatever else is on the path.
                self._pools[slot] = ProcessPoolExecutor(1, initializer=import_module, initargs=("lmv",), env=WORKER_ENV)
                self._pools[slot].submit(_start, os.getpid())
            return self._pools[slot]

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for pool in filter(None, self._pools):
            with suppress(Exception):
                pool.shutdown(kill_workers=True)
