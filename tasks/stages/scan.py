"""Stage `scan`: Opt1 in every hour of the study."""

from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import FloatArray
from models.network.interface import OperatingPoint
from models.network.parts import PHASES
from models.status import HourStatus
from tasks.study import audit
from tasks.study.assumptions import count_unrated, lacks_ratings
from tasks.study.case import YEAR_HOURS
from tasks.study.context import Context
from tasks.study.cubes import (
    Arrays,
    Layout,
    Variable,
    block_hours,
    branch_coords,
    label_coord,
    node_coords,
    outcome_variables,
    time_coords,
)
from tasks.study.figures import AuditFigures, LimitChecks, ScanFigures
from tasks.study.forecasts import study_year
from tasks.study.limits import checked_limits
from tasks.study.outages import scan as outage_scan
from tasks.study.outcomes import status_warnings, unanswered
from tasks.study.phases import phase_coords, stored_form, with_phases
from tasks.study.scope import extremes_in_scope
from tasks.study.variant import AS_GIVEN, Variant
from tasks.study.violations import VoltageExtremes

HOURLY = {
    "root_voltage_pu": Variable(("time",), "p.u.", "voltage at the root"),
    "min_voltage_pu": Variable(("time",), "p.u.", "lowest bus voltage"),
    "max_voltage_pu": Variable(("time",), "p.u.", "highest bus voltage"),
    "undervoltage_pu": Variable(("time",), "p.u.", "largest shortfall below a lower voltage limit"),
    "overvoltage_pu": Variable(("time",), "p.u.", "largest excess above an upper voltage limit"),
    "import_kw": Variable(("time",), "kW", "real power drawn from the grid"),
    "max_loading_percent": Variable(("time",), "%", "current of the most loaded branch, against its ampacity"),
    "branches_overloaded": Variable(("time",), "1", "number of overloaded branches", "int32"),
    **outcome_variables("time"),
}
VARIABLES = {
    "overload_a": Variable(("time", "branch"), "A", "current above ampacity", sparse=True),
    "peak_current_a": Variable(("branch",), "A", "highest current in the study"),
    "ampacity_a": Variable(("branch",), "A", "ampacity; infinite if unrated"),
    "hours_overloaded": Variable(("branch",), "h", "hours above ampacity", "int64"),
    **HOURLY,
}
SEASONAL = {
    "max_overload_a": Variable(("branch",), "A", "largest current above the rating of its hour"),
    "season_ampacity_a": Variable(("season", "branch"), "A", "ampacity; infinite if unrated or out of service"),
    "season_index": Variable(("time",), "1", "position of the hour's season", "int8"),
}
CONTROLS = {
    "tap_pu": Variable(("time", "regulator"), "p.u.", "tap of the regulated winding"),
    "capacitor_steps": Variable(("time", "capacitor"), "1", "steps that are switched on"),
}
SCOPED = {
    "in_scope": Variable(("branch",), "1", "1 if an overload of the branch is a need", "int8"),
    "node_in_scope": Variable(("node",), "1", "1 if a voltage violation at the bus is a need", "int8"),
    "node_min_voltage_pu": Variable(("node",), "p.u.", "lowest voltage in the study"),
    "node_max_voltage_pu": Variable(("node",), "p.u.", "highest voltage in the study"),
    "node_undervoltage_pu": Variable(("node",), "p.u.", "largest shortfall below the lower limit"),
    "node_overvoltage_pu": Variable(("node",), "p.u.", "largest excess above the upper limit"),
}
BY_PHASE = ("overload_a", "peak_current_a", "hours_overloaded", "max_overload_a")


