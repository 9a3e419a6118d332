"""The worst voltage and loading of each hour, and the status that they give it, for any model of the network."""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.compiled import kernel
from models.network.interface import Extremes
from models.status import HourStatus

VOLTAGE_TOLERANCE_PU = 1e-6


@kernel
def worst_by_hour(
    voltage: FloatArray, squared: bool, limits_pu: FloatArray, current_a: FloatArray, ampacity_a: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Return the fields of Extremes with its two counts left at 0, and the conductors that are ever overloaded."""
    hours, ever = voltage.shape[1], np.zeros(len(current_a), np.bool_)
    lowest, highest, loading = np.full(hours, np.inf), np.zeros(hours), np.zeros(hours)
    under, over, uncounted = np.zeros(hours), np.zeros(hours), np.zeros(hours)
    for s in np.flatnonzero(np.isfinite(limits_pu[1])):  # the open end of a line has no limits
        low, high, row = limits_pu[0, s], limits_pu[1, s], voltage[s]
        for h in range(hours):
            pu = np.sqrt(row[h]) if squared else row[h]
            lowest[h], highest[h] = min(lowest[h], pu), max(highest[h], pu)
            under[h], over[h] = max(under[h], low - pu), max(over[h], pu - high)
    for k in np.flatnonzero(np.isfinite(ampacity_a)):
        rating, per_rating, row, count = ampacity_a[k], 1 / ampacity_a[k], current_a[k], 0
        for h in range(hours):
            loading[h] = max(loading[h], row[h] * per_rating)
            count += row[h] > rating
        ever[k] = count > 0
    under[under <= VOLTAGE_TOLERANCE_PU] = over[over <= VOLTAGE_TOLERANCE_PU] = 0.0
    return np.stack((lowest, highest, under, over, loading, uncounted, uncounted)), np.flatnonzero(ever)


@kernel
def outside_limits(voltage_pu: FloatArray, limits_pu: FloatArray) -> FloatArray:
    """Return by (site, hour) how far the voltage is above its upper limit, or as a negative number below its lower."""
    beyond = np.empty(voltage_pu.shape)
    for s, pu in enumerate(voltage_pu):
        low, high = limits_pu[0, s], limits_pu[1, s]
        for h in range(len(pu)):
            off = pu[h] - min(max(pu[h], low), high)
            beyond[s, h] = off if abs(off) > VOLTAGE_TOLERANCE_PU else 0.0
    return beyond


def hour_status(extremes: Extremes) -> IntArray:
    """Return the HourStatus of each hour that has a solution."""
    status = np.where(extremes.exporting > 0, HourStatus.REVERSE_FLOW, HourStatus.OK)
    status[extremes.undervoltage_pu > 0] = HourStatus.UNDERVOLTAGE
    status[extremes.overvoltage_pu > 0] = HourStatus.OVERVOLTAGE
    return status
