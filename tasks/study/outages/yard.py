"""An area's switches in one period, and the pieces that a plan of switching makes of it."""

from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray, TextArray
from models.network.interface import Network
from models.outages.frame import positions
from models.outages.restoration import Grid, Plan
from models.outages.state import Piece, Step
from tasks.inputs.network.islands import components
from tasks.inputs.network.switches import Element, Switch, closed_paths, label, operable, units
from tasks.inputs.network.tables import integers
from tasks.study.outages.area import Area, Period
from tasks.study.outages.emergency import Emergency
from tasks.study.outages.rewiring import Change, rewirer

KEPT_PIECES = 64


class Board(NamedTuple):
    """The switches as they stand with one branch out, or none."""

    outage: Element | None
    grid: Grid
    switches: list[Switch]
    section: IntArray  # by bus

    def steps(self, plan: Plan) -> tuple[Step, ...]:
        """Switches are opened before any is closed."""
        own = sorted((self.switches[k] for k in plan), key=lambda one: (not one.closed, one.path))
        return tuple(Step(label(device), not one.closed) for one in own for device in one.devices)

    def plan(self, steps: tuple[Step, ...]) -> Plan:
        devices = {step.device for step in steps}
        return Plan(k for k, one in enumerate(self.switches) if label(one.devices[0]) in devices)


class Supply(NamedTuple):
    """What one source reaches. Equal ones give equal pieces."""

    source: int
    buses: bytes  # flags, by bus of the area
    change: Change  # as far as it touches those buses
    in_emergency: bool


