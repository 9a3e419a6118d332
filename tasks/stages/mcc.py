"""Stage `mcc`: the project's cost, laid on the branches that overload and the nodes that violate a limit."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import LmvError, listing
from models.planning.mcc import allocated_cost, marginal_cost_of_capacity, squared_amps, voltage_prices
from tasks.inputs.catalog.wires import Project, UnitCosts, Upgrade
from tasks.inputs.network.overrides import amps_per_mva
from tasks.inputs.references import find_branch
from tasks.study.case import Case
from tasks.study.context import Context, Findings
from tasks.study.cubes import Arrays, Layout, Variable, branch_coords, in_currency, node_coords

VARIABLES = {
    "mcc": Variable(("branch",), "$/A/h", "marginal cost of capacity"),
    "hours_overloaded": Variable(("branch",), "h", "hours above ampacity", "int64"),
    "max_overload_a": Variable(("branch",), "A", "largest current above ampacity"),
    "allocated_cost": Variable(("branch",), "$", "cost of the project that falls on the branch"),
    "added_ampacity_a": Variable(
        ("branch",), "A", "ampacity that the cost buys; 0 if the project leaves the branch out"
    ),
}
VOLTAGE = {
    "voltage_mcc": Variable(("node",), "$/p.u./h", "price of a voltage violation"),
    "hours_violated": Variable(("node",), "h", "hours outside the voltage limits", "int64"),
    "max_violation_pu": Variable(("node",), "p.u.", "largest voltage violation"),
}


class _Allocation(NamedTuple):
    """By overloaded branch."""

    hours: IntArray
    overload_a: FloatArray
    cost: FloatArray
    added_a: FloatArray
    warnings: list[str]


def listed_upgrades(case: Case, project: Project) -> dict[int, Upgrade]:
    """The upgrades on this feeder, by the position of their branch."""
    found = {
        upgrade: find_branch(case.feeder, case.foreign, upgrade.branch, "project.upgrades")
        for upgrade in project.upgrades
    }
    positions = [position for position in found.values() if position is not None]
    if len(set(positions)) < len(positions):
        raise LmvError("project.upgrades: one branch is listed under two names. Give each branch one upgrade.")
    return {position: upgrade for upgrade, position in found.items() if position is not None}


def added_amps(case: Case, position: int, upgrade: Upgrade) -> float:
    if upgrade.added_ampacity_a is not None:
        return upgrade.added_ampacity_a
    kind, index = case.feeder.branches.label[position].split(":")
    net = next(
        one.net for one in (case, *(season.case for season in case.seasons)) if int(index) in one.net[kind].index
    )
    return (upgrade.added_mva or 0.0) * amps_per_mva(net, kind, int(index))


def _violations(context: Context) -> tuple[IntArray, IntArray, FloatArray]:
    """The buses that violate a voltage limit, their hours of violation, and their largest."""
    hours, largest = np.zeros((2, len(context.case.feeder.buses.label)))
    for flows, _ in context.flows(context.violated_hours):
        violation = np.abs(flows.violation_pu[flows.feeder.buses.node])
        hours, largest = hours + (violation > 0).sum(axis=1), np.maximum(largest, violation.max(axis=1))
    buses = np.flatnonzero(hours)
    return buses, hours[buses].astype(np.int64), largest[buses]


def layout(context: Context) -> Layout:
    coords, variables = branch_coords(context.case.feeder, context.overloaded_branches), dict(VARIABLES)
    if _is_squared(context):
        variables["mcc"] = variables["mcc"]._replace(units="$/A²/h")
    if context.settings.voltage_cost is not None:
        coords |= node_coords(context.case.feeder, _violations(context)[0])
        variables |= VOLTAGE
    return Layout(coords, in_currency(variables, context.series.study.currency))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    settings, years = context.settings, context.case.years
    hours, overload_a, cost, added_a, _ = _allocate(context)
    covered, mcc = added_a > 0, np.zeros(len(hours))
    mcc[covered] = marginal_cost_of_capacity(
        cost[covered], _measured(context, added_a)[covered], hours[covered] / years, settings.annual_share
    )
    for name, values in zip(VARIABLES, (mcc, hours, overload_a, cost, added_a), strict=True):
        out[name][:] = values
    if settings.voltage_cost is not None:
        _, hours, largest = _violations(context)
        out["voltage_mcc"][:] = voltage_prices(settings.voltage_cost, largest, hours / years, settings.annual_share)
        out["hours_violated"][:], out["max_violation_pu"][:] = hours, largest


def describe(context: Context, mcc: xr.Dataset) -> Findings:
    allocation, voltage_cost, violated = _allocate(context), context.settings.voltage_cost, len(context.violated_hours)
    annual = context.settings.annual_share * (float(allocation.cost.sum()) + (voltage_cost or 0.0) * bool(violated))
    uncovered = mcc.branch.to_numpy()[allocation.added_a == 0].tolist()
    basis = "" if not annual else "estimated" if _is_estimated(context) else "project"
    found = Findings(
        {"annual_wires_cost": annual, "cost_basis": basis, "uncovered_branches": uncovered}, allocation.warnings
    )
    if voltage_cost is not None:
        found.figures["hours_violated"] = violated
        if not violated:
            found.warnings.append(
                "No voltage limit is violated, so project.voltage_cost is left out of the wires cost."
            )
    return found


def _is_squared(context: Context) -> bool:
    return context.settings.overload_measure == "amps_squared"


def _measured(context: Context, amps: FloatArray) -> FloatArray:
    """Amps above each overloaded branch's rating, in the measure of the study."""
    if not _is_squared(context):
        return amps
    return squared_amps(amps, context.result("scan").ampacity_a.to_numpy()[context.overloaded_branches])


