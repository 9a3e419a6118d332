"""From an overload or a voltage violation to the power that a solicitation asks for."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.balanced.feeder import Feeder
from models.balanced.power_flow import Flows, power_flow
from models.balanced.prices import Weights, gradients

CORRECTIONS = 6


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


class VoltageDeficiency(NamedTuple):
    """By hour, of the node that lies furthest outside its limit."""

    node: IntArray
    limit_pu: FloatArray
    violation_pu: FloatArray
    kw: FloatArray  # at that node, which bring it to its limit; 0 if none would
    kva: FloatArray  # the same with the best mix of real and reactive power
    relief: FloatArray  # by (node, hour): how far one MW in the helpful direction moves it


def voltage_deficiency(feeder: Feeder, p: FloatArray, q: FloatArray, sign: int) -> VoltageDeficiency:
    """For overvoltage if `sign` is 1, and for undervoltage if it is −1."""
    flows, hours = power_flow(feeder, p, q), np.arange(p.shape[1])
    node = (sign * flows.violation_pu).argmax(axis=0)
    violation, weight = np.maximum(sign * flows.violation_pu[node, hours], 0.0), np.zeros(p.shape)
    limit = np.sqrt((feeder.tree.v_max if sign > 0 else feeder.tree.v_min)[node])
    weight[node, hours] = sign / (2 * np.sqrt(flows.v[node, hours]))
    gradient = gradients(flows, np.zeros((2, len(hours))), Weights.of_voltages(weight))[2]
    per_p, per_q = gradient[:, node, hours]

    def ratio(above: FloatArray, below: FloatArray, otherwise: FloatArray) -> FloatArray:
        return np.divide(above, below, out=otherwise.copy(), where=np.abs(below) > 1e-12)

    mw = ratio(violation, per_p, 0 * violation)
    for _ in range(CORRECTIONS):  # voltage is not linear in power
        relieved = p.copy()
        relieved[node, hours] -= mw
        left = sign * (np.sqrt(power_flow(feeder, relieved, q).v[node, hours]) - limit)
        mw = ratio(mw * violation, violation - left, mw)
    kva = 1e3 * ratio(np.where(mw, np.abs(mw * per_p), violation), np.hypot(per_p, per_q), 0 * mw)
    return VoltageDeficiency(node, limit, violation, 1e3 * mw, kva, -sign * gradient[0])
