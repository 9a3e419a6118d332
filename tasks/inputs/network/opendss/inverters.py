"""What PV and storage put out over a year, in kW + j·kVAr, by OpenDSS's rules for their inverters."""

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray
from tasks.inputs.network.opendss.session import Dss
from tasks.inputs.network.opendss.survey import array


class Settings:
    """The properties of the element that is active now."""

    def __init__(self, dss: Dss) -> None:
        self.dss, self.label = dss, dss.CktElement.Name()

    def text(self, name: str) -> str:
        self.dss.Circuit.SetActiveElement(self.label)
        return str(self.dss.Properties.Value(name)).lower()

    def __getitem__(self, name: str) -> float:
        return float(self.text(name))

    def holds(self, name: str) -> bool:
        return self.text(name) in ("yes", "true")

    def shape(self, prefix: str) -> str:
        return self.text(f"{prefix}yearly") or self.text(f"{prefix}daily")

    def series(self, label: str, name: str) -> tuple[FloatArray, float]:
        """Of another object: its values, and the hours between them."""
        self.dss.Text.Command(f'? "{label}.interval"')
        return np.array(array(self.dss, name)), float(self.dss.Properties.Value("interval")) or 1.0

    def curve(self, name: str, at: FloatArray) -> FloatArray:
        """1 without a curve. Beyond its points, it goes straight on."""
        if not (curve := self.text(name)):
            return np.ones(len(at))
        self.dss.XYCurves.Name(curve)
        x, y = np.array(self.dss.XYCurves.XArray()), np.array(self.dss.XYCurves.YArray())
        if len(x) < 2:
            return np.full(len(at), y[0])
        k = np.clip(np.searchsorted(x, at), 1, len(x) - 1)
        return y[k - 1] + (at - x[k - 1]) * (y[k] - y[k - 1]) / (x[k] - x[k - 1])


def pv_output(given: Settings, sun: FloatArray, celsius: FloatArray) -> ComplexArray:
    kva = given["kva"]
    panel = given["pmpp"] * given["irradiance"] * sun * given.curve("p-tcurve", celsius)
    starts, stops = (panel >= given["%cutin"] * kva / 100), (panel < given["%cutout"] * kva / 100)
    last = np.maximum.accumulate(np.where(starts | stops, np.arange(len(panel)), 0))
    on = ~stops[last]
    kw = np.minimum(panel * given.curve("effcurve", panel / kva), given["pmpp"] * given["%pmpp"] / 100)
    return _through_inverter(given, kw * on, on | (not given.holds("varfollowinverter")))


def _through_inverter(given: Settings, kw: FloatArray, gives_vars: BoolArray) -> ComplexArray:
    kva, factor = given["kva"], given["pf"]
    by_factor = kw * np.tan(np.arccos(abs(factor))) * np.sign(factor)
    kvar = by_factor if _keeps_power_factor(given) else np.full(len(kw), given["kvar"])
    kvar = np.clip(kvar, -given["kvarmaxabs"], given["kvarmax"]) * gives_vars
    size = np.maximum(np.hypot(kw, kvar), kva)
    if given.holds("pfpriority"):
        return (kw + 1j * kvar) * kva / size
    if given.holds("wattpriority"):
        kw = np.clip(kw, -kva, kva)
        room = np.sqrt(kva**2 - kw**2)
        return kw + 1j * np.clip(kvar, -room, room)
    kvar = np.clip(kvar, -kva, kva)
    room = np.sqrt(kva**2 - kvar**2)
    return np.clip(kw, -room, room) + 1j * kvar


def _keeps_power_factor(given: Settings) -> bool:
    """It follows whichever of `pf` and `kvar` was set last. OpenDSS lists what was set in that order."""
    given.text("pf")
    written = given.dss.Element.ToJSON().lower()
    return written.rfind('"kvar"') <= written.rfind('"pf"')


def storage_output(given: Settings, shape: FloatArray | None, per_hour: int, steps: int) -> tuple[ComplexArray, str]:
    """From its stored energy at the start of the year; and what was assumed, in words."""
    rated_kw, mode = given["kwrated"], given.text("dispmode")
    rate = {"discharging": given["%discharge"] / 100, "charging": -given["%charge"] / 100}
    discharge_above, charge_below = given["dischargetrigger"], given["chargetrigger"]
    if shape is not None and mode == "follow":
        wish, how = shape, "follows its shape from 1 January, while its stored energy lasts."
    elif shape is not None and mode == "default" and (discharge_above or charge_below):
        charges = (shape < charge_below) & bool(charge_below)
        wish = np.where(
            (shape > discharge_above) & bool(discharge_above), rate["discharging"], charges * rate["charging"]
        )
        how = "follows its triggers from 1 January, while its stored energy lasts. TimeChargeTrig is not run."
    else:
        wish = np.full(steps, rate.get(given.text("state"), 0.0))
        how = "has no schedule, so it keeps its state from 1 January until it is empty or full, and then idles."
    full, stored, idle_kw = given["kwhrated"], given["kwhstored"], given["%idlingkw"] * rated_kw / 100
    reserve, gives, takes = given["%reserve"] * full / 100, given["%effdischarge"] / 100, given["%effcharge"] / 100
    kw, most = np.empty(steps), rated_kw * given["%kwrated"] / 100
    for step, power in enumerate(np.clip(wish * rated_kw, -most, most).tolist()):
        if power > 0 and stored > reserve:
            stored = max(stored - (power + idle_kw) / gives / per_hour, reserve)
        elif power < 0 and stored < full:
            stored = min(stored - (power + idle_kw) * takes / per_hour, full)
        else:
            power = -idle_kw
        kw[step] = power
    return _through_inverter(given, kw, np.ones(steps, bool)), how
