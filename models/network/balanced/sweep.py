"""The compiled backward/forward sweep that solves the branch flow equations exactly."""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.compiled import TILE, Records, inner, kernel, record, records
from models.network.balanced.feeder import REGULATOR_RANGE, Ends, Feeder, Tree

TOLERANCE = 1e-12  # on the error of any squared voltage
MAX_SWEEPS = 2000  # convergence slows without limit towards the point of collapse
COLLAPSED_V = 1e-4

NODE, FLOW = record("p", "q", "v", "drop"), record("P", "Q", "l")


@inner
def sent(u: float, held: float) -> float:
    """Return the squared voltage that a link's impedance sees, if a regulator before it holds any."""
    return min(max(held, (1 - REGULATOR_RANGE) ** 2 * u), (1 + REGULATOR_RANGE) ** 2 * u) if held else u


@kernel
def _levels(parent: IntArray) -> IntArray:
    """Return each node's level on the stack that sums flows. A last child has its parent's, and any other one more."""
    last_child, level = np.zeros(len(parent), np.int64), np.zeros(len(parent), np.int64)
    for j in range(1, len(parent)):
        last_child[parent[j]] = j
    for j in range(1, len(parent)):
        level[j] = level[parent[j]] + (last_child[parent[j]] != j)
    return level


@kernel
def _backward(
    tree: Tree, order: IntArray, level: IntArray, tile: Records, stack: Records, hours: int, out: FloatArray, start: int
) -> None:
    """Compute flows from voltages, leaves first, by the power balances and the definition of current.

    They are written to `out` from hour `start`, unless that is negative.
    """
    for j in order[::-1]:
        here, flow, r, x, g, b = tile[j], stack[level[j]], tree.r[j], tree.x[j], tree.g[j], tree.b[j]
        for h in range(hours):
            v = here.v[h]
            P, Q = flow.P[h] + here.p[h] + g * v, flow.Q[h] + here.q[h] - b * v  # as they arrive
            l = (P * P + Q * Q) / v
            P, Q = P + r * l, Q + x * l
            flow.P[h], flow.Q[h], flow.l[h] = P, Q, l
            here.drop[h] = 2 * (r * P + x * Q) - (r * r + x * x) * l
        if start >= 0:
            for h in range(hours):
                at = np.uint64(start + h)
                out[0, j, at], out[1, j, at], out[2, j, at], out[3, j, at] = flow.P[h], flow.Q[h], flow.l[h], here.v[h]
        if j == 0 or level[j] != level[tree.parent[j]]:
            siblings = stack[level[j] - 1]  # for the root, a spare
            for h in range(hours):
                siblings.P[h] += flow.P[h]
                siblings.Q[h] += flow.Q[h]
                flow.P[h] = flow.Q[h] = 0.0


@kernel
def _forward(tree: Tree, held_v: FloatArray, order: IntArray, tile: Records, change: FloatArray) -> None:
    """Compute voltages from flows, root first."""
    for j in order[1:]:
        here, above, gain, held = tile[j], tile[tree.parent[j]], tree.gain[j], held_v[j]
        for h in range(len(change)):
            v = sent(gain * above.v[h], held) - here.drop[h]
            step = abs(v - here.v[h])
            change[h] = step if step > change[h] else change[h]
            here.v[h] = v if v > COLLAPSED_V else np.nan  # NaN spreads through this hour alone


@kernel
def _raise_root(
    tree: Tree, order: IntArray, no_load: FloatArray, tile: Records, change: FloatArray, binding: IntArray
) -> None:
    """Move the root to the highest voltage that keeps every node within its upper limit, and note which binds."""
    rise = np.full(len(change), np.inf)
    for j in order:
        here, limit, per_no_load = tile[j], tree.v_max[j], 1 / no_load[j]
        for h in range(len(rise)):
            room = (limit - here.v[h]) * per_no_load
            rise[h], binding[h] = (room, j) if room < rise[h] else (rise[h], binding[h])
    if np.any(rise):
        for j in order:
            here, lift = tile[j], no_load[j]
            for h in range(len(rise)):
                here.v[h] += lift * rise[h]
        change += np.abs(rise)


