"""From a surveyed model to its circuit. OpenDSS builds every admittance."""

import numpy as np

from models.arrays import BoolArray, ComplexArray, IntArray
from models.errors import LmvError
from models.network.phases import circuit as tables
from models.network.phases.circuit import Circuit, ElementKind
from tasks.inputs.network.opendss.controls import ControlReader
from tasks.inputs.network.opendss.elements import DssElement, source_span
from tasks.inputs.network.opendss.injections import InjectionReader
from tasks.inputs.network.opendss.inverter_controls import Response, inverter_table
from tasks.inputs.network.opendss.laws import read_injections
from tasks.inputs.network.opendss.objects import DssObject
from tasks.inputs.network.opendss.shapes import definitions, kept_shapes
from tasks.inputs.network.opendss.survey import SolvedModel, table
from tasks.inputs.network.opendss.vocabulary import LINES, TRANSFORMERS

TRIAL_TAP = 1.25  # times the present one
MOST_SIEMENS = 1e7  # of a line; with more, its current would be lost in the rounding of its voltages
SEQUENCES = {"positive": 1, "negative": -1, "zero": 0}


def read_circuit(
    model: SolvedModel, injections: InjectionReader, responses: dict[str, Response], not_run: list[DssObject]
) -> Circuit:
    """Return the tables of the circuit. This leaves the model in OpenDSS changed."""
    parts = model.of(*LINES, *TRANSFORMERS, "vsource")
    labels = {part: f"{kind}:{k}" for kind, rows in model.branches.items() for k, part in enumerate(rows)}
    elements = [(labels.get(part, ""), *_element(model, part)) for part in parts]
    loads = read_injections(model, injections)
    controls = ControlReader(model, parts, responses, not_run).tables()
    inverters = {k: responses[part.label] for k, part in enumerate(injections.parts) if part.label in responses}
    windings = [(number, *winding) for number, part in enumerate(parts) for winding in part.rated_windings.items()]
    as_solved = [
        _as_solved(part) for part in parts if part.kind == "capacitor" or part.label.lower() in model.first_taps
    ]
    source_pu = np.array([part["pu"] if part.kind == "vsource" else 0.0 for part in parts])

    switched = set(controls["capacitors"].element.tolist())  # a control's state is no state of its pins
    opened = np.concatenate([part.opened.ravel() & (k not in switched) for k, part in enumerate(parts)])
    for part in parts:
        if part.is_open or part.opened.any():
            set_pins(part, np.ones(part.opened.shape, bool))
    steps = _steps(model, parts, controls["capacitors"])
    admittances = _lengthened(model, parts)
    script = "\n".join([*definitions(model.session), *as_solved])
    leaks = _leaks(model, parts, controls["regulators"], admittances)
    nodes = np.array([model.node[wire] for part in parts for wire in part.wires])
    return Circuit(
        buses=tables.BusBases(np.array(list(model.kv)), 1e3 * np.array(list(model.kv.values()))),
        nodes=table(tables.Nodes, [(model.bus[bus], wire) for bus, wire in model.node if wire], (int, int)),
        elements=table(tables.Elements, elements, (str, str, int, int, int, int, float, float, float)),
        pins=tables.Pins(nodes, ~opened, np.concatenate(list(map(_emf_v, parts))), np.concatenate(leaks)),
        primitives=tables.Primitives(
            np.concatenate(admittances, axis=None), source_pu, np.frombuffer(script.encode(), np.uint8)
        ),
        **loads,
        **controls,
        steps=steps,
        inverters=inverter_table(inverters),
        windings=table(tables.RatedWindings, windings, (int, int, float)),
        shapes=kept_shapes(model.session),
        schedule=tables.Schedule(),
    )


def set_pins(element: DssObject, closed: BoolArray) -> None:
    """Close and open an element's pins, by (terminal, conductor). With none closed it is disabled."""
    interface = element.activate()
    interface.Enabled(bool(closed.any()))
    for (terminal, wire), state in np.ndenumerate(closed) if closed.any() else ():
        (interface.Close if state else interface.Open)(terminal + 1, wire + 1)


