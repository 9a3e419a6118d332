"""Sizing the chosen units for good: pools are cut to their best buses, and what falls short is reinforced."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.resources.kinds import Inverter, ManagedCharging
from models.sizing.all_hours import REINFORCEMENTS, Settled, in_closed_window, in_open_window, reinforcements
from models.sizing.candidates import distinct, trimmed
from models.sizing.options import Plan, Problem, Unit
from models.sizing.spells import spell_by_spell

TOO_TIGHT = 1.1  # a pool that costs this much more once it is trimmed is tried with more buses


def settle(problem: Problem, chosen: Plan, widening: int, reserves: Sequence[Unit] = ()) -> Settled:
    """`widening` multiplies the hours in which the units may recharge. `reserves` join those that fall short."""
    problem, built = replace(problem, parts=chosen.built), frozenset(part.label for part in chosen.built)
    has_pool = any(len(one.unit.buses) > 1 and not one.unit.least_mw for one in chosen.holdings)
    tighter = () if not has_pool else (1.15,) if problem.need.is_scattered else (1.0, 1.15, 1.6)
    cleared, limit = list[Settled](), np.inf if problem.need.is_scattered else TOO_TIGHT * chosen.cost
    joined = list[Unit]()
    for spare in (*tighter, *[np.inf] * (1 + REINFORCEMENTS)):
        units = distinct([*trimmed(problem, chosen, spare), *joined])
        if not (found := _on_all_hours(problem, units, built, widening, reserves)).plan.shortfall:
            cleared.append(found)
            if found.plan.cost <= limit:
                break
        untrimmed = np.isinf(spare)
        if untrimmed or problem.need.is_scattered:
            joined += (new := reinforcements(units, reserves, found))
            if untrimmed and not new:
                break
    return min(cleared, key=lambda one: one.plan.cost, default=found)


def _on_all_hours(
    problem: Problem, units: list[Unit], built: frozenset[str], widening: int, reserves: Sequence[Unit]
) -> Settled:
    if widening == 1 and (
        found := in_open_window(problem, units, built) or spell_by_spell(problem, units, built, reserves)
    ):
        return found
    return in_closed_window(problem, units, built, widening, earlier=widening > 1 or any(map(_prepares, units)))


def _prepares(unit: Unit) -> bool:
    resource = unit.option.resource
    return isinstance(resource, ManagedCharging) or (isinstance(resource, Inverter) and not resource.grid_charging)
