"""Stage `price`: Opt2, the LMV of every node."""

import numpy as np
import xarray as xr

from models.arrays import FloatArray, IntArray
from models.network.pricing import PARTS
from models.status import HourStatus
from tasks.study.context import Context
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
from tasks.study.figures import PriceFigures
from tasks.study.outcomes import status_warnings, unanswered
from tasks.study.phases import phase_coords, stored_form, with_phases

POWERS = {"p": ("$/MWh", "real"), "q": ("$/MVArh", "reactive")}
VARIABLES = {
    f"{power}_{part}": Variable(
        ("time", "node"), units, f"LMV of {name} power" if part == "lmv" else f"{part} part of the LMV of {name} power"
    )
    for power, (units, name) in POWERS.items()
    for part in ("lmv", *PARTS)
} | {"max_p_lmv": Variable(("time",), "$/MWh", "highest LMV of real power at any node"), **outcome_variables("time")}
BY_PHASE = [f"{power}_{part}" for power in POWERS for part in ("lmv", *PARTS[1:])]  # all phases have one energy part


def root_price(context: Context, hours: IntArray) -> FloatArray:
    """Return `cP` and `cQ` by hour."""
    settings = context.settings

    def hourly(price: str | float) -> FloatArray:
        return context.series.values(price)[hours] if isinstance(price, str) else np.full(len(hours), price)

    real, reactive = hourly(settings.price), settings.reactive_price
    return np.array([real, settings.reactive_price_ratio * real if reactive is None else hourly(reactive)])


def layout(context: Context) -> Layout:
    case, network = context.case, context.network
    hours = np.arange(len(case.time)) if context.settings.lmv_hours == "all" else context.hours_of_need
    return Layout(
        time_coords(case.time[hours]) | node_coords(network) | phase_coords(network.sites),
        in_currency(with_phases(network.sites, VARIABLES, *BY_PHASE), context.series.study.currency),
        block_hours(network.size, 2**17, 128 if network.sites.phase is None else 64, 2048),
        hours,
    )


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    block, sites = plan.of_block(rows).allocate(), context.network.sites
    for part, at in context.in_blocks(plan.hours[rows]):
        hours = plan.hours[rows][at]
        prices = part.engine.prices(hours, root_price(part, hours), part.penalties)
        for number, power in enumerate(POWERS):
            for name, values in (("lmv", prices.lmv), *list(prices.parts.items())[1:]):
                for variable, stored in stored_form(sites, f"{power}_{name}", values[number], sites.mean).items():
                    block[variable][at] = stored
            block[f"{power}_energy"][at] = prices.energy[number, 0, :, None]
        block["max_p_lmv"][at] = block["p_lmv"][at].max(axis=1)
        block["solved_by"][at], block["status"][at] = prices.solved_by, prices.status
    for name, values in block.items():
        out[name][rows] = values


def describe(context: Context, lmv: xr.Dataset) -> PriceFigures:
    status, highest, prices = lmv.status.load(), lmv.max_p_lmv.to_series(), context.settings.price_datasets
    return PriceFigures(
        hours_unsolved=unanswered(status),
        filled_hours=context.series.filled_hours(prices) if prices else None,
        peak_lmv=float(highest.max()) if highest.notna().any() else None,
        warnings=[
            *(note for name in prices for note in context.series.price_notes(name)),
            *context.series.notes(prices),
            *status_warnings(status, {HourStatus.SOLVER_FAILED: "the solver gave no prices. Try another engine"}),
        ],
    )