def _allocate(context: Context) -> _Allocation:
    case, scan, project = context.case, context.result("scan"), context.settings.project or Project()
    branches, over = case.feeder.branches, context.overloaded_branches
    label = branches.label[over]
    peak_a = scan.peak_current_a.to_numpy()[over]
    overload_a = scan.max_overload_a.to_numpy()[over] if case.seasons else peak_a - branches.ampacity_a[over]
    cost, added_a = np.zeros((2, len(over)))
    warnings = []

    upgrades = listed_upgrades(case, project)
    for row, position in enumerate(over):
        if upgrade := upgrades.get(position):
            cost[row], added_a[row] = upgrade.cost, added_amps(case, position, upgrade)
            if added_a[row] < overload_a[row]:
                warnings.append(
                    f"The upgrade of {label[row]} adds {added_a[row]:.4g} A, less than its overload of "
                    f"{overload_a[row]:.1f} A. The wires would not cure it, so their cost is understated."
                )
    idle = [upgrade.branch for position, upgrade in upgrades.items() if position not in over]
    idle += [upgrade.branch for upgrade in project.upgrades if case.islands == 1 and upgrade not in upgrades.values()]
    if idle:
        warnings.append(f"{listing(idle)} never overloads here, so its upgrade is left out of the wires cost.")

    if _is_estimated(context):
        cost = _estimated_cost(case, over, peak_a, context.settings.unit_costs or UnitCosts())
        added_a = np.where(cost > 0, overload_a, 0.0)
    elif project.cost is not None:
        sharing = (added_a == 0) & (branches.length_km[over] != 0)
        if sharing.any():
            length_km = branches.length_km[over][sharing]
            if (unknown := np.isnan(length_km)).any():
                length_km = np.ones(len(length_km))
                warnings += [
                    f"{listing(label[sharing][unknown])} has no length, so project.cost is shared by overload alone."
                ] * (len(length_km) > 1)
            cost[sharing] = allocated_cost(project.cost, _measured(context, overload_a)[sharing], length_km)
            added_a[sharing] = overload_a[sharing]
        elif len(over):
            warnings.append("No overloaded line is left to share project.cost, so it is left out of the wires cost.")
    if (uncovered := added_a == 0).any():
        warnings.append(
            f"The project does not cover the overload of {listing(label[uncovered])}, so it has no price, though "
            "DER is still bought to relieve it. List it under project.upgrades."
        )
    return _Allocation(scan.hours_overloaded.to_numpy()[over], overload_a, cost, added_a, warnings)


def _is_estimated(context: Context) -> bool:
    return context.settings.project is None and context.settings.unit_costs is not None


def _estimated_cost(case: Case, over: IntArray, peak_a: FloatArray, unit_costs: UnitCosts) -> FloatArray:
    """Each overloaded line is rebuilt over its length, and each transformer replaced by one that carries its peak."""
    branches = case.feeder.branches
    peak_mva = peak_a * branches.mva_per_a[over]
    is_trafo = np.char.startswith(branches.label[over], "trafo:")
    return np.where(
        is_trafo,
        peak_mva * (unit_costs.trafo_per_mva or 0.0),
        np.nan_to_num(branches.length_km[over]) * (unit_costs.line_per_km or 0.0),
    )
