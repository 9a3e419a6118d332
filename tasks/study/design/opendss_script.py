"""Measures as commands for OpenDSS, to `Redirect` after the model's master file."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from models.arrays import ComplexArray, IntArray
from models.design.measures import REGULATOR_BAND, Inventory, Measure, position
from models.design.phases import REGULATOR_DELAY_S, line_matrices, primitives
from models.errors import LmvError
from models.network.phases.circuit import GROUND
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network.opendss.objects import Dss, DssObject, enabled

QUOTES = '""', "''", "[]", "{}", "()"
CONTROL_V = 120.0  # what a new regulator's control reads at 1 p.u.
IDEAL_PERCENT, UNRATED_KVA = 1e-3, 100_000.0  # its impedance, and its size if the table gives none


def quoted(name: str) -> str:
    """Return a name in the first of OpenDSS's quotes that it does not end itself, so that it stays one name."""
    for opening, closing in map(tuple, QUOTES):
        if closing not in name and name.isprintable():
            return f"{opening}{name}{closing}"
    raise LmvError(f"{name!r} cannot be written as one name in OpenDSS. Rename it in the model.")


def _numbers(values: Iterable[float]) -> str:
    return f"[{' '.join(f'{value:.10g}' for value in values)}]"


def _triangle(matrix: np.ndarray) -> str:
    return f"[{' | '.join(_numbers(row[: k + 1])[1:-1] for k, row in enumerate(matrix))}]"


