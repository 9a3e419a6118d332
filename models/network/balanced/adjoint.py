"""The compiled adjoint of the branch flow equations: one gradient for all nodes in two passes over the tree.

Let an objective have direct derivatives `fP`, `fQ`, `fl`, `fv`. With `λP` and `λQ` the multipliers of node
j's power balances, `μ` that of its voltage equation and `η` that of `l·u = P² + Q²`, stationarity reads

    η  = fl + r·λP + x·λQ + (r² + x²)·μ
    λP = fP + λP[parent] − 2·r·μ + 2·η·P/u
    λQ = fQ + λQ[parent] − 2·x·μ + 2·η·Q/u
    μ  = fv + g·λP − b·λQ + Σ over children of gain·(μ − η·l/u)

Going up, each node's `μ` is written as `A·λP + B·λQ + C` and its `λ` as an affine map of its parent's.
Going down, the maps are applied. Nothing is iterated, so the result is exact.
"""

from typing import Any

import numpy as np

from models.arrays import FloatArray
from models.compiled import TILE, Records, kernel, record, records
from models.network.balanced.feeder import Tree
from models.network.balanced.sweep import sent

BY_P, BY_Q, BY_L, BY_V = range(4)

# λ = M·λ[parent] + offset. `A`, `B` and `M` are the network's; the rest belongs to one objective.
MAPS, OFFSETS = record("A", "B", "M_pp", "M_pq", "M_qp", "M_qq"), record("P", "Q", "l", "C")
# The slopes of `l` by `P`, `Q` and `u`; of the parent's μ by this node's λ; and of `u` by the parent's `v`.
SLOPES = record("P", "Q", "u", "up_P", "up_Q", "gain")


# Direct derivatives, as arrays or single numbers: the objective, one of BY_P to BY_V, the node, the hour and the value.
Seed = tuple[Any, ...]


def adjoint(tree: Tree, state: tuple[FloatArray, ...], seeds: list[Seed]) -> tuple[FloatArray, FloatArray]:
    """Return each objective's gradient by demand at a fixed root voltage, and by the squared root voltage.

    `state` is `P`, `Q`, `l`, `v` and `held_v`.
    The results are by (objective, [p, q], node, hour) and by (objective, hour).
    """
    objectives, (nodes, hours) = 1 + max(seed[0] for seed in seeds), state[0].shape
    table = [np.empty((len(seed), len(seed[3]))) for seed in seeds]
    for rows, seed in zip(table, seeds, strict=True):
        rows[0], rows[1], rows[2], rows[3], rows[4] = seed
    gradient, by_root_v = np.empty((objectives, 2, nodes, hours)), np.empty((objectives, hours))
    work = records(MAPS, nodes), records(OFFSETS, objectives * nodes).reshape(objectives, -1), records(SLOPES, 1)
    _adjoint(tree, state, np.hstack(table), work, gradient, by_root_v)
    return gradient, by_root_v


