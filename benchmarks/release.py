"""The same fleet through this checkout and through release 0.1.0, taken from the repository's history."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.commands import LMV, measure, summary
from benchmarks.fleets import FLEET
from benchmarks.measuring import Row, at_most, require_same, timed_in_turn
from benchmarks.synthetic import write_fleet

RELEASE, COMMIT = "release 0.1.0", "4eb9eb5"
IDLE_RUNS = 20


def _unpacked(folder: Path) -> tuple[str, ...]:
    """The command of that release, on this environment's libraries."""
    archive = subprocess.run(["git", "archive", COMMIT], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        sys.exit(f"This benchmark needs a clone that holds commit {COMMIT}.")
    folder.mkdir()
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", str(folder)], check=True)
    return ("env", f"PYTHONPATH={folder}", *LMV)


def _run(folder: Path, command: tuple[str, ...]) -> None:
    subprocess.run([*command, "run"], cwd=folder, capture_output=True, check=True)


def against_the_first_release() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        sides = {Path(scratch, "ours"): LMV, Path(scratch, "theirs"): _unpacked(Path(scratch, "code"))}
        subprocess.run([sys.executable, "-m", "compileall", "-q", "lmv", "flows", "tasks", "models"], check=True)
        for folder, command in sides.items():
            write_fleet(folder, FLEET)
            measure(folder, *command, "run", "--feeder", "f0002")  # compiles the kernels
        first = [measure(folder, *command, "run", "--force", cores=2).seconds for folder, command in sides.items()]
        costs = [[float(row["der_cost"]) for row in summary(folder)] for folder in sides]
        require_same("DER costs", costs[0], costs[1], rtol=1e-4)
        yield at_most(f"{FLEET} feeders on two cores", RELEASE, first[0], first[1], 1)
        ours, theirs = timed_in_turn(*(partial(_run, *side) for side in sides.items()), repeats=IDLE_RUNS)
        yield at_most("`lmv run` with nothing to do", RELEASE, ours, theirs, 1.25)
