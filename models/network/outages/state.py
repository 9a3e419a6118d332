"""One state of the switches, in which each source supplies a network of its own."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.forwarding import ByDemand, remembered
from models.network.interface import Extremes, Network, OperatingPoint
from models.network.outages.frame import Frame, FramePositions
from models.network.pricing import Penalties


class SwitchingStep(NamedTuple):
    device: str  # a label, such as switch:4
    close: bool


@dataclass(frozen=True, eq=False)
class Island:
    """What one source supplies. A branch that does not concern the feeder under study has no rating here."""

    source: int
    network: Network
    elements: IntArray  # of the whole demand
    node: IntArray  # by element: where it is in this network
    _shares: ByDemand[Demand] = field(default_factory=dict, init=False)

    @property
    def is_rated(self) -> bool:
        return bool(np.isfinite(self.network.branches.ampacity_a).any())

    def share_of(self, demand: Demand) -> Demand:
        """Return the island's part of a demand. It is the same object each time, as networks cache by identity."""
        columns = chain((column[self.elements] for column in demand[:-1]), [demand.profiles])
        return remembered(self._shares, demand, lambda: Demand._make(columns)._replace(node=self.node))


@dataclass(frozen=True, eq=False)
class OutageState:
    frame: Frame
    islands: tuple[Island, ...]  # the feeder's own source comes first
    watched: int  # how many islands' limits count. The others are neighbours that took no load
    lost: FloatArray  # by element of the demand: the share of a load that no source reaches
    outage: str = ""  # the branch that is out
    steps: tuple[SwitchingStep, ...] = ()  # from the intact network
    proven: bool = True  # no other steps that are allowed would do better

    @cached_property
    def places(self) -> list[FramePositions]:
        return [self.frame.places(island.network) for island in self.islands]

    def by_site(self, values: list[FloatArray], blank: float) -> FloatArray:
        """Gather arrays, one for each of the first islands, into one over all sites. Other sites get `blank`."""
        return _gathered(values, [at.site for at in self.places], len(self.frame.sites), blank)

    def by_conductor(self, values: list[FloatArray], blank: float) -> FloatArray:
        return _gathered(values, [at.conductor for at in self.places], len(self.frame.conductors), blank)

    @cached_property
    def ampacity_a(self) -> FloatArray:
        """The rating of each branch, which is infinite if it is out, open or not watched."""
        ratings = [island.network.branches.ampacity_a for island in self.islands]
        return _gathered(ratings, [at.branch for at in self.places], self.frame.conductors.owners, np.inf)

    @cached_property
    def voltage_limits_pu(self) -> FloatArray:
        return self.by_site([island.network.voltage_limits_pu.T for island in self.islands], np.nan).T

    def unserved_mw(self, demand: Demand) -> FloatArray:
        """Return the load without supply in each hour. Generation that is cut off with a load does not serve it."""
        return demand._replace(p_mw=self.lost * demand.p_mw).total()[0]

    def uprated(self, added_a: FloatArray) -> "OutageState":
        pairs = zip(self.islands, self.places, strict=True)
        islands = (replace(island, network=island.network.uprated(added_a[at.branch])) for island, at in pairs)
        return replace(self, islands=tuple(islands))

    def der_of(self, number: int, der: FloatArray | None) -> FloatArray | None:
        """Return what is injected in one island. DER at a bus that is cut off is in none, and does nothing."""
        site = self.places[number].site
        return None if der is None else (der[:, site].swapaxes(1, -1) * (site >= 0)).swapaxes(1, -1)

    def penalties_of(self, number: int, penalties: Penalties) -> Penalties:
        at, voltage = self.places[number], penalties.voltage if number < self.watched else None
        by_site = None if voltage is None else voltage[at.site] * (at.site >= 0)
        return penalties._replace(overload=penalties.overload[at.conductor], voltage=by_site)


@dataclass(frozen=True, eq=False)
class StatePoint:
    """The operating point of one state. A branch that is out carries nothing."""

    state: OutageState
    points: list[OperatingPoint]  # by island

    @property
    def own(self) -> OperatingPoint:
        return self.points[0]

    @property
    def watched(self) -> list[OperatingPoint]:
        return self.points[: self.state.watched]

    @cached_property
    def solved(self) -> BoolArray:
        return np.all([point.solved for point in self.points], axis=0)

    @cached_property
    def current_a(self) -> FloatArray:
        amps = self.state.by_conductor([point.current_a for point in self.points], 0.0)
        amps[:, ~self.solved] = np.nan
        return amps

    @cached_property
    def extremes(self) -> Extremes:
        each = np.array([point.extremes for point in self.watched])
        worst = np.vstack([each[:, :1].min(axis=0), each[:, 1:5].max(axis=0), each[:, 5:].sum(axis=0)])
        return Extremes(*np.where(self.solved, worst, np.nan))


def _gathered(values: list[FloatArray], places: list[IntArray], count: int, blank: float) -> FloatArray:
    """Put the rows of each array at its places. A place of −1 lands in a last row, which is dropped."""
    gathered = np.full((count + 1, *values[0].shape[1:]), blank, float)
    for part, at in zip(values, places, strict=False):
        gathered[at] = part
    return gathered[:-1]
