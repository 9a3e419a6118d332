"""What can be built, and what must be known of a feeder's equipment to build it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray, TextArray
from models.network.interface import Network

ORDER = ("line", "transformer", "bank", "phase_swap", "transfer", "feeder", "regulator", "capacitor", "setting")
REROUTING = ("feeder", "transfer")  # the kinds that feed what lies behind a branch from somewhere else
REGULATOR_STEP, REGULATOR_BAND = 0.00625, 1 / 120  # 32 steps, and one volt


class Measure(NamedTuple):
    """One change to a feeder. It adds no bus and no branch, so that results before and after it can be compared.

    | `kind`            | `branch`                         | `bus`              | `size`                              |
    | line              | gets the impedance `ohm`         |                    | its new circuits for each old one   |
    | transformer, bank | is made larger                   |                    | its new kVA over its old            |
    | capacitor         |                                  | has it             | MVAr                                |
    | regulator         | has it at its sending end        | is that end        | the p.u. that it holds              |
    | setting           | the regulator, or none           | the source         | the rise of the set point, in p.u.  |
    | phase_swap        | heads the lateral                | is where it starts | the new phase, from 0               |
    | feeder, transfer  | stands for the new route, `ohm`  | is where it starts | the MVAr of its charging            |

    On an asset with no model, a feeder or a bank only has `added_a`.
    """

    kind: str
    equipment: str  # the name of its row in the table
    action: str  # what is done, in a few words
    cost: float
    branch: int = -1  # a position among the feeder's branches
    bus: int = -1  # likewise among its buses
    far_bus: int = -1  # where a new route ends
    size: float = 1.0
    ohm: complex = 0j  # in series, of the positive sequence
    mutual_ohm: complex = 0j  # between two phases of a new route
    tie: str = ""  # the label of the open branch that a transfer closes
    to_neighbour: bool = False  # that tie leads to another source, for which an ideal route from `bus` stands
    rating_a: float = np.inf  # of the new equipment, in amps of the branch
    keeps: float = 1.0  # the old rating times this still holds; infinite if the old equipment is out of the way
    added_a: float = 0.0
    place: str = ""  # offers with one place are alternatives, such as the conductors for one line
    claims: tuple[str, ...] = ()  # no two measures that are built share one of these either
    reluctance: float = 0.0  # from 0 to 1. Among designs of one cost, that with the least is chosen

    @property
    def is_rerouting(self) -> bool:
        return self.kind in REROUTING and not self.added_a

    @property
    def rebuilds(self) -> bool:
        """Whether it gives its branch more capacity, and leaves it where it is."""
        return self.kind in ("line", "transformer", "bank") or self.added_a > 0

    def rating(self, old_a: float, normal_a: float, loading: float, in_outage: bool) -> float:
        """Return the most that its branch may carry, which was `old_a` in this state and `normal_a` when intact.

        New equipment carries at most `loading` of its rating. In an outage it has its whole emergency rating, which
        stands to its normal one as the old equipment's did.
        """
        if np.isinf(old_a) and np.isfinite(normal_a):  # it is out, or not watched
            return np.inf
        if not in_outage:
            loading = 1.0 if self.tie else loading  # a tie is not new
            return min(self.keeps * old_a, loading * self.rating_a) + loading * self.added_a
        emergency = old_a / normal_a if np.isfinite(normal_a) else 1.0
        firm_a = (
            min(self.added_a, normal_a - old_a) if emergency < 1 else self.added_a
        )  # the new unit may be the one out
        return min(self.keeps * old_a, emergency * self.rating_a) + firm_a


@dataclass(frozen=True, eq=False)
class Inventory:
    """The equipment that a feeder has. Arrays are by branch, unless they say otherwise."""

    network: Network
    bus_kv: FloatArray  # by bus, between phases
    phases: IntArray
    underground: BoolArray
    circuits: IntArray  # how many equal ones in parallel it stands for
    ohm: ComplexArray  # of a line, in the positive sequence; 1 for a transformer, as only its changes matter
    mutual_ohm: ComplexArray  # between two phases of a line
    nameplate_kva: FloatArray  # of a transformer; NaN for any other branch
    rating_factor: FloatArray  # its rating for each amp of a new conductor, or for each kVA of a new transformer
    is_regulated: BoolArray  # it is a transformer whose tap a control moves
    parallel_weight: ComplexArray  # in a balanced model, parallel branches share their current in proportion to it
    carrier: IntArray  # the branch whose current it has: its own, unless it is a switch at the end of another

    @property
    def by_phase(self) -> bool:
        return self.network.sites.phase is not None

    @cached_property
    def is_line(self) -> BoolArray:
        return np.char.startswith(self.network.branches.label, "line:")

    @cached_property
    def ends(self) -> IntArray:
        """The positions of each branch's buses, by ([nearer to the source, further], branch)."""
        buses, branches = self.network.buses, self.network.branches
        ends = np.searchsorted(buses.label, [branches.from_bus, branches.to_bus]).clip(max=len(buses.label) - 1)
        return np.where(buses.node[ends[0]] <= buses.node[ends[1]], ends, ends[::-1])

    @cached_property
    def feeds(self) -> BoolArray:
        """Whether each branch leads to a bus that it supplies, and so is neither open nor closes a loop."""
        node, outline = self.network.buses.node[self.ends], self.network.outline
        return (outline.branch_node == node[1]) & (outline.parent[node[1]] == node[0]) & (node[1] > 0)

    @cached_property
    def is_lone_line(self) -> BoolArray:
        """Whether each branch is a line that alone supplies what lies behind it."""
        node = self.network.outline.branch_node
        carrying = self.feeds & (self.carrier == np.arange(len(node)))
        return self.is_line & self.feeds & (np.bincount(node, carrying)[node] == 1)

    @cached_property
    def feeding_branch(self) -> IntArray:
        """By node of the outline: a branch that supplies it, or −1."""
        branch = np.full(self.network.outline.size, -1)
        branch[self.network.outline.branch_node[self.feeds]] = np.flatnonzero(self.feeds)
        return branch

    def route(self, bus: int) -> list[int]:
        """Return the branches from a bus up to the source."""
        node, route = self.network.buses.node[bus], []
        while node > 0:
            route += [int(self.feeding_branch[node])] if self.feeding_branch[node] >= 0 else []
            node = self.network.outline.parent[node]
        return route

    def zones(self, heads: BoolArray) -> IntArray:
        """Return by site the node that the nearest of these branches above it feeds, or 0."""
        outline = self.network.outline
        zone, nodes = np.zeros(outline.size, np.int64), outline.branch_node[self.feeds & heads]
        zone[nodes] = nodes
        for node, parent in enumerate(outline.parent.tolist()[1:], 1):
            zone[node] = zone[node] or zone[parent]
        return zone[self.network.buses.node[self.network.sites.owner]]

    def label(self, branch: int) -> str:
        return str(self.network.branches.label[branch])

    def bus_label(self, bus: int) -> int:
        return int(self.network.buses.label[bus])


def in_order(measures: Iterable[Measure]) -> list[Measure]:
    """Sort measures as they are built into a network: new wires first, and then what stands on them."""
    return sorted(measures, key=lambda measure: ORDER.index(measure.kind))


def position(labels: IntArray | TextArray, label: int | str) -> int:
    """Return where a label is among those of a network, or −1 if that network lacks it."""
    matches = np.flatnonzero(labels == label)
    return int(matches[0]) if len(matches) else -1
