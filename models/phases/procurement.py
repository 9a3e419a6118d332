"""Opt3 for one hour: conic programs on the limits that bind, each replayed by the exact power flow.

The replay corrects each limit's constant, and shows the limits that were left out and are broken.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.network.costs import dispatch_prices
from models.network.interface import CURRENT_TOLERANCE_A, Offer, Purchase
from models.network.leeway import FAINT, VOLTAGE_TOLERANCE_PU, drift_pu
from models.network.pricing import Penalties
from models.phases import offered
from models.phases.point import PhasePoint
from models.solvers.dispatch import Columns, Limits, cheapest, within_reach
from models.solvers.failure import SolverFailure
from models.status import HourStatus, SolvedBy

MW_PER_PU = 30.0  # weighs a voltage violation against an overload, where both cannot be cured
MOST_ROUNDS, PATIENCE = 40, 8  # after PATIENCE corrections, a limit that is still passed is tightened
MOST_NEW_LIMITS = 60
TRACE_MW = 1e-7

Operate = Callable[[FloatArray | None], PhasePoint]


class Gauges:
    """Every limit of the hour in one vector: the conductors, then the sites' upper and their lower voltages."""

    def __init__(self, before: PhasePoint, cures_voltage: bool) -> None:
        layout, (low, high), count = before.system.layout, before.limits_pu, len(before.ampacity_a)
        self.conductors, self.sites = count, len(low)
        self.true_limit, start = np.concatenate([before.ampacity_a, high, -low]), self.read(before)
        # DER need not cure a voltage that the wires project leaves as it is, but may hardly make it worse.
        by_side = drift_pu((start - self.true_limit)[count:].reshape(2, -1).max(axis=1)) * (not cures_voltage)
        drift = np.repeat([0.0, *by_side], [count, len(low), len(low)])
        self.worst = np.maximum(self.true_limit, start + drift)
        self.limit = self.true_limit if cures_voltage else np.append(before.ampacity_a, self.worst[count:])
        self.tolerance = np.repeat([CURRENT_TOLERANCE_A, VOLTAGE_TOLERANCE_PU], [count, 2 * len(low)])
        self.mw = np.append(layout.site_nodes.base_v[layout.near_site] / 1e6, np.full(2 * len(low), MW_PER_PU))
        site = np.concatenate(
            [np.where(layout.points_outwards, layout.far_site, layout.near_site), *[np.arange(len(low))] * 2]
        )
        self.node = layout.buses.node[layout.sites.owner[site]]
        self.last_node = layout.last_fed[self.node]
        self.family = 3 * np.repeat(np.arange(3), [count, len(low), len(low)]) + layout.trunk_phase[site]

    @staticmethod
    def read(point: PhasePoint) -> FloatArray:
        return np.concatenate([point.current_a[:, 0], point.voltage_pu[:, 0], -point.voltage_pu[:, 0]])

    def leading(self, broken: IntArray, excess: FloatArray) -> IntArray:
        """Those of the broken limits that curing another is not likely to cure."""
        broken = broken[np.argsort(-(excess * self.mw)[broken], kind="stable")]
        chosen: list[int] = []
        while len(broken) and len(chosen) < MOST_NEW_LIMITS:
            first, broken = broken[0], broken[1:]
            chosen.append(first)
            upstream = (self.node[broken] <= self.node[first]) & (self.node[first] <= self.last_node[broken])
            same = self.family[broken] == self.family[first]
            if first < self.conductors:
                broken = broken[~(same & upstream)]
            else:  # voltages move together, so a few of each phase will do
                below = (self.node[first] <= self.node[broken]) & (self.node[broken] <= self.last_node[first])
                broken = broken[~(same & (upstream | below | (sum(self.family[chosen] == self.family[first]) >= 4)))]
        return np.array(chosen, np.int64)


