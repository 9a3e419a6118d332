"""Stage `sensitivity`: the plan solved again with each input moved, and where its verdict turns."""

from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from models.optimisation.problem import MW
from models.solvers.failure import SolverFailure
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.catalog.valuation import bid_availability
from tasks.stages.decide.planner import Comparison, ScenarioPlanner
from tasks.stages.decide.years import Years
from tasks.stages.driver import StageDriver
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout, Variable, in_currency, label_coord
from tasks.study.decisions import Finding, SensitivityFigures


class Move(NamedTuple):
    """Factors on an input, down and up."""

    steps: tuple[float, float]
    searched_to: tuple[float, float]
    precision: float  # of the factor at which the verdict turns


MOVES = {
    "DER costs": Move((0.75, 1.25), (0.1, 10.0), 0.01),
    "wires costs": Move((0.75, 1.25), (0.1, 10.0), 0.01),
    "load": Move((0.95, 1.05), (0.8, 1.2), 0.002),
    "availability": Move((0.9, 1.1), (0.25, np.inf), 0.01),
}
PRICES, CAPITAL = ("per_kw_year", "per_mwh"), ("per_kw", "per_kwh", "fixed")
BY_STEP, BY_DIRECTION = ("input", "scenario", "step"), ("input", "scenario", "direction")
VARIABLES = {
    "factor": Variable(("input", "step"), "1", "factor on the input"),
    "searched_to": Variable(("input", "direction"), "1", "farthest factor that is tried"),
    "finding": Variable(BY_STEP, "1", "the verdict", "int8", Finding),
    "net_benefit": Variable(BY_STEP, "$", "present cost of the wires plan, less the plan's"),
    "present_cost": Variable(BY_STEP, "$", "present cost of the plan"),
    "wires_present_cost": Variable(BY_STEP, "$", "present cost of the wires plan"),
    "gap": Variable(BY_STEP, "1", "share of the plan's cost that its lower bound leaves open"),
    "der_kw": Variable(BY_STEP, "kW", "most DER that the plan holds in any year"),
    "deferral_years": Variable(BY_STEP, "1", "years by which the dearest part that is put off comes later"),
    "break_even_per_kw_year": Variable(BY_STEP, "$/kW/year", "value of the first year's deferral, for each firm kW"),
    "turns_at": Variable(BY_DIRECTION, "1", "factor at which the verdict turns; NaN if it holds"),
    "turns_to": Variable(BY_DIRECTION, "1", "the verdict beyond that factor, or at the farthest", "int8", Finding),
}


class MovedPlan:
    """The plan of one scenario in the main growth case, with one input moved by a factor."""

    def __init__(self, years: Years, scenario: str, moved: str, factor: float) -> None:
        settings = years.study.settings
        if moved == "load":
            years = years if factor == 1 else Years(_with_load(years.study, factor))
        elif moved == "wires costs":
            years = replace(years, cost_factor=factor)
        else:
            settings = _with_der(settings, *((factor, 1.0) if moved == "DER costs" else (1.0, factor)))
        self.years, self.planner = years, ScenarioPlanner(years, scenario, settings)

    @cached_property
    def comparison(self) -> Comparison | None:
        try:
            return self.planner.compare(0)
        except SolverFailure:
            return None

    @property
    def finding(self) -> Finding:
        if not self.years.scanned.solved[0].all():
            return Finding.INCOMPLETE
        if not self.years.needed[0].any():
            return Finding.NEEDS_COST if self.years.in_need[0].any() else Finding.NO_NEED
        if not self.planner.options:
            return Finding.NO_DER_COSTS
        return self.comparison.finding if self.comparison else Finding.INCOMPLETE

    def figures(self) -> dict[str, float]:
        if self.finding in (Finding.INCOMPLETE, Finding.NEEDS_COST, Finding.NO_NEED) or not self.comparison:
            return {"finding": self.finding}
        (wires, best), years, first = self.comparison, self.years, self.years.first_to_weigh(0)
        later = (wires.plan.built & ~best.plan.built).sum(axis=1)
        of_plan = {
            "net_benefit": wires.plan.cost - best.plan.cost,
            "present_cost": best.plan.cost,
            "gap": best.gap,
            "der_kw": 1e3 * best.plan.held[MW].sum(axis=0).max(),
            "deferral_years": later[np.argmax(years.yearly_cost[0] * (later > 0))],
        }
        return (of_plan if self.planner.options else {}) | {
            "finding": self.finding,
            "wires_present_cost": wires.plan.cost,
            "break_even_per_kw_year": years.deferral_value[0, first] / (1e3 * self.planner.firm(0, first).mw or np.nan),
        }


