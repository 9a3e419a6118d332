"""A whole utility from its forecast: PG&E's 2,961 assets over five years, against the deficiencies that it printed."""

import csv
import os
import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.commands import LMV, measure, summary
from benchmarks.measuring import Row, require_same, seconds

ROUNDING_MW = 0.0101  # the peak and the rating are each printed to 0.01


def _mw(path: Path, column: str, factor: float) -> dict[tuple[str, str], float]:
    with path.open() as file:
        return {(row["feeder"], row["year"]): factor * float(row[column]) for row in csv.DictReader(file)}


def _cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def from_its_forecast() -> Iterator[Row]:
    if not (reference := os.environ.get("LMV_REFERENCE_DATA")):
        yield Row("Left out, as LMV_REFERENCE_DATA is not set")
        return
    with tempfile.TemporaryDirectory() as scratch:
        for file in Path(reference, "reference/pge").iterdir():
            shutil.copyfile(file, Path(scratch, file.name))
        folder, before = Path(scratch), _cpu_seconds()
        run = measure(folder, *LMV, "run", cores=2)
        cpu_s, assets = _cpu_seconds() - before, len(summary(folder))
        printed = _mw(folder / "expected_deficiency.csv", "deficiency_mw", 1.0)
        found = _mw(folder / "results/years.csv", "peak_deficiency_kw", 1e-3)
        if stray := sorted(found.keys() ^ printed.keys()):
            sys.exit(f"{len(stray)} needs are on one side only, such as {stray[0]}, so no time is given.")
        require_same("Deficiencies", [found[key] for key in printed], list(printed.values()), atol=ROUNDING_MW)
        yield Row(f"Each of {assets:,} assets, two cores", ours=seconds(run.seconds / assets))
        yield Row(f"Each of {assets:,} assets, processor time", ours=seconds(cpu_s / assets))
        yield Row(
            "Their memory, all processes", ours=f"{run.peak_mb:,.0f} MB", target="under 2 GB", met=run.peak_mb < 2000
        )
        sizes = [path.stat().st_size for path in (folder / "results").rglob("*") if path.is_file()]
        yield Row("Their results", ours=f"{sum(sizes) / 1e6:.0f} MB in {len(sizes):,} files")
        yield Row("`lmv run` with nothing to do", ours=seconds(measure(folder, *LMV, "run").seconds))
