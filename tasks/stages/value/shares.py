"""How much of the needs that a bus can relieve one kW of a resource meets there."""

from functools import cached_property, partial

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.connection import Connection
from models.network.interface import Network
from models.resources.firmness import firm_share
from models.resources.kinds import DerModel, Standby, Window
from models.resources.valuation import dependable_share
from tasks.study.context import Context
from tasks.study.needs import OVERVOLTAGE, largest_deficiency, need_by_hour, priced_needs

PARTS = 60  # holds a half and a third exactly
LEAST_PART = 0.1  # of a bus's power; a need that gets less is not one that the bus can relieve


class Shares:
    def __init__(self, context: Context, standby: Standby | None) -> None:
        self.context, self.standby, self.needs = context, standby, priced_needs(context)
        self._room = np.full((2, len(self.needs), len(context.case.time)), np.nan, np.float32)

    @cached_property
    def _season(self) -> IntArray:
        """The season of each hour."""
        hours = np.arange(len(self.context.case.time))
        return np.argmax([variant.holds(hours) for variant, _ in self.context.variants], axis=0)

    @cached_property
    def _fed(self) -> FloatArray:
        """How much of a kW goes to a need, by (need, season, site). Switching may move a bus for a season."""
        sites = self.context.network.sites
        fed = np.zeros((len(self.needs), len(self.context.variants), len(sites)))
        for of_need, need in zip(fed, self.needs, strict=True):
            if need.of_voltage:
                of_need[:] = np.nan_to_num(need.relief / np.maximum(sites.worst(need.relief), 1e-300)[sites.owner])
            else:
                of_need[:] = [_carried(season.network, need.member) for _, season in self.context.variants]
            of_need[:, ~need.relieving[sites.owner]] = 0.0
        return fed

    def _reaches(self, connection: Connection, buses: IntArray) -> FloatArray:
        """Return `_fed` by (need, season, bus), at each need's peak, rounded so that like buses are solved once."""
        outlets = connection.outlets(buses, np.array([need.hours[need.excess.argmax()] for need in self.needs]))
        by_season = [
            outlets.by_bus(np.array([fed, 0 * fed]))[0].T for fed in self._fed.transpose(1, 2, 0)[:, outlets.site]
        ]
        parts = np.round(np.stack(by_season, axis=1) * PARTS) / PARTS
        return parts * (parts >= LEAST_PART)

    def of(
        self,
        resource: DerModel,
        connection: Connection,
        calendar: Window,
        buses: IntArray,
        most: FloatArray | None = None,
    ) -> FloatArray:
        """Return the dependable and the firm share, each by bus. Buses that relieve the same needs are alike.

        `most`, by hour of the study, is the load that one kW of a resource that sheds load has to shed.
        """
        if not (self.needs and len(buses)):
            return np.zeros((2, len(buses)))
        groups, group = np.unique(self._reaches(connection, buses), axis=2, return_inverse=True)
        shares, count = np.zeros((2, groups.shape[2])), len(self._season)
        for number in np.flatnonzero(groups.any(axis=(0, 1))):
            reaches = groups[..., number]
            reached = [(need, row[self._season[need.hours]]) for need, row in zip(self.needs, reaches, strict=True)]
            kw = need_by_hour([need._replace(kw=need.kw * _inverse(part)) for need, part in reached], count)
            if not len(hours := np.flatnonzero(kw)):
                continue
            whole = largest_deficiency([need for need, part in reached if part.any()])
            met = largest_deficiency([need._replace(kw=need.kw * (part > 0)) for need, part in reached])
            window, cap = calendar._replace(hours=hours), None if most is None else most[hours]
            useful = met.sum() / abs(kw).sum() * met.sum() / whole.sum()
            shares[0, number] = dependable_share(resource, window, kw[hours], cap) * useful
            if all(part.all() or not part.any() for _, part in reached):
                window, room = window._replace(standby=self.standby), partial(self._room_of, reaches)
                shares[1, number] = firm_share(resource, window, kw[hours], room, most) * met.max() / abs(kw).max()
        return shares[:, group]

    def _room_of(self, reaches: FloatArray, hours: IntArray) -> FloatArray:
        """Return the least and the most kW that keep all these assets within their limits."""
        self._solve(np.unique(hours[np.isnan(self._room[0, 0, hours])]))
        part = reaches[:, self._season[hours]]
        least, most = self._room[..., hours] / np.where(part > 0, part, 1.0)
        return np.array(
            [least.max(axis=0, where=part > 0, initial=-np.inf), most.min(axis=0, where=part > 0, initial=np.inf)]
        )

    def _solve(self, hours: IntArray) -> None:
        """Find each need's room in these hours. Like the deficiency, it holds the reactive flow and the voltage."""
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


def _carried(network: Network, conductor: int) -> FloatArray:
    """Return the share of each site's power that passes this conductor. Two phases feed a site behind a delta."""
    owner = network.conductors.owner
    fed = {phase: network.downstream(phase) for phase in np.flatnonzero(owner == owner[conductor]).tolist()}
    return fed[conductor] / np.maximum(np.sum(list(fed.values()), axis=0), 1)


def _inverse(part: FloatArray) -> FloatArray:
    return np.divide(1.0, part, out=np.zeros(len(part)), where=part > 0)
