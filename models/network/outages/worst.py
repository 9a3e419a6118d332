"""A feeder's states taken together: each conductor, in each hour, as it is in the state that overloads it most."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.forwarding import forwarded
from models.network.interface import Engine, Extremes, OperatingPoint
from models.network.outages.frame import positions
from models.network.outages.screen import OverloadScan
from models.network.outages.state import OutageState, StatePoint
from models.network.pricing import Penalties, Prices
from models.status import HourStatus

TIE_A = 1e-6  # of states that are as bad as each other within this, the first counts


@dataclass(frozen=True, eq=False)
class WorstPoint:
    """The operating point over all states. Voltages, losses and imports are those of the intact network.

    Without DER, an outage shows only where it overloads. With `findings`, none is solved but for its slopes.
    """

    states: tuple[OutageState, ...]
    demand: Demand
    hours: IntArray
    der: FloatArray | None
    source: tuple[FloatArray | None, FloatArray | None]  # `root_voltage_pu` and `held`, for the first state
    findings: list[OverloadScan] | None  # by outage, in the order of their hours
    known: dict[int, StatePoint] = field(default_factory=dict)

    solved = forwarded("intact.solved")
    root_voltage_pu = forwarded("intact.own.root_voltage_pu")
    imported = forwarded("intact.own.imported")
    controls = forwarded("intact.own.controls")
    settings = forwarded("intact.own.settings")
    solved_by = forwarded("intact.own.solved_by")

    def of(self, number: int) -> StatePoint:
        if number not in self.known:
            state = self.states[number]
            self.known[number] = StatePoint(state, [self._island(number, k) for k in range(len(state.islands))])
        return self.known[number]

    def with_own(self, point: OperatingPoint) -> "WorstPoint":
        """Return it with an engine's solution of the feeder's own intact network."""
        others = (self._island(0, k) for k in range(1, len(self.states[0].islands)))
        return replace(self, known={0: StatePoint(self.states[0], [point, *others])})

    def _island(self, number: int, k: int, columns: Any = slice(None)) -> OperatingPoint:
        """Solve one island of a state, in all hours or in some columns."""
        if number in self.known and len(self.hours[columns]) == len(self.hours):
            return self.known[number].points[k]
        state, island = self.states[number], self.states[number].islands[k]
        given = [state.der_of(k, self.der), *(() if number or k else self.source)]
        cut = (None if values is None else values[..., columns] for values in given)
        return island.network.operate(island.share_of(self.demand), self.hours[columns], *cut)

    @property
    def intact(self) -> StatePoint:
        return self.of(0)

    @cached_property
    def ratings(self) -> FloatArray:
        """The ampacities, by (conductor, state)."""
        return np.transpose([state.ampacity_a for state in self.states])[self.states[0].frame.conductors.owner]

    def candidates(self, number: int) -> tuple[IntArray, IntArray, FloatArray, BoolArray]:
        """Return the conductors, columns and currents at which an outage may be the worst; and its hours of export."""
        if self.findings is None:
            point, least = self.of(number), 0.0 if self.der is None else self.intact.current_a - self.ratings[:, :1]
            conductor, column = np.nonzero(point.current_a - self.ratings[:, [number]] > least)
            return conductor, column, point.current_a[conductor, column], point.extremes.exporting > 0
        scan = self.findings[number - 1]
        first, last = np.searchsorted(scan.hour, [self.hours, self.hours + 1])
        column = np.repeat(np.arange(len(self.hours)), count := last - first)
        rows = np.arange(len(column)) + (first - np.cumsum(count) + count)[column]
        return scan.conductor[rows], column, scan.current_a[rows], np.isin(self.hours, scan.exporting)

    @cached_property
    def _worst(self) -> tuple[FloatArray, IntArray, BoolArray]:
        """The worst currents; their states, in one column if all are the first; and the outages' hours of export."""
        amps, outages = self.intact.current_a, [self.candidates(k) for k in range(1, len(self.states))]
        differs, exporting = any(len(conductor) for conductor, *_ in outages), np.zeros(len(self.hours), bool)
        amps, state = amps.copy() if differs else amps, np.zeros(amps.shape if differs else (len(amps), 1), np.int64)
        for number, (conductor, column, current_a, exports) in enumerate(outages, 1):
            so_far = amps[conductor, column] - self.ratings[conductor, state[conductor, column]]
            worse = current_a - self.ratings[conductor, number] > so_far + TIE_A
            amps[conductor[worse], column[worse]], state[conductor[worse], column[worse]] = current_a[worse], number
            exporting |= exports
        return amps, state, exporting

    @property
    def current_a(self) -> FloatArray:
        return self._worst[0]

    @property
    def state(self) -> IntArray:
        """The position of the worst state, by (conductor, hour)."""
        return np.broadcast_to(self._worst[1], self.current_a.shape)

    @cached_property
    def rating_a(self) -> FloatArray:
        return np.take_along_axis(self.ratings, self._worst[1], axis=1)

    @cached_property
    def overload_a(self) -> FloatArray:
        return np.maximum(self.current_a - self.rating_a, 0.0)

    @cached_property
    def voltage_pu(self) -> FloatArray:
        return self.states[0].by_site([point.voltage_pu for point in self.intact.points], np.nan)

    @cached_property
    def violation_pu(self) -> FloatArray:
        return self.states[0].by_site([point.violation_pu for point in self.intact.watched], 0.0)

    @property
    def status(self) -> IntArray:
        failures = (point.status * ~point.solved for point in self.intact.points)
        exports = HourStatus.REVERSE_FLOW * self._worst[2]
        return np.max([exports, *failures, *(point.status for point in self.intact.watched)], axis=0)

    @cached_property
    def extremes(self) -> Extremes:
        intact, (_, state, exporting) = self.intact.extremes, self._worst
        if not state.any():
            return intact
        over, blank = self.overload_a > 0, np.where(self.solved, 0.0, np.nan)
        return intact._replace(
            max_loading=np.maximum(intact.max_loading, np.where(over, self.current_a / self.rating_a, 0.0).max(axis=0)),
            overloaded=(self.states[0].frame.conductors.worst(over.astype(float)) > 0).sum(axis=0) + blank,
            exporting=np.maximum(intact.exporting, exporting),
        )

    def _holders(self, kind: str, wanted: IntArray, states: IntArray) -> Iterator[tuple[Any, ...]]:
        """Yield each island that has some of the wanted sites or conductors in one of these states.

        With it come its state, its sites, the positions in `wanted` that it has, and its own numbers for them.
        """
        for number in np.unique(states).tolist():
            for point, at in zip(self.of(number).points, self.states[number].places, strict=True):
                local = positions(getattr(at, kind), wanted)
                if len(rows := np.flatnonzero((local >= 0) & (states == number).reshape(len(wanted), -1).any(axis=1))):
                    yield point, number, at.site, rows, local[rows]

    def carried(self, conductors: IntArray) -> FloatArray:
        power, state = np.zeros((2, len(conductors), len(self.hours))), self.state[conductors]
        for point, number, _, rows, local in self._holders("conductor", conductors, state):
            power[:, rows] = np.where(state[rows] == number, point.carried(local), power[:, rows])
        return power

    def current_slopes(self, conductor: IntArray, hour: IntArray) -> FloatArray:
        slopes = np.zeros((2, len(self.states[0].frame.sites) + 1, len(hour)))
        for point, _, site, rows, local in self._holders("conductor", conductor, self.state[conductor, hour]):
            slopes[:, site[:, None], rows] = point.current_slopes(local, hour[rows])
        return slopes[:, :-1]

    def voltage_slopes(self, site: IntArray, hour: IntArray) -> FloatArray:
        slopes = np.zeros((2, len(self.states[0].frame.sites) + 1, len(hour)))
        for point, _, its_sites, rows, local in self._holders("site", site, 0 * site):
            slopes[:, its_sites[:, None], rows] = point.voltage_slopes(local, hour[rows])
        return slopes[:, :-1]

    def prices(self, root_price: FloatArray, penalties: Penalties, engine: Engine | None = None) -> Prices:
        """Energy and losses are priced in the intact network, and each overload once, in its worst state.

        An `engine` takes the place of the adjoint on the feeder's own intact network.
        """
        parts = np.zeros((4, 2, len(self.states[0].frame.sites) + 1, len(self.hours)))
        status, solved_by = np.empty((2, len(self.hours)), np.int64)
        for number in np.union1d(0, self.state[self.overload_a > 0]).tolist():
            state, price = self.states[number], root_price * (number == 0)
            for columns, share in self._shares(number, penalties._replace(voltage=None) if number else penalties):
                for k, at in enumerate(state.places):
                    given = price[:, columns], state.penalties_of(k, share)
                    if engine and not (number or k):
                        der = state.der_of(0, None if self.der is None else self.der[..., columns])
                        prices = engine.prices(self.hours[columns], *given, der)
                    else:
                        prices = self._island(number, k, columns).prices(*given)
                    parts[1:, :, at.site[:, None], columns] += [prices.loss, prices.congestion, prices.voltage]
                    if not (number or k):
                        parts[0][..., columns] = prices.energy[:, :1]
                        status[columns], solved_by[columns] = prices.status, prices.solved_by
        parts[..., ~self.solved] = np.nan
        energy, loss, congestion, voltage = parts[:, :, :-1]
        return Prices(energy, loss, congestion, voltage, np.maximum(status, self.status), solved_by)

    def _shares(self, number: int, penalties: Penalties) -> Iterator[tuple[IntArray, Penalties]]:
        """Yield groups of columns, each with the penalties of just those overloads that are worst in this state."""
        mine = (self.overload_a > 0) & (self.state == number)
        columns = np.flatnonzero(mine.any(axis=0) | (number == 0))
        (priced,) = np.nonzero(mine.any(axis=1) & (penalties.overload != 0))
        over = self.of(number).current_a[priced] > self.ratings[priced, number, None]
        patterns, group = np.unique((over & ~mine[priced])[:, columns], axis=1, return_inverse=True)
        for k, outdone in enumerate(patterns.T):
            counts = np.isin(np.arange(len(mine)), priced[~outdone])
            yield columns[group.ravel() == k], penalties._replace(overload=penalties.overload * counts)


def worst_states(point: OperatingPoint) -> IntArray:
    """Return the worst state's position in `states_of` by (conductor, hour). It is 0 in a model with no outages."""
    return point.state if isinstance(point, WorstPoint) else np.broadcast_to(0, point.current_a.shape)


def overloading_states(point: OperatingPoint, conductors: IntArray) -> BoolArray:
    """Tell by (conductor, state) whether that state ever overloads it without DER, even if another does so more."""
    if not isinstance(point, WorstPoint):
        return np.asarray((point.overload_a[conductors] > 0).any(axis=1, keepdims=True))
    intact = (point.intact.current_a[conductors] > point.ratings[conductors, :1]).any(axis=1)
    return np.transpose([intact, *(np.isin(conductors, point.candidates(k)[0]) for k in range(1, len(point.states)))])
