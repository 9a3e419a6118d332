"""From an overload or a voltage violation to the power that a solicitation asks for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.interface import Network, OperatingPoint

CORRECTIONS, TOLERANCE = 6, 1e-4  # the second is a share of the violation
HELD_PU_PER_MW = 1e-5  # a voltage that moves less is held by the source or a regulator, and no DER can cure it

# The exact power flow of some hours, with DER by ([real, reactive], site, hour) or with none.
Operate = Callable[[FloatArray | None], OperatingPoint]


def deficiency(point: OperatingPoint, conductors: IntArray) -> tuple[FloatArray, FloatArray, BoolArray]:
    """By (conductor, hour): kW and kVA to take off it, and whether its reactive flow alone overloads it.

    The kW leave the reactive flow and the voltage as they are, and are negative for a flow towards the root.
    Where they cannot do, they are the whole real flow, or the kVA if that is more.
    """
    overload_a, (P, Q) = point.overload_a[conductors], 1e3 * point.carried(conductors)
    kva = np.hypot(P, Q) * overload_a / np.maximum(point.current_a[conductors], 1e-9)
    room = (np.hypot(P, Q) - kva) ** 2 - Q**2
    kw = np.maximum(np.abs(P) - np.sqrt(np.maximum(room, 0.0)), kva)
    return np.where(overload_a > 0, np.copysign(kw, P), 0.0), kva, room < 0


class VoltageDeficiency(NamedTuple):
    """By hour, of the site that lies furthest outside its limit."""

    site: IntArray
    limit_pu: FloatArray
    violation_pu: FloatArray
    kw: FloatArray  # at that site, which bring it to its limit; 0 if none would
    kva: FloatArray  # the same with the best mix of real and reactive power
    relief: FloatArray  # by (site, hour): how far one MW in the helpful direction moves it


def voltage_deficiency(network: Network, operate: Operate, sign: int, watched: BoolArray) -> VoltageDeficiency:
    """Find the worst of the watched sites: for overvoltage if `sign` is 1, and for undervoltage if it is −1."""
    point, outward = operate(None), np.argsort(network.buses.node[network.sites.owner], kind="stable")
    outward = outward[watched[outward]]
    site, hours = outward[(sign * point.violation_pu[outward]).argmax(axis=0)], np.arange(len(point.solved))
    violation = np.maximum(sign * point.violation_pu[site, hours], 0.0)
    limit, relief = network.voltage_limits_pu[int(sign > 0), site], -sign * point.voltage_slopes(site, hours)
    per_p, per_q = np.where(np.abs(slopes := relief[:, site, hours]) > HELD_PU_PER_MW, slopes, 0.0)

    def ratio(above: FloatArray, below: FloatArray, otherwise: FloatArray) -> FloatArray:
        return np.divide(above, below, out=otherwise.copy(), where=np.abs(below) > 1e-12)

    mw, der = ratio(violation, per_p, 0 * violation), np.zeros(relief.shape)
    for _ in range(CORRECTIONS):  # voltage is not linear in power
        der[0, site, hours] = mw
        left = sign * (operate(der).voltage_pu[site, hours] - limit)
        mw = ratio(mw * violation, violation - left, mw)
        if not (np.abs(left) > TOLERANCE * violation)[mw != 0].any():
            break
    kva = 1e3 * ratio(np.where(mw, np.abs(mw * per_p), violation), np.hypot(per_p, per_q), 0 * mw)
    return VoltageDeficiency(site, limit, violation, 1e3 * mw, kva, -sign * relief[0])
