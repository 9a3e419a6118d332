"""A feeder's states taken together: each conductor, in each hour, as it is in the state that overloads it most."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.interface import Extremes, OperatingPoint
from models.network.outages.screen import OverloadScan
from models.network.outages.state import OutageState, StatePoint
from models.network.pricing import Penalties, Prices
from models.status import HourStatus

TIE_A = 1e-6  # of states that are as bad as each other within this, the first counts


class Worst(NamedTuple):
    current_a: FloatArray  # by (conductor, hour)
    state: IntArray  # likewise, or with one column if it is the first state throughout
    exporting: BoolArray  # by hour, in any outage


@dataclass(frozen=True, eq=False)
class WorstPoint:
    """The operating point over all states. Voltages, losses and imports are those of the intact network.

    Without DER, an outage shows only where it overloads. With `findings`, none is solved but for its slopes.
    """

    states: tuple[OutageState, ...]
    demand: Demand
    hours: IntArray
    der: FloatArray | None = None
    root_pu: FloatArray | None = None  # of the first state
    held: FloatArray | None = None  # likewise
    findings: list[OverloadScan] | None = None  # by outage, in the order of their hours
    known: dict[int, StatePoint] = field(default_factory=dict)

    def of(self, state: int) -> StatePoint:
        if state not in self.known:
            source = () if state else (self.root_pu, self.held)
            self.known[state] = self.states[state].operate(self.demand, self.hours, self.der, *source)
        return self.known[state]

    @cached_property
    def ratings(self) -> FloatArray:
        """The ampacities, by (conductor, state)."""
        return np.transpose([state.ampacity_a for state in self.states])[self.states[0].frame.conductors.owner]

    @cached_property
    def _worst(self) -> Worst:
        amps, rating = self.of(0).current_a, self.ratings
        worst = Worst(amps, np.zeros((len(amps), 1), np.int64), np.zeros(len(self.hours), bool))
        for number in range(1, len(self.states)):
            conductor, column, current_a, exporting = self._candidates(number)
            worst.exporting[exporting] = True
            if not len(conductor):
                continue
            if worst.current_a is amps:
                worst = worst._replace(current_a=amps.copy(), state=np.zeros(amps.shape, np.int64))
            so_far = worst.current_a[conductor, column] - rating[conductor, worst.state[conductor, column]]
            worse = current_a - rating[conductor, number] > so_far + TIE_A
            at = conductor[worse], column[worse]
            worst.current_a[at], worst.state[at] = current_a[worse], number
        return worst

    def _candidates(self, number: int) -> tuple[IntArray, IntArray, FloatArray, BoolArray]:
        """Return the conductors, columns and currents at which an outage may be worse than the intact network."""
        if self.findings is None:
            point, rating = self.of(number), self.ratings
            least = 0.0 if self.der is None else self.of(0).current_a - rating[:, :1]
            conductor, column = np.nonzero(point.current_a - rating[:, [number]] > least)
            return conductor, column, point.current_a[conductor, column], point.extremes.exporting > 0
        scan = self.findings[number - 1]
        first, last = np.searchsorted(scan.hour, [self.hours, self.hours + 1])
        column = np.repeat(np.arange(len(self.hours)), count := last - first)
        rows = np.arange(len(column)) + (first - np.cumsum(count) + count)[column]
        return scan.conductor[rows], column, scan.current_a[rows], np.isin(self.hours, scan.exporting)

    def overloading(self, conductors: IntArray) -> BoolArray:
        """Tell by (conductor, state) whether that state ever overloads it, even if another does so more."""
        intact = [(self.of(0).current_a[conductors] > self.ratings[conductors, :1]).any(axis=1)]
        return np.transpose(intact + [np.isin(conductors, self._candidates(k)[0]) for k in range(1, len(self.states))])

    @property
    def state(self) -> IntArray:
        """The position of the worst state, by (conductor, hour)."""
        return np.broadcast_to(self._worst.state, self.current_a.shape)

    @property
    def current_a(self) -> FloatArray:
        return self._worst.current_a

    @cached_property
    def rating_a(self) -> FloatArray:
        return np.take_along_axis(self.ratings, self._worst.state, axis=1)

    @cached_property
    def overload_a(self) -> FloatArray:
        return np.maximum(self.current_a - self.rating_a, 0.0)

    @property
    def voltage_pu(self) -> FloatArray:
        return self.of(0).voltage_pu

    @property
    def violation_pu(self) -> FloatArray:
        return self.of(0).violation_pu

    @property
    def root_voltage_pu(self) -> FloatArray:
        return self.of(0).points[0].root_voltage_pu

    @property
    def imported(self) -> FloatArray:
        return self.of(0).points[0].imported

    @property
    def controls(self) -> FloatArray:
        return self.of(0).points[0].controls

    @property
    def settings(self) -> FloatArray:
        return self.of(0).points[0].settings

    @property
    def solved(self) -> BoolArray:
        return self.of(0).solved

    @property
    def solved_by(self) -> IntArray:
        return self.of(0).points[0].solved_by

    @property
    def status(self) -> IntArray:
        return np.maximum(self.of(0).status, HourStatus.REVERSE_FLOW * self._worst.exporting)

    @cached_property
    def extremes(self) -> Extremes:
        intact = self.of(0).extremes
        if not self._worst.state.any():
            return intact
        over, blank = self.overload_a > 0, np.where(self.solved, 0.0, np.nan)
        return intact._replace(
            max_loading=np.maximum(intact.max_loading, np.where(over, self.current_a / self.rating_a, 0.0).max(axis=0)),
            overloaded=(self.states[0].frame.conductors.worst(over.astype(float)) > 0).sum(axis=0) + blank,
            exporting=np.maximum(intact.exporting, self._worst.exporting),
        )

    def switched_alike(self, before: "WorstPoint") -> "WorstPoint":
        return replace(before, known={0: self.of(0).switched_alike(before.of(0))})

    def carried(self, conductors: IntArray) -> FloatArray:
        power, state = np.zeros((2, len(conductors), len(self.hours))), self.state[conductors]
        for number in np.unique(state).tolist():
            power = np.where(state == number, self.of(number).carried(conductors), power)
        return power

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        slopes, state = np.empty((2, len(self.states[0].frame.sites), len(hour))), self.state[conductor, hour]
        for number in np.unique(state).tolist():
            pairs = state == number
            slopes[:, :, pairs] = self.of(number).current_slopes(conductor[pairs], hour[pairs])
        return slopes

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        return self.of(0).voltage_slopes(site, hour)

    def prices(
        self,
        root_price: FloatArray,
        penalties: Penalties,
        of_intact: Callable[[IntArray, Penalties], Prices] | None = None,
    ) -> Prices:
        """Energy and losses are priced in the intact network, and each overload once, in its worst state.

        `of_intact` may stand in for the adjoint, and takes columns.
        """
        parts = np.zeros((4, 2, len(self.states[0].frame.sites), len(self.hours)))
        status, solved_by = np.empty((2, len(self.hours)), np.int64)
        for columns, share in self._shares(0, penalties):
            prices = (
                of_intact(columns, share) if of_intact else self._at(0, columns).prices(root_price[:, columns], share)
            )
            parts[..., columns] = list(prices.parts.values())
            status[columns], solved_by[columns] = prices.status, prices.solved_by
        for number in np.unique(self.state[self.overload_a > 0]).tolist():
            for columns, share in self._shares(number, penalties._replace(voltage=None)) if number else ():
                prices = self._at(number, columns).prices(np.zeros((2, len(columns))), share)
                parts[2:, ..., columns] += [prices.congestion, prices.voltage]
        parts[..., ~self.solved] = np.nan
        return Prices(parts[0], parts[1], parts[2], parts[3], np.maximum(status, self.status), solved_by)

    def _shares(self, number: int, penalties: Penalties) -> list[tuple[IntArray, Penalties]]:
        """Return groups of columns, each with the penalties of just those overloads that are worst in this state."""
        mine = (self.overload_a > 0) & (self.state == number)
        columns = np.flatnonzero(mine.any(axis=0) | (number == 0))
        (priced,) = np.nonzero(mine.any(axis=1) & (penalties.overload != 0))
        over = self.of(number).current_a[priced] > self.ratings[priced, number, None]
        patterns, group = np.unique((over & ~mine[priced])[:, columns], axis=1, return_inverse=True)
        shares = []
        for k, outdone in enumerate(patterns.T):
            overload = np.zeros(len(mine))
            overload[priced[~outdone]] = penalties.overload[priced[~outdone]]
            shares.append((columns[group.ravel() == k], penalties._replace(overload=overload)))
        return shares

    def _at(self, number: int, columns: IntArray) -> StatePoint:
        return (self if len(columns) == len(self.hours) else self.of_hours(columns)).of(number)

    def of_hours(self, columns: IntArray) -> "WorstPoint":
        der, root_pu, held = (None if at is None else at[..., columns] for at in (self.der, self.root_pu, self.held))
        return replace(self, hours=self.hours[columns], der=der, root_pu=root_pu, held=held, known={})


def worst_states(point: OperatingPoint) -> IntArray:
    """Return the worst state's position in `states_of` by (conductor, hour). It is 0 in a model with no outages."""
    return point.state if isinstance(point, WorstPoint) else np.broadcast_to(0, point.current_a.shape)


def overloading_states(point: OperatingPoint, conductors: IntArray) -> BoolArray:
    """Tell by (conductor, state) whether that state ever overloads it without DER, for any model."""
    if isinstance(point, WorstPoint):
        return point.overloading(conductors)
    return np.asarray((point.overload_a[conductors] > 0).any(axis=1, keepdims=True))
