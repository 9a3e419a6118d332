"""From one island of a pandapower network to the branch flow model, with no approximation."""

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, counted, listing
from models.network.balanced.feeder import Ends, Feeder, Tree
from models.network.parts import Branches, Parts
from tasks.inputs.network.checks import island_warnings
from tasks.inputs.network.links import ROOT_3, ComplexArray, Links
from tasks.inputs.network.tables import PLACEHOLDER, Net, flags, labels, texts
from tasks.inputs.network.topology import arrange
from tasks.inputs.network.wiring import Wiring, read_wiring


def to_feeder(
    net: Net, buses: IntArray, voltage_pu: tuple[float, float] | None, root_voltage: str | float
) -> tuple[Feeder, list[str]]:
    """The feeder of an island whose supplied buses are `buses`, and warnings about it."""
    feeder = assemble(read_wiring(net, buses, voltage_pu, root_voltage))
    return feeder, [*island_warnings(net), *unrated_warnings(feeder, net)]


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
    links, buses = wiring.links, wiring.buses.label
    topology = arrange(buses, wiring.root_bus, wiring.joints, links)
    size, node = len(topology.parent), topology.bus_node
    oriented, link_node = _away_from_root(links, topology.link_node)
    ratio, z, ends, end_shunt = _merge_parallel(oriented, link_node, size)
    # A node has the tightest limits of its buses, and none at the open end of a line.
    shunt, v_min, v_max = np.zeros(size, complex), np.zeros(size), np.full(size, np.inf)
    np.add.at(shunt, node, wiring.shunt)
    np.add.at(shunt, link_node, end_shunt)
    np.maximum.at(v_min, node, wiring.v_min)
    np.minimum.at(v_max, node, wiring.v_max)
    tree = Tree(
        topology.parent, z.real.copy(), z.imag.copy(), ratio**-2, shunt.real.copy(), shunt.imag.copy(), v_min, v_max
    )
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
    return _with_end_switches(feeder, wiring, turned=topology.link_node[0] > topology.link_node[1])


def _with_end_switches(feeder: Feeder, wiring: Wiring, turned: BoolArray) -> Feeder:
    """Each is one more branch, whose current is that at one end of its link, in amps at its own bus."""
    if not wiring.end_switches:
        return feeder
    links, position = wiring.links, {label: k for k, label in enumerate(wiring.links.label)}
    switches = [
        switch for switch in wiring.end_switches if switch.link in position and switch.bus in wiring.buses.label
    ]
    if not switches:
        return feeder
    label, name, link, bus, ampacity_a = map(np.array, zip(*switches, strict=True))
    k = np.array([position[link_label] for link_label in link])
    side = (links.bus[1, k] == bus).astype(int)
    end, mva_per_a = side ^ turned[k], ROOT_3 * wiring.kv[np.searchsorted(wiring.buses.label, bus)] / 1e3
    unit, ends = (mva_per_a * links.amps_per_pu[side, k]) ** -2, feeder.ends
    more = Ends(
        ends.node[k], np.tile(ends.end_node[end, k], (2, 1)), *(np.tile(unit * per[end, k], (2, 1)) for per in ends[2:])
    )
    return feeder.with_branches(Branches(label, name, bus, bus, ampacity_a, np.zeros(len(k)), mva_per_a), more)


def _away_from_root(links: Links, link_node: IntArray) -> tuple[Links, IntArray]:
    """Turn every link so that end 0 is the nearer to the root."""
    turn = link_node[0] > link_node[1]
    turned = links._replace(
        ratio=np.where(turn, 1 / links.ratio, links.ratio),
        shift_degree=np.where(turn, -links.shift_degree, links.shift_degree),
        z=np.where(turn, links.z * links.ratio**2, links.z),
        shunt=np.where(turn, links.shunt[::-1], links.shunt),
        amps_per_pu=np.where(turn, links.amps_per_pu[::-1], links.amps_per_pu),
    )
    return turned, np.sort(link_node, axis=0)


def _merge_parallel(
    links: Links, link_node: IntArray, size: int
) -> tuple[FloatArray, ComplexArray, Ends, ComplexArray]:
    """One ratio and impedance by node, then each member's current and the shunt at each of its ends.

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