@kernel
def _adjoint(
    tree: Tree, state: tuple, seeds: FloatArray, work: tuple, gradient: FloatArray, by_root_v: FloatArray
) -> None:
    (P, Q, l, v, held_v), (maps, offsets, slopes) = state, work
    order = np.arange(len(v))
    for start in range(0, v.shape[1], TILE):
        hours = min(TILE, v.shape[1] - start)
        seeded = _sow(seeds, offsets, start, hours)
        for j in order:
            here, g, b = maps[j], tree.g[j], tree.b[j]
            for h in range(hours):
                here.A[h], here.B[h] = g, -b
        for j in order[:0:-1]:
            i, r, x, gain, held, slope = tree.parent[j], tree.r[j], tree.x[j], tree.gain[j], held_v[j], slopes[0]
            here, above, z2 = maps[j], maps[i], r * r + x * x
            for h in range(hours):
                at = np.uint64(start + h)
                u = sent(gain * v[i, at], held)
                per_u, slope.gain[h] = 1 / u, (u != held) * u / v[i, at] if held else gain
                slope.P[h], slope.Q[h], slope.u[h] = 2 * P[j, at] * per_u, 2 * Q[j, at] * per_u, -l[j, at] * per_u
            for h in range(hours):
                A, B, gain = here.A[h], here.B[h], slope.gain[h]
                eta_P, eta_Q = r + z2 * A, x + z2 * B
                a, b = 1 + 2 * r * A - slope.P[h] * eta_P, 2 * r * B - slope.P[h] * eta_Q
                c, d = 2 * x * A - slope.Q[h] * eta_P, 1 + 2 * x * B - slope.Q[h] * eta_Q
                per_det = 1 / (a * d - b * c)
                here.M_pp[h], here.M_pq[h] = d * per_det, -b * per_det
                here.M_qp[h], here.M_qq[h] = -c * per_det, a * per_det
                slope.up_P[h], slope.up_Q[h] = gain * (A + slope.u[h] * eta_P), gain * (B + slope.u[h] * eta_Q)
            for h in range(hours):
                above.A[h] += slope.up_P[h] * here.M_pp[h] + slope.up_Q[h] * here.M_qp[h]
                above.B[h] += slope.up_P[h] * here.M_pq[h] + slope.up_Q[h] * here.M_qq[h]
            for o in range(len(offsets)):
                if not seeded[o, j]:
                    continue
                f, parents = offsets[o, j], offsets[o, i]
                for h in range(hours):
                    eta = f.l[h] + z2 * f.C[h]
                    known_P = f.P[h] - 2 * r * f.C[h] + slope.P[h] * eta
                    known_Q = f.Q[h] - 2 * x * f.C[h] + slope.Q[h] * eta
                    offset_P = f.P[h] = here.M_pp[h] * known_P + here.M_pq[h] * known_Q
                    offset_Q = f.Q[h] = here.M_qp[h] * known_P + here.M_qq[h] * known_Q
                    passed_up = slope.gain[h] * (f.C[h] + slope.u[h] * eta)
                    f.C[h] = slope.up_P[h] * offset_P + slope.up_Q[h] * offset_Q + passed_up
                _clear(offsets, seeded, o, i, hours)
                for h in range(hours):
                    parents.C[h] += f.C[h]
        for o in range(len(offsets)):
            root, f = maps[0], offsets[o, 0]
            _clear(offsets, seeded, o, 0, hours)
            for h in range(hours):
                gradient[o, 0, 0, start + h], gradient[o, 1, 0, start + h] = f.P[h], f.Q[h]
                by_root_v[o, start + h] = root.A[h] * f.P[h] + root.B[h] * f.Q[h] + f.C[h]
            _descend(tree, maps, offsets[o], seeded[o], gradient[o], start, hours)


@kernel
def _clear(offsets: Records, seeded: np.ndarray, o: int, j: int, hours: int) -> None:
    """Zero an objective's record for a node on its first use. Only a node with a seed at or below it has one."""
    if not seeded[o, j]:
        seeded[o, j], f = True, offsets[o, j]
        for h in range(hours):
            f.P[h] = f.Q[h] = f.l[h] = f.C[h] = 0.0


@kernel
def _sow(seeds: FloatArray, offsets: Records, start: int, hours: int) -> np.ndarray:
    seeded = np.zeros(offsets.shape, np.bool_)
    for k in range(seeds.shape[1]):
        o, by, j, h = int(seeds[0, k]), seeds[1, k], int(seeds[2, k]), int(seeds[3, k]) - start
        if h >= 0 and h < hours:
            _clear(offsets, seeded, o, j, hours)
            f = offsets[o, j]
            (f.P if by == BY_P else f.Q if by == BY_Q else f.l if by == BY_L else f.C)[h] += seeds[4, k]
    return seeded


@kernel
def _descend(
    tree: Tree, maps: Records, offsets: Records, seeded: Any, gradient: FloatArray, start: int, hours: int
) -> None:
    for j in np.arange(1, len(maps)):
        here, f, i = maps[j], offsets[j], tree.parent[j]
        for h in range(hours):
            at = np.uint64(start + h)
            by_p, by_q = gradient[0, i, at], gradient[1, i, at]
            gradient[0, j, at] = here.M_pp[h] * by_p + here.M_pq[h] * by_q
            gradient[1, j, at] = here.M_qp[h] * by_p + here.M_qq[h] * by_q
        for h in range(hours * seeded[j]):
            at = np.uint64(start + h)
            gradient[0, j, at] += f.P[h]
            gradient[1, j, at] += f.Q[h]
