"""The part of the scan that is by outage: what each overloads, and the load that it leaves without supply."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from models.arrays import FloatArray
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
    count, periods, owner = len(outages_of(context.network)) - 1, _periods(context), context.network.conductors.owner
    if not count:
        return {}
    overload, unserved = (
        np.zeros((count, len(context.network.branches.label))),
        np.zeros((count, len(context.case.time))),
    )
    (loading, voltage), (hours, unsolved) = np.full((2, count), np.nan), np.zeros((2, count), np.int64)
    status = np.full(count, int(HourStatus.OK))
    for _, part, network in periods:
        for k, (state, findings) in enumerate(zip(network.states[1:], network.findings(part.case.demand), strict=True)):
            branch = owner[findings.conductor]
            np.maximum.at(overload[k], branch, findings.current_a - state.ampacity_a[branch])
            unserved[k, network.hours] = np.maximum(state.unserved_mw(part.case.demand)[network.hours], 0.0)
            loading[k], voltage[k] = (
                np.fmax(loading[k], findings.peak_loading),
                np.fmin(voltage[k], findings.min_voltage_pu),
            )
            hours[k], unsolved[k] = (
                hours[k] + len(np.unique(findings.hour[context.scope.branches[branch]])),
                unsolved[k] + len(findings.unsolved),
            )
            applies = {
                HourStatus.REVERSE_FLOW: len(findings.exporting),
                HourStatus.UNDERVOLTAGE: findings.undervoltage_pu,
                HourStatus.OVERVOLTAGE: findings.overvoltage_pu,
                HourStatus.COLLAPSE: len(findings.unsolved),
            }
            status[k] = max([status[k], *(code for code, holds in applies.items() if holds)])
    return {
        "outage_overload_a": overload,
        "outage_max_loading_percent": 100 * loading,
        "outage_min_voltage_pu": voltage,
        "outage_hours_overloaded": hours,
        "outage_hours_unsolved": unsolved,
        "outage_status": status,
        "unserved_kw": 1e3 * unserved.max(axis=1),
        "unserved_mwh": _worst_span(unserved, periods[0][2].repair_hours),
    }


def _worst_span(mw: FloatArray, span: int) -> FloatArray:
    total, span = np.pad(np.cumsum(mw, axis=1), ((0, 0), (1, 0))), min(span, mw.shape[1])
    return (total[:, span:] - total[:, :-span]).max(axis=1)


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
    for outage in outages.values():
        if outage.hours_unsolved:
            warnings.append(
                f"With {outage.called} out, the power flow has no solution in "
                f"{counted(outage.hours_unsolved, 'hour')}, so its need is not known. "
                "The load is more than its way can carry: allow other switches."
            )
    if dark := {outage.called: outage.unserved_kw for outage in outages.values() if outage.unserved_kw}:
        worst = max(dark, key=dark.__getitem__)
        remedy = "list the ties under" if not spec.switches else "raise `max_operations`, or add ties to"
        warnings.append(
            f"With {_any_of(dark)} out, load cannot be restored: up to {dark[worst]:,.0f} kW. It has no "
            f"price, as DER that cannot run as an island does not serve it. To restore it, {remedy} "
            "`contingencies.switches`."
        )
    off = stored.outage_status.isin([HourStatus.UNDERVOLTAGE, HourStatus.OVERVOLTAGE]).to_numpy()
    if off.any():
        named = _any_of([outages[name].called for name in stored.outage.to_numpy()[off]])
        warnings.append(
            f"With {named} out, a bus is outside its normal voltage limits; "
            f"the lowest is at {float(stored.outage_min_voltage_pu[off].min()):.3f} p.u. That is not priced as a need."
        )
    return warnings
