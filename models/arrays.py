"""Names for the array types in signatures, and sparse terms of constraints."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
TextArray = NDArray[np.str_]

# Rows, columns and coefficients. Terms that meet in one place add up.
Term = tuple[IntArray, IntArray, FloatArray | float]


def stacked(terms: Sequence[Term]) -> tuple[IntArray, IntArray, FloatArray]:
    rows, columns = np.concatenate([term[0] for term in terms]), np.concatenate([term[1] for term in terms])
    values, start = np.empty(len(rows)), 0
    for own, _, coefficients in terms:
        values[start : start + len(own)] = coefficients
        start += len(own)
    return rows, columns, values
