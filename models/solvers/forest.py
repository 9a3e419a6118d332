"""A quadratic program whose variables lie on a forest, in time proportional to their number.

    minimise   slope·d + ½ Σ curvature_j · F_j²,    F_j = the sum of d over j and all below it
    subject to low ≤ d ≤ high,    excess + rows·d ≤ 0

The rows are few. For given prices of theirs, guessing which bounds hold leaves a system that two passes over the
forest solve, and the guess is corrected until it is right. The prices climb the dual by Newton's method.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.compiled import inner

AT_LOW, FREE, AT_HIGH = -1, 0, 1
MOST_GUESSES, MOST_CLIMBS, MOST_TRIALS = 200, 40, 40
DEAREST = 1e6  # a row's price that passes this is taken to mean that it cannot be met


class Forest(NamedTuple):
    """The program's arrays, by variable. `side` starts as a guess of which bounds hold, and ends as the answer."""

    parent: IntArray  # before its children; -1 for a root
    curvature: FloatArray  # above 0
    low: FloatArray
    high: FloatArray
    d: FloatArray
    side: IntArray
    work: FloatArray  # (3, variable)


@inner
def _stationary(forest: Forest, slope: FloatArray, d: FloatArray) -> None:
    """Set the free part of `d` so that its gradient is 0. What the curvature adds to each slope is left in `work[2]`.

    That addition is the parent's plus `curvature·F`. Going up, each `F` is written as `a − c·(the parent's)`.
    """
    parent, w, side = forest.parent, forest.curvature, forest.side
    a, c, added = forest.work[0], forest.work[1], forest.work[2]
    a[:] = c[:] = 0.0
    for j in range(len(d) - 1, -1, -1):
        if side[j] == FREE:
            c[j] = 1 / w[j]
            a[j] = -slope[j] * c[j]
        else:
            share = 1 / (1 + c[j] * w[j])
            a[j], c[j] = (a[j] + d[j]) * share, c[j] * share
        i = parent[j]
        if i >= 0:
            a[i] += a[j]
            c[i] += c[j]
    for j in range(len(d)):
        i = parent[j]
        above = added[i] if i >= 0 else 0.0
        total = a[j] - c[j] * above
        added[j] = above + w[j] * total
        if side[j] == FREE:
            d[j] = total
        if i >= 0 and side[i] == FREE:
            d[i] -= total


@inner
def _within_bounds(forest: Forest, slope: FloatArray, d: FloatArray) -> bool:
    """Set `d` to the minimiser within the bounds, ignoring the rows. Return False if that takes too many guesses.

    Guesses that mend both sides at once go round in circles, so the upper bounds wait until the lower are right.
    """
    low, high, side, added = forest.low, forest.high, forest.side, forest.work[2]
    for _ in range(MOST_GUESSES):
        for j in range(len(d)):
            d[j] = high[j] if side[j] == AT_HIGH else low[j]
        _stationary(forest, slope, d)
        right, bound = True, AT_LOW
        while right and bound <= AT_HIGH:
            for j in range(len(d)):
                if side[j] == FREE and (d[j] < low[j] if bound == AT_LOW else d[j] > high[j]):
                    side[j], right = bound, False
                elif side[j] == bound and bound * (slope[j] + added[j]) > 1e-12 and low[j] < high[j]:
                    side[j], right = FREE, False
            bound += 2
        if right:
            return True
    return False


@inner
def _dot(left: FloatArray, right: FloatArray) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@inner
def _direction(coupling: FloatArray, missed: FloatArray, price: FloatArray, step: FloatArray) -> None:
    """Set `step` to Newton's step for the prices, damped to a length of about 1. No price of 0 is lowered."""
    count, damping = len(price), 0.0
    moves, system = np.empty(count, np.bool_), np.empty((count, count))
    for k in range(count):
        moves[k] = price[k] > 0 or missed[k] > 0
        damping = max(damping, abs(missed[k]) * moves[k], 1e-13 * coupling[k, k])
    again = True
    while again:
        for k in range(count):
            step[k] = missed[k] * moves[k]
            for m in range(count):
                system[k, m] = coupling[k, m] * (moves[k] and moves[m]) + damping * (k == m)
        for k in range(count):  # Gauss-Jordan, which needs no pivoting on a positive definite matrix
            for m in range(count):
                factor = system[m, k] / system[k, k] * (m != k)
                step[m] -= factor * step[k]
                for column in range(k, count):
                    system[m, column] -= factor * system[k, column]
        again = False
        for k in range(count):
            step[k] /= system[k, k]
            if price[k] == 0 and step[k] < 0:
                moves[k], again = False, True


@inner
def minimise(
    forest: Forest, slope: FloatArray, rows: FloatArray, excess: FloatArray, tolerance: float, price: FloatArray
) -> bool:
    """Set the forest's `d`, and the rows' `price` from its first guess. False if no answer was found.

    Slopes and rows should be at most about 1, and a row is met within `tolerance`.
    """
    count, size, d = len(price), len(slope), forest.d
    response, coupling = np.empty(size), np.empty((count, count))
    missed, step, start = np.empty(count), np.zeros(count), price.copy()
    rise = longest = 0.0
    for _ in range(MOST_CLIMBS):
        # Along the step the dual's slope falls from `rise`. Stop where most of it is gone.
        length, short, long, at_short, at_long = min(1.0, longest), 0.0, np.inf, rise, 0.0
        for trial in range(MOST_TRIALS):
            priced = slope.copy()
            for k in range(count):
                price[k] = start[k] + length * step[k]
                price[k] *= price[k] > 1e-14 * start[k]
                for j in range(size):
                    priced[j] += price[k] * rows[k, j]
            if not _within_bounds(forest, priced, d):
                return False
            worst = 0.0
            for k in range(count):
                missed[k] = excess[k] + _dot(rows[k], d)
                worst = max(worst, abs(missed[k]) if price[k] > 0 else missed[k])
                if not price[k] < DEAREST:
                    return False
            if worst <= tolerance:
                return True
            left = _dot(step, missed)
            if abs(left) <= 0.5 * rise or (left > 0 and length == longest):
                break
            if left > 0:
                short, at_short = length, left
            else:
                long, at_long = length, left
            share = max(at_short / (at_short - at_long), 0.1) if trial % 3 < 2 else 0.5
            length = short + share * (long - short) if long < np.inf else min(4 * length, longest)
        for k in range(count):
            start[k], response[:] = price[k], 0.0
            if price[k] > 0 or missed[k] > 0:
                _stationary(forest, rows[k], response)
            for m in range(count):
                coupling[k, m] = -_dot(rows[m], response)
        _direction(coupling, missed, price, step)
        rise, longest = _dot(step, missed), np.inf
        for k in range(count):
            if step[k] < 0:
                longest = min(longest, -price[k] / step[k])
    return False
