"""What every search for DER overlooks. Any DER moves every voltage, and through them every current."""

import numpy as np

from models.arrays import FloatArray

VOLTAGE_TOLERANCE_PU = 1e-5  # by which an answer may pass a voltage limit
DRIFT_PU = 1e-3  # a sixth of a regulator's step
FAINT = 0.02  # DER that does less than this share of what DER at the best bus does is no relief


def drift_pu(worst_violation_pu: FloatArray) -> FloatArray:
    """By how much DER may move voltages further past a limit that has no price, where one is past it already."""
    return np.where(worst_violation_pu > VOLTAGE_TOLERANCE_PU, DRIFT_PU, 0.0)