class Watched:
    """The limits that are in the program, with their slopes."""

    def __init__(self, gauges: Gauges) -> None:
        self.gauges = gauges
        self.probe: dict[int, int] = {}
        self.slopes: dict[int, FloatArray] = {}

    def linearise(self, point: PhasePoint, limits: IntArray) -> None:
        count, sites = self.gauges.conductors, self.gauges.sites
        conductors, voltages = limits[limits < count], limits[limits >= count]
        ends, at = point.larger_end(conductors)[0][:, 0], point.system.probes.site_pu + (voltages - count) % sites
        along = np.exp(-1j * np.angle(point.readings(at)[:, 0])) * np.where(voltages < count + sites, 1, -1)
        rows, weight = np.append(np.repeat(ends, 2), at), np.append(np.tile([1, -1j], len(ends)), along)
        slopes = point.slopes(rows, weight, np.zeros(len(rows), np.int64)).reshape(2 * sites, -1).T
        if not np.isfinite(slopes).all():
            raise SolverFailure("the slopes did not settle")
        self.probe |= dict(zip(conductors.tolist(), ends.tolist(), strict=True))
        for k, limit in enumerate([*conductors.tolist(), *voltages.tolist()]):
            own = slopes[2 * k : 2 * k + 2] if limit < count else slopes[len(ends) + k, None]
            self.slopes[limit] = self.gauges.mw[limit] * own

    def limits(self, point: PhasePoint, der: FloatArray, margin: FloatArray) -> Limits:
        """Exact at `point`, which has this DER."""
        gauges, own = self.gauges, np.array(sorted(self.slopes))
        cones = own[own < gauges.conductors]
        amps: ComplexArray = point.readings(np.array([self.probe[k] for k in cones.tolist()], np.int64))[:, 0]
        now = np.append((amps * gauges.mw[cones]).view(float), (gauges.read(point) * gauges.mw)[own[len(cones) :]])
        slopes = np.vstack([self.slopes[k] for k in own.tolist()])
        limit, excused = (gauges.limit - margin) * gauges.mw, (gauges.worst[own] - gauges.limit[own]) * gauges.mw[own]
        return Limits(len(cones), slopes, now - slopes @ der.ravel(), limit[own], excused)


class Found(NamedTuple):
    missed_mw: float
    cost: float
    der: FloatArray
    after: PhasePoint


def procure(
    operate: Operate, root_price: FloatArray, lmv: FloatArray, penalties: Penalties, offer: Offer
) -> Purchase | None:
    """The cheapest DER that clears the overloads and any priced violation, or else that gives the most relief."""
    before = operate(None)
    if not before.solved[0]:
        return None
    cures_voltage = penalties.voltage is not None and bool(before.violation_pu.any())
    gauges, prices = Gauges(before, cures_voltage), dispatch_prices(before, root_price, lmv, penalties)
    status = HourStatus.OK if root_price[0] > 0 else HourStatus.NONPOSITIVE_PRICE
    found = _search(operate, before, gauges, offered.columns(before, *prices, offer, signed=True))
    if found is None or found.missed_mw:
        free = _search(operate, before, gauges, offered.columns(before, *prices, offer, signed=False))
        if free and (found is None or free.missed_mw < 0.99 * found.missed_mw):
            found, status = free, HourStatus.FREE_SIGN
    if found is None:
        return None
    overload, off_pu = found.after.overload_a[:, 0], float(np.abs(found.after.violation_pu).max())
    left_a = np.where(overload > 2 * CURRENT_TOLERANCE_A, overload, 0.0)
    left_pu = off_pu if cures_voltage and off_pu > 2 * VOLTAGE_TOLERANCE_PU else 0.0
    status = HourStatus.UNRELIEVED if left_a.any() or left_pu else max(status, _voltage_status(before, found.after))
    payment = ((lmv - root_price[:, None]) * found.der).sum(axis=1)
    return Purchase(found.der, found.after, payment, left_a, left_pu, status, SolvedBy.LINEARISATION)


