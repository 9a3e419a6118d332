"""Stage `scan`: Opt1 in every hour of the study."""

import numpy as np
import xarray as xr

from models.balanced.power_flow import Flows
from models.status import HourStatus
from tasks.study import audit
from tasks.study.context import Context, Findings, unanswered
from tasks.study.cubes import (
    Arrays,
    Layout,
    Variable,
    block_hours,
    branch_coords,
    label_coord,
    outcome_variables,
    time_coords,
)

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
    "overload_a": Variable(("time", "branch"), "A", "current above ampacity"),
    "peak_current_a": Variable(("branch",), "A", "highest current in the study"),
    "ampacity_a": Variable(("branch",), "A", "ampacity; infinite if unrated"),
    "hours_overloaded": Variable(("branch",), "h", "hours above ampacity", "int64"),
    **{name: variable._replace(at_once=True) for name, variable in HOURLY.items()},
}
SEASONAL = {
    "max_overload_a": Variable(("branch",), "A", "largest current above the ampacity of its season"),
    "season_ampacity_a": Variable(("season", "branch"), "A", "ampacity; infinite if unrated or out of service"),
    "season_index": Variable(("time",), "1", "position of the hour's season", "int8", at_once=True),
}


def layout(context: Context) -> Layout:
    case = context.case
    coords, variables = time_coords(case.time) | branch_coords(case.feeder), VARIABLES
    if case.seasons:
        coords["season"] = label_coord("season", [season.name for season in case.seasons], "season")
        variables = VARIABLES | SEASONAL
    return Layout(coords, variables, block_hours(case.feeder.size, 2**18, 256, 2048), np.arange(len(case.time)))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    case, count = context.case, len(context.case.feeder.branches.label)
    hourly = {name: np.empty(len(plan.hours), one.dtype) for name, one in HOURLY.items()}
    season = np.argmax([one.hours for one in case.seasons], axis=0) if case.seasons else 0 * plan.hours
    ampacity = np.array(
        [one.case.feeder.branches.ampacity_a for one in case.seasons] or [case.feeder.branches.ampacity_a]
    )
    peak, hours_overloaded = np.full(ampacity.shape, np.nan), np.zeros(count, int)
    for block in plan.blocks():
        overload = np.zeros((block.stop - block.start, count))
        for part, own in context.in_blocks(plan.hours[block]):
            hours = plan.hours[block][own]
            flows, number = part.engine.flows(*part.demand(hours)), season[hours[0]]
            highest = np.fmax.reduce(flows.current_a, axis=1)
            peak[number], over = np.fmax(peak[number], highest), np.flatnonzero(highest > ampacity[number])
            excess = np.maximum(flows.current_a[over] - ampacity[number, over, None], 0.0)
            overload[np.ix_(own, over)], overload[own[~flows.solved]] = excess.T, np.nan
            hours_overloaded[over] += (excess > 0).sum(axis=1)
            for name, values in _hourly(flows).items():
                hourly[name][hours] = values
        out["overload_a"][block] = overload
    tightest = np.nan_to_num(peak - ampacity, nan=-np.inf).argmax(axis=0), np.arange(count)
    found = hourly | {
        "peak_current_a": np.fmax.reduce(peak),
        "ampacity_a": ampacity[tightest],
        "hours_overloaded": hours_overloaded,
        "max_overload_a": np.maximum(peak - ampacity, 0.0)[tightest],
        "season_ampacity_a": ampacity,
        "season_index": season,
    }
    for name in found.keys() & plan.variables.keys():
        out[name][:] = found[name]


def _hourly(flows: Flows) -> Arrays:
    extremes = flows.extremes
    return {
        "root_voltage_pu": np.sqrt(flows.v[0]),
        "min_voltage_pu": extremes.min_voltage_pu,
        "max_voltage_pu": extremes.max_voltage_pu,
        "undervoltage_pu": extremes.undervoltage_pu,
        "overvoltage_pu": extremes.overvoltage_pu,
        "import_kw": 1e3 * flows.P[0],
        "max_loading_percent": 100 * extremes.max_loading,
        "branches_overloaded": np.nan_to_num(extremes.overloaded),
        "status": flows.status,
        "solved_by": flows.solved_by,
    }


def describe(context: Context, scan: xr.Dataset) -> Findings:
    status = scan.status.load()
    loading, lowest, highest = (
        scan[name].to_series() for name in ("max_loading_percent", "min_voltage_pu", "max_voltage_pu")
    )
    found = Findings(
        {
            "hours": len(status),
            "hours_overloaded": int(np.count_nonzero(scan.branches_overloaded)),
            "hours_unsolved": unanswered(status),
            **context.case.figures,
        },
        list(context.case.warnings),
    )
    found.note_hours(
        status,
        HourStatus.COLLAPSE,
        "the power flow has no solution, so the results leave them out. Check the units of the load",
    )
    found.note_hours(
        status, HourStatus.SOLVER_FAILED, "the solver failed, so the results leave them out. Try another engine"
    )
    found.note_hours(
        status, HourStatus.UNDERVOLTAGE, f"a bus is below its lower voltage limit, down to {lowest.min():.3f} p.u."
    )
    found.note_hours(
        status, HourStatus.OVERVOLTAGE, f"a bus is above its upper voltage limit, up to {highest.max():.3f} p.u."
    )
    if lowest.notna().any():
        found.figures |= {"max_loading_percent": float(loading.max()), "min_voltage_pu": float(lowest.min())}
        peak = loading if loading.max() > 0 else scan.import_kw.to_series().abs()
        hour = int(np.nanargmax(peak))
        _audit(context.at(hour), hour, found)
    return found


def _audit(context: Context, hour: int, found: Findings) -> None:
    """The peak hour, against pandapower's `runpp`."""
    when = f"{context.case.time[hour]:%Y-%m-%d %H:%M}"
    flows = context.engine.flows(*context.demand(np.array([hour])))
    theirs = audit.replay(context.case, hour, float(np.sqrt(flows.v[0, 0])))
    found.figures["audit_time"] = when
    if theirs is None:
        found.figures["audit"] = "not solved"
        found.warnings.append(f"pandapower could not solve the peak hour, {when} UTC, so the result is not audited.")
        return
    amps = audit.largest_difference(flows.current_a[:, 0], theirs.current_a)
    volts = audit.largest_difference(flows.bus_voltage_pu[:, 0], theirs.voltage_pu)
    agrees = amps <= audit.CURRENT_TOLERANCE_A and volts <= audit.VOLTAGE_TOLERANCE_PU
    found.figures |= {"audit": "agrees" if agrees else "differs", "audit_current_a": amps, "audit_voltage_pu": volts}
    if not agrees:
        found.warnings.append(
            f"At the peak hour, {when} UTC, pandapower differs by {amps:.3g} A and {volts:.3g} p.u. "
            "Do not rely on this feeder's results, and please report the network."
        )
