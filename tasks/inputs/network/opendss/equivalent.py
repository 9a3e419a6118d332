"""From a surveyed model to the rows of its balanced equivalent. Elements keep their names."""

from collections import defaultdict

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError, listing
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.elements import DssElement
from tasks.inputs.network.opendss.injections import Row
from tasks.inputs.network.opendss.seasonal import seasonal_columns
from tasks.inputs.network.opendss.survey import SolvedModel
from tasks.inputs.network.opendss.vocabulary import DER_CONTROLS
from tasks.inputs.network.tables import EMERGENCY, PLACEHOLDER

NO_IMPEDANCE_PU = 1e-6
HELD_CONTROLS = "opendss_held_controls"  # a column of the ext_grids: the labels of the controls that are not run
BY_PHASE = "Set `phases: each`."


def equivalent_rows(model: SolvedModel) -> dict[str, list[Row]]:
    for part in model.parts:
        if not part.is_open and part.opened[:, : part.phases].any():
            raise LmvError(f"{part.label} is open on some phases only, which has no balanced equivalent. {BY_PHASE}")
    lines, between = [_line(model, part) for part in model.branches["line"] if part.enabled], defaultdict(list)
    for row in lines:
        between[frozenset((row["from_bus"], row["to_bus"]))].append(row)
    trafos = []
    for bank in model.banks:  # a jumper beside a bank carries a phase that the bank skips, and becomes part of it
        jumpers = [row for row in between[frozenset(map(model.bus.get, bank[0].buses[:2]))] if row["in_service"]]
        trafos.append(_bank(model, bank, skipped=sum(row["phases"] for row in jumpers)))
        for row in jumpers:
            row["in_service"] = False
    shunts = (_shunt(model, part) for part in model.of("capacitor", "reactor") if not part.is_line)
    return {"line": lines, "trafo": trafos, "shunt": list(filter(None, shunts))}


def held_controls(model: SolvedModel) -> str:
    """Return the labels of the model's controls, and note that the equivalent runs none of them."""
    held = [control.label for control in sorted(model.controls, key=lambda control: control.kind in DER_CONTROLS)]
    if held:
        model.note(
            f"{listing(held, 3)}: not run, so taps and capacitors stay as OpenDSS sets them at the model's own load, "
            "and inverters keep their power factor. At light load that invents overvoltages. "
            "With `phases: each` they act."
        )
    return " ".join(held)


def line_row(model: SolvedModel, part: DssElement, share: float = 1.0) -> Row:
    """Return the columns that a line has by phase too. It is rated at this share of its own amps."""
    rating_ka = part.rating_a * share / 1e3 if part.rating_a < np.inf else 0.0
    row = {
        "name": part.name,
        "from_bus": model.bus[part.buses[0]],
        "to_bus": model.bus[part.buses[1]],
        "length_km": part.length_km if part.length_km > 0 else 1.0,
        "length_unknown": not part.length_km > 0,
        "type": "cs" if part.is_cable else "ol",
        "max_i_ka": rating_ka,
        EMERGENCY: part.emergency,
        PLACEHOLDER: part.placeholder,
        "in_service": part.conducts,
    }
    return row | seasonal_columns([part], rating_ka)


def _line(model: SolvedModel, part: DssElement) -> Row:
    ohm, siemens, share = _series(part) if part.conducts else (1 + 1j, 0j, 1.0)
    if abs(ohm) < NO_IMPEDANCE_PU * 3 * model.kv[part.buses[0]] ** 2:
        ohm, siemens = 0j, 0j
    row = line_row(model, part, share)
    return row | {
        "r_ohm_per_km": max(ohm.real, 0.0) / row["length_km"],
        "x_ohm_per_km": ohm.imag / row["length_km"],
        "c_nf_per_km": 1e9 * siemens.imag / (2 * np.pi * model.dss.Solution.Frequency()) / row["length_km"],
        "phases": sum(part.live) if part.conducts else 3,
        "opendss_rating_a": 1e3 * row["max_i_ka"],
        "opendss_loading_percent": part.loading_percent,
    }


def _series(part: DssElement) -> tuple[complex, complex, float]:
    """Return the series ohms and shunt siemens of an equal three-phase line, and its amps for each of the real line's.

    Each conductor is taken to carry an equal current, in step with its own voltage. So one phase stands for three with
    three times its impedance, and the two legs of a split-phase service cancel as they should.
    """
    size, live = part.width, np.array(part.live)
    angle = np.angle(part.volts[0]) if np.abs(part.volts[0]).max() > 1 else -2 * np.pi / 3 * np.arange(size)
    voltage = current = np.where(live, np.exp(1j * angle), 0)
    share, amps = live.sum() / 3, part.amps[0, live]
    if len(amps) == 2 and abs(amps.sum()) < 0.1 * np.abs(amps).max() and abs(voltage.sum()) > 0.5:
        current, share = np.where(live, (-1.0) ** np.cumsum(live), 0), 1 / ROOT_3  # out on one, back on the other
    admittance = part.admittance().T
    through, at_first_end = -admittance[:size, size:], admittance[:size, :size]
    ohm = current.conj() @ np.linalg.solve(through, current) / (3 * share**2)
    return complex(ohm), complex(2 * voltage.conj() @ (at_first_end - through) @ voltage / 3), float(share)


