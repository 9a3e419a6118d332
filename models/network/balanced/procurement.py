"""Opt3 for one hour. The engine proposes a dispatch, and only the exact power flow can accept it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem, flow_scale, tangent_losses
from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import Flows
from models.network.costs import dispatch_prices
from models.network.interface import CURRENT_TOLERANCE_A, Offer, Purchase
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


class Replayed(NamedTuple):
    der: FloatArray  # by ([real, reactive], node)
    flows: Flows  # exact, with the DER in place
    holds_limits: bool
    solved_by: SolvedBy


@dataclass(frozen=True, eq=False)
class HourOfNeed:
    solve: Callable[[DispatchProblem], Dispatch | None]
    before: Flows
    demand: FloatArray  # by ([real, reactive], node), like the offer's capacity
    offer: Offer
    root_price: FloatArray
    lmv: FloatArray  # by ([real, reactive], bus)
    penalties: Penalties

    @cached_property
    def cures_voltage(self) -> bool:
        return self.penalties.voltage is not None and bool(self.before.violation_pu.any())

    @cached_property
    def losses_relieve(self) -> bool:
        """Whether more losses would ease the need, as they do a reverse flow or an overvoltage."""
        return self.before.exporting[0] > 0 or (self.cures_voltage and self.before.violation_pu.max() > 0)

    def buy(self, share: FloatArray) -> Purchase:
        """Find the cheapest DER that clears the overloads and any priced violation, or else that gives the most relief.

        `share` is each bus's part of what is bought at its node.
        """
        feeder, no_worse = self.before.feeder, self._problem()
        free = _with_voltage_limits(no_worse, feeder.tree.v_min, feeder.tree.v_max) if self.cures_voltage else no_worse
        bought = self._cheapest(self._with_signs(free))
        status = HourStatus.OK if self.root_price[0] > 0 else HourStatus.NONPOSITIVE_PRICE
        if bought is None and (self.offer.absorbs or not self.offer.free_reactive):
            bought, status = self._cheapest(free), HourStatus.FREE_SIGN
        der, flows, _, solved_by = bought or self._most_relief(no_worse)
        left_a = np.where(flows.overload_a[:, 0] > 2 * CURRENT_TOLERANCE_A, flows.overload_a[:, 0], 0.0)
        left_pu = float(np.abs(flows.violation_pu).max()) if self.cures_voltage else 0.0
        left_pu, v, der = left_pu * (left_pu > V_TOLERANCE), flows.v[:, 0], share * der[:, feeder.buses.node]
        outcomes = {
            status: True,
            HourStatus.VOLTAGE_LIMITED: ((v > v[0] + V_TOLERANCE) & (v > feeder.tree.v_max - V_TOLERANCE)).any(),
            HourStatus.UNDERVOLTAGE: (v < feeder.tree.v_min - V_TOLERANCE).any(),
            HourStatus.OVERVOLTAGE: (v > feeder.tree.v_max + V_TOLERANCE).any(),
            HourStatus.UNRELIEVED: left_a.any() or left_pu,
        }
        payment = ((self.lmv - self.root_price[:, None]) * der).sum(axis=1)
        status = max(outcome for outcome, applies in outcomes.items() if applies)
        return Purchase(der, float(v[0] ** 0.5), payment, left_a, left_pu, status, solved_by)

    def _beyond_energy(self, root_price: FloatArray, lmv: FloatArray) -> FloatArray:
        """Return `λ − c` by node. The open end of a line has no bus, and takes no DER."""
        by_node = np.zeros(self.demand.shape)
        by_node[:, self.before.feeder.buses.node] = lmv - root_price[:, None]
        return by_node

    def _problem(self) -> DispatchProblem:
        """Return Opt3 with free signs. DER need not cure a voltage outside its limits, but must not make it worse."""
        before, feeder, v, most = self.before, self.before.feeder, self.before.v[:, 0], self.offer.capacity
        price, lmv = dispatch_prices(before, self.root_price, self.lmv, self.penalties)
        scale_mva = flow_scale(feeder, self.demand)
        if (
            self.losses_relieve
        ):  # unbounded DER would then circulate absurd amounts; no node needs more than all there is
            most = np.minimum(most, max(scale_mva[0], np.hypot(before.P, before.Q).max()))
        least = np.where([[self.offer.absorbs], [True]], -most, 0.0)
        low = np.minimum(feeder.tree.v_min, v - V_TOLERANCE / 10)
        high = np.where(v > feeder.tree.v_max + 1e-9, v + V_TOLERANCE / 10, feeder.tree.v_max)
        limits = least, most, low, high, feeder.branches.ampacity_a
        problem = DispatchProblem(
            feeder, before, self.demand, self._beyond_energy(price, lmv), price, *limits, scale_mva
        )
        return _with_voltage_limits(problem, low, high)

    def _with_signs(self, problem: DispatchProblem) -> DispatchProblem:
        """Allow at each node only the sign of `λ − c`, so that Opt3 does not trade with itself."""
        injects = self._beyond_energy(self.root_price, self.lmv) >= 0
        limited = np.array([[self.offer.absorbs], [not self.offer.free_reactive]])
        return problem._replace(
            der_min=np.where(limited & injects, 0.0, problem.der_min),
            der_max=np.where(limited & ~injects, 0.0, problem.der_max),
        )

    def _cheapest(self, problem: DispatchProblem, credit_losses: bool = True) -> Replayed | None:
        """Solve the relaxation, and correct its losses if a cone is slack. Return None if nothing meets the limits.

        Solvers stall at the edge of feasibility, so a failure also gives None, and is left to the next fallback.
        """
        tie_break = (
            TIE_BREAK * np.abs(problem.der_price).max() * (1.0 * (problem.der_min >= 0) - (problem.der_max <= 0))
        )
        problem = problem._replace(der_price=problem.der_price + tie_break)
        if credit_losses:  # the relaxation always does
            with suppress(SolverFailure):
                if (dispatch := self.solve(problem)) is None:
                    return None
                bought = _replay(problem, dispatch, SolvedBy.RELAXATION)
                if bought.holds_limits and dispatch.invented_mva <= CONE_TOLERANCE * problem.scale_mva[0]:
                    return bought
        return self._on_linear_losses(problem, credit_losses)

    def _on_linear_losses(self, problem: DispatchProblem, credit_losses: bool) -> Replayed | None:
        """Hold the limits on linear losses too, and correct their constants until they equal the exact ones.

        Their slopes stay those of the hour without DER, as in the LMVs, or are 0 without `credit_losses`. Following
        the true slopes would teach the solver to circulate power in order to burn an export as losses.
        """
        before, tree, best = self.before, problem.feeder.tree, None
        slopes = credit_losses * tangent_losses(problem.feeder, before.P[:, 0], before.Q[:, 0], before.v[:, 0])[1:]

        def exact_at(flows: Flows) -> FloatArray:
            on_slopes = (slopes * [flows.P[:, 0], flows.Q[:, 0], tree.gain * flows.v[tree.parent, 0]]).sum(axis=0)
            return flows.l[:, 0] - on_slopes if credit_losses else np.minimum(before.l, flows.l)[:, 0]

        constant = exact_at(before)
        with suppress(SolverFailure):
            for _ in range(MAX_CORRECTIONS):
                dispatch = self.solve(problem._replace(linear_losses=np.vstack([constant, slopes])))
                if not (dispatch and (bought := _replay(problem, dispatch, SolvedBy.LINEARISATION)).flows.solved[0]):
                    break
                previous, constant, best = constant, exact_at(bought.flows), bought if bought.holds_limits else best
                error_mva = np.hypot(tree.r, tree.x) @ np.abs(constant - previous)
                if bought.holds_limits and error_mva <= CONE_TOLERANCE * problem.scale_mva[0]:
                    break
        return best

    def _most_relief(self, free: DispatchProblem) -> Replayed:
        """Minimise the overloads and priced violations, making none worse. Then buy that relief at least cost."""
        tree, rating, before_a = free.feeder.tree, free.ampacity_a, self.before.current_a[:, 0]
        over = before_a > rating
        relief = free._replace(
            der_price=0 * free.der_price,
            # A slight price on losses keeps the cones tight and the answer unique.
            loss_price=1e-3 * NOMINAL_PRICE / free.feeder.branches.mva_per_a[over].max(initial=1e-3),
            ampacity_a=np.where(over, before_a + CURRENT_TOLERANCE_A / 2, rating),
            overload_price=over / (before_a + rating),
            violation_price=self.cures_voltage * AMPS_PER_PU / 2,
        )
        # Flat losses are true only near the hour without DER, so a search on them that does not settle is narrowed.
        for share in NARROWING if self.losses_relieve else NARROWING[:1]:
            narrowed = relief._replace(der_min=share * free.der_min, der_max=share * free.der_max)
            if most := self._cheapest(narrowed, credit_losses=not self.losses_relieve):
                break
        else:
            raise SolverFailure("no dispatch was found, although buying nothing is allowed")
        free = free._replace(ampacity_a=np.maximum(rating, most.flows.current_a[:, 0] + over * CURRENT_TOLERANCE_A / 2))
        if self.cures_voltage:
            v, margin = most.flows.v[:, 0], V_TOLERANCE / 4
            free = _with_voltage_limits(free, np.minimum(tree.v_min, v - margin), np.maximum(tree.v_max, v + margin))
        return self._cheapest(self._with_signs(free)) or self._cheapest(free) or most


def _with_voltage_limits(problem: DispatchProblem, low: FloatArray, high: FloatArray) -> DispatchProblem:
    """Apply these limits on the squared voltages. A fixed root voltage stays as it is."""
    if (root_v := problem.feeder.root_v) is not None:
        low, high = np.concatenate(([root_v], low[1:])), np.concatenate(([root_v], high[1:]))
    return problem._replace(v_min=low, v_max=high)


def _replay(problem: DispatchProblem, dispatch: Dispatch, solved_by: SolvedBy) -> Replayed:
    """Solvers leave tiny amounts at every node. They are zeroed, smallest first, until together they would matter."""
    der = np.clip(dispatch.der, problem.der_min, problem.der_max)
    size, traces = np.abs(der).ravel(), np.flatnonzero((der != 0) & (np.abs(der) < NEGLIGIBLE * problem.scale_mva))
    traces = traces[np.argsort(size[traces])]
    der.flat[traces[np.cumsum(size[traces]) < ALL_TRACES * problem.scale_mva[0]]] = 0.0
    flows = problem.replay(der, min(max(dispatch.root_v, problem.v_min[0]), problem.v_max[0]))
    v, in_ratings = flows.v[:, 0], (flows.current_a[:, 0] <= problem.ampacity_a + CURRENT_TOLERANCE_A).all()
    in_band = ((v >= problem.v_min - V_TOLERANCE) & (v <= problem.v_max + V_TOLERANCE)).all()
    return Replayed(der, flows, bool(in_ratings and in_band), solved_by)


def pooled(feeder: Feeder, offer: Offer) -> tuple[Offer, FloatArray]:
    """Return the offer by node, and each bus's share of what is bought at its node, by ([real, reactive], bus)."""
    node, most = feeder.buses.node, offer.capacity
    capacity = np.array([np.bincount(node, mw, feeder.size) for mw in most], float)
    weight = np.where(np.isinf(capacity[:, node]), np.isinf(most), most)
    total = np.array([np.bincount(node, of_power)[node] for of_power in weight])
    return offer._replace(capacity=capacity), weight / np.where(total > 0, total, 1.0)
