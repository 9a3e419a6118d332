"""What putting off an investment is worth, as utilities file it. Payments fall at the start of a year."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray


class Rates(NamedTuple):
    discount: float
    inflation: float = 0.0

    @property
    def ratio(self) -> float:
        """`q`: the present value of a payment a year from now, at today's prices."""
        return (1 + self.inflation) / (1 + self.discount)

    def carrying_charge(self, life_years: float) -> float:
        """RECC: the share of its cost that an asset is worth in its first year, if that rises with inflation."""
        q = self.ratio
        return 1 / life_years if abs(q - 1) < 1e-12 else (1 - q) / (1 - q**life_years)

    def inflated(self, years: int) -> FloatArray:
        """By year from 0: its prices, against those of year 0."""
        return (1 + self.inflation) ** np.arange(years, dtype=float)

    def net_benefit(self, saving: FloatArray) -> FloatArray:
        """By year from 0: the present value of the savings through that year."""
        return np.cumsum(saving / (1 + self.discount) ** np.arange(len(saving)))


def deferral_share(rates: Rates, life_years: float, revenue_requirement: float, om_share: float) -> float:
    """What one year's delay of a project is worth, as a share of its cost."""
    return revenue_requirement * rates.carrying_charge(life_years) + om_share
