"""The investment model: which parts of the wires are built when, and which DER is bought when.

    min  Σ_t q^t · Σ_p D_p · built[p,t]  +  Σ_t Σ_u q^t · K_u · bought[u,t]  +  Σ_t energy[t]

A signed bid is a purchase whose life is its term. The hourly operation, which ties `energy` and the limits to
`held` and `built`, is added to the compiled model as matrices.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from models.arrays import IntArray
from models.optimisation.problem import MW, MWH, SITES, DerUnit, Problem
from models.optimisation.sizing import Investment
from models.solvers.linear import LinearProgram
from models.solvers.pyomo_program import PyomoProgram

LARGEST_SITE = 100.0  # times the need, where a site has a cost of its own


def investment_model(problem: Problem, units: Sequence[DerUnit]) -> Any:
    model = pyo.ConcreteModel()
    model.units, model.periods = pyo.RangeSet(0, len(units) - 1), pyo.RangeSet(0, len(problem.needs) - 1)
    is_in_play = (problem.wires > 0) | (problem.built[0] != problem.built[1])
    model.parts = pyo.Set(initialize=np.flatnonzero(is_in_play.any(axis=1)).tolist())
    model.sizes = pyo.Set(dimen=2, initialize=[(size, u) for u, unit in enumerate(units) for size in _sizes(unit)])
    model.built = pyo.Var(model.parts, model.periods, domain=pyo.Binary)
    model.bought = pyo.Var(model.sizes, model.periods, domain=lambda _, size, *at: _DOMAINS[size])
    model.held = pyo.Var(model.sizes, model.periods, domain=pyo.NonNegativeReals)
    model.energy = pyo.Var(model.periods, domain=pyo.NonNegativeReals)
    for add in (
        present_cost,
        wires_stay,
        purchases_serve_their_life,
        storage_hours,
        sites_and_contracts,
        shared_choices,
    ):
        add(model, problem, units)
    return model


_DOMAINS = {MW: pyo.NonNegativeReals, MWH: pyo.NonNegativeReals, SITES: pyo.NonNegativeIntegers}


def _sizes(unit: DerUnit) -> list[int]:
    return [MW] + [MWH] * bool(unit.option.hours[1]) + [SITES] * unit.option.counts_sites


def present_cost(model: Any, problem: Problem, units: Sequence[DerUnit]) -> None:
    D = (problem.wires * problem.discounting() / problem.money).tolist()
    K = [(unit.price_share * problem.purchase_prices(unit.option) / problem.money).tolist() for unit in units]
    model.present_cost = pyo.Objective(
        expr=pyo.quicksum(D[p][t] * model.built[p, t] for p, t in model.built)
        + pyo.quicksum(K[u][size][t] * model.bought[size, u, t] for size, u, t in model.bought)
        + pyo.quicksum(model.energy.values())
    )


def wires_stay(model: Any, problem: Problem, units: Sequence[DerUnit]) -> None:
    """A part cannot serve before its lead time, and once built it stays."""
    model.wires_stay = pyo.ConstraintList()
    for p, t in model.built:
        model.built[p, t].bounds = problem.built[:, p, t].astype(int).tolist()
        if problem.year[t]:
            model.wires_stay.add(model.built[p, t] >= model.built[p, t - 1])


def purchases_serve_their_life(model: Any, problem: Problem, units: Sequence[DerUnit]) -> None:
    model.in_service = pyo.ConstraintList()
    for size, u in model.sizes:
        for t, serving in enumerate(problem.serving(option := units[u].option)):
            vintages = (model.bought[size, u, earlier] for earlier in np.flatnonzero(serving).tolist())
            model.in_service.add(model.held[size, u, t] == pyo.quicksum(vintages))
            if problem.year[t] < option.first_year:
                model.bought[size, u, t].ub = 0


def storage_hours(model: Any, problem: Problem, units: Sequence[DerUnit]) -> None:
    model.storage_hours = pyo.ConstraintList()
    for (u, unit), t in product(enumerate(units), model.periods):
        if (MWH, u) in model.sizes:
            mw, mwh, (least, most) = model.held[MW, u, t], model.held[MWH, u, t], unit.option.hours
            model.storage_hours.add(mwh == least * mw if least == most else mwh >= least * mw)
            if least < most:
                model.storage_hours.add(mwh <= most * mw)


def sites_and_contracts(model: Any, problem: Problem, units: Sequence[DerUnit]) -> None:
    """Equipment needs a site that is paid for. Each contract of a bid has a size within its range."""
    model.sites = pyo.ConstraintList()
    for u, unit in enumerate(units):
        if (SITES, u) not in model.sizes:
            continue
        option, most = unit.option, float(problem.most_mw(unit.option, unit.buses).max())
        least_price, serving = [1.0, option.hours[0], 0.0] @ problem.purchase_prices(option), problem.serving(option)
        for t in model.periods:
            if option.is_bid:
                model.bought[SITES, u, t].ub = int(problem.year[t] >= option.first_year)
                model.sites.add(model.bought[MW, u, t] <= most * model.bought[SITES, u, t])
                model.sites.add(model.bought[MW, u, t] >= option.least_mw * model.bought[SITES, u, t])
            else:
                model.held[SITES, u, t].ub = len(unit.buses)
                affordable = problem.ceiling / max(least_price[serving[t]].min(), 1e-9)
                largest = min(most, LARGEST_SITE * problem.scale_mw / option.dependable, affordable)
                model.sites.add(model.held[MW, u, t] <= largest * model.held[SITES, u, t])


def shared_choices(model: Any, problem: Problem, units: Sequence[DerUnit]) -> None:
    """What is bought or ordered before the growth case is known is the same in every case."""
    model.shared = pyo.ConstraintList()
    for t in range(problem.years, len(problem.needs)):
        year = int(problem.year[t])
        for size, u in model.sizes if year < problem.known else ():
            model.shared.add(model.bought[size, u, t] == model.bought[size, u, year])
        for p in model.parts:
            if problem.ordered_blind is not None and year < problem.ordered_blind[p]:
                model.shared.add(model.built[p, t] == model.built[p, year])


class CompiledInvestment:
    """The model as matrices, which can be copied into any number of programs."""

    def __init__(self, problem: Problem, units: Sequence[DerUnit]) -> None:
        model, periods = investment_model(problem, units), len(problem.needs)
        self.program = program = PyomoProgram(model)
        zero, one = program.variables(2, np.arange(2.0), np.arange(2.0))

        def columns(variable: Any, *shape: int, otherwise: IntArray = zero) -> IntArray:
            numbers = np.full(shape, otherwise)
            for index, column in zip(variable, program.columns(list(variable.values())), strict=True):
                numbers[index] = column
            return numbers

        self.columns = Investment(
            columns(model.bought, 3, len(units), periods),
            columns(model.held, 3, len(units), periods),
            columns(model.built, len(problem.wires), periods, otherwise=np.where(problem.built[0], one, zero)),
            columns(model.energy, periods),
            program.columns([variable for variable in program.pyomo_variables if variable.is_integer()]),
        )

    def __call__(self) -> tuple[LinearProgram, Investment]:
        return self.program.copy(), self.columns
