"""Inverters that follow a volt-var curve, a volt-watt curve or both.

An inverter's output moves the voltage that it reads, often by more than the change that caused it, so the plain
iteration would oscillate. Each output therefore starts at 0 and is damped, with Nesterov's momentum. The damping
comes from a bound on the loop gain, and has no effect on the solution.
"""

import math
from typing import NamedTuple

from models.arrays import FloatArray, IntArray
from models.compiled import inner
from models.network.phases.circuit import Inverters, Priority
from models.network.phases.meters import Meters, linearise_meter, magnitude
from models.network.phases.simd import Batch, Tile, broadcast, get, inlined, put, squared, where

DIFFERENCE_PU = 1e-7  # of voltage, over which the slope of an inverter's output is taken


class InverterControls(NamedTuple):
    """The controlled inverters of one demand. Inverter `i` writes the profiles `first_profile + 2i` and the next."""

    settings: Inverters
    element: IntArray  # of the demand
    nominal_kw: FloatArray  # what a profile of 1 stands for
    available: IntArray  # the profile of the real power that it could give
    first_profile: int
    draw: IntArray  # the draws of all their ports
    owner: IntArray  # the inverter of each of those draws
    meters: Meters  # by inverter
    damping: FloatArray  # the share of the gap to its curve that it closes in one iteration
    resolution: FloatArray  # the weight of that gap in the test of convergence; less on a steep curve
    momentum: float
    most_iterations: int


@inlined
def _curve(curves: FloatArray, i: int, voltage: Batch) -> Batch:
    value = curves[i, 0, 0] + curves[i, 0, 1] * voltage
    for k in range(1, curves.shape[1]):
        value += curves[i, k, 1] * max(voltage - curves[i, k, 0], 0.0)
    return value


@inlined
def _room(kva: float, used: Batch) -> Batch:
    return math.sqrt(max(kva * kva - used * used, 0.0))


@inner
def _output(controls: InverterControls, i: int, voltage: Batch, profiles: Tile) -> tuple[Batch, Batch]:
    """Return the real and reactive power that an inverter gives at this voltage, as shares of its nominal kW."""
    rule, nominal = controls.settings, controls.nominal_kw[i]
    kva, available = rule.kva[i], nominal * get(profiles, controls.available[i])
    base_kw = available if rule.of_available_kw[i] else broadcast(rule.base_kw[i])
    kw = min(available, max(_curve(rule.volt_watt, i, voltage) * base_kw, 0.0))
    share = max(min(_curve(rule.volt_var, i, voltage), 1.0), -1.0)
    giving, taking = rule.most_kvar[i, 0], rule.most_kvar[i, 1]
    base_kvar = _room(kva, kw) if rule.of_available_kvar[i] else where(share > 0, giving, taking)
    ramp = min(abs(kw) / rule.full_vars_kw[i], 1.0) if rule.full_vars_kw[i] > 0 else broadcast(1.0)
    kvar = max(min(share * base_kvar + rule.kvar_per_kw[i] * kw + rule.kvar[i], giving * ramp), -taking * ramp)
    kvar = where(abs(kw) > rule.no_vars_kw[i], kvar, 0.0)
    if rule.priority[i] == Priority.POWER_FACTOR:
        scale = kva / max(abs(complex(kw, kvar)), kva)
        return kw * scale * (1 / nominal), kvar * scale * (1 / nominal)
    most_kvar = _room(kva, kw) if rule.priority[i] == Priority.WATTS else broadcast(kva)
    kvar = max(min(kvar, most_kvar), -most_kvar)
    most_kw = _room(kva, kvar)
    return max(min(kw, most_kw), -most_kw) * (1 / nominal), kvar * (1 / nominal)


@inlined
def damped(controls: InverterControls, i: int, target: Batch, memory: Tile, row: int) -> Batch:
    """Move a row of `memory` towards `target`, and return it. The next row keeps its value without momentum."""
    plain = get(memory, row) + controls.damping[i] * (target - get(memory, row))
    put(memory, row, plain + controls.momentum * (plain - get(memory, row + 1)))
    put(memory, row + 1, plain)
    return get(memory, row)


@inner
def respond(controls: InverterControls, x: Tile, memory: Tile, profiles: Tile, moved: Tile) -> None:
    """Set each inverter's profiles for the next iteration, and raise `moved` to the gap from its curves."""
    for i in range(len(controls.available)):
        real, reactive = _output(controls, i, magnitude(controls.meters, i, x), profiles)
        gap = squared(real - get(memory, 4 * i)) + squared(reactive - get(memory, 4 * i + 2))
        put(moved, 0, max(get(moved, 0), gap * controls.resolution[i] ** 2))
        put(profiles, controls.first_profile + 2 * i, damped(controls, i, real, memory, 4 * i))
        put(profiles, controls.first_profile + 2 * i + 1, damped(controls, i, reactive, memory, 4 * i + 2))


@inner
def linearise_inverters(controls: InverterControls, x: Tile, profiles: Tile, rates: Tile, by_sensor: Tile) -> None:
    """Fill `rates` with the slope of each profile by its inverter's reading, and `by_sensor` with that reading's."""
    for i in range(len(controls.available)):
        voltage = magnitude(controls.meters, i, x)
        real_up, reactive_up = _output(controls, i, voltage + DIFFERENCE_PU, profiles)
        real_down, reactive_down = _output(controls, i, voltage - DIFFERENCE_PU, profiles)
        put(rates, controls.first_profile + 2 * i, (real_up - real_down) * (0.5 / DIFFERENCE_PU))
        put(rates, controls.first_profile + 2 * i + 1, (reactive_up - reactive_down) * (0.5 / DIFFERENCE_PU))
        linearise_meter(controls.meters, i, x, broadcast(1.0), by_sensor)
