"""A flow runs in a process that runs nothing but lmv: the command's, a deployed run's, or one that `lmv.run` starts.

Prefect sends the states of tasks from a queue, which it empties only as the process ends, and for which it would wait
many minutes if its server were lost. So the process must be ours to end.
"""

import atexit
import gc
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from models.errors import LmvError, Unfinished

Result = TypeVar("Result")

SERVED = "LMV_SERVED"  # is in the environment of each run that `lmv serve` starts
SHUTDOWN_S = 15  # that Prefect may take to empty its queue, and our own server to stop
CHILD = """
import pickle, sys
sys.path = pickle.load(sys.stdin.buffer)
import lmv, flows.runtime.process
flows.runtime.process.reply()
"""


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


def in_own_process(work: Callable[[], Result]) -> Result:
    """Return what `work` returns in a new process, or raise what it raises. That process is interrupted if this is."""
    prefect = sys.modules.get("prefect.settings")  # a program that uses Prefect may have changed its settings
    env = os.environ | (prefect.get_current_settings().to_environment_variables(exclude_unset=True) if prefect else {})
    with tempfile.TemporaryDirectory() as folder:
        answer, command = Path(folder, "answer"), [sys.executable, "-P", "-c", CHILD]
        child = subprocess.Popen(command, stdin=subprocess.PIPE, env=env, start_new_session=True)
        assert child.stdin
        try:
            child.stdin.write(pickle.dumps(sys.path) + pickle.dumps((work, answer)))
            child.stdin.flush()
            child.wait()
        finally:
            child.communicate()  # closes its input, and waits while it stores what it has finished
        if not answer.exists():
            raise Unfinished("The run's process died, perhaps for lack of memory. What was finished is stored.")
        result, error = pickle.loads(answer.read_bytes())
    if error:
        raise error
    return result


def reply() -> None:
    """Do the work of `in_own_process`. The end of the input, however the parent ends it, counts as Ctrl-C."""

    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os.kill(os.getpid(), signal.SIGINT)

    collect_garbage_rarely()
    work, answer = pickle.load(sys.stdin.buffer)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        answer.write_bytes(pickle.dumps((work(), None)))
    except BaseException as error:
        if not isinstance(error, LmvError | OSError | KeyboardInterrupt):
            error = RuntimeError(traceback.format_exc())
        with suppress(FileNotFoundError):
            answer.write_bytes(pickle.dumps((None, error)))
    exit_after(SHUTDOWN_S, 0)
