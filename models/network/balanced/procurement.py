"""Opt3 for one hour. The engine proposes a dispatch, and only the exact power flow can accept it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.balanced.dispatch import (
    Dispatch,
    DispatchProblem,
    LinearLosses,
    VoltageGoal,
    flow_scale,
    tangent_losses,
)
from models.network.balanced.power_flow import Flows, power_flow
from models.network.balanced.prices import locational_values
from models.network.interface import CURRENT_TOLERANCE_A, Offer
from models.network.pricing import NOMINAL_PRICE, Penalties
from models.solvers.failure import SolverFailure
from models.status import HourStatus, SolvedBy

V_TOLERANCE = 2e-5  # squared, so 1e-5 p.u.
CONE_TOLERANCE = 1e-5  # invented losses, as a share of the feeder's load
AMPS_PER_PU = 1e3  # weighs a voltage violation against an overload, where both cannot be cured
MAX_CORRECTIONS = 25
NARROWING = (1.0, 0.3, 0.1, 0.01)
TIE_BREAK = 1e-5  # share of the dearest price added to all, so that DER of no use is not bought
NEGLIGIBLE = 1e-7  # share of a node's typical flow
ALL_TRACES = 1e-6  # share of the feeder's load

Solve = Callable[[DispatchProblem], Dispatch | None]


class Hour(NamedTuple):
    """One hour of need before any DER."""

    demand: FloatArray  # ([real, reactive], node)
    flows: Flows
    root_price: FloatArray  # [real, reactive]
    lmv: FloatArray  # ([real, reactive], node)
    penalties: Penalties

    @property
    def cures_voltage(self) -> bool:
        return self.penalties.voltage is not None and bool(self.flows.node_violation_pu.any())

    @property
    def losses_relieve(self) -> bool:
        """Whether more losses would ease the need, as they do a reverse flow or an overvoltage."""
        return bool(self.flows.exporting[0] or (self.cures_voltage and self.flows.node_violation_pu.max() > 0))

    def payment(self, der: FloatArray) -> FloatArray:
        """Return what DER is paid for real and for reactive power, without the energy part of the LMV."""
        return ((self.lmv - self.root_price[:, None]) * der).sum(axis=1)

    def dispatch_prices(self) -> tuple[FloatArray, FloatArray]:
        """Return the root price and LMVs by which DER is chosen. A price that would reward losses is replaced."""
        if self.root_price[0] > 0 and self.root_price[1] >= 0:
            return self.root_price, self.lmv
        return NOMINAL_PRICE, locational_values(self.flows, NOMINAL_PRICE[:, None], self.penalties).lmv[:, :, 0]


@dataclass(frozen=True, eq=False)
class Procurement:
    der: FloatArray  # ([real, reactive], node), in MW and MVAr
    flows: Flows  # exact, with the DER in place
    solved_by: SolvedBy
    status: HourStatus = HourStatus.OK
    unrelieved_pu: float = 0.0  # the largest voltage violation that is left, if DER was to cure it

    @property
    def unrelieved_a(self) -> FloatArray:
        """The overload left on each branch. What is within the tolerance of the solvers counts as relieved."""
        overload = self.flows.overload_a[:, 0]
        return np.where(overload > 2 * CURRENT_TOLERANCE_A, overload, 0.0)


def procure(solve: Solve, hour: Hour, offer: Offer) -> Procurement:
    """Find the cheapest DER that clears the overloads and any priced violation, or else that gives the most relief.

    The offer's capacity is by node.
    """
    no_worse = _unsigned_problem(hour, offer)
    free = _within_voltage_limits(no_worse, hour) if hour.cures_voltage else no_worse
    signed = _with_signs(free, hour, offer)
    status = HourStatus.OK if hour.root_price[0] > 0 else HourStatus.NONPOSITIVE_PRICE
    bought = _cheapest(solve, hour, signed)
    if bought is None and (offer.absorbs or not offer.free_reactive):
        bought, status = _cheapest(solve, hour, free), HourStatus.FREE_SIGN
    if bought is None:
        bought = _most_relief(solve, hour, no_worse, offer)
    if hour.cures_voltage and (left_pu := float(np.abs(bought.flows.node_violation_pu).max())) > V_TOLERANCE:
        bought = replace(bought, unrelieved_pu=left_pu)
    if bought.unrelieved_a.any() or bought.unrelieved_pu:
        status = HourStatus.UNRELIEVED
    return replace(bought, status=max(status, _voltage_status(bought.flows)))


def _unsigned_problem(hour: Hour, offer: Offer) -> DispatchProblem:
    feeder, v = hour.flows.feeder, hour.flows.v[:, 0]
    price, lmv = hour.dispatch_prices()
    # DER need not cure a voltage that the wires project leaves as it is, but must not make it worse.
    v_min = np.minimum(feeder.tree.v_min, v - V_TOLERANCE / 10)
    v_max = np.where(v > feeder.tree.v_max + 1e-9, v + V_TOLERANCE / 10, feeder.tree.v_max)
    if feeder.root_v is not None:
        v_min[0] = v_max[0] = feeder.root_v
    scale_mva, capacity = flow_scale(feeder, hour.demand), offer.capacity
    if hour.losses_relieve:
        # Unbounded DER would then circulate absurd amounts. No node needs more than all there is.
        capacity = np.minimum(capacity, max(scale_mva[0], np.hypot(hour.flows.P, hour.flows.Q).max()))
    der_min = -capacity
    if not offer.absorbs:
        der_min[0] = 0.0
    return DispatchProblem(
        demand=hour.demand,
        before=hour.flows,
        der_price=lmv - price[:, None],
        loss_price=price,
        der_min=der_min,
        der_max=capacity,
        v_min=v_min,
        v_max=v_max,
        ampacity_a=feeder.branches.ampacity_a,
        scale_mva=scale_mva,
    )


def _within_voltage_limits(problem: DispatchProblem, hour: Hour, reached: FloatArray | None = None) -> DispatchProblem:
    """Apply the feeder's voltage limits, widened to any voltages `reached`. A fixed root voltage stays as it is."""
    feeder = hour.flows.feeder
    v_min, v_max = feeder.tree.v_min.copy(), feeder.tree.v_max.copy()
    if reached is not None:
        v_min, v_max = np.minimum(v_min, reached - V_TOLERANCE / 4), np.maximum(v_max, reached + V_TOLERANCE / 4)
    if feeder.root_v is not None:
        v_min[0] = v_max[0] = feeder.root_v
    return replace(problem, v_min=v_min, v_max=v_max)


