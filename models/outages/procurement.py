"""Opt3 for several states: one output of DER that holds every limit in each of them.

An hour's limits are taken as linear, or as cones, in the DER. Each answer is replayed through the exact power flow
of every state, which corrects those limits and shows the ones that were left out. The hours go through the rounds
together, since a power flow of many hours costs little more than that of one.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.interface import CURRENT_TOLERANCE_A, Engine, Offer, PricedHours, Purchase
from models.network.leeway import FAINT, VOLTAGE_TOLERANCE_PU
from models.network.pricing import NOMINAL_PRICE, Penalties
from models.outages.limits import Gauges, Tangent, as_limits, tangents
from models.outages.worst import WorstPoint
from models.solvers.dispatch import Columns, cheapest, within_reach
from models.solvers.failure import SolverFailure
from models.status import HourStatus, SolvedBy

MOST_ROUNDS = 40
TRACE_MW = 1e-7
INSIDE = 1e-4  # share of an overload by which an answer aims below the rating, and by which it may miss that aim
FAR = 1.04  # times a rating
FOR_SIZE = 1e-3  # share of the dearest price added to all, so that DER of no use is not bought
FOR_DISTANCE = 0.1  # see _columns


def procure(before: WorstPoint, priced: PricedHours, offer: Offer, own: Engine) -> list[Purchase | None]:
    """`before` has no DER. `own` solves the intact feeder, and its answer stands if it meets all states."""
    usable = before.solved & np.isfinite(priced.lmv).all(axis=(0, 1))
    cures_voltage = np.logical_and(before.violation_pu.any(axis=0), priced.penalties.voltage is not None)
    gauges = Gauges(before, cures_voltage)
    found = _intact_answers(before, priced, offer, own, gauges, usable)
    left = np.setdiff1d(np.flatnonzero(usable), list(found))
    price, net = _choosing_prices(before, priced)
    hours = {h: _Hour(price[..., h], net[..., h], offer, signed=True) for h in left.tolist()}
    _search(before, gauges, hours)
    short = {h: replace(one, signed=False) for h, one in hours.items() if not one.answer or one.answer.missed_mw}
    _search(before, gauges, short)
    for h, free in short.items():
        if free.answer and (not (signed := hours[h].answer) or free.answer.missed_mw < 0.99 * signed.missed_mw):
            hours[h] = free
    for h, one in hours.items():
        if one.answer:
            after = replace(before.of_hours(np.array([h])), der=one.answer.der[..., None], findings=None)
            found[h] = _purchase(after, priced.only(np.array([h])), gauges, h, one)
    return [found.get(h) for h in range(len(usable))]


def _intact_answers(
    before: WorstPoint, priced: PricedHours, offer: Offer, own: Engine, gauges: Gauges, usable: BoolArray
) -> dict[int, Purchase]:
    intact, broken = before.states[0], gauges.start > gauges.limit
    rows = np.flatnonzero(usable & ~broken[1:].any(axis=(0, 1)))
    if intact.watched > 1 or not len(rows):
        return {}
    at, some = intact.places[0], priced.only(rows)
    lmv = np.where(at.site[:, None] >= 0, some.lmv[:, at.site], some.root_price[:, None])
    some = some._replace(lmv=lmv, penalties=intact.penalties_of(0, priced.penalties))
    bought = own.procure(some, offer._replace(capacity=np.where(at.bus >= 0, offer.capacity[:, at.bus], 0.0)))
    answers = {h: one for h, one in zip(rows.tolist(), bought, strict=True) if one is not None}
    if not answers:
        return {}
    rows, der = np.array(list(answers)), np.stack([intact.by_site([one.der], 0.0, 1) for one in answers.values()], -1)
    root_pu = np.array([one.after.root_voltage_pu[0] for one in answers.values()])
    after = replace(before.of_hours(rows), der=der, root_pu=root_pu, findings=None)
    limit = gauges.limit[1:, :, rows] + gauges.tolerance[:, None]
    holds = np.asarray(((Gauges.read(after)[1:] <= limit) | np.isinf(limit)).all(axis=(0, 1)))
    return {
        h: one._replace(
            der=der[..., k],
            after=after.of_hours(np.array([k])),
            unrelieved_a=intact.by_conductor([one.unrelieved_a], 0.0),
        )
        for k, (h, one) in enumerate(answers.items())
        if holds[k]
    }


def _choosing_prices(before: WorstPoint, priced: PricedHours) -> tuple[FloatArray, FloatArray]:
    """`λ − c`, whose sign DER must take; and `λ` less the energy and losses that DER saves, which is its cost.

    A price that would reward losses is replaced.
    """
    usual = (priced.root_price[0] > 0) & (priced.root_price[1] >= 0)
    free = Penalties(np.zeros_like(priced.penalties.overload))
    net = priced.lmv - before.of(0).prices(priced.root_price, free).lmv
    if usual.all():
        return priced.lmv - priced.root_price[:, None], net
    price = np.where(usual, priced.root_price, NOMINAL_PRICE[:, None])
    return net + before.of(0).prices(price, free).lmv - price[:, None], net


class _Answer(NamedTuple):
    missed_mw: float
    cost: float
    der: FloatArray
    reading: FloatArray  # by (state, limit)


@dataclass
class _Hour:
    """The search of one hour."""

    beyond_energy: FloatArray  # by ([real, reactive], site)
    net_price: FloatArray
    offer: Offer
    signed: bool
    watched: dict[tuple[int, int], Tangent] = field(default_factory=dict, init=False)
    columns: Columns | None = field(default=None, init=False)
    amount: FloatArray = field(default_factory=lambda: np.empty(0), init=False)  # by column
    last_amount: FloatArray = field(default_factory=lambda: np.empty(0), init=False)  # that had a power flow
    expected: FloatArray = field(default_factory=lambda: np.empty(0), init=False)  # by watched limit
    error: float = field(default=np.inf, init=False)
    refreshed: bool = field(default=False, init=False)  # its slopes were taken again, with DER
    settled: bool = field(default=False, init=False)
    best: _Answer | None = field(default=None, init=False)

    @property
    def answer(self) -> _Answer | None:
        """A search that did not settle cannot say that no more relief is to be had."""
        return self.best if self.settled or (self.best and not self.best.missed_mw) else None

    @property
    def der(self) -> FloatArray:
        if self.columns is None:
            return np.zeros(self.net_price.shape)
        total = np.bincount(self.columns.place, self.columns.sign * self.amount, self.net_price.size)
        return total.reshape(self.net_price.shape).astype(float)

    @property
    def places(self) -> tuple[IntArray, IntArray]:
        """The states and the limits that are watched."""
        state, limit = np.array(list(self.watched), np.int64).reshape(-1, 2).T
        return state, limit

    def consider(self, missed_mw: float, reading: FloatArray) -> None:
        cost = 0.0 if self.columns is None else float(self.columns.price @ self.amount)
        if self.best is None or (missed_mw, cost) < self.best[:2] or (self.settled and not missed_mw):
            self.best = _Answer(missed_mw, cost, self.der, reading)


def _search(before: WorstPoint, gauges: Gauges, hours: dict[int, _Hour]) -> None:
    going, point, readings, columns = list(hours), before, gauges.start, list(hours)
    used = np.empty(0, np.int64)
    for _ in range(MOST_ROUNDS):
        wanted: list[tuple[int, int, int, int]] = []
        solving, retreating = {}, []
        for h, column in zip(going, columns, strict=True):
            one, reading = hours[h], np.ascontiguousarray(readings[..., column])
            if (np.isnan(reading) & np.isfinite(gauges.limit[..., h])).any():  # no power flow: go half as far
                one.amount, one.expected = (one.amount + one.last_amount) / 2, np.full(len(one.watched), np.inf)
                retreating.append(h)
            elif (new := _judge(one, gauges, h, reading)) is not None:
                wanted += [(*pair, column, h) for pair in new]
                solving[h] = reading
        rows = np.array(wanted, np.int64).reshape(-1, 4)
        for (state, limit, _, h), tangent in zip(wanted, tangents(point, gauges, rows[:, :3]), strict=True):
            hours[h].watched[state, limit] = tangent
        going = retreating
        for h, reading in solving.items():
            try:
                used = _propose(hours[h], before, gauges, h, reading, used)
            except SolverFailure:
                continue
            going.append(h)
        if not going:
            return
        der = np.stack([hours[h].der for h in going], axis=-1)
        point = replace(before.of_hours(np.array(going)), der=der, findings=None)
        readings, columns = Gauges.read(point), list(range(len(going)))


def _aim(gauges: Gauges, h: int, state: IntArray, limit: IntArray) -> tuple[FloatArray, FloatArray]:
    """Where a limit that binds should come out, and by how much it may differ."""
    at = state, limit, h
    band = np.maximum(gauges.tolerance[limit] / 2, INSIDE * (gauges.worst[at] - gauges.limit[at]))
    return gauges.limit[at] + gauges.slack[limit] - band, band


def _judge(one: _Hour, gauges: Gauges, h: int, reading: FloatArray) -> list[tuple[int, int]] | None:
    """The limits whose slopes are to be taken here. None if the hour is settled."""
    excess, (state, limit) = np.fmax(reading - gauges.limit[..., h] - gauges.slack, 0.0), one.places
    missed_mw, (aim, band) = float((excess @ gauges.mw).sum()), _aim(gauges, h, state, limit)
    matters = (one.expected > aim - band) | (excess[state, limit] > 0)
    error = float((np.abs(reading[state, limit] - one.expected) / band)[matters].max(initial=0.0))
    excess[state, limit] = 0.0
    new = gauges.leading(excess)
    one.settled = not new and error <= 1
    if not (reading > gauges.worst[..., h] + gauges.tolerance).any():
        one.consider(missed_mw, reading)
    # The best mix of real and reactive power depends on the slopes at the limit, which differ if it is far away.
    is_far = bool((gauges.start[state, limit, h] > FAR * aim)[limit < gauges.conductors].any())
    stale = not new and (error > one.error / 2 or (is_far and not one.refreshed))
    one.refreshed |= stale
    one.error, one.last_amount = np.inf if stale or new else error, one.amount
    return None if one.settled else list(one.watched) if stale else new


def _propose(one: _Hour, before: WorstPoint, gauges: Gauges, h: int, reading: FloatArray, used: IntArray) -> IntArray:
    """Gives the hour its next DER, and returns the places that take some. `used` are those of the hour before."""
    watched, (state, limit), der = list(one.watched.values()), one.places, one.der.ravel()
    if not all(np.isfinite(tangent.slopes).all() for tangent in watched):
        raise SolverFailure("the slopes did not settle")
    if one.columns is None:
        one.columns = _columns(one, before, gauges, h)
        one.amount = one.last_amount = np.zeros(len(one.columns.place))
    if not len(one.amount):
        one.settled = True
        raise SolverFailure("no DER is offered")
    mw, (aim, _) = gauges.mw[limit], _aim(gauges, h, state, limit)
    off = reading[state, limit] - np.array([tangent.at(der) for tangent in watched]) / mw
    excused = np.where(
        gauges.worst[state, limit, h] > gauges.limit[state, limit, h], gauges.worst[state, limit, h] - aim, 0
    )
    chosen = (one.amount > 0) | np.isin(one.columns.place, used)
    limits = as_limits(watched, mw * (aim - off), mw * excused)
    tolerance_mw = CURRENT_TOLERANCE_A * mw[limit < gauges.conductors]
    amount = cheapest(one.columns, within_reach(one.columns, limits, chosen, FAINT, tolerance_mw), chosen)
    one.amount = np.where(amount > TRACE_MW, amount, 0.0)
    der = one.der.ravel()
    one.expected = off + np.array([tangent.at(der) for tangent in watched]) / mw
    return one.columns.place[one.amount > 0]


def _columns(one: _Hour, before: WorstPoint, gauges: Gauges, h: int) -> Columns:
    """To first order, DER costs the same wherever it relieves the same limits, so the second order decides.

    DER far from an overload is paid for the losses that its first kW saves on the way, and later ones save less.
    """
    owner, offer = before.states[0].frame.sites.owner, one.offer
    purity = [np.abs(tangent.purity - 1) for tangent in one.watched.values() if tangent.purity is not None]
    distance = 1 + FOR_DISTANCE * np.min([np.ones(len(owner)), *purity], axis=0)
    most = 2 * np.nanmax(gauges.start[:, : gauges.conductors, h] * gauges.mw[: gauges.conductors])
    cost, found = one.net_price / (np.abs(one.net_price).max() or 1.0), []
    for power, sign in ((0, 1.0), (0, -1.0), (1, 1.0), (1, -1.0)):
        allowed = (offer.capacity[power, owner] > 0) & (sign > 0 or power == 1 or offer.absorbs)
        if one.signed and (offer.absorbs, not offer.free_reactive)[power]:
            allowed &= (one.beyond_energy[power] >= 0) == (sign > 0)
        (site,) = np.nonzero(allowed)
        price = (np.maximum(sign * cost[power, site], 0.0) + FOR_SIZE) * distance[site]
        pool = power * offer.capacity.shape[1] + owner[site]
        found.append((power * len(owner) + site, np.full(len(site), sign), price, np.full(len(site), most), pool))
    return Columns._make([*map(np.concatenate, zip(*found, strict=True)), offer.capacity.ravel()])


def _purchase(after: WorstPoint, priced: PricedHours, gauges: Gauges, h: int, one: _Hour) -> Purchase:
    assert one.best is not None
    _, _, der, reading = one.best
    excess = np.fmax(reading - gauges.limit[..., h], 0.0).max(axis=0)
    overload, off_pu = excess[: gauges.conductors], float(excess[gauges.conductors :].max())
    left_a = np.where(overload > 2 * CURRENT_TOLERANCE_A, overload, 0.0)
    left_pu = off_pu if off_pu > 2 * VOLTAGE_TOLERANCE_PU else 0.0
    voltage, (low, high) = reading[0, gauges.conductors : -gauges.sites], after.states[0].voltage_limits_pu
    outcomes = {
        HourStatus.OK: True,
        HourStatus.NONPOSITIVE_PRICE: priced.root_price[0, 0] <= 0,
        HourStatus.UNDERVOLTAGE: (voltage < low - 2 * VOLTAGE_TOLERANCE_PU).any(),
        HourStatus.OVERVOLTAGE: (voltage > high + 2 * VOLTAGE_TOLERANCE_PU).any(),
        HourStatus.FREE_SIGN: not one.signed,
        HourStatus.UNRELIEVED: left_a.any() or left_pu,
    }
    payment = ((priced.lmv[..., 0] - priced.root_price) * der).sum(axis=1)
    status = max(status for status, applies in outcomes.items() if applies)
    return Purchase(der, after, payment, left_a, left_pu, status, SolvedBy.LINEARISATION)
