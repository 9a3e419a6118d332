"""Opt3 on the few limits that bind, by sequential quadratic programming in the DER alone.

Each round sweeps the power flow, adds the limits that are broken worst, takes exact slopes from the adjoint equations
(see `adjoint.py`), and solves a quadratic program. Its curvature is that of the cones, `2·η/u` for the flow in each
link, so it lies on the tree. Sweeps and adjoints go on from the round before, and settle together with the DER.

An answer is given only with its proof. It is stationary, no limit is broken, no limit has a negative price, and no
cone's multiplier `η` is negative. Those are the optimality conditions of the convex relaxation, so the conic solver
could find nothing cheaper. Any other hour is left to that solver.

The kernels are plain loops, as expressions on whole arrays take numba three times as long to compile.
"""

import numpy as np

from models.arrays import FloatArray
from models.compiled import inner, kernel
from models.network.balanced.dispatch import Dispatch, DispatchProblem
from models.network.balanced.feeder import Ends, Tree
from models.solvers.forest import AT_HIGH, AT_LOW, FREE, Forest, minimise

MOST_ROUNDS, MOST_LIMITS = 60, 24
PASSES = 2  # of each adjoint in a round, as of the sweep
BROKEN = 1e-8  # share of a squared ampacity, or of a squared voltage
SETTLED = 1e-6  # the last change of any slope, as a share of the largest
FLATTEST = 1e-7  # the least curvature of a link, as a share of the greatest


def solve_on_active_set(problem: DispatchProblem) -> Dispatch | None:
    """Solve a problem with no soft limits and no linear losses. None means no proven optimum, and not infeasibility."""
    tree, before, (c_p, c_q) = problem.feeder.tree, problem.before, problem.loss_price
    size, unit = len(tree.parent), np.abs(problem.der_price).max() or 1.0
    # The variables are the real DER, the reactive DER and the squared root voltage.
    price, low, high, x = columns = np.zeros((4, 2 * size + 1))
    columns[:3, :-1] = problem.der_price.ravel() / unit, problem.der_min.ravel(), problem.der_max.ravel()
    low[-1], high[-1], x[-1] = problem.v_min[0], problem.v_max[0], before.v[0, 0]
    x.clip(low, high, out=x)
    parent = np.concatenate(([-1], tree.parent[1:], [-1], size + tree.parent[1:], [-1]))
    work, side = np.zeros((7, len(x))), np.where(x == low, AT_LOW, (x == high) * AT_HIGH)
    direct = np.zeros((MOST_LIMITS + 1, 5, size))  # objective 0 is the cost of the losses, and the others are limits
    direct[0, 2:4] = (c_p * tree.r + c_q * tree.x) / unit, (c_p * tree.g - c_q * tree.b) / unit
    given = problem.demand.copy(), price, low, high, problem.ampacity_a**-2.0, problem.v_min, problem.v_max
    state = np.concatenate((before.P, before.Q, before.l, before.v), axis=1).T.copy()
    forest = Forest(parent, work[0], work[1], work[2], work[3], side, work[4:])
    is_proven = _solve(tree, problem.feeder.ends, given, forest, direct, state, x)
    return Dispatch(x[:-1].reshape(2, size), x[-1], 0.0) if is_proven else None


@inner
def _sweep(tree: Tree, demand: FloatArray, x: FloatArray, state: FloatArray) -> float:
    """Make one pass of the power flow on `P`, `Q`, `l` and `v`, and return the largest change of a voltage."""
    size, P, Q, l, v = len(tree.parent), state[0], state[1], state[2], state[3]
    for j in range(size):
        P[j], Q[j] = demand[0, j] - x[j] + tree.g[j] * v[j], demand[1, j] - x[size + j] - tree.b[j] * v[j]
    for j in range(size - 1, 0, -1):
        l[j] = (P[j] * P[j] + Q[j] * Q[j]) * (1 / v[j])
        P[j] += tree.r[j] * l[j]
        Q[j] += tree.x[j] * l[j]
        P[tree.parent[j]] += P[j]
        Q[tree.parent[j]] += Q[j]
    change, v[0] = abs(x[-1] - v[0]), x[-1]
    for j in range(1, size):
        r, reactance = tree.r[j], tree.x[j]
        drop = 2 * (r * P[j] + reactance * Q[j]) - (r * r + reactance * reactance) * l[j]
        now = tree.gain[j] * v[tree.parent[j]] - drop
        change, v[j] = max(change, abs(now - v[j])), now
    return change