def _search(operate: Operate, before: PhasePoint, gauges: Gauges, columns: Columns) -> Found | None:
    """The best dispatch that makes nothing worse. None if the search found none, and could not show that none helps."""
    watched, point, der = Watched(gauges), before, np.zeros((2, gauges.sites))
    amount, margin = np.zeros(len(columns.place)), np.zeros(len(gauges.limit))
    best, reading, corrections, last_error = None, gauges.read(before), 0, np.inf
    expected, in_reach = np.full(len(reading), np.inf), False
    for number in range(MOST_ROUNDS):
        excess, known = reading - gauges.limit, np.isin(np.arange(len(reading)), list(watched.slopes))
        broken: BoolArray = excess > gauges.tolerance
        new = gauges.leading(np.flatnonzero(broken & ~known), np.where(broken, excess, 0.0))
        # A limit that the program meets exactly, or misses, must come out as it expected.
        matters = known & ((expected > gauges.limit - margin - gauges.tolerance) | broken)
        error = float((np.abs(reading[matters] - expected[matters]) / gauges.tolerance[matters]).max(initial=0.0))
        settled = not len(new) and (error <= 1 or not len(columns.place))
        if (reading <= gauges.worst + gauges.tolerance).all() and (number or settled or not len(columns.place)):
            found = Found(float(excess[broken] @ gauges.mw[broken]), float(columns.price @ amount), der, point)
            best = found if best is None or found[:2] < best[:2] or (settled and not found.missed_mw) else best
            if settled or not len(columns.place) or (corrections > PATIENCE and not best.missed_mw):
                break
        corrections += not len(new)
        if corrections > PATIENCE:  # a capacitor or a tap's limit lies between two answers
            margin[known] += np.maximum(reading - np.maximum(expected, gauges.limit), 0.0)[known]
        try:
            stale = not len(new) and error > last_error / 2
            watched.linearise(point, np.flatnonzero(known) if stale else new)
            limits = watched.limits(point, der, margin)
            tolerance_mw = CURRENT_TOLERANCE_A * gauges.mw[sorted(watched.slopes)[: limits.cones]]
            aim = (
                limits if in_reach and not len(new) else within_reach(columns, limits, amount > 0, FAINT, tolerance_mw)
            )
            proposed, in_reach = cheapest(columns, aim, amount > 0), aim is limits
        except SolverFailure:
            break
        last_error, proposed = np.inf if stale or len(new) else error, np.where(proposed > TRACE_MW, proposed, 0.0)
        for step in (1.0, 0.5, 0.1):  # a dispatch that has no power flow is approached more slowly
            trial = amount + step * (proposed - amount)
            tried = np.bincount(columns.place, columns.sign * trial, der.size).reshape(der.shape).astype(float)
            if (after := operate(tried)).solved[0]:
                break
        else:
            break
        amount, der, point, reading = trial, tried, after, gauges.read(after)
        expected = _expected(gauges, np.array(sorted(watched.slopes)), limits, der)
    return best


def _expected(gauges: Gauges, own: IntArray, limits: Limits, der: FloatArray) -> FloatArray:
    rows, expected = limits.constant + limits.slopes @ der.ravel(), np.full(len(gauges.limit), np.inf)
    expected[own] = np.append(np.abs(rows[: 2 * limits.cones].view(complex)), rows[2 * limits.cones :]) / gauges.mw[own]
    return expected


def _voltage_status(before: PhasePoint, after: PhasePoint) -> HourStatus:
    off, now = after.violation_pu[:, 0], after.voltage_pu[:, 0]
    if (off > VOLTAGE_TOLERANCE_PU).any():
        return HourStatus.OVERVOLTAGE
    if (off < -VOLTAGE_TOLERANCE_PU).any():
        return HourStatus.UNDERVOLTAGE
    raised = now > before.voltage_pu[:, 0] + VOLTAGE_TOLERANCE_PU
    at_limit = now > after.limits_pu[1] - VOLTAGE_TOLERANCE_PU
    return HourStatus.VOLTAGE_LIMITED if (raised & at_limit).any() else HourStatus.OK
