"""One state of the switches, in which each source supplies a network of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.interface import Extremes, Network, OperatingPoint
from models.network.pricing import Penalties, Prices
from models.outages.frame import Frame, Places

KEPT_DEMANDS = 4


class Step(NamedTuple):
    device: str  # a label, such as switch:4
    close: bool


@dataclass(frozen=True, eq=False)
class Piece:
    """What one source supplies. A branch that is no concern of the feeder under study has no rating here."""

    source: int
    network: Network
    elements: IntArray  # of the whole demand
    node: IntArray  # by element: where it is in this network
    _kept: dict[int, tuple[Demand, Demand]] = field(default_factory=dict, init=False)

    @property
    def is_rated(self) -> bool:
        return bool(np.isfinite(self.network.branches.ampacity_a).any())

    def share_of(self, demand: Demand) -> Demand:
        """The same object for the same demand, since a network keeps what it has prepared for one."""
        if id(demand) not in self._kept:
            if len(self._kept) >= KEPT_DEMANDS:
                self._kept.clear()
            own = Demand._make([*(column[self.elements] for column in demand[:-1]), demand.profiles])
            self._kept[id(demand)] = demand, own._replace(node=self.node)
        return self._kept[id(demand)][1]


@dataclass(frozen=True, eq=False)
class State:
    frame: Frame
    pieces: tuple[Piece, ...]  # the feeder's own source comes first
    watched: int  # how many pieces' limits count. The others are neighbours that took no load
    lost: FloatArray  # by element of the demand: the share of a load that no source reaches
    outage: str = ""  # the branch that is out
    steps: tuple[Step, ...] = ()  # from the intact network
    proven: bool = True  # no other steps that are allowed would do better

    @cached_property
    def places(self) -> list[Places]:
        return [self.frame.places(piece.network) for piece in self.pieces]

    def by_site(self, values: list[FloatArray], blank: float, axis: int = 0) -> FloatArray:
        """From an array for each of the first pieces."""
        return _gathered(values, [one.site for one in self.places], len(self.frame.sites), blank, axis)

    def by_conductor(self, values: list[FloatArray], blank: float) -> FloatArray:
        return _gathered(values, [one.conductor for one in self.places], len(self.frame.conductors), blank, 0)

    @cached_property
    def ampacity_a(self) -> FloatArray:
        """By branch; infinite if it is out, open or not watched."""
        ratings = [piece.network.branches.ampacity_a for piece in self.pieces]
        return _gathered(ratings, [one.branch for one in self.places], self.frame.conductors.owners, np.inf, 0)

    @cached_property
    def voltage_limits_pu(self) -> FloatArray:
        return self.by_site([piece.network.voltage_limits_pu for piece in self.pieces], np.nan, 1)

    def unserved_mw(self, demand: Demand) -> FloatArray:
        """By hour. Generation that is cut off with a load does not serve it."""
        return demand._replace(p_mw=self.lost * demand.p_mw).total()[0]

    def downstream(self, conductor: int) -> BoolArray:
        fed = np.zeros(len(self.frame.sites) + 1, bool)
        for piece, places in zip(self.pieces, self.places, strict=True):
            for own in np.flatnonzero(places.conductor == conductor).tolist():
                fed[places.site[piece.network.downstream(own)]] = True
        return fed[:-1]

    def uprated(self, added_a: FloatArray) -> "State":
        pieces = zip(self.pieces, self.places, strict=True)
        return replace(
            self, pieces=tuple(replace(one, network=one.network.uprated(added_a[at.branch])) for one, at in pieces)
        )

    def der_of(self, number: int, der: FloatArray | None) -> FloatArray | None:
        """What is injected in one piece. DER at a bus that is cut off is in none, and does nothing."""
        site = self.places[number].site
        return None if der is None else (der[:, site].swapaxes(1, -1) * (site >= 0)).swapaxes(1, -1)

    def penalties_of(self, number: int, penalties: Penalties) -> Penalties:
        at, voltage = self.places[number], penalties.voltage if number < self.watched else None
        return Penalties(
            penalties.overload[at.conductor],
            penalties.squared,
            None if voltage is None else voltage[at.site] * (at.site >= 0),
        )

    def prices(self, of_piece: Callable[[int], Prices]) -> Prices:
        found = [of_piece(number) for number in range(len(self.pieces))]
        loss, congestion, voltage = (
            self.by_site([one.parts[name] for one in found], 0.0, 1) for name in ("loss", "congestion", "voltage")
        )
        energy = np.broadcast_to(found[0].energy[:, :1], loss.shape)
        return Prices(energy, loss, congestion, voltage, found[0].status, found[0].solved_by)

    def operate(
        self, demand: Demand, hours: IntArray, der: FloatArray | None = None, root_voltage_pu: FloatArray | None = None
    ) -> "StatePoint":
        """`root_voltage_pu` is that of the feeder's own source."""
        points = [
            piece.network.operate(piece.share_of(demand), hours, self.der_of(k, der), None if k else root_voltage_pu)
            for k, piece in enumerate(self.pieces)
        ]
        return StatePoint(self, points)


