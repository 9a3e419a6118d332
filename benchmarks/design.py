"""Designs on DISCO's table and margins against DISCO's own, each solved by OpenDSS alone; and the time of a year."""

import resource
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lmv
from benchmarks import cases
from benchmarks.measuring import Row, at_most, require_same
from benchmarks.phases import MODELS, published
from tasks.inputs.network.opendss.library import load_opendss
from tasks.stages.driver import StageDriver
from tasks.stages.in_memory import build_context
from tasks.study.design.export import network_file

IEEE_123, SMART_DS = "ieee/123Bus/IEEE123Master.dss", "smartds_p1udt5257/Master.dss"
CKT5, K1 = "epri/ckt5/Master_ckt5.dss", "epri/K1/Master_NoPV.dss"
IEEE_8500 = MODELS["IEEE 8500"][0]
SWITCH = {"kind": "line", "name": "switch", "ampacity_a": 1200, "cost": 400_000}  # assumed; too dear for a real line
DISCO = [  # the model, the factor on its load, DISCO 0.6.0's cost if its plan holds, and the target as a share of that
    ("IEEE 123", IEEE_123, 1.0, 945_000, 0.6),
    ("IEEE 123, load × 1.3", IEEE_123, 1.3, None, None),
    ("SMART-DS p1udt5257, load × 1.5", SMART_DS, 1.5, 211_230, 1.0),
    ("SMART-DS p1udt5257, load × 2", SMART_DS, 2.0, 476_829, 1.0),
    ("EPRI ckt5", CKT5, 1.0, 144_600, 1.0),
    ("EPRI K1", K1, 1.0, None, None),
]
SWITCHES = [f"sw{number}" for number in range(1, 7)]  # of IEEE 123. They have no length, and DISCO leaves them out
RESOLVED_PU, MOST_GB = 1e-4, 2.0  # OpenDSS's own tolerance


def _settings(path: str) -> dict[str, Any]:
    """DISCO sizes for 75%, takes 400 A for an unrated line, and may lay a second circuit."""
    return {
        "equipment": published("../../reference/upgrades/equipment.csv").resolve(),
        "design": {"loading": 0.75, "circuits": 2},
        "ampacity_a": {"default": 400} | dict.fromkeys(SWITCHES * (path == IEEE_123), 9000),
        "price": 40.0,
    }


def _in_opendss(master: Path, scale: float, script: str) -> tuple[float, float, float]:
    """Return the lowest and the highest voltage, and the highest loading in percent, with all controls acting."""
    dss = load_opendss().NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "upgrades.dss").write_text(script)
        dss.Text.Command(f'redirect "{master}"')
        dss.Text.Command(f'redirect "{Path(folder, "upgrades.dss")}"')
    dss.Text.Command(f"set mode=snapshot loadmult={scale} maxiterations=100 maxcontroliter=200")
    dss.Text.Command("solve")
    volts, names = (
        np.array(dss.Circuit.AllBusMagPu()),
        [name.lower().split(".", 1) for name in dss.PDElements.AllNames()],
    )
    rated = [kind in ("line", "transformer") and name not in SWITCHES for kind, name in names]
    return volts[volts > 0.3].min(), volts.max(), np.array(dss.PDElements.AllPctNorm())[rated].max()


def _snapshot(name: str, path: str, scale: float, theirs: float | None, target: float | None) -> Row:
    hour = pd.Series([1.0], pd.date_range("2018", periods=1, freq="h"))
    settings = _settings(path) | {"load": {"shape": hour, "scale": scale}, "regulators": "steps"}
    results: dict[str, Any] = {}
    study = build_context(published(path), settings, results)
    for stage in ("scan", "design"):
        results[stage], figures = StageDriver(study, stage).run()
    cost = figures.attributes()["project_cost"]
    low, high, loading = _in_opendss(published(path), scale, network_file(study)[1])
    holds = (
        not figures.attributes()["unmet"]
        and low >= 0.95 - RESOLVED_PU
        and high <= 1.05 + RESOLVED_PU
        and loading <= 100
    )
    work = f"{name}: {low:.4f} to {high:.4f} p.u. and {loading:.1f}% in OpenDSS"
    if not (theirs and target):
        return Row(work, "DISCO", f"${cost:,.0f}", "no valid plan", "", "a valid plan", holds)
    ratio, aim = f"{cost / theirs:.0%} of its cost", f"at most {target:.0%}"
    return Row(work, "DISCO", f"${cost:,.0f}", f"${theirs:,.0f}", ratio, aim, holds and cost <= target * theirs)


def against_disco() -> Iterator[Row]:
    for case in DISCO:
        yield _snapshot(*case)


def against_the_scan() -> Iterator[Row]:
    """Both are timed in processor seconds through `lmv.evaluate`, which reads the model each time."""
    shape = cases.year().residential / cases.year().residential.max()
    table = pd.concat([pd.read_csv(_settings(K1)["equipment"]), pd.DataFrame([SWITCH])])
    for name, path, scale, *_ in [*DISCO, ("IEEE 8500", IEEE_8500, 1.0, None, None)]:
        taken, settings = [], _settings(path) | {"load": {"scale": scale}}
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", lmv.LmvWarning)
            if path == IEEE_8500:
                table.to_csv(file := Path(folder, "equipment.csv"), index=False)
                settings["equipment"] = file
            for until in ("scan", "scan", "design"):  # the first loads the libraries
                started = time.process_time()
                result = lmv.evaluate(published(path), shape, until=until, **settings)
                taken.append(time.process_time() - started)
        assert result.design is not None
        require_same("The needs that are left", len(result.design.attrs["unmet"]), 0)
        work = f"Designing {name} for a year, with its scan, to a gap of {result.design.attrs['design_gap']:.0%}"
        yield at_most(work, "its scan", taken[2], taken[1], 10)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    yield Row(
        "The most memory of those", ours=f"{peak_gb:.2f} GB", target=f"under {MOST_GB:g} GB", met=peak_gb < MOST_GB
    )
