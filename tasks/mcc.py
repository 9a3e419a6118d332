"""Stage `mcc`: the project's cost, laid on the branches that overload."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.errors import LmvError, listing
from models.mcc import allocated_cost, marginal_cost_of_capacity
from tasks.catalog.schema import Project, UnitCosts, Upgrade
from tasks.context import Context, Findings
from tasks.cubes import Arrays, Layout, Variable, branch_coords, in_currency
from tasks.ingest import Case
from tasks.references import find_branch

VARIABLES = {
    "mcc": Variable(("branch",), "$/A/h", "marginal cost of capacity"),
    "hours_overloaded": Variable(("branch",), "h", "hours above ampacity", "int64"),
    "max_overload_a": Variable(("branch",), "A", "largest current above ampacity"),
    "allocated_cost": Variable(("branch",), "$", "cost of the project that falls on the branch"),
    "added_ampacity_a": Variable(
        ("branch",), "A", "ampacity that the cost buys; 0 if the project leaves the branch out"
    ),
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


def layout(context: Context) -> Layout:
    return Layout(
        branch_coords(context.case.feeder, context.overloaded_branches),
        in_currency(VARIABLES, context.series.study.currency),
    )


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    hours, overload_a, cost, added_a, _ = _allocate(context)
    covered, mcc = added_a > 0, np.zeros(len(hours))
    mcc[covered] = marginal_cost_of_capacity(
        cost[covered], added_a[covered], hours[covered] / context.case.years, context.settings.annualization
    )
    for name, values in zip(VARIABLES, (mcc, hours, overload_a, cost, added_a), strict=True):
        out[name][:] = values


def describe(context: Context, mcc: xr.Dataset) -> Findings:
    allocation = _allocate(context)
    annual = context.settings.annualization * float(allocation.cost.sum())
    uncovered = mcc.branch.to_numpy()[allocation.added_a == 0].tolist()
    basis = "" if not annual else "estimated" if _is_estimated(context) else "project"
    return Findings(
        {"annual_wires_cost": annual, "cost_basis": basis, "uncovered_branches": uncovered}, allocation.warnings
    )


def _allocate(context: Context) -> _Allocation:
    case, scan, project = context.case, context.result("scan"), context.settings.project or Project()
    branches, over = case.feeder.branches, context.overloaded_branches
    label = branches.label[over]
    overload_a = (scan.peak_current_a.to_numpy() - branches.ampacity_a)[over]
    cost, added_a = np.zeros((2, len(over)))
    warnings = []

    upgrades = listed_upgrades(case, project)
    for row, position in enumerate(over):
        if upgrade := upgrades.get(position):
            cost[row], added_a[row] = upgrade.cost, upgrade.added_ampacity_a
            if added_a[row] < overload_a[row]:
                warnings.append(
                    f"The upgrade of {label[row]} adds {added_a[row]:g} A, less than its overload of "
                    f"{overload_a[row]:.1f} A. The wires would not cure it, so their cost is understated."
                )
    idle = [upgrade.branch for position, upgrade in upgrades.items() if position not in over]
    idle += [upgrade.branch for upgrade in project.upgrades if case.islands == 1 and upgrade not in upgrades.values()]
    if idle:
        warnings.append(f"{listing(idle)} never overloads here, so its upgrade is left out of the wires cost.")

    if _is_estimated(context):
        cost = _estimated_cost(case, over, overload_a, context.settings.unit_costs or UnitCosts())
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
            cost[sharing] = allocated_cost(project.cost, overload_a[sharing], length_km)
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


def _estimated_cost(case: Case, over: IntArray, overload_a: FloatArray, unit_costs: UnitCosts) -> FloatArray:
    """Each overloaded line is rebuilt over its length, and each transformer replaced by one that carries its peak."""
    branches = case.feeder.branches
    peak_mva = (branches.ampacity_a[over] + overload_a) * branches.mva_per_a[over]
    is_trafo = np.char.startswith(branches.label[over], "trafo:")
    return np.where(
        is_trafo,
        peak_mva * (unit_costs.trafo_per_mva or 0.0),
        np.nan_to_num(branches.length_km[over]) * (unit_costs.line_per_km or 0.0),
    )
