"""Loads, generators, PV and storage as rows of pandapower's tables, each with its year of hourly power."""

from collections import defaultdict
from collections.abc import Collection
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray
from models.errors import listing
from tasks.inputs.network.opendss.elements import DssElement
from tasks.inputs.network.opendss.inverters import InverterLimits, PvSystem, storage_kw
from tasks.inputs.network.opendss.objects import DssObject
from tasks.inputs.network.opendss.shapes import load_shape, temperatures, year_hours
from tasks.inputs.network.opendss.survey import SolvedModel
from tasks.inputs.network.opendss.vocabulary import GENERATORS, USUAL_POWER_FACTOR
from tasks.inputs.network.tables import INJECTIONS

INJECTION = "opendss_injection"  # a column: the element's place among the circuit's injections
FIXED = "opendss_fixed"  # a column of the loads: `status=fixed`, so that it follows no shape
STEADY_KVAR = "opendss_steady_kvar"  # a column of the sgens: its reactive power follows no shape
PV_SYSTEMS = "opendss_pv_systems"  # in a network: the Solar of each PV system, by its injection
MODEL_HOURS = "opendss_year_hours"  # in a network: the length of the year of its shapes
ALWAYS = "always"  # the profile of a generator with `status=fixed`
FIXED_STATUS = 1

Row = dict[str, Any]


class Solar(NamedTuple):
    """What it takes to run a PV system on another shape than its own."""

    system: PvSystem
    celsius: FloatArray  # by hour of the model's year, or one value for all