class Yard:
    """`period.networks` are the members before any load moves between them, and `period.net` is as it now stands."""

    def __init__(self, area: Area, period: Period, devices: list[Element], emergency: Emergency | None = None) -> None:
        self.area, self.period, self.emergency = area, period, emergency
        self.paths = closed_paths(period.net, area.buses)
        self.roots = np.searchsorted(area.buses, integers(period.net.ext_grid, "bus"))
        inside = set(area.buses.tolist())
        self.switches = self._in_some_loop(
            [one for one in operable(period.net, devices) if inside.issuperset(one.buses)]
        )
        self.rewirer = rewirer(area, period.net, self.switches)
        self._pieces: dict[Supply, Piece] = {}

    def _in_some_loop(self, switches: list[Switch]) -> list[Switch]:
        """Opening any other would only cut load off."""
        roots = self.area.buses[self.roots].tolist()
        graph = nx.MultiGraph([*self.paths.values(), *(one.buses for one in switches if not one.closed)])
        graph.add_edges_from(nx.utils.pairwise(roots))
        needed = set(map(frozenset, nx.bridges(graph))) if any(one.closed for one in switches) else set()
        return [
            one for one in switches if not one.closed or (one.path in self.paths and frozenset(one.buses) not in needed)
        ]

    @cached_property
    def element_mwh(self) -> FloatArray:
        """In the period, of loads alone."""
        demand = self.area.demand
        energy = np.abs(demand.p_mw * (demand.profiles @ self.period.hours)[demand.p_profile])
        return np.where(demand.table == "load", energy, 0.0)

    @cached_property
    def stress(self) -> FloatArray:
        """By hour of the study: the MVA of the whole area."""
        return np.hypot(*self.area.demand.total())

    def board(self, outage: Element | None) -> Board:
        gone = outage if outage and units(self.period.net, outage) == 1 else None
        switches = [one for one in self.switches if one.path != outage]
        operated = {gone, *(one.path for one in switches)}

        def at(pairs: list[tuple[int, int]]) -> IntArray:
            return np.searchsorted(self.area.buses, np.array(pairs, np.int64).reshape(-1, 2).T)

        section = components(
            len(self.area.buses), at([ends for path, ends in self.paths.items() if path not in operated])
        )
        grid = Grid(
            load=np.bincount(section[self.area.element_bus], self.element_mwh, section.max() + 1).astype(float),
            source=section[self.roots],
            ends=section[at([one.buses for one in switches])],
            closed=np.array([one.closed for one in switches], bool),
            operations=np.array([len(one.devices) for one in switches], np.int64),
        )
        return Board(outage, grid, switches, section)

    def supplies(self, board: Board, plan: Plan) -> list[Supply]:
        """By member."""
        source, found = board.grid.supply(plan)[board.section], []

        def reaches(number: int, buses: tuple[int, ...]) -> bool:
            return bool((source[np.searchsorted(self.area.buses, buses)] == number).any())

        for number in range(len(self.roots)):
            outage = board.outage if board.outage and reaches(number, self.paths.get(board.outage, ())) else None
            operated = frozenset(board.switches[k] for k in plan if reaches(number, board.switches[k].buses))
            found.append(Supply(number, (source == number).tobytes(), Change(outage, operated), bool(board.outage)))
        return found

    def piece(self, supply: Supply) -> Piece:
        if supply not in self._pieces:
            if len(self._pieces) >= KEPT_PIECES:
                del self._pieces[next(iter(self._pieces))]
            buses = np.frombuffer(supply.buses, bool)
            network = self.rewirer.network(supply.source, buses, supply.change)
            elements = np.flatnonzero(buses[self.area.element_bus])
            source, node = self.area.members[supply.source].ext_grid, self.rewirer.nodes(network, elements)
            rated = self.rewirer.rated(network, self._ratings(network, supply))
            self._pieces[supply] = Piece(source, rated, elements, node)
        return self._pieces[supply]

    def supplied(self, piece: Piece) -> FloatArray:
        """By element of the area's demand: the share that this piece supplies."""
        found = np.zeros(len(self.element_mwh))
        found[piece.elements] = self.rewirer.supplied(piece.network, piece.share_of(self.area.demand))
        return found

    def _ratings(self, network: Network, supply: Supply) -> FloatArray:
        """A branch has the rating that its own feeder's study gives it, if that study has it in service."""
        branches, (known, known_a, _) = network.branches, self._branches
        at = positions(known, branches.label)
        amps = np.where((at >= 0) & np.isfinite(known_a[at]), known_a[at], branches.ampacity_a)
        if supply.in_emergency and self.emergency:
            amps = self.emergency.ratings(branches.label, amps)
        if (outage := supply.change.outage) and (count := units(self.period.net, outage)) > 1:
            amps = np.where(branches.label == label(outage), amps * (1 - 1 / count), amps)
        return np.where(self._watched(network, at), amps, np.inf)

    def _watched(self, network: Network, at: IntArray) -> BoolArray:
        """By branch: the feeder's own, and any other that feeds a bus which it did not feed before."""
        own = at < len(self.period.networks[0].branches.label)
        if own.all():
            return own
        outline, was = network.outline, self._bus_rank[np.searchsorted(self.area.buses, network.buses.label)]
        low, high = np.full(outline.size + 1, np.inf), np.full(outline.size + 1, -np.inf)
        np.fmin.at(low, network.buses.node, was)
        np.fmax.at(high, network.buses.node, was)
        node = outline.branch_node
        fed = np.transpose([node, node + outline.downstream_sum(np.ones(outline.size)).astype(int)[node]]).ravel()
        first, last = self._branches[2][:, at]
        gained = (np.minimum.reduceat(low, fed)[::2] < first) | (np.maximum.reduceat(high, fed)[::2] > last)
        return own | (gained & (node > 0))

    @cached_property
    def _starts(self) -> IntArray:
        """The members' nodes are numbered on from one another."""
        return np.cumsum([0, *(one.outline.size for one in self.period.networks[:-1])])

    @cached_property
    def _bus_rank(self) -> FloatArray:
        rank = np.full(len(self.area.buses), np.nan)
        for start, network in zip(self._starts, self.period.networks, strict=True):
            rank[np.searchsorted(self.area.buses, network.buses.label)] = start + network.buses.node
        return rank

    @cached_property
    def _branches(self) -> tuple[TextArray, FloatArray, IntArray]:
        """Of all members: their labels, their ratings, and the first and the last node that each feeds."""
        networks, spans = self.period.networks, []
        for start, outline in zip(self._starts, (one.outline for one in networks), strict=True):
            fed = outline.downstream_sum(np.ones(outline.size)).astype(int)[outline.branch_node] * (
                outline.branch_node > 0
            )
            spans.append(start + outline.branch_node + [0 * fed, fed - 1])
        labels, amps = (
            np.concatenate([getattr(one.branches, name) for one in networks]) for name in ("label", "ampacity_a")
        )
        return labels, amps, np.hstack(spans)
