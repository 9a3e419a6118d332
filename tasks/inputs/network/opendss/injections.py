"""Loads, generators, PV and storage as rows of pandapower's tables, each with its year of hourly power."""

from collections import defaultdict
from collections.abc import Collection
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray
from models.errors import listing
from tasks.inputs.network.opendss.inverters import InverterLimits, PvSystem, storage_kw
from tasks.inputs.network.opendss.properties import Properties, array, select
from tasks.inputs.network.opendss.shapes import Shape, load_shape, temperatures, year_hours
from tasks.inputs.network.opendss.survey import GENERATORS, SolvedModel
from tasks.inputs.network.opendss.vocabulary import USUAL_POWER_FACTOR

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
    """Reads the loads and DER. `controlled` are the labels, in lower case, of those that the power flow sets."""

    def __init__(self, model: SolvedModel, bus: dict[str, int], controlled: Collection[str]) -> None:
        self.model, self.dss, self.controlled, self.year = model, model.dss, controlled, year_hours(model.dss)
        self.parts = [part for part in model.parts if part.kind in ("load", *GENERATORS)]
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.profiles: dict[str, FloatArray] = {}
        self.without_kvar: list[str] = []
        self.solar: dict[int, Solar] = {}
        self.assumed: dict[str, list[str]] = defaultdict(list)
        self.shape = cache(partial(load_shape, self.dss, year=self.year))
        readers = {"load": self._load, "generator": self._generator, "pvsystem": self._pv, "storage": self._storage}
        for number, part in enumerate(self.parts):
            kind, row = readers[part.kind](number, Properties(self.dss, part.label))
            if part.is_open:
                row |= {"p_mw": 0.0, "q_mvar": 0.0}
            self.rows[kind].append({"name": part.name, "bus": bus[part.buses[0]], INJECTION: number} | row)
        model.notes += [f"{listing(labels, 3)}: {what}" for what, labels in self.assumed.items()]

    def _load(self, number: int, given: Properties) -> tuple[str, Row]:
        """In OpenDSS's yearly mode, `LoadMult` scales a load with `status=exempt` too."""
        loads = self.dss.Loads
        loads.Name(self.parts[number].name)
        fixed, kw, kvar, model, factor = (
            loads.Status() == FIXED_STATUS,
            loads.kW(),
            loads.kvar(),
            loads.Model(),
            loads.PF(),
        )
        name, row = "" if fixed else loads.Yearly() or loads.Daily(), {"type": str(loads.Class()), FIXED: fixed}
        if name and loads.CVRCurve() and model == 4:
            self.assumed["the CVRcurve is not followed, and CVRwatts and CVRvars hold all year."].append(given.label)
        size = self._growth(loads.Growth()) * (1.0 if fixed else self.dss.Solution.LoadMult())
        kva = complex(size * kw, kvar * (1 if model in (6, 7) else size))
        if name and self.shape(name.lower()).actual and (factor == USUAL_POWER_FACTOR or not given.keeps_power_factor):
            factor = 1.0
        return "load", self._following(given.label, name, kva, factor) | row

    def _growth(self, shape: str) -> float:
        year = self.dss.Solution.Year()
        if year and shape:
            select(self.dss, f"growthshape.{shape}")
            years, factors = array(self.dss, "year"), np.array(array(self.dss, "mult"))
            return float(factors[np.searchsorted(years, np.arange(years[0], year), "right") - 1].prod())
        return float((1 + self.dss.Solution.PctGrowth() / 100) ** (year - 1)) if year else 1.0

    def _generator(self, number: int, given: Properties) -> tuple[str, Row]:
        varies, steady, drawn_kva = (
            given.text("status") != "fixed",
            given["model"] in (4, 5),
            1e3 * self.parts[number].mva,
        )
        size = self.dss.Solution.GenMult() if varies else 1.0
        kva = complex(size * given["kw"], given["kvar"] * (1 if steady else size))
        if given["model"] == 3:
            kva = complex(kva.real, 0.0 if given.label.lower() in self.controlled else -drawn_kva.imag)
        if given["dispvalue"] > 0:
            kva = -drawn_kva
        name = given.shape() if varies else ""
        row = self._following(given.label, name, kva, 1.0)
        if not varies:
            row["p_profile"] = row["q_profile"] = self._profile(ALWAYS, np.ones(self.year))
        if steady and name:
            row |= {"q_mvar": kva.imag / 1e3, "q_profile": ""}
        if given.holds("usefuel") and row["p_profile"]:
            kwh = 1e3 * row["p_mw"] * self.profiles[row["p_profile"]]
            runs = np.cumsum(kwh) - kwh < given["fuelkwh"] * (given["%fuel"] - given["%reserve"]) / 100
            for column in ("p_profile", "q_profile"):
                row[column] = self._profile(f"{given.label}/{column}", runs * self.profiles.get(row[column], 1.0))
            self.assumed["runs from 1 January until its fuel is down to the reserve."].append(given.label)
        return "sgen", row | {STEADY_KVAR: steady}

    def _following(self, label: str, name: str, kva: complex, power_factor: float) -> Row:
        """A shape in actual kW is the power itself, whatever the element's own size or LoadMult.

        If it has no kVAr, those follow from `power_factor`.
        """
        if not name:
            return _row(kva, "", "")
        shape = self.shape(name.lower())
        if shape.drops_kvar:
            what = f"as in OpenDSS, Loadshape.{name} gives no kVAr between its points. Give it a `qmult`."
            self.assumed[what].append(label)
            self.without_kvar.append(label)
        if not shape.actual:
            reactive = shape.real if shape.reactive is None else shape.reactive
            return _row(kva, self._profile(f"{name}/p", shape.real), self._profile(f"{name}/q", reactive))
        per_kw = np.tan(np.arccos(abs(power_factor))) * np.sign(power_factor)
        reactive = per_kw * shape.real if shape.reactive is None else shape.reactive
        kw, kvar = kva.real or _peak(shape.real), kva.imag or _peak(reactive)
        return _row(
            complex(kw, kvar),
            self._profile(f"{name}/p/{kw}", shape.real, kw),
            self._profile(f"{name}/q/{kvar}/{per_kw}", reactive, kvar),
        )

    def _pv(self, number: int, given: Properties) -> tuple[str, Row]:
        system, name, heat = PvSystem.of(given, given.label.lower() in self.controlled), given.shape(), given.shape("t")
        shape: Shape | None = self.shape(name, ahead_h=given["dutystart"]) if name else None
        celsius = np.full(1, given["temperature"])
        nameplate = complex(system.output(np.ones(1), celsius)[0]) or complex(system.inverter.kva)
        if heat:
            celsius = temperatures(self.dss, heat, self.year, shape.per_hour if shape else 1)
        self.solar[number] = Solar(system, celsius.reshape(self.year, -1).mean(axis=1) if heat else celsius)
        row = (
            self._own_year(given.label, nameplate, system.output(shape.real, celsius))
            if shape
            else _row(nameplate, "", "")
        )
        return "sgen", row | {STEADY_KVAR: False}

    def _storage(self, _: int, given: Properties) -> tuple[str, Row]:
        shape: Shape | None = self.shape(name) if (name := given.shape()) else None
        per_hour, inverter = shape.per_hour if shape else 1, InverterLimits.of(given, given["kwrated"])
        kw, how = storage_kw(given, inverter, shape.real if shape else None, per_hour, per_hour * self.year)
        self.assumed[how].append(given.label)
        if given.label.lower() in self.controlled:
            return "storage", self._own_year(given.label, -kw[0] or inverter.kva, -kw.astype(complex))
        drawn = -inverter.output(kw)
        return "storage", self._own_year(given.label, complex(drawn[0]), drawn)

    def _own_year(self, label: str, kva: complex, year: ComplexArray) -> Row:
        kw, kvar = kva.real or _peak(year.real), kva.imag or _peak(year.imag)
        profiles = self._profile(f"{label}/p", year.real, kw), self._profile(f"{label}/q", year.imag, kvar)
        return _row(complex(kw, kvar), *profiles)

    def _profile(self, key: str, values: FloatArray, size: float = 1.0) -> str:
        key = key.lower()
        if key not in self.profiles:
            self.profiles[key] = values.reshape(self.year, -1).mean(axis=1) / (size or 1.0)
        return key


def _peak(values: FloatArray) -> float:
    return float(values[np.abs(values).argmax()])


def _row(kva: complex, p_profile: str, q_profile: str) -> Row:
    return {"p_mw": kva.real / 1e3, "q_mvar": kva.imag / 1e3, "p_profile": p_profile, "q_profile": q_profile}
