"""Assets with a rating and no model: a feeder of the branch flow model whose links have no impedance.

Bus 0 is the supply. Asset `k` is branch `k`, and feeds bus `k + 1`. Nothing is lost, and every voltage is 1 p.u.
"""

import numpy as np

from models.arrays import FloatArray, IntArray, TextArray
from models.network.assets.relief import nearest_relief
from models.network.balanced.engines.native import NativeEngine
from models.network.balanced.feeder import Ends, Feeder, Tree
from models.network.balanced.model import BalancedNetwork
from models.network.balanced.power_flow import power_flow
from models.network.demand import Demand
from models.network.interface import CURRENT_TOLERANCE_A, Offer, PricedHours, Purchase
from models.network.parts import Branches, Buses
from models.status import HourStatus, SolvedBy

AT_ITS_RATING = 1 + 1e-12  # a peak that equals its rating is no need, however the last digit is rounded


def lossless_feeder(names: TextArray, parent: IntArray, rating_mva: FloatArray, kv: FloatArray) -> Feeder:
    """Build the feeder from arrays by asset, depth first. `parent` is the asset that feeds each, or −1 for none."""
    assets, bus = len(names), np.arange(len(names) + 1)
    none, mva_per_a, idle = np.zeros(assets + 1), np.sqrt(3) * kv / 1e3, np.zeros((2, assets))
    ampacity_a, unknown = AT_ITS_RATING * rating_mva / mva_per_a, np.full(assets, np.nan)
    return Feeder(
        Tree(np.append(0, parent + 1), none, none, none + 1, none, none, none + 0.95**2, none + 1.05**2),
        Buses(bus, np.append("supply", names), bus, bus > 0),
        Branches(names, names, parent + 1, bus[1:], ampacity_a, unknown, mva_per_a),
        Ends(bus[1:], np.array([parent + 1, bus[1:]]), idle + mva_per_a**-2, idle, idle, idle),
        root_v=1.0,
    )


class AssetEngine(NativeEngine):
    def procure(self, priced: PricedHours, offer: Offer) -> dict[int, Purchase | None]:
        """Solve the hours that have a closed form."""
        feeder, demand = self.network.feeder, self.demand.at(priced.hours, self.network.size)
        before, price = power_flow(feeder, *demand), priced.lmv - priced.root_price[:, None]
        rating_mva = np.append(np.inf, feeder.branches.ampacity_a * feeder.branches.mva_per_a)
        der, optimal = nearest_relief(feeder.outline, np.array([before.P, before.Q]), rating_mva, price, offer.capacity)
        after = power_flow(feeder, *(demand - der))
        left_a = np.where(after.overload_a > 2 * CURRENT_TOLERANCE_A, after.overload_a, 0.0)
        status = np.select(
            [left_a.any(axis=0), priced.root_price[0] <= 0],
            [HourStatus.UNRELIEVED, HourStatus.NONPOSITIVE_PRICE],
            HourStatus.OK,
        )
        payment = (price * der).sum(axis=1)
        return {
            h: Purchase(der[..., h], 1.0, payment[:, h], left_a[:, h], 0.0, HourStatus(status[h]), SolvedBy.SWEEP)
            for h in np.flatnonzero(optimal).tolist()
        }


class AssetNetwork(BalancedNetwork):
    @property
    def description(self) -> str:
        kv = 1e3 * self.branches.mva_per_a[0] / np.sqrt(3)
        return f"no network model: ratings alone, with no losses and no voltages. Amps are those at {kv:.4g} kV"

    def engine(self, name: str, demand: Demand, screen: bool = True) -> AssetEngine:
        """There is nothing for a solver to find in Opt1 and Opt2, so the engine is the native one."""
        return AssetEngine(self, demand)

    def peak_a(self, demand: Demand) -> FloatArray:
        """Return each asset's peak current. With no losses it is the sum of the loads below, with no power flow."""
        P, Q = (self.outline.downstream_sum(power)[1:] for power in demand.at(slice(None), self.size))
        return np.sqrt((P * P + Q * Q).max(axis=1)) / self.branches.mva_per_a
