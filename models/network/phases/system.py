"""A circuit and the places of its demand, compiled into what the kernels take."""

from collections.abc import Container, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import FloatArray, IntArray
from models.network.demand import Demand
from models.network.phases.circuit import GROUND, ElementKind, Inverters, Reversal, SensorRole, Stepping
from models.network.phases.controls import Banks, Taps
from models.network.phases.draws import IMPEDANCE, POWER, UNDER, Draws, law_rows, strict
from models.network.phases.inverters import InverterControls
from models.network.phases.layout import PhaseLayout
from models.network.phases.meters import HIGHEST, LOWEST, Meters
from models.network.phases.power_flow import CONSTANT_PROFILE, FIRST_STEP_PROFILE, Equations
from models.network.phases.sparse import Matrix, Rows, elimination_order, factorise
from models.network.phases.wiring import selection

USUAL_SLOPE = 5.0  # of an inverter's output by its voltage, both in p.u.
ITERATIONS_PER_GAIN = 25  # more for inverters, whose damping slows the iteration by their loop gain at most
STEEPEST_LAW = 10.0  # the most that a load's current is taken to rise with its voltage, both in p.u.

# The roles of the sensors in each meter of a control.
VOLTS, AMPS = range(SensorRole.MEAN_V, SensorRole.MEAN_A), range(SensorRole.MEAN_A, SensorRole.POWER_V)
WATTS, LIMIT = [SensorRole.POWER_V, SensorRole.POWER_A], [SensorRole.LIMIT]


class Probes(NamedTuple):
    """The rows that read a state, and where each kind of them begins. The first are the conductors' currents."""

    rows: Rows
    ends: int  # how many runs of those there are: the far end of a line, or further windings, follow the first terminal
    near_v: int  # by conductor: the voltage that its power is taken at
    site_pu: int
    source: int  # by pin of the source: the voltages, and then the currents without its EMF