class OpenDssScript:
    """`dss` holds the model as it is, to read what the commands change."""

    def __init__(self, dss: Dss, network: PhaseNetwork, inventory: Inventory) -> None:
        self.dss, self.network, self.inventory, self.circuit = dss, network, inventory, network.circuit
        self.primitives, self.radians = primitives(self.circuit), 2 * np.pi * dss.Solution.Frequency()
        script = self.circuit.primitives.script.tobytes().lower()
        self._names = (name for name in map("lmv_{}".format, count(1)) if name.encode() not in script)

    def text(self, measures: Sequence[Measure]) -> str:
        lines = ["! The wires that lmv designed. Redirect this file after the model's master file, and then solve."]
        for measure in measures:
            remark = f"{measure.kind}, {measure.equipment}: {measure.action}"
            write = getattr(self, f"_{measure.kind}", self._transformer)
            lines += ["", "! " + "".join(mark if mark.isprintable() else " " for mark in remark), *write(measure)]
        return "\n".join(lines) + "\n"

    def _element(self, label: str) -> tuple[int, DssObject]:
        number = position(self.circuit.elements.label, label)
        return number, DssObject(self.dss, str(self.circuit.elements.name[number]))

    def _branch(self, measure: Measure) -> tuple[int, DssObject]:
        return self._element(self.inventory.label(measure.branch))

    def _at(self, bus: int | str, nodes: IntArray) -> str:
        """Return a connection to these nodes, of a bus of the feeder or of a new one."""
        name = bus if isinstance(bus, str) else self.inventory.network.buses.name[bus]
        numbers = np.where(nodes == GROUND, 0, self.circuit.nodes.number[nodes])
        return quoted(".".join([str(name), *map(str, numbers)]))

    def _sites(self, bus: int) -> IntArray:
        return np.flatnonzero(self.network.layout.site_nodes.bus == self.inventory.bus_label(bus))

    def _near_terminal(self, measure: Measure) -> tuple[int, IntArray]:
        """Return the number of the line's terminal at the measure's bus, from 1, and its nodes there."""
        element, _ = self._branch(measure)
        nodes = self.circuit.pins.node[slice(*self.circuit.first_pin[element : element + 2])].reshape(2, -1)
        terminal = position(self.circuit.nodes.bus[nodes[:, 0]], self.inventory.bus_label(measure.bus))
        return terminal + 1, nodes[terminal]

    def _conductor(self, impedance: ComplexArray, charging: ComplexArray, km: float, amps: str) -> tuple[str, str]:
        """Return the command that defines a line code, and the properties that give it to a line."""
        code, units, length = next(self._names), "km" if km > 0 else "none", km if km > 0 else 1.0
        matrices = {"r": impedance.real, "x": impedance.imag, "c": 2e9 * charging.imag / self.radians}
        values = " ".join(f"{name}matrix={_triangle(matrix / length)}" for name, matrix in matrices.items())
        return (
            f"New Linecode.{code} nphases={len(impedance)} units={units} {values} {amps}",
            f"linecode={code} length={length:.10g} units={units} {amps}",
        )

    def _line(self, measure: Measure) -> Iterator[str]:
        """Several circuits are written as one line, with their impedance and rating together."""
        (element, line), conductors = self._branch(measure), self.network.layout.conductor_pins
        impedance, charging = line_matrices(self.primitives[element])
        wires = conductors.pin[conductors.element == element] - self.circuit.first_pin[element]
        impedance[wires, wires] += measure.size * measure.ohm - self.inventory.ohm[measure.branch]
        emergency = max(line["emergamps"] / (line["normamps"] or np.inf), 1.0)
        amps = f"normamps={measure.rating_a:.10g} emergamps={emergency * measure.rating_a:.10g}"
        km = self.circuit.elements.length_km[element]
        code, properties = self._conductor(impedance / measure.size, charging * measure.size, km, amps)
        yield code
        yield f"Edit {quoted(line.label)} {properties}" + " linetype=ug" * bool(
            self.inventory.underground[measure.branch]
        )

    def _transformer(self, measure: Measure) -> Iterator[str]:
        """A regulated unit and the one beside it move their taps together, so they are written as one."""
        (element, old), is_beside = self._branch(measure), np.isfinite(measure.keeps)
        start, factor = f"Edit {quoted(old.label)}", measure.size
        if is_beside and element not in self.circuit.regulators.element:
            buses = " ".join(f"wdg={k} bus={quoted(bus)}" for k, bus in enumerate(old.activate().BusNames(), 1))
            core = " ".join(f"{name}={old[name]:.10g}" for name in ("%imag", "%noloadloss", "ppm_antifloat"))
            start = (
                f"New {old.kind}.{next(self._names)} like={quoted(old.name)} {buses} {core}"  # `like` omits the core
            )
            factor -= 1
        kvas = factor * np.array(old.numbers("kvas"))
        emergency = old["emerghkva"] / old["normhkva"] * kvas[0]
        seasons = f" seasons=1 ratings=[{kvas[0]:.10g}]" * (old.kind == "transformer" and old["seasons"] > 1)
        yield f"{start} kvas={_numbers(kvas)} normhkva={kvas[0]:.10g} emerghkva={emergency:.10g}{seasons}"

    def _capacitor(self, measure: Measure) -> Iterator[str]:
        sites, nodes = self._sites(measure.bus), self.network.layout.site_nodes
        kv = nodes.base_v[sites[0]] / 1e3 * (np.sqrt(3) if len(sites) > 1 else 1)
        buses = f"bus1={self._at(measure.bus, nodes.a[sites])} bus2={self._at(measure.bus, nodes.b[sites])}"
        size = f"kv={kv:.10g} kvar={1e3 * measure.size:.10g}"
        yield f"New Capacitor.{next(self._names)} phases={len(sites)} {buses} {size}"

    def _regulator(self, measure: Measure) -> Iterator[str]:
        """Each phase has its own unit and control."""
        (element, line), (terminal, nodes) = self._branch(measure), self._near_terminal(measure)
        name, base_v = next(self._names), self.circuit.buses.base_v[self.inventory.bus_label(measure.bus)]
        kva = min(1e3 * measure.rating_a * self.circuit.elements.mva_per_a[element], UNRATED_KVA) / len(nodes)
        for node, unit in zip(nodes[:, None], self._names, strict=False):
            yield (
                f"New Transformer.{unit} phases=1 windings=2 wdg=1 bus={self._at(measure.bus, node)} "
                f"wdg=2 bus={self._at(name, node)} kvs={_numbers([base_v / 1e3] * 2)} kvas={_numbers([kva, kva])} "
                f"normhkva={kva:.10g} xhl={IDEAL_PERCENT} %loadloss={IDEAL_PERCENT}"
            )
            yield (
                f"New RegControl.{unit} transformer={unit} winding=2 ptratio={base_v / CONTROL_V:.10g} "
                f"vreg={CONTROL_V * measure.size:.10g} band={CONTROL_V * REGULATOR_BAND:.10g} "
                f"delay={REGULATOR_DELAY_S:g}"
            )
        yield f"Edit {quoted(line.label)} bus{terminal}={self._at(name, nodes)}"
        yield "MakeBusList"
        yield f"SetkVBase bus={name} kVLN={base_v / 1e3:.10g}"

    def _setting(self, measure: Measure) -> Iterator[str]:
        if measure.branch < 0:
            source = str(self.circuit.elements.name[self.network.source])
            yield f"Edit {quoted(source)} pu={self.network.root_voltage_pu + measure.size:.10g}"
            return
        name = self._branch(measure)[1].name.lower()
        control = next(control for control in enabled(self.dss, "regcontrol") if control.text("transformer") == name)
        yield f"Edit {quoted(control.label)} vreg={control['vreg'] * (1 + measure.size):.10g}"

    def _phase_swap(self, measure: Measure) -> Iterator[str]:
        sites, nodes = self._sites(measure.bus), self.network.layout.site_nodes
        connection = self._at(measure.bus, nodes.a[sites[nodes.phase[sites] == measure.size]])
        yield "! The buses behind it keep their node numbers."
        yield f"Edit {quoted(self._branch(measure)[1].label)} bus{self._near_terminal(measure)[0]}={connection}"

    def _feeder(self, measure: Measure) -> Iterator[str]:
        route = [k for k in self.inventory.route(measure.far_bus) if k not in self.inventory.route(measure.bus)]
        km = float(np.nansum(self.inventory.network.branches.length_km[route]))
        impedance, amps = measure.ohm * np.eye(3) + measure.mutual_ohm, f"normamps={measure.rating_a:.10g}"
        code, properties = self._conductor(impedance, 0 * impedance, km, amps)
        nodes = self.network.layout.site_nodes.a
        start, end = (self._at(bus, nodes[self._sites(bus)]) for bus in (measure.bus, measure.far_bus))
        yield f"Edit {quoted(self._branch(measure)[1].label)} enabled=no"
        yield code
        yield f"New Line.{next(self._names)} phases=3 bus1={start} bus2={end} {properties}"

    def _transfer(self, measure: Measure) -> Iterator[str]:
        tie = quoted(self._element(measure.tie)[1].label)
        yield f"Edit {quoted(self._branch(measure)[1].label)} enabled=no"
        yield from (f"Edit {tie} enabled=yes", f"Close {tie} term=1", f"Close {tie} term=2")
