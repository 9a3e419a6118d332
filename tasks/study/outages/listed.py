"""The branches whose loss a feeder must withstand."""

import networkx as nx
import numpy as np

from models.errors import LmvError, listing
from tasks.inputs.catalog.contingencies import Contingencies
from tasks.inputs.network.overrides import find_rated
from tasks.inputs.network.switches import Element, closed_paths, label, path_buses, path_of
from tasks.inputs.network.tables import Net, bus_kv, flags, integers, numbers
from tasks.study.case import Case

STEP_DOWN = 1.15  # a transformer of a lesser ratio is a regulator
SERVICE_KV = 1.0
BUSBAR_KM = 0.005  # a line in a substation that is no longer than this is part of its busbar


def listed_outages(whole: Net, case: Case, spec: Contingencies) -> tuple[list[Element], list[str]]:
    """Return this feeder's outages, and warnings. A branch of another island is left to that island's study."""
    buses = case.network.buses.label
    if spec.outages == "sources":
        if not (sources := _sources(case.net, closed_paths(case.net, buses))):
            raise LmvError("contingencies.outages: no transformer or line leaves the source. List the branches.")
        return sources, []
    named = dict.fromkeys(path_of(whole, find_rated(whole, name, "contingencies.outages")) for name in spec.outages)
    carrying = {path for variant in case.variants for path in closed_paths(case.varied(variant).net, buses)}
    idle = [label(path) for path in named if path not in carrying and np.isin(path_buses(whole, path), buses).any()]
    warning = f"contingencies.outages: {listing(idle)} is open or out of service already, so its loss is not studied."
    return [path for path in named if path in carrying], [warning] * bool(idle)


def _sources(net: Net, paths: dict[Element, tuple[int, int]]) -> list[Element]:
    """List every step-down transformer of the substation, and the first line of each feeder.

    A line that leads to those transformers, with no load at its own voltage, is not a feeder.
    """
    graph, root = nx.MultiGraph([(i, j, path) for path, (i, j) in paths.items()]), int(net.ext_grid.bus.iloc[0])
    graph.add_node(root)
    kv = dict(zip(graph, bus_kv(net, np.array(list(graph))).tolist(), strict=True))
    steps_down = {
        path for path, ends in paths.items() if max(kv[bus] for bus in ends) > STEP_DOWN * min(kv[bus] for bus in ends)
    }
    supply_side = nx.node_connected_component(
        nx.restricted_view(graph, [], [(*paths[path], path) for path in steps_down]), root
    )
    banks = {path for path in steps_down if supply_side.intersection(paths[path])}
    primary = {path for path in banks if min(kv[bus] for bus in paths[path]) >= SERVICE_KV}
    is_lead = bool(primary) and not supply_side.intersection(integers(net.load, "bus").tolist())
    short = set(net.line.index[(numbers(net.line, "length_km") <= BUSBAR_KM) & ~flags(net.line, "length_unknown")])
    outages, station, waiting = set[Element](), {root}, [root]
    while waiting:
        near = waiting.pop()
        for _, far, path in graph.edges(near, keys=True):
            if path in steps_down:
                inside = path in (primary or banks) or min(kv[near], kv[far]) >= SERVICE_KV
                outages |= {path} if inside else set()
            elif not (inside := path[0] != "line" or path[1] in short or (is_lead and near in supply_side)):
                outages.add(path)
            if inside and far not in station:
                station.add(far)
                waiting.append(far)
    return sorted(outages, key=lambda path: (path[0] != "trafo", path))
