"""Several growth cases: the answer of each, what is expected over them, and the worth of waiting to learn which."""

from itertools import combinations

import numpy as np
import xarray as xr

from models.arrays import FloatArray
from models.planning.waiting import Tree
from tasks.stages.decide.course import Course, Decider, Outcome
from tasks.stages.decide.verdict import decision, known
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord
from tasks.study.decisions import Decision, Waiting

PREFIX = "case_"
PLANS = ("in_time", "fixed", "wait")
OVER_CASES = {
    "probability": Variable(("case",), "1", "probability of the case"),
    "expected_net_benefit": Variable(("scenario",), "$", "mean of the cases' net benefits, by their probabilities"),
    "worth_of_waiting": Variable(("scenario",), "$", "expected cost of the best fixed date, less that of waiting"),
    "waiting_break_even": Variable(("scenario",), "$/kW/year", "price below which waiting beats wires in time"),
    "plan_cost": Variable(("scenario", "plan"), "$", "expected present cost of DER and wires"),
    "plan_in_service": Variable(("scenario", "plan", "case"), "1", "first year of the wires; 0 for none", "int32"),
}


def coords(context: Context) -> dict[str, xr.Variable]:
    found = {"case": label_coord("case", list(context.futures), "growth case, the main one first")}
    return found | ({"plan": label_coord("plan", PLANS, "way to order the wires")} if is_weighed(context) else {})


def is_weighed(context: Context) -> bool:
    return len(cases := context.settings.cases) > 1 and None not in cases.values()


def variables(context: Context, own: dict[str, Variable]) -> dict[str, Variable]:
    """`own` hold the main case. Each is repeated for every case."""
    by_case = {PREFIX + name: one._replace(dims=("case", *one.dims)) for name, one in own.items()}
    return by_case | (OVER_CASES if is_weighed(context) else {})


def case_known_in(context: Context) -> int:
    """Unless the horizon says, the planner knows the case once a year has passed that tells it from every other."""
    first, horizon = context.years[0].year, context.settings.horizon
    if horizon and horizon.case_known_in:
        return max(horizon.case_known_in, first)
    possible = [years for name, years in context.futures.items() if context.settings.cases[name] != 0]
    told_apart = (
        next((one.year + 1 for one, other in zip(*pair, strict=True) if one.variant is not other.variant), first)
        for pair in combinations(possible, 2)
    )
    return max(told_apart, default=first)


def write_weighed(out: Arrays, row: int, decider: Decider, courses: list[Course]) -> None:
    context = decider.study
    probability = out["probability"][:] = np.array(list(context.settings.cases.values()), float)
    possible = probability > 0
    courses, first = [one for one, counts in zip(courses, possible, strict=True) if counts], context.years[0].year
    if not all(map(_is_settled, courses)):
        return
    if decider.costed:
        out["expected_net_benefit"][row] = probability[possible] @ [one.best for one in courses]
    if not (wires := np.array([_wires(one) for one in courses])).any():
        return
    rates, horizon = courses[0].rates, context.settings.horizon
    assert horizon
    der = np.array([(one.deferral_value - one.saving) / rates.inflated(len(one.years)) for one in courses])
    der = np.where(np.isnan(der), np.inf, der) if decider.costed else np.where(wires > 0, np.inf, 0.0)
    tree = Tree(probability[possible], wires, der, case_known_in(context) - first, horizon.lead_years, rates)
    plans, in_service = (tree.in_time, tree.fixed, tree.wait), np.zeros((len(PLANS), len(probability)), np.int32)
    in_service[:, possible] = [np.where(plan.in_service < tree.years, first + plan.in_service, 0) for plan in plans]
    cost = np.array([plan.cost for plan in plans])
    out["plan_cost"][row], out["plan_in_service"][row] = np.where(np.isfinite(cost), cost, np.nan), in_service
    out["waiting_break_even"][row] = tree.break_even(np.array([_firm_kw(decider, one) for one in courses]))
    if decider.costed or np.isfinite(tree.wait.cost):
        out["worth_of_waiting"][row] = tree.worth_of_waiting


def _is_settled(course: Course) -> bool:
    """Whether its first year of need has an answer and a cost."""
    first = next((step.outcome for step in course.steps if step.outcome is not Outcome.NO_NEED), None)
    return first not in (Outcome.NEEDS_COST, Outcome.UPGRADE_TOO_SMALL, Outcome.INCOMPLETE)


def _wires(course: Course) -> FloatArray:
    """A later need that has no cost ends deferral, and adds the same to every plan: the year before stands in."""
    found = [0.0]
    for year in course.years:
        found.append(found[-1] if np.isnan(year.deferral_value) else year.deferral_value)
    return np.array(found[1:])


def _firm_kw(decider: Decider, course: Course) -> FloatArray:
    kw = np.array([1e3 * firm.total_mw if (firm := decider.firm(year)) else np.nan for year in course.years])
    return np.where(np.isnan(kw), np.inf, kw)


def by_case(stored: xr.Dataset) -> xr.Dataset:
    """The variables of all cases, under the names that the main case has."""
    names = {name: str(name).removeprefix(PREFIX) for name in stored.data_vars if str(name).startswith(PREFIX)}
    return stored[list(names)].rename(names)


def decisions(context: Context, stored: xr.Dataset) -> dict[str, dict[str, Decision]]:
    """By case and scenario."""
    stored = by_case(stored)
    return {
        case: {name: decision(context, stored.sel(case=case, scenario=name)) for name in context.settings.scenarios}
        for case in context.futures
    }


def waiting(context: Context, stored: xr.Dataset) -> Waiting:
    """`stored` is the cube at one scenario."""
    in_need = (stored.case_outcome != Outcome.NO_NEED).any("year").to_numpy()
    return Waiting(
        case_known_in=case_known_in(context),
        probability_of_need=float(stored.probability.to_numpy() @ in_need),
        expected_net_benefit=known(float(stored.expected_net_benefit)),
        worth_of_waiting=known(float(stored.worth_of_waiting)),
        waiting_break_even=known(float(stored.waiting_break_even)),
    )