def layout(context: Context) -> Layout:
    case, network = context.case, context.network
    coords, variables = time_coords(case.time) | branch_coords(network) | phase_coords(network.conductors), VARIABLES
    if case.seasons:
        coords["season"] = label_coord("season", [season.name for season in case.seasons], "season")
        variables = VARIABLES | SEASONAL
    if by_outage := outage_scan.coords(context):
        coords, variables = coords | by_outage, variables | {"max_overload_a": SEASONAL["max_overload_a"]}
        variables |= outage_scan.VARIABLES
    if context.settings.scope != "all":
        coords, variables = coords | node_coords(network), variables | SCOPED
    for (name, variable), controls in zip(CONTROLS.items(), network.controls, strict=True):
        if controls:
            coords[variable.dims[1]] = label_coord(variable.dims[1], controls, f"{variable.dims[1]} name")
            variables = variables | {name: variable}
    variables = with_phases(network.conductors, variables, *BY_PHASE)
    return Layout(coords, variables, block_hours(network.size, 2**18, 256, 2048), np.arange(len(case.time)))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    conductors = context.network.conductors
    hourly = {name: np.empty(len(plan.hours), variable.dtype) for name, variable in HOURLY.items()}
    season = np.argmax([variant.holds(plan.hours) for variant in context.case.variants], axis=0)
    rating = np.array([part.network.branches.ampacity_a for _, part in context.variants])
    peak, margin = np.full(len(conductors), np.nan), np.full(len(conductors), -np.inf)
    tightest = rating[0, conductors.owner]
    hours_over, branch_hours = np.zeros(len(conductors)), np.zeros(conductors.owners)
    controls = np.empty((len(plan.hours), sum(map(len, context.network.controls))))
    voltages = VoltageExtremes(context.network)
    if conductors.phase is not None and "phase_overload_a" in out:
        cell = len(PHASES) * conductors.owner + conductors.phase
        out["phase_overload_a"].absent = np.isnan(conductors.table(hours_over)).ravel()
    for part, hours in context.in_blocks(plan.hours):
        point = part.engine.operate(hours)
        highest, passed, against = _closest_to_rating(point)
        peak, over = np.fmax(peak, highest), np.flatnonzero(passed > 0)
        tightest, margin = np.where(passed > margin, against, tightest), np.fmax(margin, passed)
        excess = np.maximum(point.current_a[over] - point.rating_a[over], 0.0)
        branches, first = np.unique(conductors.owner[over], return_index=True)
        branch_excess = np.fmax.reduceat(excess, first)
        hours_over[over] += (excess > 0).sum(axis=1)
        branch_hours[branches] += (branch_excess > 0).sum(axis=1)
        if "overload_a" in out:
            out["overload_a"].add(hours, branches, branch_excess, point.solved)
        if "phase_overload_a" in out:
            out["phase_overload_a"].add(hours, cell[over], excess, point.solved)
        controls[hours] = point.controls.T
        if "node" in plan.coords:
            voltages.add(point.voltage_pu, point.violation_pu)
        for name, values in _hourly(context, point).items():
            hourly[name][hours] = values
    worst = np.where(margin == conductors.worst(margin)[conductors.owner], tightest, np.nan)
    by_node = (context.scope.buses, *voltages.voltage_pu, *voltages.violation_pu)
    totals = {
        **hourly,
        **outage_scan.by_outage(context),
        **dict(zip(SCOPED, (context.scope.branches, *by_node), strict=True)),
        **dict(zip(CONTROLS, np.hsplit(controls, [len(context.network.controls.regulators)]), strict=True)),
        **stored_form(conductors, "peak_current_a", peak, conductors.worst),
        **stored_form(conductors, "max_overload_a", np.maximum(margin, 0.0), conductors.worst),
        **stored_form(conductors, "hours_overloaded", hours_over, lambda _: branch_hours),
        "ampacity_a": conductors.worst(worst),
        "season_ampacity_a": rating,
        "season_index": season,
    }
    for name in totals.keys() & plan.variables.keys():
        out[name][:] = totals[name]


def _closest_to_rating(point: OperatingPoint) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return by conductor its highest current, the most by which it passes its rating, and that rating."""
    highest, rating = np.fmax.reduce(point.current_a, axis=1), point.rating_a
    if rating.shape[1] == 1:
        return highest, highest - rating[:, 0], rating[:, 0]
    passed = np.fmax(point.current_a - rating, -np.inf)
    at = np.arange(len(passed)), passed.argmax(axis=1)
    return highest, passed[at], rating[at]


def _hourly(context: Context, point: OperatingPoint) -> Arrays:
    extremes, status = extremes_in_scope(context.network, context.scope, point)
    return {
        "root_voltage_pu": point.root_voltage_pu,
        "min_voltage_pu": extremes.min_voltage_pu,
        "max_voltage_pu": extremes.max_voltage_pu,
        "undervoltage_pu": extremes.undervoltage_pu,
        "overvoltage_pu": extremes.overvoltage_pu,
        "import_kw": 1e3 * point.imported[0],
        "max_loading_percent": 100 * extremes.max_loading,
        "branches_overloaded": np.nan_to_num(extremes.overloaded),
        "status": status,
        "solved_by": point.solved_by,
    }


class SharedScans(NamedTuple):
    """A folder that lasts for one run, in which the workers leave each other a feeder's scans of later years."""

    folder: Path


