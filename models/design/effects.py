"""How much each measure on offer would relieve a limit, to first order about an operating point.

Lowering a branch's impedance by the share α acts as if α of its current were drawn at its near end and injected at its
far end. So the slopes of a limit, which the network gives for injections at every site, value every conductor,
transformer, regulator and capacitor at once. A measure that changes connections is tried instead.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from models.arrays import ComplexArray, FloatArray, IntArray
from models.design.measures import Inventory, Measure
from models.design.set_points import Response
from models.network.balanced.feeder import REGULATOR_RANGE
from models.network.interface import Network, OperatingPoint

MOST_DROP_PU = 0.05  # across one branch. More is the work of a tap, and not of its impedance
MOST_RISE_PU = 0.2  # at a bus with no upper limit


class Effects:
    """`built` are positions among the offers. An offer's effect is against its place left as it is."""

    def __init__(self, inventory: Inventory, offers: Sequence[Measure]) -> None:
        self.inventory, self.offers = inventory, offers
        self.kind, self.branch, self.bus, self.size, self.rating_a, ohm, added_a = (
            np.array([getattr(offer, name) for offer in offers])
            for name in ("kind", "branch", "bus", "size", "rating_a", "ohm", "added_a")
        )
        self.resizes = np.isin(self.kind, ("line", "transformer", "bank")) & (added_a == 0)
        self.is_rerouting = np.array([offer.is_rerouting for offer in offers], bool)
        self.is_tried = self.is_rerouting | (self.kind == "phase_swap")
        self.new_ohm = np.where(self.kind == "line", ohm, 1 / np.where(self.resizes, self.size, 1.0))

    @cached_property
    def _end_sites(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """For the near and the far end, by (conductor, site): where the conductor's power is taken to enter."""
        network, matrices = self.inventory.network, []
        conductors, sites = network.conductors, network.sites
        of_bus = sparse.csr_array((np.ones(len(sites)), (sites.owner, np.arange(len(sites)))))
        for end, buses in enumerate(self.inventory.ends):
            at = of_bus[buses[conductors.owner]].tocoo()
            kept = np.ones(len(at.row), bool)
            if sites.phase is not None and conductors.phase is not None:
                lettered = self.inventory.is_line | (sites.counts[buses] == 3) | (not end)  # a service has its own legs
                same = (sites.phase[at.col] == conductors.phase[at.row]) & lettered[conductors.owner[at.row]]
                kept = same | ~np.isin(at.row, at.row[same])
            row, column = at.row[kept], at.col[kept]
            matrices.append(sparse.csr_array((1 / np.bincount(row)[row], (row, column)), at.shape))
        return matrices[0], matrices[1]

    @cached_property
    def regulators_above(self) -> sparse.csr_array:
        """By (line that may get a regulator, offer): 1 for each regulator from the source up to that line."""
        is_regulator = self.kind == "regulator"
        routes = map(self.inventory.route, self.inventory.ends[1, np.unique(self.branch[is_regulator])].tolist())
        above = [is_regulator & np.isin(self.branch, route) for route in routes]
        return sparse.csr_array(np.reshape(above, (-1, len(self.offers))), dtype=float)

    def of_slopes(
        self, network: Network, point: OperatingPoint, limit: IntArray, column: IntArray, built: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the fall in the excess of each limit, in its column, as impedances, taps and capacitors change.

        A regulator makes up for whatever else is built above it. So the second array counts it at its best, as if its
        input were at the limit; and a capacitor as if other measures had raised its voltage as far as they may.
        """
        inventory, conductors, sites = self.inventory, network.conductors, network.sites
        side, site = np.divmod(limit - len(conductors), len(sites))
        is_current, rows = limit < len(conductors), np.arange(len(limit))
        sign = np.where(is_current, 0, 2 * side - 1)  # of a voltage in its excess
        slope = np.zeros((2, len(sites), len(limit)))
        if is_current.any():
            slope[..., is_current] = point.current_slopes(limit[is_current], column[is_current])
        if not is_current.all():
            slope[..., ~is_current] = point.voltage_slopes(site[~is_current], column[~is_current]) * sign[~is_current]
        by_site, voltage = np.nan_to_num(slope[0] - 1j * slope[1]), np.nan_to_num(point.voltage_pu[:, column], nan=1.0)

        (near, far), amps = self._end_sites, point.current_a[:, column]
        near_pu, power = near @ voltage, point.carried(np.arange(len(conductors)))[..., column]
        together = np.nan_to_num(power[0] + 1j * power[1])  # with the branches in parallel
        own_mva = amps * near_pu * conductors.spread(network.branches.mva_per_a)[:, None]
        mva = own_mva * np.exp(1j * np.angle(together))

        present_ohm = self._present_ohm(built)
        ohm_pu = present_ohm / inventory.bus_kv[inventory.ends[0]] ** 2 * (3 if inventory.by_phase else 1)
        drop = np.where(  # the conjugate of its share of the voltage; of a transformer, only the part in phase
            inventory.is_line[conductors.owner, None],
            ohm_pu.conj()[conductors.owner, None] * mva / np.maximum(near_pu, 0.1) ** 2,
            np.clip(near_pu - far @ voltage, -MOST_DROP_PU, MOST_DROP_PU),
        )
        across = (far @ by_site) * (1 - drop.conj()) - near @ by_site  # less arrives at the far end
        by_impedance = across * mva

        # On the branch itself the injection is no real current. It only gains voltage, and a share from its parallels.
        own = limit[is_current], rows[is_current]
        of_others = np.where(inventory.is_lone_line[conductors.owner[own[0]]], 0.0, 1.0)
        of_others *= np.maximum(1 - own_mva[own] / np.maximum(np.abs(together[own]), 1e-12), 0.0)
        by_impedance[own] = amps[own] * (of_others - drop[own])

        gain = np.zeros((len(limit), len(self.offers)))
        at, branch = np.flatnonzero(self.resizes), self.branch[self.resizes]
        old_ohm = inventory.ohm[branch]
        now_ohm = present_ohm[branch]
        alpha = np.divide(old_ohm - self.new_ohm[at], now_ohm, out=np.zeros(len(at), complex), where=now_ohm != 0)
        alpha *= ~inventory.is_regulated[branch]  # its control makes up for its impedance
        gain[:, at] = -(conductors.total(by_impedance)[branch] * alpha.conj()[:, None]).real.T

        at = np.flatnonzero(self.kind == "capacitor")
        at_best, highest = gain.copy(), np.clip(network.voltage_limits_pu[1, :, None], voltage, voltage + MOST_RISE_PU)
        for gains, pu in ((gain, voltage), (at_best, highest)):
            gains[:, at] = -(sites.mean(np.nan_to_num(slope[1]) * pu**2)[self.bus[at]] * self.size[at, None]).T

        at = np.flatnonzero(self.kind == "regulator")
        injected = near_pu / np.where(ohm_pu != 0, ohm_pu, np.inf).conj()[conductors.owner, None]
        drawn = mva / np.maximum(near_pu, 0.1)  # a tap makes no power, as a series source would
        per_pu = (across * injected - (near @ by_site) * drawn).real
        per_pu[own] = -amps[own] * (not inventory.by_phase)
        low, high = network.voltage_limits_pu[:, site]
        may_fall = (sign < 0) | np.isin(built, at).any()  # as it does if another regulator goes
        at_limit = np.select([sign > 0, may_fall], [np.maximum(near_pu, high), np.minimum(near_pu, low)], near_pu)
        slope = conductors.total(per_pu)[self.branch[at]].T
        is_felt = abs(per_pu) == conductors.worst(abs(per_pu))[conductors.owner]  # each phase has its own tap
        falls = (conductors.worst(pu * is_felt)[self.branch[at]].T - self.size[at] for pu in (near_pu, at_limit))
        gain[:, at], at_best[:, at] = (slope * fall.clip(-REGULATOR_RANGE, REGULATOR_RANGE) for fall in falls)
        return gain, at_best

    def of_settings(
        self, responses: dict[str, Response], limit: IntArray, column: IntArray, built: IntArray
    ) -> FloatArray:
        """Return the fall in the excess of each limit as set points move, from where those that are built have them."""
        gain, network = np.zeros((len(limit), len(self.offers))), self.inventory.network
        is_upper, is_setting = limit >= len(network.conductors) + len(network.sites), self.kind == "setting"
        sign = np.where(is_upper | (limit < len(network.conductors)), 1, -1)[:, None]
        for k in np.unique(self.branch[is_setting]).tolist():
            if response := responses.get(self.inventory.label(k) if k >= 0 else ""):
                here = np.flatnonzero(is_setting & (self.branch == k))
                moves = np.append(0.0, self.size[here]) - self.size[np.intersect1d(here, built)].sum()
                moves = moves.clip(*response.reach[:, column, None])
                slope = response.slope[limit - is_upper * len(network.sites), column, None]
                gain[:, here] = sign * slope * (moves[:, :1] - moves[:, 1:])
        return gain

    def _present_ohm(self, built: IntArray) -> ComplexArray:
        ohm, resized = self.inventory.ohm.copy(), built[self.resizes[built]]
        ohm[self.branch[resized]] = self.new_ohm[resized]
        return ohm

    def of_rating(self, branch: int, built: IntArray, rating_a: Callable[[list[Measure]], float]) -> FloatArray:
        """Return by offer the amps that it adds to a branch, whose rating with some measures on it is `rating_a`."""
        gain = np.zeros(len(self.offers))
        here = np.flatnonzero((self.branch == branch) & ~self.is_tried & (self.kind != "setting"))
        present = [self.offers[k] for k in np.intersect1d(here, built)]
        for k in here.tolist():
            others = [measure for measure in present if measure.place != self.offers[k].place]
            gain[k] = rating_a([*others, self.offers[k]]) - rating_a(others)
        return gain
