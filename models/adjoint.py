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

import numpy as np

from models.arrays import FloatArray
from models.feeder import Tree
from models.sweep import kernel


@kernel
def adjoint(
    tree: Tree, P: FloatArray, Q: FloatArray, l: FloatArray, v: FloatArray, seeds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Gradients of several objectives, whose `seeds` are (objective, [fP, fQ, fl, fv], node, hour).

    Returns the gradient by demand at fixed root voltage, (objective, [p, q], node, hour), and the gradient
    by the squared root voltage, (objective, hour).
    """
    objectives, _, nodes, hours = seeds.shape
    A, B = np.empty((nodes, hours)), np.empty((nodes, hours))
    for j in range(nodes):
        A[j], B[j] = tree.g[j], -tree.b[j]
    C = seeds[:, 3].copy()
    M = np.empty((nodes, 4, hours))  # λ = M·λ[parent] + offset
    gradient = np.empty((objectives, 2, nodes, hours))  # holds the offsets until the downward pass
    work = np.empty((5, hours))
    for j in range(nodes - 1, 0, -1):
        i, r, x, gain = tree.parent[j], tree.r[j], tree.x[j], tree.gain[j]
        z2 = r * r + x * x
        for h in range(hours):
            per_u = 1 / (gain * v[i, h])
            dl_dP, dl_dQ, dl_du = 2 * P[j, h] * per_u, 2 * Q[j, h] * per_u, -l[j, h] * per_u
            eta_P, eta_Q = r + z2 * A[j, h], x + z2 * B[j, h]
            a, b = 1 + 2 * r * A[j, h] - dl_dP * eta_P, 2 * r * B[j, h] - dl_dP * eta_Q
            c, d = 2 * x * A[j, h] - dl_dQ * eta_P, 1 + 2 * x * B[j, h] - dl_dQ * eta_Q
            per_det = 1 / (a * d - b * c)
            M[j, 0, h], M[j, 1, h], M[j, 2, h], M[j, 3, h] = d * per_det, -b * per_det, -c * per_det, a * per_det
            up_P, up_Q = gain * (A[j, h] + dl_du * eta_P), gain * (B[j, h] + dl_du * eta_Q)
            A[i, h] += up_P * M[j, 0, h] + up_Q * M[j, 2, h]
            B[i, h] += up_P * M[j, 1, h] + up_Q * M[j, 3, h]
            work[0, h], work[1, h], work[2, h], work[3, h], work[4, h] = dl_dP, dl_dQ, dl_du, up_P, up_Q
        for o in range(objectives):
            for h in range(hours):
                eta = seeds[o, 2, j, h] + z2 * C[o, j, h]
                known_P = seeds[o, 0, j, h] - 2 * r * C[o, j, h] + work[0, h] * eta
                known_Q = seeds[o, 1, j, h] - 2 * x * C[o, j, h] + work[1, h] * eta
                offset_P = M[j, 0, h] * known_P + M[j, 1, h] * known_Q
                offset_Q = M[j, 2, h] * known_P + M[j, 3, h] * known_Q
                gradient[o, 0, j, h], gradient[o, 1, j, h] = offset_P, offset_Q
                C[o, i, h] += work[3, h] * offset_P + work[4, h] * offset_Q + gain * (C[o, j, h] + work[2, h] * eta)
    by_root_v = np.empty((objectives, hours))
    for o in range(objectives):
        by_p, by_q = gradient[o, 0], gradient[o, 1]
        for h in range(hours):
            by_p[0, h], by_q[0, h] = seeds[o, 0, 0, h], seeds[o, 1, 0, h]
            by_root_v[o, h] = A[0, h] * by_p[0, h] + B[0, h] * by_q[0, h] + C[o, 0, h]
        for j in range(1, nodes):
            i = tree.parent[j]
            for h in range(hours):
                by_p[j, h] += M[j, 0, h] * by_p[i, h] + M[j, 1, h] * by_q[i, h]
                by_q[j, h] += M[j, 2, h] * by_p[i, h] + M[j, 3, h] * by_q[i, h]
    return gradient, by_root_v
