"""The limits that DER must hold, in every state of the network and every hour.

Within a state, limits are numbered: each conductor's ampacity, then each site's lower voltage limit, then each
site's upper one. *Excess* is how far a limit is passed, as a share of the ampacity or in p.u.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import hours_at_once
from models.network.demand import Demand
from models.network.interface import Network, OperatingPoint
from models.network.leeway import drift_pu

TOLERANCE = 1e-6  # of excess
PAIRS_AT_ONCE = 256


class State(NamedTuple):
    """The network as it may be in some hours. States may overlap, and one output of DER must then meet them all."""

    network: Network  # every state has the same buses and branches
    demand: Demand
    hours: BoolArray  # by hour of the study


class Part(NamedTuple):
    """A part of the project that can be built alone."""

    label: str
    annual_cost: float
    added_a: FloatArray  # by branch
    cures_voltage: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    """Some hours of one state in the exact power flow. Its methods take pairs of limit and column."""

    limits: "Limits"
    state: int
    rows: IntArray  # positions in the hours that were asked for
    hours: IntArray
    der: FloatArray | None  # by ([real, reactive], site, column)

    @property
    def network(self) -> Network:
        return self.limits.states[self.state].network

    @cached_property
    def point(self) -> OperatingPoint:
        if self.der is None:
            return self.before
        return self.network.operate(self.limits.states[self.state].demand, self.hours, self.der)

    @cached_property
    def before(self) -> OperatingPoint:
        return self.network.operate(self.limits.states[self.state].demand, self.hours)

    @cached_property
    def _anyway(self) -> OperatingPoint:
        """A capacitor on the verge switches at the least DER. What it then does to the voltages is its own doing."""
        return self.before if self.der is None else self.point.switched_alike(self.before)

    def _rating_a(self, conductor: IntArray, column: IntArray) -> FloatArray:
        rating = self.point.rating_a
        return rating[conductor, column if rating.shape[1] > 1 else 0]

    def _of_voltage(self, limit: IntArray) -> tuple[BoolArray, IntArray, IntArray]:
        """Which are voltage limits; and of those, 0 for a lower one and 1 for an upper one, and the site."""
        own = limit >= len(self.network.conductors)
        side, site = np.divmod(limit[own] - len(self.network.conductors), len(self.network.sites))
        return own, side, site

    def _beyond(self, point: OperatingPoint, limit: IntArray, column: IntArray) -> FloatArray:
        (own, side, site), found = self._of_voltage(limit), np.empty(len(limit))
        found[~own] = point.current_a[limit[~own], column[~own]] / self._rating_a(limit[~own], column[~own]) - 1
        if own.any():
            found[own] = (2 * side - 1) * (
                point.voltage_pu[site, column[own]] - self.network.voltage_limits_pu[side, site]
            )
        return found

    def _old_violation(self, limit: IntArray, column: IntArray, drifting: bool = False) -> FloatArray:
        (own, side, _), found = self._of_voltage(limit), np.zeros(len(limit))
        if own.any():
            extremes = self._anyway.extremes
            drift = drift_pu(np.array([extremes.undervoltage_pu, extremes.overvoltage_pu])[side, column[own]])
            found[own] = np.fmax(self._beyond(self._anyway, limit[own], column[own]) + drift * drifting, 0.0)
        return found

    def excess(self, limit: IntArray, column: IntArray) -> FloatArray:
        """A voltage violation that the wires would leave may stay, and hardly grow: any DER moves every voltage."""
        found = self._beyond(self.point, limit, column)
        return found if self.limits.cures_voltage else found - self._old_violation(limit, column, drifting=True)

    def eased(self, part: Part, limit: IntArray, column: IntArray) -> FloatArray:
        """The excess that building the part takes away."""
        found = self._old_violation(limit, column) if part.cures_voltage else np.zeros(len(limit))
        own = ~self._of_voltage(limit)[0]
        found[own] = part.added_a[self.network.conductors.owner[limit[own]]] / self._rating_a(limit[own], column[own])
        return found

    def suspects(self) -> tuple[IntArray, IntArray]:
        """The pairs that are outside their limits, whether or not they may be."""
        conductor, column = np.divmod(np.flatnonzero(self.point.current_a > self.point.rating_a), len(self.hours))
        extremes = self.point.extremes
        if not (extremes.undervoltage_pu + extremes.overvoltage_pu > 0).any():
            return conductor, column
        violation = self.point.violation_pu
        site, at = np.nonzero(np.abs(violation) > 0)
        limit = len(self.network.conductors) + site + len(self.network.sites) * (violation[site, at] > 0)
        return np.append(conductor, limit), np.append(column, at)

    def worst(self, limit: IntArray, column: IntArray, excess: FloatArray, currents: int, voltages: int) -> IntArray:
        """Positions of each hour's worst few pairs. Neighbouring voltages move together, so fewer of them will do."""
        own = self._of_voltage(limit)[0]
        order = np.lexsort((-excess, group := 2 * column + own))
        rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
        return order[rank < np.where(own[order], voltages, currents)]

    def slopes(self, limit: IntArray, column: IntArray) -> FloatArray:
        """Excess for each MW or MVAr injected, by ([real, reactive], site, pair)."""
        found = np.empty((2, len(self.network.sites), len(limit)))
        for start in range(0, len(limit), PAIRS_AT_ONCE):
            pairs = np.arange(start, min(start + PAIRS_AT_ONCE, len(limit)))
            own, side, site = self._of_voltage(limit[pairs])
            if len(at := pairs[~own]):
                amps = self.point.current_slopes(limit[at], column[at])
                found[:, :, at] = amps / self._rating_a(limit[at], column[at])
            if len(at := pairs[own]):
                found[:, :, at] = self.point.voltage_slopes(site, column[at]) * (2 * side - 1)
        found[~np.isfinite(found)] = 0.0
        return found


@dataclass(frozen=True, eq=False)
class Limits:
    states: tuple[State, ...]
    cures_voltage: bool  # the project would, so DER must

    @property
    def network(self) -> Network:
        """For what all states share."""
        return self.states[0].network

    def blocks(self, hours: IntArray, der: Callable[[IntArray], FloatArray] | None = None) -> Iterator[Block]:
        """The same blocks for the same hours. `der` gives MW by ([real, reactive], site, hour) at positions in them."""
        for number, state in enumerate(self.states):
            own, step = np.flatnonzero(state.hours[hours]), hours_at_once(state.network.size)
            for rows in (own[start : start + step] for start in range(0, len(own), step)):
                yield Block(self, number, rows, hours[rows], None if der is None else der(rows))

    def broken(self, hours: IntArray, der: Callable[[IntArray], FloatArray], built: tuple[Part, ...] = ()) -> BoolArray:
        """By hour: with this DER some limit is passed, or the power flow has no solution any more."""
        found = np.zeros(len(hours), bool)
        for block in self.blocks(hours, der):
            limit, column = block.suspects()
            excess = block.excess(limit, column) - sum(block.eased(part, limit, column) for part in built)
            found[block.rows[column[excess > TOLERANCE]]] = True
            if not block.point.solved.all():
                found[block.rows] |= block.before.solved & ~block.point.solved
        return found

    def name(self, limit: int) -> str:
        network = self.network
        if limit < len(network.conductors):
            return str(network.branches.label[network.conductors.owner[limit]])
        bus = network.sites.owner[(limit - len(network.conductors)) % len(network.sites)]
        return f"the voltage at bus {network.buses.label[bus]}"
