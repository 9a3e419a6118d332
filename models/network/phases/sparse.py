"""One sparse factorisation, and the compiled steps that apply it to a tile of hours.

Nodes are eliminated in three groups. *Idle* ones carry no load, so an iteration passes them over. *Top* ones belong
to regulators and come last, so that taps can be tried on those few rows alone. The rest are *active*.
"""

import heapq
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from models.arrays import BoolArray, ComplexArray, IntArray
from models.compiled import inner
from models.network.phases.simd import Batch, Tile, add, broadcast, get, inlined, put, times_i

Matrix = Any  # a sparse array
Index = Any  # an array of unsigned integers, which spares compiled code the test for a negative one

MOST_IDLE_NEIGHBOURS = 8  # as in a run of three-phase line; beyond it, fill costs more than the node


class Rows(NamedTuple):
    start: Index
    column: Index
    value: ComplexArray

    @classmethod
    def of(cls, matrix: Matrix) -> "Rows":
        rows = sparse.csr_array(matrix)
        rows.eliminate_zeros()
        return cls(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(complex))


class Terms(NamedTuple):
    """The entries of a triangular factor, in the order in which they are applied."""

    row: Index
    column: Index
    value: ComplexArray


class Factors(NamedTuple):
    """`L·D·U`, with the terms of `L` by the group of their column and those of `U` by the group of their row."""

    first_active: int
    first_top: int
    inverse_diagonal: ComplexArray
    lower_idle: Terms
    lower_active: Terms
    lower_top: Terms
    upper_top: Terms
    upper_active: Terms
    upper_idle: Terms


class Woken(NamedTuple):
    """The idle nodes that DER brings into the iteration, with their terms; and the others, which are solved last."""

    nodes: IntArray
    lower: Terms
    upper: Terms
    others: IntArray
    upper_of_others: Terms


def elimination_order(admittance: Matrix, loaded: BoolArray, top: BoolArray) -> tuple[IntArray, int, int]:
    """Return a minimum-degree order within each group, and where the active and the top nodes begin."""
    pattern = sparse.csr_array(abs(admittance) + abs(admittance.T))
    columns, start = pattern.indices.tolist(), pattern.indptr.tolist()
    neighbours = [set(columns[start[j] : start[j + 1]]) - {j} for j in range(len(top))]
    order: list[int] = []
    left, ends = np.ones(len(top), bool), []
    for group, most in ((~loaded & ~top, MOST_IDLE_NEIGHBOURS), (~top, len(top)), (top, len(top))):
        waiting = set(np.flatnonzero(group & left).tolist())
        # Ties go to the node that has waited longest, which keeps steps that depend on each other far apart.
        queue = sorted((len(neighbours[j]), 0, j) for j in waiting)
        while queue and queue[0][0] <= most:
            degree, _, j = heapq.heappop(queue)
            if j in waiting and degree == len(neighbours[j]):
                waiting.remove(j)
                order.append(j)
                for k in neighbours[j]:
                    neighbours[k] |= neighbours[j]
                    neighbours[k] -= {j, k}
                    if k in waiting:
                        heapq.heappush(queue, (len(neighbours[k]), len(order), k))
        left[order] = False
        ends.append(len(order))
    return np.array(order, np.int64), ends[0], ends[1]


def factorise(ordered: Matrix, first_active: int, first_top: int) -> tuple[Factors, Factors]:
    """Return the factors of the matrix and of its transpose. An admittance matrix needs no pivoting."""
    lu = splu(sparse.csc_array(ordered), "NATURAL", 0.0, options={"SymmetricMode": True, "Equil": False})
    assert (lu.perm_r == lu.perm_c).all()
    back = lu.perm_c  # SuperLU regroups the columns along their elimination tree, which changes no value
    inverse = 1 / lu.U.diagonal()
    lower, upper = (sparse.csr_array(part)[back][:, back] for part in (lu.L, sparse.diags_array(inverse) @ lu.U))
    edges = (0, first_active, first_top, len(back))

    def split(lower: Matrix, upper: Matrix) -> Factors:
        down, up = sparse.tril(lower, -1, "csc").tocoo(), sparse.triu(upper, 1, "csc").tocoo()
        groups = list(pairwise(edges))
        forward = [_terms(down, np.flatnonzero((down.col >= a) & (down.col < b))) for a, b in groups]
        backward = [_terms(up, np.flatnonzero((up.row >= a) & (up.row < b))[::-1]) for a, b in groups[::-1]]
        return Factors(first_active, first_top, inverse[back], *forward, *backward)

    return split(lower, upper), split(upper.T, lower.T)


def _terms(matrix: Matrix, chosen: IntArray) -> Terms:
    chosen = chosen[matrix.data[chosen] != 0]
    return Terms(matrix.row[chosen].astype(np.uint32), matrix.col[chosen].astype(np.uint32), -matrix.data[chosen])


@inner
def _only(terms: Terms, kept: BoolArray) -> Terms:
    return Terms(terms.row[kept], terms.column[kept], terms.value[kept])


@inner
def woken_by(factors: Factors, drawing: Index) -> Woken:
    """Find the idle nodes that a current drawn at these rows passes on its way to the active ones."""
    lower, upper, passed = factors.lower_idle, factors.upper_idle, np.zeros(len(factors.inverse_diagonal) + 1, np.bool_)
    passed[drawing] = True
    for k in range(len(lower.row)):
        passed[lower.row[k]] |= passed[lower.column[k]]
    idle, down, up = passed[: factors.first_active], passed[lower.column], passed[upper.row]
    return Woken(np.flatnonzero(idle), _only(lower, down), _only(upper, up), np.flatnonzero(~idle), _only(upper, ~up))


@inlined
def apply(terms: Terms, x: Tile) -> None:
    for k in range(len(terms.row)):
        value, other = terms.value[k], get(x, terms.column[k])
        put(x, terms.row[k], get(x, terms.row[k]) + value.real * other + value.imag * times_i(other))


@inlined
def dot(rows: Rows, row: int, x: Tile) -> Batch:
    real, imaginary = broadcast(0j), broadcast(0j)
    for k in range(rows.start[row], rows.start[row + 1]):
        value, other = rows.value[k], get(x, rows.column[k])
        real, imaginary = real + value.real * other, imaginary + value.imag * other
    return real + times_i(imaginary)


@inlined
def scatter(rows: Rows, row: int, weight: Batch, x: Tile) -> None:
    """Add one row, times `weight`, to `x`. This is the transpose of `dot`."""
    for k in range(rows.start[row], rows.start[row + 1]):
        add(x, rows.column[k], rows.value[k] * weight)


@inlined
def divide(factors: Factors, first: int, last: int, given: Tile, x: Tile) -> None:
    for j in range(first, last):
        put(x, j, factors.inverse_diagonal[j] * get(given, j))


@inlined
def solve_top(factors: Factors, x: Tile) -> None:
    apply(factors.lower_top, x)
    divide(factors, factors.first_top, len(factors.inverse_diagonal), x, x)
    apply(factors.upper_top, x)


@inlined
def copy(first: int, last: int, given: Tile, x: Tile) -> None:
    for j in range(first, last):
        put(x, j, get(given, j))


@inlined
def clear(first: int, last: int, x: Tile) -> None:
    for j in range(first, last):
        put(x, j, 0j)
