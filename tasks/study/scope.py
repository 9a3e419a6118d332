"""Which branches and buses can have a need: all of them, or only those of the primary system."""

from typing import Any, NamedTuple

import numpy as np

from models.arrays import BoolArray, IntArray
from models.network.interface import Extremes, Network, OperatingPoint
from models.network.parts import Members
from models.status import HourStatus
from tasks.inputs.network.tables import bus_kv
from tasks.study.case import Case

SERVICE_KV = 1.0  # a transformer to less than this is a service transformer


class Scope(NamedTuple):
    """Each array is true for what is in scope. The rest is still solved, but its violations are no needs."""

    branches: BoolArray
    buses: BoolArray

    @property
    def is_whole(self) -> bool:
        return bool(self.branches.all() and self.buses.all())


def scope_of(case: Case, setting: str) -> Scope:
    """`primary` leaves out each service transformer and all that lies behind it, at whatever voltage."""
    buses, branches, outline = case.network.buses, case.network.branches, case.network.outline
    if setting == "all" or case.figures.no_network:
        return Scope(np.ones(len(branches.label), bool), np.ones(len(buses.label), bool))
    low = bus_kv(case.net, buses.label) < SERVICE_KV
    behind = np.isin(np.arange(outline.size), buses.node[low])
    for node, parent in enumerate(outline.parent.tolist()[1:], 1):
        behind[node] |= behind[parent]
    secondary = buses.label[behind[buses.node]]
    touches = np.isin(branches.from_bus, secondary) | np.isin(branches.to_bus, secondary)
    return Scope(~touches, ~behind[buses.node])


def extremes_in_scope(network: Network, scope: Scope, point: OperatingPoint) -> tuple[Extremes, IntArray]:
    """Return the extremes and the status of each hour, over the branches and buses in scope alone."""
    if scope.is_whole:
        return point.extremes, point.status
    sites, watched = scope.buses[network.sites.owner], np.flatnonzero(scope.branches[network.conductors.owner])
    voltage_pu, violation_pu = point.voltage_pu[sites], point.violation_pu[sites]
    loading = point.current_a[watched] / point.rating_a[watched]
    ever = (loading > 1).any(axis=1)
    over = loading[ever] > 1
    exporting = over & (point.carried(watched[ever])[0] < 0) if ever.any() else over
    counts = [flagged_branches(network.conductors, watched[ever], flags)[1].sum(axis=0) for flags in (over, exporting)]
    lowest, highest = (pick.reduce(voltage_pu, initial=np.nan) for pick in (np.fmin, np.fmax))
    under, above = 0.0 - np.fmin.reduce(violation_pu, initial=0.0), np.fmax.reduce(violation_pu, initial=0.0)
    hourly = [lowest, highest, under, above, np.fmax.reduce(loading, initial=0.0), *counts]
    codes: list[Any] = [point.status, HourStatus.OVERVOLTAGE, HourStatus.UNDERVOLTAGE, HourStatus.REVERSE_FLOW]
    status = np.select([~point.solved, above > 0, under > 0, counts[1] > 0], codes, HourStatus.OK)
    return Extremes(*np.where(point.solved, hourly, np.nan)), status


def flagged_branches(conductors: Members, chosen: IntArray, flags: BoolArray) -> tuple[IntArray, BoolArray]:
    """Return the branches of the chosen conductors, and by (branch, hour) whether any of its conductors is flagged."""
    branches, first = np.unique(conductors.owner[chosen], return_index=True)
    return branches, np.logical_or.reduceat(flags, first)
