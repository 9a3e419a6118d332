"""The operating point of some hours, solved by phase."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.network.extremes import hour_status, outside_limits, worst_by_hour
from models.network.interface import Extremes
from models.network.phases.adjoint import Work, gradient
from models.network.phases.inverters import InverterControls
from models.network.phases.power_flow import States, drawn_va, magnitudes, readings
from models.network.phases.simd import WIDTH, Tile, tiles
from models.network.phases.solver import HourSolver
from models.network.phases.system import Problem, System
from models.network.phases.tiling import by_hour, padded
from models.network.pricing import Penalties, Prices, named_parts
from models.status import HourStatus, SolvedBy

PAIRS_AT_ONCE = 4 * WIDTH


@dataclass(frozen=True, eq=False)
class PhasePoint:
    solver: HourSolver
    study_hours: IntArray
    problem: Problem
    states: States
    root_voltage_pu: FloatArray
    ampacity_a: FloatArray  # by conductor
    limits_pu: FloatArray

    @property
    def system(self) -> System:
        return self.solver.system

    @property
    def inverters(self) -> InverterControls:
        return self.solver.inverters

    @property
    def hours(self) -> int:
        return len(self.root_voltage_pu)

    def _magnitudes(self, first: int, runs: int, count: int) -> FloatArray:
        out = tiles(count, len(self.states.x), zeroed=False)
        magnitudes(self.system.probes.rows, first, runs, self.states.x, out)
        return out.reshape(count, len(self.states.status))

    def readings(self, rows: IntArray) -> ComplexArray:
        return readings(self.system.probes.rows, rows, self.states.x)[:, : self.hours]

    @cached_property
    def _current_a(self) -> FloatArray:
        return self._magnitudes(self.system.probes.near_a, self.system.probes.ends, len(self.ampacity_a))

    @cached_property
    def _voltage_pu(self) -> FloatArray:
        return self._magnitudes(self.system.probes.site_pu, 1, self.limits_pu.shape[1])

    @property
    def current_a(self) -> FloatArray:
        return self._current_a[:, : self.hours]

    @property
    def voltage_pu(self) -> FloatArray:
        return self._voltage_pu[:, : self.hours]

    @property
    def rating_a(self) -> FloatArray:
        return self.ampacity_a[:, None]

    @cached_property
    def overload_a(self) -> FloatArray:
        return np.maximum(self.current_a - self.rating_a, 0.0)

    @cached_property
    def violation_pu(self) -> FloatArray:
        return outside_limits(self.voltage_pu, self.limits_pu)

    @cached_property
    def _at_source(self) -> tuple[IntArray, ComplexArray, ComplexArray]:
        """The rows that read the source, and the voltage and the outgoing current at each of its pins."""
        probes, wiring = self.system.probes, self.system.wiring
        rows = np.arange(probes.source_v, probes.source_a + len(wiring.source_pins))
        volts, amps = np.split(self.readings(rows), 2)
        return rows, volts, -amps - np.outer(wiring.source_current[wiring.source_pins], self.root_voltage_pu)

    @cached_property
    def imported(self) -> FloatArray:
        _, volts, amps = self._at_source
        mva = (volts * amps.conj()).sum(axis=0) / 1e6
        return np.array([mva.real, mva.imag])

    @property
    def solved(self) -> BoolArray:
        return self.states.status[: self.hours] == HourStatus.OK

    @property
    def solved_by(self) -> IntArray:
        return np.full(self.hours, SolvedBy.SWEEP)

    @cached_property
    def extremes(self) -> Extremes:
        figures, conductors = worst_by_hour(self._voltage_pu, False, self.limits_pu, self._current_a, self.ampacity_a)
        figures = figures[:, : self.hours]
        if len(conductors):
            over = self.current_a[conductors] > self.ampacity_a[conductors, None]
            exporting = over & (self.carried(conductors)[0] < 0)
            first_of_branch = np.flatnonzero(np.diff(self.system.layout.conductors.owner[conductors], prepend=-1))
            figures[5:] = np.logical_or.reduceat([over, exporting], first_of_branch, axis=1).sum(axis=1)
        figures[:, ~self.solved] = np.nan
        return Extremes(*figures)

    @cached_property
    def status(self) -> IntArray:
        return np.where(self.solved, hour_status(self.extremes), self.states.status[: self.hours])

    @cached_property
    def controls(self) -> FloatArray:
        circuit = self.system.circuit
        tap = np.tile(circuit.regulators.tap[:, None], self.hours)
        tap[self.system.regulators] = by_hour(self.states.tap)[:, : self.hours]
        return np.where(self.solved, np.vstack([tap, by_hour(self.states.steps_on)[:, : self.hours]]), np.nan)

    @property
    def inverter_output(self) -> ComplexArray:
        """By (controlled inverter, hour): its real and reactive power, as a share of its nominal kW."""
        rows = slice(self.system.first_inverter_profile, self.system.first_demand_profile)
        profiles = by_hour(self.states.profiles[:, rows])[:, : self.hours]
        return np.asarray(profiles[::2] + 1j * profiles[1::2], complex)

    def drawn_kva(self, hour: int) -> ComplexArray:
        """Return what each injection of the circuit draws in one of these hours, at the voltage that it has."""
        tile, column = divmod(hour, WIDTH)
        owner, count = self.system.port_injection, len(self.system.circuit.injections.law)
        by_port, kva = tiles(len(owner), 2), np.zeros(count + 1, complex)
        profiles, x = self.states.profiles[tile], self.states.x[tile]
        drawn_va(self.problem.draws, self.problem.equations.laws, profiles, x, by_port)
        np.add.at(kva, np.minimum(owner, count), (by_port[:, 0, column] + 1j * by_port[:, 1, column]) / 1e3)
        return kva[:-1]

    @property
    def settings(self) -> FloatArray:
        output = self.states.profiles[:, self.system.first_inverter_profile : self.system.first_demand_profile]
        rows = [by_hour(part)[:, : self.hours] for part in (self.states.tap, self.states.steps_on, output)]
        return np.vstack([self.root_voltage_pu, *rows])

    def switched_alike(self, before: "PhasePoint") -> "PhasePoint":
        tap, steps_on = self.states.tap, self.states.steps_on
        same_taps = not len(self.system.equations.taps.stepping.step) or np.array_equal(tap, before.states.tap)
        if same_taps and np.array_equal(steps_on, before.states.steps_on):
            return before
        tap, steps_on = by_hour(tap)[:, : self.hours], by_hour(steps_on)[:, : self.hours]
        problem, states, _ = self.solver.solve_held(self.study_hours, None, self.root_voltage_pu, tap, steps_on)
        return replace(self, problem=problem, states=states)

    def node_v(self) -> ComplexArray:
        """Return the voltages in volts, by (node of the circuit, hour)."""
        state = self.states.x[:, self.system.row[:-1]]
        return np.asarray(by_hour(state[:, :, 0] + 1j * state[:, :, 1])[:, : self.hours], complex)

    def carried(self, conductors: IntArray) -> FloatArray:
        probes, layout = self.system.probes, self.system.layout
        (parallel,) = np.nonzero(np.isin(layout.route, layout.route[conductors]))
        each = self.readings(probes.near_v + parallel) * self.readings(probes.near_a + parallel).conj()
        routes, route = np.unique(layout.route[parallel], return_inverse=True)
        mva = np.zeros((len(routes), self.hours), complex)
        np.add.at(mva, route, each * np.where(layout.points_outwards[parallel], 1e-6, -1e-6)[:, None])
        mva = mva[np.searchsorted(routes, layout.route[conductors])]
        return np.array([mva.real, mva.imag])

    def _end_rows(self, conductors: IntArray) -> IntArray:
        """Return the rows that read these conductors' currents, by (end, conductor)."""
        probes = self.system.probes
        return probes.near_a + len(self.ampacity_a) * np.arange(probes.ends)[:, None] + conductors

    def larger_end(self, conductors: IntArray) -> tuple[IntArray, ComplexArray]:
        """Return, by (conductor, hour), the row that reads the most loaded end or winding, and its current."""
        rows = self._end_rows(conductors)
        amps = self.readings(rows.ravel()).reshape(*rows.shape, self.hours)
        end = np.abs(amps).argmax(axis=0)
        return rows[end, np.arange(len(conductors))[:, None]], np.take_along_axis(amps, end[None], 0)[0]

    def _gradient(self, rows: IntArray, weight: ComplexArray, states: States | None = None) -> FloatArray:
        """Return the slope of `Re(Σ weight·reading)` per MW and MVAr of demand, by (2, site, column)."""
        states = states or self.states
        out = self._adjoint(self.problem, states, rows, weight)
        (diverged,) = np.nonzero(~np.isfinite(out[0, 0]) & (states.status[: weight.shape[1]] == HourStatus.OK))
        if len(diverged):
            for group, loaded in self.system.with_loads_in_factors(self.problem, by_hour(states.profiles)[:, diverged]):
                at = diverged[group]
                out[..., at] = self._adjoint(loaded, _of_columns(states, at), rows, weight[:, at])
        return out

    def _adjoint(self, problem: Problem, states: States, rows: IntArray, weight: ComplexArray) -> FloatArray:
        system, count = self.system, weight.shape[1]
        out, whole = tiles(2, len(system.sites.a), len(states.x)), np.zeros((len(rows), len(states.status)), complex)
        whole[:, :count] = np.nan_to_num(weight)
        if whole.any():
            work = self._work if problem is self.problem else self._new_work(problem)
            gradient(*problem, states, system.probes.rows, rows, whole, system.sites, work, out)
        return out.reshape(2, len(system.sites.a), len(states.status))[..., :count]

    @cached_property
    def _work(self) -> Work:
        return self._new_work(self.problem)

    def _new_work(self, problem: Problem) -> Work:
        size, draws, taps = self.system.size, len(problem.draws.a), self.system.equations.taps
        inverters, regulators, compensators = problem.inverters, tiles(2, len(taps.tap)), taps.compensator_start[-1]
        phasors = [tiles(count, 2) for count in (size, size, size, 2 * draws, draws, compensators, compensators)]
        pull, rates = tiles(len(taps.role), 2), tiles(self.system.first_demand_profile)
        by_reading, by_sensor = tiles(len(inverters.draw), 2), tiles(len(inverters.role), 2)
        wanted, memory = tiles(len(inverters.available)), tiles(2 * len(inverters.available))
        return Work._make([*phasors, *regulators, pull, rates, by_reading, by_sensor, wanted, memory])

    def delivered(self, root_price: FloatArray) -> FloatArray:
        """The price of energy at each site, with its losses."""
        rows, volts, amps = self._at_source
        price = (root_price[0] + 1j * root_price[1]) / 1e6
        return self._gradient(rows, np.vstack([(price * amps).conj(), -price * volts.conj()]))

    def prices(self, root_price: FloatArray, penalties: Penalties) -> Prices:
        probes, (priced,) = self.system.probes, np.nonzero(penalties.overload)
        row, amps = self.larger_end(priced)
        size = np.abs(amps)
        weight = (size > self.ampacity_a[priced, None]) * penalties.overload[priced, None] * amps.conj()
        weight *= 2.0 if penalties.squared else 1 / np.maximum(size, 1e-9)
        rows = self._end_rows(priced)
        congestion = self._gradient(rows.ravel(), (weight * (row == rows[..., None])).reshape(-1, self.hours))

        sites, weight = np.empty(0, np.int64), np.empty((0, self.hours), complex)
        if penalties.voltage is not None:
            sites = np.flatnonzero((penalties.voltage != 0) & self.violation_pu.any(axis=1))
            per_pu = np.sign(self.violation_pu[sites]) * penalties.voltage[sites, None] / self.voltage_pu[sites]
            weight = per_pu * self.readings(probes.site_pu + sites).conj()
        voltage, delivered = self._gradient(probes.site_pu + sites, weight), self.delivered(root_price)
        unsettled = np.isnan(delivered[0, 0] + congestion[0, 0] + voltage[0, 0]) & self.solved
        status = np.where(unsettled, HourStatus.SOLVER_FAILED, self.status)
        return named_parts(root_price, delivered, congestion, voltage, status, self.solved_by)

    def slopes(self, row: IntArray, weight: ComplexArray, hour: IntArray) -> FloatArray:
        """Return the slope of each `Re(weight·reading)` per MW and MVAr injected, by (2, site, pair)."""
        out = np.empty((2, len(self.system.sites.a), len(row)))
        for start in range(0, len(row), PAIRS_AT_ONCE):
            pairs = slice(start, start + PAIRS_AT_ONCE)
            states = _of_columns(self.states, hour[pairs])
            out[..., pairs] = self._gradient(row[pairs], np.diag(-weight[pairs]), states)
        out[..., ~self.solved[hour]] = np.nan
        return out

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        distinct, position = np.unique(conductor, return_inverse=True)
        row, amps = self.larger_end(distinct)
        return self.slopes(row[position, hour], np.exp(-1j * np.angle(amps[position, hour])), hour)

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        distinct, position = np.unique(self.system.probes.site_pu + site, return_inverse=True)
        return self.slopes(distinct[position], np.exp(-1j * np.angle(self.readings(distinct)[position, hour])), hour)


def _of_columns(states: States, columns: IntArray) -> States:
    columns = columns[padded(len(columns))]
    return States._make((*(_gathered(part, columns) for part in states[:-1]), states.status[columns]))


def _gathered(part: Tile, columns: IntArray) -> Tile:
    """Gather these hours into new tiles."""
    out = tiles(len(columns) // WIDTH, *part.shape[1:-1], zeroed=False)
    tile, column = np.divmod(columns.reshape(-1, WIDTH), WIDTH)
    out[:] = np.moveaxis(part[tile, ..., column], 1, -1)
    return out
