"""Building measures into the arrays of a balanced feeder."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from models.arrays import ComplexArray, FloatArray, IntArray
from models.design.measures import REGULATOR_BAND, Inventory, Measure, position
from models.network.balanced.feeder import Ends, Tree
from models.network.balanced.model import BalancedNetwork
from models.network.outages.frame import positions


class FeederEditor:
    """Holds each rated current as `|I + β·V|² · weight`, from which `Ends` is multiplied out again at the end.

    `I` is the current in the link's impedance, `V` the voltage at that end, and `β` stands for the branch's shunt.
    """

    def __init__(self, network: BalancedNetwork, inventory: Inventory) -> None:
        self.network, self.inventory, self.root_v = network, inventory, network.feeder.root_v
        tree, ends = network.feeder.tree, network.feeder.ends
        self.parent, self.gain, self.held_v = tree.parent.copy(), tree.gain, np.zeros(len(tree.parent))
        self.z, self.shunt = tree.r + 1j * tree.x, tree.g + 1j * tree.b
        self.link, self.end_node, self.is_far = ends.node.copy(), ends.end_node.copy(), ends.end_node == ends.node
        cross = (ends.per_p - 1j * ends.per_q) / self._ratio
        self.weight = ends.per_l + self.is_far * (cross * self.z[self.link]).real
        self.carries = (self.weight > 0).all(axis=0)
        self.beta = np.divide(cross, 2 * self.weight, out=np.zeros_like(cross), where=self.carries)
        self.listed = positions(inventory.network.branches.label, network.branches.label)
        self.parallel_weight = inventory.parallel_weight[self.listed] * self.carries * (self.listed >= 0)

    @property
    def _ratio(self) -> FloatArray:
        """By (end, branch): the voltage at that end, over the one that the link's impedance sees there."""
        return np.where(self.is_far, 1.0, self.gain[self.link] ** -0.5)

    def _node(self, bus: int) -> int:
        at = position(self.network.buses.label, self.inventory.bus_label(bus))
        return int(self.network.buses.node[at]) if at >= 0 else -1

    def _shares(self, link: int) -> tuple[IntArray, ComplexArray]:
        """Return the branches of a link, and the share of its current that each has. A switch has none of its own."""
        members = np.flatnonzero((self.link == link) & self.carries)
        return members, self.parallel_weight[members] / self.parallel_weight[members].sum()

    def _scale_shunts(self, k: int, factor: ComplexArray | float) -> None:
        """Multiply what the shunts at the two ends of a branch draw."""
        members, shares = self._shares(self.link[k])
        shunts = self.beta[:, k] * shares[members == k] / self._ratio[:, k] * np.where(self.is_far[:, k], -1, 1)
        np.add.at(self.shunt, self.end_node[:, k], (factor - 1) * shunts)

    def build(self, measure: Measure, k: int) -> bool:
        """Build a measure, on the branch `k` of this network if it has one. Return False if it has no part here."""
        if measure.kind == "capacitor":
            if (node := self._node(measure.bus)) >= 0:
                self.shunt[node] += 1j * measure.size
        elif measure.kind == "setting":
            assert self.root_v is not None
            self.root_v = (self.root_v**0.5 + measure.size) ** 2
        elif measure.added_a or not self.carries[k]:
            return not measure.is_rerouting
        elif measure.is_rerouting:
            return self._reroute(measure, k)
        elif measure.kind == "regulator":
            if self.parent[self.link[k]] != self._node(measure.bus):  # it is bypassed while fed from the far end
                return False
            self.held_v[self.link[k]] = (measure.size - REGULATOR_BAND / 2) ** 2  # the lower edge of its band
            self.z[self.link[k]] += measure.ohm / self.inventory.bus_kv[measure.bus] ** 2
        elif measure.kind != "line":
            self._resize(k, measure.size, measure.size)
        elif old_ohm := self.inventory.ohm[measure.branch]:
            self._resize(k, old_ohm / measure.ohm, measure.size)
        return True

    def _resize(self, k: int, series: complex, shunt: float) -> None:
        """Multiply a branch's series admittance, and its shunts. Its parallels then take another share."""
        self._scale_shunts(k, shunt)
        members, shares = self._shares(self.link[k])
        is_resized = self.inventory.carrier[self.listed[members]] == self.listed[k]
        grown = np.where(is_resized, series, 1.0)
        self.z[self.link[k]] /= (shares * grown).sum()
        share_factor = grown / (shares * grown).sum()
        self.weight[:, members] *= np.abs(share_factor) ** 2
        self.beta[:, members] *= np.where(is_resized, shunt, 1.0) / share_factor
        self.parallel_weight[k] *= series

    def _reroute(self, measure: Measure, k: int) -> bool:
        """Open a line, and feed what lay behind it over a new route, for which the line's place then stands.

        In a state in which that is not possible the line stays closed, and the new route is open.
        """
        start, end, cut = self._node(measure.bus), self._node(measure.far_bus), self.link[k]
        way = self._way_up(end)
        if start < 0 or cut not in way or cut in self._way_up(start):
            return False
        self._scale_shunts(k, 0.0)
        if not measure.to_neighbour and (tie := position(self.network.branches.label, measure.tie)) >= 0:
            self._scale_shunts(tie, 0.0)  # it was charged from one end
            self.beta[:, tie] = 0.0
        way = way[: way.index(cut) + 1]
        members = [np.flatnonzero((self.link == node) & self.carries) for node in way]
        # The lines between the route's end and the open one are now fed the other way. A line is the same both ways.
        self.z[way[1:]], self.z[end] = self.z[way[:-1]], measure.ohm / self.inventory.bus_kv[measure.bus] ** 2
        for branches, near, far in zip([members[-1], *members[:-1]], [start, *way], way, strict=False):
            self.parent[far], self.link[branches] = near, far
            self.end_node[:, branches] = np.where(self.is_far[:, branches], far, near)
        self.beta[:, members[-1]] = 0.5j * measure.size * np.where(self.is_far[:, members[-1]], -1, 1)
        self.shunt[[start, end]] += 0.5j * measure.size
        return True

    def _way_up(self, node: int) -> list[int]:
        way = []
        while node > 0:
            way.append(node)
            node = int(self.parent[node])
        return way

    def result(self, ampacity_a: FloatArray, demand_node: IntArray) -> tuple[BalancedNetwork, IntArray]:
        """Return the network with these ratings, numbered depth first again, and the nodes of the demand in it."""
        feeder, order = self.network.feeder, np.arange(len(self.parent))
        if not np.array_equal(self.parent, feeder.tree.parent):
            links = sparse.csr_array((order[1:], (self.parent[1:], order[1:])), (len(order),) * 2)
            order = depth_first_order(links, 0, return_predecessors=False).astype(np.int64)
        number = np.argsort(order)
        cross = 2 * self.weight * self.beta
        per_s, per_l = cross * self._ratio, self.weight - self.is_far * (cross * self.z[self.link]).real
        terms = per_l, per_s.real, -per_s.imag, self.weight * np.abs(self.beta) ** 2
        given = feeder.ends.per_l, feeder.ends.per_p, feeder.ends.per_q, feeder.ends.per_v
        kept = (np.ascontiguousarray(np.where(self.carries, new, old)) for new, old in zip(terms, given, strict=True))
        by_node = self.z.real, self.z.imag, self.gain, self.shunt.real, self.shunt.imag, *feeder.tree[-2:]
        feeder = replace(
            feeder,
            tree=Tree(
                np.append(self.parent[0], number[self.parent[order[1:]]]), *(column[order] for column in by_node)
            ),
            buses=feeder.buses._replace(node=number[feeder.buses.node]),
            branches=feeder.branches._replace(ampacity_a=ampacity_a),
            ends=Ends(number[self.link], number[self.end_node], *kept),
            root_v=self.root_v,
            held_v=self.held_v[order],
        )
        return replace(self.network, feeder=feeder), number[demand_node]
