"""Settings for a process that runs nothing but lmv: the command, a worker, or a deployed run."""

import atexit
import gc
import os
import sys
import threading
from contextlib import suppress


def collect_garbage_rarely() -> None:
    """Our libraries make a million objects that last as long as the process, and searching them costs seconds."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def exit_after(seconds: float, code: int) -> None:
    """End the process then, whatever a library still waits for. Call it only once everything is stored."""

    def end() -> None:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)

    timer = threading.Timer(seconds, end)
    timer.daemon = True
    timer.start()
