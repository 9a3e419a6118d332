"""Work that repeats on a thread while other work goes on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from threading import Event, Thread


@contextmanager
def every(seconds: float, work: Callable[[], None]) -> Iterator[None]:
    """Call `work` at this interval. It sees the caller's context variables, such as Prefect's settings."""
    stop = Event()

    def repeat() -> None:
        while not stop.wait(seconds):
            work()

    thread = Thread(target=copy_context().run, args=(repeat,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
