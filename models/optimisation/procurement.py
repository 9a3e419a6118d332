"""Opt3 in any network: for each hour, the cheapest DER at its LMVs that holds every limit in every state.

An hour's limits are taken as cones, or as linear, in the DER. Each replay corrects their constants, and shows the
limits that were left out. The hours of a block go through the rounds together, as their power flows are solved at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import FloatArray, IntArray
from models.network.interface import CURRENT_TOLERANCE_A, Engine, Offer, PricedHours, Purchase
from models.optimisation.cones import Cones, OfferedColumns, cheapest
from models.optimisation.limits import FAINT, Limits, ReplayedHours, Violations
from models.optimisation.loop import hold_limits
from models.optimisation.offered import choosing_prices, offered_columns
from models.solvers.failure import SolverFailure
from models.status import HourStatus, SolvedBy

VOLTAGE_TOLERANCE_PU, TRACE_MW = 1e-5, 1e-7
INSIDE = 1e-4  # share of an overload by which an answer aims below the rating, and by which it may miss that aim
FAR = 0.04  # of a rating: with a larger overload the slopes are taken again, near the answer
SHORTER = 1 / 8  # of a step that is taken back
PATIENCE = 8  # rounds, after which a control that switches is taken to lie between two answers
SITE_HOURS = 2**17  # at once, since each hour keeps the slopes of its limits
NONE_BUILT = np.empty(0, bool)


class Tangent(NamedTuple):
    """One limit near some DER, in MW. A current has two rows, as it is a phasor."""

    slopes: NDArray[np.float32]  # by (row, place)
    constant: FloatArray
    purity: FloatArray | None  # of a current, by site: 1 where a MW injected takes a MW off the conductor

    def at(self, der: FloatArray) -> float:
        rows = self.constant + self.slopes @ der.ravel()
        return float(np.hypot(*rows) if len(rows) == 2 else rows[0])


class Answer(NamedTuple):
    missed_mw: float
    cost: float
    der: FloatArray
    amount: FloatArray  # by column
    left: Violations
    root_pu: float
    status: HourStatus


@dataclass
class HourSearch:
    net_price: FloatArray  # by ([real, reactive], site)
    sign: FloatArray | None  # likewise, the way that DER must go; None if it is free
    watched: dict[tuple[int, int], Tangent] = field(default_factory=dict)  # by state and limit
    columns: OfferedColumns | None = None
    amount: FloatArray = field(default_factory=lambda: np.empty(0))  # by column
    expected: FloatArray = field(default_factory=lambda: np.empty(0))  # excess, by watched limit
    need_mw: float = 0.0  # summed over the limits, without DER
    error: float = np.inf
    refreshed: bool = False
    settled: bool = False
    best: Answer | None = None

    @property
    def answer(self) -> Answer | None:
        """A search that did not settle cannot say that no more relief is to be had."""
        return self.best if self.settled or (self.best and not self.best.missed_mw) else None

    def der(self, amount: FloatArray) -> FloatArray:
        if self.columns is None:
            return np.zeros(self.net_price.shape)
        total = np.bincount(self.columns.place, self.columns.sign * amount, self.net_price.size)
        return total.reshape(self.net_price.shape).astype(float)

    def takes_back(self, excess_mw: float) -> bool:
        """Return to the best DER from a step that did more harm than the whole need, and allow only a shorter one."""
        if not (self.columns and self.best and self.best.amount.any() and excess_mw > self.need_mw):
            return False
        most = self.best.amount + SHORTER * np.abs(self.amount - self.best.amount).max()
        self.columns = self.columns._replace(most=np.minimum(self.columns.most, most))
        self.amount, self.expected = self.best.amount, self.expected + np.inf
        return True


class BlockProcurement:
    """The search of some hours of one season."""

    def __init__(self, limits: Limits, hours: IntArray, offer: Offer, searches: list[HourSearch]) -> None:
        self.limits, self.hours, self.offer, self.searches = limits, hours, offer, searches
        self.going, self.proposed, self.round = list(range(len(hours))), list[int](), 0
        is_current = np.arange(len(limits.part)) < limits.conductors
        self.tolerance = limits.mw_per_unit * np.where(is_current, CURRENT_TOLERANCE_A, VOLTAGE_TOLERANCE_PU)
        self.used = np.empty(0, np.int64)  # the places of the last answer, with which the next begins

    def solve(self, number: int) -> list["BlockProcurement"]:
        if number:
            self.going, self.proposed, self.round = self.proposed, [], number
        return [self] * bool(self.going)

    @property
    def unchecked(self) -> IntArray:
        return self.hours[self.going]

    def der(self, rows: IntArray) -> FloatArray:
        return np.stack([(search := self.searches[self.going[row]]).der(search.amount) for row in rows.tolist()], -1)

    def refine(self, replay: ReplayedHours, settled: bool) -> None:
        searches = {column: self.searches[self.going[row]] for column, row in enumerate(replay.rows.tolist())}
        for search in () if settled else searches.values():
            search.amount, search.expected = search.amount / 2, search.expected + np.inf
        replay = replay if self.round else replace(replay, der=None)
        searches = {column: search for column, search in searches.items() if not replay.failed[column]}
        passed = replay.violations(NONE_BUILT)
        for column, search in list(searches.items()):
            excess = passed.mw[passed.column == column]
            search.need_mw = search.need_mw or float(excess.sum())
            if search.takes_back(excess.max(initial=0.0)):
                self.proposed.append(self.going[replay.rows[column]])
                del searches[column]
        watched = _watched(searches)
        watched = watched._replace(mw=replay.net_excess(watched, NONE_BUILT))
        worsened = passed.column[passed.mw > replay.excused(passed) + self.tolerance[passed.limit]]
        band, wanted, going = self._band(replay, watched), [], {}
        keys = [
            (at.column * len(replay.points) + at.state) * len(self.tolerance) + at.limit for at in (passed, watched)
        ]
        new = self.limits.leading(passed.only(~np.isin(keys[0], keys[1])))
        for column, search in searches.items():
            known, fresh = watched.column == column, new.only(new.column == column)
            stale = self._judge(search, replay, watched.only(known), band[known], bool(len(fresh.limit)))
            if column not in worsened:
                self._consider(search, replay, column, passed.only(passed.column == column), watched.only(known))
            if not search.settled and (self.round <= PATIENCE or not search.answer):
                wanted += [fresh, watched.only(known & stale)]
                going[column] = search
        at = Violations.joined(wanted)
        for state, limit, column, tangent in zip(
            *(each.tolist() for each in at[:3]), _tangents(replay, at), strict=True
        ):
            searches[column].watched[state, limit] = tangent
        self._propose(replay, going)

    def _band(self, replay: ReplayedHours, at: Violations) -> FloatArray:
        """Return how far inside each limit an answer aims, and by how much it may miss that aim."""
        band = np.maximum(self.tolerance[at.limit] / 2, INSIDE * replay.excused(at))
        return band * 2.0 ** max(self.round - PATIENCE, 0)

    def _judge(
        self, search: HourSearch, replay: ReplayedHours, at: Violations, band: FloatArray, has_new: bool
    ) -> bool:
        """See whether the limits came out as expected, and return whether their slopes are to be taken again."""
        matters = (search.expected > -2 * band) | (at.mw > 0)
        error = float((np.abs(at.mw - search.expected) / band)[matters].max(initial=0.0))
        search.settled = not has_new and error <= 1
        is_far = not search.refreshed and bool((replay.excused(at) > FAR * replay.rating_mw(at)).any())
        stale = not has_new and (error > search.error / 2 or is_far)
        search.refreshed, search.error = search.refreshed or stale, np.inf if stale or has_new else error
        return stale

    def _consider(
        self, search: HourSearch, replay: ReplayedHours, column: int, left: Violations, watched: Violations
    ) -> None:
        """Keep an answer that makes nothing worse, if it is the best so far."""
        missed, cost = float(left.mw.sum()), float(search.columns.price @ search.amount) if search.columns else 0.0
        if search.best and (missed, cost) >= search.best[:2] and not (search.settled and not missed):
            return
        left, point = left.only(left.mw > 2 * self.tolerance[left.limit]), replay.points[0]
        is_upper = watched.limit >= self.limits.conductors + len(self.limits.network.sites)
        outcomes = {
            HourStatus.OK: True,
            HourStatus.VOLTAGE_LIMITED: (is_upper & (watched.mw > -2 * self.tolerance[watched.limit])).any(),
            HourStatus.UNDERVOLTAGE: point.extremes.undervoltage_pu[column] > 2 * VOLTAGE_TOLERANCE_PU,
            HourStatus.OVERVOLTAGE: point.extremes.overvoltage_pu[column] > 2 * VOLTAGE_TOLERANCE_PU,
            HourStatus.FREE_SIGN: search.sign is None,
            HourStatus.UNRELIEVED: len(left.limit) > 0,
        }
        status = max(status for status, applies in outcomes.items() if applies)
        der, root_pu = search.der(search.amount), point.root_voltage_pu[column]
        search.best = Answer(missed, cost, der, search.amount, left, root_pu, status)

    def _propose(self, replay: ReplayedHours, searches: dict[int, HourSearch]) -> None:
        """Give each of these hours its next DER."""
        every = _watched(searches)
        excess, excused, band = replay.net_excess(every, NONE_BUILT), replay.excused(every), self._band(replay, every)
        for column, search in searches.items():
            rows, tangents, der = every.column == column, list(search.watched.values()), search.der(search.amount)
            if search.columns is None:
                purity = [tangent.purity for tangent in tangents if tangent.purity is not None]
                largest_mw = float(
                    max(tangent.at(der) for tangent in tangents) + np.hypot(*replay.points[0].imported[:, column])
                )
                search.columns = offered_columns(
                    self.limits, self.offer, search.net_price, search.sign, purity, largest_mw
                )
                search.amount = np.zeros(len(search.columns.place))
            if not len(search.amount):
                search.settled = True
                continue
            offset = excess[rows] - [tangent.at(der) for tangent in tangents]
            order = np.argsort([-len(tangent.constant) for tangent in tangents], kind="stable")
            cones = Cones(
                sum(len(tangent.constant) == 2 for tangent in tangents),
                np.vstack([tangents[k].slopes for k in order]),
                np.concatenate([tangents[k].constant for k in order]),
                (-band[rows] - offset)[order],
                np.where(excused > 0, excused + band, 0.0)[rows][order],
            )
            chosen = (search.amount > 0) | np.isin(search.columns.place, self.used)
            try:
                amount = cheapest(search.columns, cones, chosen)
            except SolverFailure:
                continue
            search.amount = np.where(amount > TRACE_MW, amount, 0.0)
            self.used, der = search.columns.place[search.amount > 0], search.der(search.amount)
            search.expected = offset + [tangent.at(der) for tangent in tangents]
            self.proposed.append(self.going[replay.rows[column]])


def _watched(searches: dict[int, HourSearch]) -> Violations:
    triples = [(*key, column) for column, search in searches.items() for key in search.watched]
    return Violations(*np.array(triples, np.int64).reshape(-1, 3).T, np.zeros(len(triples)))  # type: ignore[call-arg]


def _tangents(replay: ReplayedHours, at: Violations) -> Iterator[Tangent]:
    """Yield each limit's tangent. A current's angle moves as much for a MW as its size does for a MVAr.

    All DER shifts a current a little, through the voltage. Buying that is no relief, so it is left to the replay.
    """
    slopes, flow = replay.slopes(at), replay.excess(at) + np.nan_to_num(replay.rating_mw(at), posinf=0.0)
    carried = replay.carried_mva(at)
    slopes *= (np.hypot(*slopes) >= FAINT) | (at.limit >= replay.limits.conductors)
    for k, (limit, column) in enumerate(zip(at.limit.tolist(), at.column.tolist(), strict=True)):
        per_p, per_q = slopes[..., k]
        rows, purity = np.array([np.append(per_p, per_q), np.append(per_q, -per_p)], np.float32), None
        if limit < replay.limits.conductors:
            purity = np.hypot(per_p, per_q) * carried[k] / max(flow[k], 1e-9)
        constant = [flow[k], 0.0] - (0.0 if replay.der is None else rows @ replay.der[..., column].ravel()) * np.ones(2)
        count = 1 + (purity is not None)
        yield Tangent(rows[:count], constant[:count], purity)


def procure(
    engine: Engine, limits: Limits, priced: PricedHours, offer: Offer, exact: bool = True
) -> list[Purchase | None]:
    """Return each hour's purchase, or None if it has no answer. `limits` have one season.

    With `exact`, the engine takes the hours that it can. Its answer stands if it holds in every outage too.
    """
    usable = np.isfinite(priced.lmv.sum(axis=(0, 1)))
    purchases = engine.procure(priced, offer) if exact else {}
    if len(limits.seasons[0].states) > 1 and (solved := {h: each for h, each in purchases.items() if each}):
        rows, der = np.array(list(solved)), np.stack([each.der for each in solved.values()], -1)
        for replay in limits.replay(priced.hours[rows], lambda block: der[..., block]):
            passed = replay.violations(NONE_BUILT)
            passed = passed.only(
                (passed.state > 0) & (passed.mw > VOLTAGE_TOLERANCE_PU * limits.mw_per_unit[passed.limit])
            )
            for h in np.union1d(replay.rows[passed.column], replay.rows[replay.failed]).tolist():
                del purchases[rows[h]]
    left = np.setdiff1d(np.flatnonzero(usable), list(purchases))
    step = int(np.clip(SITE_HOURS // len(limits.network.sites), 8, 64))
    for rows in (left[start : start + step] for start in range(0, len(left), step)):
        purchases |= zip(rows.tolist(), _searched(limits, priced.only(rows), offer), strict=True)
    return [purchases.get(h) for h in range(len(usable))]


def _searched(limits: Limits, priced: PricedHours, offer: Offer) -> Iterator[Purchase | None]:
    """Yield each hour's purchase. DER takes the sign of its price, unless nothing of that sign would do."""
    beyond_energy, net = choosing_prices(limits, priced)
    signed = [
        HourSearch(net[..., h], np.where(beyond_energy[..., h] >= 0, 1.0, -1.0)) for h in range(len(priced.hours))
    ]
    hold_limits(BlockProcurement(limits, priced.hours, offer, signed).solve)
    free = {
        h: HourSearch(each.net_price, None) for h, each in enumerate(signed) if not each.answer or each.answer.missed_mw
    }
    hold_limits(BlockProcurement(limits, priced.hours[list(free)], offer, list(free.values())).solve)
    for h, search in enumerate(signed):
        answer, other = search.answer, free[h].answer if h in free else None
        if other and (not answer or other.missed_mw < 0.99 * answer.missed_mw):
            answer = other
        if answer is None:
            yield None
            continue
        left = np.bincount(answer.left.limit, answer.left.mw, len(limits.part)) / limits.mw_per_unit
        yield Purchase(
            answer.der,
            float(answer.root_pu),
            ((priced.lmv[..., h] - priced.root_price[:, [h]]) * answer.der).sum(axis=1),
            left[: limits.conductors],
            float(left[limits.conductors :].max()),
            max(answer.status, HourStatus.NONPOSITIVE_PRICE if priced.root_price[0, h] <= 0 else HourStatus.OK),
            SolvedBy.LINEARISATION,
        )