def _unit(model: SolvedModel, part: DssElement, high: str) -> FloatArray:
    """Return a unit's ratio at the bus `high` and at the other, then its r, x, iron loss and magnetising current.

    A ratio is the tapped winding's voltage over the nominal voltage across it. The rest is in percent of its rating.
    """
    if part.kind == "autotrans":
        raise LmvError(f"{part.label}: an autotransformer has no balanced equivalent here. {BY_PHASE}")
    centre_tapped = len(part.buses) == 3 and part.buses[1] == part.buses[2]
    if len(part.buses) > 2 and not centre_tapped:
        others = {bus for other in model.parts if other is not part and other.enabled for bus in other.buses}
        if others & set(part.buses[2:]):
            raise LmvError(f"{part.label} serves a third bus, which has no balanced equivalent here. {BY_PHASE}")
    trafo, ratio, resistance = model.dss.Transformers, [], []
    trafo.Name(part.name)
    for winding, bus in enumerate(part.buses):
        trafo.Wdg(winding + 1)
        ratio.append(trafo.kV() * trafo.Tap() / (part.winding_span(winding) * model.kv[bus]))
        resistance.append(trafo.R())
    r, x = resistance[0] + resistance[1], trafo.Xhl()
    if centre_tapped:  # each half carries half the load
        r = resistance[0] + (resistance[1] + resistance[2]) / 4
        x = (trafo.Xhl() + trafo.Xht()) / 2 - trafo.Xlt() / 4
    ratios = ratio[:2] if part.buses[0] == high else ratio[1::-1]
    return np.array([*ratios, r, x, part["%noloadloss"], part["%imag"]])


def _bank(model: SolvedModel, units: list[DssElement], skipped: int) -> Row:
    """Return units on different phases as one transformer. A phase that they skip has a ratio of 1."""
    (high, low), mva = units[0].buses[:2], np.array([unit.windings[0][1] / 1e3 for unit in units])
    *ratio, r, x, iron, magnetising = np.average([_unit(model, unit, high) for unit in units], axis=0, weights=mva)
    sn_mva, count = mva.sum() * (1 + skipped / len(units)), len(units) + skipped
    vn_kv = ROOT_3 * (len(units) * np.array(ratio) + skipped) / count * [model.kv[high], model.kv[low]]
    normal = _bank_rating_mva(units, skipped) / sn_mva
    row = {
        "name": units[0].name,
        "hv_bus": model.bus[high],
        "lv_bus": model.bus[low],
        "sn_mva": sn_mva,
        "vn_hv_kv": vn_kv[0],
        "vn_lv_kv": vn_kv[1],
        "vk_percent": np.hypot(r, x),
        "vkr_percent": r,
        "pfe_kw": 10 * iron * sn_mva,
        "i0_percent": np.hypot(iron, magnetising),
        "df": normal,
        EMERGENCY: np.min([unit.emergency for unit in units]),
        "opendss_rating_a": 1e3 * normal * sn_mva / (ROOT_3 * vn_kv[0]),
        "opendss_loading_percent": max(unit.loading_percent for unit in units),
    }
    return row | seasonal_columns(units, normal)


def _bank_rating_mva(units: list[DssElement], skipped: int) -> float:
    """Return the MVA that the bank passes when its first unit is full."""
    normal = np.array([_passable_kva(unit) for unit in units]) / 1e3
    if len(units) == 2 and all(unit.winding_span(1) == ROOT_3 and unit.phases == 1 for unit in units):
        return float(ROOT_3 * normal.min())  # open delta
    loading = np.array([unit.loading_percent for unit in units])
    shares = loading / loading.max() if np.ptp(normal) and loading.max() > 0 else 1.0
    return float((normal * shares).sum() * (1 + skipped / len(units)))


def _passable_kva(part: DssElement) -> float:
    """Return the lower of the ratings of a transformer's two sides. The halves of a service add up."""
    second = (part.winding_rating_kva(number) for number, bus in enumerate(part.buses) if bus == part.buses[1])
    return min(part.normal_kva, sum(second))


def _shunt(model: SolvedModel, part: DssElement) -> Row | None:
    """Return a capacitor or reactor. One on a neutral is left out, as it carries nothing in a balanced feeder."""
    volts, bus = np.abs(part.volts[0]) / 1e3 / model.kv[part.buses[0]], part.buses[0]
    if volts.max() <= 0.5:
        return None
    mva = part.mva / volts[volts > volts.max() / 2].mean() ** 2
    return {
        "name": part.name,
        "bus": model.bus[bus],
        "vn_kv": ROOT_3 * model.kv[bus],
        "p_mw": mva.real,
        "q_mvar": mva.imag,
    }