def rescanned(context: Context, shared: Path | None = None) -> Context:
    """Return this context with a scan of its own in memory, less the overloads by hour and branch.

    The scan is read from the file `shared` if another worker has made it, and is otherwise left there.
    """
    plan = layout(context)
    plan = replace(plan, variables={name: variable for name, variable in plan.variables.items() if not variable.sparse})
    if shared and shared.exists():
        arrays: Arrays = dict(np.load(BytesIO(shared.read_bytes())))
    else:
        fill(context, plan, arrays := plan.allocate(), slice(None))
        if shared:
            shared.parent.mkdir(parents=True, exist_ok=True)
            with (draft := shared.with_name(uuid4().hex)).open("wb") as file:
                np.savez(file, **arrays)
            draft.replace(shared)
    return replace(context, result={"scan": plan.dataset(arrays)}.__getitem__)


def scanned(study: Context, variant: Variant) -> Context:
    """Return one of the study's years with its scan. Each is scanned once, however many stages and workers ask."""
    if variant is not AS_GIVEN and variant not in study.scanned_years:
        variants, scans = (
            [year.variant for years in study.futures.values() for year in years],
            study.kept.get(SharedScans),
        )
        shared = scans.folder / f"{variants.index(variant)}.npz" if scans else None
        study.scanned_years[variant] = rescanned(study.varied(variant), shared)
    return study.scanned_years.get(variant, study)


def describe(context: Context, scan: xr.Dataset) -> ScanFigures:
    status, inputs = scan.status.load(), context.case.figures
    loading, lowest, highest = (
        scan[name].to_series() for name in ("max_loading_percent", "min_voltage_pu", "max_voltage_pu")
    )
    hard_hours = {
        HourStatus.COLLAPSE: (
            "the power flow has no solution, so the results leave them out. Check the units of the load"
        ),
        HourStatus.UNSETTLED: (
            "a capacitor switches on and off, or a regulator up and down, without end, so the results leave them out. "
            "Widen its band"
        ),
        HourStatus.SOLVER_FAILED: "the solver failed, so the results leave them out. Try another engine",
        HourStatus.UNDERVOLTAGE: f"a bus is below its lower voltage limit, down to {lowest.min():.3f} p.u.",
        HourStatus.OVERVOLTAGE: f"a bus is above its upper voltage limit, up to {highest.max():.3f} p.u.",
    }
    audited, solved = AuditFigures(), lowest.notna().any()
    if solved and not inputs.no_network:  # ratings alone have no power flow to audit
        audited = audit.audit_scan(context, scan)
    outages = outage_scan.describe(context, scan)
    limits = checked_limits(context, scan, study_year(context.case.time, context.series.study.timezone), LimitChecks())
    warnings = [
        *inputs.warnings,
        *status_warnings(status, hard_hours),
        *limits.warnings_since(LimitChecks()),
        *outages.warnings,
        *audited.warnings,
    ]
    return ScanFigures(
        hours=len(status),
        hours_overloaded=int(np.count_nonzero(scan.branches_overloaded)),
        hours_violated=int((scan.undervoltage_pu.to_numpy() + scan.overvoltage_pu.to_numpy() > 0).sum()),
        hours_unsolved=unanswered(status),
        short_period=_period(context.local_time) if len(status) < YEAR_HOURS[0] else None,
        unrated=lacks_ratings(context),
        branches_unrated=count_unrated(context),
        limits=limits,
        controls_not_run=limits.controls_not_run or None,
        max_loading_percent=float(loading.max()) if solved else None,
        min_voltage_pu=float(lowest.min()) if solved else None,
        **inputs.attributes() | audited.attributes() | outages.attributes() | {"warnings": warnings},
    )


def _period(time: pd.DatetimeIndex) -> str:
    """Return the days of these hours in words: "from 1 to 2 July 2026"."""
    first, last = time[0], time[-1]
    end = f"{last.day} {last.month_name()} {last.year}"
    if first.date() == last.date():
        return f"on {end}"
    other_year = first.year != last.year
    month = f" {first.month_name()}" * (other_year or first.month != last.month)
    return f"from {first.day}{month}{f' {first.year}' * other_year} to {end}"
