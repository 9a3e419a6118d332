"""What `decision.zarr` holds, and the plans of one growth case written into it."""

from enum import IntEnum
from typing import Any

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.optimisation.problem import MW, MWH, SITES, Option, Plan, Shortfall
from models.optimisation.search import GAP
from tasks.stages.decide.planner import Comparison, ScenarioPlanner
from tasks.stages.decide.years import Years, rates
from tasks.stages.value.projects import DerProject, term_values
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable
from tasks.study.decisions import Finding

Values = dict[str, Any]  # by variable


class Outcome(IntEnum):
    """What meets a year's need."""

    NO_NEED = 1
    CLEARED = 2
    NO_DER_COSTS = 3
    DER_FALLS_SHORT = 4
    NEEDS_COST = 5
    UPGRADE_TOO_SMALL = 6
    INCOMPLETE = 7
    NOT_REACHED = 8  # the wires carry it


BY_YEAR, BY_RESOURCE, BY_SCENARIO = ("scenario", "year"), ("scenario", "resource"), ("scenario",)
PAYERS, PAYMENTS = ("plan", "wires plan"), ("wires", "DER capital", "DER running")
VARIABLES = {
    "deferral_value": Variable(("year",), "$/year", "yearly cost of the parts that the wires plan has built"),
    "uncured_branch": Variable(
        ("year",), "1", "position in scan.zarr of the worst branch that the project leaves; -1", "int32"
    ),
    "uncosted_branches": Variable(("year",), "1", "number of overloaded branches that have no cost", "int32"),
    "uncosted_voltage": Variable(("year",), "1", "1 if a voltage is outside its limits, and has no cost", "int8"),
    "need_mwh": Variable(("year",), "MWh/year", "real energy that the year's needs call for"),
    "discount_factor": Variable(("year",), "1", "present value of a payment in the year"),
    "firm_kw": Variable(BY_YEAR, "kW", "least always-available real power that clears the need"),
    "real_der_cost": Variable(BY_YEAR, "$/year", "yearly cost of the plan's DER"),
    "built_cost": Variable(BY_YEAR, "$/year", "yearly cost of the parts that the plan has built"),
    "net_benefit": Variable(BY_YEAR, "$", "present saving through the year; the last includes what is owed after it"),
    "outcome": Variable(BY_YEAR, "1", "what meets the year's need", "int8", Outcome),
    "proven": Variable(BY_YEAR, "1", "1 if the plan is within 1% of the lower bound", "int8"),
    "fell_back": Variable(BY_YEAR, "1", "1 if HiGHS solved what was too large for Gurobi's licence", "int8"),
    "unmet_kw": Variable(BY_YEAR, "kW", "about the most that is lacking where DER falls short"),
    "unmet_limit": Variable(BY_YEAR, "1", "its limit: conductors, then lower and upper voltages of sites", "int32"),
    "unmet_hour": Variable(BY_YEAR, "1", "position of its hour in scan.zarr", "int32"),
    "unbridged_hours": Variable(BY_YEAR, "h", "hours that both plans leave in need before the lead time", "int32"),
    "present_cost": Variable(BY_SCENARIO, "$", "present cost of the plan"),
    "wires_present_cost": Variable(BY_SCENARIO, "$", "present cost of the wires plan"),
    "lower_bound": Variable(BY_SCENARIO, "$", "present cost below which there is no plan"),
    "wires_lower_bound": Variable(BY_SCENARIO, "$", "the same for plans that build what the wires plan does"),
    "gap": Variable(BY_SCENARIO, "1", "1 - lower_bound / present_cost"),
    "cash_flow": Variable((*BY_YEAR, "payer", "payment"), "$", "what is paid in the year, at its own prices"),
    "owed_after": Variable(("scenario", "payer"), "$", "present value of what is owed after the last year"),
    "finding": Variable(BY_SCENARIO, "1", "the verdict, if DER has costs; else 0", "int8", Finding),
    "der_only_cost": Variable(BY_SCENARIO, "$/year", "where wires win, the cost of DER in place of their first year"),
}
OF_PARTS = {
    "need_year": Variable(("part",), "1", "first year in which the part is needed; 0 for none", "int32"),
    "wires_year": Variable(("part",), "1", "its first year in the wires plan; 0 for none", "int32"),
    "lead_years": Variable(("part",), "1", "years from its order to its service", "int32"),
    "part_capital": Variable(("part",), "$", "its capital cost, at the first year's prices"),
    "in_service_year": Variable(("scenario", "part"), "1", "its first year in the plan; 0 for none", "int32"),
    "part_present_cost": Variable(("scenario", "part"), "$", "present cost of its years in the plan"),
    "built": Variable((*BY_YEAR, "part"), "1", "1 if the plan has built the part", "int8"),
}
AT_NODES = (*BY_YEAR, "resource", "node")
OF_RESOURCES = {
    "size_kw": Variable(AT_NODES, "kW", "size of the plan's DER"),
    "size_kwh": Variable(AT_NODES, "kWh", "energy that it can deliver"),
    "break_even": Variable(BY_RESOURCE, "$/kW/year", "cost below which the resource alone beats the wires"),
    "alone_kw": Variable(BY_RESOURCE, "kW", "size at which the resource alone stands in for the wires' first year"),
    "alone_kwh": Variable(BY_RESOURCE, "kWh", "energy that it can deliver at that size"),
    "alone_cost": Variable(BY_RESOURCE, "$/year", "its cost at that size"),
    "alone_estimated": Variable(BY_RESOURCE, "1", "1 if it is sized on the worst and on average days only", "int8"),
}
OF_PURCHASES = {
    "bought_kw": Variable(AT_NODES, "kW", "size that is bought or hired in the year"),
    "bought_kwh": Variable(AT_NODES, "kWh", "energy that it can deliver"),
    "bought_capital": Variable(AT_NODES, "$", "its capital cost before any credit, at the first year's prices"),
    "bought_present_cost": Variable(AT_NODES, "$", "present cost of its whole life, with its energy"),
}
OF_BIDS = {
    "accepted_kw": Variable((*BY_YEAR, "bid"), "kW", "how much of the bid is under contract"),
    "signed_kw": Variable((*BY_YEAR, "bid"), "kW", "size of the contract that begins in the year"),
    "signed_present_cost": Variable((*BY_YEAR, "bid"), "$", "present cost of its whole term, with its energy"),
    "bid_payment": Variable((*BY_YEAR, "bid"), "$/year", "what is paid in the year, at the bid's own prices"),
    "bid_value": Variable(("bid",), "$/year", "worth of the whole bid at its node's LMVs, levelized over its term"),
}


