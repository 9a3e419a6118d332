"""Several growth cases: the answer of each, what is expected over them, and the worth of waiting to learn which."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import xarray as xr

from models.arrays import BoolArray
from models.optimisation.plans import least_cost_plan, wires_plan
from models.optimisation.problem import Plan, Problem
from models.solvers.failure import SolverFailure
from tasks.stages.decide.cube import Outcome
from tasks.stages.decide.planner import SAME, ScenarioPlanner
from tasks.stages.decide.verdict import decision, known
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord
from tasks.study.decisions import Decision, Waiting

PREFIX = "case_"
PLANS = ("in_time", "fixed", "wait", "best")
OVER_CASES = {
    "probability": Variable(("case",), "1", "probability of the case"),
    "expected_net_benefit": Variable(("scenario",), "$", "mean of the cases' net benefits, by their probabilities"),
    "worth_of_waiting": Variable(("scenario",), "$", "expected cost of the best fixed dates, less the best plan's"),
    "waiting_break_even": Variable(("scenario",), "$/kW/year", "price below which waiting beats wires in time"),
    "plan_cost": Variable(("scenario", "plan"), "$", "expected present cost of DER and wires"),
    "plan_in_service": Variable(
        ("scenario", "plan", "case"), "1", "first year of the dearest part; 0 for none", "int32"
    ),
}


def coords(context: Context) -> dict[str, xr.Variable]:
    cases = {"case": label_coord("case", list(context.futures), "growth case, the main one first")}
    return cases | ({"plan": label_coord("plan", PLANS, "way to order the wires")} if is_weighed(context) else {})


def is_weighed(context: Context) -> bool:
    return len(cases := context.settings.cases) > 1 and None not in cases.values()


def variables(context: Context, of_main: dict[str, Variable]) -> dict[str, Variable]:
    """Repeat the main case's variables for every case."""
    by_case = {PREFIX + name: variable._replace(dims=("case", *variable.dims)) for name, variable in of_main.items()}
    return by_case | (OVER_CASES if is_weighed(context) else {})


def case_known_in(context: Context) -> int:
    """Return the year that the horizon states, or else the one after the first that tells all cases apart."""
    first, horizon = context.years[0].year, context.settings.horizon
    if horizon and horizon.case_known_in:
        return max(horizon.case_known_in, first)
    possible = [years for name, years in context.futures.items() if context.settings.cases[name] != 0]
    told_apart = (
        next((year.year + 1 for year, other in zip(*pair, strict=True) if year.variant is not other.variant), first)
        for pair in combinations(possible, 2)
    )
    return max(told_apart, default=first)


def weighed(planner: ScenarioPlanner, arrays: Arrays, row: int) -> dict[str, np.ndarray]:
    """Return one scenario's figures over all cases, whose own are in `arrays` already."""
    years, study = planner.years, planner.years.study
    probability = np.array(list(study.settings.cases.values()), float)
    cases, first = np.flatnonzero(probability > 0).tolist(), study.years[0].year
    if (arrays["case_outcome"][cases, row] == Outcome.INCOMPLETE).any() or study.settings.discount_rate is None:
        return {}
    values = {"expected_net_benefit": probability[cases] @ arrays["case_net_benefit"][cases, row, -1]}
    if not years.wires[cases].any():
        return values
    in_time = np.tile(years.wires[cases].any(axis=0), (len(cases), 1, 1))
    known = case_known_in(study) - first
    problem = replace(planner.problem(cases, in_time), probability=tuple(probability[cases]), known=known)
    informed = np.arange(problem.years) >= (known + years.parts.lead_years)[:, None]
    as_needed = np.hstack(list(years.wires[cases] & informed))
    try:
        plans = _plans(problem, known + years.parts.lead_years, as_needed)
    except SolverFailure:
        return values
    cost = np.array([plan.cost if plan else np.nan for plan in plans])
    dearest = np.argmax(years.yearly_cost.max(axis=0) * in_time[0].any(axis=1))
    in_service = np.zeros((len(PLANS), len(probability)), np.int32)
    for dates, plan in zip(in_service, plans, strict=True):
        built = plan.built[dearest].reshape(len(cases), -1) if plan else in_time[:, 0] & False
        dates[cases] = built.any(axis=1) * (first + built.argmax(axis=1))
    # Waiting needs firm DER from the first year that wires could serve, and for the worst case until it is known.
    firm_kw = np.nan_to_num(arrays["case_firm_kw"][cases, row], nan=np.inf)
    firm_kw[:, :known] = firm_kw[:, :known].max(axis=0)
    kw_years = np.where((in_time[0] & ~informed).any(axis=0), firm_kw, 0.0).ravel() @ problem.discounting()
    saved = (problem.wires * (problem.built[1] & ~as_needed)).sum(axis=0) @ problem.discounting()
    worth = cost[1] - cost[3] if planner.options or plans[2] else np.nan
    return values | {
        "plan_cost": cost,
        "plan_in_service": in_service,
        "waiting_break_even": np.array(saved / kw_years if 0 < kw_years < np.inf else np.nan),
        "worth_of_waiting": np.where(worth <= SAME * cost[1], 0.0, worth),
    }


def _plans(problem: Problem, informed: np.ndarray, as_needed: BoolArray) -> list[Plan | None]:
    """Return each of PLANS, or None where DER cannot bridge its years. `informed` is by part."""
    in_time = wires_plan(problem, problem.built[1]).plan
    if not problem.options:
        waits = all(
            len(need.left(as_needed[:, t] | ~problem.built[1, :, t]).limit) == 0 for t, need in enumerate(problem.needs)
        )
        wait = wires_plan(problem, as_needed).plan if waits else None
        return [in_time, in_time, wait, wait or in_time]
    every_year = np.full(len(informed), problem.years)
    fixed = least_cost_plan(replace(problem, ordered_blind=every_year), in_time).plan
    best = least_cost_plan(replace(problem, ordered_blind=informed), in_time).plan
    later = problem.built & (problem.year >= informed[:, None])
    wait = best if (best.built <= later[1]).all() else least_cost_plan(problem, in_time, later[1]).plan
    is_clear = wait.shortfalls == in_time.shortfalls
    return [
        in_time,
        fixed,
        wait if is_clear else None,
        min(best, fixed, *[wait] * is_clear, key=lambda plan: plan.cost),
    ]


def by_case(stored: xr.Dataset) -> xr.Dataset:
    """Return the variables of all cases, under the names that the main case has."""
    names = {name: str(name).removeprefix(PREFIX) for name in stored.data_vars if str(name).startswith(PREFIX)}
    return stored[list(names)].rename(names)


def decisions(context: Context, stored: xr.Dataset) -> dict[str, dict[str, Decision]]:
    """Return the decisions by case and scenario."""
    stored = by_case(stored)
    return {
        case: {name: decision(context, stored.sel(case=case, scenario=name)) for name in context.settings.scenarios}
        for case in context.futures
    }


def waiting(context: Context, stored: xr.Dataset) -> Waiting:
    """Return the worth of waiting, from the cube at one scenario."""
    in_need = (stored.case_outcome != Outcome.NO_NEED).any("year").to_numpy()
    return Waiting(
        case_known_in=case_known_in(context),
        probability_of_need=float(stored.probability.to_numpy() @ in_need),
        expected_net_benefit=known(float(stored.expected_net_benefit)),
        worth_of_waiting=known(float(stored.worth_of_waiting)),
        waiting_break_even=known(float(stored.waiting_break_even)),
    )