@dataclass(frozen=True, eq=False)
class StatePoint:
    """A branch that is out carries nothing, and a bus that is cut off has no voltage."""

    state: State
    points: list[OperatingPoint]  # by piece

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
        found = np.vstack([each[:, :1].min(axis=0), each[:, 1:5].max(axis=0), each[:, 5:].sum(axis=0)])
        found[:, ~self.solved] = np.nan
        return Extremes(*found)

    @property
    def status(self) -> IntArray:
        return np.max(
            [point.status * (~point.solved | (k < self.state.watched)) for k, point in enumerate(self.points)], axis=0
        )

    def _of_pieces(self, kind: str, wanted: IntArray) -> Iterator[tuple[OperatingPoint, Places, IntArray, IntArray]]:
        """By piece: the positions in `wanted` of the sites or conductors that it has, and its numbers for them."""
        count = len(self.state.frame.sites if kind == "site" else self.state.frame.conductors)
        for point, places in zip(self.points, self.state.places, strict=True):
            own, at = np.full(count + 1, -1), places.site if kind == "site" else places.conductor
            own[at] = np.arange(len(at))
            if len(rows := np.flatnonzero(own[wanted] >= 0)):
                yield point, places, rows, own[wanted[rows]]

    def switched_alike(self, before: "StatePoint") -> "StatePoint":
        pairs = zip(self.points, before.points, strict=True)
        return StatePoint(self.state, [point.switched_alike(own) for point, own in pairs])

    def carried(self, conductors: IntArray) -> FloatArray:
        found = np.zeros((2, len(conductors), len(self.solved)))
        for point, _, rows, own in self._of_pieces("conductor", conductors):
            found[:, rows] = point.carried(own)
        return found

    def prices(self, root_price: FloatArray, penalties: Penalties) -> Prices:
        return self.state.prices(lambda k: self.points[k].prices(root_price, self.state.penalties_of(k, penalties)))

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        slopes = np.zeros((2, len(self.state.frame.sites) + 1, len(hour)))
        for point, places, rows, own in self._of_pieces("conductor", conductor):
            slopes[:, places.site[:, None], rows] = point.current_slopes(own, hour[rows])
        return slopes[:, :-1]

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        slopes = np.zeros((2, len(self.state.frame.sites) + 1, len(hour)))
        for point, places, rows, own in self._of_pieces("site", site):
            slopes[:, places.site[:, None], rows] = point.voltage_slopes(own, hour[rows])
        return slopes[:, :-1]


def _gathered(values: list[FloatArray], places: list[IntArray], count: int, blank: float, axis: int) -> FloatArray:
    """Along `axis`, which is 0 or 1. A place of −1 lands in a last row, which is dropped."""
    shape = values[0].shape
    found = np.full((*shape[:axis], count + 1, *shape[axis + 1 :]), blank, float)
    for own, at in zip(values, places, strict=False):
        found.swapaxes(0, axis)[at] = own.swapaxes(0, axis)
    return found[:, :-1] if axis else found[:-1]
