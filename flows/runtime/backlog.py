"""The states, events and log lines that Prefect sends in the background.

It has no public way to wait for them or to drop them. Should what is used here go, a run loses only the last of its
record in Prefect, or takes longer to end.
"""

import os
import sys
import threading
import time
from contextlib import suppress

GONE = (ImportError, AttributeError, TypeError)
UNAIDED_S = 3  # Prefect sends its log every two seconds


def deliver() -> None:
    """Wait until all has been sent."""
    try:
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        for worker in (EventsWorker, APILogWorker):
            worker.drain_all()
    except GONE:
        time.sleep(UNAIDED_S)


def drop() -> None:
    """With the server gone, Python would not end until each item had been tried for some seconds."""
    import asyncio

    with suppress(*GONE):
        from prefect._internal.concurrency.threads import get_global_loop

        loop = get_global_loop().loop
        assert loop

        def cancel(again: int) -> None:
            for task in asyncio.all_tasks(loop):
                if getattr(task.get_coro(), "__qualname__", "").endswith("QueueServiceBase._run"):
                    task.cancel()
            if again:  # a sender that is cancelled goes on to close its connection, which may wait as well
                loop.call_later(0.5, cancel, again - 1)

        loop.call_soon_threadsafe(cancel, 4)


def end_within(seconds: float, code: int) -> None:
    """For processes that are ours alone, once all is stored: whatever a library still waits for, end."""

    def end() -> None:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)

    timer = threading.Timer(seconds, end)
    timer.daemon = True
    timer.start()
