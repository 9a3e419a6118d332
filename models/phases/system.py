"""A circuit and the places of its demand, compiled into what the kernels take."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.phases.adjoint import Sites
from models.phases.circuit import GROUND, Kind, Stepping
from models.phases.controls import Banks, Taps
from models.phases.draws import IMPEDANCE, POWER, Draws, law_rows
from models.phases.layout import Layout
from models.phases.power_flow import Equations
from models.phases.sparse import Matrix, Rows, elimination_order, factorise
from models.phases.wiring import selection

CONSTANT_PROFILE, FIRST_STEP_PROFILE = 1, 2  # after the root's; the demand's profiles follow the capacitors' steps


class Probes(NamedTuple):
    """The rows that read a state, and where each kind of them begins."""

    rows: Rows
    near_a: int  # by conductor, at its first terminal
    far_a: int  # by conductor; empty where it cannot be the larger
    near_v: int  # by conductor: the voltage that its power is taken at
    site_pu: int
    source_v: int  # by pin of the source
    source_a: int  # without its EMF


class System:
    """`Demand.node` is an injection of the circuit; beyond those it is a bus, whose sites share the power equally."""

    def __init__(self, layout: Layout, demand_node: IntArray) -> None:
        self.layout, self.wiring, self.circuit = layout, layout.wiring, layout.wiring.circuit
        wiring, circuit = self.wiring, self.circuit
        self._placed(demand_node)
        self._regulators()
        sensors, steps = circuit.sensors, circuit.steps
        watched = np.isin(wiring.pin_element, wiring.pin_element[sensors.pin[sensors.per_amp != 0]])
        own = np.isin(sensors.owner, self.regulators)
        top = self._among(
            circuit.pins.node[np.isin(wiring.pin_element, circuit.regulators.element[self.regulators])],
            sensors.a[own],
            sensors.b[own],
        )
        fed = circuit.pins.node[watched | (wiring.pin_element == wiring.source)]
        anchored = circuit.ports.a[wiring.anchoring != 0], circuit.ports.b[wiring.anchoring != 0]
        loaded = self._among(self.port_a, self.port_b, steps.a, steps.b, sensors.a, sensors.b, fed, *anchored)
        order, first_active, first_top = elimination_order(wiring.admittance, loaded, top)
        self.factors, self.transposed = factorise(wiring.admittance[order][:, order], first_active, first_top)
        self.node_of_row = wiring.solved[order]
        self.row = np.full(wiring.nodes + 1, len(order))  # by node; ground, and a node with no voltage, share one
        self.row[self.node_of_row] = np.arange(len(order))
        self.size = len(order) + 1 + 2 * len(self.tapped)
        self.no_load = np.append(wiring.no_load_v[self.node_of_row], np.zeros(self.size - len(order)))  # at 1 p.u.
        self.first_demand_profile = FIRST_STEP_PROFILE + int(circuit.capacitors.steps.sum())

    def _among(self, *nodes: IntArray) -> BoolArray:
        return np.isin(self.wiring.solved, np.concatenate(nodes))

    def _placed(self, demand_node: IntArray) -> None:
        """The ports of each element of the demand."""
        ports, injections, sites = self.circuit.ports, self.circuit.injections, self.layout.site_nodes
        owner = np.append(ports.owner, len(injections.law) + sites.bus)
        first, last = (np.searchsorted(owner, demand_node, side) for side in ("left", "right"))
        element = np.repeat(np.arange(len(first)), last - first)
        port = first[element] + np.arange(len(element)) - np.searchsorted(element, element)
        drawing = np.append(self.wiring.drawing, np.ones(len(sites.a), bool))[port]
        self.port_element, port = element[drawing], port[drawing]
        self.port_share = 1 / (last - first)[self.port_element]
        self.port_a, self.port_b = np.append(ports.a, sites.a)[port], np.append(ports.b, sites.b)[port]
        self.port_base_v = np.append(injections.base_v[ports.owner], sites.base_v)[port]
        self.port_law = np.append(injections.law[ports.owner], np.full(len(sites.a), POWER))[port]

    def _regulators(self) -> None:
        """Those in service, by level; and the pins of their tapped windings."""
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
        self.regulators, self.level = live[np.argsort(level, kind="stable")], np.sort(level)
        terminal = np.full(len(wiring.first_pin), -1)
        terminal[regulators.element] = regulators.terminal
        pins = (wiring.pin_terminal == terminal[wiring.pin_element]) & (self.circuit.pins.node != GROUND)
        self._tapped = [np.flatnonzero(pins & (wiring.pin_element == regulators.element[r])) for r in self.regulators]
        self.tapped = np.concatenate([np.empty(0, np.int64), *self._tapped])

    def _volts(self, nodes: IntArray) -> Matrix:
        row = self.row[nodes]
        return selection(np.where(row == len(self.node_of_row), GROUND, row), self.size)

    def _compensators(self, series: bool) -> Matrix:
        """By pin. Each tapped pin has its voltage in series, and then its current in shunt."""
        column = np.full(len(self.wiring.pin_element), GROUND)
        column[self.tapped] = len(self.node_of_row) + 1 + 2 * np.arange(len(self.tapped)) + (not series)
        return selection(column, self.size)

    @cached_property
    def _amps(self) -> Matrix:
        """Into each pin."""
        primitive, series = self.wiring.primitive, self._compensators(series=True)
        leak = sparse.diags_array(self.circuit.pins.leak)
        volts = self._volts(self.circuit.pins.node)
        return sparse.csr_array(primitive @ (volts + series) - leak @ series + self._compensators(series=False))

    def _sensed(self, owners: IntArray) -> tuple[IntArray, IntArray, Rows]:
        sensors = self.circuit.sensors
        own = [np.flatnonzero(sensors.owner == owner) for owner in owners]
        k = np.concatenate([np.empty(0, np.int64), *own])
        volts = (self._volts(sensors.a[k]) - self._volts(sensors.b[k])) * sensors.per_volt[k, None]
        rows = Rows.of(volts + self._amps[sensors.pin[k]] * sensors.per_amp[k, None])
        return _starts([len(one) for one in own]), sensors.role[k], rows

    @cached_property
    def equations(self) -> Equations:
        circuit, own, nodes = self.circuit, self.regulators, len(self.node_of_row)
        volts, regulators, capacitors = self._volts(circuit.pins.node), circuit.regulators, circuit.capacitors
        inside = (volts + self._compensators(series=True))[self.tapped]
        outside = (self._amps - sparse.diags_array(circuit.pins.leak) @ volts)[self.tapped]
        in_turn = np.arange(2 * len(self.tapped)).reshape(2, -1).T.ravel()
        taps = Taps(
            _starts(np.bincount(self.level).tolist()),
            regulators.tap[own],
            regulators.lowest[own],
            regulators.highest[own],
            regulators.raises[own],
            regulators.watches_lowest[own],
            *self._sensed(own),
            _starts([2 * len(pins) for pins in self._tapped]),
            Rows.of(sparse.vstack([inside, outside], "csr")[in_turn]),
            Rows.of(-(self._amps[:, nodes + 1 :].T @ volts)),
            Stepping._make(field[own] if len(field) else field for field in circuit.stepping),
        )
        owners = len(regulators.tap) + np.arange(len(capacitors.steps))
        banks = Banks(*capacitors[2:], FIRST_STEP_PROFILE + _starts(capacitors.steps.tolist()), *self._sensed(owners))
        source = Rows.of(-(volts.T @ self.wiring.source_current)[None])
        return Equations(self.factors, source, law_rows(circuit.laws), taps, banks)

    @cached_property
    def probes(self) -> Probes:
        layout, circuit, sites = self.layout, self.circuit, self.layout.site_nodes
        element, _, pin = layout.conductor_pins
        node, far = circuit.pins.node, pin + circuit.elements.width[element]
        charged = layout.is_line & (abs(self._amps[pin] + self._amps[far]).sum(axis=1) > 0)
        one_winding = (circuit.elements.kind[element] == Kind.TRANSFORMER) & (circuit.elements.phases[element] == 1)
        one_winding &= ~np.char.startswith(np.char.lower(circuit.elements.name[element]), "autotrans.")
        other = node[np.where(pin == self.wiring.first_pin[element], pin + 1, pin - 1)]
        blocks = [
            self._amps[pin],
            self._amps[far] * charged[:, None],
            self._volts(node[pin]) - self._volts(np.where(one_winding, other, GROUND)),
            (self._volts(sites.a) - self._volts(sites.b)) / sites.base_v[:, None],
            self._volts(node[self.wiring.source_pins]),
            self._amps[self.wiring.source_pins],
        ]
        return Probes(Rows.of(sparse.vstack(blocks)), *_starts([block.shape[0] for block in blocks])[:-1].tolist())

    @cached_property
    def sites(self) -> Sites:
        nodes = self.layout.site_nodes
        return Sites(self.row[nodes.a].astype(np.uint32), self.row[nodes.b].astype(np.uint32))

    @cached_property
    def _own_draws(self) -> Draws:
        """The capacitors' steps, and what takes the anchoring loads out of the factors again."""
        ports, steps, anchoring = self.circuit.ports, self.circuit.steps, self.wiring.anchoring
        (anchored,) = np.nonzero(anchoring)
        a, b = self.row[np.append(steps.a, ports.a[anchored])], self.row[np.append(steps.b, ports.b[anchored])]
        profile = self.equations.banks.first_profile[steps.owner] + steps.step
        profile = np.append(profile, np.full(len(anchored), CONSTANT_PROFILE))
        bus = self.circuit.nodes.bus[np.append(np.maximum(steps.a, steps.b), np.maximum(ports.a, ports.b)[anchored])]
        admittance, base_v = np.append(steps.admittance, -anchoring[anchored]), self.circuit.buses.base_v[bus]
        return Draws.of(a, b, IMPEDANCE, profile, profile, admittance=admittance, base_v=base_v)

    def draws(self, demand: Demand) -> Draws:
        element, first = self.port_element, self.first_demand_profile
        mva = (demand.p_mw - 1j * demand.q_mvar)[element] * self.port_share
        reactive = np.where(
            self.circuit.laws.fixed_reactive[self.port_law], CONSTANT_PROFILE, first + demand.q_profile[element]
        )
        places = (
            self.row[self.port_a],
            self.row[self.port_b],
            self.port_law,
            first + demand.p_profile[element],
            reactive,
        )
        own = Draws.of(*places, admittance=1e6 * mva / self.port_base_v**2, base_v=self.port_base_v)
        return own.joined(self._own_draws)

    def der_draws(self, sites: IntArray, first_profile: int) -> Draws:
        """Their profiles are the MW that each injects, and then the MVAr."""
        base_v: FloatArray = self.layout.site_nodes.base_v[sites]
        real = first_profile + np.arange(len(sites))
        places = self.sites.a[sites], self.sites.b[sites], POWER, real, real + len(sites)
        return Draws.of(*places, admittance=np.asarray((-1e6 + 1e6j) / base_v**2, complex), base_v=base_v)


def _starts(counts: list[int]) -> IntArray:
    return np.append(0, np.cumsum(counts)).astype(np.int64)
