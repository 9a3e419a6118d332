"""The study again for each year of each growth case, and how long deferral pays."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from models.planning.horizon import YearOutcome, at_first_rate, deferral
from tasks.stages import mcc
from tasks.stages.price import root_price
from tasks.stages.value.what_if import Totals, der_totals, in_year, outgrown_branches, stored_totals
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, branch_coords, label_coord, time_coords
from tasks.study.figures import Outlook, ValueFigures
from tasks.study.forecast_notes import forecast_notes
from tasks.study.outcomes import unanswered
from tasks.study.variant import Variant

BY_SCENARIO = ("year", "scenario")
BY_YEAR = {
    "load_factor": Variable(("year",), "1", "load, against that of the study"),
    "hours_of_need": Variable(("year",), "h/year", "hours in which DER is needed"),
    "overload_a": Variable(("year",), "A", "largest overload"),
    "wires_cost": Variable(("year",), "$/year", "annual cost of the wires that the year needs"),
    "der_kw": Variable(BY_SCENARIO, "kW", "most real power procured in one hour"),
    "der_mwh": Variable(BY_SCENARIO, "MWh/year", "real energy procured"),
    "der_cost": Variable(BY_SCENARIO, "$/year", "payment for DER at the year's own LMVs"),
    "outcome": Variable(BY_SCENARIO, "1", "outcome of the year", "int8", YearOutcome),
}
BY_CASE = {
    "max_p_lmv": Variable(("year", "study_time"), "$/MWh", "highest LMV at any node in an hour of need"),
    "node_value": Variable(("year", "node"), "$/kW/year", "worth of one kW in every hour of need"),
    "peak_a": Variable(("year", "branch"), "A", "highest current"),
    "ampacity_a": Variable(("year", "branch"), "A", "ampacity; infinite if unrated"),
}
VARIABLES = {  # `year_` is the main case
    name: variable._replace(row_by_row=True)
    for name, variable in {
        **{f"year_{name}": one for name, one in BY_YEAR.items()},
        **{
            f"case_{name}": one._replace(dims=("year", "case", *one.dims[1:]))
            for name, one in (BY_YEAR | BY_CASE).items()
        },
    }.items()
}


def year_coord(context: Context) -> xr.Variable:
    return label_coord("year", [one.year for one in context.years], "year; the first is the study's")


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if not context.settings.has_horizon:
        return None
    return {
        "year": year_coord(context),
        "case": label_coord("case", list(context.futures), "growth case, the main one first"),
        "scenario": label_coord("scenario", list(context.settings.scenarios), "scenario"),
        **time_coords(context.case.time, "study_time"),
        **branch_coords(context.network),
    }


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [partial(_fill, context, year) for year in range(len(context.years))]


def _fill(study: Context, year: int, out: Arrays) -> None:
    """Cases that are the same in this year are solved once."""
    own, solved = [years[year] for years in study.futures.values()], dict[Variant, dict[str, Any]]()
    for one in own:
        if one.variant not in solved:
            solved[one.variant] = _solved(study, one.variant)
    found = [solved[one.variant] | {"load_factor": one.load_factor} for one in own]
    for name in BY_YEAR:
        out[f"year_{name}"][year] = found[0][name]
    for name in BY_YEAR | BY_CASE:
        out[f"case_{name}"][year] = np.array([one[name] for one in found])


def _solved(study: Context, variant: Variant) -> dict[str, Any]:
    if quiet := study.quiet_years.get(variant):
        none = np.zeros(len(study.settings.scenarios))
        return (
            {name: none if "scenario" in one.dims else 0.0 for name, one in BY_YEAR.items()}
            | {"outcome": none + YearOutcome.NO_NEED, "peak_a": quiet[0], "ampacity_a": quiet[1]}
            | {"max_p_lmv": np.full(len(study.case.time), np.nan), "node_value": np.zeros(study.network.size)}
        )
    context = in_year(study, variant)
    costs, hours = mcc.describe(context, context.result("mcc")), context.hours_of_need
    priced = study.settings.has_costs and not costs.uncovered_branches
    bought = [(stored_totals if context is study else der_totals)(context, name) for name in study.settings.scenarios]
    return _prices(context, priced) | {
        "hours_of_need": context.case.per_year[hours].sum(),
        "overload_a": context.result("mcc").max_overload_a.to_numpy().max(initial=0.0),
        "wires_cost": costs.annual_wires_cost if priced or not len(hours) else np.nan,
        "der_kw": np.array([one.peak_kw for one in bought]),
        "der_mwh": np.array([one.mwh for one in bought]),
        "der_cost": np.array([one.cost if priced or not one.cost else np.nan for one in bought]),
        "outcome": np.array([_outcome(context, one, priced, costs.annual_wires_cost) for one in bought]),
        "peak_a": context.result("scan").peak_current_a.to_numpy(),
        "ampacity_a": context.result("scan").ampacity_a.to_numpy(),
    }


def _prices(context: Context, priced: bool) -> dict[str, Any]:
    hours, highest = context.hours_of_need, np.full(len(context.case.time), np.nan)
    worth = np.full(len(context.network.buses.label), 0.0 if priced or not len(hours) else np.nan)
    for part, rows in context.in_blocks(hours) if priced else ():
        price = root_price(part, hours[rows])
        lmv = context.network.sites.mean(part.engine.prices(hours[rows], price, part.penalties).lmv[0])
        highest[hours[rows]] = lmv.max(axis=0)
        worth += np.nan_to_num(lmv - price[0]) @ context.case.per_year[hours[rows]] / 1e3
    return {"max_p_lmv": highest, "node_value": worth}


def _outcome(context: Context, bought: Totals, priced: bool, wires: float) -> YearOutcome:
    if bought.hours_unsolved or unanswered(context.result("scan").status):
        return YearOutcome.INCOMPLETE
    if not len(context.hours_of_need):
        return YearOutcome.NO_NEED
    if bought.hours_unrelieved:
        return YearOutcome.DER_FALLS_SHORT
    if not priced:
        return YearOutcome.NEEDS_COST
    if bought.cost >= wires:
        return YearOutcome.WIRES_ARE_CHEAPER
    return YearOutcome.UPGRADE_TOO_SMALL if len(outgrown_branches(context)) else YearOutcome.DER_IS_CHEAPER


def describe(context: Context, value: xr.Dataset) -> ValueFigures:
    years, figures, stated = value.year.to_numpy().tolist(), {}, context.settings.horizon
    rate = stated.discount_rate if stated and stated.discount_rate is not None else context.settings.discount_rate
    for name in context.settings.scenarios:
        one = value[["year_outcome", "year_wires_cost", "year_der_cost", "year_der_kw"]].sel(scenario=name)
        outcome, saving = one.year_outcome.to_numpy(), (one.year_wires_cost - one.year_der_cost).to_numpy()
        outcome = at_first_rate(
            outcome, *(one[key].to_numpy() for key in ("year_der_kw", "year_der_cost", "year_wires_cost"))
        )
        first, last, present = deferral(outcome, saving, rate or 0.0)
        ends = np.flatnonzero(outcome > YearOutcome.DER_IS_CHEAPER)
        figures[name] = Outlook(
            first_year_of_need=None if first is None else years[first],
            last_year_of_deferral=None if last is None else years[last],
            net_present_saving=present,
            ends_in=years[ends[0]] if len(ends) else None,
            ends_because=YearOutcome(outcome[ends[0]]).name.lower() if len(ends) else None,
        )
    in_need = value.case_hours_of_need.to_numpy().T > 0
    warnings = forecast_notes(context.settings, range(years[0], years[-1] + 1))
    if rate is None and in_need[:, 1:].any():
        warnings.append("There is no discount rate, so later years count in full. Add `horizon.discount_rate`.")
    of_need = {name: list(compress(years, own)) for name, own in zip(context.futures, in_need, strict=True)}
    return ValueFigures(deferral=figures, years_of_need=of_need, warnings=warnings)
