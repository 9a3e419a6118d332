"""A feeder's limits and its need, as the optimisation takes them."""

import numpy as np

from models.arrays import IntArray
from models.optimisation.limits import STRICT, TOLERATED, Limits, SeasonStates
from models.optimisation.need import YearNeed
from models.resources.kinds import Window
from tasks.study.context import Context


def limits_of(context: Context, by_branch: IntArray | int = STRICT, voltage: IntArray | int | None = None) -> Limits:
    """Give each branch and the voltages their part. Unless told, DER must cure every overload and a priced voltage."""
    hours, scope = np.arange(len(context.case.time)), context.scope
    seasons = tuple(
        SeasonStates(part.case.states, part.case.demand, np.where(variant.holds(hours), hours, -1))
        for variant, part in context.variants
    )
    if voltage is None:
        voltage = TOLERATED if context.voltage_cost is None else STRICT
    return Limits.of(seasons, np.where(scope.branches, by_branch, TOLERATED), np.where(scope.buses, voltage, TOLERATED))


def need_of(context: Context, limits: Limits, calendar: Window) -> YearNeed:
    case = context.case
    return YearNeed(limits, calendar, case.per_year, case.load_mw, case.connection)
