"""Time, memory and disk of `lmv run` on synthetic fleets: python -m benchmarks.fleet [20 200]"""

import csv
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.synthetic import write_fleet

LMV = [sys.executable, "-m", "lmv"]


class Measured(NamedTuple):
    seconds: float
    peak_mb: float  # resident memory of the command, its workers and its Prefect server together


def measure(folder: Path, *arguments: str) -> Measured:
    started, peak = time.perf_counter(), 0
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen([*LMV, *arguments], cwd=folder, stdout=log, stderr=log) as run,
    ):
        command = psutil.Process(run.pid)
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(one.memory_info().rss for one in (command, *command.children(recursive=True))))
            with suppress(subprocess.TimeoutExpired):
                run.wait(0.25)
        if run.returncode:
            log.seek(0)
            sys.exit(log.read().decode())
    return Measured(time.perf_counter() - started, peak / 1e6)


def run_fleet(folder: Path, feeders: int) -> Measured:
    write_fleet(folder, feeders)
    first = measure(folder, "run")
    with (folder / "results/summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    overloaded = sum(row["hours_overloaded"] != "0" for row in rows)
    if len(rows) != feeders or overloaded != feeders // 5 or any(row["status"] != "ok" for row in rows):
        sys.exit(f"The fleet of {feeders} did not give the expected summary.")
    files = [path for path in (folder / "results").rglob("*") if path.is_file()]
    print(
        f"{feeders} feeders, {overloaded} overloaded: {first.seconds:.0f} s, {first.peak_mb:.0f} MB of memory, "
        f"{sum(path.stat().st_size for path in files) / 1e6:.0f} MB in {len(files):,} files; "
        f"status {measure(folder, 'status').seconds:.1f} s, "
        f"run with nothing to do {measure(folder, 'run').seconds:.1f} s",
        flush=True,
    )
    return first


def main(small: int = 20, large: int = 200) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_fleet(Path(scratch, "warm"), 3)
        measure(Path(scratch, "warm"), "run")  # compiles the kernels and sets up Prefect's database
        few, many = (run_fleet(Path(scratch, str(feeders)), feeders) for feeders in (small, large))
    print(
        f"{large / small:g} times the feeders: {many.seconds / few.seconds:.1f} times the time, "
        f"{many.peak_mb / few.peak_mb:.2f} times the memory"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
