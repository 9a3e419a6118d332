"""What `decision.zarr` holds, and a course written into it."""

import numpy as np

from models.arrays import FloatArray
from models.resources.valuation import best_response
from models.sizing.cuts import Shortfall
from models.sizing.options import Option
from tasks.stages.decide.course import Course, Decider, Outcome
from tasks.stages.decide.years import Year
from tasks.stages.value.grid_prices import connected_prices
from tasks.stages.value.resources import priced_window, worth
from tasks.study.cubes import Arrays, Variable

BY_YEAR, BY_RESOURCE = ("scenario", "year"), ("scenario", "resource")
VARIABLES = {
    "deferral_value": Variable(("year",), "$/year", "worth of putting off the project for the year"),
    "uncured_branch": Variable(
        ("year",), "1", "position in scan.zarr of a branch that the project leaves; -1", "int32"
    ),
    "firm_kw": Variable(BY_YEAR, "kW", "least always-available real power that clears the need"),
    "real_der_cost": Variable(BY_YEAR, "$/year", "cost of the least-cost DER"),
    "built_cost": Variable(BY_YEAR, "$/year", "cost of the parts of the project that are built beside it"),
    "net_benefit": Variable(BY_YEAR, "$", "present value of deferring through the year"),
    "outcome": Variable(BY_YEAR, "1", "outcome of the year", "int8", Outcome),
    "proven": Variable(BY_YEAR, "1", "0 if the solver ran out of time, so that cheaper DER may exist", "int8"),
    "fell_back": Variable(BY_YEAR, "1", "1 if HiGHS solved what was too large for Gurobi's licence", "int8"),
    "unmet_kw": Variable(BY_YEAR, "kW", "about the most that is lacking where DER falls short"),
    "unmet_limit": Variable(BY_YEAR, "1", "its limit: conductors, then lower and upper voltages of sites", "int32"),
    "unmet_hour": Variable(BY_YEAR, "1", "position of its hour in scan.zarr", "int32"),
}
OF_RESOURCES = {
    "size_kw": Variable((*BY_YEAR, "resource", "node"), "kW", "size of the least-cost DER"),
    "size_kwh": Variable((*BY_YEAR, "resource", "node"), "kWh", "energy that it can deliver"),
    "break_even": Variable(BY_RESOURCE, "$/kW/year", "cost below which the resource alone beats the wires"),
    "alone_kw": Variable(BY_RESOURCE, "kW", "size at which the resource alone clears the first year of need"),
    "alone_kwh": Variable(BY_RESOURCE, "kWh", "energy that it can deliver at that size"),
    "alone_cost": Variable(BY_RESOURCE, "$/year", "its cost at that size"),
}
OF_BIDS = {
    "accepted_kw": Variable((*BY_YEAR, "bid"), "kW", "how much of the bid is taken"),
    "bid_payment": Variable((*BY_YEAR, "bid"), "$/year", "what is paid for that, at the bid's own prices"),
    "bid_value": Variable(("bid",), "$/year", "worth of the whole bid at its node's LMVs, without the energy part"),
}
OF_PARTS = {"built": Variable((*BY_YEAR, "part"), "1", "1 if the part is built beside the DER", "int8")}


def write_years(out: Arrays, course: Course) -> None:
    out["deferral_value"][:] = course.deferral_value
    out["uncured_branch"][:] = [[*year.gaps.uncovered, *year.gaps.outgrown, -1][0] for year in course.years]


def write_course(out: Arrays, row: int, decider: Decider, course: Course, part_labels: list[str]) -> None:
    plans, firms = [step.plan for step in course.steps], [decider.firm(year) for year in course.years]
    out["firm_kw"][row] = [1e3 * firm.total_mw if firm else np.nan for firm in firms]
    out["real_der_cost"][row], out["built_cost"][row] = course.der_cost, course.built_cost
    out["net_benefit"][row], out["outcome"][row] = course.net_benefit, [step.outcome for step in course.steps]
    out["proven"][row] = [not plan or plan.proven for plan in plans]
    out["fell_back"][row] = [bool(plan and plan.engine) for plan in plans]
    tried = [plan or (None if decider.costed else firm) for plan, firm in zip(plans, firms, strict=True)]
    limit, hour, mw = zip(*((one and one.shortfall) or Shortfall(-1, -1, np.nan) for one in tried), strict=True)
    out["unmet_limit"][row], out["unmet_hour"][row], out["unmet_kw"][row] = limit, hour, 1e3 * np.array(mw)
    if decider.resources:
        out["size_kw"][row], out["size_kwh"][row] = np.moveaxis(_sizes(course, decider.resources), 2, 0)
        _write_alone(out, row, decider, course)
    if decider.bids:
        out["accepted_kw"][row] = _sizes(course, decider.bids)[:, :, 0].sum(axis=2)
        paid = [[plan.cost_of(bid) if plan else np.nan for bid in decider.bids] for plan in plans]
        out["bid_payment"][row] = np.array(paid) * course.rates.inflated(len(plans))[:, None]
    if part_labels:
        out["built"][row] = [np.isin(part_labels, [part.label for part in one.built] if one else []) for one in plans]


def _sizes(course: Course, options: list[Option]) -> FloatArray:
    """By (year, option, [kW, kWh], bus); NaN in a year with no answer."""
    found = np.full((len(course.steps), len(options), 2, len(options[0].most_mw)), np.nan)
    for own, (_, plan) in zip(found, course.steps, strict=True):
        if plan and not plan.shortfall:
            own[:] = [1e3 * plan.sizes(option) for option in options]
    return found


def _write_alone(out: Arrays, row: int, decider: Decider, course: Course) -> None:
    """In the first year of need. A resource with a cost is sized for its least cost, and any other for its least kW."""
    found = np.full((4, len(decider.resources)), np.nan)
    first = next((t for t, year in enumerate(course.years) if year.in_need), None)
    for column, option in enumerate(decider.resources):
        if first is None or not course.years[first].solved:
            break
        if (plan := decider.plan(course.years[first], (option,))) and plan.holdings and not plan.shortfall:
            kw, kwh = 1e3 * plan.sizes(option).sum(axis=1)
            cost = plan.cost * course.rates.inflated(first + 1)[-1] if option in decider.costed else np.nan
            found[:, column] = course.deferral_value[first] / kw, kw, kwh, cost
    for name, values in zip(("break_even", "alone_kw", "alone_kwh", "alone_cost"), found, strict=True):
        out[name][row] = values


def bid_values(year: Year, bids: list[Option]) -> FloatArray:
    """At the LMVs of the study's own year. One that sheds load is paid for no more than its bus has."""
    study, found = year.study, np.zeros(len(bids))
    hours = priced_window(study)
    for number, bid in enumerate(bids if len(hours.hours) else ()):
        bus, connection = np.flatnonzero(bid.most_mw), study.case.connection(bid.load_share is not None, bid.phase)
        prices, mw = connected_prices(study.result("price"), bus, hours.hours, connection), float(bid.most_mw.sum())
        most = None if bid.load_share is None else bid.load_share * study.case.bus_loads(bus, hours.hours)[0] / mw
        found[number] = 1e3 * mw * worth(study, prices, best_response(bid.resource, hours, most)(prices)).sum()
    return found
