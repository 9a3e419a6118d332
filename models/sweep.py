"""The compiled backward/forward sweep that solves the branch flow equations exactly.

Hours are independent, so each loop over nodes carries a tile of hours that the compiler vectorises.
"""

import numpy as np
from numba import njit

from models.arrays import FloatArray, IntArray
from models.feeder import Ends, Tree

TILE = 64
TOLERANCE = 1e-12  # on the change of any squared voltage
MAX_SWEEPS = 2000  # convergence slows without limit towards the point of collapse
COLLAPSED_V = 1e-4

kernel = njit(cache=True, nogil=True, error_model="numpy")


@kernel
def _backward(
    tree: Tree, p: FloatArray, q: FloatArray, v: FloatArray, P: FloatArray, Q: FloatArray, l: FloatArray
) -> None:
    """Flows from voltages, leaves first: the power balances and the definition of current."""
    nodes, hours = p.shape
    for j in range(nodes):
        g, b = tree.g[j], tree.b[j]
        for h in range(hours):
            P[j, h] = p[j, h] + g * v[j, h]
            Q[j, h] = q[j, h] - b * v[j, h]
    for j in range(nodes - 1, 0, -1):
        i, r, x = tree.parent[j], tree.r[j], tree.x[j]
        for h in range(hours):
            l[j, h] = (P[j, h] ** 2 + Q[j, h] ** 2) / v[j, h]
            P[j, h] += r * l[j, h]
            Q[j, h] += x * l[j, h]
        _add(P[i], P[j])
        _add(Q[i], Q[j])


@kernel
def _add(total: FloatArray, part: FloatArray) -> None:
    for h in range(len(total)):
        total[h] += part[h]


@kernel
def _forward(tree: Tree, P: FloatArray, Q: FloatArray, l: FloatArray, drop: FloatArray) -> None:
    """How far each squared voltage lies below its no-load value, root first."""
    for j in range(1, len(tree.parent)):
        r, x, gain = tree.r[j], tree.x[j], tree.gain[j]
        above, here = drop[tree.parent[j]], drop[j]
        for h in range(len(here)):
            here[h] = gain * above[h] + 2 * (r * P[j, h] + x * Q[j, h]) - (r * r + x * x) * l[j, h]


@kernel
def _highest_root(tree: Tree, no_load: FloatArray, drop: FloatArray, root_v: FloatArray, binding: IntArray) -> None:
    """The highest root voltage that keeps every node within its upper limit, and the node that sets it."""
    root_v[:] = np.inf
    for j in range(len(no_load)):
        limit, per_no_load = tree.v_max[j], 1 / no_load[j]
        for h in range(len(root_v)):
            allowed = (limit + drop[j, h]) * per_no_load
            if allowed < root_v[h]:
                root_v[h] = allowed
                binding[h] = j


@kernel
def _solve_tile(
    tree: Tree, no_load: FloatArray, p: FloatArray, q: FloatArray, root_v: FloatArray, highest: bool
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, IntArray]:
    nodes, hours = p.shape
    P, Q, l, drop = np.empty_like(p), np.empty_like(p), np.zeros_like(p), np.zeros_like(p)
    binding, change = np.zeros(hours, np.int64), np.zeros(hours)
    v = np.empty_like(p)
    for j in range(nodes):
        for h in range(hours):
            v[j, h] = no_load[j] * root_v[h]
    for _ in range(MAX_SWEEPS):
        _backward(tree, p, q, v, P, Q, l)
        _forward(tree, P, Q, l, drop)
        if highest:
            _highest_root(tree, no_load, drop, root_v, binding)
        change[:] = 0.0
        for j in range(nodes):
            for h in range(hours):
                new = no_load[j] * root_v[h] - drop[j, h]
                step = abs(new - v[j, h])
                change[h] = step if step > change[h] else change[h]
                v[j, h] = new if new > COLLAPSED_V else np.nan  # NaN spreads through this hour alone
        if change.max() < TOLERANCE:
            break
    for h in range(hours):
        if change[h] >= TOLERANCE or not np.isfinite(v[:, h].sum()):
            P[:, h] = Q[:, h] = l[:, h] = v[:, h] = np.nan
    return P, Q, l, v, binding


@kernel
def sweep(
    tree: Tree, p: FloatArray, q: FloatArray, root_v: FloatArray, highest: bool
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, IntArray]:
    """`P`, `Q`, `l` and `v` by (node, hour), and the node that sets the root voltage. NaN where none exists.

    With `highest`, `root_v` is only the first guess.
    """
    nodes, hours = p.shape
    no_load = np.ones(nodes)
    for j in range(1, nodes):
        no_load[j] = tree.gain[j] * no_load[tree.parent[j]]
    P, Q, l, v = np.empty_like(p), np.empty_like(p), np.empty_like(p), np.empty_like(p)
    binding = np.empty(hours, np.int64)
    for start in range(0, hours, TILE):
        end = min(start + TILE, hours)
        tile = _solve_tile(
            tree, no_load, p[:, start:end].copy(), q[:, start:end].copy(), root_v[start:end].copy(), highest
        )
        for h in range(start, end):
            binding[h] = tile[4][h - start]
        for whole, part in ((P, tile[0]), (Q, tile[1]), (l, tile[2]), (v, tile[3])):
            for j in range(nodes):
                for h in range(start, end):
                    whole[j, h] = part[j, h - start]
    return P, Q, l, v, binding


@kernel
def end_currents(ends: Ends, P: FloatArray, Q: FloatArray, l: FloatArray, v: FloatArray) -> FloatArray:
    """Amps by (end, branch, hour)."""
    current = np.empty((2, len(ends.node), P.shape[1]))
    for e in range(2):
        for k, j in enumerate(ends.node):
            per_l, per_p, per_q = ends.per_l[e, k], ends.per_p[e, k], ends.per_q[e, k]
            per_v, at = ends.per_v[e, k], ends.end_node[e, k]
            for h in range(P.shape[1]):
                squared = per_l * l[j, h] + per_p * P[j, h] + per_q * Q[j, h] + per_v * v[at, h]
                current[e, k, h] = np.sqrt(abs(squared))  # rounding can leave an open end just below zero
    return current
