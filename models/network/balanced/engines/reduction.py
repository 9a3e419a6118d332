"""Opt3 on the part of the feeder that matters, grown until the rest is seen not to.

Most of a feeder has no limit that binds and no DER worth buying. Each such subtree is replaced by the load that
it draws, linear in the voltage above it. After a solve, the exact power flow shows any limit that was left out
and is broken, and the adjoint shows any DER that was left out and is worth more than its price. Those nodes are
added, until there are none.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from models.arrays import BoolArray, FloatArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem
from models.network.balanced.engines.conic_model import ConicModel
from models.network.balanced.feeder import Ends, Tree
from models.network.balanced.power_flow import Flows
from models.solvers.failure import SolverFailure

SMALL = 16  # nodes; such a feeder is solved whole
MAX_ROUNDS = 8
SPARE = 1.2  # the DER first offered, against the overload
BARGAIN = 1e-3  # DER left out may be worth this much more than its price, as a share of the mean price paid
AMPS, VOLTS = 2e-3, 2e-6  # how far a replay may pass a limit
NUDGE = 1.0001  # on the root voltage of a second power flow, which gives the slope of each subtree's load


def solve_by_growing(problem: DispatchProblem) -> Dispatch | None:
    """Solve on a reduced feeder. The whole is used for soft limits, exports and overvoltage, and if that fails."""
    pushed_up = problem.before.exporting[0] or (problem.before.v[:, 0] > problem.v_max + VOLTS).any()
    with suppress(SolverFailure):
        if problem.is_plain and not pushed_up and problem.feeder.size > SMALL and (dispatch := _grow(problem)):
            return dispatch
    return ConicModel(problem).solve()


def _grow(problem: DispatchProblem) -> Dispatch | None:
    wanted, der, root_v = _first_guess(problem), np.zeros_like(problem.demand), problem.before.v[0, 0]
    flows = problem.replay(der, root_v, NUDGE * root_v)
    for _ in range(MAX_ROUNDS):
        kept = problem.feeder.outline.downstream_sum(wanted) > 0
        if kept.mean() > 0.8 or not (dispatch := (model := ConicModel(_reduced(problem, kept, flows))).solve()):
            break
        der[:, kept] = dispatch.der
        if not (flows := problem.replay(der, dispatch.root_v, NUDGE * dispatch.root_v)).solved.all():
            break
        if not (more := _broken(flows, problem) | _bargains(flows.of_hours([0]), problem, der, model, kept)).any():
            return dispatch._replace(der=der)
        wanted = kept | more
    return None


def _first_guess(problem: DispatchProblem) -> BoolArray:
    """Mark the nodes that break a limit, and below each overload the cheapest nodes that can together relieve it."""
    feeder, wanted = problem.feeder, _broken(problem.before, problem)
    wanted[problem.before.binding[0]] = True
    over_mw = SPARE * (problem.before.current_a[:, 0] - problem.ampacity_a) * feeder.branches.mva_per_a
    by_price = np.argsort(problem.der_price[0], kind="stable")
    by_price = by_price[problem.der_max[0, by_price] > 0]
    for k in np.flatnonzero(over_mw > 0):
        below = by_price[feeder.outline.fed_through(feeder.ends.node[k])[by_price]]
        wanted[below[: 1 + np.searchsorted(np.cumsum(problem.der_max[0, below]), over_mw[k])]] = True
    return wanted


def _broken(flows: Flows, problem: DispatchProblem) -> BoolArray:
    """Mark the nodes whose link is overloaded, and those with the worst overvoltage and undervoltage."""
    broken, v = np.zeros(flows.feeder.size, bool), flows.v[:, 0]
    broken[flows.feeder.ends.node[flows.current_a[:, 0] > problem.ampacity_a + AMPS]] = True
    for violation in (problem.v_min - v, v - problem.v_max):
        broken[violation.argmax()] |= violation.max() > VOLTS
    return broken


def _reduced(problem: DispatchProblem, kept: BoolArray, flows: Flows) -> DispatchProblem:
    """Return the problem of the kept nodes, as a feeder of their own."""
    feeder, number, size = problem.feeder, np.cumsum(kept) - 1, np.count_nonzero(kept)
    above = feeder.tree.parent[hanging := np.flatnonzero(~kept & kept[feeder.tree.parent])]
    demand, shunt, v = problem.demand[:, kept], np.empty((2, size)), flows.v[above]
    for power, drawn in enumerate((flows.P[hanging], flows.Q[hanging])):
        slope = (drawn[:, 1] - drawn[:, 0]) / (v[:, 1] - v[:, 0])
        shunt[power] = np.bincount(number[above], slope, size)
        demand[power] += np.bincount(number[above], drawn[:, 0] - slope * v[:, 0], size)
    tree, branches = Tree._make(field[kept] for field in feeder.tree), np.flatnonzero(kept[feeder.ends.node])
    tree = tree._replace(parent=number[tree.parent], g=tree.g + shunt[0], b=tree.b - shunt[1])
    part = feeder.only_branches(branches)
    part = replace(part, tree=tree, ends=Ends(number[part.ends.node], number[part.ends.end_node], *part.ends[2:]))
    by_node = ("der_price", "der_min", "der_max", "v_min", "v_max", "scale_mva")
    cut = {name: getattr(problem, name)[..., kept] for name in by_node}
    return problem._replace(feeder=part, demand=demand, ampacity_a=problem.ampacity_a[branches], **cut)


def _bargains(flows: Flows, problem: DispatchProblem, der: FloatArray, model: ConicModel, kept: BoolArray) -> BoolArray:
    """Mark the nodes left out whose DER, at the prices of the limits that bind, is worth more than it costs."""
    per_v, price = np.zeros(flows.v.shape), problem.loss_price[:, None]
    currents, per_v[kept, 0] = model.limit_prices()
    currents = currents._replace(branch=np.flatnonzero(kept[problem.feeder.ends.node])[currents.branch])
    gain = flows.gradients(price, currents, per_v).sum(axis=0)[..., 0] - price - problem.der_price
    gain = np.maximum(gain * (problem.der_max > 0), -gain * (problem.der_min < 0)).max(axis=0)
    mean_price = np.abs(problem.der_price * der).sum() / max(np.abs(der).sum(), 1e-12)
    return (gain > BARGAIN * mean_price) & ~kept
