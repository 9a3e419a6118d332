"""From amps of overload to the power that a solicitation asks for."""

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.power_flow import Flows


def deficiency(flows: Flows, branches: IntArray) -> tuple[FloatArray, FloatArray, BoolArray]:
    """By (branch, hour): kW and kVA to take off the branch, and whether its reactive flow alone overloads it.

    The kW leave the reactive flow and the voltage as they are, and are negative for a flow towards the root.
    Where they cannot do, they are the whole real flow, or the kVA if that is more.
    """
    node, overload_a = flows.feeder.ends.node[branches], flows.overload_a[branches]
    P, Q = 1e3 * flows.P[node], 1e3 * flows.Q[node]
    kva = np.hypot(P, Q) * overload_a / np.maximum(flows.current_a[branches], 1e-9)
    room = (np.hypot(P, Q) - kva) ** 2 - Q**2
    kw = np.maximum(np.abs(P) - np.sqrt(np.maximum(room, 0.0)), kva)
    return np.where(overload_a > 0, np.copysign(kw, P), 0.0), kva, room < 0
