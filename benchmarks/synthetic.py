"""Synthetic feeders of any size, and a fleet of them as a study."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import yaml

from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.tables import Net

KV, LOAD_MW = 12.47, 6.0
SIZES = np.geomspace(20, 2000, 20).round().astype(int)
OVERLOADED = (2, 7, 12, 17)  # positions in SIZES: one feeder in five, from small to large


def synthetic_feeder(nodes: int, seed: int, overloaded: bool) -> Net:
    """A random tree with about 3% of voltage drop. If `overloaded`, its first line is 10% too small at the peak."""
    rng = np.random.default_rng(seed)
    parent = np.array([max(1, j - int(rng.geometric(0.35))) if j > 1 else 0 for j in range(1, nodes)])
    mw = rng.uniform(0.2, 1.8, nodes - 1)
    mw *= LOAD_MW / mw.sum()
    served = np.append(0.0, mw)
    for j in range(nodes - 1, 0, -1):
        served[parent[j - 1]] += served[j]
    drop_per_ohm = np.zeros(nodes)
    for j in range(1, nodes):
        drop_per_ohm[j] = drop_per_ohm[parent[j - 1]] + 1.5 * served[j] / KV**2
    ampacity_ka = np.maximum(0.1, 1.5 * served[1:] / (np.sqrt(3) * KV))
    if overloaded:
        ampacity_ka[0] *= 0.63

    net = empty_network()
    buses = pandapower.create_buses(net, nodes, KV)
    pandapower.create_ext_grid(net, 0)
    km = 0.03 / drop_per_ohm.max() / 0.3
    pandapower.create_lines_from_parameters(net, parent, buses[1:], km, 0.3, 0.4, 10.0, ampacity_ka)
    pandapower.create_loads(net, buses[1:], mw, 0.35 * mw)
    return net


def write_fleet(folder: Path, feeders: int) -> None:
    """Every 20 feeders have the same sizes."""
    (folder / "networks").mkdir(parents=True)
    for number in range(feeders):
        kind = number % len(SIZES)
        net = synthetic_feeder(int(SIZES[kind]), seed=number, overloaded=kind in OVERLOADED)
        pandapower.to_json(net, str(folder / f"networks/f{number:04}.json"))
    write_catalog(folder, {"fleet": {"network": "networks/*.json"}})


def small_feeders(count: int) -> list[Net]:
    """Of 88 nodes, and one in five overloaded."""
    return [synthetic_feeder(88, seed=number, overloaded=number % 5 == 2) for number in range(count)]


def write_small_fleet(folder: Path, nets: list[Net], feeders: int) -> None:
    """The networks are taken in turn, each feeder with a file of its own."""
    (folder / "networks").mkdir(parents=True)
    texts = [pandapower.to_json(net) for net in nets[:feeders]]
    for number in range(feeders):
        (folder / f"networks/f{number:04}.json").write_text(texts[number % len(texts)])
    write_catalog(folder, {"fleet": {"network": "networks/*.json"}})


def write_large_feeder(folder: Path, nodes: int) -> None:
    pandapower.to_json(synthetic_feeder(nodes, seed=nodes, overloaded=True), str(folder / "large.json"))
    write_catalog(
        folder, {"large": {"network": "large.json", "resources": {"pv": {"profile": "solar"}, "battery": {}}}}
    )


def write_catalog(folder: Path, feeders: dict[str, Any]) -> None:
    shutil.copyfile(Path(__file__).parents[1] / "data/synthetic_year.csv", folder / "year.csv")
    catalog = {
        "study": {"year": 2018, "timezone": "America/Chicago"},
        "datasets": {name: {"path": "year.csv", "column": name} for name in ("residential", "lmp", "solar")},
        "defaults": {"price": "lmp", "load": {"shape": "residential"}, "project": {"cost": 500_000}},
        "feeders": feeders,
    }
    (folder / "data_catalog.yaml").write_text(yaml.safe_dump(catalog))


def synthetic_substation(nodes: int, rating_mva: float, feeders: int = 8) -> Net:
    """Two banks with an open bus tie. Each feeder has two switches on its trunk, and a tie to one of the other bank."""
    net, trunks = empty_network(), []
    high, *busbars = pandapower.create_buses(net, 3, [69.0, KV, KV])
    pandapower.create_ext_grid(net, high, vm_pu=1.04)
    for busbar in busbars:
        pandapower.create_transformer_from_parameters(net, high, busbar, rating_mva, 69.0, KV, 0.3, 6.0, 0.0, 0.0)
    pandapower.create_switch(net, *busbars, "b", closed=False)
    for number in range(feeders):
        one = synthetic_feeder((nodes - 3) // feeders + 1 + (number < (nodes - 3) % feeders), number, False)
        bus = np.append(busbars[number % 2], pandapower.create_buses(net, len(one.bus) - 1, KV))
        near, far = one.line.from_bus.to_numpy(int), one.line.to_bus.to_numpy(int)
        trunk = [len(far) - 1]
        while near[trunk[-1]]:
            trunk.append(near[trunk[-1]] - 1)
        ampacity_ka = np.where(np.isin(np.arange(len(far)), trunk), 0.6, one.line.max_i_ka)
        km = one.line.length_km / 3
        lines = pandapower.create_lines_from_parameters(net, bus[near], bus[far], km, 0.3, 0.4, 10.0, ampacity_ka)
        pandapower.create_loads(net, bus[far], one.load.p_mw * 0.7, one.load.q_mvar * 0.7)
        for k in (trunk[len(trunk) // 3], trunk[2 * len(trunk) // 3]):
            pandapower.create_switch(net, bus[near[k]], lines[k], "l")
        trunks.append(bus[-1])
    for i, j in zip(trunks, np.roll(trunks, 1), strict=True):
        tie = pandapower.create_line_from_parameters(net, i, j, 0.3, 0.3, 0.4, 10.0, 0.6)
        pandapower.create_switch(net, i, tie, "l", closed=False)
    return net