def _first_year(years: Years, holds: BoolArray) -> IntArray:
    """Return the first year along the last axis that is true, or 0."""
    return holds.any(axis=-1) * (years.study.years[0].year + holds.argmax(axis=-1))


def of_years(years: Years, case: int) -> Values:
    """Return the variables that no scenario changes."""
    parts, overload_a, settings = years.parts, years.scanned.overload_a[case], years.study.settings
    uncosted = (overload_a > 0) & ~parts.branches.any(axis=0)
    left_a = np.where(uncosted.any(axis=1, keepdims=True), overload_a * uncosted, overload_a - parts.added_a)
    return {
        "deferral_value": years.deferral_value[case],
        "need_mwh": [years.need_mwh(case, year) for year in range(len(overload_a))],
        "discount_factor": (1 + rates(settings).discount) ** -np.arange(len(overload_a)),
        "uncured_branch": np.where(left_a.max(axis=1) > 0, left_a.argmax(axis=1), -1),
        "uncosted_branches": uncosted.sum(axis=1),
        "uncosted_voltage": years.scanned.off_voltage[case] & (not parts.cures_voltage),
        "need_year": _first_year(years, years.needed[case]),
        "wires_year": _first_year(years, years.wires[case]),
        "lead_years": parts.lead_years,
        "part_capital": parts.capital[case],
    }


