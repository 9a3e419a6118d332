"""An array by hour and branch that is nearly all zeros. Written out, a year of it by phase takes a gigabyte."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from xarray.backends import BackendArray
from xarray.core import indexing

from models.arrays import BoolArray, FloatArray, IntArray


class SparseHours(BackendArray):
    """Only what is not zero is held. A cell is a position within one hour, such as a branch or a phase of one."""

    dtype = np.dtype(float)

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self._cells = shape, np.arange(math.prod(shape[1:])).reshape(shape[1:])
        self.unsolved, self.absent = np.zeros(shape[0], bool), np.zeros(self._cells.size, bool)  # both read as NaN
        self._entries = [(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))]
        self._matrix: sparse.csr_array | None = None

    def add(self, hours: IntArray, cells: IntArray, values: FloatArray, solved: BoolArray) -> None:
        """Record some hours. `values` are by (cell, hour), and the other cells of these hours are zero."""
        cell, hour = np.nonzero((values != 0) & solved)
        self._entries.append((values[cell, hour], hours[hour], cells[cell]))
        self.unsolved[hours], self._matrix = ~solved, None

    @property
    def matrix(self) -> sparse.csr_array:
        """The values by (hour, cell)."""
        if self._matrix is None:
            values, hours, cells = map(np.concatenate, zip(*self._entries, strict=True))
            self._matrix = sparse.csr_array((values, (hours, cells)), (self.shape[0], self._cells.size))
        return self._matrix

    def is_blank(self, hours: slice, branches: slice) -> bool:
        """Tell whether these hours were solved, and are zero in every cell that these branches have."""
        return not (self.unsolved[hours].any() or self.matrix[hours][:, self._cells[branches].ravel()].nnz)

    def read(self, key: tuple[Any, ...]) -> FloatArray:
        hours, cells = np.arange(self.shape[0])[key[0]], self._cells[key[1:]]
        values = self.matrix[hours.ravel()][:, cells.ravel()].toarray()
        values[self.unsolved[hours.ravel()]] = values[:, self.absent[cells.ravel()]] = np.nan
        return values.reshape(hours.shape + cells.shape)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> FloatArray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)

    def lazily(self) -> Any:
        """Return it as the data of an xarray variable, which writes out only what is read."""
        return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(self)))  # type: ignore[arg-type]
