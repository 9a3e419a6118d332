"""Operating resources of given sizes together for the least overload, as a utility would call on them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from models.arrays import FloatArray
from models.network.interface import Offer
from models.optimisation.cuts import first_cuts
from models.optimisation.days import RepresentativeDays
from models.optimisation.dispatch import EFFORT, PeriodInput
from models.optimisation.need import YearNeed
from models.optimisation.problem import MW, DerUnit, Problem
from models.optimisation.sizing import Sizing, for_one_year


def least_overload(need: YearNeed, units: Sequence[DerUnit], mw: FloatArray) -> FloatArray:
    """Return MW by (unit, [real, reactive], hour of the need's calendar). PV runs unless a limit curtails it."""
    hours, nothing = need.calendar.hours, np.empty(0, bool)
    offer = Offer(np.full((2, need.load_mw.shape[0]), np.inf), absorbs=True, free_reactive=True)
    problem = Problem((need,), tuple(unit.option for unit in units), offer, np.zeros((0, 1)), np.zeros((2, 0, 1), bool))
    stage = PeriodInput(
        RepresentativeDays(need, hours),
        nothing,
        partial(first_cuts, need.limits, need.hours, need.violations, nothing, False),
    )
    sizing = Sizing(problem, units, for_one_year(problem, units), {0: stage}, elastic=True)
    sizing.fix(sizing.columns.held[MW], mw)
    for operation in sizing.dispatches[0].operations.values():
        sizing.program.set_cost(operation.sunlit, -3 * EFFORT)
    sizing.hold_limits()
    return sizing.dispatches[0].output
