"""Solving one hour of a feeder in OpenDSS, at the taps and capacitor steps that lmv found."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.phases.circuit import GROUND
from models.network.phases.model import PhaseNetwork
from models.network.phases.point import PhasePoint
from tasks.inputs.network.opendss.circuit import close_pins, set_steps
from tasks.inputs.network.opendss.laws import ADMITTANCE
from tasks.inputs.network.opendss.script import parse
from tasks.inputs.network.opendss.session import Session, compiled
from tasks.inputs.network.opendss.survey import complexes
from tasks.inputs.network.opendss.vocabulary import DER_CONTROLS, PROTECTION

TOLERANCES = (1e-10, 1e-8)  # very short lines leave more rounding than the first
STORED = Path("the stored circuit")
STAND_IN = "load.lmv_"  # how the label of a load begins that stands in for something else


class Replayer:
    """Gives OpenDSS lmv's own powers and controls. Generators, added loads and DER become a load on each port."""

    def __init__(self, session: Session, network: PhaseNetwork) -> None:
        self.dss, self.network, self.circuit = session.dss, network, network.circuit
        self._command("set maxiterations=500")
        for kind in ("swtcontrol", *PROTECTION):  # a change of mode would reset what they switch
            self._command(f"batchedit {kind}..* enabled=no")
        if self.dss.Solution.LoadModel() == ADMITTANCE:  # in that mode OpenDSS does not see a load change
            self._command("batchedit load..* model=2")
            self._command("set loadmodel=powerflow")
        not_run = set(self.circuit.not_run.control.tolist())
        self.inverter_controls = [label for label in session.enabled(("invcontrol",)) if label not in not_run]
        for label in (*session.enabled(DER_CONTROLS), *not_run.intersection(session.enabled(("capcontrol",)))):
            self._set(label, enabled="no")
        self._switch_as_given()
        circuit = self.circuit
        nodes = zip(circuit.buses.name[circuit.nodes.bus].tolist(), circuit.nodes.number.tolist(), strict=True)
        self.node_names = [f"{bus}.{number}" for bus, number in nodes]
        self.is_load = np.char.startswith(np.char.lower(circuit.injections.name), "load.")
        self.fixed_reactive = circuit.laws.fixed_reactive[circuit.injections.law]

    def _switch_as_given(self) -> None:
        circuit, first, element = self.circuit, self.circuit.first_pin, self.dss.CktElement
        with_open_pin = set(circuit.pin_element[~circuit.pins.closed].tolist())
        for k, (name, terminals) in enumerate(
            zip(circuit.elements.name.tolist(), circuit.elements.terminals.tolist(), strict=True)
        ):
            self._active(name)
            is_open = not element.Enabled() or any(element.IsOpen(end + 1, 0) for end in range(terminals))
            if is_open or k in with_open_pin:
                closed = circuit.pins.closed[first[k] : first[k + 1]].reshape(terminals, -1)
                element.Enabled(bool(closed.any()))
                if closed.any():
                    close_pins(element, closed)

    def _command(self, text: str) -> None:
        self.dss.Text.Command(text)

    def _active(self, name: str) -> None:
        self.dss.Circuit.SetActiveElement(name)

    def _set(self, name: str, **values: object) -> None:
        """Set properties through the interface and not as text, so that a stored name is never read as a command."""
        self._active(name)
        for key, value in values.items():
            self.dss.Properties.Value(key, str(value))

    def solve(self, demand: Demand, hour: int, root_pu: float, der: FloatArray | None = None) -> bool:
        ours = self.network.operate(
            demand, np.array([hour]), None if der is None else der[..., None], np.array([root_pu])
        )
        if not ours.solved[0]:
            return False
        if self.dss.Solution.Mode():
            self._command("batchedit invcontrol..* enabled=no")
            self._command("set mode=snapshot")
        self._command("set controlmode=off loadmult=1 year=0")
        self._set(self.circuit.elements.name[self.network.source], pu=root_pu)
        self._set_controls(ours.controls[:, 0])
        self._demand(demand, self._kva(demand, hour, ours), der)
        self.dss.Solution.Solve()
        self._start_from(ours.node_v()[:, 0])
        for tolerance in TOLERANCES:
            self.dss.Solution.Convergence(tolerance)
            self.dss.Solution.Solve()
            if self.dss.Solution.Converged():
                return True
        return False

    def _set_controls(self, controls: FloatArray) -> None:
        names, regulators, capacitors = self.circuit.elements.name, self.circuit.regulators, self.circuit.capacitors
        for element, terminal, tap in zip(regulators.element, regulators.terminal, controls, strict=False):
            self._set(names[element], wdg=terminal + 1, tap=tap)
        for element, steps, on in zip(
            capacitors.element, capacitors.steps, controls[len(regulators.tap) :], strict=True
        ):
            self._set(names[element], states=set_steps(int(steps), int(on)))
            (self.dss.CktElement.Close if on else self.dss.CktElement.Open)(1, 0)

    def _start_from(self, volts: ComplexArray) -> None:
        """A load whose law jumps at its voltage limit can have two solutions. A start only chooses between them."""
        ours, theirs = dict(zip(self.node_names, volts.tolist(), strict=True)), self.dss.YMatrix.VVector()
        for number, name in enumerate(self.dss.Circuit.YNodeOrder(), 1):
            if start := ours.get(name.lower()):
                theirs[2 * number], theirs[2 * number + 1] = start.real, start.imag

    def _kva(self, demand: Demand, hour: int, ours: PhasePoint) -> ComplexArray:
        """Return what each element of the demand draws at its nominal voltage."""
        fixed = np.append(self.fixed_reactive, False)[np.minimum(demand.node, len(self.is_load))]
        reactive = np.where(fixed, 1.0, demand.profiles[demand.q_profile, hour])
        mva = demand.p_mw * demand.profiles[demand.p_profile, hour] + 1j * demand.q_mvar * reactive
        mva[ours.inverters.element] = demand.p_mw[ours.inverters.element] * ours.inverter_output[:, 0]
        return np.asarray(1e3 * mva, complex)

    def _stand_in(self, demand: Demand, kva: ComplexArray, replaced: BoolArray) -> None:
        """Put a load on each port of these elements of the demand. Only the others stay enabled."""
        system, loads = self.network.system(demand), self.dss.Loads
        earlier = [f"load.{name}" for name in loads.AllNames() if f"load.{name}".startswith(STAND_IN)]
        for name in (*np.delete(self.circuit.injections.name, demand.node[~replaced]).tolist(), *earlier):
            self._active(name)
            self.dss.CktElement.Enabled(False)
        for port in np.flatnonzero(replaced[system.port_element]).tolist():
            power, law = kva[system.port_element[port]] * system.port_share[port], system.port_law[port]
            self._add(f"port{port}", system.port_a[port], system.port_b[port], system.port_base_v[port], power, law)

    def _demand(self, demand: Demand, kva: ComplexArray, der: FloatArray | None) -> None:
        loads, sites = self.dss.Loads, self.network.layout.site_nodes
        is_load = np.append(self.is_load, False)[np.minimum(demand.node, len(self.is_load))]
        self._stand_in(demand, kva, ~is_load)
        names = self.circuit.injections.name[demand.node[is_load]].tolist()
        for name, power in zip(names, kva[is_load].tolist(), strict=True):
            loads.Name(name.partition(".")[2])
            if not self.dss.CktElement.Enabled():
                self.dss.CktElement.Enabled(True)
            loads.kW(power.real)
            loads.kvar(power.imag)
        for site in np.flatnonzero(der.any(axis=0)).tolist() if der is not None else ():
            assert der is not None
            self._add(f"der{site}", sites.a[site], sites.b[site], sites.base_v[site], -1e3 * complex(*der[:, site]), 0)

    def _add(self, name: str, a: int, b: int, base_v: float, kva: complex, law: int) -> None:
        """Put a load between two nodes that follows no shape, LoadMult or growth."""
        nodes, laws, name = self.circuit.nodes, self.circuit.laws, STAND_IN + name
        if self.dss.Circuit.SetActiveElement(name) < 0:
            self._command(f"new {name} phases=1 status=fixed growth={self._no_growth}")
        wires = ".".join("0" if node == GROUND else str(nodes.number[node]) for node in (a, b))
        real, reactive = laws.within[law, :, :3]
        zipv = " ".join(map(str, [*real, *reactive, 0]))
        limits = {"vlowpu": laws.floor[law], "vminpu": laws.low[law], "vmaxpu": min(laws.high[law], 1e3)}
        bus = f"{self.circuit.buses.name[nodes.bus[max(a, b)]]}.{wires}"
        self._set(
            name, enabled="yes", bus1=bus, kv=base_v / 1e3, model=8, zipv=zipv, **limits, kw=kva.real, kvar=kva.imag
        )

    @cached_property
    def _no_growth(self) -> str:
        self.dss.Circuit.SetActiveClass("growthshape")
        name = f"lmv_none{self.dss.ActiveClass.Count()}"
        self._command(f"new growthshape.{name} npts=1 year=[1] mult=[1]")
        return name

    @cached_property
    def _pins_in_opendss(self) -> tuple[IntArray, IntArray]:
        """Return the pins of the branches, and where OpenDSS lists their currents."""
        listed, circuit = self.dss.PDElements, self.circuit
        sizes = np.multiply(listed.AllNumTerminals(), listed.AllNumConductors())
        start = dict(zip(map(str.lower, listed.AllNames()), (np.cumsum(sizes) - sizes).tolist(), strict=True))
        first = np.array([start.get(name.lower(), -1) for name in circuit.elements.name.tolist()])
        pins = np.flatnonzero(np.isin(circuit.pin_element, self.network.layout.branch_element))
        return pins, (first - circuit.first_pin[:-1])[circuit.pin_element[pins]] + pins

    def _pin_amps(self) -> ComplexArray:
        amps = np.zeros(len(self.circuit.pins.node), complex)
        if len(self.network.layout.branch_element):
            pins, listed = self._pins_in_opendss
            amps[pins] = complexes(self.dss.PDElements.AllCurrents())[listed]
        return amps

    def _node_volts(self) -> ComplexArray:
        solved = dict(zip(self.dss.Circuit.AllNodeNames(), complexes(self.dss.Circuit.AllBusVolts()), strict=True))
        return np.array([solved.get(name, 0) for name in self.node_names] + [0], complex)

    def _by_conductor(self, pin_amps: ComplexArray) -> FloatArray:
        pins, scale = self.network.layout.rated_pins
        return np.asarray((np.abs(pin_amps[pins]) * scale).max(axis=0))

    def _by_site(self, node_volts: ComplexArray) -> FloatArray:
        sites = self.network.layout.site_nodes
        return np.abs(node_volts[sites.a] - node_volts[sites.b]) / sites.base_v

    def current_a(self) -> FloatArray:
        """Return OpenDSS's current in each conductor."""
        return self._by_conductor(self._pin_amps())

    def voltage_pu(self) -> FloatArray:
        """Return OpenDSS's voltage at each site."""
        return self._by_site(self._node_volts())

    def imported(self) -> FloatArray:
        """Return the MW and MVAr that OpenDSS draws from the source."""
        self._active(self.circuit.elements.name[self.network.source])
        mva = -complexes(self.dss.CktElement.Powers()).sum() / 1e3
        return np.array([mva.real, mva.imag])


@contextmanager
def stored_session(network: PhaseNetwork, only: re.Pattern[str] | None = None) -> Iterator[Session]:
    """Build the circuit from its stored commands, or those that match. They are rewritten like those of any model."""
    lines = network.circuit.primitives.script.tobytes().decode().split("\n")
    commands = (
        parse(line, STORED, number, Path()) for number, line in enumerate(lines, 1) if not only or only.match(line)
    )
    with compiled(filter(None, commands), STORED.name) as session:
        yield session


@contextmanager
def replayer(network: PhaseNetwork) -> Iterator[Replayer]:
    with stored_session(network) as session:
        yield Replayer(session, network)
