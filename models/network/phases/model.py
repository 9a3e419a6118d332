"""The nodal model behind the network interface."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import TILE
from models.network.demand import Demand
from models.network.engine import PowerFlowEngine
from models.network.forwarding import ByDemand, forwarded, remembered
from models.network.interface import Controls, OperatingPoint
from models.network.parts import Branches, Buses
from models.network.phases.circuit import Circuit, Schedule
from models.network.phases.layout import PhaseLayout
from models.network.phases.point import PhasePoint
from models.network.phases.prediction import at_rest, by_clock, carried_over
from models.network.phases.solver import HourSolver, Start
from models.network.phases.system import System
from models.network.phases.wiring import Connectivity


class NetworkState(NamedTuple):
    """What sets one feeder apart from the circuit that it shares with others, as arrays to store."""

    source: IntArray  # one element
    closed: BoolArray  # by pin
    ampacity_a: FloatArray  # by element
    limits_pu: FloatArray
    more_loaded: IntArray


@dataclass(frozen=True, eq=False)
class PhaseNetwork:
    """Networks that differ only in their ratings share their layout and their factors."""

    layout: PhaseLayout
    ampacity_a: FloatArray  # by element of the circuit
    limits_pu: tuple[float, float]
    more_loaded: IntArray  # the buses that have a load which the circuit lacks
    schedule: Schedule
    systems: dict[bytes, System] = field(default_factory=dict)  # by the places of the demand
    solvers: ByDemand[HourSolver] = field(default_factory=dict)

    source = forwarded("layout.wiring.source")
    sites = forwarded("layout.sites")
    conductors = forwarded("layout.conductors")
    outline = forwarded("layout.outline")
    downstream = forwarded("layout.downstream")
    size = forwarded("layout.sites.owners")

    @classmethod
    def of(cls, circuit: Circuit, source: int, limits_pu: tuple[float, float]) -> "PhaseNetwork":
        """Return the feeder that this element of the circuit supplies."""
        layout = PhaseLayout(Connectivity(circuit, source))
        return cls(layout, circuit.elements.ampacity_a, limits_pu, np.empty(0, np.int64), circuit.schedule)

    @classmethod
    def restored(cls, circuit: Circuit, state: NetworkState) -> "PhaseNetwork":
        circuit = circuit._replace(pins=circuit.pins._replace(closed=state.closed))
        low, high = state.limits_pu.tolist()
        network = cls.of(circuit, int(state.source), (low, high))
        return replace(network, ampacity_a=state.ampacity_a, more_loaded=state.more_loaded)

    @property
    def state(self) -> NetworkState:
        closed = self.circuit.pins.closed
        return NetworkState(np.array(self.source), closed, self.ampacity_a, np.array(self.limits_pu), self.more_loaded)

    def with_state(self, state: NetworkState) -> "PhaseNetwork":
        other = self.restored(self.circuit, state)
        same = other.source == self.source and np.array_equal(state.closed, self.circuit.pins.closed)
        return replace(other, layout=self.layout, systems=self.systems) if same else other

    @property
    def circuit(self) -> Circuit:
        return self.layout.wiring.circuit.rated(self.ampacity_a)._replace(schedule=self.schedule)

    @property
    def description(self) -> str:
        acting = ", and its regulators and capacitors acting in every hour" if any(self.controls) else ""
        acting += ", the regulators in whole steps" * bool(len(self.circuit.stepping.step))
        return f"solved phase by phase, with the model's own laws of load and voltage{acting}"

    @cached_property
    def buses(self) -> Buses:
        buses = self.layout.buses
        return buses._replace(has_load=buses.has_load | np.isin(buses.label, self.more_loaded))

    @cached_property
    def branches(self) -> Branches:
        return self.layout.branches._replace(ampacity_a=self.ampacity_a[self.layout.branch_element])

    @cached_property
    def voltage_limits_pu(self) -> FloatArray:
        return np.tile(np.array(self.limits_pu, float)[:, None], len(self.sites))

    @property
    def root_voltage_pu(self) -> float:
        """The set point of the source, behind its impedance."""
        return float(self.layout.wiring.circuit.primitives.source_pu[self.source])

    @property
    def controls(self) -> Controls:
        circuit = self.layout.wiring.circuit
        return Controls(tuple(circuit.regulators.name.tolist()), tuple(circuit.capacitors.name.tolist()))

    def system(self, demand: Demand) -> System:
        if (key := demand.node.tobytes()) not in self.systems:
            self.systems[key] = System(self.layout, demand.node)
        return self.systems[key]

    def steps_on(self, hours: IntArray | int) -> IntArray:
        """Return the steps that are on as each hour begins, by (capacitor, hour)."""
        steps_on = self.schedule.steps_on if self.schedule.steps_on.size else self.circuit.capacitors.steps_on[:, None]
        return steps_on.take(hours, axis=1, mode="wrap")

    def with_history(self, demand: Demand) -> "PhaseNetwork":
        """Return the network with each hour's capacitors as the hours before leave them under this demand.

        With regulators in whole steps every hour starts as the script leaves it, like a snapshot in OpenDSS.
        """
        circuit = self.circuit
        steps_on = by_clock(circuit.capacitors, self.schedule.model_hour)
        if steps_on.size and not len(circuit.stepping.step):
            steps_on = carried_over(self._solver(demand), steps_on)
        return replace(self, schedule=self.schedule._replace(steps_on=steps_on), solvers={})

    def _solver(self, demand: Demand) -> HourSolver:
        def make() -> HourSolver:
            steps_on = self.steps_on(np.arange(demand.profiles.shape[1]))
            return HourSolver(self.system(demand), demand, self.root_voltage_pu, steps_on)

        return remembered(self.solvers, demand, make)

    def operate(
        self,
        demand: Demand,
        hours: IntArray,
        der: FloatArray | None = None,
        root_voltage_pu: FloatArray | None = None,
        held: FloatArray | None = None,
        *,
        near: OperatingPoint | None = None,
        tolerance_pu: float = 0.0,
    ) -> PhasePoint:
        """A long run of hours as given is taken for part of a year, for which it pays to predict the controls.

        Other hours never use predictions, or their last digits would depend on what this process had solved before.
        """
        solver, output = self._solver(demand), None
        root_pu = np.full(len(hours), solver.root_pu) if root_voltage_pu is None else root_voltage_pu
        start, is_run = solver.usual.of(hours), len(hours) >= TILE and (np.diff(hours) == 1).all()
        if held is not None:
            (root_pu,), tap, steps_on, output = np.split(held, np.cumsum([1, len(start.tap), len(start.steps_on)]))
            start = Start(start.fit, steps_on, tap, np.zeros(len(hours), bool))
        elif is_run and (der is None or not der.any()) and (root_pu == solver.root_pu).all():
            solver.predicted = solver.predicted or at_rest(solver)
            start = solver.predicted.of(hours)
        guess = near.states if isinstance(near, PhasePoint) and near.system is solver.system else None
        equations, states = solver.solve(hours, start, der, root_pu, output, guess, tolerance_pu)
        rating_a = self.branches.ampacity_a[self.conductors.owner, None]
        return PhasePoint(solver.system, hours, equations, states, root_pu, rating_a, self.voltage_limits_pu)

    def engine(self, name: str, demand: Demand, screen: bool = True) -> PowerFlowEngine:
        """The paper's programs are for a balanced feeder, so the name only chooses the solver of the plan."""
        return PowerFlowEngine(self, demand)

    def site_shares(self, demand: Demand) -> sparse.csr_array:
        system = self.system(demand)
        site, share = self.layout.across(system.port_a, system.port_b)
        element, drawn = np.broadcast_to(system.port_element, site.shape), (site >= 0) & (share != 0)
        terms = (share * system.port_share)[drawn], (site[drawn], element[drawn])
        return sparse.csr_array(terms, (len(self.sites), len(demand.node)))

    def switched(self, opened: Collection[str] = (), closed: Collection[str] = ()) -> "PhaseNetwork":
        """Return the network with these branches of the circuit, by label, opened or closed.

        It has only the buses and branches that its source still reaches, under the same labels, and takes the same
        demand.
        """
        circuit = self.circuit
        for labels, state in ((opened, False), (closed, True)):
            circuit = circuit.switched(np.flatnonzero(np.isin(circuit.elements.label, list(labels))), state)
        return replace(self.of(circuit, self.source, self.limits_pu), more_loaded=self.more_loaded)

    def supplied(self, demand: Demand) -> FloatArray:
        """Return the share of its phases that the source reaches, for each element of the demand."""
        system = self.system(demand)
        return np.bincount(system.port_element, system.port_share, len(demand.node)).astype(float)

    def rated(self, ampacity_a: FloatArray) -> "PhaseNetwork":
        """Return the network with these ratings, by branch."""
        by_element = self.ampacity_a.copy()
        by_element[self.layout.branch_element] = ampacity_a
        return replace(self, ampacity_a=by_element)

    def uprated(self, added_a: FloatArray) -> "PhaseNetwork":
        return self.rated(self.branches.ampacity_a + added_a)
