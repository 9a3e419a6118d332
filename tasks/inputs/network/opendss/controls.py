"""The settings of a model's regulators, switched capacitors and inverter controls, and what each of them measures."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from models.errors import listing
from models.network.phases.circuit import (
    GROUND,
    Capacitors,
    ControlType,
    NotRun,
    Regulators,
    Reversal,
    SensorRole,
    Sensors,
    Stepping,
)
from tasks.inputs.network.opendss.inverter_controls import Response, controlled_by
from tasks.inputs.network.opendss.properties import Properties, array
from tasks.inputs.network.opendss.shapes import YEAR, load_shape
from tasks.inputs.network.opendss.survey import TRANSFORMERS, DssElement, SolvedModel, table

SWITCHING = {
    "current": ControlType.CURRENT,
    "voltage": ControlType.VOLTAGE,
    "kvar": ControlType.KVAR,
    "powerfactor": ControlType.POWER_FACTOR,
    "time": ControlType.CLOCK,
}
BETWEEN_PHASES = (
    "it stands between two phases, but as in OpenDSS its control reads the voltage to ground, which is far too low. "
    "Give the control `MonBus` and `MonBusesVbase`."
)


class Terminal(NamedTuple):
    part: DssElement
    pin: int  # its first
    nodes: list[int]
    delta: bool = False

    def across(self, phase: int) -> tuple[int, int]:
        """Return the nodes of one winding."""
        if not self.delta or self.part.phases == 1:
            return self.nodes[phase], self.nodes[self.part.phases] if self.part.kind == "transformer" else GROUND
        return self.nodes[phase], self.nodes[(phase + 1) % self.part.phases]


class ControlReader:
    """Reads the controls of a model into the circuit's tables. `elements` are the circuit's, in order."""

    def __init__(
        self,
        model: SolvedModel,
        elements: list[DssElement],
        node: dict[tuple[str, int], int],
        responses: dict[str, Response],
        not_run: list[str],
    ) -> None:
        self.model, self.elements, self.node = model, elements, node
        self.position = {part.label.lower(): number for number, part in enumerate(elements)}
        self.first_pin = np.append(0, np.cumsum([part.nodes.size for part in elements]))
        self.regulated: list[tuple[object, ...]] = []
        self.stepped: list[tuple[float, ...]] = []
        self.reversed: list[tuple[object, ...]] = []
        self.switched: list[tuple[object, ...]] = []
        self.sensed: list[tuple[object, ...]] = []
        self.idle: list[tuple[str, int, complex, float]] = []
        self.inverters = 0
        self.assumed: dict[str, list[str]] = defaultdict(list)
        self.taken: set[int] = set()
        for label in sorted(model.controls, key=lambda label: not label.lower().startswith("regcontrol")):
            read = self._regulator if label.lower().startswith("regcontrol") else self._capacitor
            read(Properties(model.dss, label))
        for part in model.parts:
            if response := responses.get(part.label.lower()):
                self._inverter(part, response.control)
        self._not_run(not_run)
        model.notes += [f"{listing(labels, 3)}: {what}" for what, labels in self.assumed.items()]

    def tables(self) -> tuple[Regulators, Capacitors, Sensors, Stepping, Reversal, NotRun]:
        capacitors = table(Capacitors, self.switched, (str, int, int, float, float, float, float, int, int))
        pairs = {name: getattr(capacitors, name).reshape(-1, 2) for name in ("setting", "override_v", "delay_s")}
        return (
            table(Regulators, self.regulated, (str, int, int, float, float, float, bool, bool)),
            capacitors._replace(**pairs),
            table(Sensors, self.sensed, (int, int, int, int, float, int, complex)),
            table(Stepping, self.stepped, [float] * len(Stepping._fields)),
            table(Reversal, self.reversed, (float, bool, bool, float, float, float)) if self.reversed else Reversal(),
            table(NotRun, self.idle, (str, int, complex, float)),
        )

    def _terminal(self, element: int, terminal: int, delta: bool = False) -> Terminal:
        part = self.elements[element]
        width = part.nodes.shape[1]
        nodes = [self.node[wire] for wire in part.wires[terminal * width : (terminal + 1) * width]]
        return Terminal(part, self.first_pin[element] + terminal * len(nodes), nodes, delta)

    def _sense(
        self, role: SensorRole, nodes: tuple[int, int], per_volt: float, pin: int = 0, per_amp: complex = 0
    ) -> None:
        owner = len(self.regulated) + len(self.switched) + self.inverters
        self.sensed.append((owner, role, *nodes, per_volt, pin, per_amp))

    def _sense_power(self, at: Terminal) -> None:
        for wire, node in enumerate(at.nodes):
            self._sense(SensorRole.POWER_V, (node, GROUND), 1.0)
            self._sense(SensorRole.POWER_A, (GROUND, GROUND), 0.0, at.pin + wire, 1.0)

    def _remote(self, written: str, at: Terminal) -> Terminal:
        """Return the same wires at the bus that a control names."""
        bus, *numbers = written.split(".")
        wires = [*map(int, numbers), *range(len(numbers) + 1, at.part.phases + 1)][: max(at.part.phases, 1 + at.delta)]
        nodes = [self.node.get((bus, wire), GROUND) for wire in wires]
        return at._replace(nodes=nodes + [GROUND] * (len(at.nodes) - len(nodes)))

    def _regulator(self, given: Properties) -> None:
        dss, labels = self.model.dss, (f"{kind}.{given.text('transformer')}" for kind in TRANSFORMERS)
        element = next(self.position[label] for label in labels if label in self.position)
        part, winding, tapped = self.elements[element], int(given["winding"]) - 1, int(given["tapwinding"]) - 1
        if part.is_open or not given["maxtapchange"]:
            return
        if element in self.taken:
            self.assumed["not run, because another control has its transformer."].append(given.label)
            return
        self.taken.add(element)
        dss.Text.Command(f'edit "{part.label}" wdg={tapped + 1}')
        dss.Circuit.SetActiveElement(part.label)
        taps = [float(dss.Properties.Value(name)) for name in ("tap", "mintap", "maxtap")]
        step = (taps[2] - taps[1]) / max(float(dss.Properties.Value("numtaps")), 1.0)
        delta = dss.Properties.Value("conns").strip("[] ").split(",")[winding].strip().lower() == "delta"
        at, which, remote = self._terminal(element, winding, delta), given.text("ptphase"), given.text("bus")
        phases = range(part.phases) if which in ("max", "min") else [min(int(which), part.phases) - 1]
        watched, ratio = (self._remote(remote, at), given["remoteptratio"]) if remote else (at, given["ptratio"])
        reverses = (given.holds("reversible") or given.holds("cogen")) and not remote
        compensates = bool(given["r"] or given["x"]) and not remote  # in OpenDSS, this holds in reverse too
        for role, prefix in [(SensorRole.TARGET, ""), (SensorRole.REVERSE_TARGET, "rev")][: 1 + reverses]:
            volts = given[f"{prefix}vreg"]
            drop = compensates * complex(given[f"{prefix}r"], given[f"{prefix}x"]) / given["ctprim"] / volts
            for phase in phases:
                self._sense(role, watched.across(phase), 1 / ratio / volts, at.pin + phase, drop)
        if reverses:
            self._sense_power(at)
        if given["vlimit"] > 0:
            self._sense(SensorRole.LIMIT, at.across(phases[0]), 1 / given["ptratio"] / given["vlimit"])
        self.regulated.append((part.name, element, tapped, *taps, tapped == winding, which == "min"))
        base_v = 1e3 * part.windings[winding][0] / (1 if delta or part.phases == 1 else np.sqrt(3))
        bands = [given[f"{prefix}band"] / 2 / given[f"{prefix}vreg"] for prefix in ("", "rev")]
        gains = [given[f"{prefix}vreg"] * given["ptratio"] / base_v for prefix in ("", "rev")]
        first = self.model.first_taps[part.label.lower()][tapped]
        self.stepped.append((first, step, given["maxtapchange"], bands[0], gains[0], given["delay"]))
        threshold_w, looks_back = 1e3 * given["revthreshold"] if reverses else np.inf, not given.holds("cogen")
        self.reversed.append((threshold_w, looks_back, given.holds("revneutral"), bands, gains[1], given["revdelay"]))
        if given["ldc_z"]:
            self.assumed["LDC_Z is left out. Give the compensation as R and X."].append(given.label)

    def _capacitor(self, given: Properties) -> None:
        dss, name, kind = self.model.dss, given.text("capacitor"), SWITCHING.get(given.text("type"))
        element, watched = self.position.get(f"capacitor.{name}"), self.position.get(given.text("element"))
        if element is None:
            return
        if kind is None or watched is None or element in self.taken or self.elements[element].is_line:
            dss.Capacitors.Name(name)
            self._could_move(given.label, self.elements[element], 1j * sum(array(dss, "kvar")))
            return
        self.taken.add(element)
        dss.Capacitors.Name(name)
        delta, steps, kvar = dss.Capacitors.IsDelta(), dss.Capacitors.NumSteps(), sum(array(dss, "kvar"))
        at = self._terminal(watched, int(given["terminal"]) - 1, delta)
        overrides, remote = given.holds("voltoverride") and kind != ControlType.VOLTAGE, given.text("vbus")
        volts = self._remote(remote, at) if remote and overrides else at
        role, phases = _choice(given.text("ptphase"), at.part.phases, SensorRole.MEAN_V)
        for phase in phases:
            other = volts.nodes[(phase + 1) % at.part.phases] if delta and len(phases) == 1 < at.part.phases else GROUND
            self._sense(
                role, (volts.nodes[phase], other), 1 / given["ptratio"] / len(phases) ** (role == SensorRole.MEAN_V)
            )
        role, phases = _choice(given.text("ctphase"), at.part.phases, SensorRole.MEAN_A)
        for phase in phases:
            per_amp = 1 / given["ctratio"] / len(phases) ** (role == SensorRole.MEAN_A)
            self._sense(role, (GROUND, GROUND), 0.0, at.pin + phase, per_amp)
        self._sense_power(at)
        setting, least = [given["onsetting"], given["offsetting"]], -np.inf
        if kind == ControlType.POWER_FACTOR:
            setting = [_leading_above_one(value, usual) for value, usual in zip(setting, (0.95, 1.05), strict=True)]
            least = kvar * given["pctminkvar"] / 100
        override = (given["vmin"], given["vmax"]) if overrides else (-np.inf, np.inf)
        delay, on = (given["delay"], given["delayoff"]), self.model.steps_on[name]
        self.switched.append((name, element, kind, setting, override, delay, least, steps, on))

    def _inverter(self, part: DssElement, control: Properties) -> None:
        """Sense the voltage that an element's curves take, in p.u."""
        given, is_generator = Properties(self.model.dss, part.label), part.kind == "generator"
        buses, which = ([], "avg") if is_generator else (control.words("monbus"), control.text("monvoltagecalc"))
        if buses:
            wires = [[(bus.split(".")[0], int(wire)) for wire in bus.split(".")[1:3] or ["1"]] for bus in buses]
            pairs = [[*(self.node.get(wire, GROUND) for wire in pair), GROUND][:2] for pair in wires]
            base_v = [float(volts) for volts in control.words("monbusesvbase")]
        else:
            pairs = [[self.node[wire], GROUND] for wire in part.wires[: part.phases]]
            base_v = [1e3 * given["kv"] / (np.sqrt(3) if part.phases > 1 else 1)] * part.phases
            if part.phases == 1 and part.live.sum() > 1:
                self.assumed[BETWEEN_PHASES].append(part.label)
        role, chosen = _choice(which, len(pairs), SensorRole.MEAN_V)
        for k in chosen:
            self._sense(role, (pairs[k][0], pairs[k][1]), 1 / base_v[k] / len(chosen) ** (role == SensorRole.MEAN_V))
        self.inverters += 1

    def _not_run(self, controls: list[str]) -> None:
        """Note how far each control that is not run could move what it controls."""
        for label in controls:
            for part in controlled_by(self.model, label):
                kva = Properties(self.model.dss, part.label)["kva"]
                real = {"expcontrol": 0, "storagecontroller": 2}.get(label.partition(".")[0].lower(), 1)
                self._could_move(label, part, complex(real * kva, kva))
        for part in self.model.parts:
            given = Properties(self.model.dss, part.label)
            if part.kind == "generator" and given["dispvalue"] > 0:
                self._could_move(f"the dispatch of {part.label}", part, complex(given["kw"], abs(given["kvar"])))
            elif part.kind == "storage" and given.text("dispmode") in ("loadlevel", "price"):
                self._could_move(f"the dispatch of {part.label}", part, given["kwrated"])
            elif part.kind == "vsource" and (name := given.shape()):
                shape = load_shape(self.model.dss, name, YEAR)
                pu = shape.real / given["basekv"] if shape.actual else shape.real
                self._could_move(f"the shape of {part.label}", part, 0, np.abs(pu - given["pu"]).max())

    def _could_move(self, control: str, part: DssElement, kva: complex, pu: float = 0.0) -> None:
        self.idle += [(control, self.node[wire], kva / part.phases, pu) for wire in part.wires[: part.phases]]
        if control not in (named := self.assumed["not run, so what it controls stays as the script leaves it."]):
            named.append(control)


def _choice(which: str, phases: int, mean: SensorRole) -> tuple[SensorRole, range]:
    if which.isdigit():
        return mean, range(min(int(which), phases) - 1, min(int(which), phases))
    return SensorRole(mean + ("avg", "max", "min").index(which[:3])), range(phases)


def _leading_above_one(factor: float, usual: float) -> float:
    return usual if abs(factor) > 1 else 2 + factor if factor < 0 else factor
