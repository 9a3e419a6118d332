"""Watching the processes that a test starts."""

import contextlib
import time

import psutil


def wait_for(condition, process=None, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process is None or process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return found


def drafting(study, store, known=()):
    def found():
        with contextlib.suppress(FileNotFoundError):
            return set(study.results.glob(f".lmv/drafts/*/hot/{store}.zarr")) - set(known)

    return found


def assert_all_gone(processes):
    deadline = time.monotonic() + 30
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            while process.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline, process.cmdline()
                time.sleep(0.1)
