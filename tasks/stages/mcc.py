"""Stage `mcc`: the project's cost, laid on the branches that overload and the nodes that violate a limit."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, listing
from models.network.parts import Branches, Members
from models.planning.mcc import allocated_cost, marginal_cost_of_capacity, squared_amps, voltage_price
from tasks.inputs.catalog.wires import Project, UnitCosts, Upgrade
from tasks.inputs.network.overrides import amps_per_mva
from tasks.inputs.references import find_branch
from tasks.stages.scan import scanned
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, Variable, branch_coords, in_currency, label_coord, node_coords
from tasks.study.figures import MccFigures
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
HORIZON = {"capital_cost": Variable(("case", "costed_branch"), "$", "cost that falls on the branch, over all years")}


def listed_upgrades(case: Case, project: Project) -> dict[int, Upgrade]:
    """The upgrades on this feeder, by the position of their branch."""
    position_of = {
        upgrade: find_branch(case.network, case.foreign, upgrade.branch, "project.upgrades")
        for upgrade in project.upgrades
    }
    positions = [position for position in position_of.values() if position is not None]
    if len(set(positions)) < len(positions):
        raise LmvError("project.upgrades: one branch is listed under two names. Give each branch one upgrade.")
    return {position: upgrade for upgrade, position in position_of.items() if position is not None}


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
    net = next(season.net for season in (case, *map(case.varied, case.seasons)) if int(index) in season.net[kind].index)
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
        violation = np.abs(point.violation_pu) * context.scope.buses[every.owner, None]
        hours, largest = hours + (violation > 0).sum(axis=1), np.maximum(largest, violation.max(axis=1))
        bus_hours += (every.worst(violation) > 0).sum(axis=1)
        priced_hours += float(violation[served].any(axis=0) @ per_year[rows])
    sites, at = every.of_owners(buses := np.flatnonzero(bus_hours))
    return _Violations(buses, sites, bus_hours[buses], hours[at], largest[at], (served & (hours > 0))[at], priced_hours)


def _hours_a_year(context: Context, hours: FloatArray) -> FloatArray:
    """`T` of eq. 10, from each conductor's count of overloaded hours."""
    per_year, overloaded = context.case.per_year, context.hours_overloaded
    if context.settings.mcc_hours == "project":
        return np.full(len(hours), per_year[overloaded].sum())
    if len(weights := np.unique(per_year[overloaded])) <= 1:
        return hours * weights.sum()
    members = context.network.conductors.of_owners(context.overloaded_branches)[1]
    return sum(
        ((point.overload_a[members] > 0) @ per_year[overloaded[rows]] for point, rows in context.points(overloaded)),
        np.zeros(len(hours)),
    )


def case_coord(context: Context) -> xr.Variable:
    return label_coord("case", list(context.futures), "growth case, the main one first")


def layout(context: Context) -> Layout:
    plan = _layout_of_year(context)
    if not context.settings.has_horizon:
        return plan
    costed = context.network.branches.label[np.isfinite(_capital_by_case(context)).any(axis=0)]
    coords = {"case": case_coord(context), "costed_branch": label_coord("costed_branch", costed, "branch with a cost")}
    return Layout(plan.coords | coords, plan.variables | in_currency(HORIZON, context.series.study.currency))


def _layout_of_year(context: Context) -> Layout:
    network, variables = context.network, dict(VARIABLES)
    coords = branch_coords(network, context.overloaded_branches) | phase_coords(network.conductors)
    if context.settings.overload_measure == "amps_squared":
        variables["mcc"] = variables["mcc"]._replace(units="$/A²/h")
    if context.voltage_cost is not None:
        coords |= node_coords(network, _violations(context).buses)
        variables |= VOLTAGE
    variables = with_phases(network.conductors, variables, *VARIABLES, *VOLTAGE)
    return Layout(coords, in_currency(variables, context.series.study.currency))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    capital = _capital_by_case(context)
    for name, values in _prices(context, capital[0]).items():
        out[name][:] = values
    if context.settings.has_horizon:
        out["capital_cost"][:] = capital[:, np.isfinite(capital).any(axis=0)]


def in_memory(year: Context, capital: FloatArray) -> xr.Dataset:
    """Return the stage's result for a scanned year, at these costs by branch."""
    return _layout_of_year(year).dataset(_prices(year, capital))


def capital_costs(study: Context, case: str | None = None) -> FloatArray:
    """Return each branch's capital cost over the horizon of a growth case, by default the main one.

    It is NaN for a branch with no cost. A branch that the project names has its cost even if it never overloads.
    """
    if not study.settings.has_horizon:
        return _capital_by_case(study)[0]
    stored, labels = study.result("mcc").capital_cost, study.network.branches.label
    capital = np.full(len(labels), np.nan)
    row = 0 if case is None else list(study.futures).index(case)
    capital[np.isin(labels, stored.costed_branch.to_numpy().astype(str))] = stored.to_numpy()[row]
    return capital


