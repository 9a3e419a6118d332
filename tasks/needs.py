"""What each overloaded asset needs, hour by hour, and from where."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.deficiency import deficiency
from models.power_flow import power_flow
from tasks.context import Context


class Need(NamedTuple):
    """Arrays are by the hours in which the asset is in need."""

    asset: str
    name: str
    hours: IntArray  # positions in the study's time
    rating: FloatArray
    excess: FloatArray
    kw: FloatArray  # negative where power must be absorbed
    kva: FloatArray
    needs_reactive: BoolArray  # no amount of real power would do
    relieving: BoolArray  # by bus


def find_needs(context: Context) -> list[Need]:
    case, watched, hours = context.case, context.overloaded_branches, context.hours_of_need
    rating, excess, kw, kva, reactive = np.zeros((5, len(watched), len(hours)))
    relieving = np.zeros((len(watched), len(case.feeder.buses.label)), bool)
    for part, rows in context.in_blocks(hours):
        feeder = part.case.feeder
        flows = power_flow(feeder, *part.demand(hours[rows]))
        rating[:, rows], excess[:, rows] = feeder.branches.ampacity_a[watched, None], flows.overload_a[watched]
        kw[:, rows], kva[:, rows], reactive[:, rows] = deficiency(flows, watched)
        for row in np.flatnonzero(excess[:, rows].any(axis=1)):
            relieving[row] |= feeder.fed_through(feeder.ends.node[watched[row]])[feeder.buses.node]
    branches = case.feeder.branches
    return [
        Need(
            str(branches.label[k]),
            str(branches.name[k]),
            hours[over],
            rating[row, over],
            excess[row, over],
            kw[row, over],
            kva[row, over],
            reactive[row, over] > 0,
            relieving[row],
        )
        for row, (k, over) in enumerate(zip(watched, excess > 0, strict=True))
        if over.any()
    ]


def need_by_hour(needs: list[Need], hours: int) -> FloatArray:
    """In each hour of the study, the largest of these needs in kW, with its sign."""
    largest = np.zeros(hours)
    for need in needs:
        larger = np.abs(need.kw) > np.abs(largest[need.hours])
        largest[need.hours[larger]] = need.kw[larger]
    return largest
