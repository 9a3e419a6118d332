"""For how many years DER can put off a project, and what that saves."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray


class YearOutcome(IntEnum):
    UNSOLVED = 0
    NO_NEED = 1
    DER_IS_CHEAPER = 2
    WIRES_ARE_CHEAPER = 3
    DER_FALLS_SHORT = 4
    NEEDS_COST = 5
    INCOMPLETE = 6


class Deferral(NamedTuple):
    """Years are counted from 0, the year of the study."""

    first_need: int | None
    last_deferred: int | None
    net_present_saving: float


def deferral(outcome: IntArray, saving: FloatArray, discount_rate: float) -> Deferral:
    """Deferral ends for good in the first year in which it does not pay or does not work: the wires are then built."""
    needed = np.flatnonzero(outcome != YearOutcome.NO_NEED)
    ends = np.flatnonzero(outcome > YearOutcome.DER_IS_CHEAPER)
    deferred = needed[needed < (ends[0] if len(ends) else len(outcome))]
    return Deferral(
        int(needed[0]) if len(needed) else None,
        int(deferred[-1]) if len(deferred) else None,
        float((saving[deferred] / (1 + discount_rate) ** deferred).sum()),
    )