@inner
def _adjoint(tree: Tree, of_l: FloatArray, direct: FloatArray, slope: FloatArray, eta: FloatArray) -> float:
    """Make one adjoint pass for an objective with `direct` derivatives by `P`, `Q`, `l` and `v`, and a spare row.

    Its `slope` by the DER is `−λ`, and by the root voltage the root's `μ`. `of_l` has the slopes of `l` by `P`, `Q`
    and `u`, and the factor by which losses breed losses. Returns the largest change of a slope by real power.
    """
    size, mu, change = len(eta), direct[4], 0.0
    for j in range(size):
        mu[j] = direct[3, j] - tree.g[j] * slope[j] + tree.b[j] * slope[size + j]
    for j in range(size - 1, 0, -1):
        mu[tree.parent[j]] += tree.gain[j] * (mu[j] + eta[j] * of_l[2, j])
    slope[-1] = mu[0]
    for j in range(1, size):
        i, r, x = tree.parent[j], tree.r[j], tree.x[j]
        known_P, known_Q = direct[0, j] - 2 * r * mu[j] - slope[i], direct[1, j] - 2 * x * mu[j] - slope[size + i]
        eta[j] = (direct[2, j] + (r * r + x * x) * mu[j] + r * known_P + x * known_Q) * of_l[3, j]
        now = -known_P - eta[j] * of_l[0, j]
        change, slope[j], slope[size + j] = max(change, abs(now - slope[j])), now, -known_Q - eta[j] * of_l[1, j]
    return change


@inner
def _excesses(ends: Ends, per_a2: FloatArray, v_min: FloatArray, v_max: FloatArray, state: FloatArray) -> FloatArray:
    """Return by how much each limit is passed: at the near and far end of each branch, as a share of its squared
    ampacity; then below and above each node's squared voltage. The root's limits are bounds instead.
    """
    branches, size = len(ends.node), state.shape[1]
    passed = np.full(2 * (branches + size), -np.inf)
    for k, j in enumerate(ends.node):
        for e in range(2):
            series = ends.per_p[e, k] * state[0, j] + ends.per_q[e, k] * state[1, j] + ends.per_l[e, k] * state[2, j]
            passed[e * branches + k] = (series + ends.per_v[e, k] * state[3, ends.end_node[e, k]]) * per_a2[k] - 1
    for j in range(1, size):
        passed[2 * branches + j], passed[2 * branches + size + j] = v_min[j] - state[3, j], state[3, j] - v_max[j]
    return passed


@inner
def _seed(ends: Ends, per_a2: FloatArray, limit: int, direct: FloatArray) -> None:
    """Set in `direct`, which is 0, the derivatives of one limit's excess by `P`, `Q`, `l` and `v`."""
    place, size = limit - 2 * len(ends.node), direct.shape[1]
    if place >= 0:
        direct[3, place % size] = 1.0 if place >= size else -1.0
    else:
        e, k = divmod(limit, len(ends.node))
        j, unit = ends.node[k], per_a2[k]
        direct[0, j], direct[1, j] = unit * ends.per_p[e, k], unit * ends.per_q[e, k]
        direct[2, j], direct[3, ends.end_node[e, k]] = unit * ends.per_l[e, k], unit * ends.per_v[e, k]


@inner
def _largest(values: FloatArray) -> float:
    largest = 1e-300
    for value in values:
        largest = max(largest, abs(value))
    return largest


@inner
def _spread(row: FloatArray, excess: float, low: FloatArray, high: FloatArray, x: FloatArray) -> None:
    """Set a first dispatch that uses all DER that helps. With no DER at all, every node's price ties with its worth."""
    reach = 1e-300
    for j in range(len(x) - 1):
        reach += row[j] ** 2 * (high[j] > 0 if row[j] < 0 else low[j] < 0)
    for j in range(len(x) - 1):
        x[j] = min(max(-row[j] * max(excess, 0.0) / reach, low[j]), high[j])


@inner
def _cheapest_relief(row: FloatArray, gradient: FloatArray, low: FloatArray, high: FloatArray) -> float:
    price = np.inf
    for j in range(len(row) - 1):
        if abs(row[j]) > 0.1 and (high[j] > 0 if row[j] < 0 else low[j] < 0):
            price = min(price, max(-gradient[j] / row[j], 0.0))
    return price if price < np.inf else 0.0


