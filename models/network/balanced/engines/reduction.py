"""Opt3 on the part of the feeder that matters, grown until the rest is seen not to.

Most of a feeder has no limit that binds and no DER worth buying. Each such subtree is replaced by the load that
it draws, linear in the voltage above it. After a solve, the exact power flow shows any limit that was left out
and is broken, and the adjoint shows any DER that was left out and is worth more than its price. Those nodes are
added, until there are none.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem
from models.network.balanced.engines.conic_model import ConicModel
from models.network.balanced.feeder import Ends, Feeder, Tree
from models.network.balanced.power_flow import Flows, power_flow
from models.network.balanced.prices import Weights, gradients
from models.solvers.failure import SolverFailure

SMALL = 16  # nodes; such a feeder is solved whole
MAX_ROUNDS = 8
SPARE = 1.2  # the DER first offered, against the overload
BARGAIN = 1e-3  # DER left out may be worth this much more than its price, as a share of the mean price paid
AMPS, VOLTS = 2e-3, 2e-6  # how far a replay may pass a limit


def solve_by_growing(feeder: Feeder, problem: DispatchProblem) -> Dispatch | None:
    """Solve on a reduced feeder. The whole is used for soft limits, exports and overvoltage, and if that fails."""
    pushed_up = problem.before.exporting[0] or (problem.before.v[:, 0] > problem.v_max + VOLTS).any()
    if problem.is_plain and not pushed_up and feeder.size > SMALL:
        with suppress(SolverFailure):
            if dispatch := _grow(feeder, problem):
                return dispatch
    return ConicModel(feeder, problem).solve()


def _grow(feeder: Feeder, problem: DispatchProblem) -> Dispatch | None:
    wanted, der, root_v = _first_guess(feeder, problem), np.zeros_like(problem.demand), problem.before.v[0, 0]
    flows = _replay(feeder, problem, der, root_v)
    for _ in range(MAX_ROUNDS):
        kept = feeder.outline.downstream_sum(wanted) > 0
        if kept.mean() > 0.8:
            return None
        part, part_problem, branches = _reduced(feeder, problem, kept, flows)
        if (dispatch := (model := ConicModel(part, part_problem)).solve()) is None:
            return None
        der[:, kept] = dispatch.der
        flows = _replay(feeder, problem, der, dispatch.root_v)
        if not flows.solved.all():
            return None
        now = flows.hour(0)
        broken = _broken(now, problem)
        missed = _bargains(now, problem, der, model, kept, branches)
        if not broken.any() and not missed.any():
            return dispatch._replace(der=der)
        wanted = kept | broken | missed
    return None


def _replay(feeder: Feeder, problem: DispatchProblem, der: FloatArray, root_v: float) -> Flows:
    """Solve the power flow at `root_v` and slightly above it, which gives the slope of each subtree's load."""
    p, q = np.repeat((problem.demand - der)[:, :, None], 2, axis=2)
    return power_flow(feeder, p, q, root_v * np.array([1.0, 1.0001]))


def _first_guess(feeder: Feeder, problem: DispatchProblem) -> BoolArray:
    """Mark the nodes that break a limit, and below each overload the cheapest nodes that can together relieve it."""
    before = problem.before
    wanted = _broken(before, problem)
    wanted[before.binding[0]] = True
    over_mw = SPARE * (before.current_a[:, 0] - problem.ampacity_a) * feeder.branches.mva_per_a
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


def _reduced(
    feeder: Feeder, problem: DispatchProblem, kept: BoolArray, flows: Flows
) -> tuple[Feeder, DispatchProblem, IntArray]:
    """Return the kept nodes as a feeder of their own, its problem, and which of the whole feeder's branches it has."""
    tree, number, size = feeder.tree, np.cumsum(kept) - 1, np.count_nonzero(kept)
    hanging = np.flatnonzero(~kept & kept[tree.parent])
    above = tree.parent[hanging]
    demand, shunt, v = problem.demand[:, kept], np.empty((2, size)), flows.v[above]
    for power, drawn in enumerate((flows.P[hanging], flows.Q[hanging])):
        slope = (drawn[:, 1] - drawn[:, 0]) / (v[:, 1] - v[:, 0])
        shunt[power] = np.bincount(number[above], slope, size)
        demand[power] += np.bincount(number[above], drawn[:, 0] - slope * v[:, 0], size)
    cut = Tree._make(field[kept] for field in tree)
    branches = np.flatnonzero(kept[feeder.ends.node])
    part = feeder.only_branches(branches)
    part = replace(
        part,
        tree=cut._replace(parent=number[cut.parent], g=cut.g + shunt[0], b=cut.b - shunt[1]),
        ends=Ends(number[part.ends.node], number[part.ends.end_node], *part.ends[2:]),
    )
    by_node = {
        name: getattr(problem, name)[..., kept]
        for name in ("der_price", "der_min", "der_max", "v_min", "v_max", "scale_mva")
    }
    return part, replace(problem, demand=demand, ampacity_a=problem.ampacity_a[branches], **by_node), branches


def _bargains(
    flows: Flows, problem: DispatchProblem, der: FloatArray, model: ConicModel, kept: BoolArray, branches: IntArray
) -> BoolArray:
    """Mark the nodes left out whose DER, at the prices of the limits that bind, is worth more than it costs."""
    end, branch, per_a2, by_voltage = model.limit_prices()
    voltage = np.zeros(flows.v.shape)
    voltage[kept, 0] = by_voltage
    at_fixed_root = replace(flows, binding=0 * flows.binding)
    weights = Weights(end, branches[branch], 0 * branch, per_a2, voltage)
    worth = sum(gradients(at_fixed_root, problem.loss_price[:, None], weights))[..., 0] - problem.loss_price[:, None]  # type: ignore[index]
    gain = worth - problem.der_price
    gain = np.maximum(gain * (problem.der_max > 0), -gain * (problem.der_min < 0)).max(axis=0)
    mean_price = np.abs(problem.der_price * der).sum() / max(np.abs(der).sum(), 1e-12)
    return (gain > BARGAIN * mean_price) & ~kept
