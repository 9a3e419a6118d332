"""Solving some hours of one demand on one system."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.demand import Demand
from models.phases import start
from models.phases.draws import Draws
from models.phases.lanes import WIDTH, Tile, tiles
from models.phases.power_flow import ROOT_PROFILE, Given, States, settle
from models.phases.system import CONSTANT_PROFILE, System
from models.status import HourStatus

FITS = 0.02  # share of the voltage; a worse start could lead to another solution


class Solved(NamedTuple):
    draws: Draws
    everywhere: bool  # idle nodes draw current too
    states: States


def padded(count: int) -> IntArray:
    """Columns that fill whole tiles, by repeating the last."""
    return np.minimum(np.arange(-(-count // WIDTH) * WIDTH), count - 1)


def by_hour(values: Tile) -> FloatArray:
    """From (tile, row, lane) to (row, hour)."""
    return values.swapaxes(0, 1).reshape(values.shape[1], len(values) * WIDTH)


def _by_tile(values: FloatArray) -> Tile:
    return np.ascontiguousarray(values.reshape(len(values), -1, WIDTH).swapaxes(0, 1))


class Solver:
    def __init__(self, system: System, demand: Demand, root_pu: float) -> None:
        self.system, self.demand, self.root_pu, self.draws = system, demand, root_pu, system.draws(demand)

    @cached_property
    def _from_no_load(self) -> tuple[start.Start, FloatArray]:
        state, tap = self.root_pu * self.system.no_load[:, None], self.system.equations.taps.tap[:, None].copy()
        return start.Start(np.asarray(state, complex), tap), np.ones((1, self.demand.profiles.shape[1]))

    @cached_property
    def _start(self) -> tuple[start.Start, FloatArray]:
        """With its terms by hour."""
        if (found := start.terms(self.demand)) is None:
            return self._from_no_load
        terms, hours = found
        states = self._settled(
            hours, None, np.full(len(hours), self.root_pu), *self._from_no_load, switching=False
        ).states
        if (states.status != HourStatus.OK).any():
            return self._from_no_load
        x, fit = by_hour(states.x[:, :, 0] + 1j * states.x[:, :, 1]), np.linalg.pinv(terms[:, hours], 1e-8)
        state, loads = x @ fit, self.draws.a
        if (np.abs(state[loads] @ terms[:, hours] - x[loads]) > FITS * np.abs(x[loads]) + 1).any():
            return self._from_no_load
        return start.Start(state, by_hour(states.tap) @ fit), terms

    def solve(self, hours: IntArray, der: FloatArray | None, root_pu: FloatArray) -> Solved:
        return self._settled(hours, der, root_pu, *self._start, switching=True)

    def _settled(
        self,
        hours: IntArray,
        der: FloatArray | None,
        root_pu: FloatArray,
        first: start.Start,
        terms: FloatArray,
        switching: bool,
    ) -> Solved:
        system, columns, draws, everywhere = self.system, padded(len(hours)), self.draws, False
        own = [np.zeros((system.first_demand_profile, len(columns))), self.demand.profiles[:, hours[columns]]]
        own[0][ROOT_PROFILE], own[0][CONSTANT_PROFILE] = root_pu[columns], 1.0
        if der is not None and len(used := np.flatnonzero(der.any(axis=(0, 2)))):
            more = system.der_draws(used, sum(map(len, own)))
            everywhere = bool(min(more.a.min(), more.b.min()) < system.factors.first_active)
            draws, own = draws.joined(more), [*own, *der[:, used][..., columns]]
        count, equations = len(columns) // WIDTH, system.equations
        states = States(
            tiles(count, system.size, 2, zeroed=False),
            _by_tile(np.concatenate(own)),
            np.empty((count, len(equations.taps.tap), WIDTH)),
            np.empty((count, len(equations.banks.steps), WIDTH)),
            np.empty(len(columns), np.int64),
        )
        given = Given(draws, everywhere, switching, first, _by_tile(terms[:, hours[columns]]))
        settle(equations, given, states, tiles(system.size, 2), tiles(len(draws.a)))
        return Solved(draws, everywhere, states)
