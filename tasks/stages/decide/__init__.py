"""Stage `decide`: what DER really costs, against what putting off the project is really worth."""

from dataclasses import replace

import numpy as np
import xarray as xr

from models.errors import listing
from tasks.stages.decide import cases, cube
from tasks.stages.decide.course import Decider, Outcome
from tasks.stages.decide.options import cost_warnings, own_bids
from tasks.stages.decide.verdict import decision
from tasks.stages.decide.years import years_of
from tasks.stages.mcc import costed_alone
from tasks.stages.value.resources import resource_model
from tasks.stages.value.years import year_coord
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, in_currency, label_coord, node_coords
from tasks.study.decisions import DecideFigures


def layout(context: Context) -> Layout:
    settings, variables = context.settings, dict(cube.VARIABLES)
    coords = {"scenario": label_coord("scenario", list(settings.scenarios), "scenario"), "year": year_coord(context)}
    if settings.resources:
        coords |= {"resource": label_coord("resource", list(settings.resources), "resource")}
        coords |= node_coords(context.network)
        variables |= cube.OF_RESOURCES
    if bids := own_bids(context.case, settings):
        coords["bid"] = label_coord("bid", [bid.name for bid, _ in bids], "name of the bid")
        coords["bid_node"] = label_coord("bid", context.network.buses.label[[bus for _, bus in bids]], "its node")
        variables |= cube.OF_BIDS
    if (bids or any(spec.cost for spec in settings.resources.values())) and len(labels := _part_labels(context)) > 1:
        coords["part"] = label_coord("part", labels, "part of the project")
        variables |= cube.OF_PARTS
    if len(context.futures) > 1:
        coords |= cases.coords(context)
        variables |= cases.variables(context, variables)
    return Layout(coords, in_currency(variables, context.series.study.currency))


def _part_labels(context: Context) -> list[str]:
    """All that some year may need. Which those are is not known until the years are scanned."""
    project, labels = context.settings.project, context.network.branches.label
    if project is None or (project.cost is not None and project.divisible):
        own = labels.tolist() if context.settings.has_costs else []
    else:
        own = labels[sorted(costed_alone(context.case, project))].tolist() + ["project"] * (project.cost is not None)
    return own + ["voltage"] * (context.settings.voltage_cost is not None)


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    """Years that are the same in several cases are solved once."""
    every, count = (
        years_of(context, [one.variant for own in context.futures.values() for one in own]),
        len(context.years),
    )
    futures = [every[start : start + count] for start in range(0, len(every), count)]
    parts = plan.coords["part"].to_numpy().tolist() if "part" in plan.coords else []
    of_one_case = {name: one for name, one in plan.variables.items() if cases.PREFIX + name in plan.variables}
    by_case = [replace(plan, variables=of_one_case).allocate() for _ in futures] if of_one_case else [out]
    for row, scenario in enumerate(context.settings.scenarios):
        decider = Decider(context, scenario)
        courses = [decider.decide(years) for years in futures]
        for own, course in zip(by_case, courses, strict=True):
            cube.write_course(own, row, decider, course, parts)
        if cases.is_weighed(context):
            cases.write_weighed(out, row, decider, courses)
    bid_value = cube.bid_values(every[0], decider.bids) if decider.bids else None
    for own, course in zip(by_case, courses, strict=True):
        cube.write_years(own, course)
        if decider.bids:
            own["bid_value"][:] = bid_value
    for name in of_one_case:
        out[name][:], out[cases.PREFIX + name][:] = by_case[0][name], np.array([own[name] for own in by_case])


def describe(context: Context, result: xr.Dataset) -> DecideFigures:
    settings = context.settings
    stored = result.drop_dims("node", errors="ignore").load()
    scenarios = {name: decision(context, stored.sel(scenario=name)) for name in settings.scenarios}
    figures = DecideFigures(scenarios=scenarios)
    if len(context.futures) > 1:
        weighed = settings.scenarios if cases.is_weighed(context) else ()
        waiting = {name: cases.waiting(context, stored.sel(scenario=name)) for name in weighed}
        figures = DecideFigures(scenarios=scenarios, cases=cases.decisions(context, stored), waiting=waiting)
        stored = cases.by_case(stored)
    if (stored.outcome.to_numpy() == Outcome.NO_NEED).all():
        return figures
    notes = [
        note for name, spec in settings.resources.items() for note in resource_model(context.series, name, spec)[1]
    ]
    for doubt, words in (
        (stored.proven == 0, "the search for DER ran out of time. Its answer clears the need, but a cheaper may exist"),
        (stored.fell_back > 0, "the search for DER was too large for Gurobi's licence, so HiGHS solved it"),
        (stored.outcome == Outcome.INCOMPLETE, "the power flow or the solver has no answer, so deferral ends there"),
    ):
        if len(years := stored.year.to_numpy()[doubt.to_numpy().reshape(-1, len(stored.year)).any(axis=0)]):
            notes.append(f"In {listing(years)} {words}.")
    return figures.model_copy(update={"warnings": cost_warnings(settings) + notes})
