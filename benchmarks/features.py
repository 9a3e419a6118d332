"""Whole studies as a planner makes them: every command in turn, and ten years of a real feeder."""

import json
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandapower
import yaml

from benchmarks import cases, phases
from benchmarks.commands import LMV, PYTHON, Measured, measure
from benchmarks.measuring import Row, at_most, require_same, seconds
from benchmarks.synthetic import synthetic_feeder

SMALL, LARGE_NODES = "smartds_p1udt5257/Master.dss", 3000
COMMANDS = (  # in this order, so that each `run` does only what it names
    "schema",
    "check",
    "preview solar",
    "run --dry-run",
    "run --until scan",
    "run --until hosting",
    "run --until design",
    "run # the later stages",
    "run # nothing to do",
    "sensitivity",
    "status",
    "status --deep",
    "diff",
    "value battery --node 20",
    "value battery --node 20 --year 2020",
    "connect --node 20 --kw 500",
    "export --format csv",
    "export --format parquet",
    "export --format parquet --merge --overwrite",
    "export --format netcdf",
    "export --format geojson",
    "export --format network",
    "verify --hours 1",
)
FUNCTIONS = {
    "lmv.evaluate": "import pandas as pd; year = pd.read_csv({year!r}); "
    "shape = year.residential.set_axis(pd.to_datetime(year.time, utc=True)); "
    "lmv.evaluate({network!r}, shape, 40.0, dict(cost=5e5), load=dict(scale={scale}))",
    "lmv.run(only='decide')": "lmv.run(only='decide')",
    "lmv.open_results": "lmv.open_results()[{feeder!r} + '/lmv'].p_lmv.load()",
}
YEAR_FILE = str(cases.DATA / "synthetic_year.csv")


def start_study(folder: Path, network: Path, years: int, **defaults: Any) -> Measured:
    """Run `lmv init --from`, and fill in what it leaves to the user with the demo's growth, finance and DER."""
    files = str(network), str(cases.DATA / "public_costs.csv")
    started = measure(folder.parent, *LMV, "init", folder.name, "--timezone", "America/Chicago", "--from", *files)
    path = folder / "data_catalog.yaml"
    catalog, demo = (yaml.safe_load(file.read_text()) for file in (path, cases.DATA.parent / path.name))
    catalog["study"] |= {"year": 2018, "horizon": demo["study"]["horizon"] | {"years": years}}
    catalog["datasets"] = {name: {"path": YEAR_FILE, "column": name} for name in ("solar", "residential")}
    catalog["resources"] = {name: spec for name, spec in demo["resources"].items() if "cost" in spec}
    catalog["defaults"] |= {"finance": demo["defaults"]["finance"], **defaults}
    path.write_text(yaml.safe_dump(catalog))
    return started


def _every_command(folder: Path, network: Path, scale: float) -> list[float]:
    load = {"shape": "residential", "scale": scale}
    runs = [start_study(folder, network, 3, hosting={}, load=load)]
    runs += [measure(folder, *LMV, *shlex.split(command, comments=True)) for command in COMMANDS]
    (feeder,) = yaml.safe_load((folder / "data_catalog.yaml").read_text())["feeders"]
    calls = (
        call.format(network=str(network), year=YEAR_FILE, feeder=feeder, scale=scale) for call in FUNCTIONS.values()
    )
    runs += [measure(folder, *PYTHON, f"import lmv; {call}") for call in calls]
    return [run.cpu_s for run in runs]


def every_command() -> Iterator[Row]:
    net = synthetic_feeder(LARGE_NODES, seed=7, overloaded=True)
    places = ([-88 + bus % 50 / 1e3, 42 + bus // 50 / 1e3] for bus in net.bus.index)
    net.bus["geo"] = [json.dumps({"coordinates": place, "type": "Point"}) for place in places]
    with tempfile.TemporaryDirectory() as scratch:
        pandapower.to_json(net, str(large := Path(scratch, "large.json")))
        small_s = _every_command(Path(scratch, "small"), phases.published(SMALL), 1.5)
        large_s = _every_command(Path(scratch, "large"), large, 1.0)
    names = ["lmv init --from", *(f"lmv {command}" for command in COMMANDS), *FUNCTIONS]
    for name, ours_s, theirs_s in zip(names, large_s, small_s, strict=True):
        yield Row(f"`{name}`, {LARGE_NODES:,} nodes", "SMART-DS p1udt5257", seconds(ours_s), seconds(theirs_s))


def ten_years() -> Iterator[Row]:
    name = "EPRI ckt5"
    with tempfile.TemporaryDirectory() as scratch:
        runs = [start_study(folder := Path(scratch, "study"), phases.published(phases.MODELS[name][0]), 10)]
        runs.append(measure(folder, *LMV, "run", cores=2))
        require_same("Having a design", len((folder / "results/upgrades.csv").read_text().splitlines()) > 1, True)
    work, year_s = (
        f"Ten years of {name} with designed wires, from `lmv init` to the report",
        phases.year_in_opendss(name),
    )
    yield at_most(work, "a year in OpenDSS", sum(run.seconds for run in runs), year_s, 3)
    yield Row(f"{work}, processor time", ours=seconds(sum(run.cpu_s for run in runs)))
    yield Row(f"{work}, memory of all processes", ours=f"{runs[1].peak_mb:,.0f} MB")