@kernel
def _sweep(tree: Tree, level: IntArray, work: tuple, given: tuple, highest: bool, out: FloatArray) -> IntArray:
    (tile, stack), (p, q, root_v, held_v) = work, given
    order, binding = np.arange(len(p)), np.zeros(len(root_v), np.int64)
    no_load = np.ones(len(p))  # each squared voltage over the root's, with no current
    for j in order[1:]:
        no_load[j] = tree.gain[j] * no_load[tree.parent[j]]
    for start in range(0, len(root_v), TILE):
        hours = min(TILE, len(root_v) - start)
        for j in order:
            here = tile[j]
            for h in range(hours):
                at = np.uint64(start + h)
                here.p[h], here.q[h], here.v[h] = p[j, at], q[j, at], no_load[j] * root_v[at]
        change, error, last = np.empty(hours), np.empty(hours), np.zeros(hours)
        for _ in range(MAX_SWEEPS):
            _backward(tree, order, level, tile, stack, hours, out, -1)
            change[:] = 0.0
            _forward(tree, held_v, order, tile, change)
            if highest:
                _raise_root(tree, order, no_load, tile, change, binding[start : start + hours])
            for h in range(hours):  # changes that shrink by ρ leave ρ / (1 − ρ) of the last; 4ρ errs on the safe side
                error[h] = change[h] * (4 * change[h] / last[h] if 4 * change[h] < last[h] else 1.0)
                last[h] = change[h]
            if not np.any(error >= TOLERANCE):
                break
        _backward(tree, order, level, tile, stack, hours, out, start)
        for h in range(hours):
            if not (error[h] < TOLERANCE and np.isfinite(out[0, 0, start + h])):
                out[:, :, start + h] = np.nan
            else:
                out[2, 0, start + h] = 0.0  # the root has no link
    return binding


def sweep(
    feeder: Feeder, p: FloatArray, q: FloatArray, root_v: FloatArray, highest: bool
) -> tuple[FloatArray, IntArray]:
    """Return `P`, `Q`, `l` and `v` by (node, hour), NaN with no solution; and the node that sets the root voltage.

    With `highest`, `root_v` is only the first guess.
    """
    out, level = np.empty((4, *p.shape)), _levels(feeder.tree.parent)
    stack, given = records(FLOW, level.max() + 2), (p, q, root_v, feeder.regulated)
    stack.view(float)[:] = 0.0
    return out, _sweep(feeder.tree, level, (records(NODE, len(p)), stack), given, highest, out)


@kernel
def currents(ends: Ends, P: FloatArray, Q: FloatArray, l: FloatArray, v: FloatArray) -> FloatArray:
    """Return the amps by (branch, hour), at the end that carries more."""
    current = np.empty((len(ends.node), P.shape[1]))
    for k, j in enumerate(ends.node):
        near, far = ends.end_node[0, k], ends.end_node[1, k]
        l0, p0, q0, v0 = ends.per_l[0, k], ends.per_p[0, k], ends.per_q[0, k], ends.per_v[0, k]
        l1, p1, q1, v1 = ends.per_l[1, k], ends.per_p[1, k], ends.per_q[1, k], ends.per_v[1, k]
        for h in range(P.shape[1]):
            at_near = l0 * l[j, h] + p0 * P[j, h] + q0 * Q[j, h] + v0 * v[near, h]
            at_far = l1 * l[j, h] + p1 * P[j, h] + q1 * Q[j, h] + v1 * v[far, h]
            current[k, h] = np.sqrt(abs(at_near if at_near > at_far else at_far))  # rounding may leave it below 0
    return current
