"""Solving one hour of a feeder in OpenDSS, at the taps and capacitor steps that lmv found."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.phases.circuit import GROUND, Circuit
from models.network.phases.draws import IMPEDANCE
from models.network.phases.model import PhaseNetwork
from models.network.phases.point import PhasePoint
from tasks.inputs.network.opendss.circuit import set_pins
from tasks.inputs.network.opendss.laws import ADMITTANCE
from tasks.inputs.network.opendss.objects import Dss, DssObject, complexes, enabled, objects
from tasks.inputs.network.opendss.session import recompiled
from tasks.inputs.network.opendss.vocabulary import DER_CONTROLS, PROTECTION

TOLERANCES = (1e-10, 1e-8)  # very short lines leave more rounding than the first


def stored_script(circuit: Circuit) -> list[str]:
    return circuit.primitives.script.tobytes().decode().split("\n")


@contextmanager
def replayer(network: PhaseNetwork) -> Iterator["Replayer"]:
    with recompiled(stored_script(network.circuit)) as session:
        yield Replayer(session.dss, network)


class Replayer:
    """Gives OpenDSS lmv's own powers and controls. Generators, added loads and DER become a load on each port."""

    def __init__(self, dss: Dss, network: PhaseNetwork) -> None:
        self.dss, self.command, self.network = dss, dss.Text.Command, network
        self.circuit = circuit = network.circuit
        self.elements = [DssObject(dss, label) for label in circuit.elements.name.tolist()]
        self.injections = [DssObject(dss, label) for label in circuit.injections.name.tolist()]
        self.stand_ins: dict[str, DssObject] = {}  # the loads that were added, by what they stand in for
        nodes = zip(circuit.buses.name[circuit.nodes.bus].tolist(), circuit.nodes.number.tolist(), strict=True)
        self.node_names = [f"{bus}.{number}" for bus, number in nodes]
        self.fixed_reactive = circuit.laws.fixed_reactive[circuit.injections.law]
        self.command("set maxiterations=500")
        self.no_growth = f"lmv_none{len(objects(dss, 'growthshape'))}"
        self.command(f"new growthshape.{self.no_growth} npts=1 year=[1] mult=[1]")
        for kind in ("swtcontrol", *PROTECTION):  # a change of mode would reset what they switch
            self.command(f"batchedit {kind}..* enabled=no")
        if dss.Solution.LoadModel() == ADMITTANCE:  # in that mode OpenDSS does not see a load change
            dss.Text.Commands(["batchedit load..* model=2", "set loadmodel=powerflow"])
        not_run = circuit.not_run.control.tolist()
        self.inverter_controls = [control for control in enabled(dss, "invcontrol") if control.label not in not_run]
        for control in enabled(dss, *DER_CONTROLS, "capcontrol"):
            if control.kind in DER_CONTROLS or control.label in not_run:
                control.edit(enabled="no")
        self._switch_as_given()

    def _switch_as_given(self) -> None:
        circuit, first = self.circuit, self.circuit.first_pin
        with_open_pin = set(circuit.pin_element[~circuit.pins.closed].tolist())
        for k, (element, terminals) in enumerate(zip(self.elements, circuit.elements.terminals.tolist(), strict=True)):
            now = element.activate()
            if k in with_open_pin or not now.Enabled() or any(now.IsOpen(end + 1, 0) for end in range(terminals)):
                set_pins(element, circuit.pins.closed[first[k] : first[k + 1]].reshape(terminals, -1))

    def solve(self, demand: Demand, hour: int, root_pu: float, der: FloatArray | None = None) -> bool:
        """Solve an hour with `der`, in MW by (2, site), and say whether both lmv and OpenDSS found a solution."""
        column = None if der is None else der[..., None]
        ours = self.network.operate(demand, np.array([hour]), column, np.array([root_pu]))
        if not ours.solved[0]:
            return False
        if self.dss.Solution.Mode():
            self.dss.Text.Commands(["batchedit invcontrol..* enabled=no", "set mode=snapshot"])
        self.command("set controlmode=off loadmult=1 year=0")
        self.elements[self.network.source].edit(pu=root_pu)
        self._set_controls(ours.controls[:, 0])
        self._set_demand(demand, self._kva(demand, hour, ours))
        self._shape_fixed_kvar(demand, hour, ours)
        if der is not None:
            sites = self.network.layout.site_nodes
            for k in np.flatnonzero(der.any(axis=0)).tolist():
                self._add_load(f"der{k}", sites.a[k], sites.b[k], sites.base_v[k], -1e3 * complex(*der[:, k]), 0)
        self.dss.Solution.Solve()
        self._start_from(ours)
        for tolerance in TOLERANCES:
            self.dss.Solution.Convergence(tolerance)
            self.dss.Solution.Solve()
            if self.dss.Solution.Converged():
                return True
        return False

    def _controlled(self, controls: FloatArray) -> Iterator[tuple[DssObject, int | None, float]]:
        """Yield each regulator's transformer with its winding and tap, then each capacitor with None and its steps."""
        regulators, capacitors = self.circuit.regulators, self.circuit.capacitors
        elements = (self.elements[k] for k in (*regulators.element, *capacitors.element))
        return zip(elements, [*regulators.terminal, *[None] * len(capacitors.element)], controls.tolist(), strict=True)

    def _set_controls(self, controls: FloatArray) -> None:
        for element, winding, setting in self._controlled(controls):
            if winding is None:
                element.set_steps(int(setting))
                (self.dss.CktElement.Close if setting else self.dss.CktElement.Open)(1, 0)
            else:
                element.edit(wdg=winding + 1, tap=setting)

    def _start_from(self, ours: PhasePoint) -> None:
        """A load whose law jumps at its voltage limit can have two solutions. A start only chooses between them."""
        volts = dict(zip(self.node_names, ours.node_v()[:, 0].tolist(), strict=True))
        theirs = self.dss.YMatrix.VVector()
        for number, name in enumerate(self.dss.Circuit.YNodeOrder(), 1):
            if start := volts.get(name.lower()):
                theirs[2 * number], theirs[2 * number + 1] = start.real, start.imag

    def _kva(self, demand: Demand, hour: int, ours: PhasePoint) -> ComplexArray:
        """Return what each element of the demand draws at its nominal voltage."""
        fixed = np.isin(demand.node, np.flatnonzero(self.fixed_reactive))
        reactive = np.where(fixed, 1.0, demand.profiles[demand.q_profile, hour])
        mva = demand.p_mw * demand.profiles[demand.p_profile, hour] + 1j * demand.q_mvar * reactive
        mva[ours.inverters.element] = demand.p_mw[ours.inverters.element] * ours.inverter_output[:, 0]
        return np.asarray(1e3 * mva, complex)

    def _set_demand(self, demand: Demand, kva: ComplexArray) -> None:
        is_load = np.isin(demand.node, [k for k, element in enumerate(self.injections) if element.kind == "load"])
        self._stand_in(demand, kva, ~is_load)
        load = self.dss.Loads
        for injection, power in zip(demand.node[is_load].tolist(), kva[is_load].tolist(), strict=True):
            load.Name(self.injections[injection].name)
            if not self.dss.CktElement.Enabled():
                self.dss.CktElement.Enabled(True)
            load.kW(power.real)
            load.kvar(power.imag)

    def _shape_fixed_kvar(self, demand: Demand, hour: int, ours: PhasePoint) -> None:
        """Below `vlowpu` fixed kVAr follows the shape, which OpenDSS is not given here. An impedance adds the rest."""
        system, volts = self.network.system(demand), np.append(ours.node_v()[:, 0], 0.0)  # ground is last
        kvar = 1e3 * demand.q_mvar * (demand.profiles[demand.q_profile, hour] - 1)
        for k in system.fixed_ports.tolist():
            a, b, base_v = system.port_a[k], system.port_b[k], system.port_base_v[k]
            if abs(volts[a] - volts[b]) <= base_v * self.circuit.laws.floor[system.port_law[k]]:
                rest = 1j * kvar[system.port_element[k]] * system.port_share[k]
                self._add_load(f"kvar{k}", a, b, base_v, rest, IMPEDANCE)

    def _stand_in(self, demand: Demand, kva: ComplexArray, replaced: BoolArray) -> None:
        """Put a load on each port of these elements of the demand. Only the others stay enabled."""
        system, unused = self.network.system(demand), np.setdiff1d(range(len(self.injections)), demand.node[~replaced])
        for element in (*(self.injections[k] for k in unused), *self.stand_ins.values()):
            element.activate().Enabled(False)
        for k in np.flatnonzero(replaced[system.port_element]).tolist():
            power = kva[system.port_element[k]] * system.port_share[k]
            self._add_load(
                f"port{k}", system.port_a[k], system.port_b[k], system.port_base_v[k], power, system.port_law[k]
            )

    def _add_load(self, name: str, a: int, b: int, base_v: float, kva: complex, law: int) -> None:
        """Put a load between two nodes that follows no shape, LoadMult or growth."""
        nodes, laws = self.circuit.nodes, self.circuit.laws
        if name not in self.stand_ins:
            self.command(f"new load.lmv_{name} phases=1 status=fixed growth={self.no_growth}")
            self.stand_ins[name] = DssObject(self.dss, f"load.lmv_{name}")
        wires = ".".join("0" if node == GROUND else str(nodes.number[node]) for node in (a, b))
        self.stand_ins[name].edit(
            enabled="yes",
            bus1=f"{self.circuit.buses.name[nodes.bus[max(a, b)]]}.{wires}",
            kv=base_v / 1e3,
            model=8,
            zipv=" ".join(map(str, [*laws.within[law, :, :3].ravel(), 0])),
            vlowpu=laws.floor[law],
            vminpu=laws.low[law],
            vmaxpu=min(laws.high[law], 1e3),
            kw=kva.real,
            kvar=kva.imag,
        )

    @cached_property
    def _listed_pins(self) -> IntArray:
        """Return where OpenDSS lists the current of each of the layout's `rated_pins`."""
        listed, circuit, pins = self.dss.PDElements, self.circuit, self.network.layout.rated_pins[0]
        sizes = np.multiply(listed.AllNumTerminals(), listed.AllNumConductors())
        start = dict(zip(map(str.lower, listed.AllNames()), (np.cumsum(sizes) - sizes).tolist(), strict=True))
        first = np.array([start.get(element.label.lower(), -1) for element in self.elements])
        return (first - circuit.first_pin[:-1])[circuit.pin_element[pins]] + pins

    def _phasors(self) -> tuple[ComplexArray, ComplexArray]:
        """Return OpenDSS's amps at the layout's `rated_pins`, and its volts across each site."""
        sites = self.network.layout.site_nodes
        solved = dict(zip(self.dss.Circuit.AllNodeNames(), complexes(self.dss.Circuit.AllBusVolts()), strict=True))
        volts = np.array([solved.get(name, 0) for name in self.node_names] + [0], complex)
        amps = np.zeros((1, 0), complex)
        if len(self.network.conductors):
            amps = complexes(self.dss.PDElements.AllCurrents())[self._listed_pins]
        return amps, volts[sites.a] - volts[sites.b]

    def _magnitudes(self, amps: ComplexArray, volts: ComplexArray) -> tuple[FloatArray, FloatArray]:
        layout = self.network.layout
        return (np.abs(amps) * layout.rated_pins[1]).max(axis=0), np.abs(volts) / layout.site_nodes.base_v

    def flows(self) -> tuple[FloatArray, FloatArray]:
        """Return OpenDSS's amps in each conductor, and its p.u. voltage at each site."""
        return self._magnitudes(*self._phasors())

    def imported(self) -> FloatArray:
        """Return the MW and MVAr that OpenDSS draws from the source."""
        mva = -self.elements[self.network.source].drawn_kva / 1e3
        return np.array([mva.real, mva.imag])
