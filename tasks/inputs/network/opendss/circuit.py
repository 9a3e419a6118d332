"""From a surveyed model to its circuit. OpenDSS builds every admittance."""

import numpy as np

from models.arrays import BoolArray, ComplexArray
from models.errors import LmvError
from models.network.phases.circuit import (
    GROUND,
    BusBases,
    Capacitors,
    Circuit,
    ElementKind,
    Elements,
    Nodes,
    Pins,
    Primitives,
    RatedWindings,
    Regulators,
    Schedule,
    Steps,
)
from tasks.inputs.network.opendss.controls import ControlReader
from tasks.inputs.network.opendss.injections import InjectionReader
from tasks.inputs.network.opendss.inverter_controls import Response, inverter_table
from tasks.inputs.network.opendss.laws import read_injections
from tasks.inputs.network.opendss.properties import Properties, array
from tasks.inputs.network.opendss.session import Dss
from tasks.inputs.network.opendss.shapes import definitions, kept_shapes
from tasks.inputs.network.opendss.survey import LINES, TRANSFORMERS, DssElement, SolvedModel, complexes, table

TRIAL_TAP = 1.25  # times the present one
MOST_SIEMENS = 1e7  # of a line; with more, its current would be lost in the rounding of its voltages
SEQUENCES = {"positive": 1, "negative": -1, "zero": 0}


def branch_labels(model: SolvedModel) -> dict[str, str]:
    """Map OpenDSS's labels to ours. Lines, and each bank's first unit, are numbered as in the balanced equivalent."""
    first = [bank[0].label for bank in model.banks()]
    units = dict.fromkeys(first + [part.label for part in model.parts if part.kind in TRANSFORMERS])
    lines = [part.label for part in model.parts if part.is_line]
    return {
        label: f"{kind}:{number}"
        for kind, labels in (("line", lines), ("trafo", units))
        for number, label in enumerate(labels)
    }


def read_circuit(
    model: SolvedModel,
    kv: dict[str, float],
    injections: InjectionReader,
    responses: dict[str, Response],
    not_run: list[str],
) -> Circuit:
    """Return the tables of the circuit. This leaves the model in OpenDSS changed."""
    bus, labels = {name: number for number, name in enumerate(kv)}, branch_labels(model)
    wires = {wire for part in model.parts for wire in part.wires}
    live = sorted((bus[name], wire, name) for name, wire in wires if wire)
    node = dict.fromkeys(wires, GROUND) | {(name, wire): number for number, (_, wire, name) in enumerate(live)}
    parts = [part for part in model.parts if part.kind in (*LINES, *TRANSFORMERS, "vsource")]
    laws, injected, ports = read_injections(model, injections, node)
    regulators, capacitors, sensors, stepping, reversal, idle = ControlReader(
        model, parts, node, responses, not_run
    ).tables()
    labelled = enumerate(part.label.lower() for part in injections.parts)
    inverters = inverter_table({number: responses[label] for number, label in labelled if label in responses})
    windings = [(number, *winding) for number, part in enumerate(parts) for winding in part.rated_windings.items()]
    state = _present_state(model, parts)
    sources = [_source(model, part) for part in parts]

    opened = [part.opened & (number not in capacitors.element) for number, part in enumerate(parts)]
    _close_everything(model, parts)
    steps = _steps(model, parts, capacitors, node)
    admittances = _lengthened(model, parts, _admittances(model, parts))
    script = "\n".join([*definitions(model.session), *state])
    leaks = _leaks(model, parts, regulators, admittances)
    pins = Pins(
        np.array([node[wire] for part in parts for wire in part.wires]),
        ~np.concatenate([pins.ravel() for pins in opened]),
        np.concatenate([emf for _, emf in sources]),
        np.concatenate(leaks),
    )
    return Circuit(
        BusBases(np.array(list(kv)), 1e3 * np.array(list(kv.values()))),
        table(Nodes, live, (int, int)),
        table(Elements, [_element(part, labels, kv) for part in parts], (str, str, *[int] * 4, *[float] * 3)),
        pins,
        Primitives(
            np.concatenate([matrix.ravel() for matrix in admittances]),
            np.array([pu for pu, _ in sources]),
            np.frombuffer(script.encode(), np.uint8),
        ),
        laws,
        injected,
        ports,
        regulators,
        capacitors,
        steps,
        sensors,
        stepping,
        reversal,
        inverters,
        table(RatedWindings, windings, (int, int, float)),
        kept_shapes(model.session),
        idle,
        Schedule(),
    )


def _element(part: DssElement, labels: dict[str, str], kv: dict[str, float]) -> tuple[object, ...]:
    if part.kind in TRANSFORMERS:
        kind, km = ElementKind.TRANSFORMER, 0.0
        mva_per_a = part.windings[0][0] * (1 if part.phases == 1 else part.phases / np.sqrt(3)) / 1e3
    else:
        in_series = part.kind != "capacitor" or part.is_line
        kind = (
            ElementKind.SOURCE
            if part.kind == "vsource"
            else ElementKind.LINE
            if in_series and len(part.buses) == 2
            else ElementKind.SHUNT
        )
        km, mva_per_a = part.length_km or np.nan, min(int(part.live.sum()), 3) * kv[part.buses[0]] / 1e3
    return labels.get(part.label, ""), part.label, kind, part.phases, *part.nodes.shape, part.rating_a, km, mva_per_a


