"""Stage `price`: Opt2, the LMV of every node."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.prices import PARTS
from models.status import HourStatus
from tasks.context import Context, Findings, unanswered
from tasks.cubes import Arrays, Layout, Variable, block_hours, in_currency, node_coords, outcome_variables, time_coords

POWERS = {"p": ("$/MWh", "real"), "q": ("$/MVArh", "reactive")}
VARIABLES = {
    f"{power}_{part}": Variable(
        ("time", "node"), units, f"LMV of {name} power" if part == "lmv" else f"{part} part of the LMV of {name} power"
    )
    for power, (units, name) in POWERS.items()
    for part in ("lmv", *PARTS)
} | {"max_p_lmv": Variable(("time",), "$/MWh", "highest LMV of real power at any node"), **outcome_variables("time")}


def root_price(context: Context, hours: IntArray) -> FloatArray:
    """`cP` and `cQ` by hour."""
    price = context.settings.price
    real = context.series.values(price)[hours] if isinstance(price, str) else np.full(len(hours), price)
    return np.array([real, context.settings.reactive_price_ratio * real])


def layout(context: Context) -> Layout:
    case = context.case
    hours = np.arange(len(case.time)) if context.settings.lmv_hours == "all" else context.hours_of_need
    coords = time_coords(case.time[hours]) | node_coords(case.feeder)
    return Layout(
        coords,
        in_currency(VARIABLES, context.series.study.currency),
        block_hours(case.feeder.size, 2**17, 64, 2048),
        hours,
    )


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    hours, node = plan.hours[rows], context.case.feeder.buses.node
    prices = context.engine.prices(*context.demand(hours), root_price(context, hours), context.mcc)
    for part in ("lmv", *PARTS):
        for power, values in zip(POWERS, getattr(prices, part), strict=True):
            out[f"{power}_{part}"][rows] = values[node].T
    out["max_p_lmv"][rows] = prices.lmv[0, node].max(axis=0)
    out["solved_by"][rows] = prices.solved_by
    out["status"][rows] = prices.status


def describe(context: Context, lmv: xr.Dataset) -> Findings:
    status, highest = lmv.status.load(), lmv.max_p_lmv.to_series()
    found = Findings({"hours_unsolved": unanswered(status)})
    if isinstance(price := context.settings.price, str):
        found.warnings += context.series.price_notes(price) + context.series.notes([price])
        found.figures["filled_hours"] = context.series.filled_hours([price])
    if highest.notna().any():
        found.figures["peak_lmv"] = float(highest.max())
    found.note_hours(status, HourStatus.SOLVER_FAILED, "the solver gave no prices. Try another engine")
    return found
