"""From a solved OpenDSS model to a pandapower network. Elements keep their names."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from models.arrays import FloatArray
from models.errors import LmvError, listing
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.elements import Terminals, Unit, series_equivalent, terminals, transformer_unit
from tasks.inputs.network.opendss.script import bus_coordinates
from tasks.inputs.network.opendss.session import Dss, solved_model
from tasks.inputs.network.tables import Net, add_note, set_profiles

CONTROLS = {
    *("regcontrol", "capcontrol", "swtcontrol", "fuse", "relay", "recloser", "invcontrol", "expcontrol"),
    *("storagecontroller", "gendispatcher"),
}
ADJUSTING = ("regcontrol", "capcontrol", "invcontrol", "expcontrol")
KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}  # by OpenDSS's code
NO_IMPEDANCE_PU = 1e-6


def read_opendss(master: Path) -> Net:
    with solved_model(master) as dss:
        net = _Converter(dss).network()
    places = bus_coordinates(master)
    net.bus["geo"] = [
        json.dumps({"coordinates": places[name], "type": "Point"}) if name in places else None for name in net.bus.name
    ]
    return net


class _Converter:
    def __init__(self, dss: Dss) -> None:
        self.dss, self.kv = dss, {}
        for name in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(name)
            self.kv[name] = dss.Bus.kVBase()
        if bare := [name for name, kv in self.kv.items() if kv <= 0]:
            raise LmvError(
                f"The bus {listing(bare, 3)} has no base voltage. "
                "End the model with `Set VoltageBases=[...]` and `CalcVoltageBases`."
            )
        self.bus = {name: position for position, name in enumerate(self.kv)}
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.banks: dict[frozenset[str], list[Unit]] = defaultdict(list)
        self.shapes: set[str] = set()

    def network(self) -> Net:
        dss = self.dss
        takers = {"line": self._line, "transformer": self._transformer, "vsource": self._source, "load": self._load}
        takers |= dict.fromkeys(("capacitor", "reactor"), self._shunt) | dict.fromkeys(
            ("generator", "pvsystem", "storage"), self._generator
        )
        unmodelled, adjusting = [], []
        for label in dss.Circuit.AllElementNames():
            kind = label.split(".")[0].lower()
            dss.Circuit.SetActiveElement(label)
            if not dss.CktElement.Enabled():
                continue
            if kind in takers:
                takers[kind](terminals(dss))
            elif kind in ADJUSTING:
                adjusting.append(label)
            elif kind not in CONTROLS:
                unmodelled.append(label)
        if unmodelled:
            raise LmvError(f"{listing(unmodelled)}: this kind of element is not modelled. Disable it in the model.")
        for units in self.banks.values():
            self._bank(units)

        net = empty_network(f_hz=dss.Solution.Frequency())
        pandapower.create_buses(net, len(self.kv), [ROOT_3 * kv for kv in self.kv.values()], name=list(self.kv))
        for kind, rows in self.rows.items():
            _fill(net, kind, rows)
        self._profiles(net)
        if adjusting:
            add_note(
                net, f"{listing(adjusting, 3)}: taps and capacitors stay as OpenDSS sets them at the model's own load."
            )
        return net

    def _source(self, at: Terminals) -> None:
        vm_pu = np.abs(at.volts[0]).mean() / 1e3 / self.kv[at.buses[0]]
        self.rows["ext_grid"].append(
            {"name": at.name, "bus": self.bus[at.buses[0]], "vm_pu": vm_pu, "opendss_p_mw": -at.mva.real}
        )

    def _line(self, at: Terminals) -> None:
        dss, km = self.dss, np.nan
        connects = not at.is_open and at.buses[0] != at.buses[1]  # a switch onto spare nodes of its own bus is open
        ohm, siemens, phases = series_equivalent(dss, at) if connects else (1 + 1j, 0j, 3)
        if at.label.lower().startswith("line."):
            dss.Lines.Name(at.name)
            km = 0.0 if dss.Lines.IsSwitch() else dss.Lines.Length() * KM_PER_UNIT.get(dss.Lines.Units(), np.nan)
        if abs(ohm) < NO_IMPEDANCE_PU * 3 * self.kv[at.buses[0]] ** 2:
            ohm, siemens = 0j, 0j
        length, rating_ka = km if km > 0 else 1.0, at.amps * phases / 3e3
        self.rows["line"].append(
            {
                "name": at.name,
                "from_bus": self.bus[at.buses[0]],
                "to_bus": self.bus[at.buses[1]],
                "length_km": length,
                "length_unknown": not km > 0,
                "r_ohm_per_km": max(ohm.real, 0.0) / length,
                "x_ohm_per_km": ohm.imag / length,
                "c_nf_per_km": 1e9 * siemens.imag / (2 * np.pi * dss.Solution.Frequency()) / length,
                "max_i_ka": rating_ka,
                "in_service": connects,
                "phases": phases,
                "opendss_rating_a": 1e3 * rating_ka,
                "opendss_loading_percent": at.loading_percent,
            }
        )

    def _transformer(self, at: Terminals) -> None:
        self.dss.Transformers.Name(at.name)
        if not at.is_open:
            self.banks[frozenset(at.buses)].append(transformer_unit(self.dss, at, self.kv))

    def _bank(self, units: list[Unit]) -> None:
        """All units between two buses are one transformer. A jumper beside them carries a phase that they skip."""
        high, low = units[0].at.buses[:2]
        mva = np.array([unit.mva for unit in units])
        ratios = [unit.ratio if unit.at.buses[0] == high else unit.ratio[::-1] for unit in units]
        ends = {self.bus[high], self.bus[low]}
        jumpers = [row for row in self.rows["line"] if row["in_service"] and {row["from_bus"], row["to_bus"]} == ends]
        skipped = sum(row["phases"] for row in jumpers)
        for row in jumpers:
            row["in_service"] = False
        ratio = (len(units) * np.average(ratios, axis=0, weights=mva) + skipped) / (len(units) + skipped)
        sn_mva = mva.sum() * (1 + skipped / len(units))
        impedance, iron, magnetising = np.average(
            [(unit.impedance, unit.iron, unit.magnetising) for unit in units], axis=0, weights=mva
        )
        vn_kv = ROOT_3 * ratio * [self.kv[high], self.kv[low]]
        normal = sum(unit.normal_mva for unit in units) / mva.sum()
        self.rows["trafo"].append(
            {
                "name": units[0].at.name,
                "hv_bus": self.bus[high],
                "lv_bus": self.bus[low],
                "sn_mva": sn_mva,
                "vn_hv_kv": vn_kv[0],
                "vn_lv_kv": vn_kv[1],
                "vk_percent": 100 * abs(impedance),
                "vkr_percent": 100 * impedance.real,
                "pfe_kw": 1e3 * iron.real * sn_mva,
                "i0_percent": 100 * np.hypot(iron.real, magnetising.real),
                "df": normal,
                "opendss_rating_a": 1e3 * normal * sn_mva / (ROOT_3 * vn_kv[0]),
                "opendss_loading_percent": max(unit.at.loading_percent for unit in units),
            }
        )

    def _shunt(self, at: Terminals) -> None:
        if len(set(at.buses)) > 1:
            self._line(at)
        elif (volts := np.abs(at.volts[0])).max() > 1:
            mva = at.mva / (volts[volts > volts.max() / 2].mean() / 1e3 / self.kv[at.buses[0]]) ** 2
            self.rows["shunt"].append(
                {"name": at.name, "bus": self.bus[at.buses[0]], "p_mw": mva.real, "q_mvar": mva.imag}
            )

    def _load(self, at: Terminals) -> None:
        loads = self.dss.Loads
        loads.Name(at.name)
        varies = loads.Status() == 0
        mva = (
            complex(loads.kW(), loads.kvar()) / 1e3 * (self.dss.Solution.LoadMult() if varies else 1) * (not at.is_open)
        )
        shape = (loads.Yearly() or loads.Daily()) if loads.Status() != 1 else ""
        self._injection("load", at, mva, shape, {"type": str(loads.Class())})

    def _generator(self, at: Terminals) -> None:
        shape = self.dss.Properties.Value("yearly") or self.dss.Properties.Value("daily")
        self._injection("sgen", at, -at.mva, "" if at.label.lower().startswith("storage.") else shape, {})

    def _injection(self, kind: str, at: Terminals, mva: complex, shape: str, more: dict[str, str]) -> None:
        shape = shape.lower()
        self.shapes.add(shape)
        row = {"name": at.name, "bus": self.bus[at.buses[0]], "p_mw": mva.real, "q_mvar": mva.imag}
        self.rows[kind].append(row | more | {"p_profile": shape and f"{shape}/p", "q_profile": shape and f"{shape}/q"})

    def _profiles(self, net: Net) -> None:
        """A shape in actual kW and kVAr is divided by its peak, which OpenDSS has made the load's size."""
        shapes, profiles = self.dss.LoadShape, {}
        for name in sorted(self.shapes - {""}):
            shapes.Name(name)
            real, reactive = np.array(shapes.PMult(), float), np.array(shapes.QMult(), float)
            has_reactive = len(reactive) == len(real) > 1
            powers = {"p": real, "q": reactive if has_reactive else real}
            for power, values in powers.items():
                peak = values[np.abs(real).argmax()] if shapes.UseActual() else 1.0
                profiles[f"{name}/{power}"] = _hourly_year(name, values / (peak or 1.0), shapes.HrInterval())
        if profiles:
            set_profiles(net, profiles)


