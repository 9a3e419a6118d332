"""A stage's log lines, on their way from its worker to the run. They pass through a file among the drafts."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import copy_context
from pathlib import Path

from tasks.commands.jobs import Job

POLL_S = 0.5


def _path(job: Job) -> Path:
    return job.scratch / job.feeder / "progress.log"


@contextmanager
def recording_progress(job: Job) -> Iterator[None]:
    """In a worker, write down what this thread logs at INFO or above to the logger `lmv` and those under it."""
    _path(job).parent.mkdir(parents=True, exist_ok=True)
    logger, thread = logging.getLogger("lmv"), threading.get_ident()
    with closing(logging.FileHandler(_path(job), encoding="utf-8", delay=True)) as handler:
        handler.addFilter(lambda record: record.thread == thread)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)


@contextmanager
def following_progress(job: Job, say: Callable[[str], None]) -> Iterator[None]:
    """In the run's process, pass on each line as the worker writes it."""
    ended = threading.Event()

    def follow() -> None:
        said, is_last = 0, False
        while not is_last:
            is_last = ended.wait(POLL_S)
            with suppress(OSError):
                for line in _path(job).read_bytes().split(b"\n")[said:-1]:
                    said += 1
                    say(line.decode().rstrip())

    thread = threading.Thread(target=copy_context().run, args=(follow,), daemon=True)  # which names the run's server
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        _path(job).unlink(missing_ok=True)
