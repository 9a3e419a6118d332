"""Stage `mcc`: the project's cost, laid on the branches that overload and the nodes that violate a limit."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, listing
from models.network.parts import Members
from models.planning.mcc import allocated_cost, marginal_cost_of_capacity, squared_amps, voltage_price
from tasks.inputs.catalog.wires import Project, UnitCosts, Upgrade
from tasks.inputs.network.overrides import amps_per_mva
from tasks.inputs.references import find_branch
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, Variable, branch_coords, in_currency, node_coords
from tasks.study.figures import (
    MccFigures,
)
from tasks.study.phases import by_member, phase_coords, stored_form, with_phases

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
BY_PHASE = (*VARIABLES, *VOLTAGE)


class _Allocation(NamedTuple):
    """By conductor of the overloaded branches. One that never overloads has no cost."""

    conductors: Members
    hours: FloatArray
    overload_a: FloatArray
    cost: FloatArray
    added_a: FloatArray
    warnings: list[str]


def listed_upgrades(case: Case, project: Project) -> dict[int, Upgrade]:
    """The upgrades on this feeder, by the position of their branch."""
    found = {
        upgrade: find_branch(case.network, case.foreign, upgrade.branch, "project.upgrades")
        for upgrade in project.upgrades
    }
    positions = [position for position in found.values() if position is not None]
    if len(set(positions)) < len(positions):
        raise LmvError("project.upgrades: one branch is listed under two names. Give each branch one upgrade.")
    return {position: upgrade for upgrade, position in found.items() if position is not None}


def own_costs(case: Case, project: Project) -> dict[int, float]:
    """`cost_by_asset`, by the position of the branch."""
    at = partial(find_branch, case.network, case.foreign, setting="project.cost_by_asset")
    return {k: cost for name, cost in project.cost_by_asset.items() if (k := at(name)) is not None}


def costed_alone(case: Case, project: Project) -> set[int]:
    """The positions of the branches that take no share of `project.cost`."""
    return {*listed_upgrades(case, project), *own_costs(case, project)}


def added_amps(case: Case, position: int, upgrade: Upgrade) -> float:
    if upgrade.added_ampacity_a is not None:
        return upgrade.added_ampacity_a
    if case.figures.no_network:
        return (upgrade.added_mva or 0.0) / float(case.network.branches.mva_per_a[position])
    kind, index = case.network.branches.label[position].split(":")
    net = next(one.net for one in (case, *map(case.varied, case.seasons)) if int(index) in one.net[kind].index)
    return (upgrade.added_mva or 0.0) * amps_per_mva(net, kind, int(index))


class _Violations(NamedTuple):
    """By site of the buses that violate a voltage limit."""

    buses: IntArray
    sites: Members
    bus_hours: FloatArray
    hours: FloatArray
    largest_pu: FloatArray
    priced: BoolArray  # those with a load or a generator, and a violation of their own
    priced_hours: float  # a year, in which any of them is violated


def _violations(context: Context) -> _Violations:
    """A bus that carries nothing has no price, or the prices would depend on how a line is drawn."""
    every, per_year = context.network.sites, context.case.per_year[context.violated_hours]
    served = context.case.served[every.owner]
    (hours, largest), bus_hours, priced_hours = np.zeros((2, len(every))), np.zeros(every.owners), 0.0
    for point, rows in context.points(context.violated_hours):
        violation = np.abs(point.violation_pu)
        hours, largest = hours + (violation > 0).sum(axis=1), np.maximum(largest, violation.max(axis=1))
        bus_hours += (every.worst(violation) > 0).sum(axis=1)
        priced_hours += float(violation[served].any(axis=0) @ per_year[rows])
    sites, own = every.of_owners(buses := np.flatnonzero(bus_hours))
    return _Violations(
        buses, sites, bus_hours[buses], hours[own], largest[own], (served & (hours > 0))[own], priced_hours
    )


def _hours_a_year(context: Context, hours: FloatArray) -> FloatArray:
    """`T` of eq. 10, from each conductor's count of overloaded hours."""
    per_year, overloaded = context.case.per_year, np.flatnonzero(context.result("scan").branches_overloaded.to_numpy())
    if context.settings.mcc_hours == "project":
        return np.full(len(hours), per_year[overloaded].sum())
    if len(weights := np.unique(per_year[overloaded])) <= 1:
        return hours * weights.sum()
    own = context.network.conductors.of_owners(context.overloaded_branches)[1]
    return sum(
        ((point.overload_a[own] > 0) @ per_year[overloaded[rows]] for point, rows in context.points(overloaded)),
        np.zeros(len(hours)),
    )


