"""A circuit and the places of its demand, compiled into what the kernels take."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.phases.adjoint import Sites
from models.network.phases.circuit import GROUND, Circuit, ElementKind, Inverters, Reversal, SensorRole, Stepping
from models.network.phases.controls import Banks, Taps
from models.network.phases.draws import IMPEDANCE, POWER, UNDER, Draws, law_rows
from models.network.phases.inverters import InverterControls
from models.network.phases.layout import PhaseLayout
from models.network.phases.power_flow import Equations
from models.network.phases.sparse import Factors, Matrix, Rows, elimination_order, factorise
from models.network.phases.wiring import selection

CONSTANT_PROFILE, FIRST_STEP_PROFILE = 1, 2  # after the root's; then come those of the inverters, and of the demand
USUAL_SLOPE = 5.0  # of an inverter's output by its voltage, both in p.u.
ITERATIONS_PER_GAIN = 25  # more for inverters, whose damping slows the iteration by their loop gain at most
STEEPEST_LAW = 10.0  # the most that a load's current is taken to rise with its voltage, both in p.u.


class Probes(NamedTuple):
    """The rows that read a state, and where each kind of them begins."""

    rows: Rows
    near_a: int  # by conductor, at its first terminal
    ends: int  # how many such runs of rows there are: the far end of a line, or further windings, follow the first
    near_v: int  # by conductor: the voltage that its power is taken at
    site_pu: int
    source_v: int  # by pin of the source
    source_a: int  # without its EMF


class Problem(NamedTuple):
    """All that the power flow and its adjoint need to know of one demand."""

    equations: Equations
    transposed: Factors
    draws: Draws
    inverters: InverterControls
    everywhere: bool = False  # idle nodes draw current too


class System:
    """`Demand.node` is an injection of the circuit; beyond those it is a bus, whose sites share the power equally."""

    def __init__(self, layout: PhaseLayout, demand_node: IntArray) -> None:
        self.layout, self.wiring, self.circuit = layout, layout.wiring, layout.wiring.circuit
        wiring, circuit = self.wiring, self.circuit
        self._placed(demand_node)
        self._regulators()
        sensors, steps = circuit.sensors, circuit.steps
        watched = np.isin(wiring.pin_element, wiring.pin_element[sensors.pin[sensors.per_amp != 0]])
        regulating = np.isin(sensors.owner, self.regulators)
        top = self._among(
            circuit.pins.node[np.isin(wiring.pin_element, circuit.regulators.element[self.regulators])],
            sensors.a[regulating],
            sensors.b[regulating],
        )
        fed = circuit.pins.node[watched | (wiring.pin_element == wiring.source)]
        anchored = circuit.ports.a[wiring.anchoring != 0], circuit.ports.b[wiring.anchoring != 0]
        loaded = self._among(self.port_a, self.port_b, steps.a, steps.b, sensors.a, sensors.b, fed, *anchored)
        order, first_active, first_top = elimination_order(wiring.admittance, loaded, top)
        self.admittance = wiring.admittance[order][:, order]
        self.factors, self.transposed = factorise(self.admittance, first_active, first_top)
        self.node_of_row = wiring.solved[order]
        self.row = np.full(wiring.nodes + 1, len(order))  # by node; ground, and a node with no voltage, share one
        self.row[self.node_of_row] = np.arange(len(order))
        self.size = len(order) + 1 + 2 * len(self.tapped)
        self.no_load = np.append(wiring.no_load_v[self.node_of_row], np.zeros(self.size - len(order)))  # at 1 p.u.
        self.inverters = np.flatnonzero(np.isin(circuit.inverters.injection, demand_node[self.port_element]))
        self.first_inverter_profile = FIRST_STEP_PROFILE + int(circuit.capacitors.steps.sum())
        self.first_demand_profile = self.first_inverter_profile + 2 * len(self.inverters)

    def _among(self, *nodes: IntArray) -> BoolArray:
        return np.isin(self.wiring.solved, np.concatenate(nodes))

    def _placed(self, demand_node: IntArray) -> None:
        """Find the ports of each element of the demand."""
        ports, injections, sites = self.circuit.ports, self.circuit.injections, self.layout.site_nodes
        owner = np.append(ports.owner, len(injections.law) + sites.bus)
        first, last = (np.searchsorted(owner, demand_node, side) for side in ("left", "right"))
        element = np.repeat(np.arange(len(first)), last - first)
        port = first[element] + np.arange(len(element)) - np.searchsorted(element, element)
        drawing = np.append(self.wiring.drawing, np.ones(len(sites.a), bool))[port]
        self.port_element, port = element[drawing], port[drawing]
        self.port_injection = owner[port]
        self.port_share = 1 / (last - first)[self.port_element]
        self.port_a, self.port_b = np.append(ports.a, sites.a)[port], np.append(ports.b, sites.b)[port]
        self.port_base_v = np.append(injections.base_v[ports.owner], sites.base_v)[port]
        self.port_law = np.append(injections.law[ports.owner], np.full(len(sites.a), POWER))[port]

    def _regulators(self) -> None:
        """Order the regulators in service by their level, and find the pins of their tapped windings."""
        layout, wiring, regulators = self.layout, self.wiring, self.circuit.regulators
        branch = {element: k for k, element in enumerate(layout.branch_element.tolist())}
        live = np.flatnonzero(np.isin(regulators.element, layout.branch_element))
        ends = np.array([layout.branches.from_bus, layout.branches.to_bus])[
            :, [branch[k] for k in regulators.element[live]]
        ]
        node = layout.buses.node[np.searchsorted(layout.buses.label, ends)].max(axis=0, initial=0)
        level = np.zeros(len(live), np.int64)
        for upstream in np.unique(node).tolist():
            level += layout.outline.fed_through(upstream)[node] & (node != upstream)
        order = np.argsort(level, kind="stable")
        self.regulators, self.level, self._regulator_buses = live[order], level[order], ends.T[order]
        terminal = np.full(len(wiring.first_pin), -1)
        terminal[regulators.element] = regulators.terminal
        pins = (wiring.pin_terminal == terminal[wiring.pin_element]) & (self.circuit.pins.node != GROUND)
        self._tapped = [np.flatnonzero(pins & (wiring.pin_element == regulators.element[r])) for r in self.regulators]
        self.tapped = np.concatenate([np.empty(0, np.int64), *self._tapped])

    def _volts(self, nodes: IntArray) -> Matrix:
        row = self.row[nodes]
        return selection(np.where(row == len(self.node_of_row), GROUND, row), self.size)

    def _compensators(self, series: bool) -> Matrix:
        """Return the matrix that gives each tapped pin its voltage in series, or its current in shunt."""
        column = np.full(len(self.wiring.pin_element), GROUND)
        column[self.tapped] = len(self.node_of_row) + 1 + 2 * np.arange(len(self.tapped)) + (not series)
        return selection(column, self.size)

    @cached_property
    def _amps(self) -> Matrix:
        """The matrix from a state to the current into each pin."""
        primitive, series = self.wiring.primitive, self._compensators(series=True)
        leak = sparse.diags_array(self.circuit.pins.leak)
        volts = self._volts(self.circuit.pins.node)
        return sparse.csr_array(primitive @ (volts + series) - leak @ series + self._compensators(series=False))

    def _sensors_of(self, owners: IntArray) -> list[IntArray]:
        first, last = (np.searchsorted(self.circuit.sensors.owner, owners, side) for side in ("left", "right"))
        return list(map(np.arange, first, last))

    def _regulator_sensors(self, reversal: Reversal) -> Iterator[IntArray]:
        """Yield three groups for each regulator: those of its forward rule, its reverse rule and its power."""
        for sensors, looks_back in zip(self._sensors_of(self.regulators), reversal.looks_back, strict=True):
            reverse = [SensorRole.REVERSE_TARGET] if looks_back else [SensorRole.REVERSE_TARGET, SensorRole.LIMIT]
            for roles in ([SensorRole.TARGET, SensorRole.LIMIT], reverse, [SensorRole.POWER_V, SensorRole.POWER_A]):
                yield sensors[np.isin(self.circuit.sensors.role[sensors], roles)]

    def _reads_source(self, reversal: Reversal) -> BoolArray:
        """Tell, by (regulator, [forward, reverse]), whether it watches the only side from which it is supplied."""
        reads = np.zeros((len(self.regulators), 2), bool)
        for r, (sensors, ends) in enumerate(zip(self._sensors_of(self.regulators), self._regulator_buses, strict=True)):
            watched = ends == self.circuit.nodes.bus[self.circuit.sensors.a[sensors[0]]]
            if watched.any() and not (fed := self.layout.fed_without(ends)).all():
                reads[r] = fed[watched][0], fed[watched][0] != reversal.looks_back[r]
        return reads

    def _sensed(self, groups: list[IntArray]) -> tuple[IntArray, IntArray, Rows]:
        sensors, k = self.circuit.sensors, np.concatenate([np.empty(0, np.int64), *groups])
        volts = (self._volts(sensors.a[k]) - self._volts(sensors.b[k])) * sensors.per_volt[k, None]
        rows = Rows.of(volts + self._amps[sensors.pin[k]] * sensors.per_amp[k, None])
        return _starts(list(map(len, groups))), sensors.role[k], rows

    @cached_property
    def equations(self) -> Equations:
        circuit, live, nodes = self.circuit, self.regulators, len(self.node_of_row)
        volts, regulators, capacitors = self._volts(circuit.pins.node), circuit.regulators, circuit.capacitors
        inside = (volts + self._compensators(series=True))[self.tapped]
        outside = (self._amps - sparse.diags_array(circuit.pins.leak) @ volts)[self.tapped]
        in_turn = np.arange(2 * len(self.tapped)).reshape(2, -1).T.ravel()
        reversal = Reversal._make(field[live] for field in _reversal(circuit))
        taps = Taps(
            _starts(np.bincount(self.level).tolist()),
            regulators.tap[live],
            regulators.lowest[live],
            regulators.highest[live],
            regulators.raises[live],
            regulators.watches_lowest[live],
            *self._sensed(list(self._regulator_sensors(reversal))),
            _starts([2 * len(pins) for pins in self._tapped]),
            Rows.of(sparse.vstack([inside, outside], "csr")[in_turn]),
            Rows.of(-(self._amps[:, nodes + 1 :].T @ volts)),
            Stepping._make(field[live] if len(field) else field for field in circuit.stepping),
            reversal,
            self._reads_source(reversal),
        )
        owners = len(regulators.tap) + np.arange(len(capacitors.steps))
        first_profile = FIRST_STEP_PROFILE + _starts(capacitors.steps.tolist())
        banks = Banks(*capacitors[2:], first_profile, *self._sensed(self._sensors_of(owners)))
        source = Rows.of(-(volts.T @ self.wiring.source_current)[None])
        return Equations(self.factors, source, law_rows(circuit.laws), taps, banks)

    @cached_property
    def probes(self) -> Probes:
        layout, circuit, sites = self.layout, self.circuit, self.layout.site_nodes
        element, _, pin = layout.conductor_pins
        node, (pins, scale) = circuit.pins.node, layout.rated_pins
        uncharged = layout.is_line & (abs(self._amps[pin] + self._amps[pins[1]]).sum(axis=1) == 0)
        scale = np.vstack([scale[0], scale[1:] * ~uncharged])
        one_winding = (circuit.elements.kind[element] == ElementKind.TRANSFORMER) & (
            circuit.elements.phases[element] == 1
        )
        one_winding &= ~np.char.startswith(np.char.lower(circuit.elements.name[element]), "autotrans.")
        other = node[np.where(pin == self.wiring.first_pin[element], pin + 1, pin - 1)]
        blocks = [
            self._amps[pins.ravel()] * scale.reshape(-1, 1),
            self._volts(node[pin]) - self._volts(np.where(one_winding, other, GROUND)),
            (self._volts(sites.a) - self._volts(sites.b)) / sites.base_v[:, None],
            self._volts(node[self.wiring.source_pins]),
            self._amps[self.wiring.source_pins],
        ]
        starts = _starts([block.shape[0] for block in blocks])[:-1].tolist()
        return Probes(Rows.of(sparse.vstack(blocks)), starts[0], len(pins), *starts[1:])

    @cached_property
    def sites(self) -> Sites:
        nodes = self.layout.site_nodes
        return Sites(self.row[nodes.a].astype(np.uint32), self.row[nodes.b].astype(np.uint32))

    @cached_property
    def _own_draws(self) -> Draws:
        """The draws of the capacitors' steps, and those that take the anchoring loads out of the factors again."""
        ports, steps, anchoring = self.circuit.ports, self.circuit.steps, self.wiring.anchoring
        (anchored,) = np.nonzero(anchoring)
        a, b = self.row[np.append(steps.a, ports.a[anchored])], self.row[np.append(steps.b, ports.b[anchored])]
        profile = self.equations.banks.first_profile[steps.owner] + steps.step
        profile = np.append(profile, np.full(len(anchored), CONSTANT_PROFILE))
        bus = self.circuit.nodes.bus[np.append(np.maximum(steps.a, steps.b), np.maximum(ports.a, ports.b)[anchored])]
        admittance, base_v = np.append(steps.admittance, -anchoring[anchored]), self.circuit.buses.base_v[bus]
        return Draws.of(a, b, IMPEDANCE, profile, profile, admittance=admittance, base_v=base_v)

    @cached_property
    def _inverter_ports(self) -> tuple[IntArray, IntArray]:
        """The ports of controlled inverters, and the inverter of each."""
        injections = self.circuit.inverters.injection[self.inverters]
        (ports,) = np.nonzero(np.isin(self.port_injection, injections))
        return ports, np.searchsorted(injections, self.port_injection[ports])

    def draws(self, demand: Demand) -> Draws:
        element, first, (ports, inverter) = self.port_element, self.first_demand_profile, self._inverter_ports
        mva = (demand.p_mw - 1j * demand.q_mvar)[element] * self.port_share
        real, reactive = first + demand.p_profile[element], first + demand.q_profile[element]
        reactive[self.circuit.laws.fixed_reactive[self.port_law]] = CONSTANT_PROFILE
        mva[ports], real[ports] = mva[ports].real * (1 - 1j), self.first_inverter_profile + 2 * inverter
        reactive[ports] = real[ports] + 1
        places = self.row[self.port_a], self.row[self.port_b], self.port_law, real, reactive
        of_demand = Draws.of(*places, admittance=1e6 * mva / self.port_base_v**2, base_v=self.port_base_v)
        return of_demand.joined(self._own_draws)

    def inverter_controls(self, demand: Demand) -> InverterControls:
        circuit, (ports, inverter) = self.circuit, self._inverter_ports
        settings = Inverters._make(field[self.inverters] for field in circuit.inverters)
        nominal_kw = -circuit.injections.nominal_va[settings.injection].real / 1e3
        element = self.port_element[ports[np.unique(inverter, return_index=True)[1]]]
        sensors = self._sensors_of(len(circuit.regulators.tap) + len(circuit.capacitors.steps) + self.inverters)
        slopes = (np.abs(np.cumsum(curve[..., 1], axis=1)) for curve in (settings.volt_var, settings.volt_watt))
        steepest = settings.kva / np.abs(nominal_kw) * np.add(*(slope.max(axis=1) for slope in slopes))
        va_per_pu = 1e6 * np.abs(demand.p_mw[element]) * steepest
        gain = self._loop_gain(sensors, va_per_pu[inverter] * self.port_share[ports]) if len(ports) else np.empty(0)
        lag = float(np.sqrt(1 + gain.max(initial=0.0)))
        return InverterControls(
            settings,
            element,
            nominal_kw,
            self.first_demand_profile + demand.p_profile[element],
            self.first_inverter_profile,
            ports,
            inverter,
            *self._sensed(sensors),
            damping=1 / (1 + gain),
            resolution=1 / np.maximum(steepest / USUAL_SLOPE, 1.0),
            momentum=(lag - 1) / (lag + 1),
            most_iterations=int(ITERATIONS_PER_GAIN * min(lag**2 - 1, 10 * lag)),
        )

    def _loop_gain(self, watching: list[IntArray], va_per_pu: FloatArray) -> FloatArray:
        """Bound how far each inverter's reading moves when all of them respond to a change of 1 p.u.

        The phases are injected apart, so that their effects do not cancel.
        """
        (ports, _), wiring, sensors = self._inverter_ports, self.wiring, self.circuit.sensors
        a, b, injected = self.port_a[ports], self.port_b[ports], np.zeros((wiring.nodes + 1, 3), complex)
        across, phase = wiring.no_load_v[a] - wiring.no_load_v[b], self.layout.trunk_phase[self.layout.node_site[a]]
        amps = va_per_pu * np.exp(1j * np.angle(across)) / self.port_base_v[ports]
        np.add.at(injected, (np.append(a, b), np.tile(phase, 2)), np.append(amps, -amps))
        volts = wiring.voltages(injected)
        moved = np.abs(volts[sensors.a] - volts[sensors.b]).sum(axis=1) * sensors.per_volt
        return np.array(
            [moved[k].sum() if sensors.role[k[0]] == SensorRole.MEAN_V else moved[k].max() for k in watching]
        )

    def with_loads_in_factors(self, problem: Problem, profiles: FloatArray) -> Iterator[tuple[IntArray, Problem]]:
        """Yield groups of columns of like load, each with the same problem on factors that hold its loads.

        At a low voltage a load turns into an impedance. Once that is smaller than the network's, each step on the
        network's own factors overshoots by more than the last. With the loads in the factors, as OpenDSS has them,
        it does not; but that takes a factorisation for each level of load, and more steps in an ordinary hour.
        """
        draws, nodes = problem.draws, len(self.node_of_row)
        (loads,) = np.nonzero(draws.law > IMPEDANCE)
        siemens = draws.real[loads, None] * profiles[draws.p[loads]]
        siemens = (siemens + 1j * draws.reactive[loads, None] * profiles[draws.q[loads]]) * (siemens > 0)
        siemens *= problem.equations.laws[draws.law[loads], UNDER, None].clip(1, STEEPEST_LAW)
        total = siemens.real.T @ (1 / draws.per_v2[loads])
        level, a, b = np.frexp(total)[1], draws.a[loads], draws.b[loads]
        for columns in (np.flatnonzero((level == k) & (total > 0)) for k in np.unique(level[total > 0])):
            largest = siemens[np.arange(len(loads)), columns[siemens.real[:, columns].argmax(axis=1)]]
            across = (selection(a, nodes + 1) - selection(b, nodes + 1))[:, :nodes]
            admittance = self.admittance + across.T @ sparse.diags_array(largest) @ across
            factors, transposed = factorise(admittance, self.factors.first_active, self.factors.first_top)
            places, base_v = (a, b, IMPEDANCE, CONSTANT_PROFILE, CONSTANT_PROFILE), draws.per_v2[loads] ** -0.5
            rest = draws.joined(Draws.of(*places, admittance=-largest, base_v=base_v))
            equations = problem.equations._replace(factors=factors)
            yield columns, problem._replace(equations=equations, transposed=transposed, draws=rest)

    def der_draws(self, sites: IntArray, first_profile: int) -> Draws:
        """Return the draws of DER at these sites. Their profiles are the MW that each injects, and then the MVAr."""
        base_v: FloatArray = self.layout.site_nodes.base_v[sites]
        real = first_profile + np.arange(len(sites))
        places = self.sites.a[sites], self.sites.b[sites], POWER, real, real + len(sites)
        return Draws.of(*places, admittance=np.asarray((-1e6 + 1e6j) / base_v**2, complex), base_v=base_v)


def _reversal(circuit: Circuit) -> Reversal:
    """A circuit that was stored without these settings has regulators that never change over."""
    count = len(circuit.regulators.tap)
    if len(circuit.reversal.gain) == count:
        return circuit.reversal
    half_band = np.column_stack([circuit.stepping.leeway if len(circuit.stepping.step) else np.zeros(count)] * 2)
    never, unused = np.zeros(count, bool), np.zeros(count)
    return Reversal(np.full(count, np.inf), never, never, half_band, unused, unused)


def _starts(counts: list[int]) -> IntArray:
    return np.append(0, np.cumsum(counts)).astype(np.int64)
