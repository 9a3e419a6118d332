"""Readings by time and meter, gathered from rows in any order without holding the rows."""

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray

TILE_TIMES, TILE_METERS = 4096, 128
BLANK = np.inf  # a row was there, with no value


class MeterGrid:
    """Tiles are made as they are needed, so the grid grows both ways with no copy."""

    def __init__(self) -> None:
        self._tiles: dict[tuple[int, int], FloatArray] = {}

    @property
    def cells(self) -> int:
        return len(self._tiles) * TILE_TIMES * TILE_METERS

    def put(self, time: IntArray, meter: IntArray, values: FloatArray) -> BoolArray:
        """Store each reading whose time and meter have none yet, and return a mask of the rows that came second."""
        taken = pd.Index(time << 31 | meter).duplicated()
        values = np.where(np.isnan(values), BLANK, values)
        free = np.flatnonzero(~taken)
        codes, keys = pd.factorize((time[free] // TILE_TIMES) << 31 | meter[free] // TILE_METERS)
        groups = np.split(free[np.argsort(codes.astype(np.int32), kind="stable")], np.cumsum(np.bincount(codes))[:-1])
        for key, rows in zip(keys.tolist(), groups, strict=False):
            if (place := divmod(key, 1 << 31)) not in self._tiles:
                self._tiles[place] = np.full(TILE_METERS * TILE_TIMES, np.nan)
            tile, at = self._tiles[place], meter[rows] % TILE_METERS * TILE_TIMES + time[rows] % TILE_TIMES
            taken[rows] = held = ~np.isnan(tile[at])
            tile[at[~held]] = values[rows[~held]]
        return taken

    def emptied(self, times: IntArray, meters: int) -> FloatArray:
        """Return the readings by chosen time and by meter, freeing each tile once it is copied."""
        grid = np.empty((meters, len(times)))
        blocks = times.max(initial=0) // TILE_TIMES + 1
        empty = np.full(TILE_METERS * TILE_TIMES, np.nan)
        for block, first in enumerate(range(0, meters, TILE_METERS)):
            tiles = [self._tiles.pop((number, block), empty) for number in range(blocks)]
            strip = np.hstack([tile.reshape(TILE_METERS, -1)[: meters - first] for tile in tiles])[:, times]
            grid[first : first + TILE_METERS] = np.where(strip == BLANK, np.nan, strip)
        return grid.T