def _with_signs(problem: DispatchProblem, hour: Hour, offer: Offer) -> DispatchProblem:
    """Allow at each node only the sign of `λ − c`, so that Opt3 does not trade with itself."""
    injects = hour.lmv >= hour.root_price[:, None]
    limited = np.array([[offer.absorbs], [not offer.free_reactive]])
    return replace(
        problem,
        der_min=np.where(limited & injects, 0.0, problem.der_min),
        der_max=np.where(limited & ~injects, 0.0, problem.der_max),
    )


def _cheapest(solve: Solve, hour: Hour, problem: DispatchProblem, credit_losses: bool = True) -> Procurement | None:
    """Solve the relaxation, and correct its losses if a cone is slack. Return None if nothing meets the limits.

    Solvers stall at the edge of feasibility, so a failure also gives None, and is left to the next fallback.
    """
    direction = (problem.der_min >= 0).astype(float) - (problem.der_max <= 0)
    problem = replace(problem, der_price=problem.der_price + TIE_BREAK * np.abs(problem.der_price).max() * direction)
    if not credit_losses:  # the relaxation always credits them
        return _settle(solve, hour, problem, credit_losses)
    try:
        dispatch = solve(problem)
    except SolverFailure:
        return _settle(solve, hour, problem, credit_losses)
    if dispatch is None:
        return None
    bought = _replay(hour, problem, dispatch, SolvedBy.RELAXATION)
    if dispatch.invented_mva <= CONE_TOLERANCE * problem.scale_mva[0] and _within_limits(bought.flows, problem):
        return bought
    return _settle(solve, hour, problem, credit_losses)


def _settle(solve: Solve, hour: Hour, problem: DispatchProblem, credit_losses: bool) -> Procurement | None:
    """Hold the limits on linear losses too, and correct those until they equal the exact ones.

    Their slopes stay those of the hour without DER, as in the LMVs. Following the true slopes would teach
    the solver to circulate power in order to burn an export as losses.
    """
    impedance = np.hypot(hour.flows.feeder.tree.r, hour.flows.feeder.tree.x)
    losses = _linear_losses(hour.flows, hour.flows, credit_losses)
    best = None
    for _ in range(MAX_CORRECTIONS):
        try:
            dispatch = solve(replace(problem, linear_losses=losses))
        except SolverFailure:
            break
        if dispatch is None:
            break
        bought = _replay(hour, problem, dispatch, SolvedBy.LINEARISATION)
        if not bought.flows.solved.all():
            break
        corrected = _linear_losses(hour.flows, bought.flows, credit_losses)
        error_mva = impedance @ np.abs(corrected.constant - losses.constant)
        if _within_limits(bought.flows, problem):
            best = bought
            if error_mva <= CONE_TOLERANCE * problem.scale_mva[0]:
                break
        losses = corrected
    return best


