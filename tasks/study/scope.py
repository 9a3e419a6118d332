"""Which branches and buses can have a need: all of them, or only those of the primary system."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray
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
