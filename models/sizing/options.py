"""What can be bought or built in one year, and what was chosen."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.connection import Connection
from models.network.interface import Offer
from models.resources.kinds import DemandResponse, Inverter, Resource, Window
from models.sizing.cuts import Shortfall
from models.sizing.limits import Part
from models.sizing.need import Need

# MW of load by (bus, hour), for positions of buses and of hours.
Load = Callable[[IntArray, IntArray], FloatArray]


class Price(NamedTuple):
    """For a year."""

    per_mw: float = 0.0
    per_mwh_held: float = 0.0
    per_site: float = 0.0
    per_mwh: float = 0.0  # delivered


@dataclass(frozen=True, eq=False)
class Option:
    """A resource with a cost, or a bid."""

    name: str
    resource: Resource  # one MW of it; a battery whose hours are chosen has no bound of its own on its energy
    price: Price
    most_mw: FloatArray  # by bus
    held: tuple[float, float] = (0.0, 0.0)  # the least and the most MWh for each MW
    load_share: float | None = None  # the most of a bus's load that it sheds; None if its power is not from load
    family: str = ""  # the options of one family have that share together
    owned: bool = False  # once built it stays
    divisible: bool = True
    is_bid: bool = False
    phase: int | None = None  # on which it stands, if not on all of its bus's


@dataclass(frozen=True, eq=False)
class Problem:
    """One year of one scenario."""

    need: Need
    offer: Offer
    calendar: Window  # for its days and clock
    load: Load
    connected: Callable[[bool, int | None], Connection]  # from whether it sheds load, and its phase
    per_year: FloatArray  # by hour of the study: how much it counts in a year's total
    imported: FloatArray  # by hour of the study: the feeder's power with no DER
    options: tuple[Option, ...]
    parts: tuple[Part, ...] = ()
    engine: str = "native"
    ceiling: "Plan | None" = None  # nothing is built that this plan of a later year does not have
    _needs: dict[Option, Need] = field(default_factory=dict, init=False)

    def connection(self, option: Option) -> Connection:
        return self.connected(option.load_share is not None, option.phase)

    def need_of(self, option: Option) -> Need:
        """Which buses relieve a limit depends on the phases that the option's power is on."""
        if option not in self._needs:
            self._needs[option] = self.need.met_by(self.connection(option))
        return self._needs[option]

    def pressing_for(self, unit: "Unit", relief: float) -> BoolArray:
        """By hour of need: some limit presses for which the unit does this share of what the best bus does."""
        relieved = np.array([peak.relief[unit.buses].max() >= relief for peak in self.need_of(unit.option).peaks])
        return self.need.pressing[relieved].any(axis=0)

    @cached_property
    def peak_load_mw(self) -> FloatArray:
        """By bus, over the hours of need."""
        buses, found = np.arange(self.offer.capacity.shape[1]), np.zeros(self.offer.capacity.shape[1])
        for start in range(0, len(self.need.hours), 256):
            found = np.maximum(found, self.load(buses, self.need.hours[start : start + 256]).max(axis=1))
        return found

    def most_mw(self, option: Option) -> FloatArray:
        """By bus. No more load can be enrolled than there is. A bid is taken at its word, but still sheds no more."""
        most = np.minimum(option.most_mw, self.offer.capacity[0])
        if self.ceiling and option.owned:
            most = np.minimum(most, self.ceiling.sizes(option)[0])
        return most if option.load_share is None or option.is_bid else np.minimum(most, self.peak_load_mw)


class Stint(NamedTuple):
    """How many times what a unit does in a spell counts, so that the spell stands for all of its need."""

    energy: float
    events: FloatArray  # by hour of the study, as each calendar year has its own


@dataclass(frozen=True, eq=False)
class Unit:
    """An option at one bus, or a pool of it at several that is sized and run as one."""

    option: Option
    buses: IntArray
    weights: FloatArray  # by those buses: its share of the size
    least_mw: float = 0.0  # what is owned already
    least_mwh: float = 0.0
    usual_mw: FloatArray | None = None  # of a pool, by its buses: what each could give at the peak of the need
    stint: Stint | None = None  # if it is being sized for some of its need only

    @property
    def only_generates(self) -> bool:
        """It stores nothing, so it may be curtailed at no cost."""
        return isinstance(resource := self.option.resource, Inverter) and not resource.power

    def shares(self, load: Load, hours: IntArray) -> FloatArray:
        """By (its bus, hour or any): the share of its output. In a pool, a bus with less load than usual sheds less."""
        if self.usual_mw is None or not isinstance(self.option.resource, DemandResponse):
            return self.weights[:, None]
        able = np.minimum((self.option.load_share or 1.0) * load(self.buses, hours) / self.usual_mw[:, None], 1.0)
        return self.weights[:, None] * able / np.maximum(able.max(axis=0), 1e-12)


class Holding(NamedTuple):
    unit: Unit
    mw: float
    mwh: float  # that it holds
    delivered_mwh: float  # paid for in a year
    peak_mw: float  # of its real power, either way


@dataclass(frozen=True, eq=False)
class Plan:
    """The answer for one year."""

    holdings: tuple[Holding, ...] = ()
    built: tuple[Part, ...] = ()
    shortfall: Shortfall | None = None  # then the holdings are those that come closest
    proven: bool = True  # the solver did not run out of time
    engine: str = ""  # that solved it, if not the one that was asked for

    def sizes(self, option: Option) -> FloatArray:
        """By ([MW, MWh], bus)."""
        found = np.zeros((2, len(option.most_mw)))
        for one in self.holdings:
            if one.unit.option is option:
                found[:, one.unit.buses] += np.outer([one.mw, one.mwh], one.unit.weights)
        return found

    @property
    def owns(self) -> bool:
        return any(one.unit.option.owned for one in self.holdings)

    @property
    def built_cost(self) -> float:
        return sum(part.annual_cost for part in self.built)

    @cached_property
    def cost(self) -> float:
        """For a year, with the parts that are built."""
        if self.shortfall:
            return np.nan
        return self.built_cost + sum(map(self.cost_of, dict.fromkeys(one.unit.option for one in self.holdings)))

    def cost_of(self, option: Option) -> float:
        if self.shortfall:
            return np.nan
        (mw, mwh), price = self.sizes(option), option.price
        delivered = sum(one.delivered_mwh for one in self.holdings if one.unit.option is option)
        held = price.per_mw * mw.sum() + price.per_mwh_held * mwh.sum() + price.per_site * (mw > 0).sum()
        return max(float(held), 0.0) + price.per_mwh * delivered
