"""The wires plan, and the least-cost plan that is set against it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.arrays import BoolArray, FloatArray
from models.optimisation.least_cost import estimate, least_cost
from models.optimisation.problem import MW, DerUnit, Plan, Problem, Shortfall
from models.optimisation.search import BoundedPlan
from models.optimisation.sizing import Invest


def _model(problem: Problem, units: Sequence[DerUnit]) -> Invest:
    """Pyomo is loaded only once some DER has to be sized."""
    from models.optimisation.investment import CompiledInvestment

    return CompiledInvestment(problem, units)


def wires_plan(problem: Problem, built: BoolArray, bridging: bool = True) -> BoundedPlan:
    """Build the parts in these periods, and buy the DER that comes closest to bridging the years before."""
    problem = replace(problem, built=np.array([built, built]))
    left = {period: need.left(built[:, period]) for period, need in enumerate(problem.needs)}
    if problem.options and any(len(each.limit) for each in left.values()):
        return least_cost(problem, _model, bridging=True) if bridging else estimate(problem, _model)
    shortfalls = {
        period: Shortfall(int(each.limit[k]), int(each.column[k]), float(each.mw[k]), len(np.unique(each.column)), ())
        for period, each in left.items()
        for k in np.argsort(-each.mw, kind="stable")[:1]
    }
    nothing = np.zeros((3, 0, len(problem.needs)))
    plan = Plan(problem, (), nothing, nothing[MW], built, shortfalls)
    return BoundedPlan(plan, plan.cost)


def least_cost_plan(problem: Problem, wires: Plan, may_build: BoolArray | None = None) -> BoundedPlan:
    """Return the best plan. Through the last year that DER cannot bridge, it buys what the wires plan does."""
    alike = problem.year <= max((problem.year[period] for period in wires.shortfalls), default=-1)
    needs = [need.waiving(~problem.built[1, :, t]) if alike[t] else need for t, need in enumerate(problem.needs)]
    given = {option: wires.by_bus(option, wires.bought) * alike for option in problem.options}
    rest = replace(problem, needs=tuple(needs), given={option: each for option, each in given.items() if each.any()})
    rest = rest if may_build is None else replace(rest, built=problem.built & may_build)
    start = Plan(rest, wires.units, wires.bought, wires.delivered * ~alike, wires.built)
    result = least_cost(rest, _model, start if (wires.built <= rest.built[1]).all() else None)
    if result.plan.shortfalls:
        return result
    if result.plan is start:
        plan = wires
    else:
        delivered = result.plan.delivered + _bridging_mwh(wires, result.plan) * alike
        plan = replace(result.plan, problem=problem, delivered=delivered, shortfalls=wires.shortfalls)
    return result._replace(plan=plan, bound=result.bound + plan.cost - result.plan.cost)


def _bridging_mwh(wires: Plan, plan: Plan) -> FloatArray:
    """Return by (unit of the plan, period) its share of the energy that its option delivers in the wires plan."""
    mwh = np.zeros(plan.delivered.shape)
    for option in plan.problem.given:
        theirs, ours = ([unit.option is option for unit in each.units] for each in (wires, plan))
        held = plan.held[MW, ours]
        mwh[ours] = wires.delivered[theirs].sum(axis=0) * held / np.maximum(held.sum(axis=0), 1e-300)
    return mwh