class InjectionReader:
    """Reads the loads and DER. `controlled` are the labels of those whose output the power flow sets."""

    def __init__(self, model: SolvedModel, controlled: Collection[str]) -> None:
        self.model, self.dss, self.controlled, self.year = model, model.dss, controlled, year_hours(model.dss)
        self.parts = model.of("load", *GENERATORS)
        self.nominal_va: list[complex] = []  # that each part draws
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.profiles: dict[str, FloatArray] = {}
        self.solar: dict[int, Solar] = {}
        self.without_kvar: list[str] = []
        self.shape = cache(partial(load_shape, self.dss, year=self.year))
        readers = {"load": self._load, "generator": self._generator, "pvsystem": self._pv, "storage": self._storage}
        for number, part in enumerate(self.parts):
            kind, row = part.kind if part.kind in INJECTIONS else "sgen", readers[part.kind](part)
            if part.is_open:
                row |= {"p_mw": 0.0, "q_mvar": 0.0}
            self.rows[kind].append({"name": part.name, "bus": model.bus[part.buses[0]], INJECTION: number} | row)
            self.nominal_va.append(1e6 * INJECTIONS[kind] * complex(row["p_mw"], row["q_mvar"]))
        if self.without_kvar:
            model.caveats.append(f"Between the points of its shape, {listing(self.without_kvar, 3)} has no kVAr.")

    def _load(self, part: DssElement) -> Row:
        """In OpenDSS's yearly mode, `LoadMult` scales a load with `status=exempt` too."""
        load = self.dss.Loads
        load.Name(part.name)
        fixed, law, factor = load.Status() == FIXED_STATUS, load.Model(), load.PF()
        name, row = "" if fixed else load.Yearly() or load.Daily(), {"type": str(load.Class()), FIXED: fixed}
        if name and load.CVRCurve() and law == 4:
            self.model.note("the CVRcurve is not followed, and CVRwatts and CVRvars hold all year.", part.label)
        size = self._growth(load.Growth()) * (1.0 if fixed else self.dss.Solution.LoadMult())
        kva = complex(size * load.kW(), load.kvar() * (1 if law in (6, 7) else size))
        if name and self.shape(name.lower()).actual and (factor == USUAL_POWER_FACTOR or not part.keeps_power_factor):
            factor = 1.0
        return self._following(part, name, kva, factor) | row

    def _growth(self, name: str) -> float:
        year = self.dss.Solution.Year()
        if year and name:
            shape = DssObject(self.dss, f"growthshape.{name}")
            years, factors = shape.numbers("year"), np.array(shape.numbers("mult"))
            return float(factors[np.searchsorted(years, np.arange(years[0], year), "right") - 1].prod())
        return float((1 + self.dss.Solution.PctGrowth() / 100) ** (year - 1)) if year else 1.0

    def _generator(self, part: DssElement) -> Row:
        varies, steady = part.text("status") != "fixed", part["model"] in (4, 5)
        size, name = (self.dss.Solution.GenMult(), part.shape()) if varies else (1.0, "")
        kva = complex(size * part["kw"], part["kvar"] * (1 if steady else size))
        if part["model"] == 3:
            kva = complex(kva.real, 0.0 if part.label in self.controlled else -1e3 * part.mva.imag)
        if part["dispvalue"] > 0:
            kva = -1e3 * part.mva
        row = self._following(part, name, kva, 1.0)
        if not varies:
            row["p_profile"] = row["q_profile"] = self._profile(ALWAYS, np.ones(self.year))
        if steady and name:
            row |= {"q_mvar": kva.imag / 1e3, "q_profile": ""}
        if part.holds("usefuel") and row["p_profile"]:
            kwh = 1e3 * row["p_mw"] * self.profiles[row["p_profile"]]
            runs = np.cumsum(kwh) - kwh < part["fuelkwh"] * (part["%fuel"] - part["%reserve"]) / 100
            for column in ("p_profile", "q_profile"):
                row[column] = self._profile(f"{part.label}/{column}", runs * self.profiles.get(row[column], 1.0))
            self.model.note("runs from 1 January until its fuel is down to the reserve.", part.label)
        return row | {STEADY_KVAR: steady}

    def _following(self, part: DssElement, name: str, kva: complex, power_factor: float) -> Row:
        """A shape in actual kW is the power itself, whatever the element's own size or LoadMult.

        If it has no kVAr, those follow from `power_factor`.
        """
        if not name:
            return _row(kva)
        shape = self.shape(name.lower())
        if shape.drops_kvar:
            what = f"as in OpenDSS, Loadshape.{name} gives no kVAr between its points. Give it a `qmult`."
            self.model.note(what, part.label)
            self.without_kvar.append(part.label)
        if not shape.actual:
            reactive = shape.real if shape.reactive is None else shape.reactive
            return _row(kva, self._profile(f"{name}/p", shape.real), self._profile(f"{name}/q", reactive))
        per_kw = np.tan(np.arccos(abs(power_factor))) * np.sign(power_factor)
        reactive = per_kw * shape.real if shape.reactive is None else shape.reactive
        kw, kvar = kva.real or _peak(shape.real), kva.imag or _peak(reactive)
        p_profile = self._profile(f"{name}/p/{kw}", shape.real, kw)
        return _row(complex(kw, kvar), p_profile, self._profile(f"{name}/q/{kvar}/{per_kw}", reactive, kvar))

    def _pv(self, part: DssElement) -> Row:
        system, name, heat = PvSystem.of(part, part.label in self.controlled), part.shape(), part.shape("t")
        shape = self.shape(name, ahead_h=part["dutystart"]) if name else None
        celsius = np.full(1, part["temperature"])
        nameplate = complex(system.output(np.ones(1), celsius)[0]) or complex(system.inverter.kva)
        if heat:
            celsius = temperatures(self.dss, heat, self.year, shape.per_hour if shape else 1)
        self.solar[len(self.nominal_va)] = Solar(system, celsius.reshape(self.year if heat else 1, -1).mean(axis=1))
        row = self._own_year(part, nameplate, system.output(shape.real, celsius)) if shape else _row(nameplate)
        return row | {STEADY_KVAR: False}

    def _storage(self, part: DssElement) -> Row:
        shape = self.shape(name) if (name := part.shape()) else None
        per_hour, inverter = shape.per_hour if shape else 1, InverterLimits.of(part, part["kwrated"])
        kw, how = storage_kw(part, inverter, shape.real if shape else None, per_hour, per_hour * self.year)
        self.model.note(how, part.label)
        if part.label in self.controlled:
            return self._own_year(part, -kw[0] or inverter.kva, -kw.astype(complex))
        drawn = -inverter.output(kw)
        return self._own_year(part, complex(drawn[0]), drawn)

    def _own_year(self, part: DssElement, kva: complex, year: ComplexArray) -> Row:
        kw, kvar = kva.real or _peak(year.real), kva.imag or _peak(year.imag)
        profiles = self._profile(f"{part.label}/p", year.real, kw), self._profile(f"{part.label}/q", year.imag, kvar)
        return _row(complex(kw, kvar), *profiles)

    def _profile(self, key: str, values: FloatArray, size: float = 1.0) -> str:
        """Keep the hourly means of these values, as shares of `size`, and return the name that they go by."""
        key = key.lower()
        if key not in self.profiles:
            self.profiles[key] = values.reshape(self.year, -1).mean(axis=1) / (size or 1.0)
        return key


def _peak(values: FloatArray) -> float:
    return float(values[np.abs(values).argmax()])


def _row(kva: complex, p_profile: str = "", q_profile: str = "") -> Row:
    return {"p_mw": kva.real / 1e3, "q_mvar": kva.imag / 1e3, "p_profile": p_profile, "q_profile": q_profile}