class System:
    """`Demand.node` is an injection of the circuit; beyond those it is a bus, whose sites share the power equally."""

    def __init__(self, layout: PhaseLayout, demand_node: IntArray) -> None:
        wiring, circuit = layout.wiring, layout.wiring.circuit
        self.layout, self.wiring, self.circuit = layout, wiring, circuit
        self._find_ports(demand_node)
        self._order_regulators()
        sensors, steps, ports, node = circuit.sensors, circuit.steps, circuit.ports, circuit.pins.node
        regulating, (anchored,) = np.isin(sensors.owner, self.regulators), np.nonzero(wiring.anchoring)
        of_regulators = node[np.isin(wiring.pin_element, circuit.regulators.element[self.regulators])]
        top = of_regulators, sensors.a[regulating], sensors.b[regulating]
        metered = [wiring.source, *wiring.pin_element[sensors.pin[sensors.per_amp != 0]]]
        a, b = np.append(steps.a, ports.a[anchored]), np.append(steps.b, ports.b[anchored])
        loaded = self.port_a, self.port_b, a, b, sensors.a, sensors.b, node[np.isin(wiring.pin_element, metered)]
        is_loaded, is_top = (np.isin(wiring.solved, np.concatenate(nodes)) for nodes in (loaded, top))
        order, *groups = elimination_order(wiring.admittance, is_loaded, is_top)
        self.admittance, self.nodes = wiring.admittance[order][:, order], len(order)
        self.factors = factorise(self.admittance, *groups)
        self.row = np.full(wiring.nodes + 1, self.nodes)  # by node; ground, and a node with no voltage, share one
        self.row[wiring.solved[order]] = np.arange(self.nodes)
        self.size = self.nodes + 1 + 2 * len(self.tapped)
        self.no_load = np.append(wiring.no_load_v[wiring.solved[order]], np.zeros(self.size - self.nodes))  # at 1 p.u.
        self.sites = self.row[np.column_stack([layout.site_nodes.a, layout.site_nodes.b])].astype(np.uint32)
        self.inverters = np.flatnonzero(np.isin(circuit.inverters.injection, self.port_injection))
        first_step = FIRST_STEP_PROFILE + _starts(circuit.capacitors.steps)
        self.first_inverter_profile = int(first_step[-1])
        self.first_demand_profile = self.first_inverter_profile + 2 * len(self.inverters)

        # The capacitors' steps are draws, and so is what takes the anchoring loads out of the factors again.
        profile = np.append(first_step[steps.owner] + steps.step, np.full(len(anchored), CONSTANT_PROFILE))
        siemens = np.append(steps.admittance, -wiring.anchoring[anchored])
        base_v = circuit.buses.base_v[circuit.nodes.bus[np.maximum(a, b)]]
        self._own_draws = Draws.of(siemens, base_v, self.row[a], self.row[b], IMPEDANCE, profile, profile)

    def _find_ports(self, demand_node: IntArray) -> None:
        """Find the ports of each element of the demand that the source reaches."""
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
        (self.fixed_ports,) = np.nonzero(self.circuit.laws.fixed_reactive[self.port_law])
        self.draw_port = np.concatenate([np.arange(len(port)), self.fixed_ports, self.fixed_ports])  # see `equations`

    def _order_regulators(self) -> None:
        """Order the regulators in service by their level, and find the pins of their tapped windings."""
        layout, wiring, regulators = self.layout, self.wiring, self.circuit.regulators
        live, branch = np.nonzero(regulators.element[:, None] == layout.branch_element)
        ends = np.column_stack([layout.branches.from_bus, layout.branches.to_bus])[branch]
        node = layout.buses.node[np.searchsorted(layout.buses.label, ends)].max(axis=1)
        level = np.zeros(len(live), np.int64)
        for upstream in np.unique(node).tolist():
            level += layout.outline.fed_through(upstream)[node] & (node != upstream)
        order = np.argsort(level, kind="stable")
        self.regulators, self._level, self._regulator_buses = live[order], level[order], ends[order]
        element, terminal = regulators.element[self.regulators, None], regulators.terminal[self.regulators, None]
        is_tapped = (wiring.pin_element == element) & (wiring.pin_terminal == terminal)
        # A design puts a regulator on one wire of a line. Its sensor names that pin, and reads inside the tap there.
        sensors, on_line = self.circuit.sensors, self.circuit.elements.kind[element] == ElementKind.LINE
        own_pin = sensors.pin[np.searchsorted(sensors.owner, self.regulators), None]
        is_tapped &= ~on_line | (np.arange(len(wiring.pin_element)) == own_pin)
        self._reads_inside = np.isin(sensors.owner, self.regulators[on_line[:, 0]])
        self._tapped_by, self.tapped = np.nonzero(is_tapped & (self.circuit.pins.node != GROUND))

    def _volts(self, nodes: IntArray) -> Matrix:
        """Return the matrix from a state to the voltages of these nodes."""
        return selection(np.where(self.row[nodes] == self.nodes, GROUND, self.row[nodes]), self.size)

    def _compensators(self, series: bool) -> Matrix:
        """Return the matrix that gives each tapped pin its voltage in series, or its current in shunt."""
        column = np.full(len(self.wiring.pin_element), GROUND)
        column[self.tapped] = self.nodes + 1 + 2 * np.arange(len(self.tapped)) + (not series)
        return selection(column, self.size)

    @cached_property
    def _amps(self) -> Matrix:
        """The matrix from a state to the current into each pin."""
        pins, series, shunt = self.circuit.pins, self._compensators(series=True), self._compensators(series=False)
        through = self.wiring.primitive @ (self._volts(pins.node) + series)
        return sparse.csr_array(through - sparse.diags_array(pins.leak) @ series + shunt)

    def _sensors(self, owner: int | np.integer, roles: Container[int]) -> IntArray:
        sensors = self.circuit.sensors
        return np.array([k for k in np.flatnonzero(sensors.owner == owner) if sensors.role[k] in roles], np.int64)

    def _meters(self, groups: list[IntArray]) -> Meters:
        """Make a meter of each group of sensors."""
        sensors, k = self.circuit.sensors, np.concatenate([np.empty(0, np.int64), *groups])
        inside = self._compensators(series=True)[sensors.pin[k]] * self._reads_inside[k, None]
        volts = (self._volts(sensors.a[k]) - self._volts(sensors.b[k]) + inside) * sensors.per_volt[k, None]
        rule, lowest = (sensors.role[k] - SensorRole.MEAN_V) % 3, self.circuit.regulators.watches_lowest
        regulating = sensors.owner[k] < len(lowest)
        rule[regulating] = np.where(lowest[sensors.owner[k[regulating]]], LOWEST, HIGHEST)
        rows = Rows.of(volts + self._amps[sensors.pin[k]] * sensors.per_amp[k, None])
        return Meters(_starts(list(map(len, groups))), rule, rows)

    def _reversal(self) -> Reversal:
        """A circuit that was stored without these settings has regulators that never change over."""
        circuit, count = self.circuit, len(self.regulators)
        if len(circuit.reversal.gain):
            return Reversal._make(field[self.regulators] for field in circuit.reversal)
        half_band = circuit.stepping.leeway[self.regulators] if len(circuit.stepping.step) else np.zeros(count)
        never, unused = np.zeros(count, bool), np.zeros(count)
        return Reversal(np.full(count, np.inf), never, never, np.column_stack([half_band] * 2), unused, unused)

    @cached_property
    def _taps(self) -> Taps:
        circuit, live, reversal = self.circuit, self.regulators, self._reversal()
        volts, meters, reads_source = self._volts(circuit.pins.node), [], np.zeros((len(live), 2), bool)
        for r, (ends, looks_back) in enumerate(zip(self._regulator_buses, reversal.looks_back, strict=True)):
            roles = [SensorRole.TARGET], LIMIT, [SensorRole.REVERSE_TARGET], [] if looks_back else LIMIT, WATTS
            meters += [self._sensors(live[r], each) for each in roles]
            target = meters[-len(roles)][0]
            watched = (ends == circuit.nodes.bus[circuit.sensors.a[target]]) & ~self._reads_inside[target]
            if watched.any() and not (fed := self.layout.fed_without(ends)).all():
                reads_source[r] = fed[watched][0], fed[watched][0] != looks_back
        inside = (volts + self._compensators(series=True))[self.tapped]
        outside = (self._amps - sparse.diags_array(circuit.pins.leak) @ volts)[self.tapped]
        in_turn = np.arange(2 * len(self.tapped)).reshape(2, -1).T.ravel()
        return Taps(
            level_start=_starts(np.bincount(self._level)),
            **{name: getattr(circuit.regulators, name)[live] for name in ("tap", "lowest", "highest", "raises")},
            meters=self._meters(meters),
            compensator_start=_starts(2 * np.bincount(self._tapped_by, minlength=len(live))),
            scaled=Rows.of(sparse.vstack([inside, outside], "csr")[in_turn]),
            injects=Rows.of(-(self._amps[:, self.nodes + 1 :].T @ volts)),
            in_steps=len(circuit.stepping.step) > 0 and len(live) > 0,
            stepping=Stepping._make(field[live] if len(field) else field for field in circuit.stepping),
            reversal=reversal,
            reads_source=reads_source,
        )

    @cached_property
    def _banks(self) -> Banks:
        owners = len(self.circuit.regulators.tap) + np.arange(len(self.circuit.capacitors.steps))
        meters = [self._sensors(owner, roles) for owner in owners for roles in (VOLTS, AMPS, WATTS)]
        return Banks(*self.circuit.capacitors[2:], self._meters(meters))

    @cached_property
    def probes(self) -> Probes:
        layout, elements, sites = self.layout, self.circuit.elements, self.layout.site_nodes
        (element, _, pin), node, (pins, scale) = layout.conductor_pins, self.circuit.pins.node, layout.rated_pins
        kind, source = elements.kind[element], self.wiring.source_pins
        uncharged = (kind == ElementKind.LINE) & (abs(self._amps[pin] + self._amps[pins[1]]).sum(axis=1) == 0)
        is_auto = np.char.startswith(np.char.lower(elements.name[element]), "autotrans.")
        one_winding = (kind == ElementKind.TRANSFORMER) & (elements.phases[element] == 1) & ~is_auto
        other = node[np.where(pin == self.wiring.first_pin[element], pin + 1, pin - 1)]
        blocks = [
            self._amps[pins.ravel()] * np.vstack([scale[0], scale[1:] * ~uncharged]).reshape(-1, 1),
            self._volts(node[pin]) - self._volts(np.where(one_winding, other, GROUND)),
            (self._volts(sites.a) - self._volts(sites.b)) / sites.base_v[:, None],
            sparse.vstack([self._volts(node[source]), self._amps[source]]),
        ]
        starts = np.cumsum([block.shape[0] for block in blocks[:-1]]).tolist()
        return Probes(Rows.of(sparse.vstack(blocks)), len(pins), *starts)

    def equations(self, demand: Demand) -> Equations:
        """Return the equations, whose first draws are those of the ports.

        Fixed reactive power follows the shape after all below its law's floor, as in OpenDSS. So such a port has two
        more draws, which act only there: one takes its own draw away, and one draws what the shape says.
        """
        circuit, element, first = self.circuit, self.port_element, self.first_demand_profile
        inverters = self.inverter_controls(demand)
        mva = (demand.p_mw - 1j * demand.q_mvar)[element] * self.port_share
        real, reactive = first + demand.p_profile[element], first + demand.q_profile[element]
        fixed, port = self.fixed_ports, self.draw_port
        shaped, reactive[fixed] = reactive[fixed], CONSTANT_PROFILE
        ports, output = inverters.draw, self.first_inverter_profile + 2 * inverters.owner
        mva[ports], real[ports], reactive[ports] = mva[ports].real * (1 - 1j), output, output + 1
        mva = np.concatenate([mva, -mva[fixed], mva[fixed]])
        reactive = np.concatenate([reactive, reactive[fixed], shaped])
        law, base_v = self.port_law[port], self.port_base_v[port]
        law[len(element) :] += len(circuit.laws.floor)
        places = self.row[self.port_a[port]], self.row[self.port_b[port]], law, real[port], reactive
        draws = Draws.of(1e6 * mva / base_v**2, base_v, *places).joined(self._own_draws)
        source = Rows.of(-(self._volts(circuit.pins.node).T @ self.wiring.source_current)[None])
        return Equations(*self.factors, source, draws, law_rows(circuit.laws), self._taps, self._banks, inverters)

    def inverter_controls(self, demand: Demand) -> InverterControls:
        circuit, settings = self.circuit, Inverters._make(field[self.inverters] for field in self.circuit.inverters)
        (ports,) = np.nonzero(np.isin(self.port_injection, settings.injection))
        inverter = np.searchsorted(settings.injection, self.port_injection[ports])
        element = self.port_element[ports[np.unique(inverter, return_index=True)[1]]]
        nominal_kw = -circuit.injections.nominal_va[settings.injection].real / 1e3
        owners = len(circuit.regulators.tap) + len(circuit.capacitors.steps) + self.inverters
        sensors = [self._sensors(owner, VOLTS) for owner in owners]
        slopes = (np.abs(np.cumsum(curve[..., 1], axis=1)) for curve in (settings.volt_var, settings.volt_watt))
        steepest = settings.kva / np.abs(nominal_kw) * np.add(*(slope.max(axis=1) for slope in slopes))
        va_per_pu = (1e6 * np.abs(demand.p_mw[element]) * steepest)[inverter] * self.port_share[ports]
        gain = self._loop_gain(sensors, ports, va_per_pu) if len(ports) else np.empty(0)
        lag = float(np.sqrt(1 + gain.max(initial=0.0)))
        return InverterControls(
            settings,
            element,
            nominal_kw,
            self.first_demand_profile + demand.p_profile[element],
            self.first_inverter_profile,
            ports,
            inverter,
            self._meters(sensors),
            damping=1 / (1 + gain),
            resolution=1 / np.maximum(steepest / USUAL_SLOPE, 1.0),
            momentum=(lag - 1) / (lag + 1),
            most_iterations=int(ITERATIONS_PER_GAIN * min(lag**2 - 1, 10 * lag)),
        )

    def _loop_gain(self, watching: list[IntArray], ports: IntArray, va_per_pu: FloatArray) -> FloatArray:
        """Bound how far each inverter's reading moves when all of them respond to a change of 1 p.u.

        The phases are injected apart, so that their effects do not cancel.
        """
        wiring, sensors = self.wiring, self.circuit.sensors
        a, b, injected = self.port_a[ports], self.port_b[ports], np.zeros((wiring.nodes + 1, 3), complex)
        across, phase = wiring.no_load_v[a] - wiring.no_load_v[b], self.layout.trunk_phase[self.layout.node_site[a]]
        amps = va_per_pu * np.exp(1j * np.angle(across)) / self.port_base_v[ports]
        np.add.at(injected, (np.append(a, b), np.tile(phase, 2)), np.append(amps, -amps))
        volts, is_mean = wiring.voltages(injected), sensors.role == SensorRole.MEAN_V
        moved = np.abs(volts[sensors.a] - volts[sensors.b]).sum(axis=1) * sensors.per_volt
        return np.array([moved[k].sum() if is_mean[k[0]] else moved[k].max() for k in watching])

    def with_der(self, equations: Equations, sites: IntArray, first_profile: int) -> Equations:
        """Add draws for DER at these sites. Their profiles are the MW that each injects, and then the MVAr."""
        base_v, real = self.layout.site_nodes.base_v[sites], first_profile + np.arange(len(sites))
        der = Draws.of((-1e6 + 1e6j) / base_v**2, base_v, *self.sites[sites].T, POWER, real, real + len(sites))
        everywhere = bool(self.sites[sites].min() < equations.factors.first_active)
        return equations._replace(draws=equations.draws.joined(der), everywhere=everywhere)

    def with_loads_in_factors(
        self, equations: Equations, profiles: FloatArray, columns: IntArray
    ) -> Iterator[tuple[IntArray, Equations]]:
        """Yield these columns in groups of like load, each with the same equations on factors that hold its loads.

        At a low voltage a load turns into an impedance. Once that is smaller than the network's, each step on the
        network's own factors overshoots by more than the last. With the loads in the factors, as OpenDSS has them,
        it does not; but that takes a factorisation for each level of load, and more steps in an ordinary hour.
        The laws' jumps apply from the first step, as they do in OpenDSS.
        """
        if not len(columns):
            return
        a, b, law, p, q, real, reactive, per_v2 = (field[equations.draws.law > IMPEDANCE] for field in equations.draws)
        siemens = real[:, None] * profiles[:, columns][p] + 1j * reactive[:, None] * profiles[:, columns][q]
        siemens *= (siemens.real > 0) * equations.laws[law, UNDER, None].clip(1, STEEPEST_LAW)
        across = (selection(a, self.size) - selection(b, self.size))[:, : self.nodes]
        _, level = np.frexp(siemens.real.T @ (1 / per_v2))  # the power of 2 in each column's watts
        for group in (np.flatnonzero(level == k) for k in np.unique(level[level > 0])):
            largest = siemens[np.arange(len(a)), group[siemens.real[:, group].argmax(axis=1)]]
            admittance = self.admittance + across.T @ sparse.diags_array(largest) @ across
            factors, transposed = factorise(admittance, equations.factors.first_active, equations.factors.first_top)
            undone = Draws.of(-largest, per_v2**-0.5, a, b, IMPEDANCE, CONSTANT_PROFILE, CONSTANT_PROFILE)
            draws, laws = equations.draws.joined(undone), strict(equations.laws)
            yield columns[group], equations._replace(factors=factors, transposed=transposed, draws=draws, laws=laws)


def _starts(counts: IntArray | list[int]) -> IntArray:
    return np.append(0, np.cumsum(counts)).astype(np.int64)
