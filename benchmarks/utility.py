"""A whole utility from its forecast: PG&E's 2,961 assets over five years, against the deficiencies that it printed."""

import csv
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.commands import LMV, PYTHON, measure, summary
from benchmarks.measuring import Row, at_most, require_same, seconds

ROUNDING_MW = 0.0101  # the peak and the rating are each printed to 0.01


def _mw(path: Path, column: str, factor: float) -> dict[tuple[str, str], float]:
    with path.open() as file:
        return {(row["feeder"], row["year"]): factor * float(row[column]) for row in csv.DictReader(file)}


def _with_two_assets(folder: Path, small: Path) -> str:
    """Copy a study with only the first two rows of its table, and return the name of the first."""
    shutil.copytree(folder, small, ignore=shutil.ignore_patterns("results"))
    names = pd.read_csv(folder / "assets.csv").feeder[:2]
    for table in ("assets.csv", "forecast.csv"):
        rows = pd.read_csv(folder / table)
        rows[rows.feeder.isin(names)].to_csv(small / table, index=False)
    return str(names[0])


def from_its_forecast() -> Iterator[Row]:
    if not (reference := os.environ.get("LMV_REFERENCE_DATA")):
        yield Row("Left out, as LMV_REFERENCE_DATA is not set")
        return
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "all")).mkdir()
        for file in Path(reference, "reference/pge").iterdir():
            shutil.copyfile(file, folder / file.name)
        run = measure(folder, *LMV, "run", cores=2)
        assets = len(summary(folder))
        printed = _mw(folder / "expected_deficiency.csv", "deficiency_mw", 1.0)
        found = _mw(folder / "results/years.csv", "peak_deficiency_kw", 1e-3)
        if stray := sorted(found.keys() ^ printed.keys()):
            sys.exit(f"{len(stray)} needs are on one side only, such as {stray[0]}, so no time is given.")
        require_same("Deficiencies", [found[key] for key in printed], list(printed.values()), atol=ROUNDING_MW)
        yield Row(f"Each of {assets:,} assets, two cores", ours=seconds(run.seconds / assets))
        yield Row(f"Each of {assets:,} assets, processor time", ours=seconds(run.cpu_s / assets))
        yield Row(
            "Their memory, all processes", ours=f"{run.peak_mb:,.0f} MB", target="under 2 GB", met=run.peak_mb < 2000
        )
        sizes = [path.stat().st_size for path in (folder / "results").rglob("*") if path.is_file()]
        mb = sum(sizes) / 1e6
        yield Row("Their results", ours=f"{mb:.0f} MB in {len(sizes):,} files", target="at most 120 MB", met=mb <= 120)
        yield Row("`lmv run` with nothing to do", ours=seconds(measure(folder, *LMV, "run").seconds))

        name = _with_two_assets(folder, small := Path(scratch, "two"))
        read = measure(folder, *PYTHON, f"import lmv; lmv.open_results()[{name!r}]['scan'].import_kw.load()")
        yield at_most("`lmv.open_results`, and one array read", "the whole run", read.seconds, run.seconds, 0.05)
        one, two = measure(folder, *LMV, "run", "--force", "--feeder", name), measure(small, *LMV, "run")
        yield at_most("One asset run again", "a study of two assets", one.seconds, two.seconds, 1.2)
