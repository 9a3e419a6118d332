"""Whole runs of the command: the demo, a fleet, and one very large feeder."""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.commands import LMV, measure, summary
from benchmarks.measuring import Row, at_most, faster, require_same, seconds, timed_in_turn
from benchmarks.synthetic import write_fleet, write_large_feeder
from flows.runtime.server import prefect_api
from tasks.commands.demo import write_demo

EMPTY_FLOW = (sys.executable, "-c", "import prefect; prefect.flow(lambda: None, name='empty')()")
FLEET, LARGE = 200, (2500, 10_000)


def _same_costs(one: list[dict[str, str]], other: list[dict[str, str]]) -> None:
    costs, other_costs = ([float(row["der_cost"]) for row in rows] for rows in (one, other))
    require_same("DER costs", costs, other_costs, rtol=1e-9)


def against_an_empty_flow() -> Iterator[Row]:
    def compared(against: str, url: str | None) -> Row:
        runs = (partial(measure, folder, *command, url=url) for command in ((*LMV, "run", "--force"), EMPTY_FLOW))
        ours_s, empty_s = timed_in_turn(*runs, repeats=3)
        _same_costs(first, summary(folder))
        return at_most("`lmv run --force` on the demo", against, ours_s, empty_s, 2)

    with tempfile.TemporaryDirectory() as scratch:
        write_demo(folder := Path(scratch, "demo"))
        measure(folder, *LMV, "run")
        first = summary(folder)
        with prefect_api(verbose=False) as url:
            yield compared("an empty flow, on the same running server", url)
        yield compared("an empty flow, each starting its server", None)


def two_cores_against_one() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        write_fleet(folder := Path(scratch), FLEET)
        measure(folder, *LMV, "run", "--feeder", "f0002")  # compiles the kernels and sets up Prefect's database
        runs, rows = [], []
        for cores in (1, 2):
            shutil.rmtree(folder / "results")
            runs.append(measure(folder, *LMV, "run", cores=cores))
            rows.append(summary(folder))
        _same_costs(*rows)
        require_same("Overloaded feeders", sum(row["hours_overloaded"] != "0" for row in rows[1]), FLEET // 5)
        yield faster(f"{FLEET} feeders on two cores", "one core", runs[1].seconds, runs[0].seconds, 1.7)
        sizes = [path.stat().st_size for path in (folder / "results").rglob("*") if path.is_file()]
        yield Row("Their memory, all processes", ours=f"{runs[1].peak_mb:,.0f} MB")
        yield Row("Their results", ours=f"{sum(sizes) / 1e6:.0f} MB in {len(sizes):,} files")
        yield Row("`lmv run` with nothing to do", ours=seconds(measure(folder, *LMV, "run").seconds))


def one_large_feeder() -> Iterator[Row]:
    """Time is that of the stages, from the manifest: the start of Prefect would make any growth look mild."""
    runs, stages_s = [], []
    for nodes in LARGE:
        with tempfile.TemporaryDirectory() as scratch:
            write_large_feeder(folder := Path(scratch), nodes)
            measure(folder, *LMV, "run", "--until", "scan")
            runs.append(measure(folder, *LMV, "run", "--force"))
            require_same("Verdicts", [row["verdict"].startswith("DER wins") for row in summary(folder)], True)
            manifest = json.loads(max(folder.glob("results/manifests/*.json")).read_text())
            stages_s.append(sum(manifest["feeders"]["large"]["seconds"].values()))
    work, (small, large), mb = f"{LARGE[1]:,} nodes, a year", stages_s, runs[1].peak_mb
    yield at_most(f"{work}, its stages", f"{LARGE[0]:,} nodes", large, small, LARGE[1] / LARGE[0])
    yield Row(f"{work}, memory of all processes", ours=f"{mb:,.0f} MB", target="under 2 GB", met=mb < 2000)
    yield Row(f"{work}, the whole command", ours=seconds(runs[1].seconds))
