"""Timing a command with all its processes."""

import csv
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.measuring import require_same

LMV, PYTHON = (sys.executable, "-m", "lmv"), (sys.executable, "-c")


class Measured(NamedTuple):
    seconds: float
    peak_mb: float  # resident memory of the command, its workers and its Prefect server together
    cpu_s: float  # user and system time of the same processes


def _children_cpu_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(folder: Path, *command: str, cores: int | None = None, url: str | None = None) -> Measured:
    """With `cores`, the command and its children are held to that many. `url` is a Prefect server's."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    if len(allowed) < (cores or 0):
        sys.exit(f"This benchmark needs {cores} cores.")
    env = os.environ | ({"PREFECT_API_URL": url} if url else {})
    started, peak, cpu_before = time.perf_counter(), 0, _children_cpu_s()
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            command, cwd=folder, stdout=log, stderr=log, env=env, preexec_fn=partial(os.sched_setaffinity, 0, allowed)
        ) as run,
    ):
        parent = psutil.Process(run.pid)
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(one.memory_info().rss for one in (parent, *parent.children(recursive=True))))
            with suppress(subprocess.TimeoutExpired):
                run.wait(0.25)
        if run.returncode:
            log.seek(0)
            sys.exit(log.read().decode())
    return Measured(time.perf_counter() - started, peak / 1e6, _children_cpu_s() - cpu_before)


def summary(folder: Path) -> list[dict[str, str]]:
    """Of a study in which every feeder must have a verdict."""
    with (folder / "results/summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    if unsettled := [row for row in rows if row["status"] != "ok"]:
        sys.exit(f"{unsettled[0]['feeder']}: {unsettled[0]['verdict']}")
    return rows


def require_same_costs(one: list[dict[str, str]], other: list[dict[str, str]]) -> None:
    costs, other_costs = ([float(row["der_cost"]) for row in rows] for rows in (one, other))
    require_same("DER costs", costs, other_costs, rtol=1e-9)
