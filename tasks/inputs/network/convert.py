"""From one island of a pandapower network to the branch flow model, with no approximation."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.errors import LmvError, counted, listing
from models.network.balanced.feeder import Ends, Feeder, Tree
from models.network.parts import Branches, Parts
from tasks.inputs.network.islands import bridges, components
from tasks.inputs.network.links import ROOT_3, Links
from tasks.inputs.network.tables import PLACEHOLDER, Net, flags, labels, texts
from tasks.inputs.network.wiring import Wiring

MOST_LOOPS_SHOWN = 10


def unrated_warnings(feeder: Parts, net: Net) -> list[str]:
    if not len(unrated := feeder.branches.label[np.isinf(feeder.branches.ampacity_a)]):
        return []
    blank = texts(net.line, "name")[flags(net.line, PLACEHOLDER) & np.isin(labels("line", net.line.index), unrated)]
    why = f"Nobody entered a rating for {listing(blank, 4)}, and OpenDSS's placeholder is not taken for one. "
    return [
        f"{counted(len(unrated), 'unrated branch')} can never overload: {listing(unrated)}. {why if len(blank) else ''}"
        "Give any that should be watched an `ampacity_a`."
    ]


def assemble(wiring: Wiring) -> Feeder:
    """Arrange an island as a tree. One with a loop is refused."""
    parent, node, link_node = _as_tree(wiring)
    links, size, turned, link_node = wiring.links, len(parent), link_node[0] > link_node[1], np.sort(link_node, axis=0)
    _refuse_loops(wiring, parent, *link_node)
    ratio, z, ends, end_shunt = _merge_parallel(_turned(links, turned), link_node, size)
    # A node has the tightest limits of its buses, and none at the open end of a line.
    shunt, v_min, v_max = np.zeros(size, complex), np.zeros(size), np.full(size, np.inf)
    np.add.at(shunt, node, wiring.shunt)
    np.add.at(shunt, link_node, end_shunt)
    np.maximum.at(v_min, node, wiring.v_min)
    np.minimum.at(v_max, node, wiring.v_max)
    tree = Tree(parent, z.real.copy(), z.imag.copy(), ratio**-2, shunt.real.copy(), shunt.imag.copy(), v_min, v_max)
    undetermined = (links.z == 0) & (link_node[0] == link_node[1])
    branches = Branches(
        label=links.label,
        name=links.name,
        from_bus=links.bus[0],
        to_bus=links.bus[1],
        ampacity_a=np.where(undetermined, np.inf, links.ampacity_a),
        length_km=links.length_km,
        mva_per_a=1 / links.amps_per_pu[0],
    )
    feeder = Feeder(tree, wiring.buses._replace(node=node), branches, ends, wiring.root_v)
    return _with_end_switches(feeder, wiring, turned) if wiring.end_switches else feeder


def _as_tree(wiring: Wiring) -> tuple[IntArray, IntArray, IntArray]:
    """Return each node's parent, which comes before it, each bus's node, and the node at each end of each link.

    Buses that ideal switches join are one node, and the open end of a link is a node of its own.
    """
    links, buses = wiring.links, wiring.buses.label
    vertex, joined = np.searchsorted(buses, links.bus), np.searchsorted(buses, wiring.joints)
    count = len(buses) + int(np.count_nonzero(~links.closed))
    vertex[~links.closed] = np.arange(len(buses), count)
    group = components(count, joined)
    if (short := links.z == 0).any():  # in a loop, such a link has no current of its own, and only joins its buses
        group = components(count, np.hstack([joined, vertex[:, short & ~bridges(group[vertex])]]))
    size, edges = group.max() + 1, group[vertex]
    graph = sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), (size, size)).tocsr()
    order, above = depth_first_order(graph, group[np.searchsorted(buses, wiring.root_bus)], directed=False)
    node = np.empty(size, np.int64)
    node[order] = np.arange(size)
    return np.append(0, node[above[order[1:]]]), node[group[: len(buses)]], node[edges]


def _refuse_loops(wiring: Wiring, parent: IntArray, upper: IntArray, lower: IntArray) -> None:
    links, in_tree = wiring.links, (parent[lower] == upper) & (upper != lower)
    bypassed = (upper == lower) & (links.ratio == 1) & (links.shift_degree == 0)
    if not len(closing := np.flatnonzero(~in_tree & ~bypassed)):
        return
    feeding, problems = dict(zip(lower[in_tree], np.flatnonzero(in_tree), strict=True)), []
    for k in closing[:MOST_LOOPS_SHOWN]:
        loop, ends = np.arange(len(lower)) == k, [upper[k], lower[k]]
        while ends[0] != ends[1]:
            loop[feeding[ends[1]]], ends = True, sorted([ends[0], parent[ends[1]]])
        if wiring.is_equivalent:
            names = listing(links.name[loop], 200)
            raise LmvError(f"{names} form a loop in the balanced equivalent, which must be radial. Set `phases: each`.")
        problems.append(f"{listing(links.label[loop], 200)} form a loop. Open one of them in the network.")
    if len(closing) > MOST_LOOPS_SHOWN:
        problems.append(f"There are {len(closing) - MOST_LOOPS_SHOWN} more loops. A feeder must be radial.")
    raise LmvError(*problems)


def _with_end_switches(feeder: Feeder, wiring: Wiring, turned: BoolArray) -> Feeder:
    """Each is one more branch, whose current is that at one end of its link, in amps at its own bus."""
    links, buses, ends = wiring.links, wiring.buses.label, feeder.ends
    position = {label: k for k, label in enumerate(links.label.tolist())}
    if not (switches := [switch for switch in wiring.end_switches if switch.link in position and switch.bus in buses]):
        return feeder
    label, name, link, bus, ampacity_a = map(np.array, zip(*switches, strict=True))
    k = np.array([position[name] for name in link])
    side = (links.bus[1, k] == bus).astype(int)
    end, mva_per_a = side ^ turned[k], ROOT_3 * wiring.kv[np.searchsorted(buses, bus)] / 1e3
    unit = (mva_per_a * links.amps_per_pu[side, k]) ** -2
    more = Ends(
        ends.node[k], np.tile(ends.end_node[end, k], (2, 1)), *(np.tile(unit * per[end, k], (2, 1)) for per in ends[2:])
    )
    return feeder.with_branches(Branches(label, name, bus, bus, ampacity_a, np.zeros(len(k)), mva_per_a), more)


def _turned(links: Links, turn: BoolArray) -> Links:
    """Turn these links round, so that end 0 is the nearer to the root."""
    return links._replace(
        ratio=np.where(turn, 1 / links.ratio, links.ratio),
        shift_degree=np.where(turn, -links.shift_degree, links.shift_degree),
        z=np.where(turn, links.z * links.ratio**2, links.z),
        shunt=np.where(turn, links.shunt[::-1], links.shunt),
        amps_per_pu=np.where(turn, links.amps_per_pu[::-1], links.amps_per_pu),
    )


def _merge_parallel(
    links: Links, link_node: IntArray, size: int
) -> tuple[FloatArray, ComplexArray, Ends, ComplexArray]:
    """Return one ratio and impedance by node, then each member's current and the shunt at each of its ends.

    A member whose ratio differs from its group's is the group's ratio plus two shunts, which carry the
    current that circulates between the members.
    """
    node, in_series = link_node[1], link_node[0] != link_node[1]
    ratio, shift = np.ones(size), np.zeros(size)
    ratio[node[in_series]], shift[node[in_series]] = links.ratio[in_series], links.shift_degree[in_series]
    out_of_phase = in_series & (np.abs((links.shift_degree - shift[node] + 180) % 360 - 180) > 1e-9)
    if out_of_phase.any():
        group = links.label[in_series & np.isin(node, node[out_of_phase])]
        raise LmvError(f"{listing(group)} run in parallel with different phase shifts. Open one, or make them equal.")

    short = in_series & (links.z == 0)  # always alone between its two nodes
    series_admittance = np.where(in_series, 1 / np.where(links.z == 0, 1, links.z), 0)
    common = np.where(in_series, ratio[node], links.ratio)
    admittance, total = series_admittance * common / links.ratio, np.zeros(size, complex)
    np.add.at(total, node, admittance)
    total[total == 0] = np.inf
    z: ComplexArray = np.reciprocal(total)
    share = admittance * z[node]
    z[node[short]] = 0
    shunt = links.shunt + series_admittance * np.array(
        [(1 / links.ratio - 1 / common) / links.ratio, 1 - common / links.ratio]
    )

    # The current at an end is a·I + b·V, with I in the series impedance and V at that end.
    a, b = np.array([share / common, share]), shunt * [[1], [-1]]
    cross = 2 * b * a.conj()  # times V·conj(I), which is ratio·S upstream and S − z·l downstream
    per_s = cross * np.array([common, np.ones(len(node))])
    per_l = np.abs(a) ** 2 - (cross * z[node]).real * [[0], [1]]
    unit = links.amps_per_pu**2
    per = (np.ascontiguousarray(unit * part) for part in (per_l, per_s.real, -per_s.imag, np.abs(b) ** 2))
    return ratio, z, Ends(node.copy(), np.ascontiguousarray(link_node), *per), shunt
