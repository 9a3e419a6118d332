"""The paper's two feeders as pandapower networks, with the size of each group of loads left open."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
import pandapower

from tasks.inputs.network.tables import Net

POWER_FACTOR = {"residential": 0.95, "commercial": 0.85}
CAPACITOR_MVAR = 1.2
UNKNOWN_LENGTH_M = 200

Line = tuple[int, int, float, float, float]  # from, to, ohms of resistance and reactance, ampacity

# Table II of Andrianesis et al., and the five lengths that their text gives.
FEEDER2_LINES: list[Line] = [
    (0, 1, 0.0242, 0.0482, 450),
    (1, 2, 0.2273, 0.7435, 700),
    (2, 3, 0.0763, 0.0182, 90),
    (2, 4, 0.0436, 0.1427, 700),
    (4, 5, 0.0258, 0.0844, 700),
    (5, 6, 0.0105, 0.0107, 335),
    (6, 7, 0.0232, 0.0236, 335),
    (7, 8, 0.0751, 0.0267, 120),
    (8, 9, 0.1144, 0.0273, 90),
    (9, 10, 0.1903, 0.0677, 120),
    (7, 11, 0.0637, 0.0227, 120),
    (11, 12, 0.2787, 0.0992, 120),
    (12, 13, 0.2542, 0.0905, 120),
    (13, 14, 0.0218, 0.0052, 90),
    (14, 15, 0.0573, 0.0204, 120),
    (15, 16, 0.1267, 0.0451, 120),
    (16, 17, 0.0486, 0.0116, 90),
    (17, 18, 0.0951, 0.0227, 90),
    (18, 19, 0.1373, 0.0328, 90),
    (19, 20, 0.1295, 0.0309, 90),
    (20, 21, 0.0151, 0.0054, 120),
    (21, 22, 0.0508, 0.0121, 90),
    (22, 23, 0.0691, 0.0165, 90),
    (23, 24, 0.0316, 0.0112, 120),
    (24, 25, 0.0963, 0.023, 90),
    (7, 26, 0.1107, 0.1126, 335),
    (26, 27, 0.0021, 0.0007, 120),
    (7, 28, 0.2421, 0.0862, 120),
    (7, 29, 0.0273, 0.0278, 335),
    (29, 30, 0.1746, 0.0621, 135),
    (30, 31, 0.043, 0.0153, 90),
    (31, 32, 0.2078, 0.074, 90),
    (32, 33, 0.1094, 0.0389, 120),
    (33, 34, 0.0505, 0.018, 120),
    (34, 35, 0.1652, 0.0588, 120),
    (6, 36, 0.0495, 0.0176, 120),
    (6, 37, 0.0058, 0.0021, 120),
]
FEEDER2_LENGTH_M = {6: 100, 30: 450, 31: 120, 32: 550, 36: 150}  # by the node that the line feeds
FEEDER2_GROUPS = (
    ("residential", (9, 10, 11, 12, 13, 15, 17, 18, 19, 22, 25, 27, 28)),
    ("commercial", (30,)),
    ("commercial", (31,)),
    ("commercial", (32, 33, 34, 35)),
    ("commercial", (36,)),
)
FEEDER2_FIRST_GUESS_KW = (199.0, 988.0, 44.0, 529.0, 2959.0)

# Feeder 1's line table is not published. Its text gives the laterals, the capacitors and the number of loads.
FEEDER1_TRUNK = (0, 1, 2, 5, 6, 7, 22, *range(29, 42), *range(52, 59), 62)
FEEDER1_LATERALS = (
    (1, *range(71, 88)),
    (2, 3, 4),
    (6, *range(8, 22)),
    (22, *range(23, 29)),
    (29, *range(67, 71)),
    (35, *range(42, 52)),
    (52, 59, 60, 61),
    (58, *range(63, 67)),
)
FEEDER1_UNLOADED = (0, 1, 2, 5, 6, 7, 22, 29, 35, 41, 52, 58, 62, 71, 72, 73)
FEEDER1_COMMERCIAL = (3, 4, 74, 75, 76)
FEEDER1_FIRST_GUESS_KW = (130.0, 105.0)


def feeder1(group_kw: Sequence[float]) -> Net:
    """`group_kw` is the typical load on the lateral of node 1, and below node 2."""
    lines: list[Line] = [(0, 1, 0.19, 0.40, 400), (1, 2, 0.06, 0.13, 335)]
    lines += [(i, j, 0.019, 0.040, 450) for i, j in pairwise(FEEDER1_TRUNK[2:])]
    lines += [(i, j, 0.058, 0.045, 230) for lateral in FEEDER1_LATERALS for i, j in pairwise(lateral)]
    lines.sort(key=lambda line: line[1])
    net = _network("Feeder 1 (synthetic)", 12.0, lines, {1: 1000, 2: 330}, (7, 62))
    variety = np.random.default_rng(1).uniform(0.6, 1.4, 88)
    for node in sorted(set(range(88)) - set(FEEDER1_UNLOADED)):
        kw = group_kw[0 if node > 70 else 1] * variety[node]
        _add_loads(
            net, *(("commercial", [node], 2 * kw) if node in FEEDER1_COMMERCIAL else ("residential", [node], kw))
        )
    return net


def feeder2(group_kw: Sequence[float]) -> Net:
    """`group_kw` is the load at each node of each of FEEDER2_GROUPS."""
    net = _network("Feeder 2 (synthetic loads)", 12.5, FEEDER2_LINES, FEEDER2_LENGTH_M, (4, 37))
    _add_loads(net, "residential", (3, 5), 80.0)
    for (kind, nodes), kw in zip(FEEDER2_GROUPS, group_kw, strict=True):
        _add_loads(net, kind, nodes, kw)
    return net


def _network(name: str, kv: float, lines: list[Line], length_m: dict[int, int], capacitors: tuple[int, int]) -> Net:
    net = pandapower.create_empty_network(name=name)
    pandapower.create_buses(net, len(lines) + 1, kv, name=[str(node) for node in range(len(lines) + 1)])
    pandapower.create_ext_grid(net, 0)
    start, end, r_ohm, x_ohm, ampacity_a = map(np.array, zip(*lines, strict=True))
    km = np.array([length_m.get(node, UNKNOWN_LENGTH_M) for node in end]) / 1e3
    names = [f"{i}-{j}" for i, j in zip(start, end, strict=True)]
    pandapower.create_lines_from_parameters(
        net, start, end, km, r_ohm / km, x_ohm / km, 0.0, ampacity_a / 1e3, name=names
    )
    pandapower.create_sgens(net, capacitors, p_mw=0.0, q_mvar=CAPACITOR_MVAR, name="capacitor")
    return net


def _add_loads(net: Net, kind: str, nodes: Iterable[int], kw: float) -> None:
    for node in nodes:
        pandapower.create_load(net, node, kw / 1e3, kw / 1e3 * np.tan(np.arccos(POWER_FACTOR[kind])), type=kind)
