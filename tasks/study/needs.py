"""What each overloaded asset, and each kind of voltage violation, needs, hour by hour, and from where."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.balanced.deficiency import deficiency, voltage_deficiency
from models.balanced.model import BalancedPoint
from models.balanced.power_flow import power_flow
from models.network.costs import penalty_costs
from tasks.study.context import Context

UNDERVOLTAGE, OVERVOLTAGE = "undervoltage", "overvoltage"
USEFUL = 0.5  # a node can relieve a voltage if its kW do this share of what the best node's do


class Need(NamedTuple):
    """Arrays are by the hours in which the asset is in need. For a voltage, the asset is the worst bus."""

    kind: str
    asset: str
    name: str
    hours: IntArray  # positions in the study's time
    rating: FloatArray  # in A, or the limit in p.u.
    excess: FloatArray  # likewise
    kw: FloatArray  # negative where power must be absorbed
    kva: FloatArray
    needs_reactive: BoolArray  # no amount of real power would do
    relieving: BoolArray  # by bus

    @property
    def of_voltage(self) -> bool:
        return self.kind in (UNDERVOLTAGE, OVERVOLTAGE)


def find_needs(context: Context) -> list[Need]:
    return [*_overloads(context), *_violations(context, UNDERVOLTAGE, -1), *_violations(context, OVERVOLTAGE, 1)]


def _overloads(context: Context) -> Iterator[Need]:
    branches, watched, hours = context.case.feeder.branches, context.overloaded_branches, context.hours_of_need
    rating, excess, kw, kva, reactive = found = np.zeros((5, len(watched), len(hours)))
    relieving = np.zeros((len(watched), len(context.case.feeder.buses.label)), bool)
    for flows, rows in context.flows(hours):
        feeder = flows.feeder
        rating[:, rows], excess[:, rows] = feeder.branches.ampacity_a[watched, None], flows.overload_a[watched]
        kw[:, rows], kva[:, rows], reactive[:, rows] = deficiency(flows, watched)
        for row in np.flatnonzero(excess[:, rows].any(axis=1)).tolist():
            relieving[row] |= feeder.outline.fed_through(feeder.ends.node[watched[row]])[feeder.buses.node]
    for row, (k, over) in enumerate(zip(watched, excess > 0, strict=True)):
        if over.any():
            absorbs, own = kw[row, over] < 0, found[:, row, over]
            kind = "reverse overload" if absorbs.all() else "overload both ways" if absorbs.any() else "overload"
            label, name = str(branches.label[k]), str(branches.name[k])
            yield Need(kind, label, name, hours[over], own[0], own[1], own[2], own[3], own[4] > 0, relieving[row])


def _violations(context: Context, kind: str, sign: int) -> Iterator[Need]:
    buses, hours = context.case.feeder.buses, context.violated_hours
    limit, excess, kw, kva = np.zeros((4, len(hours)))
    worst, relieving = 0, np.zeros(len(buses.label), bool)
    for season, rows in context.in_blocks(hours):
        found = voltage_deficiency(season.case.feeder, *season.demand(hours[rows]), sign)
        if found.violation_pu[peak := found.violation_pu.argmax()] > excess.max():
            node = season.case.feeder.buses.node
            worst, relief = int(np.argmax(node == found.node[peak])), found.relief[node, peak]
            relieving = (relief > 0) & (relief >= USEFUL * relief.max())
        limit[rows], excess[rows], kw[rows], kva[rows] = found.limit_pu, found.violation_pu, found.kw, found.kva
    if (over := excess > 0).any():
        label, name = f"bus:{buses.label[worst]}", str(buses.name[worst])
        yield Need(
            kind, label, name, hours[over], limit[over], excess[over], kw[over], kva[over], kw[over] == 0, relieving
        )


def need_costs(context: Context) -> FloatArray:
    """Each need at its MCC, by hour of need: a row for each overloaded branch, and a last one for all voltages."""
    hours = context.hours_of_need
    costs = np.zeros((len(context.overloaded_branches) + 1, len(hours)))
    for season, rows in context.in_blocks(hours):
        overload, voltage = penalty_costs(
            BalancedPoint(power_flow(season.case.feeder, *season.demand(hours[rows]))), season.penalties
        )
        costs[:, rows] = np.vstack([overload[context.overloaded_branches], voltage])
    return costs


def need_by_hour(needs: list[Need], hours: int) -> FloatArray:
    """In each hour of the study, the largest of these needs in kW, with its sign."""
    largest = np.zeros(hours)
    for need in needs:
        larger = np.abs(need.kw) > np.abs(largest[need.hours])
        largest[need.hours[larger]] = need.kw[larger]
    return largest
