"""What an operating point costs, for any model of the network."""

import numpy as np

from models.arrays import FloatArray
from models.network.interface import OperatingPoint
from models.network.pricing import NOMINAL_PRICE, Penalties


def penalty_costs(point: OperatingPoint, penalties: Penalties) -> tuple[FloatArray, FloatArray]:
    """Return the cost of the overloads, by (conductor, hour), and that of the voltage violations, by hour."""
    overload = point.overload_a * (2 * point.current_a - point.overload_a if penalties.squared else 1)
    voltage = (
        np.zeros(len(point.solved)) if penalties.voltage is None else penalties.voltage @ np.abs(point.violation_pu)
    )
    return penalties.overload[:, None] * overload, voltage


def dispatch_prices(
    before: OperatingPoint, root_price: FloatArray, lmv: FloatArray, penalties: Penalties
) -> tuple[FloatArray, FloatArray]:
    """Return the root price and LMVs that choose DER in one hour. A price that would reward losses is replaced."""
    if root_price[0] > 0 and root_price[1] >= 0:
        return root_price, lmv
    return NOMINAL_PRICE, before.prices(NOMINAL_PRICE[:, None], penalties).lmv[..., 0]


def objective(root_price: FloatArray, lmv: FloatArray, der: FloatArray, after: OperatingPoint) -> float:
    """Return `cP·P0 + cQ·Q0 + Σ λ·DER` in one hour (eq. 15)."""
    return float(root_price @ after.imported[:, 0] + (lmv * der).sum())
