"""Loads, generators, PV and storage as rows of pandapower's tables, each with its year of hourly power."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError, listing
from tasks.inputs.network.opendss.inverters import Settings, pv_output, storage_output
from tasks.inputs.network.opendss.survey import GENERATORS, Part, Survey, array
from tasks.inputs.network.tables import SUNLESS

INJECTION = "opendss_injection"  # a column: the element's place among the circuit's injections
FIXED, EXEMPT = 1, 2  # a load's status
YEAR = 8760

Row = dict[str, Any]


class Shape(NamedTuple):
    """By step of the shape, over a whole year."""

    real: FloatArray
    reactive: FloatArray | None
    per_hour: int
    actual: bool  # in kW and kVAr


class Injections:
    def __init__(self, model: Survey, bus: dict[str, int]) -> None:
        self.model, self.dss = model, model.dss
        self.parts = [part for part in model.parts if part.kind in ("load", *GENERATORS)]
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.profiles: dict[str, FloatArray] = {}
        self.assumed: dict[str, list[str]] = defaultdict(list)
        self.shape: Callable[[str], Shape] = cache(self._shape)
        readers = {"load": self._load, "generator": self._generator, "pvsystem": self._pv, "storage": self._storage}
        for number, part in enumerate(self.parts):
            self.dss.Circuit.SetActiveElement(part.label)
            kind, row = readers[part.kind](part)
            if part.is_open:
                row |= {"p_mw": 0.0, "q_mvar": 0.0}
            self.rows[kind].append({"name": part.name, "bus": bus[part.buses[0]], INJECTION: number} | row)
        model.notes += [f"{listing(labels, 3)}: {what}" for what, labels in self.assumed.items()]

    def _load(self, part: Part) -> tuple[str, Row]:
        loads, solution = self.dss.Loads, self.dss.Solution
        loads.Name(part.name)
        status, given = loads.Status(), complex(loads.kW(), loads.kvar())
        factor = (1.0 if status in (FIXED, EXEMPT) else solution.LoadMult()) * self._growth(loads.Growth())
        loads.Name(part.name)
        kva = complex(factor * given.real, given.imag * (1 if loads.Model() in (6, 7) else factor))
        name = "" if status == FIXED else loads.Yearly() or loads.Daily()
        if name and loads.CVRCurve() and loads.Model() == 4:
            self.assumed["the CVRcurve is not followed, and CVRwatts and CVRvars hold all year."].append(part.label)
        return "load", self._following(name, kva, loads.PF()) | {"type": str(loads.Class())}

    def _growth(self, shape: str) -> float:
        year = self.dss.Solution.Year()
        if year and shape:
            self.dss.Text.Command(f'? "growthshape.{shape}.year"')
            years, factors = array(self.dss, "year"), np.array(array(self.dss, "mult"))
            return float(factors[np.searchsorted(years, np.arange(years[0], year), "right") - 1].prod())
        return float((1 + self.dss.Solution.PctGrowth() / 100) ** (year - 1)) if year else 1.0

    def _generator(self, part: Part) -> tuple[str, Row]:
        given = Settings(self.dss)
        varies = given.text("status") != "fixed"
        kva = complex(given["kw"], given["kvar"]) * (self.dss.Solution.GenMult() if varies else 1)
        if given["model"] == 3:
            kva = complex(kva.real, -1e3 * part.mva.imag)
            self.assumed["holds no voltage, and keeps its power factor at the model's own load."].append(part.label)
        if given["dispvalue"] > 0:
            kva = -1e3 * part.mva
            self.assumed["is not dispatched, and stays on or off as at the model's own load."].append(part.label)
        name = given.shape("") if varies else ""
        if not name and kva:
            self.assumed["has no shape, so it runs all year unless `generation.shape` is given."].append(part.label)
        return "sgen", self._following(name, kva, 1.0) | {SUNLESS: False}

    def _following(self, name: str, kva: complex, power_factor: float) -> Row:
        """A shape in actual kW is the power itself, whatever the element's own size or LoadMult.

        If it has no kVAr, a load keeps its `power_factor`, and a generator gives none.
        """
        if not name:
            return _row(kva, "", "")
        shape = self.shape(name.lower())
        if not shape.actual:
            reactive = shape.real if shape.reactive is None else shape.reactive
            return _row(kva, self._profile(f"{name}/p", shape, shape.real), self._profile(f"{name}/q", shape, reactive))
        per_kw = np.tan(np.arccos(abs(power_factor))) * np.sign(power_factor)
        reactive = per_kw * shape.real if shape.reactive is None else shape.reactive
        kw, kvar = kva.real or _peak(shape.real), kva.imag or _peak(reactive)
        return _row(
            complex(kw, kvar),
            self._profile(f"{name}/p/{kw}", shape, shape.real, kw),
            self._profile(f"{name}/q/{kvar}/{per_kw}", shape, reactive, kvar),
        )

    def _pv(self, part: Part) -> tuple[str, Row]:
        given = Settings(self.dss)
        name, heat = given.shape(""), given.shape("t")
        shape = self.shape(name) if name else Shape(np.zeros(YEAR), None, 1, False)
        celsius = np.full(len(shape.real), given["temperature"])
        if heat:
            degrees, interval_h = given.series(f"tshape.{heat}", "temp")
            celsius = degrees[(np.arange(len(celsius)) / shape.per_hour / interval_h + 1e-9).astype(int) % len(degrees)]
        own, year = (
            pv_output(given, np.ones(1), np.full(1, given["temperature"])),
            pv_output(given, shape.real, celsius),
        )
        return "sgen", self._own_year(part, complex(own[0]), shape, year) | {SUNLESS: not name}

    def _storage(self, part: Part) -> tuple[str, Row]:
        given = Settings(self.dss)
        name = given.shape("")
        shape = self.shape(name) if name else Shape(np.zeros(YEAR), None, 1, False)
        year, how = storage_output(given, shape.real if name else None, shape.per_hour, len(shape.real))
        self.assumed[how].append(part.label)
        return "storage", self._own_year(part, -complex(year[0]), shape, -year)

    def _own_year(self, part: Part, kva: complex, shape: Shape, year: Any) -> Row:
        kw, kvar = kva.real or _peak(year.real), kva.imag or _peak(year.imag)
        return _row(
            complex(kw, kvar),
            self._profile(f"{part.label}/p", shape, year.real, kw),
            self._profile(f"{part.label}/q", shape, year.imag, kvar),
        )

    def _profile(self, key: str, shape: Shape, values: FloatArray, size: float = 1.0) -> str:
        key = key.lower()
        if key not in self.profiles:
            self.profiles[key] = values.reshape(-1, shape.per_hour).mean(axis=1) / (size or 1.0)
        return key

    def _shape(self, name: str) -> Shape:
        """As in OpenDSS, one that is shorter than the year repeats."""
        shapes = self.dss.LoadShape
        shapes.Name(name)
        real, reactive, step_h = np.array(shapes.PMult(), float), np.array(shapes.QMult(), float), shapes.HrInterval()
        if step_h <= 0:
            hours = np.array(shapes.TimeArray(), float)
            if len(hours) != len(real) or hours[-1] <= 0:
                raise LmvError(f"Loadshape.{name} has no interval and no hours. Give it one or the other.")
            at, step_h = np.arange(1.0, np.ceil(hours[-1]) + 1), 1.0
            reactive = np.interp(at, hours, reactive) if len(reactive) == len(real) else reactive[:0]
            real = np.interp(at, hours, real)
        if not np.isclose(max(step_h, 1 / step_h), round(max(step_h, 1 / step_h)), rtol=1e-3):
            raise LmvError(f"Loadshape.{name} has odd intervals. Give it equal parts of an hour, or whole hours.")
        per_hour, repeats = max(1, round(1 / step_h)), max(1, round(step_h))
        steps = per_hour * (8784 if len(real) * repeats == 8784 * per_hour else YEAR)
        has_reactive = len(reactive) == len(real) and (len(real) > 1 or reactive.any())
        real, reactive = (np.resize(np.repeat(values, repeats), steps) for values in (real, reactive))
        return Shape(real, reactive if has_reactive else None, per_hour, bool(shapes.UseActual()))


def _peak(values: FloatArray) -> float:
    return float(values[np.abs(values).argmax()])


def _row(kva: complex, p_profile: str, q_profile: str) -> Row:
    return {"p_mw": kva.real / 1e3, "q_mvar": kva.imag / 1e3, "p_profile": p_profile, "q_profile": q_profile}
