"""The operating point of some hours, solved by phase."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.network.extremes import hour_status, outside_limits, worst_by_hour
from models.network.forwarding import forwarded
from models.network.interface import Extremes
from models.network.phases.adjoint import Work, gradient
from models.network.phases.power_flow import Equations, States, drawn_va, magnitudes, readings
from models.network.phases.simd import WIDTH, by_hour, by_tile, tiles
from models.network.phases.system import System
from models.network.pricing import Penalties, Prices, named_parts
from models.status import HourStatus, SolvedBy

PAIRS_AT_ONCE = 4 * WIDTH


@dataclass(frozen=True, eq=False)
class PhasePoint:
    system: System
    hours: IntArray
    equations: Equations
    states: States
    root_voltage_pu: FloatArray
    rating_a: FloatArray  # by (conductor, 1)
    limits_pu: FloatArray

    inverters = forwarded("equations.inverters")

    def _magnitudes(self, first: int, runs: int, count: int) -> FloatArray:
        out = tiles(count, len(self.states.x), zeroed=False)
        magnitudes(self.system.probes.rows, first, runs, self.states.x, out)
        return np.ascontiguousarray(out.reshape(count, self.states.status.size)[:, : len(self.hours)])

    def _readings(self, rows: IntArray) -> ComplexArray:
        return readings(self.system.probes.rows, rows, self.states.x)[:, : len(self.hours)]

    @cached_property
    def current_a(self) -> FloatArray:
        return self._magnitudes(0, self.system.probes.ends, len(self.rating_a))

    @cached_property
    def voltage_pu(self) -> FloatArray:
        return self._magnitudes(self.system.probes.site_pu, 1, self.limits_pu.shape[1])

    @cached_property
    def overload_a(self) -> FloatArray:
        return np.maximum(self.current_a - self.rating_a, 0.0)

    @cached_property
    def violation_pu(self) -> FloatArray:
        return outside_limits(self.voltage_pu, self.limits_pu)

    @cached_property
    def _at_source(self) -> tuple[IntArray, ComplexArray, ComplexArray]:
        """The rows that read the source, and the voltage and the outgoing current at each of its pins."""
        wiring = self.system.wiring
        rows = self.system.probes.source + np.arange(2 * len(wiring.source_pins))
        volts, amps = np.split(self._readings(rows), 2)
        return rows, volts, -amps - np.outer(wiring.source_current[wiring.source_pins], self.root_voltage_pu)

    @cached_property
    def imported(self) -> FloatArray:
        _, volts, amps = self._at_source
        mva = (volts * amps.conj()).sum(axis=0) / 1e6
        return np.array([mva.real, mva.imag])

    @cached_property
    def solved(self) -> BoolArray:
        return by_hour(self.states.status, len(self.hours)) == HourStatus.OK

    @property
    def solved_by(self) -> IntArray:
        return np.full(len(self.hours), SolvedBy.SWEEP)

    @cached_property
    def extremes(self) -> Extremes:
        figures, conductors = worst_by_hour(self.voltage_pu, False, self.limits_pu, self.current_a, self.rating_a[:, 0])
        if len(conductors):
            over = self.current_a[conductors] > self.rating_a[conductors]
            exporting = over & (self.carried(conductors)[0] < 0)
            first_of_branch = np.flatnonzero(np.diff(self.system.layout.conductors.owner[conductors], prepend=-1))
            figures[5:] = np.logical_or.reduceat([over, exporting], first_of_branch, axis=1).sum(axis=1)
        return Extremes(*np.where(self.solved, figures, np.nan))

    @cached_property
    def status(self) -> IntArray:
        return np.where(self.solved, hour_status(self.extremes), by_hour(self.states.status, len(self.hours)))

    @cached_property
    def _settings(self) -> list[FloatArray]:
        """The taps of the regulators in service, the capacitors' steps and the inverters' profiles, each by hour."""
        output = self.states.profiles[:, self.system.first_inverter_profile : self.system.first_demand_profile]
        return [by_hour(part, len(self.hours)) for part in (self.states.tap, self.states.steps_on, output)]

    @property
    def settings(self) -> FloatArray:
        return np.vstack([self.root_voltage_pu, *self._settings])

    @cached_property
    def controls(self) -> FloatArray:
        tap = np.tile(self.system.circuit.regulators.tap[:, None], len(self.hours))
        tap[self.system.regulators], steps_on, _ = self._settings
        return np.where(self.solved, np.vstack([tap, steps_on]), np.nan)

    @property
    def inverter_output(self) -> ComplexArray:
        """By (controlled inverter, hour): its real and reactive power, as a share of its nominal kW."""
        return np.asarray(self._settings[2][::2] + 1j * self._settings[2][1::2], complex)

    def drawn_kva(self, hour: int) -> ComplexArray:
        """Return what each injection of the circuit draws in one of these hours, at the voltage that it has."""
        owner, count = self.system.port_injection[self.system.draw_port], len(self.system.circuit.injections.law)
        states, by_port, kva = self.states.of(np.array([hour])), tiles(len(owner), 2), np.zeros(count + 1, complex)
        drawn_va(self.equations.draws, self.equations.laws, states.profiles[0], states.x[0], by_port)
        np.add.at(kva, np.minimum(owner, count), by_port[..., 0] @ [1e-3, 1e-3j])
        return kva[:-1]

    def node_v(self) -> ComplexArray:
        """Return the voltages in volts, by (node of the circuit, hour)."""
        parts = by_hour(self.states.x[:, self.system.row[:-1]], len(self.hours))
        return parts[:, 0] + 1j * parts[:, 1]

    def carried(self, conductors: IntArray) -> FloatArray:
        layout = self.system.layout
        (parallel,) = np.nonzero(np.isin(layout.route, layout.route[conductors]))
        each = self._readings(self.system.probes.near_v + parallel) * self._readings(parallel).conj()
        routes, route = np.unique(layout.route[parallel], return_inverse=True)
        mva = np.zeros((len(routes), len(self.hours)), complex)
        np.add.at(mva, route, each * np.where(layout.points_outwards[parallel], 1e-6, -1e-6)[:, None])
        mva = mva[np.searchsorted(routes, layout.route[conductors])]
        return np.array([mva.real, mva.imag])

    def _ends(self, conductors: IntArray) -> tuple[IntArray, ComplexArray]:
        """Return the rows that read these conductors' ends and windings, by (end, conductor); and their currents.

        In each hour only the most loaded end has its current, and the others have 0.
        """
        rows = len(self.rating_a) * np.arange(self.system.probes.ends)[:, None] + conductors
        amps = self._readings(rows.ravel()).reshape(*rows.shape, len(self.hours))
        return rows, amps * (np.abs(amps).argmax(axis=0) == np.arange(len(rows))[:, None, None])

    @cached_property
    def _work(self) -> Work:
        return Work.of(self.equations, self.system.size)

    def _gradient(self, states: States, rows: IntArray, weight: ComplexArray) -> FloatArray:
        """Return the slope of `Re(Σ weight·reading)` per MW and MVAr of demand, by (2, site, column)."""
        system, weights = self.system, np.nan_to_num(np.stack([weight.real, weight.imag], axis=1))

        def adjoint(equations: Equations, states: States, weights: FloatArray, work: Work) -> FloatArray:
            out = tiles(2, len(system.sites), len(states.x))
            gradient(equations, states, system.probes.rows, rows, by_tile(weights), system.sites, work, out)
            return out.reshape(2, len(system.sites), states.status.size)[..., : weights.shape[-1]]

        slopes = adjoint(self.equations, states, weights, self._work)
        solved = by_hour(states.status, weight.shape[1]) == HourStatus.OK
        if len(diverged := np.flatnonzero(solved & ~np.isfinite(slopes[0, 0]))):
            for at, loaded in system.with_loads_in_factors(self.equations, by_hour(states.profiles), diverged):
                slopes[..., at] = adjoint(loaded, states.of(at), weights[..., at], Work.of(loaded, system.size))
        return slopes

    def prices(self, root_price: FloatArray, penalties: Penalties) -> Prices:
        rows, volts, amps = self._at_source
        price = (root_price[0] + 1j * root_price[1]) / 1e6
        delivered = self._gradient(self.states, rows, np.vstack([(price * amps).conj(), -price * volts.conj()]))

        rows, amps = self._ends(priced := np.flatnonzero(penalties.overload))
        weight = (np.abs(amps) > self.rating_a[priced]) * penalties.overload[priced, None] * amps.conj()
        weight *= 2.0 if penalties.squared else 1 / np.maximum(np.abs(amps), 1e-9)
        congestion = self._gradient(self.states, rows.ravel(), weight.reshape(-1, len(self.hours)))

        voltage = np.zeros(delivered.shape)
        if penalties.voltage is not None:
            sites = np.flatnonzero((penalties.voltage != 0) & self.violation_pu.any(axis=1))
            per_pu = np.sign(self.violation_pu[sites]) * penalties.voltage[sites, None] / self.voltage_pu[sites]
            rows = self.system.probes.site_pu + sites
            voltage = self._gradient(self.states, rows, per_pu * self._readings(rows).conj())
        unsettled = np.isnan(delivered[0, 0] + congestion[0, 0] + voltage[0, 0]) & self.solved
        status = np.where(unsettled, HourStatus.SOLVER_FAILED, self.status)
        return named_parts(root_price, delivered, congestion, voltage, status, self.solved_by)

    def _slopes(self, row: IntArray, phasor: ComplexArray, hour: IntArray) -> FloatArray:
        """Return the slope of the magnitude of each row's phasor per MW and MVAr injected, by (2, site, pair)."""
        out, weight = np.empty((2, len(self.system.sites), len(row))), -np.exp(-1j * np.angle(phasor))
        for pairs in (slice(start, start + PAIRS_AT_ONCE) for start in range(0, len(row), PAIRS_AT_ONCE)):
            out[..., pairs] = self._gradient(self.states.of(hour[pairs]), row[pairs], np.diag(weight[pairs]))
        out[..., ~self.solved[hour]] = np.nan
        return out

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        distinct, position = np.unique(conductor, return_inverse=True)
        rows, amps = self._ends(distinct)
        end = np.abs(amps[:, position, hour]).argmax(axis=0)
        return self._slopes(rows[end, position], amps[end, position, hour], hour)

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        rows, position = np.unique(self.system.probes.site_pu + site, return_inverse=True)
        return self._slopes(rows[position], self._readings(rows)[position, hour], hour)
