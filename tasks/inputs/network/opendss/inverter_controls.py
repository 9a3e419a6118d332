"""Which of a model's PV, storage and generators respond to voltage, and which of their controls are not run."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.phases.circuit import Inverters, Priority
from tasks.inputs.network.opendss.inverters import InverterLimits
from tasks.inputs.network.opendss.properties import Curve, Properties
from tasks.inputs.network.opendss.survey import DssElement, SolvedModel, table

DROOP_PU = 2e-4  # either side of its set point, over which a generator that holds its voltage uses all its kVAr
STEEPEST_PU = 1e-4  # the width that a vertical piece of a curve is given
LISTS = {
    "invcontrol": ("derlist", ("pvsystem", "storage")),
    "expcontrol": ("pvsystemlist", ("pvsystem",)),
    "storagecontroller": ("elementlist", ("storage",)),
    "gendispatcher": ("genlist", ("generator",)),
}  # by class of control: the property that lists its elements, and the classes that it takes if that is empty


class Response(NamedTuple):
    """How one element's output follows the voltage."""

    control: Properties  # its InvControl, or the element itself
    element: Properties
    volt_var: Curve | None
    volt_watt: Curve | None


def controlled_by(model: SolvedModel, label: str) -> list[DssElement]:
    listed, kinds = LISTS[label.partition(".")[0].lower()]
    names = set(Properties(model.dss, label).words(listed))
    candidates = (part for part in model.parts if part.kind in kinds and not part.is_open)
    return [part for part in candidates if not names or names & {part.name.lower(), part.label.lower()}]


def responses(model: SolvedModel) -> tuple[dict[str, Response], list[str]]:
    """Return the responses by the element's label in lower case, and the controls of LISTS that are not run."""
    by_label, not_run = dict(_voltage_holders(model)), []
    for label in model.der_controls:
        control, parts = Properties(model.dss, label), controlled_by(model, label)
        is_inverter_control = label.lower().startswith("invcontrol.")
        if is_inverter_control and not (control.text("mode") or control.text("combimode")):
            continue
        curves = _curves(control) if is_inverter_control else None
        if curves is None or any(part.label.lower() in by_label for part in parts):
            not_run.append(label)
        else:
            by_label |= {
                part.label.lower(): Response(control, Properties(model.dss, part.label), *curves) for part in parts
            }
    return by_label, not_run


def _curves(control: Properties) -> tuple[Curve | None, Curve | None] | None:
    """Return the volt-var and the volt-watt curve, or None for a mode that is neither or that needs a history."""
    mode = control.text("combimode") or control.text("mode")
    remembers = control["hysteresis_offset"] or control.text("voltage_curvex_ref") != "rated"
    if mode not in ("voltvar", "voltwatt", "vv_vw") or remembers or control.text("voltwattch_curve"):
        return None
    return (
        control.curve("vvc_curve1") if mode != "voltwatt" else None,
        control.curve("voltwatt_curve") if mode != "voltvar" else None,
    )


def _voltage_holders(model: SolvedModel) -> Iterator[tuple[str, Response]]:
    for part in model.parts:
        if part.kind == "generator" and (given := Properties(model.dss, part.label))["model"] == 3 and given["kw"]:
            volts, most = given["vpu"] + np.array([-1, -DROOP_PU, DROOP_PU, 1]), _widest_kvar(given)
            curve = Curve(volts, np.repeat([given["maxkvar"], given["minkvar"]], 2) / most)
            yield part.label.lower(), Response(given, given, curve, None)


def _widest_kvar(generator: Properties) -> float:
    return max(abs(generator["maxkvar"]), abs(generator["minkvar"]), 1e-6)


def inverter_table(by_injection: dict[int, Response]) -> Inverters:
    if not by_injection:
        return Inverters()
    bends = max(len(curve.x) for response in by_injection.values() for curve in response[2:] if curve)
    rows = [(number, *_row(response, bends)) for number, response in by_injection.items()]
    return table(Inverters, rows, (int, float, float, int, float, float, float, float, float, bool, float, bool, float))


def _row(response: Response, bends: int) -> tuple[object, ...]:
    control, element, volt_var, volt_watt = response
    unlimited = _terms(Curve.level(1.0), bends), True, 0.0
    if control is element:
        assert volt_var
        most, idles = _widest_kvar(element), -1.0 if element.shape() else 0.0
        inverter = InverterLimits(2 * (abs(element["kw"]) + most), (most, most), Priority.VARS, idles, 0.0, 0.0, 0.0)
        return *inverter, _terms(volt_var, bends), False, *unlimited
    is_pv = element.label.lower().startswith("pvsystem.")
    rated_kw, percent = (element["pmpp"], element["%pmpp"]) if is_pv else (element["kwrated"], element["%kwrated"])
    inverter, axis = InverterLimits.of(element, rated_kw), control.text("voltwattyaxis")
    if volt_var:
        inverter = inverter._replace(kvar_per_kw=0.0, kvar=0.0)
    base_kw = {"pctpmpppu": rated_kw * percent / 100, "kvaratingpu": inverter.kva}.get(axis, rated_kw)
    return (
        *inverter,
        _terms(volt_var or Curve.level(0.0), bends),
        control.text("refreactivepower") == "varaval",
        *((_terms(volt_watt, bends), axis == "pavailablepu", base_kw) if volt_watt else unlimited),
    )


def _terms(curve: Curve, count: int) -> FloatArray:
    """Write a curve as a straight line and its bends, padded to `count` terms."""
    x = curve.x + STEEPEST_PU * np.append(0, np.cumsum(np.diff(curve.x) == 0))
    slopes, terms = np.diff(curve.y) / np.diff(x), np.zeros((count, 2))
    terms[0] = curve.y[0] - slopes[0] * x[0], slopes[0]
    terms[1 : len(slopes)] = np.column_stack([x[1:-1], np.diff(slopes)])
    return terms
