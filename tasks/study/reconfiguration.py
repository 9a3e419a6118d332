"""Choosing the switches to open for one or more seasons. Every answer is ranked by the exact power flow."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.balanced.power_flow import Flows, power_flow
from models.network.balanced.reconfiguration import (
    ConfigurationScore,
    Mesh,
    Open,
    branch_exchange,
    score,
    typical_hours,
)
from models.network.demand import Demand, hour_blocks
from tasks.inputs.network.convert import assemble
from tasks.inputs.network.switches import Switches, label
from tasks.inputs.network.wiring import Wiring
from tasks.study.figures import SwitchedTotals

TYPICAL_HOURS = 64
PATIENCE_ON_TYPICAL, PATIENCE_ON_ALL = 300, 60


class RatingPeriod(NamedTuple):
    """Hours that share their ratings."""

    meshed: Wiring  # with every switch closed
    hours: IntArray
    weight: FloatArray  # what each hour counts for in a year


class Search:
    def __init__(self, switches: Switches, demand: Demand, periods: list[RatingPeriod]) -> None:
        """The demand's `node` holds positions of buses."""
        self.switches, self.demand, self.periods = switches, demand, periods
        self.exact = cache(lambda opened: score(self._flows(periods, opened)))

    def _flows(self, periods: list[RatingPeriod], opened: Open) -> Iterator[tuple[Flows, FloatArray, FloatArray]]:
        """Yield blocks of hours: their power flows, their demand in MW, and their weights."""
        for meshed, hours, weight in periods:
            feeder = assemble(self.switches.rewired(meshed, opened))
            demand = self.demand._replace(node=feeder.buses.node[self.demand.node])
            for rows in hour_blocks(np.arange(len(hours)), feeder.size):
                p, q = demand.at(hours[rows], feeder.size)
                yield power_flow(feeder, p, q), p.sum(axis=0), weight[rows]

    def _stress(self, period: RatingPeriod) -> tuple[FloatArray, FloatArray]:
        """Return each hour's highest loading and apparent power at the root, with the switches as they are."""
        solved = (flows for flows, _, _ in self._flows([period], self.switches.present))
        blocks = [[flows.extremes.max_loading, np.hypot(*flows.imported)] for flows in solved]
        loading, mva = np.nan_to_num(np.hstack(blocks), nan=1e3)
        return loading, mva

    def best(self, engine: str) -> tuple[Open, str]:
        """Return the best configuration, and how it was found."""
        switches, present = self.switches, self.switches.present
        if not switches.all:
            return present, "as given"
        stress = [self._stress(period) for period in self.periods]
        if engine == "native":
            typical = []
            for period, (loading, mva) in zip(self.periods, stress, strict=True):
                rows, weight = typical_hours(loading if loading.any() else mva, TYPICAL_HOURS)
                typical.append(period._replace(hours=period.hours[rows], weight=weight * period.weight.mean()))
            rank = self._ranking(lambda opened: score(self._flows(typical, opened)))
            proposed = [branch_exchange(switches.sections, [present], rank, PATIENCE_ON_TYPICAL)[0]]
        else:
            from models.network.balanced.formulation.switching import best_configurations  # imports Pyomo

            proposed = best_configurations(self._mesh(stress), engine)
        best, tried_all = branch_exchange(
            switches.sections, [present, *proposed], self._ranking(self.exact), PATIENCE_ON_ALL
        )
        by_solver = engine != "native" and any(self.exact(opened) == self.exact(best) for opened in proposed)
        return best, ("mixed-integer model" if by_solver else "branch exchange") + ", proven by trying all" * tried_all

    def _ranking(self, scored: Callable[[Open], ConfigurationScore]) -> Callable[[Open], ConfigurationScore]:
        present = scored(self.switches.present)
        return lambda opened: scored(opened).against(present)

    def _mesh(self, stress: list[tuple[FloatArray, FloatArray]]) -> Mesh:
        """Build the mixed-integer model's data for the most overloaded hour and that with the most typical losses."""
        loading, mva = np.hstack(stress)
        hours = np.concatenate([period.hours for period in self.periods])
        owner = np.repeat(np.arange(len(self.periods)), [len(period.hours) for period in self.periods])
        weights = {int(np.abs(mva**2 - np.mean(mva**2)).argmin()): float(len(hours))}
        if loading.max() > 1:
            weights.setdefault(int(loading.argmax()), float((loading > 1).sum()))
        wiring = self.periods[0].meshed
        buses, through = wiring.buses.label, wiring.links.closed.all(axis=0)
        links, joints = wiring.links.only(through), len(wiring.joint_label)

        def with_joints(values: Any, of_a_joint: float) -> FloatArray:
            return np.append(values, np.full(joints, of_a_joint))

        def max_l(period: RatingPeriod) -> FloatArray:
            rated = dict(zip(period.meshed.links.label, period.meshed.links.ampacity_a, strict=True))
            return with_joints(
                (np.array([rated[name] for name in links.label]) * links.ratio / links.amps_per_pu[0]) ** 2, np.inf
            )

        ends, shunt = np.searchsorted(buses, np.hstack([links.bus, wiring.joints])), wiring.shunt.copy()
        np.add.at(shunt, ends[:, : len(links.label)], links.shunt)
        position = {label(switch.path): k for k, switch in enumerate(self.switches.all)}
        slack = self.exact(self.switches.present).violation_pu + 1e-3
        root = int(np.searchsorted(buses, wiring.root_bus))
        v_min, v_max = np.maximum(np.sqrt(wiring.v_min) - slack, 0.1) ** 2, (np.sqrt(wiring.v_max) + slack) ** 2
        if wiring.root_v is not None:
            v_min[root] = v_max[root] = wiring.root_v
        return Mesh(
            ends=ends,
            gain=with_joints(links.ratio**-2, 1.0),
            r=with_joints(links.z.real, 0.0),
            x=with_joints(links.z.imag, 0.0),
            max_l=np.transpose([max_l(self.periods[owner[row]]) for row in weights]),
            amps_per_pu=with_joints(links.amps_per_pu[0], 0.0),
            switch=np.array([position.get(name, -1) for name in (*links.label, *wiring.joint_label)]),
            sections=self.switches.sections,
            g=shunt.real,
            b=shunt.imag,
            v_min=v_min,
            v_max=v_max,
            root=root,
            demand=np.array(self.demand.at(hours[list(weights)], len(buses))),
            weight=np.array(list(weights.values())),
        )

    def outcome(self, opened: Open) -> tuple[SwitchedTotals, dict[str, float]]:
        """Return a configuration's totals for a year, and the largest overload of each branch that has one."""
        hours, peak_loss_mw, by_branch = 0.0, 0.0, dict[str, float]()
        for flows, mw, weight in self._flows(self.periods, opened):
            hours += float((flows.overload_a > 0).any(axis=0) @ weight)
            peak_loss_mw = max(peak_loss_mw, float(np.nan_to_num(flows.P[0] - mw).max()))
            worst_a = zip(
                flows.feeder.branches.label.tolist(), np.nan_to_num(flows.overload_a).max(axis=1), strict=True
            )
            by_branch |= {name: float(amps) for name, amps in worst_a if amps > by_branch.get(name, 0.0)}
        totals = SwitchedTotals(
            hours_overloaded=hours,
            overload_a=max(by_branch.values(), default=0.0),
            overload_ah=self.exact(opened).overload_ah,
            losses_mwh=self.exact(opened).losses_mwh,
            peak_losses_kw=1e3 * peak_loss_mw,
        )
        return totals, by_branch
