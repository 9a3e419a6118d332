"""An OpenDSS model as pandapower's tables, on which the catalog's ratings, switching and load model work."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from models.errors import listing
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.garbage import collector_paused
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.circuit import read_circuit
from tasks.inputs.network.opendss.equivalent import HELD_CONTROLS, equivalent_rows, held_controls, line_row
from tasks.inputs.network.opendss.injections import MODEL_HOURS, PV_SYSTEMS, InjectionReader, Row
from tasks.inputs.network.opendss.inverter_controls import responses
from tasks.inputs.network.opendss.script import Script, bus_coordinates
from tasks.inputs.network.opendss.seasonal import SEASON_OF_HOUR, seasonal_columns, seasons_by_hour
from tasks.inputs.network.opendss.session import compiled
from tasks.inputs.network.opendss.survey import SolvedModel
from tasks.inputs.network.tables import CAVEATS, CIRCUIT, CONDUCTORS, EMERGENCY, NOTES, PROFILES, Net

BLANK: dict[str, tuple[Any, ...]] = {
    "ext_grid": ("create_ext_grid", 0),
    "line": ("create_line_from_parameters", 0, 0, 1, 1, 1, 0, 1),
    "trafo": ("create_transformer_from_parameters", 0, 0, 1, 1, 1, 1, 1, 0, 0),
    "switch": ("create_switch", 0, 0, "b"),
    "shunt": ("create_shunt", 0, 0),
    "load": ("create_load", 0, 0),
    "sgen": ("create_sgen", 0, 0),
    "storage": ("create_storage", 0, 0, 0),
}  # by table: how to create one element, whose defaults fill the columns that a model does not give


@collector_paused()
def read_opendss(master: Path, settings: Settings | None = None) -> Net:
    """Return the model with its circuit, or its balanced equivalent if there are no `settings` or they ask for that."""
    commands, net = list(Script(master.absolute())), empty_network()
    with compiled(commands, master.name) as session:
        model, by_phase = SolvedModel(session), settings is not None and settings.phases != "balanced"
        controlled, not_run = responses(model) if by_phase else ({}, [])
        injections = InjectionReader(model, controlled)
        rows = {"ext_grid": _sources(model), **injections.rows}
        if by_phase:
            rows |= _branch_rows(model)
            net[CIRCUIT] = read_circuit(model, injections, controlled, not_run)
        else:
            rows |= equivalent_rows(model)
            if held := held_controls(model):
                rows["ext_grid"] = [row | {HELD_CONTROLS: held} for row in rows["ext_grid"]]
        net.update(
            {"f_hz": session.dss.Solution.Frequency(), PV_SYSTEMS: injections.solar, MODEL_HOURS: injections.year}
        )
        if (seasons := seasons_by_hour(model, injections.year)) is not None:
            net[SEASON_OF_HOUR] = seasons
    notes = [f"{listing(labels, 3)}: {text}" if labels else text for text, labels in model.notes.items()]
    extras = {NOTES: notes, CAVEATS: model.caveats, PROFILES: injections.profiles}
    net.update({key: value for key, value in extras.items() if value})
    pandapower.create_buses(net, len(model.kv), ROOT_3 * np.array(list(model.kv.values())), name=list(model.kv))
    places = {bus: json.dumps({"coordinates": xy, "type": "Point"}) for bus, xy in bus_coordinates(commands).items()}
    net.bus["geo"] = list(map(places.get, model.kv))
    for kind, (create, *arguments) in BLANK.items():
        if elements := rows.get(kind):
            getattr(pandapower, create)(net, *arguments)
            net[kind] = net[kind].iloc[[0] * len(elements)].reset_index(drop=True).assign(**pd.DataFrame(elements))
    return net


def _sources(model: SolvedModel) -> list[Row]:
    return [
        {
            "name": part.name,
            "bus": model.bus[part.buses[0]],
            "vm_pu": np.abs(part.volts[0]).mean() / 1e3 / model.kv[part.buses[0]],
            "opendss_p_mw": -part.mva.real,
        }
        for part in model.of("vsource")
    ]


def _branch_rows(model: SolvedModel) -> dict[str, list[Row]]:
    """Return the branches of a model that is solved by phase: only their names, buses, ratings and states."""
    rows: dict[str, list[Row]] = {"line": [], "trafo": [], "switch": []}
    for part in model.branches["line"]:
        rows["line"].append(
            line_row(model, part) | {CONDUCTORS: min(sum(part.live), 3), "opendss_conducts": part.conducts}
        )
    for part in model.branches["trafo"]:
        high, low, *others = (model.bus[name] for name in part.buses)
        mva, mva_per_a = part.windings[0][1] / 1e3, model.mva_per_a(part)
        share = min(part.rating_a * mva_per_a / mva, 1e9)
        row = {
            "name": part.name,
            "hv_bus": high,
            "lv_bus": low,
            "sn_mva": mva,
            "vn_hv_kv": 1e3 * mva_per_a / ROOT_3,  # of a three-phase unit with the same MVA for each amp
            "vn_lv_kv": part.windings[1][0],
            "df": share,
            EMERGENCY: part.emergency,
            "in_service": part.conducts,
            "opendss_conducts": part.conducts,
        }
        rows["trafo"].append(row | seasonal_columns([part], share))
        further = sorted(set(others) - {high, low}) if part.conducts else []
        rows["switch"] += [{"name": "", "bus": low, "element": bus} for bus in further]
    return rows
