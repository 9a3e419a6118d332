"""Stage `decide`: the least-cost plan of wires and DER over all years, against the wires alone."""

import numpy as np
import xarray as xr

from models.errors import listing
from models.solvers.failure import SolverFailure
from tasks.stages.decide import cases, cube
from tasks.stages.decide.cube import Outcome
from tasks.stages.decide.options import cost_warnings, own_bids
from tasks.stages.decide.parts import project_parts
from tasks.stages.decide.planner import ScenarioPlanner
from tasks.stages.decide.verdict import decision
from tasks.stages.decide.years import Years
from tasks.stages.value.resources import resource_model
from tasks.stages.value.years import year_coord
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, in_currency, label_coord, node_coords
from tasks.study.decisions import DecideFigures


def layout(context: Context) -> Layout:
    settings, variables = context.settings, dict(cube.VARIABLES)
    coords = {"scenario": label_coord("scenario", list(settings.scenarios), "scenario"), "year": year_coord(context)}
    coords["payer"] = label_coord("payer", cube.PAYERS, "the plan, and the wires alone")
    coords["payment"] = label_coord("payment", cube.PAYMENTS, "what is paid for")
    if settings.resources:
        coords |= {"resource": label_coord("resource", list(settings.resources), "resource")}
        coords |= node_coords(context.network)
        variables |= cube.OF_RESOURCES | (cube.OF_PURCHASES if any(r.cost for r in settings.resources.values()) else {})
    if bids := own_bids(context.case, settings):
        coords["bid"] = label_coord("bid", [bid.name for bid, _ in bids], "name of the bid")
        coords["bid_node"] = label_coord("bid", context.network.buses.label[[bus for _, bus in bids]], "its node")
        variables |= cube.OF_BIDS
    if labels := project_parts(context).labels:
        coords["part"] = label_coord("part", labels, "part of the project")
        variables |= cube.OF_PARTS
    if len(context.futures) > 1:
        coords |= cases.coords(context)
        variables |= cases.variables(context, variables)
    return Layout(coords, in_currency(variables, context.series.study.currency))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    years, arrays = Years(context), plan.allocate()

    def write(values: dict[str, np.ndarray], case: int, *at: int) -> None:
        cube.write(arrays, values, (case, *at), cases.PREFIX)
        cube.write(arrays, values if case == 0 else {}, at)

    for row, scenario in enumerate(context.settings.scenarios):
        planner = ScenarioPlanner(years, scenario)
        for case, solved in enumerate(years.scanned.solved):
            write(_of_scenario(planner, case, solved), case, row)
        if cases.is_weighed(context):
            cube.write(arrays, cases.weighed(planner, arrays, row), (row,))
    for case in range(len(context.futures)):
        bids = {"bid_value": cube.bid_values(context, planner.bids, case)} if planner.bids else {}
        write(cube.of_years(years, case) | bids, case)
    if cases.is_weighed(context):
        arrays["probability"][:] = list(context.settings.cases.values())
    for name, values in arrays.items():
        out[name][...] = values


def _of_scenario(planner: ScenarioPlanner, case: int, solved: np.ndarray) -> dict[str, np.ndarray]:
    """A year with no power flow, or a solver that fails, leaves the case without a plan."""
    in_need, unknown = planner.years.in_need[case], {"unmet_limit": np.array(-1), "unmet_hour": np.array(-1)}
    try:
        if solved.all():
            return cube.of_scenario(planner, case)
    except SolverFailure:
        solved = ~in_need
    return unknown | {
        "outcome": np.select([~solved, in_need], [Outcome.INCOMPLETE, Outcome.NOT_REACHED], Outcome.NO_NEED)
    }


def describe(context: Context, result: xr.Dataset) -> DecideFigures:
    settings, stored = context.settings, result.compute()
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
    if stored.fell_back.to_numpy().any():
        notes.append("The plan was too large for Gurobi's licence, so HiGHS solved it.")
    unsolved = (stored.outcome.to_numpy() == Outcome.INCOMPLETE).reshape(-1, len(stored.year)).any(axis=0)
    if unsolved.any():
        years = listing(stored.year.to_numpy()[unsolved])
        notes.append(f"In {years} the power flow or the solver has no answer, so there is no plan.")
    return figures.model_copy(update={"warnings": cost_warnings(settings) + notes})
