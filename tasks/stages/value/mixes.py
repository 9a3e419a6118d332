"""Partial upgrades: all DER, all wires, and the cheapest mix of the two."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from models.outages.secured import outages_of
from models.planning.mixes import cheapest_mix
from tasks.stages.value.parts import Trials, parts
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord
from tasks.study.figures import CheapestMix, ValueFigures

HOURS_WITH_OUTAGES, SITE_HOURS_BY_PHASE = 2000, 5e5  # of Opt3, over all mixes
OPTIONS = ("all DER", "cheapest mix", "all wires")
BY_OPTION = ("scenario", "option")
VARIABLES = {
    name: variable._replace(row_by_row=True)
    for name, variable in {
        "mix_built": Variable((*BY_OPTION, "part"), "1", "1 if the part is built", "int8"),
        "mix_wires_cost": Variable(BY_OPTION, "$/year", "annual cost of the parts that are built"),
        "mix_der_cost": Variable(BY_OPTION, "$/year", "payment for the DER that covers the rest; NaN if none can"),
        "mix_der_kw": Variable(BY_OPTION, "kW", "most real power procured in one hour"),
        "mix_search_complete": Variable(("scenario",), "1", "1 if every other mix was ruled out", "int8"),
    }.items()
}


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if len(found := parts(context)) < 2:
        return None
    return {
        "scenario": label_coord("scenario", list(context.settings.scenarios), "scenario"),
        "option": label_coord("option", OPTIONS, "what is built"),
        "part": label_coord("part", [part.label for part in found], "part of the project"),
    }


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [partial(_fill, context, row, name) for row, name in enumerate(context.settings.scenarios)]


def _most_hours(context: Context) -> float:
    """An hour with outages takes several times as long as one without, and one of a large feeder by phase a second."""
    sites = context.network.sites
    by_phase = np.inf if sites.phase is None else SITE_HOURS_BY_PHASE / len(sites)
    return min(by_phase, HOURS_WITH_OUTAGES if len(outages_of(context.network)) > 1 else np.inf)


def _fill(context: Context, row: int, scenario: str, out: Arrays) -> None:
    trials = Trials(context, scenario)
    cost = np.array([part.annual_cost for part in trials.parts])
    best, complete = cheapest_mix(cost, trials.floor.sum(axis=1), trials, _most_hours(context))
    everything = frozenset(range(len(cost)))
    options = [frozenset[int](), everything if best is None else best, everything]
    built = np.array([np.isin(np.arange(len(cost)), list(option)) for option in options])
    der_cost = np.array([trials(option, np.inf).der_cost for option in options])
    peak_kw = np.array([trials.totals[option].peak_kw for option in options])
    out["mix_built"][row], out["mix_wires_cost"][row], out["mix_search_complete"][row] = built, built @ cost, complete
    out["mix_der_cost"][row], out["mix_der_kw"][row] = np.where(np.isfinite(der_cost), [der_cost, peak_kw], np.nan)


def describe(context: Context, value: xr.Dataset) -> ValueFigures:
    cheapest, warnings, mixes = {}, [], value[list(VARIABLES)].load()
    for name in context.settings.scenarios:
        best = mixes.sel(scenario=name, option=OPTIONS[1])
        if np.isfinite(cost := float(best.mix_wires_cost + best.mix_der_cost)):
            built = best.part.to_numpy()[best.mix_built.to_numpy() > 0].tolist()
            cheapest[name] = CheapestMix(cost=cost, built=built)
        if not best.mix_search_complete:
            warnings.append(
                f"In scenario {name}, the search for partial upgrades stopped before it had ruled out every mix, so a "
                "cheaper one may exist. Set `project.divisible: false` if the lines cannot be built one by one."
            )
    return ValueFigures(cheapest_mix=cheapest, warnings=warnings)
