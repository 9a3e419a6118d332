"""Reading an OpenDSS model."""

import json
from pathlib import Path

from tasks.inputs.catalog.schema import Settings
from tasks.inputs.network.opendss import tables
from tasks.inputs.network.opendss.bases import nominal_kv
from tasks.inputs.network.opendss.circuit import read_circuit
from tasks.inputs.network.opendss.equivalent import Equivalent
from tasks.inputs.network.opendss.injections import InjectionReader
from tasks.inputs.network.opendss.inverter_controls import responses
from tasks.inputs.network.opendss.script import Script, bus_coordinates
from tasks.inputs.network.opendss.session import compiled
from tasks.inputs.network.opendss.survey import survey
from tasks.inputs.network.tables import Net, add_note


def read_opendss(master: Path, settings: Settings | None = None) -> Net:
    """Return the model with its circuit, or its balanced equivalent if there are no `settings` or they ask for that."""
    with compiled(Script(master.absolute()), master.name) as session:
        model = survey(session)
        kv = nominal_kv(model)
        by_phase = settings is not None and settings.phases != "balanced"
        controlled, not_run = responses(model) if by_phase else ({}, [])
        injections = InjectionReader(model, {name: number for number, name in enumerate(kv)}, controlled)
        if by_phase:
            net = tables.by_phase(model, kv, injections, read_circuit(model, kv, injections, controlled, not_run))
        else:
            net = tables.network(model, kv, Equivalent(model, kv).rows, injections)
    for note in model.notes:
        add_note(net, note)
    places = bus_coordinates(master)
    net.bus["geo"] = [
        json.dumps({"coordinates": places[name], "type": "Point"}) if name in places else None for name in net.bus.name
    ]
    return net