def layout(context: Context) -> Layout:
    network, variables = context.network, dict(VARIABLES)
    coords = branch_coords(network, context.overloaded_branches) | phase_coords(network.conductors)
    if _is_squared(context):
        variables["mcc"] = variables["mcc"]._replace(units="$/A²/h")
    if context.settings.voltage_cost is not None:
        coords |= node_coords(network, _violations(context).buses)
        variables |= VOLTAGE
    variables = with_phases(network.conductors, variables, *BY_PHASE)
    return Layout(coords, in_currency(variables, context.series.study.currency))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    settings = context.settings
    conductors, hours, overload_a, cost, added_a, _ = _allocate(context)
    covered, mcc = added_a > 0, np.zeros(len(hours))
    mcc[covered] = marginal_cost_of_capacity(
        cost[covered],
        _measured(context, conductors, added_a)[covered],
        _hours_a_year(context, hours)[covered],
        settings.annual_share,
    )
    branch_hours = context.result("scan").hours_overloaded.to_numpy()[context.overloaded_branches]
    found = {
        **stored_form(conductors, "mcc", mcc, conductors.total),
        **stored_form(conductors, "hours_overloaded", hours, lambda _: branch_hours),
        **stored_form(conductors, "max_overload_a", overload_a, conductors.worst),
        **stored_form(conductors, "allocated_cost", cost, conductors.total),
        **stored_form(conductors, "added_ampacity_a", added_a, conductors.worst),
    }
    if settings.voltage_cost is not None:
        _, sites, bus_hours, hours, largest, priced, priced_hours = _violations(context)
        price = np.zeros(len(hours))
        if priced.any():
            price[priced] = voltage_price(settings.voltage_cost, largest[priced], priced_hours, settings.annual_share)
        found |= stored_form(sites, "voltage_mcc", price, sites.total)
        found |= stored_form(sites, "hours_violated", hours, lambda _: bus_hours)
        found |= stored_form(sites, "max_violation_pu", largest, sites.worst)
    for name, values in found.items():
        out[name][:] = values


def describe(context: Context, mcc: xr.Dataset) -> MccFigures:
    allocation, voltage_cost, violated = _allocate(context), context.settings.voltage_cost, len(context.violated_hours)
    annual = context.settings.annual_share * (float(allocation.cost.sum()) + (voltage_cost or 0.0) * bool(violated))
    warnings = allocation.warnings
    if voltage_cost is not None and not violated:
        warnings.append("No voltage limit is violated, so project.voltage_cost is left out of the wires cost.")
    elif voltage_cost and not mcc.voltage_mcc.to_numpy().any():
        warnings.append(
            "Only buses with no load and no generator are outside their voltage limits, so the violation has no "
            "price, though DER is still bought to cure it. Check the limits of those buses."
        )
    return MccFigures(
        annual_wires_cost=annual,
        cost_basis="" if not annual else "estimated" if _is_estimated(context) else "project",
        uncovered_branches=mcc.branch.to_numpy()[allocation.conductors.worst(allocation.added_a) == 0].tolist(),
        hours_violated=None if voltage_cost is None else violated,
        warnings=warnings,
    )


def _is_squared(context: Context) -> bool:
    return context.settings.overload_measure == "amps_squared"


def _measured(context: Context, conductors: Members, amps: FloatArray) -> FloatArray:
    """Amps above the rating of each conductor of the overloaded branches, in the measure of the study."""
    if not _is_squared(context):
        return amps
    return squared_amps(
        amps, context.result("scan").ampacity_a.to_numpy()[context.overloaded_branches][conductors.owner]
    )


