"""OpenDSS's load models as laws of voltage, and the ports between which each element draws its power."""

import numpy as np

from models.network.phases.circuit import Injections, Laws, Ports
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.injections import INJECTION, InjectionReader
from tasks.inputs.network.opendss.properties import Properties, array
from tasks.inputs.network.opendss.survey import DssElement, SolvedModel, table
from tasks.inputs.network.tables import INJECTIONS

Terms = tuple[float, float, float, float, float]  # the shares of constant Z, I and P, and of a power `n` of voltage
Law = tuple[float, float, float, float, int, Terms, Terms]  # floor, low, high, cutoff, model; real and reactive

Z: Terms = (1, 0, 0, 0, 0)
I: Terms = (0, 1, 0, 0, 0)
P: Terms = (0, 0, 1, 0, 0)
BY_MODEL = {1: (P, P), 2: (Z, Z), 3: (P, Z), 5: (I, I), 6: (P, P), 7: (P, Z)}
GENERATION = {2: (Z, Z), 5: (P, Z)}  # any other model gives constant power
AT_ANY_VOLTAGE: list[Law] = [(0.0, 0.0, np.inf, 0.0, 1, P, P), (0.0, 0.0, np.inf, 0.0, 2, Z, Z)]
ADMITTANCE = 2  # the solution's LoadModel


def read_injections(
    model: SolvedModel, rows: InjectionReader, node: dict[tuple[str, int], int]
) -> tuple[Laws, Injections, Ports]:
    dss, laws = model.dss, {law: number for number, law in enumerate(AT_ANY_VOLTAGE)}
    nominal = {
        row[INJECTION]: 1e6 * sign * complex(row["p_mw"], row["q_mvar"])
        for kind, sign in INJECTIONS.items()
        for row in rows.rows[kind]
    }
    injections, ports = [], []
    for number, part in enumerate(rows.parts):
        if part.kind == "load":
            dss.Loads.Name(part.name)
            kv, delta, law = dss.Loads.kV(), dss.Loads.IsDelta(), _load_law(model)
        else:
            given = Properties(dss, part.label)
            kv, delta, kind = given["kv"], given.text("conn") in ("delta", "ll"), int(given["model"])
            law = (0.0, given["vminpu"], given["vmaxpu"], 0.0, 1, *GENERATION.get(kind, (P, P)))
        base_v = 1e3 * kv / (ROOT_3 if part.phases in (2, 3) and not delta else 1)
        injections.append((part.label, base_v, nominal[number], laws.setdefault(law, len(laws))))
        ports += [(number, *(node[part.buses[0], wire] for wire in pair)) for pair in _pairs(part, delta)]
    return (
        _table(list(laws)),
        table(Injections, injections, (str, float, complex, int)),
        table(Ports, ports, (int,) * 3),
    )


def _pairs(part: DssElement, delta: bool) -> list[tuple[int, int]]:
    wires = part.nodes[0].tolist()
    return [(wires[k], wires[(k + 1) % len(wires)] if delta else wires[-1]) for k in range(part.phases)]


def _load_law(model: SolvedModel) -> Law:
    loads, cutoff = model.dss.Loads, 0.0
    kind = 2 if model.dss.Solution.LoadModel() == ADMITTANCE else int(loads.Model())
    real: Terms
    reactive: Terms
    if kind == 4:
        real, reactive = (0, 0, 0, 1, loads.CVRwatts()), (0, 0, 0, 1, loads.CVRvars())
    elif kind == 8:
        zipv = array(model.dss, "zipv")
        real, reactive, cutoff = (zipv[0], zipv[1], zipv[2], 0, 0), (zipv[3], zipv[4], zipv[5], 0, 0), zipv[6]
    else:
        real, reactive = BY_MODEL[kind]
    return float(model.dss.Properties.Value("vlowpu")), loads.Vminpu(), loads.Vmaxpu(), cutoff, kind, real, reactive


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
