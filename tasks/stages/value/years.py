"""The study again for each year of growth, and how long deferral pays."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from models.planning.horizon import YearOutcome, at_first_rate, deferral
from tasks.stages import mcc
from tasks.stages.value.what_if import Totals, der_totals, outgrown_branches, rescanned, stored_totals
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Variable, label_coord
from tasks.study.figures import Outlook, ValueFigures
from tasks.study.outcomes import unanswered
from tasks.study.variant import AS_GIVEN, Variant

BY_SCENARIO = ("year", "scenario")
VARIABLES = {
    name: variable._replace(row_by_row=True)
    for name, variable in {
        "year_load_factor": Variable(("year",), "1", "load, against that of the study"),
        "year_hours_of_need": Variable(("year",), "h/year", "hours in which DER is needed"),
        "year_overload_a": Variable(("year",), "A", "largest overload"),
        "year_wires_cost": Variable(("year",), "$/year", "annual cost of the wires that the year needs"),
        "year_der_kw": Variable(BY_SCENARIO, "kW", "most real power procured in one hour"),
        "year_der_mwh": Variable(BY_SCENARIO, "MWh/year", "real energy procured"),
        "year_der_cost": Variable(BY_SCENARIO, "$/year", "payment for DER at the year's own LMVs"),
        "year_outcome": Variable(BY_SCENARIO, "1", "outcome of the year", "int8", YearOutcome),
    }.items()
}


def year_variants(context: Context) -> list[Variant]:
    """The years to value and to decide. Without a horizon, the study's is the only one."""
    horizon = context.settings.horizon
    factors = [(1 + horizon.growth) ** year for year in range(horizon.years)] if horizon else [1.0]
    return [AS_GIVEN if factor == 1 else Variant(load_factor=factor) for factor in factors]


def year_coord(context: Context) -> xr.Variable:
    first = context.local_time[len(context.local_time) // 2].year
    return label_coord("year", first + np.arange(len(year_variants(context))), "year; the first is the study's")


def coords(context: Context) -> dict[str, xr.Variable] | None:
    if context.settings.horizon is None:
        return None
    scenarios = label_coord("scenario", list(context.settings.scenarios), "scenario")
    return {"year": year_coord(context), "scenario": scenarios}


def pieces(context: Context) -> list[Callable[[Arrays], None]]:
    return [partial(_fill, context, year, variant) for year, variant in enumerate(year_variants(context))]


def _fill(study: Context, year: int, grown: Variant, out: Arrays) -> None:
    context = study if grown is AS_GIVEN else rescanned(study, grown)
    costs = mcc.describe(context, context.result("mcc"))
    priced = study.settings.has_costs and not costs.uncovered_branches
    bought = [(stored_totals if context is study else der_totals)(context, name) for name in study.settings.scenarios]
    out["year_load_factor"][year] = grown.load_factor
    out["year_hours_of_need"][year] = context.case.per_year[context.hours_of_need].sum()
    out["year_overload_a"][year] = context.result("mcc").max_overload_a.to_numpy().max(initial=0.0)
    out["year_wires_cost"][year] = costs.annual_wires_cost if priced or not len(context.hours_of_need) else np.nan
    out["year_der_kw"][year], out["year_der_mwh"][year] = np.array([[one.peak_kw, one.mwh] for one in bought]).T
    out["year_der_cost"][year] = np.array([one.cost if priced or not one.cost else np.nan for one in bought])
    out["year_outcome"][year] = np.array([_outcome(context, one, priced, costs.annual_wires_cost) for one in bought])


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
    assert context.settings.horizon
    years, figures = value.year.to_numpy().tolist(), {}
    for name in context.settings.scenarios:
        one = value[["year_outcome", "year_wires_cost", "year_der_cost", "year_der_kw"]].sel(scenario=name)
        outcome, saving = one.year_outcome.to_numpy(), (one.year_wires_cost - one.year_der_cost).to_numpy()
        outcome = at_first_rate(
            outcome, *(one[key].to_numpy() for key in ("year_der_kw", "year_der_cost", "year_wires_cost"))
        )
        first, last, present = deferral(outcome, saving, context.settings.horizon.discount_rate)
        ends = np.flatnonzero(outcome > YearOutcome.DER_IS_CHEAPER)
        figures[name] = Outlook(
            first_year_of_need=None if first is None else years[first],
            last_year_of_deferral=None if last is None else years[last],
            net_present_saving=present,
            ends_in=years[ends[0]] if len(ends) else None,
            ends_because=YearOutcome(outcome[ends[0]]).name.lower() if len(ends) else None,
        )
    return ValueFigures(deferral=figures)
