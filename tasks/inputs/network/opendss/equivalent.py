"""From a surveyed model to the rows of its balanced equivalent. Elements keep their names."""

from typing import NamedTuple

import numpy as np

from models.errors import LmvError, listing
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.bases import winding_span
from tasks.inputs.network.opendss.injections import Row
from tasks.inputs.network.opendss.seasonal import seasonal_columns
from tasks.inputs.network.opendss.survey import DssElement, SolvedModel, complexes
from tasks.inputs.network.opendss.tables import sources
from tasks.inputs.network.tables import EMERGENCY, PLACEHOLDER

NO_IMPEDANCE_PU = 1e-6
HELD_CONTROLS = "opendss_held_controls"  # a column of the ext_grids: the labels of the controls that are not run
BY_PHASE = "Set `phases: each`."


class TransformerUnit(NamedTuple):
    """One transformer, with per-unit values on its own rating."""

    part: DssElement
    mva: float
    ratio: tuple[float, float]  # each side's tapped winding voltage, over the nominal voltage across it
    impedance: complex
    iron: float
    magnetising: float


class Equivalent:
    def __init__(self, model: SolvedModel, kv: dict[str, float]) -> None:
        self.model, self.dss, self.kv = model, model.dss, kv
        self.bus = {name: position for position, name in enumerate(kv)}
        self.rows: dict[str, list[Row]] = {"ext_grid": sources(model, kv), "line": [], "trafo": [], "shunt": []}
        for part in model.parts:
            if part.opened[:, : part.phases].any() and not part.is_open:
                raise LmvError(
                    f"{part.label} is open on some phases only, which has no balanced equivalent. {BY_PHASE}"
                )
            if part.is_line and part.enabled:
                self._line(part)
            elif part.kind in ("capacitor", "reactor"):
                self._shunt(part)
        for bank in model.banks():
            self._bank([self._unit(part) for part in bank])
        if held := model.controls + model.der_controls:
            model.notes.append(
                f"{listing(held, 3)}: not run, so taps and capacitors stay as OpenDSS sets them at the model's own "
                "load, and inverters keep their power factor. At light load that invents overvoltages. "
                "With `phases: each` they act."
            )
            for row in self.rows["ext_grid"]:
                row[HELD_CONTROLS] = " ".join(held)

    def _line(self, part: DssElement) -> None:
        ohm, siemens, share = self._series(part) if part.conducts else (1 + 1j, 0j, 1.0)
        if abs(ohm) < NO_IMPEDANCE_PU * 3 * self.kv[part.buses[0]] ** 2:
            ohm, siemens = 0j, 0j
        km, rating_ka = part.length_km, np.nan_to_num(part.rating_a * share / 1e3, posinf=0)
        length = km if km > 0 else 1.0
        self.rows["line"].append(
            {
                "name": part.name,
                "from_bus": self.bus[part.buses[0]],
                "to_bus": self.bus[part.buses[1]],
                "length_km": length,
                "length_unknown": not km > 0,
                "r_ohm_per_km": max(ohm.real, 0.0) / length,
                "x_ohm_per_km": ohm.imag / length,
                "c_nf_per_km": 1e9 * siemens.imag / (2 * np.pi * self.dss.Solution.Frequency()) / length,
                "max_i_ka": rating_ka,
                EMERGENCY: part.emergency,
                PLACEHOLDER: part.placeholder,
                "in_service": part.conducts,
                "phases": int(part.live.sum()) if part.conducts else 3,
                "opendss_rating_a": 1e3 * rating_ka,
                "opendss_loading_percent": part.loading_percent,
            }
            | seasonal_columns([part], rating_ka)
        )

    def _series(self, part: DssElement) -> tuple[complex, complex, float]:
        """Ohms in series and siemens in shunt of a three-phase line with the same losses and drop; and its amps for
        each of the real line's.

        Each conductor is taken to carry an equal current, in step with its own voltage. So one phase stands for
        three with three times its impedance, and the two legs of a split-phase service cancel as they should.
        """
        size, live = part.nodes.shape[1], part.live
        angle = np.angle(part.volts[0]) if np.abs(part.volts[0]).max() > 1 else -2 * np.pi / 3 * np.arange(size)
        voltage = current = np.where(live, np.exp(1j * angle), 0)
        share, amps = live.sum() / 3, part.amps[0, live]
        if len(amps) == 2 and abs(amps.sum()) < 0.1 * np.abs(amps).max() and abs(voltage.sum()) > 0.5:
            current, share = np.where(live, (-1.0) ** np.cumsum(live), 0), 1 / ROOT_3  # out on one, back on the other
        self.dss.Circuit.SetActiveElement(part.label)
        admittance = complexes(self.dss.CktElement.YPrim()).reshape(2 * size, 2 * size)
        through, at_first_end = -admittance[:size, size:], admittance[:size, :size]
        ohm = current.conj() @ np.linalg.solve(through, current) / (3 * share**2)
        return complex(ohm), complex(2 * voltage.conj() @ (at_first_end - through) @ voltage / 3), float(share)

    def _unit(self, part: DssElement) -> TransformerUnit:
        if part.kind == "autotrans":
            raise LmvError(f"{part.label}: an autotransformer has no balanced equivalent here. {BY_PHASE}")
        centre_tapped = len(part.buses) == 3 and part.buses[1] == part.buses[2]
        if len(part.buses) > 2 and not centre_tapped:
            others = {bus for other in self.model.parts if other is not part and other.enabled for bus in other.buses}
            if others & set(part.buses[2:]):
                raise LmvError(f"{part.label} serves a third bus, which has no balanced equivalent here. {BY_PHASE}")
        trafo, ratio, resistance = self.dss.Transformers, [], []
        trafo.Name(part.name)
        for winding, bus in enumerate(part.buses):
            trafo.Wdg(winding + 1)
            ratio.append(trafo.kV() * trafo.Tap() / (winding_span(part, winding) * self.kv[bus]))
            resistance.append(trafo.R())
        r, x = resistance[0] + resistance[1], trafo.Xhl()
        if centre_tapped:  # each half carries half the load
            r = resistance[0] + (resistance[1] + resistance[2]) / 4
            x = (trafo.Xhl() + trafo.Xht()) / 2 - trafo.Xlt() / 4
        iron, magnetising = (float(self.dss.Properties.Value(name)) / 100 for name in ("%noloadloss", "%imag"))
        return TransformerUnit(
            part, part.windings[0][1] / 1e3, (ratio[0], ratio[1]), complex(r, x) / 100, iron, magnetising
        )

    def _bank(self, units: list[TransformerUnit]) -> None:
        """Units on different phases are one transformer. A jumper beside them carries a phase that they skip."""
        high, low = units[0].part.buses[:2]
        mva = np.array([unit.mva for unit in units])
        ratios = [unit.ratio if unit.part.buses[0] == high else unit.ratio[::-1] for unit in units]
        ends = {self.bus[high], self.bus[low]}
        jumpers = [row for row in self.rows["line"] if row["in_service"] and {row["from_bus"], row["to_bus"]} == ends]
        skipped = sum(row["phases"] for row in jumpers)
        for row in jumpers:
            row["in_service"] = False
        ratio = (len(units) * np.average(ratios, axis=0, weights=mva) + skipped) / (len(units) + skipped)
        sn_mva = mva.sum() * (1 + skipped / len(units))
        impedance, iron, magnetising = np.average([unit[3:] for unit in units], axis=0, weights=mva)
        vn_kv = ROOT_3 * ratio * [self.kv[high], self.kv[low]]
        normal = _bank_rating_mva([unit.part for unit in units], skipped) / sn_mva
        self.rows["trafo"].append(
            {
                "name": units[0].part.name,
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
                EMERGENCY: np.min([unit.part.emergency for unit in units]),
                "opendss_rating_a": 1e3 * normal * sn_mva / (ROOT_3 * vn_kv[0]),
                "opendss_loading_percent": max(unit.part.loading_percent for unit in units),
            }
            | seasonal_columns([unit.part for unit in units], normal)
        )

    def _shunt(self, part: DssElement) -> None:
        """Add a capacitor or reactor. One on a neutral is left out, as it carries nothing in a balanced feeder."""
        volts, base_v = np.abs(part.volts[0]), 1e3 * self.kv[part.buses[0]]
        if volts.max() > base_v / 2:
            mva = part.mva / (volts[volts > volts.max() / 2].mean() / base_v) ** 2
            self.rows["shunt"].append(
                {"name": part.name, "bus": self.bus[part.buses[0]], "p_mw": mva.real, "q_mvar": mva.imag}
            )


def _passable_kva(part: DssElement) -> float:
    """Return the lower of the ratings of a transformer's two sides. The halves of a service add up."""
    second = (part.winding_rating_kva(number) for number, bus in enumerate(part.buses) if bus == part.buses[1])
    return min(part.normal_kva, sum(second))


def _bank_rating_mva(parts: list[DssElement], skipped: int) -> float:
    """Return the MVA that the bank passes when its first unit is full."""
    normal = np.array([_passable_kva(part) for part in parts]) / 1e3
    if len(parts) == 2 and all(winding_span(part, 1) == ROOT_3 and part.phases == 1 for part in parts):
        return float(ROOT_3 * normal.min())  # open delta
    loading = np.array([part.loading_percent for part in parts])
    shares = loading / loading.max() if np.ptp(normal) and loading.max() > 0 else 1.0
    return float((normal * shares).sum() * (1 + skipped / len(parts)))
