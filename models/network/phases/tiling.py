"""Arrays by hour, cut into the tiles that the kernels take, and put together again."""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.phases.simd import WIDTH, Tile


def padded(count: int) -> IntArray:
    """Return column numbers that fill whole tiles, by repeating the last."""
    return np.minimum(np.arange(-(-count // WIDTH) * WIDTH), count - 1)


def by_hour(values: Tile) -> FloatArray:
    """Rearrange an array from (tile, row, hour within the tile) to (row, hour)."""
    return values.swapaxes(0, 1).reshape(values.shape[1], len(values) * WIDTH)


def by_tile(values: FloatArray) -> Tile:
    """Copy an array from (row, hour) to (tile, row, hour within the tile)."""
    return values.reshape(len(values), values.shape[1] // WIDTH, WIDTH).swapaxes(0, 1).copy()
