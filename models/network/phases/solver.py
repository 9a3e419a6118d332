"""Solving some hours of one demand on one system."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray, IntArray
from models.compiled import TILE
from models.network.demand import Demand, hour_blocks
from models.network.phases import shortcuts, start
from models.network.phases.circuit import Stepping
from models.network.phases.draws import JUMPS
from models.network.phases.power_flow import ROOT_PROFILE, SolveInputs, States, readings, solve_hours
from models.network.phases.shortcuts import InitialState, StateFit
from models.network.phases.simd import WIDTH, tiles
from models.network.phases.sorted_hours import like_hours
from models.network.phases.start import Start
from models.network.phases.system import CONSTANT_PROFILE, FIRST_STEP_PROFILE, Problem, System
from models.network.phases.tiling import by_hour, by_tile, padded
from models.status import HourStatus

FITS = 0.02  # share of the voltage; a worse start could lead to another solution


class Solved(NamedTuple):
    problem: Problem
    states: States
    trail: FloatArray  # as `solve_hours` leaves it


class HourSolver:
    def __init__(self, system: System, demand: Demand, root_pu: float, steps_on: IntArray) -> None:
        self.steps_on = steps_on  # by (capacitor, hour), as the hour begins
        self.system, self.demand, self.root_pu = system, demand, root_pu
        self.inverters = system.inverter_controls(demand)
        self.problem = Problem(system.equations, system.transposed, system.draws(demand), self.inverters)
        self.banks, self.terms = system.equations.banks, start.terms(demand)
        self.shortcuts: InitialState | None = None

    def solve(self, hours: IntArray, der: FloatArray | None, root_pu: FloatArray) -> Solved:
        """Solve these hours. A long run of them is taken for part of a year, for which predictions pay off.

        Other hours never use them, or their last digits would depend on what this process had solved before.
        """
        as_given = (der is None or not der.any()) and (root_pu == self.root_pu).all()
        if as_given and len(hours) >= TILE and (np.diff(hours) == 1).all():
            self.shortcuts = self.shortcuts or self._predicted_initial_state()
            return self._solved(hours, self.shortcuts.of(hours))
        return self._solved(hours, InitialState.plain(self._start, self.steps_on[:, hours]), der, root_pu)

    def solve_held(
        self,
        hours: IntArray,
        der: FloatArray | None,
        root_pu: FloatArray,
        tap: FloatArray,
        steps_on: FloatArray,
        output: FloatArray | None = None,
    ) -> Solved:
        """Solve with capacitors and whole taps held. With the inverters' `output`, every other control is held too."""
        initial = InitialState.plain(self._start, steps_on)._replace(switching=np.zeros(len(hours), bool), tap=tap)
        return self._solved(hours, initial, der, root_pu, held_output=output)

    @cached_property
    def _start(self) -> Start:
        state, taps = self.root_pu * self.system.no_load[:, None], self.system.equations.taps
        tap = taps.stepping.first if len(taps.stepping.first) else taps.tap
        no_load = Start(np.asarray(state, complex), tap[:, None].copy())
        if self.terms is None:
            return no_load
        fit = self._fitted(self.banks.steps_on.astype(float), self._training_hours, no_load, sensing=False)
        return fit.start if fit else no_load

    def _fitted(self, steps_on: FloatArray, hours: IntArray, first: Start, sensing: bool = True) -> StateFit | None:
        """Fit the state to these hours with the capacitors held, or return None if no good fit is found."""
        assert self.terms is not None
        initial, terms = InitialState.held(first, steps_on, len(hours)), self.terms.values[:, hours]
        states = jumped = self._solved(hours, initial, jumping=False).states
        if sensing and self.system.equations.laws[:, JUMPS].any():
            jumped = self._solved(hours, initial).states
        if ((states.status != HourStatus.OK) | (jumped.status != HourStatus.OK)).any():
            return None
        x, fit = by_hour(states.x[:, :, 0] + 1j * states.x[:, :, 1]), np.linalg.pinv(terms, 1e-8)
        state, loads = x @ fit, self.problem.draws.a
        if (np.abs(state[loads] @ terms - x[loads]) > FITS * np.abs(x[loads]) + 1).any():
            return None
        sensed: ComplexArray = readings(self.banks.sensed, np.arange(len(self.banks.role)), jumped.x)
        error = np.abs(sensed @ fit @ terms - sensed).max(axis=1, initial=0.0)
        return StateFit(Start(state, by_hour(states.tap) @ fit), sensed @ fit, error)

    def capacitor_readings(self, steps_on: IntArray) -> ComplexArray:
        """Estimate what the capacitors' sensors read in every hour with these steps on; NaN where that has no solution.

        A fit to a few hours gives it. What the fit cannot explain of the demand is taken to add the same in any state.
        """
        if (fitted := self._fitted_readings(steps_on)) is None:
            return self._held_readings(steps_on, np.arange(self.steps_on.shape[1]))
        return fitted + self._unexplained

    @cached_property
    def _unexplained(self) -> ComplexArray | float:
        assert self.terms is not None
        if self.terms.explained.all() or (fitted := self._fitted_readings(self.banks.steps_on)) is None:
            return 0.0
        return self._held_readings(self.banks.steps_on, np.arange(self.steps_on.shape[1])) - fitted

    def _fitted_readings(self, steps_on: IntArray) -> ComplexArray | None:
        if self.terms is None:
            return None
        sensed = self._held_readings(steps_on, self._training_hours)
        if not (solved := np.isfinite(sensed).all(axis=0)).any():
            return np.full((len(sensed), self.steps_on.shape[1]), np.nan, complex)
        fit = sensed[:, solved] @ np.linalg.pinv(self.terms.values[:, self._training_hours[solved]], 1e-8)
        return np.asarray(fit @ self.terms.values, complex)

    def _held_readings(self, steps_on: IntArray, hours: IntArray) -> ComplexArray:
        blocks = []
        for block in hour_blocks(hours, self.system.size):
            x = self._solved(block, InitialState.held(self._start, steps_on, len(block))).states.x
            blocks.append(readings(self.banks.sensed, np.arange(len(self.banks.role)), x)[:, : len(block)])
        return np.hstack(blocks)

    @cached_property
    def _training_hours(self) -> IntArray:
        assert self.terms is not None
        return self.terms.spread(np.arange(self.steps_on.shape[1]))

    def _predicted_initial_state(self) -> InitialState:
        """Predict where each hour's controls come to rest. The uncertain hours are solved together, here."""
        plain = InitialState.plain(self._start, self.steps_on)
        if len(self.inverters.available) or np.isfinite(self.system.equations.taps.reversal.threshold_w).any():
            return plain
        if len(self.system.equations.taps.stepping.step):
            return self._at_rest(plain)
        if self.terms is None or not len(self.banks.steps) or self.terms.explained.mean() < 0.5:
            return plain
        initial, known = shortcuts.predict_switching(
            self.banks, self.terms, InitialState.plain(self._start, self.steps_on), self._fitted
        )
        if known.mean() < 0.5:
            return plain
        others = np.flatnonzero(~known)
        initial.operations[:, others], initial.steps_on[:, others] = 0, plain.steps_on[:, others]
        initial.start[others] = 0
        for hours in np.array_split(others, -(-len(others) // TILE)) if len(others) else ():
            states = self._solved(hours, plain.of(hours)).states
            (rest,) = np.nonzero(states.status[: len(hours)] == HourStatus.OK)
            initial.steps_on[:, hours[rest]], initial.switching[hours[rest]] = by_hour(states.steps_on)[:, rest], False
        return initial

    def _at_rest(self, plain: InitialState) -> InitialState:
        """Predict the taps of regulators in whole steps. An hour whose controls hunt is left to be solved in full."""
        terms = self.terms
        if terms is None or len(terms.scores) > 1 or not terms.explained.all() or np.ptp(self.steps_on, axis=1).any():
            return plain
        tap = np.tile(self.system.equations.taps.stepping.first[:, None], len(plain.start))
        steps_on, switching = plain.steps_on.copy(), plain.switching.copy()

        def moves(asked: IntArray) -> FloatArray:
            trails = []
            for hours in hour_blocks(asked, self.system.size):
                *_, states, trail = self._solved(hours, plain.of(hours))
                (rest,) = np.nonzero(ok := states.status[: len(hours)] == HourStatus.OK)
                tap[:, hours[rest]], switching[hours[rest]] = by_hour(states.tap)[:, rest], False
                steps_on[:, hours[rest]] = by_hour(states.steps_on)[:, rest]
                trails.append(np.where(ok, trail[: len(hours)], np.nan))
            return np.concatenate(trails)

        like = like_hours(terms.scores[0], moves)
        return plain._replace(steps_on=steps_on, switching=switching, tap=tap).of(like)

    def _solved(
        self,
        hours: IntArray,
        initial: InitialState,
        der: FloatArray | None = None,
        root_pu: FloatArray | None = None,
        jumping: bool = True,
        held_output: FloatArray | None = None,
    ) -> Solved:
        system, problem = self.system, self.problem
        profiles = [np.zeros((system.first_demand_profile, len(hours))), self.demand.profiles[:, hours]]
        profiles[0][ROOT_PROFILE] = self.root_pu if root_pu is None else root_pu
        profiles[0][CONSTANT_PROFILE] = 1.0
        bank = np.repeat(np.arange(len(self.banks.steps)), self.banks.steps)
        step = (FIRST_STEP_PROFILE + np.arange(len(bank)) - self.banks.first_profile[bank])[:, None]
        is_on, in_factors = step < initial.steps_on[bank], step < self.banks.steps_on[bank, None]
        profiles[0][FIRST_STEP_PROFILE : system.first_inverter_profile] = 1.0 * is_on - in_factors
        if held_output is not None:
            profiles[0][system.first_inverter_profile :], problem = held_output, _uncontrolled(problem)
        if der is not None and len(used := np.flatnonzero(der.any(axis=(0, 2)))):
            more = system.der_draws(used, sum(map(len, profiles)))
            everywhere = bool(min(more.a.min(), more.b.min()) < system.factors.first_active)
            problem = problem._replace(draws=problem.draws.joined(more), everywhere=everywhere)
            profiles.extend(der[:, used])
        by_column = np.concatenate(profiles)
        states, trail = self._iterated(problem, hours, by_column, initial, jumping)
        (diverged,) = np.nonzero(states.status[: len(hours)] == HourStatus.COLLAPSE)
        for group, loaded in system.with_loads_in_factors(problem, by_column[:, diverged]) if len(diverged) else ():
            at = diverged[group]
            again, _ = self._iterated(loaded, hours[at], by_column[:, at], initial.of(at), jumping)
            states.status[at], trail[at] = again.status[: len(at)], np.nan
            for part, new in zip(states[:-1], again[:-1], strict=True):
                part[at // WIDTH, ..., at % WIDTH] = new[np.arange(len(at)) // WIDTH, ..., np.arange(len(at)) % WIDTH]
        return Solved(problem, states, trail)

    def _iterated(
        self, problem: Problem, hours: IntArray, profiles: FloatArray, initial: InitialState, jumping: bool
    ) -> tuple[States, FloatArray]:
        system, columns, (equations, _, draws, inverters, everywhere) = self.system, padded(len(hours)), problem
        initial, count = initial.of(columns), len(columns) // WIDTH
        states = States(
            tiles(count, system.size, 2, zeroed=False),
            by_tile(profiles[:, columns]),
            np.empty((count, len(equations.taps.tap), WIDTH)),
            by_tile(initial.steps_on),
            np.empty(len(columns), np.int64),
        )
        values = np.ones((1, len(columns))) if self.terms is None else self.terms.values[:, hours[columns]]
        for number in np.unique(initial.start).tolist():
            first, row = initial.starts[number], 0 if everywhere else system.factors.first_active
            terms = by_tile(values[: first.state.shape[1]] * (initial.start == number))
            start.begin(first, equations.taps, row, terms, states.x, states.tap)
        if initial.tap is not None:
            states.tap[:] = by_tile(initial.tap)
        operations, trail = by_tile(initial.operations), np.zeros(len(columns))
        given = SolveInputs(draws, inverters, everywhere, jumping, initial.switching, operations, trail)
        solve_hours(equations, given, states, tiles(system.size, 2), tiles(len(draws.a)))
        return states, trail


def _uncontrolled(problem: Problem) -> Problem:
    """Return the problem with no inverter under control, and with regulators that only move in whole steps."""
    taps, none = problem.equations.taps, np.empty(0, np.int64)
    stepping = Stepping._make(np.ones((len(Stepping._fields), len(taps.tap))))
    return problem._replace(
        equations=problem.equations._replace(taps=taps._replace(stepping=stepping)),
        inverters=problem.inverters._replace(available=none, draw=none),
    )
