"""The nominal voltage of each bus. OpenDSS's own bases only label its results, so they may be absent or wrong."""

from collections import defaultdict

import numpy as np

from models.errors import counted, listing
from tasks.inputs.network.islands import components
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.survey import DssElement, SolvedModel

AGREES = 0.12  # 13.8 kV windings serve 12.47 kV systems, but 240 V is not 208 V


def winding_span(part: DssElement, winding: int) -> float:
    """Return a winding's voltage over its bus's. It lies from phase to neutral, between phases, or across two legs."""
    if part.kind == "vsource":
        return float(2 * np.sin(np.pi / part.phases)) if part.phases > 1 else 1.0
    if part.phases > 1:
        return ROOT_3
    volts = part.volts[winding, :2]
    if part.kind == "autotrans" or np.abs(volts).max() < 1:
        return ROOT_3 if part.kind != "autotrans" and {*part.nodes[winding, :2].tolist()} <= {1, 2, 3} else 1.0
    across = abs(volts[0] - volts[1]) / np.abs(volts).max()
    return min((1.0, ROOT_3, 2.0), key=lambda factor: abs(factor - across))


def nominal_kv(model: SolvedModel) -> dict[str, float]:
    """Return each bus's kV to neutral. It keeps the model's base if a winding or source on its level agrees."""
    given = model.given_kv | {bus: 0.0 for part in model.parts for bus in part.buses if bus not in model.given_kv}
    position = {name: number for number, name in enumerate(given)}
    lines = [[position[bus] for bus in part.buses] for part in model.parts if part.is_line and part.conducts]
    level = components(len(given), np.array(lines, np.int64).reshape(-1, 2).T)
    rated: dict[int, set[float]] = defaultdict(set)
    for part in model.parts:
        if part.kind == "vsource":
            model.dss.Vsources.Name(part.name)
            rated[level[position[part.buses[0]]]].add(model.dss.Vsources.BasekV() / winding_span(part, 0))
        for winding, (kv, _) in enumerate(part.windings):
            rated[level[position[part.buses[winding]]]].add(kv / winding_span(part, winding))

    def agreeing(kv: float, level: int) -> bool:
        return any(abs(kv / other - 1) <= AGREES for other in rated[level])

    kept = {level[position[name]]: kv for name, kv in given.items() if agreeing(kv, level[position[name]])}
    bases = {
        name: kv if agreeing(kv, at) else kept.get(at) or min(rated[at], default=kv or 1.0)
        for (name, kv), at in zip(given.items(), level.tolist(), strict=True)
    }
    live = {bus for part in model.parts for bus, volts in zip(part.buses, part.volts, strict=True) if abs(volts[0]) > 1}
    if wrong := [name for name, kv in given.items() if kv and kv != bases[name] and name in live]:
        model.notes.append(
            f"The voltage base of {counted(len(wrong), 'bus')} ({listing(wrong, 3)}) fits no winding there, so "
            f"voltages are in p.u. of the winding's: {bases[wrong[0]]:.4g} kV to neutral, not {given[wrong[0]]:.4g}."
        )
    return bases
