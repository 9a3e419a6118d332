"""One convex solve of Opt3, stated so that any engine can take it.

Summing the power balances turns the paper's objective `cP·P0 + cQ·Q0 + Σ λ·DER` into a constant, plus the
price of the losses, plus `Σ (λ − c)·DER`. Engines minimise that form, which has no large terms that cancel.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import Flows, power_flow


class DispatchProblem(NamedTuple):
    """The data of Opt3 in one hour. Powers and prices are by ([real, reactive], node)."""

    feeder: Feeder
    before: Flows  # the hour without DER
    demand: FloatArray
    der_price: FloatArray  # λ − c
    loss_price: FloatArray  # cP and cQ
    der_min: FloatArray  # eq. 17; may be infinite
    der_max: FloatArray
    v_min: FloatArray
    v_max: FloatArray
    ampacity_a: FloatArray
    scale_mva: FloatArray  # by node: a typical flow, to divide by
    # The limits above may be wider than the feeder's own. These are then the prices of passing the feeder's: for each
    # A² by branch, and for each unit of any node's squared voltage.
    overload_price: FloatArray | None = None
    violation_price: float = 0.0
    # With this, the upper voltage limits and ampacities also hold in a second copy of the network, whose losses are
    # as `tangent_losses` gives them. Losses invented by a slack cone do not reach that copy, so they relieve nothing.
    linear_losses: FloatArray | None = None

    @property
    def is_plain(self) -> bool:
        return self.overload_price is None and self.linear_losses is None

    def replay(self, der: FloatArray, *root_v: float) -> Flows:
        """Solve the exact power flow with this DER, with a column for each squared root voltage."""
        p, q = np.repeat((self.demand - der)[..., None], len(root_v), axis=2)
        return power_flow(self.feeder, p, q, np.array(root_v))


class Dispatch(NamedTuple):
    der: FloatArray
    root_v: float
    invented_mva: float  # losses in the solver's answer that its own flows do not cause


def flow_scale(feeder: Feeder, demand: FloatArray) -> FloatArray:
    """Return a typical flow for each link. Dividing by it lets a service drop and a trunk line share one tolerance."""
    served = feeder.outline.downstream_sum(np.hypot(*demand))
    whole = max(served[0], 1e-3)
    rating = np.bincount(feeder.ends.node, feeder.branches.ampacity_a * feeder.branches.mva_per_a, feeder.size)
    return np.maximum(served, np.clip(0.2 * rating, 1e-4 * whole, 0.2 * whole))


def tangent_losses(feeder: Feeder, P: FloatArray, Q: FloatArray, v: FloatArray) -> FloatArray:
    """Return the tangent to `l = (P² + Q²) / u` at these flows: by node, its constant and its slopes by P, Q and u."""
    u = feeder.tree.gain * v[feeder.tree.parent]
    return np.array([0 * u, 2 * P / u, 2 * Q / u, -(P**2 + Q**2) / u**2])


def invented_losses(feeder: Feeder, P: FloatArray, Q: FloatArray, l: FloatArray, v: FloatArray) -> float:
    """Return the gap of the cone relaxation: the MVA of losses that these flows do not cause."""
    tree = feeder.tree
    return float(np.hypot(tree.r, tree.x) @ np.abs(l - (P**2 + Q**2) / (tree.gain * v[tree.parent])))
