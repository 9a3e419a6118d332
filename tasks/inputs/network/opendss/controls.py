"""The settings of a model's regulators, switched capacitors and inverter controls, and what each of them measures."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from models.network.phases import circuit as tables
from models.network.phases.circuit import GROUND, ControlType, SensorRole
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.elements import DssElement
from tasks.inputs.network.opendss.inverter_controls import Response, controlled_by
from tasks.inputs.network.opendss.objects import DssObject
from tasks.inputs.network.opendss.shapes import YEAR, load_shape
from tasks.inputs.network.opendss.survey import SolvedModel, table
from tasks.inputs.network.opendss.vocabulary import TRANSFORMERS

SWITCHING = {
    "current": ControlType.CURRENT,
    "voltage": ControlType.VOLTAGE,
    "kvar": ControlType.KVAR,
    "powerfactor": ControlType.POWER_FACTOR,
    "time": ControlType.CLOCK,
}
TABLES = {
    "regulators": (tables.Regulators, (str, int, int, float, float, float, bool, bool)),
    "stepping": (tables.Stepping, (float,) * 6),
    "reversal": (tables.Reversal, (float, bool, bool, float, float, float)),
    "capacitors": (tables.Capacitors, (str, int, int, float, float, float, float, int, int)),
    "sensors": (tables.Sensors, (int, int, int, int, float, int, complex)),
    "not_run": (tables.NotRun, (str, int, complex, float)),
}  # by field of the circuit: its class, and the types of its columns
PAIRS = {"reversal": ("half_band",), "capacitors": ("setting", "override_v", "delay_s")}
NOT_RUN = "not run, so what it controls stays as the script leaves it."
BETWEEN_PHASES = (
    "it stands between two phases, but as in OpenDSS its control reads the voltage to ground, which is far too low. "
    "Give the control `MonBus` and `MonBusesVbase`."
)


class Terminal(NamedTuple):
    part: DssElement
    pin: int  # its first
    nodes: list[int]
    delta: bool

    def across(self, phase: int) -> tuple[int, int]:
        """Return the nodes of one winding."""
        if not self.delta or self.part.phases == 1:
            return self.nodes[phase], self.nodes[self.part.phases] if self.part.kind == "transformer" else GROUND
        return self.nodes[phase], self.nodes[(phase + 1) % self.part.phases]


class ControlReader:
    """Reads the controls of a model into the circuit's tables. `elements` are the circuit's, in order."""

    def __init__(
        self, model: SolvedModel, elements: list[DssElement], responses: dict[str, Response], not_run: list[DssObject]
    ) -> None:
        self.model, self.elements, self.node = model, elements, model.node
        self.position = {part.label.lower(): number for number, part in enumerate(elements)}
        self.first_pin = np.cumsum([0, *(len(part.nodes) for part in elements)])
        self.rows: dict[str, list[tuple[object, ...]]] = defaultdict(list)
        self.owner = 0  # of the sensors that are being added
        self.taken: set[int] = set()  # the elements that have a control
        for kind, read in (("regcontrol", self._regulator), ("capcontrol", self._capacitor)):
            for control in model.controls:
                if control.kind == kind:
                    read(control)
        for part in model.parts:
            if part.label in responses:
                self._inverter(part, responses[part.label].control)
        self._not_run(not_run)

    def tables(self) -> dict[str, Any]:
        """Return the tables by their names in the circuit."""
        read: dict[str, Any] = {name: table(kind, self.rows[name], types) for name, (kind, types) in TABLES.items()}
        for name, columns in PAIRS.items():
            read[name] = read[name]._replace(**{key: getattr(read[name], key).reshape(-1, 2) for key in columns})
        return read

    def _terminal(self, element: int, terminal: int, delta: bool) -> Terminal:
        part = self.elements[element]
        nodes = [self.node[wire] for wire in part.wires[terminal * part.width : (terminal + 1) * part.width]]
        return Terminal(part, self.first_pin[element] + terminal * part.width, nodes, delta)

    def _remote(self, written: str, at: Terminal) -> Terminal:
        """Return the same wires at the bus that a control names."""
        bus, *numbers = written.split(".")
        wires = [*map(int, numbers), *range(len(numbers) + 1, at.part.phases + 1)][: max(at.part.phases, 1 + at.delta)]
        nodes = [self.node.get((bus, wire), GROUND) for wire in wires]
        return at._replace(nodes=nodes + [GROUND] * (len(at.nodes) - len(nodes)))

    def _sense(
        self, role: int, a: int = GROUND, b: int = GROUND, per_volt: float = 0.0, pin: int = 0, per_amp: complex = 0
    ) -> None:
        self.rows["sensors"].append((self.owner, role, a, b, per_volt, pin, per_amp))

    def _sense_power(self, at: Terminal) -> None:
        for wire, node in enumerate(at.nodes):
            self._sense(SensorRole.POWER_V, node, per_volt=1.0)
            self._sense(SensorRole.POWER_A, pin=at.pin + wire, per_amp=1.0)

    def _regulator(self, control: DssObject) -> None:
        labels = (f"{kind}.{control.text('transformer')}" for kind in TRANSFORMERS)
        element = next(self.position[label] for label in labels if label in self.position)
        part, winding, tapped = self.elements[element], int(control["winding"]) - 1, int(control["tapwinding"]) - 1
        if part.is_open or not control["maxtapchange"]:
            return
        if element in self.taken:
            self.model.note("not run, because another control has its transformer.", control.label)
            return
        at = self._terminal(element, winding, delta=part.words("conns")[winding] == "delta")
        which, remote = control.text("ptphase"), control.text("bus")
        phases = range(part.phases) if which in ("max", "min") else [min(int(which), part.phases) - 1]
        watched, ratio = (self._remote(remote, at), control["remoteptratio"]) if remote else (at, control["ptratio"])
        reverses = (control.holds("reversible") or control.holds("cogen")) and not remote
        compensates = bool(control["r"] or control["x"]) and not remote  # in OpenDSS, this holds in reverse too
        for role, prefix in [(SensorRole.TARGET, ""), (SensorRole.REVERSE_TARGET, "rev")][: 1 + reverses]:
            volts = control[f"{prefix}vreg"]
            drop = compensates * complex(control[f"{prefix}r"], control[f"{prefix}x"]) / control["ctprim"] / volts
            for phase in phases:
                self._sense(role, *watched.across(phase), 1 / ratio / volts, at.pin + phase, drop)
        if reverses:
            self._sense_power(at)
        if control["vlimit"] > 0:
            self._sense(SensorRole.LIMIT, *at.across(phases[0]), 1 / control["ptratio"] / control["vlimit"])
        if control["ldc_z"]:
            self.model.note("LDC_Z is left out. Give the compensation as R and X.", control.label)

        part.edit(wdg=tapped + 1)
        tap, lowest, highest = part["tap"], part["mintap"], part["maxtap"]
        first, step = self.model.first_taps[part.label.lower()][tapped], (highest - lowest) / max(part["numtaps"], 1.0)
        base_v = 1e3 * part.windings[winding][0] / (1 if at.delta or part.phases == 1 else ROOT_3)
        bands = [control[f"{prefix}band"] / 2 / control[f"{prefix}vreg"] for prefix in ("", "rev")]
        gains = [control[f"{prefix}vreg"] * control["ptratio"] / base_v for prefix in ("", "rev")]
        threshold_w, looks_back = 1e3 * control["revthreshold"] if reverses else np.inf, not control.holds("cogen")
        self._add(
            element,
            regulators=(part.name, element, tapped, tap, lowest, highest, tapped == winding, which == "min"),
            stepping=(first, step, control["maxtapchange"], bands[0], gains[0], control["delay"]),
            reversal=(threshold_w, looks_back, control.holds("revneutral"), bands, gains[1], control["revdelay"]),
        )

    def _capacitor(self, control: DssObject) -> None:
        name, kind = control.text("capacitor"), SWITCHING.get(control.text("type"))
        element, watched = self.position.get(f"capacitor.{name}"), self.position.get(control.text("element"))
        if element is None:
            return
        bank = self.elements[element]
        if kind is None or watched is None or element in self.taken or bank.is_line:
            self._could_move(control.label, bank, 1j * sum(bank.numbers("kvar")))
            return
        at = self._terminal(watched, int(control["terminal"]) - 1, bank.is_delta)
        overrides, remote = control.holds("voltoverride") and kind != ControlType.VOLTAGE, control.text("vbus")
        nodes, count = (self._remote(remote, at) if remote and overrides else at).nodes, at.part.phases
        role, phases, weight = _choice(control.text("ptphase"), count, SensorRole.MEAN_V)
        for phase in phases:
            other = nodes[(phase + 1) % count] if at.delta and len(phases) == 1 < count else GROUND
            self._sense(role, nodes[phase], other, weight / control["ptratio"])
        role, phases, weight = _choice(control.text("ctphase"), count, SensorRole.MEAN_A)
        for phase in phases:
            self._sense(role, pin=at.pin + phase, per_amp=weight / control["ctratio"])
        self._sense_power(at)
        setting, least = [control["onsetting"], control["offsetting"]], -np.inf
        if kind == ControlType.POWER_FACTOR:
            setting = [_leading_above_one(value, usual) for value, usual in zip(setting, (0.95, 1.05), strict=True)]
            least = sum(bank.numbers("kvar")) * control["pctminkvar"] / 100
        override = (control["vmin"], control["vmax"]) if overrides else (-np.inf, np.inf)
        delay, steps_on = (control["delay"], control["delayoff"]), self.model.first_steps[bank.label.lower()]
        self._add(
            element, capacitors=(name, element, kind, setting, override, delay, least, bank["numsteps"], steps_on)
        )

    def _add(self, element: int, **rows: tuple[object, ...]) -> None:
        """Add the rows of the control whose sensors were just added."""
        self.taken.add(element)
        self.owner += 1
        for name, row in rows.items():
            self.rows[name].append(row)

    def _inverter(self, part: DssElement, control: DssObject) -> None:
        """Sense the voltage that an element's curves take, in p.u."""
        buses, which = ([], "avg") if control is part else (control.words("monbus"), control.text("monvoltagecalc"))
        if buses:
            wires = [[(bus.split(".")[0], int(wire)) for wire in bus.split(".")[1:3] or ["1"]] for bus in buses]
            pairs = [[self.node.get(wire, GROUND) for wire in pair] for pair in wires]
            base_v = control.numbers("monbusesvbase")
        else:
            pairs = [[self.node[wire]] for wire in part.wires[: part.phases]]
            base_v = [1e3 * part["kv"] / (ROOT_3 if part.phases > 1 else 1)] * part.phases
            if part.phases == 1 and sum(part.live) > 1:
                self.model.note(BETWEEN_PHASES, part.label)
        role, chosen, weight = _choice(which, len(pairs), SensorRole.MEAN_V)
        for k in chosen:
            self._sense(role, pairs[k][0], [*pairs[k], GROUND][1], weight / base_v[k])
        self.owner += 1

    def _not_run(self, controls: list[DssObject]) -> None:
        """Note how far each control that is not run could move what it controls."""
        for control in controls:
            real = {"expcontrol": 0, "storagecontroller": 2}.get(control.kind, 1)
            for part in controlled_by(self.model, control):
                self._could_move(control.label, part, complex(real, 1) * part["kva"])
        for part in self.model.parts:
            if part.kind == "generator" and part["dispvalue"] > 0:
                self._could_move(f"the dispatch of {part.label}", part, complex(part["kw"], abs(part["kvar"])))
            elif part.kind == "storage" and part.text("dispmode") in ("loadlevel", "price"):
                self._could_move(f"the dispatch of {part.label}", part, part["kwrated"])
            elif part.kind == "vsource" and (name := part.shape()):
                shape = load_shape(self.model.dss, name, YEAR)
                pu = shape.real / part["basekv"] if shape.actual else shape.real
                self._could_move(f"the shape of {part.label}", part, 0, np.abs(pu - part["pu"]).max())

    def _could_move(self, control: str, part: DssElement, kva: complex, pu: float = 0.0) -> None:
        self.rows["not_run"] += [
            (control, self.node[wire], kva / part.phases, pu) for wire in part.wires[: part.phases]
        ]
        if control not in self.model.notes.get(NOT_RUN, ()):
            self.model.note(NOT_RUN, control)


def _choice(which: str, phases: int, mean: SensorRole) -> tuple[int, range, float]:
    """Return the role of the sensors for a phase's number, `avg`, `max` or `min`, their phases, and their weight."""
    if which.isdigit():
        return mean, range(min(int(which), phases) - 1, min(int(which), phases)), 1.0
    role = mean + ("avg", "max", "min").index(which[:3])
    return role, range(phases), 1 / phases if role == mean else 1.0


def _leading_above_one(factor: float, usual: float) -> float:
    return usual if abs(factor) > 1 else 2 + factor if factor < 0 else factor
