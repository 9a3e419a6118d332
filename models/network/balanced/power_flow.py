"""Opt1 and Opt2. With injections fixed, the operating point is a power flow plus a rule for the root voltage."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.balanced.adjoint import BY_L, BY_P, BY_Q, BY_V, Seed, adjoint
from models.network.balanced.feeder import Ends, Feeder
from models.network.balanced.sweep import currents, sweep
from models.network.extremes import hour_status, outside_limits, worst_by_hour
from models.network.interface import Extremes
from models.network.pricing import Penalties, Prices, named_parts
from models.status import HourStatus, SolvedBy


class CurrentWeights(NamedTuple):
    """The terms of an objective that is linear in some squared currents, each at one end of a branch."""

    end: IntArray = np.empty(0, np.int64)
    branch: IntArray = np.empty(0, np.int64)
    hour: IntArray = np.empty(0, np.int64)
    per_a2: FloatArray = np.empty(0)


@dataclass(frozen=True, eq=False)
class Flows:
    """An operating point whose fields are by (node, hour). Row 0 of `P` and `Q` is the import."""

    feeder: Feeder
    P: FloatArray
    Q: FloatArray
    l: FloatArray
    v: FloatArray
    binding: IntArray  # by hour: the node whose voltage is pinned, which is the root unless a limit holds it down
    solved_by: IntArray

    def of_hours(self, hours: IntArray | list[int]) -> "Flows":
        P, Q, l, v = (values.take(hours, axis=1) for values in (self.P, self.Q, self.l, self.v))
        return Flows(self.feeder, P, Q, l, v, self.binding[hours], self.solved_by[hours])

    @cached_property
    def current_a(self) -> FloatArray:
        return currents(self.feeder.ends, self.P, self.Q, self.l, self.v)

    @property
    def rating_a(self) -> FloatArray:
        return self.feeder.branches.ampacity_a[:, None]

    @cached_property
    def overload_a(self) -> FloatArray:
        return np.maximum(self.current_a - self.rating_a, 0.0)

    @cached_property
    def voltage_pu(self) -> FloatArray:
        return np.sqrt(self.v[self.feeder.buses.node])

    @cached_property
    def violation_pu(self) -> FloatArray:
        return outside_limits(self.voltage_pu, self.feeder.limits_pu[:, self.feeder.buses.node])

    @property
    def root_voltage_pu(self) -> FloatArray:
        return np.sqrt(self.v[0])

    @property
    def imported(self) -> FloatArray:
        return np.array([self.P[0], self.Q[0]])

    @property
    def solved(self) -> BoolArray:
        return np.isfinite(self.v[0])

    @property
    def exporting(self) -> IntArray:
        """How many branches are overloaded by power that flows towards the root, by hour."""
        return ((self.current_a > self.rating_a) & (self.P < 0)[self.feeder.ends.node]).sum(axis=0)

    @cached_property
    def extremes(self) -> Extremes:
        figures, branches = worst_by_hour(self.v, True, self.feeder.limits_pu, self.current_a, self.rating_a[:, 0])
        if len(branches):
            figures[5:] = (self.current_a[branches] > self.rating_a[branches]).sum(axis=0), self.exporting
        return Extremes(*np.where(self.solved, figures, np.nan))

    @property
    def status(self) -> IntArray:
        status = np.where(self.solved, hour_status(self.extremes), HourStatus.COLLAPSE)
        return np.where(self.solved_by == SolvedBy.NOTHING, HourStatus.SOLVER_FAILED, status)

    @property
    def controls(self) -> FloatArray:
        return self.v[:0]

    @property
    def settings(self) -> FloatArray:
        return self.root_voltage_pu[None]

    def _larger_end(self, branch: IntArray, hour: IntArray) -> IntArray:
        node, end_node, per_l, per_p, per_q, per_v = Ends._make(field[..., branch] for field in self.feeder.ends)
        series = per_l * self.l[node, hour] + per_p * self.P[node, hour] + per_q * self.Q[node, hour]
        return (series + per_v * self.v[end_node, hour]).argmax(axis=0)

    def carried(self, conductors: IntArray) -> FloatArray:
        """The squared current at an end is `A·|S + y·v|² / v`, so the coefficients of `Ends` give its shunt `y`."""
        ends, tree = self.feeder.ends, self.feeder.tree
        k, hour = np.meshgrid(conductors, np.arange(self.v.shape[1]), indexing="ij")
        end, link = self._larger_end(k, hour), ends.node[k]
        node, cross = ends.end_node[end, k], np.array([ends.per_p[end, k], ends.per_q[end, k]])
        size = (cross**2).sum(axis=0)
        shunt = cross * np.divide(2 * ends.per_v[end, k], size, out=np.zeros(size.shape), where=size > 0)
        lost = np.array([tree.r[link], tree.x[link]]) * self.l[link, hour] * (node == link)
        return np.array([self.P[link, hour], self.Q[link, hour]]) - lost + shunt * self.v[node, hour]

    def gradients(self, root_price: FloatArray, currents: CurrentWeights, per_v: FloatArray | None) -> FloatArray:
        """Return three gradients by demand, each by ([real, reactive], node, hour). They add up to the whole cost's.

        The first two are of the purchase and of the weighted currents, at a fixed root voltage. The third is of the
        squared voltages times `per_v`, together with the effect of the root voltage following its rule.
        """
        ends, every, (end, branch, hour, per_a2) = self.feeder.ends, np.arange(self.v.shape[1]), currents
        purchase, overload, pinned, violation = range(4)
        seeds: list[Seed] = [
            (purchase, BY_P, 0, every, root_price[0]),
            (purchase, BY_Q, 0, every, root_price[1]),
            (overload, BY_P, ends.node[branch], hour, per_a2 * ends.per_p[end, branch]),
            (overload, BY_Q, ends.node[branch], hour, per_a2 * ends.per_q[end, branch]),
            (overload, BY_L, ends.node[branch], hour, per_a2 * ends.per_l[end, branch]),
            (overload, BY_V, ends.end_node[end, branch], hour, per_a2 * ends.per_v[end, branch]),
            (pinned, BY_V, self.binding, every, 1.0),
        ]
        if per_v is not None:
            seeds.append((violation, BY_V, *np.nonzero(per_v), per_v[per_v != 0]))
        by_demand, by_root_v = adjoint(self.feeder.tree, (self.P, self.Q, self.l, self.v, self.feeder.regulated), seeds)
        # The root voltage moves by as much as keeps the binding node on its limit.
        by_demand[pinned] *= -np.delete(by_root_v, pinned, axis=0).sum(axis=0) / by_root_v[pinned]
        if per_v is not None:
            by_demand[pinned] += by_demand[violation]
        return by_demand[:violation]

    def weights(self, penalties: Penalties) -> tuple[CurrentWeights, FloatArray | None]:
        """Return `w / 2I` at the larger end of each overloaded branch (eq. 13), and `± w / 2V` at a violated node."""
        branch, hour = np.divmod(np.flatnonzero(self.current_a > self.rating_a), self.v.shape[1])
        per_a2 = penalties.overload[branch] / (1 if penalties.squared else 2 * self.current_a[branch, hour])
        currents = CurrentWeights(self._larger_end(branch, hour), branch, hour, per_a2)
        if penalties.voltage is None:
            return currents, None
        price, pu = np.bincount(self.feeder.buses.node, penalties.voltage, len(self.v)), np.sqrt(self.v)
        return currents, np.nan_to_num(price[:, None] * np.sign(outside_limits(pu, self.feeder.limits_pu)) / (2 * pu))

    def prices(self, root_price: FloatArray, penalties: Penalties) -> Prices:
        parts = self.gradients(root_price, *self.weights(penalties)).take(self.feeder.buses.node, axis=2)
        return named_parts(root_price, parts[0], parts[1], parts[2], self.status, self.solved_by)

    def _slopes(self, hour: IntArray, currents: CurrentWeights, per_v: FloatArray | None) -> FloatArray:
        _, of_currents, rest = self.of_hours(hour).gradients(np.zeros((2, len(hour))), currents, per_v)
        return -(of_currents + rest)[:, self.feeder.buses.node]

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        end, per_a2 = self._larger_end(conductor, hour), 0.5 / np.maximum(self.current_a[conductor, hour], 1e-9)
        return self._slopes(hour, CurrentWeights(end, conductor, np.arange(len(hour)), per_a2), None)

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        per_v = np.zeros((len(self.v), len(hour)))
        per_v[self.feeder.buses.node[site], np.arange(len(hour))] = 0.5 / self.voltage_pu[site, hour]
        return self._slopes(hour, CurrentWeights(), per_v)


def power_flow(feeder: Feeder, p: FloatArray, q: FloatArray, root_v: FloatArray | None = None) -> Flows:
    """Solve the power flow for net demand by (node, hour), at `root_v` or else by the feeder's rule."""
    hours, highest = p.shape[1], root_v is None and feeder.root_v is None
    root_v = np.full(hours, feeder.root_v or feeder.tree.v_max[0]) if root_v is None else root_v
    (P, Q, l, v), binding = sweep(feeder, np.ascontiguousarray(p), np.ascontiguousarray(q), root_v, highest)
    return Flows(feeder, P, Q, l, v, binding, np.full(hours, SolvedBy.SWEEP))
