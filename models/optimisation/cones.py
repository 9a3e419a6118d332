"""One conic program of Opt3: the cheapest DER that holds a few limits, each taken as linear in the DER.

A current is a phasor, so its limit is a cone. Every limit may be missed at a high price, so the program always has
an answer, and that answer gives the most relief where not all can be had. A feeder has far more places for DER than
an answer uses, so they enter only as the duals show them to be worth their price.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray, Term, stacked
from models.solvers.failure import SolverFailure

MISSED = 300.0  # the price of one MW of relief that is not had, against that of the dearest DER
WORSENED = 20 * MISSED
WORTH_ADDING = 1e-3  # share of its price by which DER that was left out must be worth more
FIRST_BATCH, MOST_BATCHES = 24, 40


class OfferedColumns(NamedTuple):
    """Each is an amount of 0 or more, in MW or MVAr."""

    place: IntArray  # in DER by ([real, reactive], site), flattened
    sign: FloatArray
    price: FloatArray  # above 0, and at most about 1
    most: FloatArray
    pool: IntArray  # those of one pool share its capacity
    capacity: FloatArray  # by pool


class Cones(NamedTuple):
    """In MW. A cone holds `|constant + slopes·der| ≤ limit` over two rows, and a plain row drops the magnitude."""

    cones: int
    slopes: FloatArray  # by (row, place); the cones' rows come first
    constant: FloatArray  # by row
    limit: FloatArray  # by limit
    excused: FloatArray  # by limit: how far it is missed without DER


def cheapest(columns: OfferedColumns, limits: Cones, chosen: BoolArray) -> FloatArray:
    """Return the amount of each column, by column generation from those that are `chosen`."""
    chosen, amount, batch = chosen.copy(), np.zeros(len(chosen)), FIRST_BATCH
    for _ in range(MOST_BATCHES):
        active = np.flatnonzero(chosen)
        amount[active], row_price, pool_price = _solved(columns, limits, active)
        worth = -columns.sign * (row_price @ limits.slopes)[columns.place] - pool_price[columns.pool]
        ratio = np.where(chosen, 0.0, worth / columns.price)
        if not len(better := np.flatnonzero(ratio > 1 + WORTH_ADDING)):
            break
        chosen[better[np.argsort(-ratio[better])[:batch]]] = True
        chosen[_best_for_each(columns, limits, row_price, better)] = True
        batch += batch // 2
    return amount


def _best_for_each(columns: OfferedColumns, limits: Cones, row_price: FloatArray, among: IntArray) -> IntArray:
    """Return the best column for each binding limit, so that one batch serves them all."""
    (binding,) = np.nonzero(np.abs(row_price) > 1e-6 * np.abs(row_price).max())
    relief = limits.slopes[np.ix_(binding, columns.place[among])] * (columns.sign / columns.price)[among]
    return among[(relief * row_price[binding, None]).argmin(axis=1)]


def _solved(columns: OfferedColumns, limits: Cones, active: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the amounts, and the duals of the rows and of the pools."""
    size, count, cones = len(active), len(limits.limit), limits.cones
    slopes = limits.slopes[:, columns.place[active]] * columns.sign[active]
    slopes[np.abs(slopes) < 1e-5 * np.abs(slopes).max(axis=1, initial=0.0)[:, None]] = 0.0
    pools = np.unique(columns.pool[active][np.isfinite(columns.capacity[columns.pool[active]])])

    # The variables are the amounts, then by limit what is missed and what is worsened.
    missed = np.tile(np.eye(count), 2)
    body = np.zeros((count + 2 * cones, size + 2 * count))
    radius, plain = 3 * np.arange(cones), np.arange(3 * cones, len(body))
    parts = np.setdiff1d(np.arange(3 * cones), radius)
    body[np.append(radius, plain), size:] = -missed
    body[parts, :size], body[plain, :size] = -slopes[: 2 * cones], slopes[2 * cones :]
    ends = np.zeros(len(body))
    ends[radius], ends[parts] = limits.limit[:cones], limits.constant[: 2 * cones]
    ends[plain] = limits.limit[cones:] - limits.constant[2 * cones :]

    # Below the limits come the pools, then every variable's lower bound, and the upper bounds that there are.
    pooled, every = np.flatnonzero(np.isin(columns.pool[active], pools)), np.arange(body.shape[1])
    bounded, first = every[: size + count], len(body) + len(pools)
    row, column = np.nonzero(body)
    terms: list[Term] = [
        (row, column, body[row, column]),
        (len(body) + np.searchsorted(pools, columns.pool[active][pooled]), pooled, 1.0),
        (first + every, every, -1.0),
        (first + len(every) + bounded, bounded, 1.0),
    ]
    row, column, value = stacked(terms)
    order = np.lexsort((row, column))
    starts = np.searchsorted(column[order], np.arange(len(every) + 1))
    matrix = sparse.csc_array((value[order], row[order], starts), (first + len(every) + len(bounded), len(every)))
    most = np.append(columns.most[active], limits.excused + 1e-9)
    constants = np.concatenate([ends, columns.capacity[pools], np.zeros(body.shape[1]), most])
    cost = np.concatenate([columns.price[active], np.full(count, MISSED), np.full(count, WORSENED)])

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    kinds = [clarabel.SecondOrderConeT(3)] * cones + [clarabel.NonnegativeConeT(len(constants) - 3 * cones)]
    no_curvature = sparse.csc_array((len(cost), len(cost)))
    solution = clarabel.DefaultSolver(no_curvature, cost, matrix, constants, kinds, settings).solve()
    if not str(solution.status).endswith(("Solved", "InsufficientProgress")):  # the replay judges the answer
        raise SolverFailure(f"Clarabel stopped with {solution.status}")
    duals, pool_price = np.array(solution.z), np.zeros(len(columns.capacity))
    pool_price[pools] = duals[len(body) : len(body) + len(pools)]
    return np.clip(solution.x[:size], 0.0, most[:size]), np.append(-duals[parts], duals[plain]), pool_price
