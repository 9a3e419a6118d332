"""Tables of assets: PG&E's 2,961 against the deficiencies that it printed, and synthetic ones of two sizes."""

import csv
import gc
import os
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import lmv
from benchmarks.commands import LMV, PYTHON, measure, summary
from benchmarks.measuring import Row, at_most, require_same, seconds
from tasks.inputs.catalog.loader import load_catalog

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


def _one_bank(folder: Path, feeders: int) -> Path:
    """Write a bank whose feeders each have a bid. One in ten is 50 kW over its rating."""
    (folder := folder / str(feeders)).mkdir()
    rows = (f"f{k},bank,6,{5 if k % 10 else 6.05},100000\n" for k in range(feeders))
    (folder / "assets.csv").write_text(f"feeder,parent,rating_mw,peak_mw,cost\nbank,,{7 * feeders},,\n{''.join(rows)}")
    bids = (f"b{k},f{k},100,20\n" for k in range(feeders))
    (folder / "bids.csv").write_text(f"name,node,kw,per_kw_year\n{''.join(bids)}")
    (folder / "data_catalog.yaml").write_text(
        "feeders: {system: {network: {assets: assets.csv}, price: 40, bids: bids.csv}}"
    )
    return folder


def _decide(folder: Path) -> None:
    day = pd.date_range("2021-07-01", periods=24, freq="h")
    load, horizon = pd.Series(1 - abs(day.hour - 17) / 40, day), {"years": 3, "growth": 0, "discount_rate": 0.07}
    with warnings.catch_warnings(action="ignore", category=lmv.LmvWarning):
        result = lmv.evaluate(
            {"assets": folder / "assets.csv"}, load, 40, until="decide", bids=folder / "bids.csv", horizon=horizon
        )
    assert result.decision


def _least_cpu_s(work: Callable[[], object]) -> float:
    """Return the least of three times. Garbage is collected before each, so that none pays for the one before."""
    times = []
    for _ in range(3):
        gc.collect()
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def ten_times_the_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folders = {feeders: _one_bank(Path(scratch), feeders) for feeders in (100, 1000, 10_000)}
        for what, work, feeders in (("read", load_catalog, 10_000), ("up to `decide`", _decide, 1000)):
            many_s, few_s = (_least_cpu_s(partial(work, folders[count])) for count in (feeders, feeders // 10))
            yield at_most(f"{feeders:,} feeders and bids under one bank, {what}", "a tenth as many", many_s, few_s, 12)