def _allocate(context: Context) -> _Allocation:
    """A branch's cost falls on its conductors by their peak overloads."""
    case, scan, project = context.case, context.result("scan"), context.settings.project or Project()
    branches, every, over = case.network.branches, case.network.conductors, context.overloaded_branches
    label, (conductors, own) = branches.label[over], every.of_owners(over)
    peak_a = by_member(every, scan, "peak_current_a")[own]
    if "max_overload_a" in scan:
        excess_a = by_member(every, scan, "max_overload_a")[own]
    else:
        excess_a = np.maximum(peak_a - branches.ampacity_a[every.owner[own]], 0.0)
    overload_a, weight = conductors.worst(excess_a), _measured(context, conductors, excess_a)
    (cost, added_a), listed = np.zeros((2, len(over))), np.zeros(len(over), bool)
    warnings = []

    upgrades = listed_upgrades(case, project)
    for row, position in enumerate(over):
        if upgrade := upgrades.get(position):
            cost[row], added_a[row], listed[row] = upgrade.cost, added_amps(case, position, upgrade), True
            if added_a[row] < overload_a[row]:
                warnings.append(
                    f"The upgrade of {label[row]} adds {added_a[row]:.4g} A, less than its overload of "
                    f"{overload_a[row]:.1f} A. The wires would not cure it, so their cost is understated."
                )
    idle = [upgrade.branch for position, upgrade in upgrades.items() if position not in over]
    idle += [upgrade.branch for upgrade in project.upgrades if case.islands == 1 and upgrade not in upgrades.values()]
    if idle:
        warnings.append(f"{listing(idle)} never overloads here, so its upgrade is left out of the wires cost.")

    for position, own_cost in own_costs(case, project).items():
        if (rows := (over == position) & ~listed).any():
            cost[rows], added_a[rows] = own_cost, overload_a[rows]

    if _is_estimated(context):
        cost = _estimated_cost(case, over, conductors.worst(peak_a), context.settings.unit_costs or UnitCosts())
        added_a = np.where(cost > 0, overload_a, 0.0)
    elif project.cost is not None:
        sharing = (added_a == 0) & (branches.length_km[over] != 0)
        if sharing.any():
            length_km = branches.length_km[over][sharing]
            if (unknown := np.isnan(length_km)).any():
                length_km = np.ones(len(length_km))
                warnings += [
                    f"{listing(label[sharing][unknown])} has no length, so project.cost is shared by overload alone."
                ] * (len(length_km) > 1 and not case.figures.no_network)
            cost[sharing] = allocated_cost(project.cost, conductors.total(weight)[sharing], length_km)
            added_a[sharing] = overload_a[sharing]
        elif len(over) and not project.cost_by_asset:
            warnings.append("No overloaded line is left to share project.cost, so it is left out of the wires cost.")
    if (uncovered := added_a == 0).any():
        warnings.append(
            f"The project does not cover the overload of {listing(label[uncovered])}, so it has no price, though "
            "DER is still bought to relieve it. List it under project.upgrades."
        )
    k, hours = conductors.owner, by_member(every, scan, "hours_overloaded")[own].astype(float)
    added_a = np.where(listed[k], added_a[k] * (excess_a > 0), excess_a * (added_a[k] > 0))
    return _Allocation(conductors, hours, excess_a, cost[k] * (weight / conductors.total(weight)[k]), added_a, warnings)


def _is_estimated(context: Context) -> bool:
    return context.settings.project is None and context.settings.unit_costs is not None


def _estimated_cost(case: Case, over: IntArray, peak_a: FloatArray, unit_costs: UnitCosts) -> FloatArray:
    """Each overloaded line is rebuilt over its length, and each transformer replaced by one that carries its peak."""
    branches = case.network.branches
    peak_mva = peak_a * branches.mva_per_a[over]
    is_trafo = np.char.startswith(branches.label[over], "trafo:")
    return np.where(
        is_trafo,
        peak_mva * (unit_costs.trafo_per_mva or 0.0),
        np.nan_to_num(branches.length_km[over]) * (unit_costs.line_per_km or 0.0),
    )
