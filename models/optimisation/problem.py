"""What can be bought or built in which years, and a plan that does so.

A *period* is one year of one growth case. Money is at the prices of the first year, and power is in MW.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.connection import Outlets
from models.network.interface import Offer
from models.optimisation.need import YearNeed
from models.planning.finance import Rates
from models.resources.kinds import DemandResponse, DerModel, FixedProfile, Inverter

MW, MWH, SITES = range(3)  # the sizes of a purchase
LARGEST = 1e3  # times the need: the most that is ever bought at one bus


class YearlyPrice(NamedTuple):
    """For a year."""

    per_mw: float = 0.0
    per_mwh_held: float = 0.0
    per_site: float = 0.0
    per_mwh: float = 0.0  # delivered


FREE = YearlyPrice()


@dataclass(frozen=True, eq=False)
class Option:
    """A resource with a cost, or a bid. What is bought serves for its life, and is paid for in all of it."""

    name: str
    resource: DerModel  # one MW of it; a battery whose hours are chosen has no bound of its own on its energy
    price: YearlyPrice
    most_mw: FloatArray  # by bus
    hours: tuple[float, float] = (0.0, 0.0)  # the least and the most MWh for each MW
    load_share: float | None = None  # the most of a bus's load that it sheds; None if its power is not from load
    family: str = ""  # the options of one family have that share together
    life: float = 1.0
    first_year: int = 0
    escalation: float | None = None  # of its prices; None is inflation
    least_mw: float = 0.0  # of a bid that is signed at all
    is_bid: bool = False
    phase: int | None = None  # on which it stands, if not on all of its bus's
    dependable: float = 1.0  # the share of its output that counts
    carrying: YearlyPrice = FREE  # the part of its price that is paid at once, as capital

    @property
    def counts_sites(self) -> bool:
        return bool(self.price.per_site or self.least_mw)

    def coarse(self) -> "Option":
        """Return it with few sides to an inverter's polygon, for a quick lower bound."""
        return replace(self, resource=replace(self.resource, sides=2)) if isinstance(self.resource, Inverter) else self


@dataclass(frozen=True, eq=False)
class DerUnit:
    """An option at some buses, sized and run as one. With no `weights` it is a pool, which has their best slopes."""

    option: Option
    buses: IntArray
    cell: int  # the units of one cell share their buses' bounds
    weights: FloatArray | None = None  # by those buses: its share of the size
    usual: FloatArray | None = None  # by profile of the demand: the hour on whose loads those shares were set
    price_share: float = 1.0  # that falls on the needs of its program, if others pay the rest

    def loads(self, need: YearNeed, profiles: FloatArray) -> FloatArray:
        """Return MW by (its bus, hour)."""
        return np.maximum(need.load_mw[self.buses] @ profiles, 0.0)

    def shares(self, need: YearNeed, profiles: FloatArray) -> FloatArray:
        """Return the share of its output by (its bus, hour or any). A bus with less load than usual sheds less."""
        weights = np.ones((len(self.buses), 1)) if self.weights is None else self.weights[:, None]
        if self.usual is None or len(self.buses) == 1 or not isinstance(self.option.resource, DemandResponse):
            return weights
        able = np.minimum(self.loads(need, profiles) / np.maximum(self.loads(need, self.usual[:, None]), 1e-12), 1.0)
        return weights * able / np.maximum(able.max(axis=0), 1e-12)

    def room(self, by_bus: FloatArray, shares: FloatArray | None = None) -> FloatArray:
        """Return the most that it can be, if each of its buses has this bound along the first axis."""
        if self.weights is None:
            return by_bus.sum(axis=0)
        shares = self.weights if shares is None else shares
        return np.where(shares > 0, by_bus / np.maximum(shares, 1e-300), np.inf).min(axis=0)

    def outlets(self, need: YearNeed, profiles: FloatArray) -> Outlets:
        """Return how the output that counts reaches the sites in the hours of these profiles."""
        connection = need.connect(self.option.load_share is not None, self.option.phase).following(profiles)
        outlets = connection.outlets(self.buses, np.arange(profiles.shape[1]))
        return outlets._replace(share=outlets.share * self.option.dependable * self.shares(need, profiles)[outlets.bus])