def _element(model: SolvedModel, part: DssElement) -> tuple[object, ...]:
    kind = ElementKind.LINE if len(part.buses) == 2 and (part.is_line or part.kind == "reactor") else ElementKind.SHUNT
    if part.windings or part.kind == "vsource":
        kind = ElementKind.TRANSFORMER if part.windings else ElementKind.SOURCE
    km = 0.0 if part.windings else part.length_km
    return part.label, kind, part.phases, *part.opened.shape, part.rating_a, km, model.mva_per_a(part)


def _emf_v(part: DssElement) -> ComplexArray:
    """Return the voltage at each pin of a source at 1 p.u. Any other element has none."""
    emf, count = np.zeros(len(part.nodes), complex), part.phases
    if part.kind == "vsource":
        angle = np.radians(part["angle"]) - SEQUENCES[part.text("sequence")] * 2 * np.pi * np.arange(count) / count
        emf[:count] = 1e3 * part["basekv"] / source_span(count) * np.exp(1j * angle)
    return emf


def _as_solved(part: DssElement) -> str:
    """Return the command that restores a capacitor's steps or a transformer's taps as solving has left them."""
    name = "states" if part.kind == "capacitor" else "taps"
    return f'edit "{part.label}" {name}=[{" ".join(f"{value:.17g}" for value in part.numbers(name))}]'


def _admittances(model: SolvedModel, parts: list[DssElement]) -> list[ComplexArray]:
    if parts:
        model.dss.Solution.BuildYMatrix(2, True)
    return [part.admittance() for part in parts]


def _lengthened(model: SolvedModel, parts: list[DssElement]) -> list[ComplexArray]:
    """Return the admittances once each busbar is long enough for its current to be computed."""
    admittances = _admittances(model, parts)
    excess = {part: np.abs(matrix).max() / MOST_SIEMENS for part, matrix in zip(parts, admittances, strict=True)}
    busbars = [part for part in parts if part.kind == "line" and excess[part] > 2]
    for part in busbars:
        model.session.send(f'edit "{part.label}" length={excess[part] * part["length"]:.17g}')
    return _admittances(model, parts) if busbars else admittances


def _steps(model: SolvedModel, parts: list[DssElement], capacitors: tables.Capacitors) -> tables.Steps:
    """Measure the admittance of each capacitor step, and leave each capacitor as the script had it."""
    banks, rows = [parts[element] for element in capacitors.element], []

    def switch(steps_on: IntArray) -> None:
        for bank, count in zip(banks, steps_on.tolist(), strict=True):
            bank.set_steps(count)

    switch(0 * capacitors.steps)
    before = _admittances(model, banks)
    for step in range(capacitors.steps.max(initial=0)):
        switch(np.minimum(capacitors.steps, step + 1))
        after = _admittances(model, banks)
        for number, (bank, added) in enumerate(zip(banks, map(np.subtract, after, before), strict=True)):
            pins = [model.node[wire] for wire in bank.wires]
            pairs = np.argwhere(np.abs(np.triu(added, 1)) > 1e-9)
            rows += [(number, step, pins[a], pins[b], -added[a, b]) for a, b in pairs]
        before = after
    switch(capacitors.steps_on)
    return table(tables.Steps, rows, (int, int, int, int, complex))


def _leaks(
    model: SolvedModel, parts: list[DssElement], regulators: tables.Regulators, admittances: list[ComplexArray]
) -> list[ComplexArray]:
    """Return the part of each tapped winding's admittance that does not move with the tap, from a second tap."""
    leaks, units = [np.zeros(len(part.nodes), complex) for part in parts], [parts[k] for k in regulators.element]
    for unit, terminal, tap in zip(units, regulators.terminal, regulators.tap, strict=True):
        unit.edit(wdg=terminal + 1, tap=TRIAL_TAP * tap)
    for k, terminal, trial in zip(regulators.element, regulators.terminal, _admittances(model, units), strict=True):
        tapped = np.arange(len(trial)) // parts[k].width == terminal
        scale = np.where(tapped, 1 / TRIAL_TAP, 1.0)
        rest = (trial - np.outer(scale, scale) * admittances[k]) / (1 - TRIAL_TAP**-2)
        leaks[k] = np.diag(rest) * tapped
        if np.abs(rest - np.diag(leaks[k])).max() > 1e-9 * np.abs(trial).max():
            raise LmvError(
                f"{parts[k].label}: its tap is not a plain ratio, which is not modelled. Disable its RegControl."
            )
    return leaks
