"""What PV and storage put out over a year, in kW + j·kVAr, by OpenDSS's rules for their inverters."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray
from models.network.phases.circuit import Priority
from tasks.inputs.network.opendss.properties import Curve, Properties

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
    def of(cls, given: Properties, rated_kw: float) -> "InverterLimits":
        factor, by_factor = given["pf"], given.keeps_power_factor
        priority = Priority.WATTS if given.holds("wattpriority") else Priority.VARS
        least_kw = given["%pminnovars"] * rated_kw / 100
        return cls(
            given["kva"],
            (given["kvarmax"], given["kvarmaxabs"]),
            Priority.POWER_FACTOR if given.holds("pfpriority") else priority,
            np.nextafter(least_kw, 0) if least_kw > 0 else 0.0 if given.holds("varfollowinverter") else -1.0,
            max(given["%pminkvarmax"], 0.0) * rated_kw / 100,
            np.tan(np.arccos(abs(factor))) * np.sign(factor) * by_factor,
            0.0 if by_factor else _requested_kvar(given),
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


def _requested_kvar(given: Properties) -> float:
    """OpenDSS reports the present output for `kvar`, so the limits that depend on real power are lifted to read it."""
    lifted = {
        "varfollowinverter": "no",
        "wattpriority": "no",
        "pfpriority": "no",
        "%pminnovars": "0",
        "%pminkvarmax": "0",
    }
    before = {name: given.text(name) for name in lifted}
    given.edit(lifted)
    kvar = given["kvar"]
    given.edit(before)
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
    def of(cls, given: Properties, controlled: bool) -> "PvSystem":
        pmpp, kva = given["pmpp"], given["kva"]
        return cls(
            InverterLimits.of(given, pmpp),
            controlled,
            pmpp * given["irradiance"],
            given.curve("p-tcurve"),
            given.curve("effcurve"),
            given["%cutin"] * kva / 100,
            given["%cutout"] * kva / 100,
            pmpp * given["%pmpp"] / 100,
        )

    def output(self, sun: FloatArray, celsius: FloatArray) -> ComplexArray:
        panel = self.full_sun_kw * sun * self.by_temperature.at(celsius)
        on = _latched(panel >= self.cut_in_kw, panel < self.cut_out_kw)
        kw = np.where(on, np.minimum(panel * self.efficiency.at(panel / self.inverter.kva), self.most_kw), 0.0)
        return kw.astype(complex) if self.controlled else self.inverter.output(kw)


def _latched(starts: BoolArray, stops: BoolArray) -> BoolArray:
    return ~stops[np.maximum.accumulate(np.where(starts | stops, np.arange(len(stops)), 0))]


def storage_kw(
    given: Properties, inverter: InverterLimits, shape: FloatArray | None, per_hour: int, steps: int
) -> tuple[FloatArray, str]:
    """Return the real power of a storage unit from the start of the year, and what was assumed, in words."""
    rated_kw, kva, mode, efficiency = given["kwrated"], given["kva"], given.text("dispmode"), given.curve("effcurve")
    discharge_above, charge_below, charge_at = (
        given["dischargetrigger"],
        given["chargetrigger"],
        given["timechargetrig"],
    )
    follows = shape is not None and mode == "follow"
    triggered = shape is not None and mode == "default" and bool(discharge_above or charge_below)
    level = np.zeros(steps) if shape is None else shape
    rates = np.abs([level, level]) if follows else np.array([[given["%discharge"]], [given["%charge"]]]) / 100
    signs = np.array([[1], [-1]])
    ac_kw = np.minimum(rates * rated_kw, rated_kw * given["%kwrated"] / 100)
    runs = ac_kw >= given["%cutout"] * kva / 100
    passed_kw = dc_kw = np.abs(inverter.output((signs * ac_kw).ravel()).real).reshape(ac_kw.shape)
    for _ in range(EFFICIENCY_ITERATIONS):
        dc_kw = passed_kw * efficiency.at(dc_kw / kva) ** -signs
    idle_kw, full, stored = given["%idlingkw"] * rated_kw / 100, given["kwhrated"], given["kwhstored"]
    drawn_kwh = runs[0] * (dc_kw[0] + idle_kw) / (given["%effdischarge"] / 100) / per_hour
    added_kwh = runs[1] * (dc_kw[1] - idle_kw) * (given["%effcharge"] / 100) / per_hour
    clock = np.arange(1, steps + 1) % (24 * per_hour) / per_hour
    on_time = (np.abs(clock - charge_at) < 1 / per_hour - 1e-9) & (charge_at > 0)
    reserve, states = given["%reserve"] * full / 100, []
    state = {"discharging": 1, "charging": -1}.get(given.text("state"), 0)
    for value, due, drawn, added in zip(
        *(np.broadcast_to(column, steps).tolist() for column in (level, on_time, drawn_kwh, added_kwh)), strict=True
    ):
        if follows:
            state = (value > 0) - (value < 0)
        elif triggered:
            ends = (state < 0 and charge_below and charge_below < value) or (
                state > 0 and discharge_above and discharge_above > value
            )
            if ends or not state or (stored <= reserve if state > 0 else stored >= full):
                discharges = bool(discharge_above) and discharge_above < value and stored > reserve
                state = -1 if due else 1 if discharges else -int(bool(charge_below) and charge_below > value)
        if state > 0 and drawn and stored > reserve:
            stored = max(stored - drawn, reserve)
        elif state < 0 and added and stored < full:
            stored = min(stored + added, full)
        else:
            state = 0
        states.append(state)
    idling = -idle_kw / efficiency.at(np.array(idle_kw / kva))
    kw = np.select([np.array(states) > 0, np.array(states) < 0], [ac_kw[0], -ac_kw[1]], idling)
    if follows or triggered:
        return kw, f"follows its {'shape' if follows else 'triggers'} from 1 January, while its stored energy lasts."
    return kw, "has no schedule, so it keeps its state from 1 January until it is empty or full, and then idles."
