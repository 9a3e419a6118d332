"""The stored LMVs without their energy part, which is what the grid pays."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray


def grid_prices(lmv: xr.Dataset) -> FloatArray:
    """`λ − c` by ([real, reactive], bus, hour). An hour with no answer pays nothing."""
    root = lmv.isel(node=[0])
    return np.nan_to_num([(lmv[f"{power}_lmv"].to_numpy() - root[f"{power}_energy"].to_numpy()).T for power in "pq"])
