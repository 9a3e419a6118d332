"""The facts about a feeder's lines and transformers that the design needs, from its tables and its circuit."""

import copy

import numpy as np
import pandas as pd

from models.design.measures import Inventory
from models.design.phases import line_matrices, primitives
from models.network.phases.circuit import Circuit, ElementKind
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network.links import ROOT_3, read_links
from tasks.inputs.network.switches import element, label, path_of
from tasks.inputs.network.tables import Net, bus_kv, labels, numbers, texts
from tasks.study.case import Case

CABLE_NF_PER_KM = 50.0  # an overhead line has about 10
UNKNOWN = {  # what holds for a switch, and for an asset with no model
    **{"phases": 3, "underground": False, "circuits": 1, "ohm": 0j, "mutual_ohm": 0j},
    **{"nameplate_kva": np.nan, "rating_factor": 1.0, "is_regulated": False, "parallel_weight": 0j},
}


def inventory_of(case: Case) -> Inventory:
    network, branches = case.network, case.network.branches.label
    tables, carriers = [pd.DataFrame(columns=list(UNKNOWN))], dict[str, str]()
    for net in () if case.figures.no_network else (case.varied(season).net for season in case.variants):
        table = pd.concat([_lines(net), _transformers(net)])
        if isinstance(case.intact, PhaseNetwork):
            table = _by_phase(table, case.intact.circuit, net.f_hz)
        else:
            table = table.join(_parallel_weights(net), how="outer")
            carriers |= {name: label(path_of(net, element(name))) for name in branches if name.startswith("switch:")}
        tables.append(table)
    known = pd.concat([table for table in tables if len(table)] or tables)
    known = known[~known.index.duplicated()].reindex(index=branches, columns=list(UNKNOWN))
    columns = {
        name: np.where(known[name].isna(), usual, known[name]).astype(type(usual)) for name, usual in UNKNOWN.items()
    }
    carrier = pd.Index(branches).get_indexer([carriers.get(name, name) for name in branches.tolist()])
    return Inventory(network, bus_kv(case.net, network.buses.label), carrier=carrier, **columns)


def _stated_share(table: pd.DataFrame) -> np.ndarray:
    """A limit on loading that the model states holds for new equipment too."""
    percent = numbers(table, "max_loading_percent")
    return np.where(percent > 0, percent / 100, 1.0)


def _lines(net: Net) -> pd.DataFrame:
    """In the balanced equivalent of an OpenDSS model, a line of one phase has a third of its ampacity."""
    line = net.line
    circuits, phases, kind = numbers(line, "parallel"), numbers(line, "phases", 3), texts(line, "type")
    ohm_per_km = numbers(line, "r_ohm_per_km") + 1j * numbers(line, "x_ohm_per_km")
    columns = {
        "phases": phases,
        "underground": (kind == "cs") | ((kind != "ol") & (numbers(line, "c_nf_per_km") > CABLE_NF_PER_KM)),
        "circuits": circuits,
        "ohm": ohm_per_km * numbers(line, "length_km") / circuits,
        "rating_factor": circuits * numbers(line, "df") * _stated_share(line) * phases / 3,
    }
    return pd.DataFrame(columns, labels("line", line.index))


def _transformers(net: Net) -> pd.DataFrame:
    trafo, units = net.trafo, numbers(net.trafo, "parallel")
    columns = {
        "circuits": units,
        "ohm": 1 + 0j,
        "nameplate_kva": 1e3 * numbers(trafo, "sn_mva") * units,
        "rating_factor": _stated_share(trafo) / (ROOT_3 * numbers(trafo, "vn_hv_kv")),
    }
    return pd.DataFrame(columns, labels("trafo", trafo.index))


def _parallel_weights(net: Net) -> pd.Series:
    """Read every branch, since one that is out of service now may be closed after an outage."""
    closed = copy.copy(net)
    closed.update({kind: net[kind].assign(in_service=True) for kind in ("line", "trafo")})
    closed["switch"] = net.switch.assign(closed=True)
    links = read_links(closed)
    return pd.Series(1 / np.where(links.z == 0, 1, links.z * links.ratio), links.label, name="parallel_weight")


def _by_phase(table: pd.DataFrame, circuit: Circuit, f_hz: float) -> pd.DataFrame:
    elements, rows = circuit.elements, {}
    for k, primitive in enumerate(primitives(circuit)):
        phases = min(int(elements.phases[k]), 3)
        rows[elements.label[k]] = row = {"phases": phases, "ohm": 1 + 0j, "mutual_ohm": 0j, "underground": False}
        row["is_regulated"] = k in circuit.regulators.element
        if elements.kind[k] == ElementKind.LINE:
            impedance, charging = (matrix[:phases, :phases] for matrix in line_matrices(primitive))
            row["mutual_ohm"] = (impedance.sum() - impedance.trace()) / max(phases * (phases - 1), 1)
            row["ohm"] = (impedance.trace() / phases - row["mutual_ohm"]) * elements.name[k].lower().startswith("line.")
            nanofarads = 1e9 * charging.trace().imag / phases / (np.pi * f_hz)
            row["underground"] = nanofarads > CABLE_NF_PER_KM * elements.length_km[k]
    circuit_table = pd.DataFrame.from_dict(rows, orient="index").reindex(table.index)
    circuit_table["underground"] |= table.underground.eq(True)
    return table.assign(**circuit_table)
