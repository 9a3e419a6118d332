"""Splitting a network into the parts that each ext_grid supplies."""

import copy

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from models.arrays import BoolArray, IntArray
from models.errors import LmvError, counted
from tasks.inputs import limits
from tasks.inputs.network.checks import network_problems
from tasks.inputs.network.links import conducting, connections
from tasks.inputs.network.tables import BUS_COLUMNS, INJECTIONS, Net, in_service, integers, named, numbers, texts


def components(count: int, edges: IntArray) -> IntArray:
    """Return a label for each of `count` vertices, equal where `edges` (end, edge) connect them."""
    graph = sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def bridges(edges: IntArray) -> BoolArray:
    """Say for each of `edges` (end, edge) whether it lies in no loop."""
    pairs = list(map(tuple, np.sort(edges, axis=0).T.tolist()))
    alone = {tuple(sorted(pair)) for pair in nx.bridges(nx.MultiGraph(pairs))}
    return np.array([pair in alone for pair in pairs], bool)


class Islands:
    """The islands of a network, named by the index of their ext_grid."""

    def __init__(self, net: Net) -> None:
        if problems := network_problems(net):
            raise LmvError(*problems)
        self.net = net
        position = net.bus.index.get_indexer(np.hstack([bus for _, _, bus in conducting(net)]).ravel()).reshape(2, -1)
        self._part = components(len(net.bus), position)
        grids = in_service(net.ext_grid)
        self._grids = grids[np.isin(integers(grids, "bus"), in_service(net.bus).index)].sort_index()
        self._grid_part = self._part[net.bus.index.get_indexer(integers(self._grids, "bus"))]
        if self._grids.empty:
            raise LmvError("Every ext_grid is on a bus that is out of service. Put the substation bus in service.")

    @property
    def ext_grids(self) -> list[int]:
        return [int(label) for label in self._grids.index]

    def part_of(self, buses: IntArray) -> IntArray:
        """Return a number for each bus, equal where they are connected."""
        return self._part[self.net.bus.index.get_indexer(buses)]

    def supplies(self, buses: IntArray) -> BoolArray:
        """Say for each bus whether some ext_grid reaches it."""
        return np.isin(self.part_of(buses), self._grid_part)

    def buses(self, ext_grid: int) -> IntArray:
        part = self._grid_part[self.ext_grids.index(ext_grid)]
        if (shared := self._grid_part == part).sum() > 1:
            raise LmvError(
                f"{named('ext_grid', self._grids.index[shared])} supply the same buses, which is a loop through "
                "the grid. Open a switch between them, or set all but one out of service."
            )
        if (size := np.count_nonzero(self._part == part)) > limits.BUSES:
            raise LmvError(
                f"It has {size:,} buses, and a feeder may have {limits.BUSES:,}. Split it, "
                "with an ext_grid for each part."
            )
        return np.sort(self.net.bus.index.to_numpy(np.int64)[self._part == part])

    def unsupplied(self, kind: str) -> pd.DataFrame:
        """Return the loads, sgens or storage in service that no ext_grid reaches."""
        table = in_service(self.net[kind])
        return table[~self.supplies(integers(table, "bus"))]

    def warnings(self) -> list[str]:
        return [
            f"Left out, because no ext_grid supplies them: {counted(len(lost), kind)} of "
            f"{np.nansum(numbers(lost, 'p_mw')):.4g} MW ({named(kind, lost.index)}). "
            "Close a switch to them if they should count, or else set them out of service."
            for kind in INJECTIONS
            if len(lost := self.unsupplied(kind))
        ]

    def network(self, ext_grid: int) -> Net:
        """Return one island as a network of its own, with the open lines and transformers that it charges."""
        net, buses = self.net, self.buses(ext_grid)
        ends = (connections(net, kind) for kind in ("line", "trafo"))
        lines, trafos = (table[(np.isin(bus, buses) & closed).any(axis=0)] for table, bus, closed in ends)
        return subnetwork(net, buses, [ext_grid], {"line": lines, "trafo": trafos})


def subnetwork(whole: Net, buses: IntArray, ext_grids: list[int], branches: dict[str, pd.DataFrame]) -> Net:
    """Return these buses with what is in service at them, and these lines and transformers with their switches."""
    net, touched = copy.copy(whole), [buses]
    for kind in (*INJECTIONS, "shunt"):
        table = in_service(whole[kind])
        net[kind] = table[np.isin(integers(table, "bus"), buses)]
    target, element = texts(whole.switch, "et"), integers(whole.switch, "element")
    switches = (target == "b") & np.isin(integers(whole.switch, "bus"), buses) & np.isin(element, buses)
    for kind, table in branches.items():
        switches |= (target == kind[0]) & np.isin(element, table.index)
        touched += [integers(table, column) for column in BUS_COLUMNS[kind]]
    net.update(branches, switch=whole.switch[switches], ext_grid=whole.ext_grid.loc[ext_grids])
    net["bus"] = whole.bus[whole.bus.index.isin(np.concatenate(touched))]
    return net