def _capital_by_case(study: Context) -> FloatArray:
    return np.array([_branch_costs(study, number, case) for number, case in enumerate(study.futures)])


def _worst_of_years(study: Context, case: str) -> FloatArray:
    """Return by branch the largest overload in any year of a growth case, in the study's measure, and the peak amps."""
    overload, peak_a = worst = np.zeros((2, len(study.network.branches.label)))
    for variant in {year.variant for year in study.futures[case]} - study.quiet_years.keys():
        year = scanned(study, variant)
        over, (conductors, excess_a) = year.overloaded_branches, _peak_overloads(year)
        overload[over] = np.maximum(overload[over], conductors.total(_measured(year, conductors, excess_a)))
        peak_a[over] = np.maximum(peak_a[over], year.result("scan").peak_current_a.to_numpy()[over])
    return worst


def _branch_costs(study: Context, number: int, growth_case: str) -> FloatArray:
    """Return the capital cost of each branch, or NaN, for a project that is to serve in all years of a growth case."""
    if study.design:
        return study.design.branch_costs(number, _worst_of_years(study, growth_case)[0])
    case, settings, branches = study.case, study.settings, study.network.branches
    if settings.unit_costs and not settings.project:
        return _estimated_costs(branches, settings.unit_costs, *_worst_of_years(study, growth_case))
    project, cost = settings.project or Project(), np.full(len(branches.label), np.nan)
    stated = own_costs(case, project) | {k: upgrade.cost for k, upgrade in listed_upgrades(case, project).items()}
    cost[list(stated)] = list(stated.values())
    if project.cost is None:
        return cost
    overload, _ = _worst_of_years(study, growth_case)
    if (sharing := (overload > 0) & np.isnan(cost) & (branches.length_km != 0)).any():
        length_km = branches.length_km[sharing]
        length_km = np.ones(len(length_km)) if np.isnan(length_km).any() else length_km
        cost[sharing] = allocated_cost(project.cost, overload[sharing], length_km)
    return cost


def _estimated_costs(branches: Branches, unit_costs: UnitCosts, overload: FloatArray, peak_a: FloatArray) -> FloatArray:
    """An overloaded line is rebuilt over its length, and a transformer is replaced by one that carries its peak."""
    estimate = np.where(
        np.char.startswith(branches.label, "trafo:"),
        peak_a * branches.mva_per_a * (unit_costs.trafo_per_mva or 0.0),
        branches.length_km * (unit_costs.line_per_km or 0.0),
    )
    return np.where((overload > 0) & (estimate > 0), estimate, np.nan)


def _peak_overloads(context: Context) -> tuple[Members, FloatArray]:
    """Return the conductors of the overloaded branches, and the largest overload of each in amps."""
    scan, every = context.result("scan"), context.network.conductors
    conductors, at = every.of_owners(context.overloaded_branches)
    if "max_overload_a" in scan:
        return conductors, by_member(every, scan, "max_overload_a")[at]
    rating_a = context.network.branches.ampacity_a[every.owner[at]]
    return conductors, np.maximum(by_member(every, scan, "peak_current_a")[at] - rating_a, 0.0)


def _measured(context: Context, conductors: Members, amps: FloatArray) -> FloatArray:
    """Return amps above the rating of each conductor of the overloaded branches, in the measure of the study."""
    if context.settings.overload_measure == "amps":
        return amps
    rating_a = context.result("scan").ampacity_a.to_numpy()[context.overloaded_branches]
    return squared_amps(amps, rating_a[conductors.owner])


def _prices(context: Context, capital: FloatArray) -> Arrays:
    """Return one year's variables. A branch's cost falls on its conductors by their peak overloads.

    It buys the amps of its listed or designed upgrade, or else just those that the year's overload needs.
    """
    scan, settings, over = context.result("scan"), context.settings, context.overloaded_branches
    every, (conductors, excess_a) = context.network.conductors, _peak_overloads(context)
    branch, weight = over[conductors.owner], _measured(context, conductors, excess_a)
    cost = np.nan_to_num(capital[branch]) * weight / conductors.total(weight)[conductors.owner]
    added_a = np.where(np.isnan(capital[branch]), 0.0, excess_a)
    upgrades = listed_upgrades(context.case, settings.project or Project())
    sized = {k: added_amps(context.case, k, upgrade) for k, upgrade in upgrades.items() if k in over}
    for position, amps in (context.design.added_a() if context.design else sized).items():
        added_a[(branch == position) & (excess_a > 0) & np.isfinite(capital[branch])] = amps
    hours = by_member(every, scan, "hours_overloaded")[every.of_owners(over)[1]].astype(float)
    covered, mcc = added_a > 0, np.zeros(len(hours))
    mcc[covered] = marginal_cost_of_capacity(
        cost[covered],
        _measured(context, conductors, added_a)[covered],
        _hours_a_year(context, hours)[covered],
        settings.annual_share,
    )
    return {
        **stored_form(conductors, "mcc", mcc, conductors.total),
        **stored_form(conductors, "hours_overloaded", hours, lambda _: scan.hours_overloaded.to_numpy()[over]),
        **stored_form(conductors, "max_overload_a", excess_a, conductors.worst),
        **stored_form(conductors, "allocated_cost", cost, conductors.total),
        **stored_form(conductors, "added_ampacity_a", added_a, conductors.worst),
        **({} if context.voltage_cost is None else _voltage_prices(context, context.voltage_cost)),
    }


