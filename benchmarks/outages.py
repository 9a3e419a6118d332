"""A substation with ten outages, against its intact study."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

import lmv
from benchmarks import cases
from benchmarks.commands import LMV, measure, summary
from benchmarks.measuring import Row, at_most, require_same, timed, timed_in_turn
from benchmarks.synthetic import synthetic_substation, write_catalog
from tasks.stages.in_memory import build_context

NODES, BANK_MVA, FEEDER_NODES = 2000, 25.0, 50
SETTINGS: dict[str, Any] = {
    "root_voltage": "source",
    "voltage_pu": [0.9, 1.05],
    "project": {"upgrades": [{"branch": f"trafo:{k}", "cost": 2e6, "added_mva": 30} for k in (0, 1)]},
}
OUTAGES = {"contingencies": {"outages": "sources", "switches": "all", "emergency": 1.2}}


def against_the_intact_study() -> Iterator[Row]:
    """The intact substation has no need, so its study is little more than the scan."""
    net, work = synthetic_substation(NODES, BANK_MVA), f"{NODES:,} nodes and ten outages"
    year = pd.read_csv(Path(__file__).parents[1] / "data/synthetic_year.csv")
    year.index = pd.date_range("2018", periods=len(year), freq="h")
    case = build_context(net, SETTINGS | OUTAGES | {"load": {"shape": year.residential}, "price": 0.0}, {}).case
    findings = case.network.findings  # type: ignore[attr-defined]
    (screened_s, screened), (every_s, every) = (timed(partial(findings, case.demand, on), 1) for on in (True, False))
    require_same("The numbers of outages", len(every), 10)
    for ours, theirs in zip(screened, every, strict=True):
        require_same("The numbers of overloads", len(ours.hour), len(theirs.hour))
        require_same("Overloads", ours[:3], theirs[:3], atol=1e-6)
        require_same("Peak loadings", ours.peak_loading, theirs.peak_loading, atol=1e-6)
    yield at_most(f"{work}, the screen", "every hour of every state", screened_s, every_s, 1)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmv.LmvWarning)
        study = partial(lmv.evaluate, net, year.residential, year.lmp, **SETTINGS)
        for until, what in (("scan", "restoration and scan"), ("decide", "every stage")):
            ours_s, intact_s = timed_in_turn(
                partial(study, until=until, **OUTAGES), partial(study, until=until), repeats=2
            )
            yield at_most(f"{work}, {what} in memory", "the intact network", ours_s, intact_s, 5)

    runs = []
    for more in (OUTAGES, {}):
        with tempfile.TemporaryDirectory() as scratch:
            pandapower.to_json(net, str((folder := Path(scratch)) / "substation.json"))
            write_catalog(folder, {"substation": {"network": "substation.json"} | SETTINGS | more})
            runs.append(measure(folder, *LMV, "run"))
            require_same("Having a need", int(summary(folder)[0]["hours_overloaded"]) > 0, bool(more))
    yield at_most(f"{work}, `lmv run`", "the intact network", runs[0].seconds, runs[1].seconds, 5)
    mb = runs[0].peak_mb
    yield Row(f"{work}, memory of all processes", ours=f"{mb:,.0f} MB", target="under 2 GB", met=mb < 2000)


def _scan_s(feeders: int, with_banks: bool, repeats: int) -> float:
    """Return the time for a substation whose banks grow with their load."""
    net = synthetic_substation(FEEDER_NODES * feeders + 3, BANK_MVA * feeders / 8, feeders)
    heads = [f"line:{k}" for k in net.line.index[net.line.from_bus.isin(net.trafo.lv_bus)]]
    settings = SETTINGS | {"contingencies": OUTAGES["contingencies"] | {"outages": "sources" if with_banks else heads}}
    with warnings.catch_warnings(action="ignore", category=lmv.LmvWarning):
        spent, result = timed(partial(lmv.evaluate, net, cases.year().residential, until="scan", **settings), repeats)
    require_same("The numbers of outages", result.scan.sizes["outage"], feeders + 2 * with_banks)
    return spent


def ten_times_as_many() -> Iterator[Row]:
    for with_banks, lost in ((False, "each head"), (True, "each head and both banks")):
        few_s, many_s = _scan_s(4, with_banks, 3), _scan_s(40, with_banks, 1)
        yield at_most(f"40 feeders of {FEEDER_NODES} nodes, and the loss of {lost}", "4 feeders", many_s, few_s, 15)
