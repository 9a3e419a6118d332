"""Opt1. With injections fixed, the operating point is a power flow plus a rule for the root voltage."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.balanced.feeder import Feeder
from models.network.balanced.sweep import currents, sweep
from models.network.extremes import hour_status, outside_limits, worst_by_hour
from models.network.interface import Extremes
from models.status import HourStatus, SolvedBy


@dataclass(frozen=True, eq=False)
class Flows:
    """Operating points by (node, hour). Row 0 of `P` and `Q` is the import. An hour with no answer is NaN."""

    feeder: Feeder
    P: FloatArray
    Q: FloatArray
    l: FloatArray
    v: FloatArray
    binding: IntArray  # by hour: the node whose voltage is pinned, which is the root unless a limit holds it down
    solved_by: IntArray

    @cached_property
    def current_a(self) -> FloatArray:
        """The current by (branch, hour), at the end that carries more."""
        return currents(self.feeder.ends, self.P, self.Q, self.l, self.v)

    def larger_end(self, branch: IntArray, hour: IntArray) -> IntArray:
        ends = self.feeder.ends
        at = ends.node[branch], hour
        series = (
            ends.per_l[:, branch] * self.l[at] + ends.per_p[:, branch] * self.P[at] + ends.per_q[:, branch] * self.Q[at]
        )
        return (series + ends.per_v[:, branch] * self.v[ends.end_node[:, branch], hour]).argmax(axis=0)

    def carried(self, conductors: IntArray) -> FloatArray:
        """Return the power by ([real, reactive], branch, hour), at the end that carries more, charging included.

        The squared current there is `A·|S + y·v|² / v`, so the coefficients of `Ends` give the shunt `y` back.
        """
        ends, tree = self.feeder.ends, self.feeder.tree
        k, hour = np.meshgrid(conductors, np.arange(self.v.shape[1]), indexing="ij")
        end, link = self.larger_end(k, hour), ends.node[k]
        node, cross = ends.end_node[end, k], np.array([ends.per_p[end, k], ends.per_q[end, k]])
        size = (cross**2).sum(axis=0)
        shunt = cross * np.divide(2 * ends.per_v[end, k], size, out=np.zeros(size.shape), where=size > 0)
        lost = np.array([tree.r[link], tree.x[link]]) * self.l[link, hour] * (node == link)
        return np.array([self.P[link, hour], self.Q[link, hour]]) - lost + shunt * self.v[node, hour]

    @cached_property
    def overload_a(self) -> FloatArray:
        return np.maximum(self.current_a - self.feeder.branches.ampacity_a[:, None], 0.0)

    @property
    def solved(self) -> BoolArray:
        return np.isfinite(self.v[0])

    @cached_property
    def voltage_pu(self) -> FloatArray:
        """The voltage, by (bus, hour)."""
        return np.sqrt(self.v[self.feeder.buses.node])

    @cached_property
    def extremes(self) -> Extremes:
        feeder, ampacity_a = self.feeder, self.feeder.branches.ampacity_a
        figures, branches = worst_by_hour(self.v, True, feeder.limits_pu, self.current_a, ampacity_a)
        if len(branches):
            over = self.current_a[branches] > ampacity_a[branches, None]
            figures[5:] = over.sum(axis=0), (over & (self.P[feeder.ends.node[branches]] < 0)).sum(axis=0)
        figures[:, ~self.solved] = np.nan
        return Extremes(*figures)

    @cached_property
    def node_violation_pu(self) -> FloatArray:
        """How far each (node, hour) is above its upper limit, or as a negative number below its lower one."""
        return outside_limits(np.sqrt(self.v), self.feeder.limits_pu)

    @property
    def exporting(self) -> BoolArray:
        """Whether, in each hour, some branch is overloaded by power that flows towards the root."""
        return self.extremes.exporting > 0

    @property
    def status(self) -> IntArray:
        unsolved = np.where(self.solved_by == SolvedBy.NOTHING, HourStatus.SOLVER_FAILED, HourStatus.COLLAPSE)
        return np.where(self.solved & (self.solved_by != SolvedBy.NOTHING), hour_status(self.extremes), unsolved)

    def hour(self, h: int) -> "Flows":
        return self.of_hours(np.array([h]))

    def of_hours(self, hours: IntArray) -> "Flows":
        P, Q, l, v = (np.ascontiguousarray(values[:, hours]) for values in (self.P, self.Q, self.l, self.v))
        return replace(self, P=P, Q=Q, l=l, v=v, binding=self.binding[hours], solved_by=self.solved_by[hours])


def power_flow(feeder: Feeder, p: FloatArray, q: FloatArray, root_v: FloatArray | None = None) -> Flows:
    """Solve the power flow for net demand by (node, hour), at `root_v` or else by the feeder's rule."""
    hours = p.shape[1]
    highest = root_v is None and feeder.root_v is None
    if root_v is None:
        root_v = np.full(hours, feeder.root_v or feeder.tree.v_max[0])
    (P, Q, l, v), binding = sweep(feeder.tree, np.ascontiguousarray(p), np.ascontiguousarray(q), root_v, highest)
    return Flows(feeder, P, Q, l, v, binding, np.full(hours, SolvedBy.SWEEP))
