"""A stage's log lines, on their way from its worker to the run. They pass through a file among the drafts."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from tasks.commands.jobs import Job
from tasks.store.background import every

POLL_S = 0.5
FILE = "progress.log"


@contextmanager
def recording_progress(job: Job) -> Iterator[None]:
    """In a worker, write down what this thread logs at INFO or above to the logger `lmv` and those under it."""
    (folder := job.drafts.folder / job.feeder).mkdir(parents=True, exist_ok=True)
    logger, thread = logging.getLogger("lmv"), threading.get_ident()
    with closing(logging.FileHandler(folder / FILE, encoding="utf-8", delay=True)) as handler:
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
    path, said = job.drafts.folder / job.feeder / FILE, list[bytes]()

    def say_new_lines() -> None:
        with suppress(OSError):
            for line in path.read_bytes().split(b"\n")[len(said) : -1]:
                said.append(line)
                say(line.decode().rstrip())

    try:
        with every(POLL_S, say_new_lines):
            yield
    finally:
        say_new_lines()
        path.unlink(missing_ok=True)
