"""The stage `decide` against the stages before it, in memory, with the demo's resources and their costs."""

import time
from collections.abc import Iterator
from typing import Any

import xarray as xr
import yaml

from benchmarks import cases
from benchmarks.measuring import Row, at_most, require_same
from tasks.stages.decide.course import Outcome
from tasks.stages.driver import MODULES
from tasks.stages.in_memory import build_context

HORIZON = {"years": 10, "growth": 0.01, "discount_rate": 0.07}


def costed(nodes: int) -> tuple[Any, dict[str, Any]]:
    (net, settings), demo = cases.feeder(nodes), yaml.safe_load((cases.DATA.parent / "data_catalog.yaml").read_text())
    resources = {
        name: spec | ({"profile": cases.year()[spec["profile"]]} if "profile" in spec else {})
        for name, spec in demo["resources"].items()
    }
    given = {"resources": resources, "finance": demo["defaults"]["finance"], "timezone": demo["study"]["timezone"]}
    return net, settings | given | {"horizon": demo["study"]["horizon"] if nodes == 88 else HORIZON}


def stage_seconds(net: Any, settings: dict[str, Any]) -> tuple[dict[str, float], xr.Dataset]:
    """Of processor time; and the decision."""
    results: dict[str, xr.Dataset] = {}
    started = time.process_time()
    context = build_context(net, settings, results)
    seconds = {"ingest": time.process_time() - started}
    for name, code in MODULES.items():
        started, plan = time.process_time(), code.layout(context)
        arrays = plan.allocate()
        code.fill(context, plan, arrays, slice(None))
        results[name] = plan.dataset(arrays)
        results[name].attrs = code.describe(context, results[name]).attributes()
        seconds[name] = time.process_time() - started
    return seconds, results["decide"]


def against_the_stages_before() -> Iterator[Row]:
    stage_seconds(*costed(88))  # loads the kernels
    for nodes, work, repeats in ((88, "Feeder 1 as in the demo", 5), (3000, "3,000 nodes, ten years", 2)):
        times = []
        for _ in range(repeats):
            seconds, decision = stage_seconds(*costed(nodes))
            require_same("Years cleared", decision.outcome[0] == Outcome.CLEARED, True)
            times.append((seconds.pop("decide"), sum(seconds.values())))
        own, before = map(min, zip(*times, strict=True))
        yield at_most(f"`decide`, {work}", "the stages before it", own, before, 2)