def of_scenario(planner: ScenarioPlanner, case: int) -> Values:
    """Return the variables of one scenario. Raises SolverFailure."""
    years, count = planner.years, planner.years.in_need.shape[1]
    firms = [planner.firm(case, year) for year in range(count)]
    outcome = np.where(years.in_need[case], Outcome.NEEDS_COST, Outcome.NO_NEED)
    values: Values = {"firm_kw": np.array([1e3 * firm.mw for firm in firms]), "outcome": outcome}
    short = {year: firm.shortfall for year, firm in enumerate(firms) if firm.shortfall}
    if years.in_need[case].any():
        values |= _alone(planner, case)
    if (needed := years.needed[case].any(axis=0)).any() or (planner.options and not years.in_need[case].any()):
        comparison = planner.compare(case)
        values |= _plans(planner, comparison)
        plan = comparison.best.plan
        outcome[needed] = Outcome.NOT_REACHED if planner.options else Outcome.NO_DER_COSTS
        outcome[needed & (years.scanned.overload_a[case] > years.parts.added_a).any(axis=1)] = Outcome.UPGRADE_TOO_SMALL
        if planner.options:
            outcome[(years.needed[case] & ~plan.built).any(axis=0)] = Outcome.CLEARED
            values["der_only_cost"], short = _end_of_deferral(planner, case, plan)
        short |= plan.shortfalls if planner.options else {}
    outcome[list(short)] = Outcome.DER_FALLS_SHORT
    nothing = Shortfall(-1, -1, np.nan, 0, ())
    limit, hour, mw = np.transpose([short.get(year, nothing)[:3] for year in range(count)])
    return values | {"unmet_limit": limit, "unmet_hour": hour, "unmet_kw": 1e3 * mw}


def _end_of_deferral(planner: ScenarioPlanner, case: int, plan: Plan) -> tuple[float, dict[int, Shortfall]]:
    """Try DER in place of the dearest part that is put off, in the year that it comes; or in place of all of them."""
    years, wires = planner.years, planner.years.wires[case]
    if (put_off := (wires & ~plan.built).any(axis=1)).any():
        part = int(np.argmax(np.where(put_off, years.yearly_cost[case], -1.0)))
        year = int(plan.built[part].argmax())
        built, is_built = plan.built[:, year] & (np.arange(len(wires)) != part), plan.built[part].any()
        result = planner.for_one_year(case, year, planner.options, built) if is_built else None
        return np.nan, {year: result.plan.shortfalls[0]} if result and result.plan.shortfalls else {}
    if not wires.any():
        return np.nan, {}
    year = years.first_to_weigh(case)
    alone = planner.for_one_year(case, year, planner.options, np.zeros(len(wires), bool)).plan
    return (np.nan, {year: alone.shortfalls[0]}) if alone.shortfalls else (alone.cost, {})


def _plans(planner: ScenarioPlanner, comparison: Comparison) -> Values:
    wires, best = comparison
    plan, problem, settings = best.plan, best.plan.problem, planner.settings
    has_rate = problem.years == 1 or settings.discount_rate is not None
    cash_flow = np.array([plan.payments.T, wires.plan.payments.T])
    paid = cash_flow.sum(axis=2) @ (1 + problem.rates.discount) ** -problem.year
    values = {
        "cash_flow": cash_flow.swapaxes(0, 1),
        "owed_after": np.where(has_rate, ([plan.cost, wires.plan.cost] - paid).round(6), np.nan),
        "wires_present_cost": np.where(has_rate, wires.plan.cost, np.nan),
        "unbridged_hours": np.array(
            [each.hours if (each := plan.shortfalls.get(t)) else 0 for t in range(problem.years)]
        ),
        "in_service_year": _first_year(planner.years, plan.built),
        "part_present_cost": np.where(has_rate, (problem.wires * plan.built) @ problem.discounting(), np.nan),
        "built": plan.built.T,
    }
    if not planner.options:
        return values

    def yearly(each: Plan) -> tuple[FloatArray, FloatArray]:
        return each.yearly_costs.sum(axis=0), each.payments[0]

    net_benefit = problem.rates.net_benefit(np.sum(yearly(wires.plan), axis=0) - np.sum(yearly(plan), axis=0))
    net_benefit[-1] = wires.plan.cost - plan.cost
    values |= dict(zip(("real_der_cost", "built_cost"), yearly(plan), strict=True))
    figures = {
        "net_benefit": net_benefit,
        "present_cost": plan.cost,
        "lower_bound": min(best.bound, plan.cost),
        "wires_lower_bound": min(wires.bound, wires.plan.cost),
        "gap": best.gap,
        "finding": comparison.finding,
        "proven": best.gap <= GAP,
        "fell_back": settings.engine == "gurobi" and best.solver != "gurobi",
    }
    return values | {name: np.asarray(value) for name, value in figures.items()} | _purchases(planner, plan)


