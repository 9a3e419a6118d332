"""What PV and storage put out over a year, in kW + j·kVAr, by OpenDSS's rules for their inverters."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.network.phases.circuit import Priority
from tasks.inputs.network.opendss.objects import Curve, DssObject

EFFICIENCY_ITERATIONS = 30


class InverterLimits(NamedTuple):
    """The limits and the reactive setting of one inverter, named as in `models.network.phases.circuit.Inverters`."""

    kva: float
    most_kvar: tuple[float, float]
    priority: Priority
    no_vars_kw: float
    full_vars_kw: float
    kvar_per_kw: float
    kvar: float

    @classmethod
    def of(cls, unit: DssObject, rated_kw: float) -> "InverterLimits":
        factor, by_factor = unit["pf"], unit.keeps_power_factor
        priority = Priority.WATTS if unit.holds("wattpriority") else Priority.VARS
        least_kw = unit["%pminnovars"] * rated_kw / 100
        return cls(
            unit["kva"],
            (unit["kvarmax"], unit["kvarmaxabs"]),
            Priority.POWER_FACTOR if unit.holds("pfpriority") else priority,
            np.nextafter(least_kw, 0) if least_kw > 0 else 0.0 if unit.holds("varfollowinverter") else -1.0,
            max(unit["%pminkvarmax"], 0.0) * rated_kw / 100,
            np.tan(np.arccos(abs(factor))) * np.sign(factor) * by_factor,
            0.0 if by_factor else _requested_kvar(unit),
        )

    def output(self, kw: FloatArray) -> ComplexArray:
        """Return what it gives when it has this real power available."""
        kva, wanted = self.kva, (self.kvar_per_kw * kw + self.kvar) * (np.abs(kw) > self.no_vars_kw)
        ramp = np.minimum(np.abs(kw) / self.full_vars_kw, 1.0) if self.full_vars_kw else np.ones(len(kw))
        kvar = np.clip(wanted, -self.most_kvar[1] * ramp, self.most_kvar[0] * ramp)
        if self.priority == Priority.POWER_FACTOR:
            kw = kw * np.divide(kvar, wanted, out=np.ones(len(kw)), where=(wanted != 0) & (ramp == 1))
            return np.asarray((kw + 1j * kvar) * kva / np.maximum(np.hypot(kw, kvar), kva), complex)
        most_kvar = np.sqrt(np.maximum(kva**2 - kw**2, 0.0)) if self.priority == Priority.WATTS else kva
        kvar = np.clip(kvar, -most_kvar, most_kvar)
        most_kw = np.sqrt(kva**2 - kvar**2)
        return np.clip(kw, -most_kw, most_kw) + 1j * kvar


def _requested_kvar(unit: DssObject) -> float:
    """OpenDSS reports the present output for `kvar`, so the limits that depend on real power are lifted to read it."""
    lifted = dict.fromkeys(("varfollowinverter", "wattpriority", "pfpriority"), "no")
    lifted |= dict.fromkeys(("%pminnovars", "%pminkvarmax"), "0")
    before = {name: unit.text(name) for name in lifted}
    unit.edit(**lifted)
    kvar = unit["kvar"]
    unit.edit(**before)
    return kvar


class PvSystem(NamedTuple):
    inverter: InverterLimits
    controlled: bool  # the power flow sets its output, so it gives the real power that it has available
    full_sun_kw: float
    by_temperature: Curve
    efficiency: Curve
    cut_in_kw: float
    cut_out_kw: float
    most_kw: float

    @classmethod
    def of(cls, unit: DssObject, controlled: bool) -> "PvSystem":
        pmpp, kva = unit["pmpp"], unit["kva"]
        return cls(
            InverterLimits.of(unit, pmpp),
            controlled,
            pmpp * unit["irradiance"],
            unit.curve("p-tcurve"),
            unit.curve("effcurve"),
            unit["%cutin"] * kva / 100,
            unit["%cutout"] * kva / 100,
            pmpp * unit["%pmpp"] / 100,
        )

    def output(self, sun: FloatArray, celsius: FloatArray) -> ComplexArray:
        panel = self.full_sun_kw * sun * self.by_temperature.at(celsius)
        on = _latched(panel >= self.cut_in_kw, panel < self.cut_out_kw)
        kw = np.where(on, np.minimum(panel * self.efficiency.at(panel / self.inverter.kva), self.most_kw), 0.0)
        return kw.astype(complex) if self.controlled else self.inverter.output(kw)


def _latched(starts: BoolArray, stops: BoolArray) -> BoolArray:
    return ~stops[np.maximum.accumulate(np.where(starts | stops, np.arange(len(stops)), 0))]


def storage_kw(
    unit: DssObject, inverter: InverterLimits, shape: FloatArray | None, per_hour: int, steps: int
) -> tuple[FloatArray, str]:
    """Return the real power of a storage unit from the start of the year, and what was assumed, in words."""
    rated_kw, kva, efficiency = unit["kwrated"], unit["kva"], unit.curve("effcurve")
    mode, level = ("", np.zeros(steps)) if shape is None else (unit.text("dispmode"), shape)
    if mode != "follow" and not (mode == "default" and (unit["dischargetrigger"] or unit["chargetrigger"])):
        mode = ""
    # These are by ([discharging, charging], step).
    rates = np.abs([level, level]) if mode == "follow" else np.array([[unit["%discharge"]], [unit["%charge"]]]) / 100
    ac_kw, signs = rated_kw * np.minimum(rates, unit["%kwrated"] / 100), np.array([[1], [-1]])
    passed_kw = dc_kw = np.abs(inverter.output((signs * ac_kw).ravel()).real).reshape(ac_kw.shape)
    for _ in range(EFFICIENCY_ITERATIONS):
        dc_kw = passed_kw * efficiency.at(dc_kw / kva) ** -signs
    idle_kw, cells = unit["%idlingkw"] * rated_kw / 100, np.array([[unit["%effdischarge"]], [unit["%effcharge"]]]) / 100
    moved_kwh = (ac_kw >= unit["%cutout"] * kva / 100) * (dc_kw + signs * idle_kw) * cells**-signs / per_hour
    states = _storage_states(unit, mode, level, np.broadcast_to(moved_kwh, (2, steps)), per_hour)
    kw = np.select([states > 0, states < 0], signs * ac_kw, -idle_kw / efficiency.at(np.array(idle_kw / kva)))
    if mode:
        schedule = "shape" if mode == "follow" else "triggers"
        return kw, f"follows its {schedule} from 1 January, while its stored energy lasts."
    return kw, "has no schedule, so it keeps its state from 1 January until it is empty or full, and then idles."


def _storage_states(unit: DssObject, mode: str, level: FloatArray, moved_kwh: FloatArray, per_hour: int) -> IntArray:
    """Return 1 for each step in which it discharges, -1 if it charges and 0 if it idles. A trigger of 0 is off."""
    above, below, charge_at = unit["dischargetrigger"], unit["chargetrigger"], unit["timechargetrig"]
    clock = np.arange(1, len(level) + 1) % (24 * per_hour) / per_hour
    on_time = (np.abs(clock - charge_at) < 1 / per_hour - 1e-9) & (charge_at > 0)
    full, stored, reserve = unit["kwhrated"], unit["kwhstored"], unit["%reserve"] * unit["kwhrated"] / 100
    state, states = {"discharging": 1, "charging": -1}.get(unit.text("state"), 0), []
    for value, due, drawn, added in zip(level.tolist(), on_time.tolist(), *moved_kwh.tolist(), strict=True):
        if mode == "follow":
            state = (value > 0) - (value < 0)
        elif mode:
            ends = (state < 0 and below and below < value) or (state > 0 and above and above > value)
            if ends or not state or (stored <= reserve if state > 0 else stored >= full):
                discharges = above and above < value and stored > reserve
                state = -1 if due else 1 if discharges else -1 if below and below > value else 0
        if state > 0 and drawn and stored > reserve:
            stored = max(stored - drawn, reserve)
        elif state < 0 and added and stored < full:
            stored = min(stored + added, full)
        else:
            state = 0
        states.append(state)
    return np.array(states)
