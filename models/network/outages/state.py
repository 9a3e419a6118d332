"""One state of the switches, in which each source supplies a network of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.interface import Extremes, Network, OperatingPoint
from models.network.outages.frame import Frame, FramePositions
from models.network.pricing import Penalties, Prices

KEPT_DEMANDS = 4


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
    _kept: dict[int, tuple[Demand, Demand]] = field(default_factory=dict, init=False)

    @property
    def is_rated(self) -> bool:
        return bool(np.isfinite(self.network.branches.ampacity_a).any())

    def share_of(self, demand: Demand) -> Demand:
        """Return the island's part of a demand. It is the same object each time, as networks cache by identity."""
        if id(demand) not in self._kept:
            if len(self._kept) >= KEPT_DEMANDS:
                self._kept.clear()
            share = Demand._make([*(column[self.elements] for column in demand[:-1]), demand.profiles])
            self._kept[id(demand)] = demand, share._replace(node=self.node)
        return self._kept[id(demand)][1]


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

    def by_site(self, values: list[FloatArray], blank: float, axis: int = 0) -> FloatArray:
        """Gather arrays, one for each of the first islands, into one over all sites. Other sites get `blank`."""
        return _gathered(values, [at.site for at in self.places], len(self.frame.sites), blank, axis)

    def by_conductor(self, values: list[FloatArray], blank: float) -> FloatArray:
        return _gathered(values, [at.conductor for at in self.places], len(self.frame.conductors), blank, 0)

    @cached_property
    def ampacity_a(self) -> FloatArray:
        """The rating of each branch, which is infinite if it is out, open or not watched."""
        ratings = [island.network.branches.ampacity_a for island in self.islands]
        return _gathered(ratings, [at.branch for at in self.places], self.frame.conductors.owners, np.inf, 0)

    @cached_property
    def voltage_limits_pu(self) -> FloatArray:
        return self.by_site([island.network.voltage_limits_pu for island in self.islands], np.nan, 1)

    def unserved_mw(self, demand: Demand) -> FloatArray:
        """Return the load without supply in each hour. Generation that is cut off with a load does not serve it."""
        return demand._replace(p_mw=self.lost * demand.p_mw).total()[0]

    def downstream(self, conductor: int) -> BoolArray:
        fed = np.zeros(len(self.frame.sites) + 1, bool)
        for island, places in zip(self.islands, self.places, strict=True):
            for local in np.flatnonzero(places.conductor == conductor).tolist():
                fed[places.site[island.network.downstream(local)]] = True
        return fed[:-1]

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

    def prices(self, of_island: Callable[[int], Prices]) -> Prices:
        each = [of_island(number) for number in range(len(self.islands))]
        loss, congestion, voltage = (
            self.by_site([prices.parts[name] for prices in each], 0.0, 1) for name in ("loss", "congestion", "voltage")
        )
        energy = np.broadcast_to(each[0].energy[:, :1], loss.shape)
        return Prices(energy, loss, congestion, voltage, each[0].status, each[0].solved_by)

    def operate(
        self,
        demand: Demand,
        hours: IntArray,
        der: FloatArray | None = None,
        root_voltage_pu: FloatArray | None = None,
        held: FloatArray | None = None,
    ) -> "StatePoint":
        """Solve every island. `root_voltage_pu` and `held` are those of the first."""
        points = [
            island.network.operate(
                island.share_of(demand), hours, self.der_of(k, der), *(() if k else (root_voltage_pu, held))
            )
            for k, island in enumerate(self.islands)
        ]
        return StatePoint(self, points)


@dataclass(frozen=True, eq=False)
class StatePoint:
    """The operating point of one state. A branch that is out carries nothing, and a dead bus has no voltage."""

    state: OutageState
    points: list[OperatingPoint]  # by island

    @cached_property
    def solved(self) -> BoolArray:
        return np.all([point.solved for point in self.points], axis=0)

    @cached_property
    def current_a(self) -> FloatArray:
        amps = self.state.by_conductor([point.current_a for point in self.points], 0.0)
        amps[:, ~self.solved] = np.nan
        return amps

    @cached_property
    def voltage_pu(self) -> FloatArray:
        return self.state.by_site([point.voltage_pu for point in self.points], np.nan)

    @cached_property
    def violation_pu(self) -> FloatArray:
        return self.state.by_site([point.violation_pu for point in self.points[: self.state.watched]], 0.0)

    @cached_property
    def extremes(self) -> Extremes:
        each = np.array([point.extremes for point in self.points[: self.state.watched]])
        worst = np.vstack([each[:, :1].min(axis=0), each[:, 1:5].max(axis=0), each[:, 5:].sum(axis=0)])
        worst[:, ~self.solved] = np.nan
        return Extremes(*worst)

    @property
    def status(self) -> IntArray:
        return np.max(
            [point.status * (~point.solved | (k < self.state.watched)) for k, point in enumerate(self.points)], axis=0
        )

    def _of_islands(
        self, kind: str, wanted: IntArray
    ) -> Iterator[tuple[OperatingPoint, FramePositions, IntArray, IntArray]]:
        """Yield for each island the positions in `wanted` of its sites or conductors, and its own numbers for them."""
        count = len(self.state.frame.sites if kind == "site" else self.state.frame.conductors)
        for point, places in zip(self.points, self.state.places, strict=True):
            local, at = np.full(count + 1, -1), places.site if kind == "site" else places.conductor
            local[at] = np.arange(len(at))
            if len(rows := np.flatnonzero(local[wanted] >= 0)):
                yield point, places, rows, local[wanted[rows]]

    def switched_alike(self, before: "StatePoint") -> "StatePoint":
        pairs = zip(self.points, before.points, strict=True)
        return StatePoint(self.state, [point.switched_alike(earlier) for point, earlier in pairs])

    def carried(self, conductors: IntArray) -> FloatArray:
        power = np.zeros((2, len(conductors), len(self.solved)))
        for point, _, rows, local in self._of_islands("conductor", conductors):
            power[:, rows] = point.carried(local)
        return power

    def prices(self, root_price: FloatArray, penalties: Penalties) -> Prices:
        return self.state.prices(lambda k: self.points[k].prices(root_price, self.state.penalties_of(k, penalties)))

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        slopes = np.zeros((2, len(self.state.frame.sites) + 1, len(hour)))
        for point, places, rows, local in self._of_islands("conductor", conductor):
            slopes[:, places.site[:, None], rows] = point.current_slopes(local, hour[rows])
        return slopes[:, :-1]

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        slopes = np.zeros((2, len(self.state.frame.sites) + 1, len(hour)))
        for point, places, rows, local in self._of_islands("site", site):
            slopes[:, places.site[:, None], rows] = point.voltage_slopes(local, hour[rows])
        return slopes[:, :-1]


def _gathered(values: list[FloatArray], places: list[IntArray], count: int, blank: float, axis: int) -> FloatArray:
    """Put each array at its places along `axis`, 0 or 1. A place of −1 lands in a last row, which is dropped."""
    shape = values[0].shape
    gathered = np.full((*shape[:axis], count + 1, *shape[axis + 1 :]), blank, float)
    for part, at in zip(values, places, strict=False):
        gathered.swapaxes(0, axis)[at] = part.swapaxes(0, axis)
    return gathered[:, :-1] if axis else gathered[:-1]
