"""The parts of a project, and the DER that is still needed once some are built."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray
from models.network.leeway import FAINT
from models.planning.mixes import Built, Trial
from models.status import HourStatus
from tasks.inputs.catalog.wires import Project
from tasks.stages.mcc import costed_alone
from tasks.stages.procure import stored_der
from tasks.stages.value.what_if import VOLTAGE, Totals, purchases, stored_totals
from tasks.study.context import Context
from tasks.study.needs import find_needs, need_costs
from tasks.study.variant import Variant

# DER that clears a need is paid at least that need at its MCC, as currents are convex. This share of it is taken
# for certain, which leaves room for the relief that a higher root voltage gives for nothing.
FLOOR = 0.9
CLEAR_OF_LIMIT_A = 0.1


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
    shared = [] if project.divisible else [k for k in costs if k not in costed_alone(context.case, project)]
    found = [Part(str(context.network.branches.label[k]), [k], cost) for k, cost in costs.items() if k not in shared]
    if shared:
        found.append(Part("project", shared, sum(costs[k] for k in shared)))
    if len(context.violated_hours):
        found.append(Part("voltage", [VOLTAGE], settings.annual_share * (settings.voltage_cost or 0.0)))
    return found


def built_amps(context: Context, spare: float = FAINT) -> FloatArray:
    """By branch. A part with no listed size adds its peak overload, and room for what DER elsewhere does."""
    stored, own = context.result("mcc"), context.overloaded_branches
    added_a, rating_a = stored.added_ampacity_a.to_numpy(), context.network.branches.ampacity_a
    unlisted = added_a == stored.max_overload_a.to_numpy()
    room_a = spare * (added_a + np.nan_to_num(rating_a[own], posinf=0.0)) * unlisted
    return np.bincount(own, added_a + room_a + 1e-6, len(rating_a)).astype(float)


class Trials:
    """The DER that one scenario needs once some parts are built. Building raises ratings, and nothing else."""

    def __init__(self, context: Context, scenario: str) -> None:
        self.context, self.scenario, self.parts = context, scenario, parts(context)
        self.needs = [need for need in find_needs(context) if not need.of_voltage]
        hourly = FLOOR * need_costs(context) * context.case.per_year[context.hours_of_need]
        row = {k: position for position, k in enumerate([*context.overloaded_branches.tolist(), VOLTAGE])}
        self.floor: FloatArray = np.array([hourly[[row[k] for k in part.cures]].sum(axis=0) for part in self.parts])
        self.totals, self._hours = {frozenset[int](): stored_totals(context, scenario)}, 0
        # Only by phase do loads draw more as DER raises their voltage. The balanced payments are the paper's.
        self._built_a = built_amps(context, FAINT * (context.network.sites.phase is not None))

    def __call__(self, built: Built, ceiling: float) -> Trial:
        self._hours = 0
        total = self.totals.get(built) or self._solve(built, ceiling)
        if total is None:
            return Trial(np.inf, hours=self._hours)
        short = frozenset(number for number, part in enumerate(self.parts) if total.left.intersection(part.cures))
        return Trial(np.inf if total.hours_unrelieved or total.hours_unsolved else total.cost, short, self._hours)

    def _solve(self, built: Built, ceiling: float) -> Totals | None:
        """The worst hours go first, so that a mix that cannot win is soon given up."""
        study, cured = self.context, {k for part in built for k in self.parts[part].cures}
        added_a = self._built_a * np.isin(np.arange(len(self._built_a)), list(cured))
        in_need = np.isin(study.hours_of_need, study.violated_hours) & (VOLTAGE not in cured)
        for need in self.needs:
            left = need.excess > added_a[study.network.conductors.owner[need.member]]
            in_need |= np.isin(study.hours_of_need, need.hours[left])
        context = study.varied(Variant(added_a=added_a, voltage_cured=VOLTAGE in cured))
        same = in_need & self._unaffected(cured)
        in_need &= ~same
        floor = np.delete(self.floor, list(built), axis=0).sum(axis=0)[in_need]
        order, total, to_come = np.argsort(-floor, kind="stable"), self._stored(same), floor.sum()
        hours = study.hours_of_need[in_need][order]
        for row, bought in purchases(context, hours, self.scenario):
            total.add(study, hours[row], bought)
            self._hours += 1
            to_come -= floor[order[row]]
            if total.hours_unrelieved or total.hours_unsolved:
                break
            if total.cost + to_come > ceiling:
                return None
        self.totals[built] = total
        return total

    def _unaffected(self, cured: set[int]) -> BoolArray:
        """By hour of need: neither with its stored DER nor without it is a built branch at its limit."""
        study, stored = self.context, self.context.result("procure").sel(scenario=self.scenario)
        same = stored.status.to_numpy() == HourStatus.OK
        if VOLTAGE in cured:
            return np.zeros_like(same)
        rows, built = np.flatnonzero(same), study.network.conductors.of_owners(np.array(sorted(cured)))[1]
        for part, own in study.in_blocks(study.hours_of_need[rows]):
            hours, bought = study.hours_of_need[rows[own]], stored.isel(time=rows[own])
            after = part.case.operate(hours, stored_der(study, bought), bought.root_voltage_pu.to_numpy())
            passed = [one.current_a[built] - one.rating_a[built] for one in (part.case.operate(hours), after)]
            same[rows[own]] = (np.maximum(*passed) < -CLEAR_OF_LIMIT_A).all(axis=0)
        return same

    def _stored(self, hours: BoolArray) -> Totals:
        stored = self.context.result("procure").sel(scenario=self.scenario)
        per_year = self.context.case.per_year[self.context.hours_of_need[hours]]
        kw, cost = stored.gross_der_kw.to_numpy()[hours], (stored.p_cost + stored.q_cost).to_numpy()[hours]
        return Totals(kw.max(initial=0.0), float(kw @ per_year) / 1e3, float(cost @ per_year))
