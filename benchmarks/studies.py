"""Whole runs of the command: the demo, and one very large feeder."""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.commands import LMV, measure, require_same_costs, summary
from benchmarks.measuring import Row, at_most, require_same, seconds, timed_in_turn
from benchmarks.synthetic import write_large_feeder
from flows.runtime.server import PrefectApi
from tasks.commands.demo import write_demo

EMPTY_FLOW = (sys.executable, "-c", "import prefect; prefect.flow(lambda: None, name='empty')()")
LARGE = (2500, 10_000)


def against_an_empty_flow() -> Iterator[Row]:
    def compared(against: str, url: str | None) -> Row:
        runs = (partial(measure, folder, *command, url=url) for command in ((*LMV, "run", "--force"), EMPTY_FLOW))
        ours_s, empty_s = timed_in_turn(*runs, repeats=3)
        require_same_costs(first, summary(folder))
        return at_most("`lmv run --force` on the demo", against, ours_s, empty_s, 2)

    with tempfile.TemporaryDirectory() as scratch:
        write_demo(folder := Path(scratch, "demo"))
        measure(folder, *LMV, "run")
        first = summary(folder)
        with PrefectApi().in_use() as url:
            yield compared("an empty flow, on the same running server", url)
        yield compared("an empty flow, each starting its server", None)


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