def _least_availability(settings: Settings) -> float:
    of_bids = (bid_availability(bid, settings.resources) for bid in settings.bids)
    return min([*of_bids, *(spec.availability for spec in settings.resources.values())], default=1.0)


def _with_der(settings: Settings, cost: float, availability: float) -> Settings:
    """Scale every price of the resources and the bids, and their availability as far as 1."""

    def scaled(section: object, factor: float, *keys: str, most: float = np.inf) -> dict[str, float]:
        return {key: min(factor * value, most) for key in keys if (value := getattr(section, key))}

    resources, bids = {}, []
    for name, spec in settings.resources.items():
        prices = spec.cost and spec.cost.model_copy(update=scaled(spec.cost, cost, *PRICES, *CAPITAL))
        resources[name] = spec.model_copy(update=scaled(spec, availability, "availability", most=1) | {"cost": prices})
    for bid in settings.bids:
        share = bid_availability(bid, settings.resources)
        bids.append(bid.model_copy(update=scaled(bid, cost, *PRICES) | {"availability": min(availability * share, 1)}))
    return settings.model_copy(update={"resources": resources, "bids": tuple(bids)})


def _with_load(study: Context, factor: float) -> Context:
    """Scale the load of every year. The wires are designed, or their cost is shared, again for that load."""

    @cache
    def result(stage: str) -> xr.Dataset:
        return StageDriver(moved, stage).run()[0] if stage in ("design", "mcc") else study.result(stage)

    moved = replace(study, result=result, designed=None)
    scaled = cache(lambda variant: replace(variant, load_factor=factor * variant.load_factor))
    moved.futures = {
        case: [year._replace(variant=scaled(year.variant)) for year in years] for case, years in study.futures.items()
    }
    return moved


def layout(context: Context) -> Layout:
    coords = {
        "input": label_coord("input", list(MOVES), "what is moved"),
        "scenario": label_coord("scenario", list(context.settings.scenarios), "scenario"),
        "step": label_coord("step", ["down", "base", "up"], "how it is moved"),
        "direction": label_coord("direction", ["down", "up"], "which way it is moved"),
    }
    variables = {name: variable._replace(row_by_row=True) for name, variable in VARIABLES.items()}
    return Layout(coords, in_currency(variables, context.series.study.currency), parts=len(MOVES))


def fill(context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
    """Write one input. All but the load share the study's own scans."""
    (moved, move), years = list(MOVES.items())[rows.start], Years(context)
    block = {name: values[rows.start] for name, values in plan.allocate().items()}
    if moved == "availability":
        most = 1 / _least_availability(context.settings)
        move = move._replace(steps=(move.steps[0], min(move.steps[1], most)), searched_to=(move.searched_to[0], most))
    block["factor"][:], block["searched_to"][:] = (move.steps[0], 1.0, move.steps[1]), move.searched_to
    for row, scenario in enumerate(context.settings.scenarios):
        for step, factor in enumerate(block["factor"].tolist()):
            for name, value in MovedPlan(years, scenario, moved, factor).figures().items():
                block[name][row, step] = value
        base, at_steps = block["finding"][row, 1], block["finding"][row, ::2]
        for side, (inner, beyond) in enumerate(zip(move.steps, at_steps, strict=True)):
            inner, outer = (inner, move.searched_to[side]) if beyond == base else (1.0, inner)
            beyond = MovedPlan(years, scenario, moved, outer).finding if beyond == base else beyond
            while beyond != base and abs(np.log(outer / inner)) > move.precision:
                holds = MovedPlan(years, scenario, moved, middle := float(np.sqrt(inner * outer))).finding == base
                inner, outer = (middle, outer) if holds else (inner, middle)
            block["turns_at"][row, side] = np.sqrt(inner * outer) if beyond != base else np.nan
            block["turns_to"][row, side] = beyond
    for name, values in block.items():
        out[name][rows.start] = values


def describe(context: Context, result: xr.Dataset) -> SensitivityFigures:
    return SensitivityFigures()
