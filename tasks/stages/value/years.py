"""The study again for each year of each growth case: its needs, its prices, and what a tariff would pay."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from models.arrays import FloatArray
from tasks.stages import mcc
from tasks.stages.price import root_price
from tasks.stages.scan import scanned
from tasks.stages.value import resources
from tasks.stages.value.tariff import Payments, payments, stored_payments
from tasks.stages.value.what_if import has_prices, in_year, levelized
from tasks.study.assumptions import has_assumptions
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, branch_coords, label_coord, time_coords
from tasks.study.figures import ScanFigures, ValueFigures
from tasks.study.forecast_notes import forecast_notes
from tasks.study.forecasts import Year
from tasks.study.limits import checked_limits
from tasks.study.outcomes import unanswered

BY_SCENARIO = ("year", "scenario")
BY_YEAR = {
    "load_factor": Variable(("year",), "1", "load, against that of the study"),
    "hours_of_need": Variable(("year",), "h/year", "hours with an overload or a voltage outside its limits"),
    "hours_violated": Variable(("year",), "h/year", "hours with a voltage outside its limits"),
    "hours_unsolved": Variable(("year",), "h", "hours in which the power flow has no solution"),
    "overload_a": Variable(("year",), "A", "largest overload"),
    "min_voltage_pu": Variable(("year",), "p.u.", "lowest bus voltage"),
    "wires_cost": Variable(("year",), "$/year", "annual cost of the wires that the year needs"),
    "der_kw": Variable(BY_SCENARIO, "kW", "most real power that a tariff buys in one hour"),
    "der_mwh": Variable(BY_SCENARIO, "MWh/year", "real energy that a tariff buys"),
    "tariff_payment": Variable(BY_SCENARIO, "$/year", "payment for that DER at the year's own LMVs"),
    "tariff_clears": Variable(BY_SCENARIO, "1", "1 if that DER clears every hour that was solved", "int8"),
    "tariff_hours_solved": Variable(BY_SCENARIO, "h", "hours that Opt3 solved; the rest are interpolated", "int64"),
}
BY_CASE = {
    "max_p_lmv": Variable(("year", "study_time"), "$/MWh", "highest LMV at any node in an hour of need"),
    "node_value": Variable(("year", "node"), "$/kW/year", "worth of one kW in every hour of need"),
    "peak_a": Variable(("year", "branch"), "A", "highest current"),
    "ampacity_a": Variable(("year", "branch"), "A", "ampacity; infinite if unrated"),
}
BY_RESOURCE = {
    f"{power}_value": resources.VARIABLES[f"{power}_value"]._replace(dims=("year", "resource", "node"))
    for power in "pq"
}
LEVELIZED = {
    "levelized_node_value": Variable(("node",), "$/kW/year", "worth of one kW in every hour of need, levelized"),
    "levelized_value": Variable(("resource", "node"), "$/kW/year", "worth of the resource, levelized over the horizon"),
}
VARIABLES = {  # those without `case_` are of the main case
    **{f"year_{name}": variable._replace(row_by_row=True) for name, variable in (BY_YEAR | BY_RESOURCE).items()},
    **{
        f"case_{name}": variable._replace(dims=("year", "case", *variable.dims[1:]), row_by_row=True)
        for name, variable in (BY_YEAR | BY_RESOURCE | BY_CASE).items()
    },
    **LEVELIZED,
    **{f"case_{name}": variable._replace(dims=("case", *variable.dims)) for name, variable in LEVELIZED.items()},
}


def year_coord(context: Context) -> xr.Variable:
    return label_coord("year", [year.year for year in context.years], "year; the first is the study's")


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if not context.settings.has_horizon:
        return None
    return {
        "year": year_coord(context),
        "case": mcc.case_coord(context),
        "scenario": label_coord("scenario", list(context.settings.scenarios), "scenario"),
        **time_coords(context.case.time, "study_time"),
        **branch_coords(context.network),
    } | ({"resource": resources.resource_coord(context)} if context.settings.resources else {})


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    """Years that are alike in every growth case are one piece of work."""
    alike = defaultdict(list)
    for row, years in enumerate(zip(*context.futures.values(), strict=True)):
        alike[tuple(year.variant for year in years)].append(row)
    return [partial(_fill, context, rows) for rows in alike.values()]


def _fill(study: Context, rows: list[int], out: Arrays) -> None:
    """Write these years of every growth case. Cases that are the same in them are solved once."""
    by_case, solved = [], dict[int, dict[str, Any]]()
    for case, years in study.futures.items():
        if peak_and_rating := study.quiet_years.get(variant := years[rows[0]].variant):
            by_case.append(_without_need(study, *peak_and_rating))
        else:
            year = in_year(study, variant, case)
            solved[id(year)] = solved.get(id(year)) or _solved(study, year)
            by_case.append(solved[id(year)])
    stacked = {name: np.array([values[name] for values in by_case]) for name in by_case[0]}
    for row in rows:
        stacked["load_factor"] = np.array([years[row].load_factor for years in study.futures.values()])
        for name, values in stacked.items():
            if f"case_{name}" in out:
                out[f"case_{name}"][row] = values
            if f"year_{name}" in out:
                out[f"year_{name}"][row] = values[0]


def levelized_values(study: Context, value: xr.Dataset) -> dict[str, FloatArray]:
    """Return the variables that follow from those of all the years."""
    by_case, derived = {"levelized_node_value": levelized(study.settings, value.case_node_value.to_numpy())}, {}
    if "case_p_value" in value:
        real, reactive = value.case_p_value.to_numpy(), value.case_q_value.to_numpy()
        by_case["levelized_value"] = levelized(study.settings, real + reactive)
        derived = {"p_value": real[0, 0], "q_value": reactive[0, 0]}
    for name, values in by_case.items():
        derived |= {name: values[0], f"case_{name}": values}
    return derived


def _without_need(study: Context, peak_a: FloatArray, ampacity_a: FloatArray) -> dict[str, Any]:
    return (
        dict.fromkeys(BY_YEAR.keys() - {"load_factor"}, 0.0)
        | dict.fromkeys(BY_RESOURCE, np.zeros((len(study.settings.resources), study.network.size)))
        | _by_scenario([Payments()] * len(study.settings.scenarios))
        | {"min_voltage_pu": 1.0, "peak_a": peak_a, "ampacity_a": ampacity_a}
        | {"max_p_lmv": np.full(len(study.case.time), np.nan), "node_value": np.zeros(study.network.size)}
    )


def _by_scenario(bought: list[Payments]) -> dict[str, Any]:
    return dict(zip(Payments._fields, map(np.array, zip(*bought, strict=True)), strict=True))


def _solved(study: Context, year: Context) -> dict[str, Any]:
    scan, costs, per_year = year.result("scan"), year.result("mcc"), year.case.per_year
    priced = has_prices(year)
    bought = [(stored_payments if year is study else payments)(year, name) for name in study.settings.scenarios]
    return {
        **_prices(year, priced),
        **dict(zip(BY_RESOURCE, resources.node_values(study, year, list(study.settings.resources)), strict=True)),
        **_by_scenario(bought if priced else [totals._replace(tariff_payment=np.nan) for totals in bought]),
        "hours_of_need": per_year[year.hours_with_any_need].sum(),
        "hours_violated": per_year[year.hours_off_voltage].sum(),
        "hours_unsolved": unanswered(scan.status),
        "overload_a": costs.max_overload_a.to_numpy().max(initial=0.0),
        "min_voltage_pu": np.fmin.reduce(scan.min_voltage_pu.to_numpy()),
        "wires_cost": mcc.annual_wires_cost(year, costs) if priced else np.nan,
        "peak_a": scan.peak_current_a.to_numpy(),
        "ampacity_a": scan.ampacity_a.to_numpy(),
    }


def _prices(year: Context, priced: bool) -> dict[str, Any]:
    hours, highest = year.hours_of_need, np.full(len(year.case.time), np.nan)
    worth = np.full(len(year.network.buses.label), 0.0 if priced else np.nan)
    for season, rows in year.in_blocks(hours) if priced else ():
        price = root_price(season, hours[rows])
        lmv = year.network.sites.mean(season.engine.prices(hours[rows], price, season.penalties).lmv[0])
        highest[hours[rows]] = lmv.max(axis=0)
        worth += np.nan_to_num(lmv - price[0]) @ year.case.per_year[hours[rows]] / 1e3
    return {"max_p_lmv": highest, "node_value": worth}


def describe(study: Context, value: xr.Dataset) -> ValueFigures:
    years, settings = value.year.to_numpy().tolist(), study.settings
    in_need, unsolved = value.case_hours_of_need.to_numpy().T > 0, value.case_hours_unsolved.to_numpy().any(axis=1)
    limits = first_year = ScanFigures.of(study.result("scan").attrs).limits
    for year in _years_to_check(study, value):
        context = scanned(study, year.variant)
        limits = checked_limits(context, context.result("scan"), year.year, limits)
    last_stated = max((row.year for row in settings.forecast), default=years[-1])
    held = last_stated < years[-1] and not any(map(settings.growth, settings.cases))
    return ValueFigures(
        years_of_need={case: list(compress(years, needs)) for case, needs in zip(study.futures, in_need, strict=True)},
        years_unsolved=list(compress(years, unsolved)),
        load_held_after=last_stated if held else None,
        limits=limits,
        warnings=[
            *resources.profile_notes(study, settings.resources),
            *forecast_notes(settings, range(years[0], years[-1] + 1)),
            *(f"A voltage leaves its limits: {need}." for need in limits.voltage if need not in first_year.voltage),
            *limits.warnings_since(first_year),
        ],
    )


def _years_to_check(study: Context, value: xr.Dataset) -> list[Year]:
    """Return the distinct later years, earliest first, that can add to what the study's own year says of its limits."""
    years = [year for of_cases in zip(*study.futures.values(), strict=True) for year in of_cases]
    if study.scope.is_whole and not has_assumptions(study):
        years = list(compress(years, value.case_hours_violated.to_numpy().ravel() > 0))[:1]
    distinct = {year.variant: year for year in reversed(years) if year.variant is not study.years[0].variant}
    return sorted(distinct.values(), key=lambda year: year.year)
