"""Which of a model's PV, storage and generators respond to voltage, and which of their controls are not run."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.network.phases.circuit import Inverters, Priority
from tasks.inputs.network.opendss.elements import DssElement
from tasks.inputs.network.opendss.inverters import InverterLimits
from tasks.inputs.network.opendss.objects import Curve, DssObject
from tasks.inputs.network.opendss.survey import SolvedModel, table
from tasks.inputs.network.opendss.vocabulary import DER_CONTROLS

DROOP_PU = 2e-4  # either side of its set point, over which a generator that holds its voltage uses all its kVAr
STEEPEST_PU = 1e-4  # the width that a vertical piece of a curve is given


class Response(NamedTuple):
    """How one element's output follows the voltage, named as in `models.network.phases.circuit.Inverters`."""

    control: DssObject  # its InvControl, or the element itself
    limits: InverterLimits
    volt_var: Curve
    of_available_kvar: bool = False
    volt_watt: Curve = Curve.level(1.0)
    of_available_kw: bool = True
    base_kw: float = 0.0


def controlled_by(model: SolvedModel, control: DssObject) -> list[DssElement]:
    listed, kinds = DER_CONTROLS[control.kind]
    names, candidates = set(control.words(listed)), (part for part in model.of(*kinds) if not part.is_open)
    return [part for part in candidates if not names or names & {part.name.lower(), part.label.lower()}]


def responses(model: SolvedModel) -> tuple[dict[str, Response], list[DssObject]]:
    """Return the responses by the element's label, and the controls of DER that are not run."""
    holders = (part for part in model.of("generator") if part["model"] == 3 and part["kw"])
    by_label, not_run = {part.label: _holding_voltage(part) for part in holders}, []
    for control in model.controls:
        mode = control.text("combimode") or control.text("mode") if control.kind == "invcontrol" else control.kind
        if control.kind not in DER_CONTROLS or not mode:
            continue
        parts = controlled_by(model, control)
        if _is_run(control, mode) and not any(part.label in by_label for part in parts):
            by_label |= {part.label: _on_curves(part, control, mode) for part in parts}
        else:
            not_run.append(control)
    return by_label, not_run


def _is_run(control: DssObject, mode: str) -> bool:
    """Volt-var and volt-watt are run, unless they need a history or have a curve for charging."""
    return mode in ("voltvar", "voltwatt", "vv_vw") and not (
        control["hysteresis_offset"]
        or control.text("voltage_curvex_ref") != "rated"
        or control.text("voltwattch_curve")
    )


def _holding_voltage(generator: DssElement) -> Response:
    kvar = np.repeat([generator["maxkvar"], generator["minkvar"]], 2)
    most, idles = max(np.abs(kvar).max(), 1e-6), -1.0 if generator.shape() else 0.0
    limits = InverterLimits(2 * (abs(generator["kw"]) + most), (most, most), Priority.VARS, idles, 0.0, 0.0, 0.0)
    return Response(generator, limits, Curve(generator["vpu"] + np.array([-1, -DROOP_PU, DROOP_PU, 1]), kvar / most))


def _on_curves(unit: DssElement, control: DssObject, mode: str) -> Response:
    rating = "pmpp" if unit.kind == "pvsystem" else "kwrated"
    limits, of_available_kvar = InverterLimits.of(unit, unit[rating]), control.text("refreactivepower") == "varaval"
    response = Response(control, limits, Curve.level(0.0), of_available_kvar)
    if mode != "voltwatt":
        response = response._replace(
            limits=limits._replace(kvar_per_kw=0.0, kvar=0.0), volt_var=control.curve("vvc_curve1")
        )
    if mode == "voltvar":
        return response
    axis, bases = control.text("voltwattyaxis"), {"pctpmpppu": unit[rating] * unit[f"%{rating}"] / 100}
    return response._replace(
        volt_watt=control.curve("voltwatt_curve"),
        of_available_kw=axis == "pavailablepu",
        base_kw=limits.kva if axis == "kvaratingpu" else bases.get(axis, unit[rating]),
    )


def inverter_table(by_injection: dict[int, Response]) -> Inverters:
    if not by_injection:
        return Inverters()
    count = max(len(curve.x) for row in by_injection.values() for curve in (row.volt_var, row.volt_watt))
    rows = [
        (number, *row.limits, *(_terms(value, count) if isinstance(value, Curve) else value for value in row[2:]))
        for number, row in by_injection.items()
    ]
    return table(Inverters, rows, (int, float, float, int, float, float, float, float, float, bool, float, bool, float))


def _terms(curve: Curve, count: int) -> FloatArray:
    """Write a curve as a straight line and its bends, padded to `count` terms."""
    x = curve.x + STEEPEST_PU * np.append(0, np.cumsum(np.diff(curve.x) == 0))
    slopes, terms = np.diff(curve.y) / np.diff(x), np.zeros((count, 2))
    terms[0] = curve.y[0] - slopes[0] * x[0], slopes[0]
    terms[1 : len(slopes)] = np.column_stack([x[1:-1], np.diff(slopes)])
    return terms
