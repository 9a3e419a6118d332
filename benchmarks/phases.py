"""A year by phase on published feeders, against OpenDSS's own yearly solution."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

import lmv
from benchmarks import cases
from benchmarks.commands import LMV, measure
from benchmarks.measuring import Row, at_most, faster, require_same, seconds, timed, timed_in_turn
from models.arrays import FloatArray, IntArray
from models.network.phases.model import PhaseNetwork
from models.network.phases.power_flow import TOLERANCE_PU
from models.network.pricing import Penalties
from tasks.stages import scan
from tasks.stages.price import root_price
from tasks.study import audit
from tasks.study.context import Context

MODELS = {  # each with its target, and whether its loads have yearly shapes of their own
    "IEEE 123": ("ieee/123Bus/IEEE123Master.dss", 20, False),
    "IEEE 8500": ("ieee/8500-Node/Master-unbal.dss", 30, False),
    "EPRI ckt5": ("epri/ckt5/Master_ckt5.dss", 30, True),
}
SPANS, SPAN_HOURS = 12, 48  # of the year, on which OpenDSS is timed
YEAR = np.arange(8760)
SCRATCH = tempfile.TemporaryDirectory()


def published(path: str) -> Path:
    if not (folder := os.environ.get("LMV_REFERENCE_DATA")):
        sys.exit("Set LMV_REFERENCE_DATA to a folder with the published models under inputs/opendss.")
    return Path(folder, "inputs/opendss", path).absolute()


@cache
def _master(name: str) -> Path:
    """Without shapes of their own, all loads follow the study's: also the 48 that IEEE 8500 holds fixed."""
    path, _, has_shapes = MODELS[name]
    master = Path(SCRATCH.name, f"{name}.dss")
    master.write_text(f'redirect "{published(path)}"\nbatchedit load..* status=variable\n')
    return published(path) if has_shapes else master


def _shape() -> pd.Series:
    return cases.year().residential / cases.year().residential.max()


def _ingested(name: str, **more: str) -> Context:
    time = pd.date_range("2018", periods=len(YEAR), freq="h")  # as OpenDSS counts the hours of a shape
    load = {} if MODELS[name][2] else {"load": {"shape": _shape().set_axis(time)}}
    return cases.ingested(_master(name), load | more | {"price": cases.year().lmp.set_axis(time)})


def _afresh(context: Context) -> Context:
    """With its factors, as OpenDSS has after its first hour, but nothing that was learnt of the year."""
    assert isinstance(context.network, PhaseNetwork)
    return replace(context, case=replace(context.case, network=replace(context.network, solvers={})))


def year_of_flows(context: Context) -> FloatArray:
    """From the loads' profiles to every voltage and current. Returns each hour's import in kW."""
    found = np.empty(len(YEAR))
    for point, rows in _afresh(context).points(YEAR):
        _ = point.current_a, point.voltage_pu
        found[rows] = 1e3 * point.imported[0]
    return found


def _opendss(name: str) -> Any:
    """With its controls acting, and nothing recorded."""
    import opendssdirect

    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Text.Command(f'compile "{_master(name)}"')
    commands = ["batchedit monitor..* enabled=no", "batchedit energymeter..* enabled=no"]
    if not MODELS[name][2]:
        commands += [
            f"new loadshape.study npts={len(YEAR)} interval=1 mult=[{' '.join(map(str, _shape()))}]",
            "batchedit load..* yearly=study",
        ]
    for command in (*commands, "set mode=yearly stepsize=1h controlmode=static maxiterations=50 maxcontroliter=200"):
        dss.Text.Command(command)
    dss.Solution.Convergence(TOLERANCE_PU)
    return dss


def _spans_in_opendss(name: str, controls: str) -> tuple[float, IntArray, FloatArray]:
    """The seconds for a year; and the hours that were timed, with their import in kW.

    In some hours OpenDSS iterates to its limit, as a load at the jump of its law finds no rest. They are left out.
    """
    dss, found = _opendss(name), []
    for start in np.linspace(0, len(YEAR) - SPAN_HOURS - 1, SPANS).astype(int).tolist():
        dss.Text.Command(f"solve hour={start} number=1 controlmode=static")  # brings the controls to this span
        dss.Text.Command(f"set controlmode={controls}")
        for hour in range(start + 1, start + 1 + SPAN_HOURS):
            spent, _ = timed(dss.Solution.Solve, 1)
            found += [(spent, hour, -dss.Circuit.TotalPower()[0])] * dss.Solution.Converged()
    times, hours, kw = np.transpose(found)
    return float(times.mean()) * len(YEAR), hours.astype(int), kw


def year_in_opendss(name: str) -> float:
    return _spans_in_opendss(name, "static")[0]


