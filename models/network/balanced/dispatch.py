"""One convex solve of Opt3, stated so that any engine can take it.

Summing the power balances turns the paper's objective `cP·P0 + cQ·Q0 + Σ λ·DER` into a constant, plus the
price of the losses, plus `Σ (λ − c)·DER`. Engines minimise that form, which has no large terms that cancel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import Flows


class LinearLosses(NamedTuple):
    """A linear replacement for each node's cone: `l = constant + per_p·P + per_q·Q + per_u·u`."""

    constant: FloatArray
    per_p: FloatArray
    per_q: FloatArray
    per_u: FloatArray


class VoltageGoal(NamedTuple):
    """Soft limits on each node's squared voltage, with the price of missing them by one unit."""

    low: FloatArray
    high: FloatArray
    price: FloatArray


@dataclass(frozen=True, eq=False)
class DispatchProblem:
    """The data of Opt3 in one hour. Powers and prices are by ([real, reactive], node)."""

    demand: FloatArray
    before: Flows  # the hour without DER
    der_price: FloatArray  # λ − c
    loss_price: FloatArray  # cP and cQ
    der_min: FloatArray  # eq. 17; may be infinite
    der_max: FloatArray
    v_min: FloatArray
    v_max: FloatArray
    ampacity_a: FloatArray
    scale_mva: FloatArray  # by node: a typical flow, to divide by
    # With these, a branch may pass its ampacity by up to `max_excess` A², at `excess_price` for each A².
    max_excess: FloatArray | None = None
    excess_price: FloatArray | None = None
    voltage_goal: VoltageGoal | None = None
    # With this, the upper voltage limits and ampacities also hold in a second copy of the network that has
    # these losses. Losses invented by a slack cone do not reach that copy, so they relieve nothing.
    linear_losses: LinearLosses | None = None

    @property
    def is_plain(self) -> bool:
        return self.max_excess is None and self.linear_losses is None and self.voltage_goal is None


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


def tangent_losses(feeder: Feeder, P: FloatArray, Q: FloatArray, v: FloatArray) -> LinearLosses:
    """Return the tangent to `l = (P² + Q²) / u` at these flows."""
    u = feeder.tree.gain * v[feeder.tree.parent]
    return LinearLosses(np.zeros(feeder.size), 2 * P / u, 2 * Q / u, -(P**2 + Q**2) / u**2)


def invented_losses(feeder: Feeder, P: FloatArray, Q: FloatArray, l: FloatArray, v: FloatArray) -> float:
    """Return the gap of the cone relaxation: the MVA of losses that these flows do not cause."""
    tree = feeder.tree
    gap = l - (P**2 + Q**2) / (tree.gain * v[tree.parent])
    return float(np.hypot(tree.r, tree.x) @ np.abs(gap))
