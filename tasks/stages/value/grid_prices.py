"""The stored LMVs without their energy part, which is what the grid pays."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.network.connection import Connection


def grid_prices(lmv: xr.Dataset) -> FloatArray:
    """`λ − c` by ([real, reactive], bus, hour). An hour with no answer pays nothing."""
    root = lmv.isel(node=[0])
    return np.nan_to_num([(lmv[f"{power}_lmv"].to_numpy() - root[f"{power}_energy"].to_numpy()).T for power in "pq"])


def connected_prices(lmv: xr.Dataset, buses: IntArray, hours: IntArray, connection: Connection) -> FloatArray:
    """The same at some buses, for power that is connected so. `hours` are those of `lmv`, as positions in the study."""
    at_buses = lmv.isel(node=buses)
    if connection.sites.phase is None or connection.is_even:
        return grid_prices(at_buses)
    outlets, root = connection.outlets(buses, hours), lmv.isel(node=[0])
    at = slice(None), outlets.bus, connection.sites.phase[outlets.site]
    by_site = [(at_buses[f"phase_{power}_lmv"].to_numpy()[at] - root[f"{power}_energy"].to_numpy()).T for power in "pq"]
    return outlets.by_bus(np.nan_to_num(by_site))
