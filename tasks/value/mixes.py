"""Partial upgrades: all DER, all wires, and the cheapest mix of the two."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from models.arrays import FloatArray
from models.mixes import MOST_TRIES, Built, Trial, cheapest_mix
from tasks.catalog.wires import Project
from tasks.context import Context, Findings
from tasks.cubes import Arrays, Variable, label_coord
from tasks.mcc import listed_upgrades
from tasks.needs import find_needs, need_costs
from tasks.value.what_if import VOLTAGE, Totals, purchases, stored_totals

OPTIONS = ("all DER", "cheapest mix", "all wires")
# DER that clears a need is paid at least that need at its MCC, as currents are convex. This share of it is taken
# for certain, which leaves room for the relief that a higher root voltage gives for nothing.
FLOOR = 0.9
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


class Part(NamedTuple):
    label: str
    cures: list[int]  # positions of branches, or VOLTAGE
    annual_cost: float


def parts(context: Context) -> list[Part]:
    """Each upgrade, the voltage project, and each line's share of `project.cost` unless that cannot be divided."""
    stored, settings = context.result("mcc"), context.settings
    if not stored.added_ampacity_a.to_numpy().all():  # some need has no cost, so no mix has a whole one
        return []
    project = settings.project or Project()
    costs = dict(
        zip(context.overloaded_branches.tolist(), settings.annual_share * stored.allocated_cost.to_numpy(), strict=True)
    )
    shared = [] if project.divisible else [k for k in costs if k not in listed_upgrades(context.case, project)]
    found = [
        Part(str(context.case.feeder.branches.label[k]), [k], cost) for k, cost in costs.items() if k not in shared
    ]
    if shared:
        found.append(Part("project", shared, sum(costs[k] for k in shared)))
    if len(context.violated_hours):
        found.append(Part("voltage", [VOLTAGE], settings.annual_share * (settings.voltage_cost or 0.0)))
    return found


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


class Trials:
    """The DER that one scenario needs once some parts are built. Building raises ratings, and nothing else."""

    def __init__(self, context: Context, scenario: str) -> None:
        self.context, self.scenario, self.parts = context, scenario, parts(context)
        self.needs = {need.asset: need for need in find_needs(context) if not need.of_voltage}
        hourly = FLOOR * need_costs(context) / context.case.years
        row = {k: position for position, k in enumerate([*context.overloaded_branches.tolist(), VOLTAGE])}
        self.floor: FloatArray = np.array([hourly[[row[k] for k in part.cures]].sum(axis=0) for part in self.parts])
        self.totals = {frozenset[int](): stored_totals(context, scenario)}

    def __call__(self, built: Built, ceiling: float) -> Trial:
        total = self.totals.get(built) or self._solve(built, ceiling)
        if total is None:
            return Trial(np.inf)
        short = frozenset(number for number, part in enumerate(self.parts) if total.left.intersection(part.cures))
        return Trial(np.inf if total.hours_unrelieved or total.hours_unsolved else total.cost, short)

    def _solve(self, built: Built, ceiling: float) -> Totals | None:
        """The worst hours go first, so that a mix that cannot win is soon given up."""
        study, branches = self.context, self.context.case.feeder.branches
        cured, added_a = {k for part in built for k in self.parts[part].cures}, np.zeros(len(branches.label))
        in_need = np.isin(study.hours_of_need, study.violated_hours) & (VOLTAGE not in cured)
        for k, amps in zip(study.overloaded_branches, study.result("mcc").added_ampacity_a.to_numpy(), strict=True):
            added_a[k] = (amps + 1e-6) * (k in cured)
            if need := self.needs.get(branches.label[k]):
                in_need |= np.isin(study.hours_of_need, need.hours[need.excess > added_a[k]])
        settings = study.settings
        if VOLTAGE in cured and settings.project:
            settings = settings.model_copy(
                update={"project": settings.project.model_copy(update={"voltage_cost": None})}
            )
        context = replace(study, case=study.case.uprated(added_a), settings=settings)
        floor = np.delete(self.floor, list(built), axis=0).sum(axis=0)[in_need]
        order, total, to_come = np.argsort(-floor, kind="stable"), Totals(), floor.sum()
        for row, hour, bought in purchases(context, study.hours_of_need[in_need][order], self.scenario):
            total.add(hour, bought, study.case.years)
            to_come -= floor[order[row]]
            if total.hours_unrelieved or total.hours_unsolved:
                break
            if total.cost + to_come > ceiling:
                return None
        self.totals[built] = total
        return total


def _fill(context: Context, row: int, scenario: str, out: Arrays) -> None:
    trials = Trials(context, scenario)
    cost = np.array([part.annual_cost for part in trials.parts])
    best, complete = cheapest_mix(cost, trials.floor.sum(axis=1), trials)
    everything = frozenset(range(len(cost)))
    options = [frozenset[int](), everything if best is None else best, everything]
    built = np.array([np.isin(np.arange(len(cost)), list(option)) for option in options])
    der_cost = np.array([trials(option, np.inf).der_cost for option in options])
    peak_kw = np.array([trials.totals[option].peak_kw for option in options])
    out["mix_built"][row], out["mix_wires_cost"][row], out["mix_search_complete"][row] = built, built @ cost, complete
    out["mix_der_cost"][row], out["mix_der_kw"][row] = np.where(np.isfinite(der_cost), [der_cost, peak_kw], np.nan)


def describe(context: Context, value: xr.Dataset, found: Findings) -> None:
    found.figures["cheapest_mix"] = {}
    mixes = value[list(VARIABLES)].load()
    for name in context.settings.scenarios:
        best = mixes.sel(scenario=name, option=OPTIONS[1])
        if np.isfinite(cost := float(best.mix_wires_cost + best.mix_der_cost)):
            built = best.part.to_numpy()[best.mix_built.to_numpy() > 0].tolist()
            found.figures["cheapest_mix"][name] = {"cost": cost, "built": built}
        if not best.mix_search_complete:
            found.warnings.append(
                f"In scenario {name}, the search for partial upgrades stopped after {MOST_TRIES} mixes, so a "
                "cheaper one may exist. Set `project.divisible: false` if the lines cannot be built one by one."
            )
