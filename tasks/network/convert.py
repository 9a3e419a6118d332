"""From one island of a pandapower network to the branch flow model, with no approximation."""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.errors import LmvError, counted, listing
from models.feeder import Branches, Buses, Ends, Feeder, Tree
from tasks.network.checks import island_problems, island_warnings
from tasks.network.links import ROOT_3, ComplexArray, Links, couplers, read_links
from tasks.network.tables import Net, bus_kv, integers, named, numbers, texts
from tasks.network.topology import Topology, arrange

DEFAULT_LIMITS_PU = (0.95, 1.05)


def to_feeder(
    net: Net, buses: IntArray, voltage_pu: tuple[float, float] | None, root_voltage: str | float
) -> tuple[Feeder, list[str]]:
    """The feeder of an island whose supplied buses are `buses`, and warnings about it."""
    if problems := island_problems(net):
        raise LmvError(*problems)
    links = read_links(net)
    switch, joints = couplers(net)
    topology = arrange(buses, int(net.ext_grid.bus.iloc[0]), joints[:, numbers(switch, "z_ohm", 0.0) <= 0], links)
    size = len(topology.parent)

    oriented, link_node = _away_from_root(links, topology.link_node)
    ratio, z, ends, end_shunt = _merge_parallel(oriented, link_node, size)
    shunt = _bus_shunts(net, buses, topology)
    np.add.at(shunt, link_node, end_shunt)
    v_min, v_max = _voltage_limits(net, buses, topology, voltage_pu)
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
        mva_per_a=ROOT_3 * bus_kv(net, links.bus[0]) / 1e3,
    )
    names = texts(net.bus, "name")[net.bus.index.get_indexer(buses)]
    has_load = np.isin(buses, integers(net.load, "bus"))
    root_pu = {"highest": None, "source": float(net.ext_grid.vm_pu.iloc[0])}.get(str(root_voltage), root_voltage)
    feeder = Feeder(
        tree, Buses(buses, names, topology.bus_node, has_load), branches, ends, float(root_pu) ** 2 if root_pu else None
    )
    warnings = island_warnings(net)
    if len(unrated := branches.label[np.isinf(branches.ampacity_a)]):
        warnings.append(
            f"{counted(len(unrated), 'unrated branch')} can never overload: {listing(unrated)}. "
            "Give any that should be watched an `ampacity_a`."
        )
    return feeder, warnings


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
    own = np.where(in_series, 1 / np.where(links.z == 0, 1, links.z), 0)
    common = np.where(in_series, ratio[node], links.ratio)
    admittance, total = own * common / links.ratio, np.zeros(size, complex)
    np.add.at(total, node, admittance)
    total[total == 0] = np.inf
    z: ComplexArray = np.reciprocal(total)
    share = admittance * z[node]
    z[node[short]] = 0
    shunt = links.shunt + own * np.array([(1 / links.ratio - 1 / common) / links.ratio, 1 - common / links.ratio])

    # The current at an end is a·I + b·V, with I in the series impedance and V at that end.
    a, b = np.array([share / common, share]), shunt * [[1], [-1]]
    cross = 2 * b * a.conj()  # times V·conj(I), which is ratio·S upstream and S − z·l downstream
    per_s = cross * np.array([common, np.ones(len(node))])
    per_l = np.abs(a) ** 2 - (cross * z[node]).real * [[0], [1]]
    unit = links.amps_per_pu**2
    per = (np.ascontiguousarray(unit * part) for part in (per_l, per_s.real, -per_s.imag, np.abs(b) ** 2))
    return ratio, z, Ends(node.copy(), np.ascontiguousarray(link_node), *per), shunt


def _bus_shunts(net: Net, buses: IntArray, topology: Topology) -> ComplexArray:
    table, at = net.shunt, integers(net.shunt, "bus")
    kv, rated_kv = bus_kv(net, at), numbers(table, "vn_kv")
    size = numbers(table, "step") * (kv / np.where(rated_kv > 0, rated_kv, kv)) ** 2
    shunt = np.zeros(len(topology.parent), complex)
    node = topology.bus_node[np.searchsorted(buses, at)]
    np.add.at(shunt, node, size * (numbers(table, "p_mw") - 1j * numbers(table, "q_mvar")))
    return shunt


def _voltage_limits(
    net: Net, buses: IntArray, topology: Topology, voltage_pu: tuple[float, float] | None
) -> tuple[FloatArray, FloatArray]:
    """Squared limits by node: the tightest of its buses', and none at the open end of a line."""
    if voltage_pu is not None:
        low, high = (np.full(len(buses), limit) for limit in voltage_pu)
    else:
        table = net.bus.loc[buses]
        # pandapower fills these columns with 0 and 2 for a bus that was given no limits.
        low, high = numbers(table, "min_vm_pu", 0.0), numbers(table, "max_vm_pu", 2.0)
        low, high = np.where(low > 0, low, DEFAULT_LIMITS_PU[0]), np.where(high < 2, high, DEFAULT_LIMITS_PU[1])
        if (crossed := low > high).any():
            raise LmvError(f"{named('bus', table.index[crossed])}: min_vm_pu is above max_vm_pu. Set `voltage_pu`.")
    v_min, v_max = np.zeros(len(topology.parent)), np.full(len(topology.parent), np.inf)
    np.maximum.at(v_min, topology.bus_node, low**2)
    np.minimum.at(v_max, topology.bus_node, high**2)
    return v_min, v_max
