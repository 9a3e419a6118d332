"""Stage `price`: Opt2, the LMV of every node."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.network.pricing import PARTS
from models.status import HourStatus
from tasks.study.context import Context, Findings, unanswered
from tasks.study.cubes import (
    Arrays,
    Layout,
    Variable,
    block_hours,
    in_currency,
    node_coords,
    outcome_variables,
    time_coords,
)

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
    settings = context.settings

    def hourly(price: str | float) -> FloatArray:
        return context.series.values(price)[hours] if isinstance(price, str) else np.full(len(hours), price)

    real = hourly(settings.price)
    return np.array(
        [
            real,
            settings.reactive_price_ratio * real
            if settings.reactive_price is None
            else hourly(settings.reactive_price),
        ]
    )


def layout(context: Context) -> Layout:
    case = context.case
    hours = np.arange(len(case.time)) if context.settings.lmv_hours == "all" else context.hours_of_need
    coords = time_coords(case.time[hours]) | node_coords(case.feeder)
    return Layout(
        coords,
        in_currency(VARIABLES, context.series.study.currency),
        block_hours(case.feeder.size, 2**17, 128, 2048),
        hours,
    )


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    block = plan.of_block(rows).allocate()
    for season, own in context.in_blocks(plan.hours[rows]):
        hours, node = plan.hours[rows][own], season.case.feeder.buses.node
        prices = season.engine.prices(*season.demand(hours), root_price(season, hours), season.penalties)
        for part in ("lmv", *PARTS):
            for power, values in zip(POWERS, getattr(prices, part), strict=True):
                block[f"{power}_{part}"][own] = values[node].T
        block["max_p_lmv"][own] = prices.lmv[0, node].max(axis=0)
        block["solved_by"][own], block["status"][own] = prices.solved_by, prices.status
    for name, values in block.items():
        out[name][rows] = values


def describe(context: Context, lmv: xr.Dataset) -> Findings:
    status, highest = lmv.status.load(), lmv.max_p_lmv.to_series()
    found = Findings({"hours_unsolved": unanswered(status)})
    if prices := context.settings.price_datasets:
        found.warnings += [note for name in prices for note in context.series.price_notes(name)]
        found.warnings += context.series.notes(prices)
        found.figures["filled_hours"] = context.series.filled_hours(prices)
    if highest.notna().any():
        found.figures["peak_lmv"] = float(highest.max())
    found.note_hours(status, HourStatus.SOLVER_FAILED, "the solver gave no prices. Try another engine")
    return found
