"""A model as pandapower's tables, on which the catalog's ratings, switching and load model work."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from models.errors import listing
from models.network.phases.circuit import Circuit
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.injections import MODEL_HOURS, PV_SYSTEMS, InjectionReader, Row
from tasks.inputs.network.opendss.seasonal import SEASON_OF_HOUR, seasonal_columns, seasons_by_hour
from tasks.inputs.network.opendss.survey import SolvedModel
from tasks.inputs.network.tables import CAVEATS, CIRCUIT, CONDUCTORS, EMERGENCY, PLACEHOLDER, Net, set_profiles


def network(
    model: SolvedModel, kv: dict[str, float], rows: Mapping[str, list[Row]], injections: InjectionReader
) -> Net:
    net = empty_network(f_hz=model.dss.Solution.Frequency())
    pandapower.create_buses(net, len(kv), ROOT_3 * np.array(list(kv.values())), name=list(kv))
    for kind, elements in {**rows, **injections.rows}.items():
        _fill(net, kind, elements)
    if injections.profiles:
        set_profiles(net, injections.profiles)
    net[PV_SYSTEMS], net[MODEL_HOURS] = injections.solar, injections.year
    if injections.without_kvar:
        net[CAVEATS] = [f"Between the points of its shape, {listing(injections.without_kvar, 3)} has no kVAr."]
    if (seasons := seasons_by_hour(model, injections.year)) is not None:
        net[SEASON_OF_HOUR] = seasons
    return net


def sources(model: SolvedModel, kv: dict[str, float]) -> list[Row]:
    buses = list(kv)
    return [
        {
            "name": part.name,
            "bus": buses.index(part.buses[0]),
            "vm_pu": np.abs(part.volts[0]).mean() / 1e3 / kv[part.buses[0]],
            "opendss_p_mw": -part.mva.real,
        }
        for part in model.parts
        if part.kind == "vsource" and part.enabled
    ]


def by_phase(model: SolvedModel, kv: dict[str, float], injections: InjectionReader, circuit: Circuit) -> Net:
    """Return tables that hold only names, buses, ratings and states, with the circuit that holds the rest."""
    bus, part_of = {name: number for number, name in enumerate(kv)}, {part.label: part for part in model.parts}
    rows: dict[str, list[Row]] = {"ext_grid": sources(model, kv), "line": [], "trafo": [], "switch": []}
    elements = circuit.elements
    numbered = [(int(label.split(":")[1]), k) for k, label in enumerate(elements.label.tolist()) if label]
    for _, k in sorted(numbered):
        part = part_of[elements.name[k]]
        ends = [bus[name] for name in part.buses]
        row: Row = {"name": part.name, "in_service": part.conducts, "opendss_conducts": part.conducts}
        row[EMERGENCY] = part.emergency
        if part.is_line:
            km = elements.length_km[k]
            row |= {"from_bus": ends[0], "to_bus": ends[1], "max_i_ka": np.nan_to_num(part.rating_a / 1e3, posinf=0)}
            row |= {"length_km": km if km > 0 else 1.0, "length_unknown": not km > 0, PLACEHOLDER: part.placeholder}
            rows["line"].append(
                row | {CONDUCTORS: min(int(part.live.sum()), 3)} | seasonal_columns([part], row["max_i_ka"])
            )
            continue
        # `vn_hv_kv` is that of a three-phase unit with the same MVA for each amp, so that either rating converts.
        mva, high_kv = part.windings[0][1] / 1e3, 1e3 * elements.mva_per_a[k] / ROOT_3
        row |= {"hv_bus": ends[0], "lv_bus": ends[1], "sn_mva": mva, "vn_hv_kv": high_kv}
        row |= {"vn_lv_kv": part.windings[1][0], "df": min(part.rating_a * elements.mva_per_a[k] / mva, 1e9)}
        rows["trafo"].append(row | seasonal_columns([part], row["df"]))
        further = sorted(set(ends[2:]) - set(ends[:2])) if part.conducts else []
        rows["switch"] += [{"name": "", "bus": ends[1], "element": other} for other in further]
    net = network(model, kv, rows, injections)
    net[CIRCUIT] = circuit
    return net


def _fill(net: Net, kind: str, rows: list[dict[str, Any]]) -> None:
    """One element is created for its defaults, and the table is then written whole."""
    if not rows:
        return
    create = {
        "ext_grid": lambda: pandapower.create_ext_grid(net, 0),
        "line": lambda: pandapower.create_line_from_parameters(net, 0, 0, 1, 1, 1, 0, 1),
        "trafo": lambda: pandapower.create_transformer_from_parameters(net, 0, 0, 1, 1, 1, 1, 1, 0, 0),
        "switch": lambda: pandapower.create_switch(net, 0, 0, "b"),
        "shunt": lambda: pandapower.create_shunt(net, 0, 0),
        "load": lambda: pandapower.create_load(net, 0, 0),
        "sgen": lambda: pandapower.create_sgen(net, 0, 0),
        "storage": lambda: pandapower.create_storage(net, 0, 0, 0),
    }
    create[kind]()
    given = pd.DataFrame(rows)
    net[kind] = net[kind].iloc[[0] * len(rows)].reset_index(drop=True).assign(**given)
    if kind == "shunt":
        net.shunt["vn_kv"] = net.bus.vn_kv.loc[net.shunt.bus].to_numpy()
