"""Spreading energy over the hours that a program leaves out, such as a battery's recharge between two needs."""

import numpy as np

from models.arrays import FloatArray, IntArray

DAY = 24
EASE = 2.0  # the energy is spread over a day, or over the hours that could take this many times as much
LEAST_ROOM = 1e-3  # of the hour with the most stress, as a share of the room in the hour with the least
HALVINGS = 12


def spread(mwh: FloatArray, first: IntArray, length: IntArray, most: FloatArray, stress: FloatArray) -> FloatArray:
    """Return MWh by hour, of the `most` that each hour can take, and more where the `stress` is lower.

    Each amount has a run of hours, which may pass the end of the study, as that is a cycle.
    """
    if not (wanted := (mwh > 1e-9) & (length > 0)).any():
        return np.zeros(len(most))
    mwh, first, total = mwh[wanted], first[wanted], np.append(0.0, np.cumsum(np.tile(most, 2)))
    length = np.minimum(np.maximum(np.searchsorted(total, total[first] + EASE * mwh) - first, DAY), length[wanted])
    run, start = np.repeat(np.arange(len(length)), length), np.cumsum(length) - length
    hour = (first[run] + np.arange(len(run)) - start[run]) % len(most)
    room = np.maximum.reduceat(stress[hour], start)[run] - stress[hour]
    room = np.maximum(room / np.maximum(np.maximum.reduceat(room, start), 1e-12)[run], LEAST_ROOM)

    def taken(level: FloatArray) -> FloatArray:
        return most[hour] * np.minimum(np.exp(level)[run] * room, 1.0)

    # The least level that is enough, as a logarithm. At the highest, every hour takes its most.
    low, high = np.full(len(length), -20.0), np.full(len(length), -np.log(LEAST_ROOM))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        enough = np.bincount(run, taken(middle)) >= mwh
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    hourly = taken(high)
    hourly *= np.minimum(mwh / np.maximum(np.bincount(run, hourly), 1e-300), 1.0)[run]
    return np.bincount(hour, hourly, len(most)).astype(float)
