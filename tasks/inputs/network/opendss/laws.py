"""OpenDSS's load models as laws of voltage, and the ports between which each element draws its power."""

from typing import Any

import numpy as np

from models.network.phases.circuit import Injections, Laws, Ports
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.elements import DssElement
from tasks.inputs.network.opendss.injections import InjectionReader
from tasks.inputs.network.opendss.survey import SolvedModel, table

Terms = tuple[float, float, float, float, float]  # the shares of constant Z, I and P, and of a power `n` of voltage
Law = tuple[float, float, float, float, int, Terms, Terms]  # floor, low, high, cutoff, model; real and reactive

Z: Terms = (1, 0, 0, 0, 0)
I: Terms = (0, 1, 0, 0, 0)
P: Terms = (0, 0, 1, 0, 0)
BY_MODEL = {1: (P, P), 2: (Z, Z), 3: (P, Z), 5: (I, I), 6: (P, P), 7: (P, Z)}
GENERATION = {2: (Z, Z), 5: (P, Z)}  # any other model gives constant power
AT_ANY_VOLTAGE: list[Law] = [(0.0, 0.0, np.inf, 0.0, 1, P, P), (0.0, 0.0, np.inf, 0.0, 2, Z, Z)]
ADMITTANCE = 2  # the solution's LoadModel


def read_injections(model: SolvedModel, reader: InjectionReader) -> dict[str, Any]:
    """Return the circuit's tables of laws, injections and ports, by their names there."""
    load, laws = model.dss.Loads, {law: number for number, law in enumerate(AT_ANY_VOLTAGE)}
    injections, ports = [], []
    for number, (part, nominal_va) in enumerate(zip(reader.parts, reader.nominal_va, strict=True)):
        if part.kind == "load":
            load.Name(part.name)
            kv, delta, law = load.kV(), load.IsDelta(), _load_law(part)
        else:
            kv, delta = part["kv"], part.is_delta
            law = (0.0, part["vminpu"], part["vmaxpu"], 0.0, 1, *GENERATION.get(int(part["model"]), (P, P)))
        base_v = 1e3 * kv / (ROOT_3 if part.phases in (2, 3) and not delta else 1)
        injections.append((part.label, base_v, nominal_va, laws.setdefault(law, len(laws))))
        nodes = [model.node[wire] for wire in part.wires]
        ports += [(number, nodes[k], nodes[(k + 1) % len(nodes) if delta else -1]) for k in range(part.phases)]
    return {
        "laws": _table(list(laws)),
        "injections": table(Injections, injections, (str, float, complex, int)),
        "ports": table(Ports, ports, (int, int, int)),
    }


def _load_law(part: DssElement) -> Law:
    """Return the law of the active load."""
    load, cutoff = part.dss.Loads, 0.0
    kind = 2 if part.dss.Solution.LoadModel() == ADMITTANCE else int(load.Model())
    real, reactive = BY_MODEL.get(kind, (P, P))
    if kind == 4:
        real, reactive = (0, 0, 0, 1, load.CVRwatts()), (0, 0, 0, 1, load.CVRvars())
    elif kind == 8:
        zipv = part.numbers("zipv")
        real, reactive, cutoff = (zipv[0], zipv[1], zipv[2], 0, 0), (zipv[3], zipv[4], zipv[5], 0, 0), zipv[6]
    return part["vlowpu"], load.Vminpu(), load.Vmaxpu(), cutoff, kind, real, reactive


def _table(laws: list[Law]) -> Laws:
    floor, low, high, cutoff, kind = np.array([law[:5] for law in laws]).T
    within = np.array([law[5:] for law in laws], float)
    # Outside its limits a load is the impedance that draws, at the limit, what these shares would.
    edge = np.where(np.isin(kind, (3, 4))[:, None, None], np.array(P), within)
    edge[np.isin(kind, (6, 7)), 1] = Z

    def at(limit: np.ndarray) -> np.ndarray:
        v = np.clip(limit, 1e-6, 1e6)[:, None]
        return edge[..., 0] + edge[..., 1] / v + edge[..., 2] / v**2

    # Below `low` the current falls in a straight line, to that of the nominal impedance at `floor`.
    at_floor = edge[..., :3].sum(axis=2) * floor[:, None]
    slope = (at(low) * low[:, None] - at_floor) / np.maximum(low - floor, 1e-9)[:, None]
    under = np.stack([slope, at_floor - slope * floor[:, None]], axis=2)
    fixed = np.isin(kind, (6, 7))
    under[fixed] = np.stack([at(low), 0 * slope], axis=2)[fixed]
    return Laws(floor, np.maximum(low, floor), high, cutoff, fixed, under, within, at(high))
