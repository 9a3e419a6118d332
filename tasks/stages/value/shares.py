"""How much of the needs that a bus can relieve one kW of a resource meets there."""

from functools import cached_property, partial

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.resources.firmness import firm_share
from models.resources.kinds import Resource, Standby, Window
from models.resources.valuation import dependable_share
from tasks.study.context import Context
from tasks.study.needs import OVERVOLTAGE, find_needs, need_by_hour


class Shares:
    def __init__(self, context: Context, standby: Standby | None) -> None:
        self.context, self.standby, self.needs = context, standby, find_needs(context)
        self._room = np.full((2, len(self.needs), len(context.case.time)), np.nan, np.float32)

    @cached_property
    def _season(self) -> IntArray:
        """By hour."""
        hours = np.arange(len(self.context.case.time))
        return np.argmax([variant.holds(hours) for variant, _ in self.context.variants], axis=0)

    @cached_property
    def _reaches(self) -> BoolArray:
        """By (need, season, bus). Switching may move a bus to another line for a season."""
        found = np.zeros((len(self.needs), len(self.context.variants), len(self.context.network.buses.label)), bool)
        for own, need in zip(found, self.needs, strict=True):
            for row, (_, season) in zip(own, self.context.variants, strict=True):
                network = season.network
                row[need.relieving if need.of_voltage else network.sites.owner[network.downstream(need.member)]] = True
            own &= need.relieving
        return found

    def of(self, resource: Resource, calendar: Window, buses: IntArray, most: FloatArray | None = None) -> FloatArray:
        """The dependable and the firm share, each by bus. Buses that can relieve the same needs have the same.

        `most`, by hour of the study, is the load that one kW of a resource that sheds load has to shed.
        """
        if not (self.needs and len(buses)):
            return np.zeros((2, len(buses)))
        groups, group = np.unique(self._reaches[..., buses], axis=2, return_inverse=True)
        found, count = np.zeros((2, groups.shape[2])), len(self._season)
        for number in np.flatnonzero(groups.any(axis=(0, 1))):
            reaches = groups[..., number]
            own = [(need, row[self._season[need.hours]]) for need, row in zip(self.needs, reaches, strict=True)]
            whole = need_by_hour([need for need, reached in own if reached.any()], count)
            kw = need_by_hour([need._replace(kw=need.kw * reached) for need, reached in own], count)
            if not len(hours := np.flatnonzero(kw)):
                continue
            window, cap = calendar._replace(hours=hours), None if most is None else most[hours]
            found[0, number] = dependable_share(resource, window, kw[hours], cap) * abs(kw).sum() / abs(whole).sum()
            if all(reached.all() or not reached.any() for _, reached in own):
                found[1, number] = firm_share(
                    resource, window._replace(standby=self.standby), kw[hours], partial(self._room_of, reaches), most
                )
        return found[:, group]

    def _room_of(self, reaches: BoolArray, hours: IntArray) -> FloatArray:
        """The least and the most kW that keep all these assets within their limits."""
        self._solve(np.unique(hours[np.isnan(self._room[0, 0, hours])]))
        (least, most), reached = self._room[..., hours].astype(float), reaches[:, self._season[hours]]
        return np.array([np.where(reached, least, -np.inf).max(axis=0), np.where(reached, most, np.inf).min(axis=0)])

    def _solve(self, hours: IntArray) -> None:
        """As the deficiency does, it leaves the reactive flow and the voltage as they are."""
        for part, rows in self.context.in_blocks(hours):
            point, network = part.case.operate(hours[rows]), part.network
            for number, need in enumerate(self.needs):
                if need.of_voltage:
                    side, peak = int(need.kind == OVERVOLTAGE), need.excess.argmax()
                    room = np.outer([-np.inf, np.inf], np.ones(len(rows)))
                    short = network.voltage_limits_pu[side, need.member] - point.voltage_pu[need.member]
                    room[side] = short * abs(need.kw[peak]) / need.excess[peak]
                else:
                    P, Q = 1e3 * point.carried(np.array([need.member]))[:, 0]
                    amps, rating = point.current_a[need.member], point.rating_a[need.member]
                    kva = np.where(amps > 1e-6, np.hypot(P, Q) * rating / np.maximum(amps, 1e-6), np.inf)
                    room = P + np.outer([-1.0, 1.0], np.sqrt(np.maximum(kva**2 - Q**2, 0.0)))
                self._room[:, number, hours[rows]] = np.nan_to_num(room, nan=0.0, posinf=np.inf, neginf=-np.inf)