def _source(model: SolvedModel, part: DssElement) -> tuple[float, ComplexArray]:
    """Return a source's setting in p.u., and its voltage at each pin for 1 p.u."""
    emf = np.zeros(part.nodes.size, complex)
    if part.kind != "vsource":
        return 0.0, emf
    given, count = Properties(model.dss, part.label), part.phases
    size = 1e3 * given["basekv"] / (2 * np.sin(np.pi / count) if count > 1 else 1)
    angle = np.radians(given["angle"]) - SEQUENCES[given.text("sequence")] * 2 * np.pi * np.arange(count) / count
    emf[:count] = size * np.exp(1j * angle)
    return given["pu"], emf


def _present_state(model: SolvedModel, parts: list[DssElement]) -> list[str]:
    """Return commands that restore the taps and capacitor steps as solving the model has left them."""
    dss, commands, tapped = model.dss, [], set()
    for name in dss.RegControls.AllNames() if dss.RegControls.Count() else ():
        dss.RegControls.Name(name)
        tapped.add(dss.RegControls.Transformer().lower())
    for part in parts:
        if part.kind == "capacitor" or (part.kind in TRANSFORMERS and part.name.lower() in tapped):
            dss.Circuit.SetActiveElement(part.label)
            name = "states" if part.kind == "capacitor" else "taps"
            commands.append(f'edit "{part.label}" {name}=[{" ".join(f"{value:.17g}" for value in array(dss, name))}]')
    return commands


def _close_everything(model: SolvedModel, parts: list[DssElement]) -> None:
    for part in parts:
        if part.opened.any():
            model.dss.Circuit.SetActiveElement(part.label)
            model.dss.CktElement.Enabled(True)
            close_pins(model.dss.CktElement, np.ones(part.nodes.shape, bool))


def close_pins(element: Dss, closed: BoolArray) -> None:
    for (terminal, wire), state in np.ndenumerate(closed):
        (element.Close if state else element.Open)(terminal + 1, wire + 1)


def _admittances(model: SolvedModel, parts: list[DssElement]) -> list[ComplexArray]:
    model.dss.Solution.BuildYMatrix(2, True)
    matrices = []
    for part in parts:
        model.dss.Circuit.SetActiveElement(part.label)
        matrices.append(complexes(model.dss.CktElement.YPrim()).reshape(part.nodes.size, -1).T)
    return matrices


def _lengthened(model: SolvedModel, parts: list[DssElement], admittances: list[ComplexArray]) -> list[ComplexArray]:
    """Return the admittances once each busbar is long enough for its current to be computed."""
    excess = [np.abs(matrix).max() / MOST_SIEMENS for matrix in admittances]
    busbars = [(part, times) for part, times in zip(parts, excess, strict=True) if part.kind == "line" and times > 2]
    for part, times in busbars:
        model.session.send(f'edit "{part.label}" length={times * Properties(model.dss, part.label)["length"]:.17g}')
    return _admittances(model, parts) if busbars else admittances


def set_steps(steps: int, on: int) -> str:
    """Return the value of a capacitor's `states`."""
    return " ".join("1" * on + "0" * (steps - on))


def _steps(
    model: SolvedModel, parts: list[DssElement], capacitors: Capacitors, node: dict[tuple[str, int], int]
) -> Steps:
    """Measure the admittance of each capacitor step, and leave each capacitor as the script had it."""
    banks, rows = [parts[element] for element in capacitors.element], []

    def with_steps(on: np.ndarray) -> list[ComplexArray]:
        for part, steps, count in zip(banks, capacitors.steps.tolist(), on.tolist(), strict=True):
            model.dss.Text.Command(f'edit "{part.label}" states=[{set_steps(steps, count)}]')
        return _admittances(model, banks) if banks else []

    before = with_steps(0 * capacitors.steps)
    for step in range(capacitors.steps.max(initial=0)):
        after = with_steps(np.minimum(capacitors.steps, step + 1))
        for number, (part, added) in enumerate(zip(banks, map(np.subtract, after, before), strict=True)):
            pins = [node[wire] for wire in part.wires]
            pairs = zip(*np.nonzero(np.abs(np.triu(added, 1)) > 1e-9), strict=True)
            rows += [(number, step, pins[a], pins[b], -added[a, b]) for a, b in pairs]
        before = after
    with_steps(capacitors.steps_on)
    return table(Steps, rows, (int, int, int, int, complex))


def _leaks(
    model: SolvedModel, parts: list[DssElement], regulators: Regulators, admittances: list[ComplexArray]
) -> list[ComplexArray]:
    """Return the part of each tapped winding's admittance that does not move with the tap, from a second tap."""
    leaks, tapped_parts = [np.zeros(part.nodes.size, complex) for part in parts], [parts[k] for k in regulators.element]
    for part, terminal, tap in zip(tapped_parts, regulators.terminal, regulators.tap, strict=True):
        model.dss.Text.Command(f'edit "{part.label}" wdg={terminal + 1} tap={TRIAL_TAP * tap:.17g}')
    trials = _admittances(model, tapped_parts) if tapped_parts else []
    for part, element, terminal, trial in zip(
        tapped_parts, regulators.element, regulators.terminal, trials, strict=True
    ):
        tapped = np.arange(part.nodes.size) // part.nodes.shape[1] == terminal
        scale = np.where(tapped, 1 / TRIAL_TAP, 1.0)
        rest = (trial - np.outer(scale, scale) * admittances[element]) / (1 - TRIAL_TAP**-2)
        leaks[element] = np.diag(rest) * tapped
        if np.abs(rest - np.diag(leaks[element])).max() > 1e-9 * np.abs(trial).max():
            raise LmvError(
                f"{part.label}: its tap is not a plain ratio, which is not modelled. Disable its RegControl."
            )
    return leaks
