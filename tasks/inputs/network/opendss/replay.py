"""Solving one hour of a feeder in OpenDSS, at the taps and capacitor steps that lmv found."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from models.arrays import ComplexArray, FloatArray
from models.network.demand import Demand
from models.phases.circuit import GROUND, Kind
from models.phases.draws import IMPEDANCE
from models.phases.model import PhaseNetwork
from tasks.inputs.network.opendss.circuit import close_pins, set_steps
from tasks.inputs.network.opendss.script import parse
from tasks.inputs.network.opendss.session import Session, compiled
from tasks.inputs.network.opendss.survey import complexes

TOLERANCES = (1e-10, 1e-8)  # very short lines leave more rounding than the first
STORED = Path("the stored circuit")


class Replayer:
    """Generators, added loads and DER become loads of their own, one on each port."""

    def __init__(self, session: Session, network: PhaseNetwork) -> None:
        self.dss, self.network, self.circuit = session.dss, network, network.circuit
        self.added: set[str] = set()
        self._command("set controlmode=off loadmult=1 year=0 maxiterations=500")
        circuit, first = self.circuit, self.circuit.first_pin
        for k, name in enumerate(circuit.elements.name.tolist()):
            closed = circuit.pins.closed[first[k] : first[k + 1]].reshape(circuit.elements.terminals[k], -1)
            self.dss.Circuit.SetActiveElement(name)
            element = self.dss.CktElement
            if element.Enabled() != closed.any():
                element.Enabled(bool(closed.any()))
            if closed.any() and (not closed.all() or any(element.IsOpen(end + 1, 0) for end in range(len(closed)))):
                close_pins(element, closed)
        nodes = zip(circuit.buses.name[circuit.nodes.bus].tolist(), circuit.nodes.number.tolist(), strict=True)
        self.node_names = [f"{bus}.{number}" for bus, number in nodes]
        self.controls = np.empty(0)  # of the last solution
        self.is_load = np.char.startswith(np.char.lower(circuit.injections.name), "load.")

    def _command(self, text: str) -> None:
        self.dss.Text.Command(text)

    def _active(self, name: str) -> None:
        self.dss.Circuit.SetActiveElement(name)

    def _set(self, name: str, **values: object) -> None:
        """Through the interface and not as text, so that a stored name is never read as a command."""
        self._active(name)
        for key, value in values.items():
            self.dss.Properties.Value(key, str(value))

    def solve(self, demand: Demand, hour: int, root_pu: float, der: FloatArray | None = None) -> bool:
        ours = self.network.operate(
            demand, np.array([hour]), None if der is None else der[..., None], np.array([root_pu])
        )
        if not ours.solved[0]:
            return False
        controls = self.controls = ours.controls[:, 0]
        circuit, regulators, capacitors = self.circuit, self.circuit.regulators, self.circuit.capacitors
        self._set(circuit.elements.name[self.network.source], pu=root_pu)
        for element, terminal, tap in zip(regulators.element, regulators.terminal, controls, strict=False):
            self._set(circuit.elements.name[element], wdg=terminal + 1, tap=tap)
        for element, steps, on in zip(
            capacitors.element, capacitors.steps, controls[len(regulators.tap) :], strict=True
        ):
            self._set(circuit.elements.name[element], states=set_steps(int(steps), int(on)))
        self._demand(demand, hour, der)
        self.dss.Solution.Solve()
        self._start_from(ours.node_v()[:, 0])
        for tolerance in TOLERANCES:
            self.dss.Solution.Convergence(tolerance)
            self.dss.Solution.Solve()
            if self.dss.Solution.Converged():
                return True
        return False

    def _start_from(self, volts: ComplexArray) -> None:
        """A load whose law jumps at its voltage limit can have two solutions. A start only chooses between them."""
        ours, theirs = dict(zip(self.node_names, volts.tolist(), strict=True)), self.dss.YMatrix.VVector()
        for number, name in enumerate(self.dss.Circuit.YNodeOrder(), 1):
            if start := ours.get(name.lower()):
                theirs[2 * number], theirs[2 * number + 1] = start.real, start.imag

    def _demand(self, demand: Demand, hour: int, der: FloatArray | None) -> None:
        circuit, system, sites = self.circuit, self.network.system(demand), self.network.layout.site_nodes
        names, laws, count = circuit.injections.name, circuit.laws, len(circuit.injections.name)
        fixed = np.append(laws.fixed_reactive[circuit.injections.law], False)[np.minimum(demand.node, count)]
        reactive = np.where(fixed, 1.0, demand.profiles[demand.q_profile, hour])
        kva = 1e3 * (demand.p_mw * demand.profiles[demand.p_profile, hour] + 1j * demand.q_mvar * reactive)
        as_given = np.append(self.is_load, False)[np.minimum(demand.node, count)]
        for name in (*np.delete(names, demand.node[as_given]).tolist(), *self.added):
            self._active(name)
            self.dss.CktElement.Enabled(False)
        loads = self.dss.Loads
        for name, power in zip(names[demand.node[as_given]].tolist(), kva[as_given].tolist(), strict=True):
            loads.Name(name.partition(".")[2])
            loads.kW(power.real)
            loads.kvar(power.imag)
        for port in np.flatnonzero(~as_given[system.port_element]).tolist():
            power, law = kva[system.port_element[port]] * system.port_share[port], system.port_law[port]
            self._add(f"port{port}", system.port_a[port], system.port_b[port], system.port_base_v[port], power, law)
        for site in np.flatnonzero(der.any(axis=0)).tolist() if der is not None else ():
            assert der is not None
            self._add(f"der{site}", sites.a[site], sites.b[site], sites.base_v[site], -1e3 * complex(*der[:, site]), 0)

    def _add(self, name: str, a: int, b: int, base_v: float, kva: complex, law: int) -> None:
        nodes, laws, name = self.circuit.nodes, self.circuit.laws, f"load.lmv_{name}"
        if name not in self.added:
            self._command(f"new {name} phases=1")
            self.added.add(name)
        wires = ".".join("0" if node == GROUND else str(nodes.number[node]) for node in (a, b))
        is_impedance = (laws.within[law] == laws.within[IMPEDANCE]).all()
        limits = {"vlowpu": 0, "vminpu": laws.low[law], "vmaxpu": min(laws.high[law], 1e3)}
        bus = f"{self.circuit.buses.name[nodes.bus[max(a, b)]]}.{wires}"
        self._set(
            name, enabled="yes", bus1=bus, kv=base_v / 1e3, model=1 + is_impedance, **limits, kw=kva.real, kvar=kva.imag
        )

    def current_a(self) -> FloatArray:
        """By conductor."""
        layout, elements = self.network.layout, self.circuit.elements
        amps, first = np.zeros(len(self.circuit.pins.node)), self.circuit.first_pin
        for k in layout.branch_element.tolist():
            self._active(elements.name[k])
            amps[first[k] : first[k + 1]] = np.abs(complexes(self.dss.CktElement.Currents()))
        element, _, pin = layout.conductor_pins
        return np.maximum(amps[pin], amps[pin + elements.width[element]] * (elements.kind[element] == Kind.LINE))

    def voltage_pu(self) -> FloatArray:
        """By site."""
        sites = self.network.layout.site_nodes
        solved = dict(zip(self.dss.Circuit.AllNodeNames(), complexes(self.dss.Circuit.AllBusVolts()), strict=True))
        volts = np.array([solved.get(name, 0) for name in self.node_names] + [0])
        return np.abs(volts[sites.a] - volts[sites.b]) / sites.base_v

    def imported(self) -> FloatArray:
        """MW and MVAr."""
        self._active(self.circuit.elements.name[self.network.source])
        mva = -complexes(self.dss.CktElement.Powers()).sum() / 1e3
        return np.array([mva.real, mva.imag])


@contextmanager
def replayer(network: PhaseNetwork) -> Iterator[Replayer]:
    """The stored commands are rewritten again, like those of any model."""
    lines = network.circuit.primitives.script.tobytes().decode().split("\n")
    commands = (parse(line, STORED, number, Path()) for number, line in enumerate(lines, 1))
    with compiled(filter(None, commands), STORED.name) as session:
        yield Replayer(session, network)