def _purchases(planner: ScenarioPlanner, plan: Plan) -> Values:
    sizes = np.array([*plan.held[:SITES], *plan.bought, plan.purchase_costs, plan.yearly_costs])
    values: Values = {}
    if planner.resources:
        mw, mwh, *bought, present, _ = np.array([plan.by_bus(each, sizes) for each in planner.resources]).transpose(
            1, 3, 0, 2
        )
        costs = [planner.settings.resources[option.name].cost for option in planner.resources]
        capital = [
            [1e3 * cost.per_kw, 1e3 * cost.per_kwh, cost.fixed] if cost and not cost.redeploy else [0, 0, 0]
            for cost in costs
        ]
        values |= {"size_kw": 1e3 * mw, "size_kwh": 1e3 * mwh, "bought_present_cost": present}
        values |= {"bought_kw": 1e3 * bought[MW], "bought_kwh": 1e3 * bought[MWH]}
        values["bought_capital"] = np.einsum("syrn,rs->yrn", bought, capital)
    if planner.bids:
        by_bid = sizes.swapaxes(1, 2) @ np.reshape(
            [unit.option is bid for unit in plan.units for bid in planner.bids], (len(plan.units), len(planner.bids))
        )
        mw, _, signed, _, _, present, payment = by_bid
        values |= {
            "accepted_kw": 1e3 * mw,
            "signed_kw": 1e3 * signed,
            "signed_present_cost": present,
            "bid_payment": payment,
        }
    return values


def _alone(planner: ScenarioPlanner, case: int) -> Values:
    """Size each resource alone: one with a cost for its least cost, and any other for its least kW."""
    years, figures = planner.years, np.full((4, len(planner.resources)), np.nan)
    estimated = np.zeros(len(planner.resources), bool)
    year, none_built = years.first_to_weigh(case), np.zeros(len(years.parts.labels), bool)
    for column, option in enumerate(planner.resources):
        result = planner.for_one_year(case, year, (option,), none_built)
        plan, estimated[column] = result.plan, not result.is_replayed
        if plan.held[MW].any() and not plan.shortfalls:
            kw, kwh = 1e3 * plan.held[:SITES].sum(axis=(1, 2))
            value = years.deferral_value[case, year] or np.nan
            figures[:, column] = value / kw, kw, kwh, plan.cost if option in planner.options else np.nan
    return dict(zip(("break_even", "alone_kw", "alone_kwh", "alone_cost"), figures, strict=True)) | {
        "alone_estimated": estimated
    }


def bid_values(study: Context, bids: list[Option], case: int) -> FloatArray:
    """Return their $/year at the LMVs, levelized over the first term in which each could be of use."""
    projects = [
        DerProject(bid.resource, int(bid.most_mw.argmax()), 1e3 * float(bid.most_mw.sum()), bid.load_share, bid.phase)
        for bid in bids
    ]
    return term_values(study, list(study.futures)[case], projects, [(bid.first_year, int(bid.life)) for bid in bids])


def write(out: Arrays, values: Values, at: tuple[int, ...], prefix: str = "") -> None:
    for name, value in values.items():
        if prefix + name in out:
            out[prefix + name][at or ...] = value
