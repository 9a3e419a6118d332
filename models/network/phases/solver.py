"""Solving some hours of one demand on one system, from a first guess that is fitted to a few of its hours."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.phases.draws import strict
from models.network.phases.power_flow import CONSTANT_PROFILE, ROOT_PROFILE, Equations, States, readings, solve_hours
from models.network.phases.simd import by_hour, by_tile, tiles
from models.network.phases.start import basis_of, first_guess
from models.network.phases.system import System
from models.status import HourStatus

FITS = 0.02  # share of the voltage; a worse start could lead to another solution


@dataclass(frozen=True, eq=False)
class Fit:
    """Polynomials in the demand, by (row, term), that hold while one set of capacitor steps is on."""

    state: ComplexArray
    tap: FloatArray
    sensed: ComplexArray  # what the capacitors' sensors read
    error: FloatArray  # of those readings; NaN if the fit failed, and then the state is that with no load


class Start(NamedTuple):
    """How each hour begins. The hour is the last axis."""

    fit: np.ndarray  # the Fit that gives its first guess
    steps_on: FloatArray
    tap: FloatArray  # NaN where the fit gives it
    switching: BoolArray  # without it, capacitors and whole taps stay as they begin

    def of(self, hours: IntArray) -> "Start":
        return Start._make(part[..., hours] for part in self)


class HourSolver:
    def __init__(self, system: System, demand: Demand, root_pu: float, steps_on: IntArray) -> None:
        """`steps_on` is by (capacitor, hour), as each hour of the study begins."""
        self.system, self.demand, self.root_pu, self.every = system, demand, root_pu, np.arange(steps_on.shape[1])
        self.equations, self.basis = system.equations(demand), basis_of(demand)
        taps, banks, hours = self.equations.taps, self.equations.banks, len(self.every)
        unknown = np.full((len(banks.meters.rule), 1), np.nan, complex)
        self._no_load = Fit(np.outer(system.no_load, root_pu), taps.tap[:, None], unknown, unknown[:, 0].real)
        tap = np.outer(taps.stepping.first if taps.in_steps else np.nan * taps.tap, np.ones(hours))
        self.usual = Start(np.full(hours, self._no_load), steps_on.astype(float), tap, np.ones(hours, bool))
        self.usual.fit[:] = self.fit(banks.steps_on, self.every)
        self.predicted: Start | None = None  # where the controls come to rest, once a year has been asked for

    def held(self, steps_on: FloatArray | IntArray, hours: IntArray) -> Start:
        """Return the start of these hours with this one set of steps on, and with nothing switching."""
        on, never = np.tile(1.0 * steps_on[:, None], len(hours)), np.zeros(len(hours), bool)
        return self.usual.of(hours)._replace(steps_on=on, switching=never)

    def sensed(self, states: States) -> ComplexArray:
        """Return what the capacitors' sensors read, by (sensor, column)."""
        meters = self.equations.banks.meters
        return readings(meters.rows, np.arange(len(meters.rule)), states.x)

    def fit(self, steps_on: FloatArray | IntArray, among: IntArray) -> Fit:
        """Fit the state to a few of these hours, with these steps on."""
        if not len(hours := self.basis.spread(among)):
            return self._no_load
        _, states = self.solve(hours, self.held(steps_on, hours))
        if not (solved := by_hour(states.status) == HourStatus.OK).any():
            return self._no_load
        terms, sensed = self.basis.values[:, hours[solved]], self.sensed(states)[:, solved]
        inverse, x = np.linalg.pinv(terms, 1e-8), by_hour(states.x[:, :, 0] + 1j * states.x[:, :, 1])[:, solved]
        state, loads, error = x @ inverse, self.equations.draws.a, np.abs(sensed @ inverse @ terms - sensed).max(axis=1)
        if solved.all() and (np.abs(state[loads] @ terms - x[loads]) <= FITS * np.abs(x[loads]) + 1).all():
            return Fit(state, by_hour(states.tap) @ inverse, sensed @ inverse, error)
        return Fit(self._no_load.state, self._no_load.tap, sensed @ inverse, self._no_load.error)

    def solve(
        self,
        hours: IntArray,
        start: Start,
        der: FloatArray | None = None,
        root_pu: FloatArray | None = None,
        held_output: FloatArray | None = None,
        near: States | None = None,
        tolerance_pu: float = 0.0,
    ) -> tuple[Equations, States]:
        """Solve these hours. With `held_output`, the profiles of the inverters, they and the regulators stand still."""
        system, equations = self.system, self.equations._replace(tolerance_pu=float(tolerance_pu))
        profiles = [np.zeros((system.first_demand_profile, len(hours))), self.demand.profiles[:, hours]]
        profiles[0][ROOT_PROFILE], profiles[0][CONSTANT_PROFILE] = self.root_pu if root_pu is None else root_pu, 1.0
        if held_output is not None:
            profiles[0][system.first_inverter_profile :] = held_output
            idle = equations.inverters._replace(available=np.empty(0, np.int64), draw=np.empty(0, np.int64))
            equations = equations._replace(taps=equations.taps._replace(in_steps=True), inverters=idle)
        if der is not None and len(used := np.flatnonzero(der.any(axis=(0, 2)))):
            equations = system.with_der(equations, used, sum(map(len, profiles)))
            profiles.extend(der[:, used])
        by_column = np.concatenate(profiles)
        states = self._iterate(equations, hours, by_column, start, near)
        diverged = np.flatnonzero(by_hour(states.status, len(hours)) == HourStatus.COLLAPSE)
        for at, loaded in system.with_loads_in_factors(equations, by_column, diverged):
            # From no voltage, the first step has every load as an impedance, which is where OpenDSS begins.
            dead = replace(self._no_load, state=1e-6 * self._no_load.state)
            again = start.of(at)._replace(fit=np.full(len(at), dead))
            states.replace_hours(at, self._iterate(loaded, hours[at], by_column[:, at], again))
        return equations, states

    def _iterate(
        self, equations: Equations, hours: IntArray, profiles: FloatArray, start: Start, near: States | None = None
    ) -> States:
        taps, switching, tap = equations.taps, by_tile(start.switching), start.tap.copy()
        x = tiles(len(switching), self.system.size, 2, zeroed=False)
        if warm := near is not None and near.x.shape == x.shape and (near.status == HourStatus.OK).all():
            x[:], tap = near.x, np.where(np.isnan(tap), by_hour(near.tap, len(hours)), tap)
            equations = equations._replace(laws=strict(equations.laws))
        for fit in () if warm else set(start.fit):
            terms = self.basis.values[: fit.state.shape[1], hours] * (chosen := start.fit == fit)
            first_guess(fit.state, 0 if equations.everywhere else equations.factors.first_active, by_tile(terms), x)
            guess = np.clip(fit.tap @ terms, taps.lowest[:, None], taps.highest[:, None])
            tap = np.where(chosen & np.isnan(tap), guess, tap)
        trail, status = np.zeros(switching.shape), np.empty(switching.shape, np.int64)
        states = States(x, by_tile(profiles), by_tile(tap), by_tile(start.steps_on), trail, status)
        solve_hours(equations, switching, states, tiles(self.system.size, 2), tiles(len(equations.draws.a)))
        return states
