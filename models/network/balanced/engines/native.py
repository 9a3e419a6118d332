"""The default engine: the compiled sweep and its adjoint, and Opt3 on its active set or else on Clarabel."""

from contextlib import suppress

import numpy as np

from models.network.balanced.dispatch import Dispatch, DispatchProblem
from models.network.balanced.engines.active_set import solve_on_active_set
from models.network.balanced.engines.reduction import solve_by_growing
from models.network.balanced.power_flow import power_flow
from models.network.balanced.procurement import HourOfNeed, pooled
from models.network.engine import PowerFlowEngine
from models.network.interface import Offer, PricedHours, Purchase
from models.solvers.failure import SolverFailure

SMALL = 500  # nodes; on a larger feeder, Clarabel on a reduced network is quicker than the active set


class NativeEngine(PowerFlowEngine):
    def dispatch(self, problem: DispatchProblem) -> Dispatch | None:
        """Solve one convex program of Opt3, or return None if it is infeasible."""
        is_quick = problem.is_plain and problem.feeder.size <= SMALL
        return (solve_on_active_set(problem) if is_quick else None) or solve_by_growing(problem)

    def procure(self, priced: PricedHours, offer: Offer) -> dict[int, Purchase | None]:
        feeder, purchases = self.network.feeder, dict[int, Purchase | None].fromkeys(range(len(priced.hours)))
        demand = self.demand.at(priced.hours, feeder.size)
        flows, (by_node, share) = power_flow(feeder, *demand), pooled(feeder, offer)
        for h in np.flatnonzero(np.isfinite(priced.lmv).all(axis=(0, 1))).tolist():
            prices = priced.root_price[:, h], priced.lmv[..., h], priced.penalties
            hour = HourOfNeed(self.dispatch, flows.of_hours([h]), demand[..., h], by_node, *prices)
            with suppress(SolverFailure):
                purchases[h] = hour.buy(share)
        return purchases
