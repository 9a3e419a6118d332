"""Building measures into a circuit that is solved by phase."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from models.arrays import ComplexArray, FloatArray, IntArray
from models.design.measures import REGULATOR_BAND, REGULATOR_STEP, Inventory, Measure, position
from models.network.balanced.feeder import REGULATOR_RANGE
from models.network.phases.circuit import GROUND, Circuit, ElementKind, SensorRole
from models.network.phases.model import PhaseNetwork

REGULATOR_DELAY_S = 120.0  # longer than is usual, so that the regulators above it move first
Table = TypeVar("Table", bound=tuple[Any, ...])


def primitives(circuit: Circuit) -> list[ComplexArray]:
    """Return each element's admittance matrix over its pins."""
    size = np.diff(circuit.first_pin)
    flat = np.split(circuit.primitives.admittance, np.cumsum(size**2)[:-1])
    return [matrix.reshape(pins, pins) for matrix, pins in zip(flat, size.tolist(), strict=True)]


def line_matrices(primitive: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return a line's series impedance, and the admittance of its charging at each end."""
    wires = len(primitive) // 2
    impedance = np.linalg.inv(-primitive[:wires, wires:]).astype(complex)
    return impedance, primitive[:wires, :wires] + primitive[:wires, wires:]


def _line_primitive(impedance: ComplexArray, charging: ComplexArray | float) -> ComplexArray:
    series = np.linalg.inv(impedance)
    return np.block([[series + charging, -series], [-series, series + charging]])


def _appended(table: Table, count: int = 1, /, **values: Any) -> Table:
    """Return a table of columns with more rows. A value is for each of them, or by row."""
    columns = {}
    for name, column in zip(table._fields, table, strict=True):  # type: ignore[attr-defined]
        columns[name] = np.concatenate([column, np.broadcast_to(values[name], (count, *column.shape[1:]))])
    return type(table)(**columns)


class CircuitEditor:
    def __init__(self, network: PhaseNetwork, inventory: Inventory) -> None:
        self.network, self.inventory, self.layout = network, inventory, network.layout
        circuit = network.circuit
        pins = circuit.pins._replace(node=circuit.pins.node.copy(), leak=circuit.pins.leak.copy())
        self.circuit, self.primitives, self.first_pin = (
            circuit._replace(pins=pins),
            primitives(circuit),
            circuit.first_pin,
        )

    def _pins(self, element: int) -> IntArray:
        """Return the pins of an element, by (terminal, wire)."""
        return np.arange(*self.first_pin[element : element + 2]).reshape(self.circuit.elements.terminals[element], -1)

    def _terminal_at(self, element: int, bus: int) -> int:
        nodes = self.circuit.pins.node[self._pins(element)[:, 0]]
        return position(self.circuit.nodes.bus[nodes], self.inventory.bus_label(bus))

    def _sites(self, bus: int) -> IntArray:
        return np.flatnonzero(self.layout.site_nodes.bus == self.inventory.bus_label(bus))

    def _supplies(self, k: int, bus: int) -> bool:
        """Tell whether a bus lies behind a branch in this network."""
        conductor = position(self.network.conductors.owner, k)
        return bool(self.network.downstream(conductor)[self._sites(bus)].any())

    def build(self, measure: Measure, k: int) -> bool:
        """Build a measure, on the branch `k` of this network if it has one. Return False if it has no part here."""
        element = int(self.layout.branch_element[k]) if k >= 0 else self.network.source
        if measure.is_rerouting:
            return self._reroute(measure, k, element)
        if measure.kind == "regulator":
            if self._supplies(k, measure.bus):  # it is bypassed while the line is fed from its far end
                return False
            for pin in self._pins(element)[self._terminal_at(element, measure.bus)].tolist():
                self._regulate(measure, element, pin)
        elif measure.kind == "line":
            self._reconductor(element, measure.size * measure.ohm - self.inventory.ohm[measure.branch])
            self.primitives[element] *= measure.size
        elif measure.kind == "capacitor":
            self._add_capacitor(measure)
        elif measure.kind == "setting":
            self._move_set_point(element, measure.size)
        elif measure.kind == "phase_swap":
            self._swap(measure, element)
        else:
            self.primitives[element] = measure.size * self.primitives[element]
            self.circuit.pins.leak[self._pins(element)] *= measure.size
        return True

    def _reconductor(self, element: int, added_ohm: complex) -> None:
        """The poles or ducts stay, and so do the neutral and the coupling between the wires."""
        impedance, charging = line_matrices(self.primitives[element])
        conductors = self.layout.conductor_pins
        wires = conductors.pin[conductors.element == element] - self.first_pin[element]
        impedance[wires, wires] += added_ohm
        self.primitives[element] = _line_primitive(impedance, charging)

    def _add_capacitor(self, measure: Measure) -> None:
        if not (count := len(sites := self._sites(measure.bus))):
            return
        circuit, (_, _, a, b, base_v) = self.circuit, self.layout.site_nodes
        admittance = np.diag(1e6j * measure.size / count / base_v[sites] ** 2)
        self.primitives.append(np.block([[admittance, -admittance], [-admittance, admittance]]))
        shape = {"kind": ElementKind.SHUNT, "phases": count, "terminals": 2, "width": count}
        unrated = {"ampacity_a": np.inf, "length_km": np.nan, "mva_per_a": 0.0}
        nodes = np.append(a[sites], b[sites])
        self.circuit = circuit._replace(
            elements=_appended(circuit.elements, label="", name="Capacitor.new", **shape, **unrated),
            pins=_appended(circuit.pins, 2 * count, node=nodes, closed=True, emf_v=0j, leak=0j),
            primitives=circuit.primitives._replace(source_pu=np.append(circuit.primitives.source_pu, 0.0)),
        )

    def _move_set_point(self, element: int, rise_pu: float) -> None:
        """A regulator's set point rises by that share of itself."""
        circuit, sensors = self.circuit, self.circuit.sensors
        if element == self.network.source:
            source_pu = circuit.primitives.source_pu + rise_pu * (np.arange(len(circuit.elements.kind)) == element)
            self.circuit = circuit._replace(primitives=circuit.primitives._replace(source_pu=source_pu))
            return
        moved = (sensors.owner == position(circuit.regulators.element, element)) & (sensors.role == SensorRole.TARGET)
        factor = 1 + rise_pu * moved
        sensors = sensors._replace(per_volt=sensors.per_volt / factor, per_amp=sensors.per_amp / factor)
        self.circuit = circuit._replace(sensors=sensors)

    def _swap(self, measure: Measure, element: int) -> None:
        """The lateral keeps its node numbers. Its line starts at its far end, so its conductor keeps its letter too."""
        node, sites, pins = self.circuit.pins.node, self._sites(measure.bus), self._pins(element)[:, 0]
        if len(chosen := sites[self.layout.site_nodes.phase[sites] == measure.size]):
            node[pins] = node[pins[1 - self._terminal_at(element, measure.bus)]], self.layout.site_nodes.a[chosen[0]]

    def _reroute(self, measure: Measure, k: int, element: int) -> bool:
        """Open a line, and feed what lay behind it over a new route, for which the line's place then stands.

        In a state in which that is not possible the line stays closed, and the new route is open.
        """
        start, end = self._sites(measure.bus), self._sites(measure.far_bus)
        if len(start) < 3 or not self._supplies(k, measure.far_bus) or self._supplies(k, measure.bus):
            return False
        if measure.tie and not measure.to_neighbour:
            tie = position(self.circuit.elements.label, measure.tie)
            nodes, self.primitives[element] = self.circuit.pins.node[self._pins(tie)], self.primitives[tie]
            self.circuit = self.circuit.switched(np.array([tie]), False)
        else:
            nodes = self.layout.site_nodes.a[np.array([start, end])]
            self.primitives[element] = _line_primitive(measure.ohm * np.eye(3) + measure.mutual_ohm, 0.0)
        self.circuit.pins.node[self._pins(element)] = nodes
        return True

    def _regulate(self, measure: Measure, element: int, pin: int) -> None:
        """Give one wire of a line a tap at this pin, which holds the voltage that leaves it.

        Unless it moves in steps, the regulator is taken to rest at the lower edge of its band.
        """
        circuit = self.circuit
        number, in_steps = len(circuit.regulators.tap), len(circuit.stepping.step) > 0
        held_pu = measure.size - REGULATOR_BAND / 2 * (not in_steps)
        per_volt = 1 / (held_pu * circuit.buses.base_v[self.inventory.bus_label(measure.bus)])
        sensors = circuit.sensors._replace(owner=circuit.sensors.owner + (circuit.sensors.owner >= number))
        reading = {"a": circuit.pins.node[pin], "b": GROUND, "per_volt": per_volt, "pin": pin, "per_amp": 0j}
        sensors = _appended(sensors, owner=number, role=SensorRole.TARGET, **reading)
        taps = {"tap": 1.0, "lowest": 1 / (1 + REGULATOR_RANGE), "highest": 1 / (1 - REGULATOR_RANGE)}
        terminal = self._terminal_at(element, measure.bus)
        place = {"name": f"new at {circuit.elements.name[element]}", "element": element, "terminal": terminal}
        half_band, timing = REGULATOR_BAND / 2 / held_pu, {"gain": held_pu, "delay_s": REGULATOR_DELAY_S}
        stepping, reversal = circuit.stepping, circuit.reversal
        if in_steps:
            stepping = _appended(stepping, first=1.0, step=REGULATOR_STEP, most_steps=16.0, leeway=half_band, **timing)
        if len(reversal.gain) == number:
            one_way = {"threshold_w": np.inf, "looks_back": False, "to_neutral": False}
            reversal = _appended(reversal, half_band=half_band, **one_way, **timing)
        self.circuit = circuit._replace(
            regulators=_appended(circuit.regulators, raises=False, watches_lowest=False, **place, **taps),
            sensors=type(sensors)._make(column[np.argsort(sensors.owner, kind="stable")] for column in sensors),
            stepping=stepping,
            reversal=reversal,
        )

    def result(self, ampacity_a: FloatArray, demand_node: IntArray) -> tuple[PhaseNetwork, IntArray]:
        """Return the network with these ratings by branch. Its demand stays where it is."""
        circuit, network = self.circuit, self.network
        admittance = np.concatenate([matrix.ravel() for matrix in self.primitives])
        by_element = circuit.elements.ampacity_a.copy()
        by_element[self.layout.branch_element] = ampacity_a
        circuit = circuit._replace(primitives=circuit.primitives._replace(admittance=admittance)).rated(by_element)
        changed = PhaseNetwork.of(circuit, network.source, network.limits_pu)
        return replace(changed, more_loaded=network.more_loaded), demand_node
