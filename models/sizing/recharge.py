"""What units do in the hours that a sizing program leaves out.

The program says only how much a battery gains between two of its hours. That is spread over the hours that follow,
by how far the feeder's import then lies below its peak. The replay shows whether the network has room for it.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.resources.kinds import Inverter
from models.sizing.options import Holding

DAY = 24
EASE = 2.0  # a recharge is spread over a day, or over the hours in which the battery could gain this many times as much
LEAST_ROOM = 1e-3  # of the hour with the most import, as a share of the room in the hour with the least
HALVINGS = 12


class Gains(NamedTuple):
    """Of one battery, by run of hours that is left out. A run may pass the end of the study, which is a cycle."""

    first: IntArray
    length: IntArray
    mwh: FloatArray


def left_out(holding: Holding, gains: Gains, imported: FloatArray) -> FloatArray:
    """MW by ([real, reactive], hour of the study), for the hours that the program left out."""
    resource = holding.unit.option.resource
    output = holding.mw * resource.left_alone(len(imported))
    if isinstance(resource, Inverter) and len(gains.mwh):
        charge = _spread(gains, holding.mw * resource.most_gained, imported) / resource.efficiency
        output[0] = np.minimum(holding.mw * resource.sun - charge, holding.mw)
    return output


def _spread(gains: Gains, most: FloatArray, imported: FloatArray) -> FloatArray:
    """The MWh gained in each hour, of the `most` that could be."""
    total = np.append(0.0, np.cumsum(np.tile(most, 2)))
    eased = np.searchsorted(total, total[gains.first] + EASE * gains.mwh) - gains.first
    length = np.minimum(np.maximum(eased, DAY), gains.length)
    run, start = np.repeat(np.arange(len(length)), length), np.cumsum(length) - length
    hour = (gains.first[run] + np.arange(len(run)) - start[run]) % len(most)
    room = np.maximum.reduceat(imported[hour], start)[run] - imported[hour]
    room = np.maximum(room / np.maximum(np.maximum.reduceat(room, start), 1e-12)[run], LEAST_ROOM)

    def gained(level: FloatArray) -> FloatArray:
        return most[hour] * np.minimum(np.exp(level)[run] * room, 1.0)

    # The least level that is enough, as a logarithm. At the highest, every hour gives its most.
    low, high = np.full(len(length), -20.0), np.full(len(length), -np.log(LEAST_ROOM))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        enough = np.bincount(run, gained(middle)) >= gains.mwh
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    found = gained(high)
    found *= np.minimum(gains.mwh / np.maximum(np.bincount(run, found), 1e-300), 1.0)[run]
    return np.bincount(hour, found, len(most)).astype(float)
