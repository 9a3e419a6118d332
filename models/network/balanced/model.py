"""The branch flow model behind the network interface. Inside it arrays are by node, and outside by bus."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.balanced.engines.native import NativeEngine
from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import Flows, power_flow
from models.network.demand import Demand
from models.network.forwarding import forwarded
from models.network.interface import Controls, OperatingPoint
from models.network.parts import Members


@dataclass(frozen=True, eq=False)
class BalancedNetwork:
    feeder: Feeder

    controls = Controls()
    buses = forwarded("feeder.buses")
    branches = forwarded("feeder.branches")
    outline = forwarded("feeder.outline")
    size = forwarded("feeder.size")

    @property
    def description(self) -> str:
        return "balanced and radial, with constant-power loads"

    @cached_property
    def sites(self) -> Members:
        return Members.one_each(len(self.buses.label))

    @cached_property
    def conductors(self) -> Members:
        return Members.one_each(len(self.branches.label))

    @cached_property
    def voltage_limits_pu(self) -> FloatArray:
        return self.feeder.limits_pu[:, self.buses.node]

    @property
    def root_voltage_pu(self) -> float | None:
        return None if self.feeder.root_v is None else self.feeder.root_v**0.5

    def operate(
        self,
        demand: Demand,
        hours: IntArray,
        der: FloatArray | None = None,
        root_voltage_pu: FloatArray | None = None,
        held: FloatArray | None = None,
        *,
        near: OperatingPoint | None = None,
        tolerance_pu: float = 0.0,
    ) -> Flows:
        root_pu = root_voltage_pu if held is None else held[0]
        p, q = demand.less(der, self.buses.node, hours, self.size)
        return power_flow(self.feeder, p, q, None if root_pu is None else root_pu**2)

    def engine(self, name: str, demand: Demand, screen: bool = True) -> NativeEngine:
        if name == "native":
            return NativeEngine(self, demand)
        from models.network.balanced.engines.pyomo_engine import PyomoEngine  # Pyomo takes a second to import

        return PyomoEngine(self, demand, name, screen)

    def site_shares(self, demand: Demand) -> sparse.csr_array:
        """Where closed switches join several buses, the first of them takes the whole demand."""
        order, count = np.argsort(self.buses.node, kind="stable"), len(demand.node)
        site = order[np.searchsorted(self.buses.node[order], demand.node)]
        return sparse.csr_array((np.ones(count), (site, np.arange(count))), (len(self.sites), count))

    def downstream(self, conductor: int) -> BoolArray:
        return self.outline.fed_through(self.outline.branch_node[conductor])[self.buses.node]

    def rated(self, ampacity_a: FloatArray) -> Self:
        """Return the network with these ratings, by branch."""
        return replace(self, feeder=replace(self.feeder, branches=self.branches._replace(ampacity_a=ampacity_a)))

    def uprated(self, added_a: FloatArray) -> Self:
        return self.rated(self.branches.ampacity_a + added_a)
