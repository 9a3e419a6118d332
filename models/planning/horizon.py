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
    UPGRADE_TOO_SMALL = 7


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


def at_first_rate(outcome: IntArray, kw: FloatArray, payment: FloatArray, wires: FloatArray) -> IntArray:
    """The outcomes if no later kW is to be had for less than the first year of need paid.

    One cost that is spread over ever more kW pays less for each, and would go on deferring the project for ever.
    """
    pays = outcome == YearOutcome.DER_IS_CHEAPER
    if not len(first := np.flatnonzero(pays & (kw > 0))):
        return outcome
    return np.where(pays & (kw * payment[first[0]] / kw[first[0]] > wires), YearOutcome.WIRES_ARE_CHEAPER, outcome)