def _voltage_prices(context: Context, cost: float) -> Arrays:
    _, sites, bus_hours, hours, largest, priced, priced_hours = _violations(context)
    price = np.zeros(len(hours))
    if priced.any():
        price[priced] = voltage_price(cost, largest[priced], priced_hours, context.settings.annual_share)
    return {
        **stored_form(sites, "voltage_mcc", price, sites.total),
        **stored_form(sites, "hours_violated", hours, lambda _: bus_hours),
        **stored_form(sites, "max_violation_pu", largest, sites.worst),
    }


def annual_wires_cost(context: Context, mcc: xr.Dataset) -> float:
    """Return α times the cost of the parts of the project that one year needs."""
    voltage_cost = (context.voltage_cost or 0.0) * bool(len(context.violated_hours))
    return context.settings.annual_share * (float(mcc.allocated_cost.sum()) + voltage_cost)


def describe(context: Context, mcc: xr.Dataset) -> MccFigures:
    annual, uncovered = annual_wires_cost(context, mcc), mcc.branch.to_numpy()[mcc.added_ampacity_a.to_numpy() == 0]
    design, basis = context.design, "project" if context.settings.project else "estimated"
    stated = np.nansum(mcc.capital_cost[0] if "capital_cost" in mcc else mcc.allocated_cost)
    warnings = [] if design else [*_upgrade_warnings(context, mcc), *_sharing_warnings(context)]
    warnings += _voltage_warnings(context, mcc)
    if len(uncovered) and not design:  # the design has said what those need
        warnings.append(
            f"The project does not cover the overload of {listing(uncovered)}, so it has no price, though "
            "DER is still bought to relieve it. List it under project.upgrades."
        )
    return MccFigures(
        project_cost=(design.cost if design else float(stated) + (context.voltage_cost or 0.0)) or None,
        annual_wires_cost=annual,
        cost_basis="designed" if design and design.cost else basis if annual else "",
        uncovered_branches=uncovered.tolist(),
        hours_violated=None if context.voltage_cost is None else len(context.violated_hours),
        warnings=warnings,
    )


def _upgrade_warnings(context: Context, mcc: xr.Dataset) -> Iterator[str]:
    added_a, overload_a = mcc.added_ampacity_a.to_numpy(), mcc.max_overload_a.to_numpy()
    for row in np.flatnonzero((added_a > 0) & (added_a < overload_a)):
        yield (
            f"The upgrade of {mcc.branch.to_numpy()[row]} adds {added_a[row]:.4g} A, less than its overload of "
            f"{overload_a[row]:.1f} A. The wires would not cure it, so their cost is understated."
        )
    case, project = context.case, context.settings.project or Project()
    upgrades = listed_upgrades(case, project)
    idle = [upgrade.branch for upgrade in project.upgrades if case.islands == 1 and upgrade not in upgrades.values()]
    if not context.settings.has_horizon:  # or a later year may need it
        idle += [upgrade.branch for k, upgrade in upgrades.items() if k not in context.overloaded_branches]
    if idle:
        yield f"{listing(idle)} never overloads here, so its upgrade is left out of the wires cost."


def _sharing_warnings(context: Context) -> Iterator[str]:
    project, branches = context.settings.project or Project(), context.network.branches
    if project.cost is None or not len(context.overloaded_branches):
        return
    sharing = np.isfinite(_capital_by_case(context)[0])
    sharing[list(costed_alone(context.case, project))] = False
    unknown = branches.label[sharing][np.isnan(branches.length_km[sharing])]
    if not sharing.any() and not project.cost_by_asset:
        yield "No overloaded line is left to share project.cost, so it is left out of the wires cost."
    elif len(unknown) and sharing.sum() > 1 and not context.case.figures.no_network:
        yield f"{listing(unknown)} has no length, so project.cost is shared by overload alone."


def _voltage_warnings(context: Context, mcc: xr.Dataset) -> Iterator[str]:
    cost, violated = context.voltage_cost, len(context.violated_hours)
    if cost is not None and not violated and not context.settings.has_horizon:
        yield "No voltage limit is violated, so project.voltage_cost is left out of the wires cost."
    elif cost and violated and not mcc.voltage_mcc.to_numpy().any():
        yield (
            "Only buses with no load and no generator are outside their voltage limits, so the violation has no "
            "price, though DER is still bought to cure it. Check the limits of those buses."
        )
