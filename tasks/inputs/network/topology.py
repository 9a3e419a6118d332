"""Arranging the buses and links of one island as a tree."""

from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from models.arrays import BoolArray, IntArray
from models.errors import LmvError, listing
from tasks.inputs.network.islands import components
from tasks.inputs.network.links import Links

MOST_LOOPS_SHOWN = 10


class Topology(NamedTuple):
    parent: IntArray
    bus_node: IntArray
    link_node: IntArray  # (end, link); equal where a closed switch bypasses the link


def arrange(buses: IntArray, root_bus: int, joints: IntArray, links: Links) -> Topology:
    """`buses` is sorted, and `joints` (end, joint) holds the pairs of them that ideal switches join."""
    vertex = np.searchsorted(buses, links.bus)
    open_ends = int(np.count_nonzero(~links.closed))
    vertex[~links.closed] = len(buses) + np.arange(open_ends)
    count, joined = len(buses) + open_ends, np.searchsorted(buses, joints)
    group = components(count, joined)
    if (short := _shorts_within_loops(group[vertex], links)).any():
        group = components(count, np.hstack([joined, vertex[:, short]]))

    size, edges = group.max() + 1, group[vertex]
    graph = sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), (size, size)).tocsr()
    order, above = depth_first_order(graph, group[np.searchsorted(buses, root_bus)], directed=False)
    node = np.empty(size, np.int64)
    node[order] = np.arange(size)
    topology = Topology(np.append(0, node[above[order[1:]]]), node[group[: len(buses)]], node[edges])
    _refuse_loops(topology, links)
    return topology


def _shorts_within_loops(edges: IntArray, links: Links) -> BoolArray:
    """A line of no impedance keeps its rating wherever its current is determined. In a loop it is not."""
    short = links.z == 0
    if short.any():
        bridges = {frozenset(pair) for pair in nx.bridges(nx.MultiGraph(map(tuple, edges.T.tolist())))}
        short[short] = [frozenset(pair) not in bridges for pair in edges[:, short].T.tolist()]
    return short


def _refuse_loops(topology: Topology, links: Links) -> None:
    upper, lower = np.sort(topology.link_node, axis=0)
    bypassed = (upper == lower) & (links.ratio == 1) & (links.shift_degree == 0)
    in_tree = (topology.parent[lower] == upper) & (upper != lower)
    closing = np.flatnonzero(~in_tree & ~bypassed)
    if not len(closing):
        return
    graph = nx.Graph()
    graph.add_nodes_from(range(len(topology.parent)))
    graph.add_edges_from((upper[k], lower[k], {"link": k}) for k in np.flatnonzero(in_tree))
    problems = []
    for k in closing[:MOST_LOOPS_SHOWN]:
        path = nx.shortest_path(graph, upper[k], lower[k])
        loop = sorted([k, *(graph.edges[edge]["link"] for edge in nx.utils.pairwise(path))])
        problems.append(f"{listing(links.label[loop], 200)} form a loop. Open one of them in the network.")
    if len(closing) > MOST_LOOPS_SHOWN:
        problems.append(f"There are {len(closing) - MOST_LOOPS_SHOWN} more loops. A feeder must be radial.")
    raise LmvError(*problems)