@dataclass(frozen=True, eq=False)
class Problem:
    needs: tuple[YearNeed, ...]  # by period: the years of one case, and then those of the next
    options: tuple[Option, ...]
    offer: Offer
    wires: FloatArray  # `D` by (part, period)
    built: BoolArray  # by ([must, may], part, period)
    rates: Rates = Rates(0.0)  # noqa: RUF009
    probability: tuple[float, ...] = (1.0,)  # by case
    known: int = 0  # the first year whose purchases may depend on the case
    ordered_blind: IntArray | None = None  # by part: the years in which its being built may not depend on the case
    given: Mapping[Option, FloatArray] = field(default_factory=dict)  # least purchases by (size, bus, period)
    ceiling: float = np.inf  # the cost of some plan that is known
    withstands: bool = False  # every limit holds with any one site or bid out
    has_separate_needs: bool = False
    engine: str = "highs"

    @property
    def years(self) -> int:
        return len(self.needs) // len(self.probability)

    @cached_property
    def year(self) -> IntArray:
        """By period."""
        return np.arange(len(self.needs)) % self.years

    def discounting(self, option: Option | None = None) -> FloatArray:
        """Return by period the expected present value of paying a first-year price then: `q^t`."""
        return np.repeat(self.probability, self.years) * self._rates(option).ratio ** self.year

    def _rates(self, option: Option | None) -> Rates:
        return self.rates if not option or option.escalation is None else Rates(self.rates.discount, option.escalation)

    def purchase_prices(self, option: Option) -> FloatArray:
        """Return `q^t·K` by (size, period): the yearly prices over the whole life, at present value."""
        annuity, discounting = 1 / self._rates(option).carrying_charge(option.life), self.discounting(option)
        prices = np.outer(option.price[:3], annuity * discounting)
        if option.price.per_mwh:
            prices[MW] += option.price.per_mwh * discounting * self.unasked_mwh(option) @ self.serving(option)
        return prices

    def unasked_mwh(self, option: Option) -> FloatArray:
        """Return by period what a MW delivers in the hours of need without being called on."""
        if not isinstance(resource := option.resource, FixedProfile):
            return np.zeros(len(self.needs))
        output = option.dependable * resource.profile.clip(0)
        return np.array([need.per_year[need.hours] @ output[need.hours] for need in self.needs])

    def escalated(self, option: Option | None = None) -> FloatArray:
        """Return by period its prices against those of the first year."""
        return self._rates(option).inflated(self.years)[self.year]

    def serving(self, option: Option) -> BoolArray:
        """Return by (period, period of purchase) whether what was bought then still serves."""
        period = np.arange(len(self.needs))
        age = period[:, None] - period
        return (age >= 0) & (age <= self.year[:, None]) & (age < option.life)

    @cached_property
    def may_stand(self) -> sparse.csr_array:
        """By (option, bus). It is sparse, as a bid has one bus."""
        may = [option.most_mw > 0 for option in self.options]
        return sparse.csr_array(np.reshape(may, (-1, self.offer.capacity.shape[1])))

    @cached_property
    def scale_mw(self) -> float:
        return max(1e-3, *(float(need.peaks.mw.max(initial=0.0)) for need in self.needs))

    @cached_property
    def money(self) -> float:
        """The unit of cost in the programs: a hundredth of a usual price for a MW."""
        prices = [option.price.per_mw + option.price.per_mwh_held * option.hours[0] for option in self.options]
        paid = [price for price in prices if price > 0] or [1e5]
        return float(np.exp(np.log(paid).mean())) / 100

    def most_mw(self, option: Option, buses: IntArray) -> FloatArray:
        """Return by (bus, period) the most that may be held. No more load can be enrolled than there is."""
        most = np.minimum(option.most_mw[buses], self.offer.capacity[0, buses])[:, None] + 0.0 * self.year
        if option.is_bid:
            return most
        if option.load_share is not None:
            by_case = np.reshape(
                [need.peak_load_mw[buses] for need in self.needs], (len(self.probability), self.years, -1)
            )
            load = by_case.max(axis=0).T[:, self.year]  # it may be enrolled before the case is known
            most = np.minimum(most, load if option.life == 1 else load.max(axis=1, keepdims=True))
        return np.minimum(most, LARGEST * self.scale_mw / option.dependable)


