"""The part of the scan that is by outage: what each overloads, and the load that it leaves without supply."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from models.errors import counted, listing
from models.network.outages.contingency import ContingencyNetwork, outages_of
from models.status import HourStatus
from tasks.inputs.catalog.contingencies import Contingencies
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord
from tasks.study.figures import Outage, OutageFigures, Restoration
from tasks.study.outages.cases import called

BY_OUTAGE = ("outage",)
VARIABLES = {
    "outage_overload_a": Variable(("outage", "branch"), "A", "largest current above the emergency rating"),
    "outage_max_loading_percent": Variable(BY_OUTAGE, "%", "highest current, against the emergency rating"),
    "outage_min_voltage_pu": Variable(BY_OUTAGE, "p.u.", "lowest bus voltage"),
    "outage_hours_overloaded": Variable(BY_OUTAGE, "h", "hours in which it would overload something", "int64"),
    "outage_hours_unsolved": Variable(BY_OUTAGE, "h", "hours in which the power flow has no solution", "int64"),
    "outage_status": Variable(BY_OUTAGE, "1", "outcome of its worst hour", "int8", HourStatus),
    "unserved_kw": Variable(BY_OUTAGE, "kW", "peak of the load that no switching restores"),
    "unserved_mwh": Variable(BY_OUTAGE, "MWh", "energy of that load in the worst span of repair"),
}


def coords(context: Context) -> dict[str, xr.Variable]:
    outages = outages_of(context.network)[1:]
    return {"outage": label_coord("outage", outages, "branch that is out")} if outages else {}


def _periods(context: Context) -> list[tuple[str, Context, ContingencyNetwork]]:
    return [
        (variant.name, part, part.network)
        for variant, part in context.variants
        if isinstance(part.network, ContingencyNetwork)
    ]


def by_outage(context: Context) -> Arrays:
    rows = [_of_outage(context, k) for k in range(len(outages_of(context.network)) - 1)]
    return {name: np.array([row[name] for row in rows]) for name in VARIABLES} if rows else {}


def _of_outage(context: Context, k: int) -> Arrays:
    overload, unserved_mw = np.zeros(len(context.network.branches.label)), np.zeros(len(context.case.time))
    scans, hours = [], 0
    for _, part, network in _periods(context):
        state, scan = network.states[k + 1], network.findings(part.case.demand)[k]
        branch = network.conductors.owner[scan.conductor]
        np.maximum.at(overload, branch, scan.current_a - state.ampacity_a[branch])
        unserved_mw[network.hours] = np.maximum(state.unserved_mw(part.case.demand)[network.hours], 0.0)
        hours += len(np.unique(scan.hour[context.scope.branches[branch]]))
        scans.append(scan)
    applies = {
        HourStatus.OK: True,
        HourStatus.REVERSE_FLOW: any(len(scan.exporting) for scan in scans),
        HourStatus.UNDERVOLTAGE: any(scan.undervoltage_pu for scan in scans),
        HourStatus.OVERVOLTAGE: any(scan.overvoltage_pu for scan in scans),
        HourStatus.COLLAPSE: (unsolved := sum(len(scan.unsolved) for scan in scans)),
    }
    repair = np.ones(min(network.repair_hours, len(unserved_mw)))
    return {
        "outage_overload_a": overload,
        "outage_max_loading_percent": 100 * np.fmax.reduce([scan.peak_loading for scan in scans]),
        "outage_min_voltage_pu": np.fmin.reduce([scan.min_voltage_pu for scan in scans]),
        "outage_hours_overloaded": hours,
        "outage_hours_unsolved": unsolved,
        "outage_status": max(status for status, holds in applies.items() if holds),
        "unserved_kw": 1e3 * unserved_mw.max(),
        "unserved_mwh": np.convolve(unserved_mw, repair, "valid").max(),
    }


def describe(context: Context, scan: xr.Dataset) -> OutageFigures:
    if "outage" not in scan.dims:
        return OutageFigures()
    stored, outages = scan[list(VARIABLES)].load(), dict[str, Outage]()
    for k, name in enumerate(stored.outage.to_numpy().tolist()):
        states = {season: network.states[k + 1] for season, _, network in _periods(context)}
        outages[name] = Outage(
            called=called(context.case, name),
            hours_unsolved=int(stored.outage_hours_unsolved[k]),
            unserved_kw=float(stored.unserved_kw[k]),
            off_voltage=int(stored.outage_status[k]) in (HourStatus.UNDERVOLTAGE, HourStatus.OVERVOLTAGE),
            restoration={
                season: Restoration(
                    open=[step.device for step in state.steps if not step.close],
                    close=[step.device for step in state.steps if step.close],
                    proven=state.proven,
                )
                for season, state in states.items()
            },
        )
    return OutageFigures(outages=outages, warnings=_warnings(context, stored, outages))


def _any_of(outages: Collection[str]) -> str:
    return "any one of " * (len(outages) > 1) + listing(outages, 4)


def _warnings(context: Context, stored: xr.Dataset, outages: dict[str, Outage]) -> list[str]:
    spec, warnings = context.settings.contingencies or Contingencies(), []
    for outage in (outage for outage in outages.values() if outage.hours_unsolved):
        warnings.append(
            f"With {outage.called} out, the power flow has no solution in {counted(outage.hours_unsolved, 'hour')}, "
            "so its need is not known. The load is more than its way can carry: allow other switches."
        )
    if dark := {outage.called: outage.unserved_kw for outage in outages.values() if outage.unserved_kw}:
        worst = max(dark, key=dark.__getitem__)
        remedy = "list the ties under" if not spec.switches else "raise `max_operations`, or add ties to"
        warnings.append(
            f"With {_any_of(dark)} out, load cannot be restored: up to {dark[worst]:,.0f} kW. It has no "
            f"price, as DER that cannot run as an island does not serve it. To restore it, {remedy} "
            "`contingencies.switches`."
        )
    if off := [name for name, outage in outages.items() if outage.off_voltage]:
        named = _any_of([outages[name].called for name in off])
        warnings.append(
            f"With {named} out, a bus is outside its normal voltage limits; the lowest is at "
            f"{float(stored.outage_min_voltage_pu.loc[off].min()):.3f} p.u. That is not priced as a need."
        )
    return warnings
