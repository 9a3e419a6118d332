"""What Opt2 takes and gives. The LMVs are the gradient of `cP·P0 + cQ·Q0 + Σ w·ΔI + Σ w·ΔV` by demand."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.status import NO_ANSWER, HourStatus

PARTS = ("energy", "loss", "congestion", "voltage")
NOMINAL_PRICE = np.array([1.0, 0.05])  # $/MWh and $/MVArh; stands in for a price that would reward losses


class Penalties(NamedTuple):
    """The prices that a project puts on violating the limits."""

    overload: FloatArray  # the MCC, by conductor
    squared: bool = False  # overload is measured in A²
    voltage: FloatArray | None = None  # by site, for each p.u.; None without a voltage project


@dataclass(frozen=True, eq=False)
class Prices:
    """The parts of the LMV, each ([real, reactive], site, hour), in $/MWh and $/MVArh."""

    energy: FloatArray
    loss: FloatArray
    congestion: FloatArray
    voltage: FloatArray
    status: IntArray
    solved_by: IntArray

    @cached_property
    def lmv(self) -> FloatArray:
        total = self.energy + self.loss
        total += self.congestion
        total += self.voltage
        return total

    @property
    def parts(self) -> dict[str, FloatArray]:
        return dict(zip(PARTS, (self.energy, self.loss, self.congestion, self.voltage), strict=True))


def named_parts(
    root_price: FloatArray,
    delivered: FloatArray,
    congestion: FloatArray,
    voltage: FloatArray,
    status: IntArray,
    solved_by: IntArray,
) -> Prices:
    """Build Prices from these arrays, in place. `delivered` is the price of energy with losses; `status` is Opt1's."""
    energy, blank = root_price.copy(), np.flatnonzero(status >= min(NO_ANSWER))
    energy[:, blank] = congestion[..., blank] = voltage[..., blank] = np.nan
    delivered -= energy[:, None]
    status = np.maximum(status, np.where(root_price[0] <= 0, HourStatus.NONPOSITIVE_PRICE, HourStatus.OK))
    return Prices(np.broadcast_to(energy[:, None], delivered.shape), delivered, congestion, voltage, status, solved_by)