class Shortfall(NamedTuple):
    """What a plan leaves in one period."""

    limit: int
    hour: int
    mw: float  # about the most that is lacking
    hours: int
    parts: tuple[int, ...]  # of all the limits that are left


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    units: tuple[DerUnit, ...]
    bought: FloatArray  # by (size, unit, period)
    delivered: FloatArray  # MWh that are paid for, by (unit, period)
    built: BoolArray  # by (part, period)
    shortfalls: Mapping[int, Shortfall] = field(default_factory=dict)  # by period
    penalty: float = 0.0  # that the search sets on them

    @cached_property
    def held(self) -> FloatArray:
        """By (size, unit, period)."""
        held = np.zeros(self.bought.shape)
        for number, unit in enumerate(self.units):
            held[:, number] = self.bought[:, number] @ self.problem.serving(unit.option).T
        return held

    @cached_property
    def purchase_costs(self) -> FloatArray:
        """By (unit, period): the present cost of what is bought then, with its share of the energy."""
        problem, costs = self.problem, np.zeros(self.delivered.shape)
        for number, option in enumerate(unit.option for unit in self.units):
            costs[number] = (problem.purchase_prices(option) * self.bought[:, number]).sum(axis=0)
            energy = problem.discounting(option) * option.price.per_mwh * self.delivered[number]
            per_mw = energy / np.maximum(self.held[MW, number], 1e-9)
            costs[number] += self.bought[MW, number] * (per_mw @ problem.serving(option))
        return costs

    @cached_property
    def yearly_costs(self) -> FloatArray:
        """By (unit, period), at each year's own prices: the yearly price of what is held, and its energy."""
        problem, costs = self.problem, np.zeros(self.delivered.shape)
        for number, option in enumerate(unit.option for unit in self.units):
            mwh = self.delivered[number] + self.held[MW, number] * problem.unasked_mwh(option)
            costs[number] = problem.escalated(option) * (option.price @ np.vstack([self.held[:, number], mwh]))
        return costs

    @cached_property
    def payments(self) -> FloatArray:
        """By ([wires, capital of DER, running of DER], period), at each year's own prices."""
        problem, capital, carrying = self.problem, *np.zeros((2, len(self.problem.needs)))
        for number, option in enumerate(unit.option for unit in self.units):
            charge = np.outer(option.carrying[:3], problem.escalated(option))
            capital += (charge * self.bought[:, number]).sum(axis=0) / problem.rates.carrying_charge(option.life)
            carrying += (charge * self.held[:, number]).sum(axis=0)
        wires = (problem.wires * self.built).sum(axis=0) * problem.escalated()
        return np.array([wires, capital, self.yearly_costs.sum(axis=0) - carrying])

    @cached_property
    def cost(self) -> float:
        """The expected present cost."""
        wires = (self.problem.wires * self.built).sum(axis=0) @ self.problem.discounting()
        return float(wires + self.purchase_costs.sum())

    @property
    def objective(self) -> float:
        return self.cost + self.penalty

    def with_parts_it_lacks(self) -> BoolArray:
        """Return `built`, with each part built from the first year in which it may be and its limit is left."""
        problem, built = (
            self.problem,
            self.built.reshape(len(self.built), len(self.problem.probability), self.problem.years).copy(),
        )
        for period, shortfall in self.shortfalls.items():
            case, year = divmod(period, problem.years)
            for part in (part for part in shortfall.parts if problem.built[1, part, period]):
                is_blind = problem.ordered_blind is not None and year < problem.ordered_blind[part]
                built[part, slice(None) if is_blind else case, year:] = True
        return built.reshape(self.built.shape)

    def by_bus(self, option: Option, sizes: FloatArray) -> FloatArray:
        """Return (size, bus, period) for one option, from sizes such as `bought` or `held`."""
        total = np.zeros((len(sizes), len(option.most_mw), len(self.problem.needs)))
        for number, unit in enumerate(self.units):
            if unit.option is option:
                total[:, unit.buses] += sizes[:, number, None] * unit.weights[:, None]  # type: ignore[index]
        return total
