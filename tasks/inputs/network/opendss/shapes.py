"""A model's shapes, read at the times at which OpenDSS's yearly mode reads them, and kept for the audit."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError
from models.network.phases.circuit import Shapes
from tasks.inputs.network.opendss.objects import Dss, DssObject
from tasks.inputs.network.opendss.session import Session
from tasks.inputs.series.period import typical_hours as typical_hours

YEAR, LEAP_YEAR = 8760, 8784
ARRAYS = ("PMult", "QMult", "TimeArray")  # of a load shape, in OpenDSSDirect
WRITTEN_OUT = {
    "loadshape": ("interpolation", "useactual"),
    "xycurve": ("npts", "xarray", "yarray"),
    "growthshape": ("npts", "year", "mult"),
    "tshape": ("npts", "interval", "hour", "temp"),
    "priceshape": ("npts", "interval", "hour", "price"),
}


class Shape(NamedTuple):
    """Multipliers for each step of a whole year. The first step ends `1 / per_hour` hours into it."""

    real: FloatArray
    reactive: FloatArray | None
    per_hour: int
    actual: bool  # in kW and kVAr
    drops_kvar: bool = False  # OpenDSS gives it no reactive power between its points


def year_hours(dss: Dss) -> int:
    """A model's year is a leap year if one of its shapes is that long."""
    is_leap = any(round(dss.LoadShape.Npts() * dss.LoadShape.HrInterval()) == LEAP_YEAR for _ in dss.LoadShape)
    return LEAP_YEAR if is_leap else YEAR


def steps_per_hour(interval_h: float) -> int:
    return max(round(1 / interval_h), 1) if interval_h > 0 else 1


def _sampled(values: FloatArray, interval_h: float, hours: FloatArray, edge: bool, at: FloatArray) -> FloatArray:
    """`hours` are those of the values, if they have no interval. A shape repeats after its end."""
    if interval_h > 0:
        position = np.floor(at / interval_h + 1e-9) if edge else np.round(at / interval_h)
        return values[(position.astype(int) - 1) % len(values)]
    at = np.where(at > hours[-1], at % hours[-1], at)
    at = np.where((at == 0) & (hours[0] > 0), hours[-1], at)
    return values[np.searchsorted(hours, at + 1e-9).clip(1) - 1] if edge else np.interp(at, hours, values)


def _arrays(dss: Dss) -> list[FloatArray]:
    """Return the ARRAYS of the active load shape. One that it lacks is empty."""
    real, reactive, hours = (np.array(getattr(dss.LoadShape, name)(), float) for name in ARRAYS)
    has_reactive = len(reactive) == len(real) and (len(real) > 1 or reactive.any())
    return [real, reactive[: len(real) * has_reactive], hours[: len(real) * (dss.LoadShape.HrInterval() <= 0)]]


def load_shape(dss: Dss, name: str, year: int, ahead_h: float = 0.0) -> Shape:
    edge = DssObject(dss, f"loadshape.{name}").text("interpolation") == "edge"
    dss.LoadShape.Name(name)
    (real, reactive, hours), interval_h = _arrays(dss), dss.LoadShape.HrInterval()
    if interval_h <= 0 and (len(hours) != len(real) or hours[-1] <= 0):
        raise LmvError(f"Loadshape.{name} has no interval and no hours. Give it one or the other.")
    per_hour, actual = steps_per_hour(interval_h), bool(dss.LoadShape.UseActual())
    at = np.arange(1, year * per_hour + 1) / per_hour + ahead_h
    sampled = _sampled(real, interval_h, hours, edge, at)
    if len(reactive):
        return Shape(sampled, _sampled(reactive, interval_h, hours, edge, at), per_hour, actual)
    if edge and interval_h <= 0 and not actual:
        on_a_point = _sampled(hours, 0, hours, True, at) == _sampled(hours, 0, hours, False, at)
        return Shape(sampled, sampled * on_a_point, per_hour, actual, not on_a_point.all())
    return Shape(sampled, None, per_hour, actual)


def temperatures(dss: Dss, name: str, year: int, per_hour: int) -> FloatArray:
    shape, at = DssObject(dss, f"tshape.{name}"), np.arange(1, year * per_hour + 1) / per_hour
    return _sampled(np.array(shape.numbers("temp")), shape["interval"], np.array(shape.numbers("hour")), False, at)


def definitions(session: Session) -> list[str]:
    """Return the commands that build the circuit again with no file. A load shape gets only its peak."""
    lines = session.definitions.copy()
    for number, label in session.shapes.items():
        shape = DssObject(session.dss, label)
        if shape.kind == "loadshape":
            lines[number] += f" npts=1 mult=[{shape['pmax']}]" + f" qmult=[{shape['qmax']}]" * bool(shape["qmax"])
        for name in WRITTEN_OUT.get(shape.kind, ()):
            lines[number] += f" {name}={value}" if (value := shape.text(name)) else ""
    return lines


def kept_shapes(session: Session) -> Shapes:
    dss, arrays, intervals = session.dss, [np.empty(0)], []
    names = [label.partition(".")[2] for label in session.shapes.values() if label.lower().startswith("loadshape.")]
    for name in names:
        dss.LoadShape.Name(name)
        arrays += _arrays(dss) if dss.LoadShape.Npts() else [np.empty(0)] * len(ARRAYS)
        intervals.append(dss.LoadShape.HrInterval())
    start = np.cumsum(list(map(len, arrays)))
    return Shapes(np.array(names, str), np.array(intervals, float), start, np.concatenate(arrays))


def restore_shapes(dss: Dss, shapes: Shapes) -> None:
    """Fill the load shapes that `definitions` left with one point."""
    arrays = iter(np.split(shapes.values, shapes.start[1:-1]))
    for name, interval_h in zip(shapes.name.tolist(), shapes.interval_h.tolist(), strict=True):
        real, reactive, hours = (next(arrays) for _ in ARRAYS)
        if len(real):
            dss.LoadShape.Name(name)
            dss.LoadShape.Npts(len(real))
            dss.LoadShape.HrInterval(interval_h)
            for setter, values in zip(ARRAYS, (real, reactive, hours), strict=True):
                if len(values):
                    getattr(dss.LoadShape, setter)(values)