def _hourly_year(name: str, values: FloatArray, interval_h: float) -> FloatArray:
    """As in OpenDSS, a shape shorter than the year repeats."""
    if interval_h <= 0 or not np.isclose(
        max(interval_h, 1 / interval_h), round(max(interval_h, 1 / interval_h)), rtol=1e-3
    ):
        raise LmvError(f"Loadshape.{name} has uneven or odd intervals. Give it equal parts of an hour, or whole hours.")
    per_hour = max(1, round(1 / interval_h))
    values = np.repeat(values, max(1, round(interval_h)))
    hours = 8784 if len(values) == 8784 * per_hour else 8760
    return np.resize(values, hours * per_hour).reshape(hours, per_hour).mean(axis=1)


def _fill(net: Net, kind: str, rows: list[dict[str, Any]]) -> None:
    """One element is created for its defaults, and the table is then written whole."""
    if not rows:
        return
    create = {
        "ext_grid": lambda: pandapower.create_ext_grid(net, 0),
        "line": lambda: pandapower.create_line_from_parameters(net, 0, 0, 1, 1, 1, 0, 1),
        "trafo": lambda: pandapower.create_transformer_from_parameters(net, 0, 0, 1, 1, 1, 1, 1, 0, 0),
        "shunt": lambda: pandapower.create_shunt(net, 0, 0),
        "load": lambda: pandapower.create_load(net, 0, 0),
        "sgen": lambda: pandapower.create_sgen(net, 0, 0),
    }
    create[kind]()
    given = pd.DataFrame(rows)
    net[kind] = net[kind].iloc[[0] * len(rows)].reset_index(drop=True).assign(**given)
    if kind == "shunt":
        net.shunt["vn_kv"] = net.bus.vn_kv.loc[net.shunt.bus].to_numpy()