def through_evaluate() -> Iterator[Row]:
    name, time = "EPRI ckt5", pd.date_range("2018", periods=len(YEAR), freq="h")
    with warnings.catch_warnings(action="ignore", category=lmv.LmvWarning):
        study = partial(lmv.evaluate, _master(name), price=cases.year().lmp.set_axis(time), until="scan")
        ours_s, result = timed(study, 4)
    theirs_s, hours, theirs_kw = _spans_in_opendss(name, "static")
    require_same("Imports", result.scan.import_kw[hours], theirs_kw, rtol=0.01)
    require_same("Passing the audit", result.scan.attrs["audit"] == "agrees", True)
    work = f"A year of {name} through `lmv.evaluate`, reading and audit included"
    yield faster(work, "OpenDSS, controls acting", ours_s, theirs_s, 15)


def _scanned(context: Context) -> None:
    scan.rescanned(_afresh(context))


def _year_of_lmvs(context: Context, penalties: Penalties) -> FloatArray:
    """Returns each hour's highest."""
    context, price, found = _afresh(context), root_price(context, YEAR), np.empty(len(YEAR))
    for _, rows in context.in_blocks(YEAR):
        found[rows] = context.engine.prices(rows, price[:, rows], penalties).lmv[0].max(axis=0)
    return found


def against_opendss(*names: str) -> Iterator[Row]:
    for name in names or MODELS:
        context = _ingested(name)
        ours_s, import_kw = timed(partial(year_of_flows, context), 3)
        peak = context.case.operate(hour := np.array([import_kw.argmax()]))
        replayed = audit.replay(context.case, int(hour[0]), float(peak.root_voltage_pu[0]))
        require_same("Currents", peak.current_a[:, 0], replayed.current_a if replayed else np.nan, 1e-6, 1e-3)
        theirs_s, hours, theirs_kw = _spans_in_opendss(name, "static")
        require_same("Imports", import_kw[hours], theirs_kw, rtol=0.01)
        work, target = f"Year by phase, {name}, controls acting", MODELS[name][1]
        yield faster(work, "OpenDSS, controls acting", ours_s, theirs_s, target)
        if any(context.network.controls):
            yield faster(work, "OpenDSS, controls held", ours_s, _spans_in_opendss(name, "off")[0], target)
        if context.network.controls.regulators:
            ours_s, import_kw = timed(partial(year_of_flows, _ingested(name, regulators="steps")), 3)
            require_same("Imports", import_kw[hours], theirs_kw, rtol=0.01)
            yield faster(f"{work} in whole steps", "OpenDSS, controls acting", ours_s, theirs_s, 20)

        penalties = Penalties((peak.overload_a[:, 0] > 0).astype(float))
        require_same("Hours with prices", np.isfinite(_year_of_lmvs(context, penalties)), True)
        ours_s, scan_s = timed_in_turn(
            partial(_year_of_lmvs, context, penalties), partial(_scanned, context), repeats=3
        )
        yield at_most(
            f"Every phase's LMVs in all hours, their power flow included, {name}", "our scan", ours_s, scan_s, 2
        )


def ieee_8500_through_every_stage() -> Iterator[Row]:
    for scale in (0.7, 1.0):
        yield from _whole_run(scale, {"pv": {"profile": "solar"}, "battery": {"hours": 4}})
    demo = yaml.safe_load((cases.DATA.parent / "data_catalog.yaml").read_text())["resources"]
    del demo["battery"]["cost"]["fixed"]  # that of a commercial site, where these are houses
    yield from _whole_run(1.0, {name: spec for name, spec in demo.items() if "cost" in spec}, " with costs")


def _whole_run(scale: float, resources: dict[str, Any], more: str = "") -> Iterator[Row]:
    catalog = {
        "study": {"year": 2018, "timezone": "America/Chicago"},
        "datasets": {
            name: {"path": str(cases.DATA / "synthetic_year.csv"), "column": name}
            for name in ("lmp", "residential", "solar")
        },
        "resources": resources,
        "feeders": {
            "ieee8500": {
                "network": str(_master("IEEE 8500")),
                "load": {"shape": "residential", "scale": scale},
                "price": "lmp",
                "unit_costs": {"line_per_km": 200_000, "trafo_per_mva": 60_000},
                "finance": {"discount_rate": 0.07},
            }
        },
    }
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "data_catalog.yaml").write_text(yaml.safe_dump(catalog))
        run = measure(Path(scratch), *LMV, "run")
        row = pd.read_csv(Path(scratch, "results/summary.csv")).iloc[0]
        require_same("Hours with no answer", row.hours_unsolved, 0)
    work = f"IEEE 8500 at {scale:.0%} of its load{more}, {int(row['hours_overloaded']):,} hours overloaded"
    yield Row(
        f"{work}, memory of all processes", ours=f"{run.peak_mb:,.0f} MB", target="under 2 GB", met=run.peak_mb < 2000
    )
    yield Row(f"{work}, the whole command", ours=seconds(run.seconds))
    if more:
        yield Row(f"{work}, gap", ours=f"{row.gap:.2%}", target="at most 3%", met=row.gap <= 0.03)
