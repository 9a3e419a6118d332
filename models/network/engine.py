"""The engine that needs no solver."""

from dataclasses import dataclass
from typing import Any

from models.arrays import FloatArray, IntArray
from models.network.demand import Demand
from models.network.interface import Offer, OperatingPoint, PricedHours, Purchase
from models.network.pricing import Penalties, Prices


@dataclass(frozen=True, eq=False)
class PowerFlowEngine:
    """Opt1 is the network's exact power flow, and Opt2 its adjoint. It leaves all of Opt3 to the general search."""

    network: Any
    demand: Demand

    def operate(self, hours: IntArray) -> OperatingPoint:
        return self.network.operate(self.demand, hours)

    def prices(
        self, hours: IntArray, root_price: FloatArray, penalties: Penalties, der: FloatArray | None = None
    ) -> Prices:
        return self.network.operate(self.demand, hours, der).prices(root_price, penalties)

    def procure(self, priced: PricedHours, offer: Offer) -> dict[int, Purchase | None]:
        return {}