@kernel
def _solve(
    tree: Tree, ends: Ends, given: tuple, forest: Forest, direct: FloatArray, state: FloatArray, x: FloatArray
) -> bool:
    """Move `x` and its `state` to the optimum, and tell whether that is proven."""
    (demand, der_price, low, high, per_a2, v_min, v_max), size, w = given, len(tree.parent), forest.curvature
    slopes, rows = np.zeros((MOST_LIMITS + 1, len(x))), np.zeros((MOST_LIMITS, len(x)))
    eta, of_l, gradient = np.zeros((MOST_LIMITS + 1, size)), np.zeros((4, size)), np.zeros(len(x))
    excess, price, unit = np.zeros(MOST_LIMITS), np.zeros(MOST_LIMITS), np.zeros(MOST_LIMITS)  # `unit` scales a row
    first = (0, 2 * len(ends.node), 2 * len(ends.node) + size, 2 * (len(ends.node) + size))  # of each kind of limit
    held, count, started, moved = np.zeros(MOST_LIMITS, np.int64), 0, 0, np.inf
    for round_ in range(MOST_ROUNDS):
        if round_:
            _sweep(tree, demand, x, state)
            moved = max(moved, _sweep(tree, demand, x, state))
        for j in range(1, size):
            per_u = 1 / (tree.gain[j] * state[3, tree.parent[j]])
            of_l[0, j], of_l[1, j], of_l[2, j] = 2 * state[0, j] * per_u, 2 * state[1, j] * per_u, -state[2, j] * per_u
            of_l[3, j] = 1 / (1 - tree.r[j] * of_l[0, j] - tree.x[j] * of_l[1, j])
            if not (state[3, j] > 0 and of_l[3, j] > 0):  # past the point of collapse
                return False
        passed, error, least_unit = _excesses(ends, per_a2, v_min, v_max, state), 0.0, np.inf
        for kind in range(3):  # currents, low voltages and high ones; at first, also a voltage that pins the root's
            limit = first[kind] + passed[first[kind] : first[kind + 1]].argmax()
            error = max(error, passed[limit])
            if passed[limit] > (-BROKEN if round_ == 0 and kind == 2 else BROKEN) and limit not in held[:count]:
                if count == MOST_LIMITS:
                    return False
                held[count], count = limit, count + 1
                _seed(ends, per_a2, limit, direct[count])
        for o in range(count + 1):
            for _ in range(PASSES + (o >= started)):
                change = _adjoint(tree, of_l, direct[o], slopes[o], eta[o])
            if o >= started and o:
                unit[o - 1] = 1 / _largest(slopes[o, :-1])
            moved = max(moved, change * (unit[o - 1] if o else 1.0))
        for j in range(len(x)):
            gradient[j], forest.low[j], forest.high[j] = der_price[j] + slopes[0, j], low[j] - x[j], high[j] - x[j]
        for k in range(count):
            error, least_unit = max(error, -passed[held[k]] * (price[k] > 0)), min(least_unit, unit[k])
            excess[k] = unit[k] * passed[held[k]]
            for j in range(len(x)):
                rows[k, j] = unit[k] * slopes[k + 1, j]
        started = count + 1
        if round_ == 0 and count:
            _spread(rows[0], excess[0], low, high, x)
            continue
        if round_ == 1 and count:
            price[0] = _cheapest_relief(rows[0], gradient, low, high)

        w[0] = w[size] = w[-1] = least = 0.0
        for j in range(1, size):
            cone = eta[0, j]
            for k in range(count):
                cone += price[k] * unit[k] * eta[k + 1, j]
            least = min(least, cone)
            w[j] = w[size + j] = 2 * abs(cone) / (tree.gain[j] * state[3, tree.parent[j]])
            w[-1] -= w[j] * of_l[2, j]
        steepest = _largest(w[:size])
        if error <= BROKEN and moved <= SETTLED:
            return least >= -1e-12 * steepest
        for j in range(len(x)):
            w[j] = max(w[j], FLATTEST * steepest)
        tolerance = least_unit * (1e-10 + 1e-2 * error)  # the next round mends the rest
        if not minimise(forest, gradient, rows[:count], excess[:count], tolerance, price[:count]):
            return False
        for j in range(len(x)):
            x[j] = x[j] + forest.d[j] if forest.side[j] == FREE else low[j] if forest.side[j] == AT_LOW else high[j]
        moved = _largest(forest.work[2])  # before this step, the gradient was this far from stationary
    return False
