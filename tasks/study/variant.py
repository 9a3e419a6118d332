"""The one way to vary a study: "this feeder, changed so, in these hours"."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.interface import Network
from tasks.inputs.network.tables import Net


class Rewiring(NamedTuple):
    """Other ratings or other switching. The network has the same buses and branches as the feeder's own."""

    network: Network
    demand_node: IntArray  # where each element of the demand now is
    load_net: Callable[[], Net]


@dataclass(frozen=True, eq=False)
class Variant:
    """A season is a rewiring in its hours, a later year has more load, and a built part adds ampacity.

    `Case.varied` and `Context.varied` apply one, and may be called again on what they return.
    """

    name: str = ""
    hours: BoolArray | None = None  # by hour of the study; None for all of them
    rewired: Rewiring | None = None
    load_factor: float = 1.0  # generation and storage stay as they are
    size: FloatArray | None = None  # by element of the demand, against its nameplate: a year of a forecast
    added_a: FloatArray | None = None  # by branch

    def holds(self, hours: IntArray) -> BoolArray:
        return np.ones(len(hours), bool) if self.hours is None else self.hours[hours]


AS_GIVEN = Variant()
