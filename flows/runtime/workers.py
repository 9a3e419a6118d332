"""The workers that compute for the Prefect tasks.

A task on a thread costs 9 ms, and one on Prefect's process or Dask runner over 150 ms, which is more than most of ours
work. So tasks stay on threads, and each hands one function of `tasks.commands.work` to a worker.
"""

import ctypes
import multiprocessing
import os
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count

from flows.runtime.affinity import WorkerAffinity
from flows.runtime.process import collect_garbage_rarely
from tasks.commands.jobs import WorkerLost, perform

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
WORKER_ENV = ONE_THREAD | {"PYTHONSAFEPATH": "1"}
WORKER_ENV["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e12"  # or loky takes our imports for a leak, and restarts the worker


class Workers(ABC):
    def __init__(self, count: int) -> None:
        self.count, self._affinity = count, WorkerAffinity(count)
        self.feeders_at_once = 2 * count  # so that a task is always ready while Prefect records another

    @contextmanager
    def reserve(self, feeder: str) -> Iterator[Callable[..., Any]]:
        """Wait for a free worker, and yield `call` bound to it."""
        worker = self._affinity.acquire(feeder).result()
        try:
            yield partial(self.call, worker)
        finally:
            self._affinity.release(worker)

    @abstractmethod
    def call(self, worker: int, function: str, *arguments: Any) -> Any:
        """Have the worker run the function of this name, and return its result."""

    @abstractmethod
    def warm_up(self, count: int, for_models: bool) -> None:
        """Have so many workers make their imports now."""

    @abstractmethod
    def close(self) -> None:
        """End whatever is under way with an error."""


def set_up_worker(parent: int | None = None) -> None:
    """Leave Ctrl-C to the flow's process, and end when the parent process does, if one is given."""

    def follow_parent() -> None:
        # glibc keeps freed pages, about 200 MB in an idle worker, unless it is asked to hand them back.
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if os.name == "posix" else None
        while os.getppid() == parent:
            time.sleep(1)
            if trim:
                trim(0)
        os._exit(1)

    if parent:
        threading.Thread(target=follow_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_garbage_rarely()
    # Blosc takes a multiprocessing lock. Under any other start method that has a name, which a killed worker leaks.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)


class ProcessWorkers(Workers):
    """Each process has an executor of its own, so one that dies takes only its own task with it."""

    def __init__(self, count: int | None) -> None:
        super().__init__(count or cpu_count())
        self._executors: dict[int, Any] = {}
        self._lock, self._closed = threading.Lock(), False

    def warm_up(self, count: int, for_models: bool) -> None:
        for worker in range(min(count, self.count)):
            self._executor(worker).submit(perform, "warm_up", for_models)

    def call(self, worker: int, function: str, *arguments: Any) -> Any:
        try:
            return self._executor(worker).submit(perform, function, *arguments).result()
        except BrokenProcessPool:
            with self._lock:
                del self._executors[worker]
            raise WorkerLost("A worker process died, perhaps for lack of memory; fewer --workers need less") from None

    def _executor(self, worker: int) -> Any:
        with self._lock:
            if self._closed:
                raise RuntimeError("the run was stopped")
            if worker not in self._executors:
                # Importing lmv first finds our `flows` and `tasks`, whatever else is on the path.
                executor = ProcessPoolExecutor(1, initializer=import_module, initargs=("lmv",), env=WORKER_ENV)
                executor.submit(set_up_worker, os.getpid())
                self._executors[worker] = executor
            return self._executors[worker]

    def close(self) -> None:
        with self._lock:
            self._closed, executors = True, list(self._executors.values())
        for executor in executors:
            with suppress(Exception):
                executor.shutdown(kill_workers=True)