def _linear_losses(before: Flows, now: Flows, credit: bool) -> LinearLosses:
    """Return losses that are exact at `now` and have the slopes of `before`, or no slopes without `credit`."""
    feeder, tree = before.feeder, before.feeder.tree
    if not credit:
        flat = np.zeros(feeder.size)
        return LinearLosses(np.minimum(before.l, now.l)[:, 0], flat, flat, flat)
    _, per_p, per_q, per_u = tangent_losses(feeder, before.P[:, 0], before.Q[:, 0], before.v[:, 0])
    along_tangent = per_p * now.P[:, 0] + per_q * now.Q[:, 0] + per_u * tree.gain * now.v[tree.parent, 0]
    return LinearLosses(now.l[:, 0] - along_tangent, per_p, per_q, per_u)


def _most_relief(solve: Solve, hour: Hour, free: DispatchProblem, offer: Offer) -> Procurement:
    """Minimise the overloads and priced violations, making none worse. Then buy that relief at least cost."""
    ampacity, before = free.ampacity_a, hour.flows.current_a[:, 0]
    over = before > ampacity
    max_excess, excess_price = np.zeros((2, len(ampacity)))
    max_excess[over] = (before[over] + CURRENT_TOLERANCE_A / 2) ** 2 - ampacity[over] ** 2
    excess_price[over] = 1 / (before[over] + ampacity[over])
    # A slight price on losses keeps the cones tight and the answer unique.
    loss_price = 1e-3 * NOMINAL_PRICE / hour.flows.feeder.branches.mva_per_a[over].max(initial=1e-3)
    relief = replace(
        free,
        der_price=np.zeros_like(free.der_price),
        loss_price=loss_price,
        max_excess=max_excess,
        excess_price=excess_price,
    )
    if hour.cures_voltage:
        tree = hour.flows.feeder.tree
        goal = VoltageGoal(tree.v_min, tree.v_max, np.full(len(tree.v_min), AMPS_PER_PU / 2))
        relief = replace(relief, voltage_goal=goal)
    if not hour.losses_relieve:
        most = _cheapest(solve, hour, relief)
    else:  # flat losses are true only near the hour without DER, so a search that does not settle is narrowed
        narrowed = (replace(relief, der_min=share * free.der_min, der_max=share * free.der_max) for share in NARROWING)
        most = next(filter(None, (_cheapest(solve, hour, problem, credit_losses=False) for problem in narrowed)), None)
    if most is None:
        raise SolverFailure("no dispatch was found, although buying nothing is allowed")
    reached = np.maximum(ampacity, most.flows.current_a[:, 0] + over * CURRENT_TOLERANCE_A / 2)
    free = replace(free, ampacity_a=reached)
    if hour.cures_voltage:
        free = _within_voltage_limits(free, hour, most.flows.v[:, 0])
    for problem in (_with_signs(free, hour, offer), free):
        if cheaper := _cheapest(solve, hour, problem):
            return cheaper
    return most


def _replay(hour: Hour, problem: DispatchProblem, dispatch: Dispatch, solved_by: SolvedBy) -> Procurement:
    der = _without_traces(np.clip(dispatch.der, problem.der_min, problem.der_max), problem.scale_mva)
    root_v = np.clip([dispatch.root_v], problem.v_min[0], problem.v_max[0])
    p, q = (hour.demand - der)[:, :, None]
    return Procurement(der, power_flow(hour.flows.feeder, p, q, root_v), solved_by)


def _without_traces(der: FloatArray, scale_mva: FloatArray) -> FloatArray:
    """Zero the tiny amounts that solvers leave at every node, smallest first, until together they would matter."""
    size = np.abs(der).ravel()
    traces = np.flatnonzero((der != 0) & (np.abs(der) < NEGLIGIBLE * scale_mva))
    traces = traces[np.argsort(size[traces])]
    der.flat[traces[np.cumsum(size[traces]) < ALL_TRACES * scale_mva[0]]] = 0.0
    return der


def _within_limits(flows: Flows, problem: DispatchProblem) -> bool:
    v = flows.v[:, 0]
    limit_a = problem.ampacity_a if problem.max_excess is None else np.sqrt(problem.ampacity_a**2 + problem.max_excess)
    return bool(
        (flows.current_a[:, 0] <= limit_a + CURRENT_TOLERANCE_A).all()
        and (v >= problem.v_min - V_TOLERANCE).all()
        and (v <= problem.v_max + V_TOLERANCE).all()
    )


def _voltage_status(flows: Flows) -> HourStatus:
    tree, v = flows.feeder.tree, flows.v[:, 0]
    if (v > tree.v_max + V_TOLERANCE).any():
        return HourStatus.OVERVOLTAGE
    if (v < tree.v_min - V_TOLERANCE).any():
        return HourStatus.UNDERVOLTAGE
    raised = v > v[0] + V_TOLERANCE
    return HourStatus.VOLTAGE_LIMITED if (raised & (v > tree.v_max - V_TOLERANCE)).any() else HourStatus.OK
