"""The LMVs without their energy part, `λ − c`, which is what the grid pays. An hour with no answer pays nothing."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from tasks.stages.price import root_price
from tasks.study.context import Context


def grid_prices(lmv: xr.Dataset) -> FloatArray:
    """Return those of a stored cube by ([real, reactive], bus, hour), for power that is spread over a bus's phases."""
    root, prices = lmv.isel(node=[0]), np.empty((2, lmv.sizes["node"], lmv.sizes["time"]))
    for by_bus, power in zip(prices, "pq", strict=True):
        np.subtract(lmv[f"{power}_lmv"][...].to_numpy(), root[f"{power}_energy"].to_numpy(), out=by_bus.T)
        np.nan_to_num(by_bus, copy=False)
    return prices


def priced_hours(year: Context) -> IntArray:
    return np.arange(len(year.case.time)) if year.settings.lmv_hours == "all" else year.hours_of_need


def site_prices(study: Context, year: Context, buses: IntArray) -> FloatArray:
    """Return them by ([real, reactive], site of these buses, priced hour). Only the study's own year is stored."""
    hours, phase = priced_hours(year), year.network.sites.phase
    outlets = year.case.connection().outlets(buses, hours)
    prices = np.empty((2, len(outlets.site), len(hours)))
    if year is study:
        lmv, energy = study.result("price").isel(node=buses), study.result("price").isel(node=0)
        for by_site, power in zip(prices, "pq", strict=True):
            if phase is None:
                by_site[:] = lmv[f"{power}_lmv"].to_numpy().T
            else:
                by_site[:] = lmv[f"phase_{power}_lmv"].to_numpy()[:, outlets.bus, phase[outlets.site]].T
            by_site -= energy[f"{power}_energy"].to_numpy()
    else:
        for season, rows in year.in_blocks(hours):
            price = root_price(season, hours[rows])
            solved = season.engine.prices(hours[rows], price, season.penalties)
            prices[..., rows] = solved.lmv[:, outlets.site] - price[:, None]
    return np.nan_to_num(prices, copy=False)
