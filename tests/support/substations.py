"""Synthetic substations with ties, and their outages as pandapower alone solves them."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology

from tasks.inputs.network.empty import empty_network
from tests.support.networks import line
from tests.support.oracle import Oracle


def bank(net, high, low, mva=10.0, **more):
    return pp.create_transformer_from_parameters(net, high, low, mva, 69, 12.47, 0.4, 8, 0, 0, **more)


def two_banks(sources=1, mw=(3.0, 3.0, 3.5, 3.5)):
    """Bank 0 feeds busbar 1 and buses 3, 4; bank 1 feeds busbar 2 and buses 5, 6.

    Switch 0 is the open bus tie, 1 the open tie between buses 4 and 6, and 2 and 3 are closed before buses 4 and 6.
    With two sources, bank 1 hangs from bus 7.
    """
    net = empty_network()
    pp.create_buses(net, 6 + sources, [69, *[12.47] * 6, 69][: 6 + sources])
    for source in (0, 7)[:sources]:
        pp.create_ext_grid(net, source, vm_pu=1.04)
    bank(net, 0, 1)
    bank(net, 7 * (sources - 1), 2)
    for i, j in ((1, 3), (3, 4), (2, 5), (5, 6), (4, 6)):
        line(net, i, j, 0.15, 0.2, amps=600, c_nf=20)
    pp.create_switch(net, 1, 2, "b", closed=False)
    for bus, branch, closed in ((4, 4, False), (3, 1, True), (5, 3, True)):
        pp.create_switch(net, bus, branch, "l", closed=closed)
    pp.create_loads(net, [3, 4, 5, 6], mw, 0.3 * np.array(mw))
    return net


def tied_feeders(seed, sources, size=4):
    """Three feeders of random load and rating, with closed switches along them and open ties between them."""
    rng, net = np.random.default_rng(seed), empty_network()
    roots = [pp.create_bus(net, 12.47) for _ in range(sources)]
    for root in roots:
        pp.create_ext_grid(net, root, vm_pu=1.03)
    feeders = []
    for number in range(3):
        buses = [roots[number % sources]]
        for step in range(size):
            near, far = buses[-1 if step < 2 else rng.integers(1, len(buses))], pp.create_bus(net, 12.47)
            branch = line(net, near, far, 0.1, 0.1, amps=rng.uniform(190, 260), c_nf=rng.choice([0, 200]))
            pp.create_load(net, far, mw := rng.uniform(0.4, 1.0), 0.3 * mw)
            if step and rng.random() < 0.6:
                pp.create_switch(net, rng.choice([near, far]), branch, "l")
            buses.append(far)
        feeders.append(buses[1:])
    for one, other in ((0, 1), (1, 2), (0, 2)):
        i, j = rng.choice(feeders[one]), rng.choice(feeders[other])
        pp.create_switch(net, i, line(net, i, j, 0.1, 0.1, amps=rng.uniform(120, 260)), "l", closed=False)
    return net


def switched(net, outage="", operated=()):
    """A copy with the branch out and each of these switches, such as `switch:3`, changed over."""
    net = copy.deepcopy(net)
    if outage:
        kind, index = outage.split(":")
        if net[kind].parallel[int(index)] > 1:
            net[kind].loc[int(index), "parallel"] -= 1
        else:
            net[kind].loc[int(index), "in_service"] = False
    for name in operated:
        net.switch.loc[int(name.split(":")[1]), "closed"] ^= True
    return net


def restored(net, result, outage, emergency=1.0, load=1.0, season=""):
    """An oracle for the state that the study chose, under emergency ratings."""
    steps = result.scan.attrs["outages"][outage]["restoration"][season] if outage else {"open": [], "close": []}
    net = switched(net, outage, steps["open"] + steps["close"])
    for kind in ("line", "trafo"):
        net[kind]["df"] *= emergency if outage else 1.0
    return Oracle(net, load)


def radial_plans(net, outage, most):
    """Every set of at most so many switches that leaves no loop and no two sources joined, with its network."""
    for count in range(most + 1):
        for operated in itertools.combinations([f"switch:{index}" for index in net.switch.index], count):
            changed = copy.copy(net)
            changed["switch"] = net.switch.assign(
                closed=net.switch.closed ^ np.isin([f"switch:{k}" for k in net.switch.index], operated)
            )
            graph = pandapower.topology.create_nxgraph(changed)
            kind, index = outage.split(":")
            graph.remove_edges_from([edge for edge in graph.edges(keys=True) if edge[2] == (kind, int(index))])
            graph.add_edges_from(("grid", bus) for bus in net.ext_grid.bus)
            if nx.is_forest(graph):
                dark = ~net.load.bus.isin(nx.node_connected_component(graph, "grid"))
                yield operated, float(net.load.p_mw[dark].sum())
