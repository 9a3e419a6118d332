"""The limits that DER must hold, and their replay in the exact power flow.

Within a state of the network, limits are numbered: each conductor's ampacity, then each site's lower voltage limit,
then each site's upper one. *Excess* is how far a limit is passed, in MW. A limit that DER need not cure, or whose part
of the wires is built, is *eased*: it may stay as far out as it is without DER, and drift a little further.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.compiled import hours_at_once, kernel
from models.network.demand import Demand
from models.network.interface import Network, OperatingPoint

TOLERANCE_MW = 1e-6
MW_PER_PU = 30.0  # weighs a voltage violation against an overload
DRIFT_PU, DRIFT_SHARE = 1e-3, 0.02  # a sixth of a regulator's step; and of a rating
NUDGE = 1e-3  # of the DER, by which its slope is taken
FAINT = 0.02  # DER that does less than this share of what DER at the best bus does is no relief
SWING = 2.5  # ratings from a branch's limit one way to its limit the other way, with room for a high voltage
COVERED = 1.4  # curing a limit is likely to cure one upstream whose excess is at most this many times as large
VOLTAGES_AT_ONCE, PAIRS_AT_ONCE = 2, 128
STRICT, TOLERATED = -1, -2  # in place of a part: nothing eases the limit, or it is always eased

# MW and MVAr by ([real, reactive], site, hour), for positions among the hours that are replayed.
Injections = Callable[[IntArray], FloatArray]


def by_limit(network: Network, by_branch: np.ndarray, by_bus: np.ndarray) -> np.ndarray:
    """Return by limit, along the last axis, the values of the branches and the buses."""
    of_sites = by_bus[..., network.sites.owner]
    return np.concatenate([by_branch[..., network.conductors.owner], of_sites, of_sites], axis=-1)


class SeasonStates(NamedTuple):
    """The network as it may be in some hours. One output of DER must meet all its states."""

    states: tuple[Network, ...]  # the intact one first; all have the same buses and branches
    demand: Demand
    column: IntArray  # by hour: its place in the demand's profiles, or −1 outside the season
    rebuild: Callable[[BoolArray], tuple[tuple[Network, ...], Demand]] | None = None  # with designed parts built

    def with_parts(self, built: BoolArray) -> "SeasonStates":
        """Return it with the true impedances and ratings of these parts, if the wires were designed."""
        if self.rebuild is None:
            return self
        states, demand = self.rebuild(built)
        return self._replace(states=states, demand=demand._replace(profiles=self.demand.profiles))


class Violations(NamedTuple):
    state: IntArray
    limit: IntArray
    column: IntArray
    mw: FloatArray

    def only(self, chosen: IntArray | BoolArray) -> "Violations":
        return Violations(self.state[chosen], self.limit[chosen], self.column[chosen], self.mw[chosen])

    @classmethod
    def joined(cls, each: list["Violations"]) -> "Violations":
        nothing = np.empty(0, np.int64)
        return cls._make(map(np.concatenate, zip((nothing, nothing, nothing, np.empty(0)), *each, strict=True)))

    def worst_by(self, key: IntArray) -> "Violations":
        """Keep the largest for each key."""
        order = np.argsort(-self.mw, kind="stable")
        return self.only(order[np.unique(key[order], return_index=True)[1]])


@dataclass(frozen=True, eq=False)
class Limits:
    seasons: tuple[SeasonStates, ...]
    part: IntArray  # by limit: the part of the wires that eases it, STRICT or TOLERATED
    added_a: FloatArray | None = None  # by branch, once its part is built
    shared: BoolArray | None = None  # by (part, limit): it is one of several designed parts that relieve a STRICT limit
    built: BoolArray | None = None  # by part: it stands in the networks of the seasons

    @classmethod
    def of(cls, seasons: tuple[SeasonStates, ...], by_branch: IntArray, by_bus: IntArray) -> "Limits":
        """Make them from the part of each branch's rating, and of each bus's voltage."""
        return cls(seasons, by_limit(seasons[0].states[0], by_branch, by_bus))

    @property
    def is_designed(self) -> bool:
        return self.seasons[0].rebuild is not None

    def with_parts(self, built: BoolArray) -> "Limits":
        """Return the limits of the network that designed parts make, in which they need no easing."""
        if not (self.is_designed and built.any()):
            return self
        part = np.where(self.eased(built) & (self.part != TOLERATED), STRICT, self.part)
        return replace(self, seasons=tuple(season.with_parts(built) for season in self.seasons), part=part, built=built)

    def parts_of(self, limit: IntArray, parts: int) -> BoolArray:
        """Return by (part, limit) whether building it relieves the limit."""
        eases = self.part[limit] == np.arange(parts)[:, None]
        return eases if self.shared is None else eases | self.shared[:, limit]

    @property
    def network(self) -> Network:
        """The intact network, for what all states share."""
        return self.seasons[0].states[0]

    @property
    def conductors(self) -> int:
        return len(self.network.conductors)

    @cached_property
    def mw_per_unit(self) -> FloatArray:
        """By limit: the MW that stand for an amp, or for a p.u."""
        per_a = self.network.conductors.spread(self.network.branches.mva_per_a)
        return np.append(np.where(per_a > 0, per_a, 0.01), np.full(2 * len(self.network.sites), MW_PER_PU))

    @cached_property
    def _places(self) -> IntArray:
        """By limit: the first and the last node that lie behind it, and a number for its kind and phase."""
        network, outline = self.network, self.network.outline
        members = network.conductors, network.sites, network.sites
        node = np.append(outline.branch_node[members[0].owner], np.tile(network.buses.node[members[1].owner], 2))
        family = [3 * k + (0 * each.owner if each.phase is None else each.phase) for k, each in enumerate(members)]
        behind = outline.downstream_sum(np.ones(outline.size)).astype(np.int64)
        return np.array([node, node + behind[node] - 1, np.concatenate(family)])

    def hosting_mw(self, in_need: IntArray) -> FloatArray:
        """Return by bus the least rating on its way to the root, leaving out the branches of these limits."""
        by_state = []
        for network in (state for season in self.seasons for state in season.states):
            outline, branches = network.outline, network.branches
            rating = branches.ampacity_a * branches.mva_per_a
            rating[network.conductors.owner[in_need[in_need < self.conductors]]] = np.inf
            fed = (rating > 0) & (outline.branch_node > 0)
            least = np.bincount(outline.branch_node[fed], rating[fed], outline.size).astype(float)
            least[least == 0], above = np.inf, np.maximum(outline.parent, 0)
            while above.any():  # each pass doubles the way that is covered
                least, above = np.minimum(least, least[above]), above[above]
            by_state.append(least[network.buses.node])
        return np.max(by_state, axis=0)

    def eased(self, built: BoolArray) -> BoolArray:
        """Return by limit whether it is eased, once these parts are built."""
        return np.append(built, [True, False])[self.part]

    def leading(self, violations: Violations) -> Violations:
        """Keep those of each hour that curing another is not likely to cure."""
        ranked = violations.only(np.lexsort((-violations.mw, violations.column)))
        first, last, family = self._places[:, ranked.limit]
        group = (ranked.column * len(self.part) + self._remedy[ranked.limit]) * 9 + family
        return ranked.only(_leading(group, first, last, ranked.mw))

    @cached_property
    def _remedy(self) -> IntArray:
        """By limit: a number for the designed parts that relieve a voltage. Those of other parts do not cover it."""
        if not self.is_designed:
            return 0 * self.part
        parts = np.vstack([self.part, *([] if self.shared is None else np.packbits(self.shared, axis=0))])
        return np.unique(parts, axis=1, return_inverse=True)[1].ravel() * (np.arange(len(self.part)) >= self.conductors)

    def replay(self, hours: IntArray, der: Injections | None = None) -> Iterator["ReplayedHours"]:
        """Yield blocks of these hours that are small enough to solve at once."""
        step = hours_at_once(self.network.size)
        for season in self.seasons:
            rows = np.flatnonzero(season.column[hours] >= 0)
            for block in (rows[start : start + step] for start in range(0, len(rows), step)):
                yield ReplayedHours(
                    self, season, block, season.column[hours[block]], None if der is None else der(block)
                )

    def name(self, limit: int) -> str:
        network = self.network
        if limit < self.conductors:
            return str(network.branches.label[network.conductors.owner[limit]])
        bus = network.sites.owner[(limit - self.conductors) % len(network.sites)]
        return f"the voltage at bus {network.buses.label[bus]}"


@kernel
def _leading(group: IntArray, first: IntArray, last: IntArray, mw: FloatArray) -> BoolArray:
    """Mark the violations that no other covers. A group is one hour, kind and phase, with its largest first."""
    kept, order, start = np.zeros(len(mw), np.bool_), np.argsort(group, kind="mergesort"), 0
    while start < len(order):
        end = start
        while end < len(order) and group[order[end]] == group[order[start]]:
            end += 1
        members, start, is_voltage = order[start:end], end, group[order[start]] % 9 >= 3
        chosen = [members[0]]
        for k in members[1:] if is_voltage else members[1:][np.argsort(-first[members[1:]], kind="mergesort")]:
            covered = is_voltage and len(chosen) >= VOLTAGES_AT_ONCE
            for other in chosen:
                covered |= first[k] <= first[other] <= last[k] and mw[k] <= COVERED * mw[other]
                covered |= is_voltage and first[other] <= first[k] <= last[other]
            if not covered:
                chosen.append(k)
        for k in chosen:
            kept[k] = True
    return kept


@dataclass(frozen=True, eq=False)
class ReplayedHours:
    """Some hours of one season in the exact power flow. Its methods take triples of state, limit and column."""

    limits: Limits
    season: SeasonStates
    rows: IntArray  # positions among the hours that were asked for
    hours: IntArray  # positions in the season's demand
    der: FloatArray | None  # by ([real, reactive], site, column)
    _without_der: dict[int, OperatingPoint] = field(default_factory=dict)

    @cached_property
    def points(self) -> list[OperatingPoint]:
        """By state."""
        if self.der is None:
            return [self.before(state) for state in range(len(self.season.states))]
        return [network.operate(self.season.demand, self.hours, self.der) for network in self.season.states]

    def before(self, state: int) -> OperatingPoint:
        if state not in self._without_der:
            self._without_der[state] = self.season.states[state].operate(self.season.demand, self.hours)
        return self._without_der[state]

    @cached_property
    def failed(self) -> BoolArray:
        """By column: the power flow has a solution without the DER, and none with it."""
        failed = np.zeros(len(self.hours), bool)
        for state, point in enumerate(self.points):
            if not point.solved.all():
                failed |= self.before(state).solved & ~point.solved
        return failed

    def halfway(self) -> "ReplayedHours":
        """Return the hours that failed, with half their DER."""
        assert self.der is not None
        failed = self.failed
        return replace(
            self, rows=self.rows[failed], hours=self.hours[failed], der=self.der[..., failed] / 2, _without_der={}
        )

    def _by_state(self, at: Violations) -> Iterator[tuple[int, IntArray, IntArray]]:
        """Yield each state with the positions of its currents, and of its voltages."""
        is_current = at.limit < self.limits.conductors
        for state in np.unique(at.state).tolist():
            yield (
                state,
                np.flatnonzero((at.state == state) & is_current),
                np.flatnonzero((at.state == state) & ~is_current),
            )

    def _side_and_site(self, limit: IntArray) -> tuple[IntArray, IntArray]:
        return np.divmod(limit - self.limits.conductors, len(self.limits.network.sites))

    def _beyond(self, state: int, point: OperatingPoint, limit: IntArray, column: IntArray) -> FloatArray:
        """Return the amps or the p.u. by which limits of one kind are passed."""
        if not len(limit) or limit[0] < self.limits.conductors:
            return point.current_a[limit, column] - point.rating_a[limit, 0]
        side, site = self._side_and_site(limit)
        bound = self.season.states[state].voltage_limits_pu[side, site]
        return (2 * side - 1) * (point.voltage_pu[site, column] - bound)

    def excess(self, at: Violations) -> FloatArray:
        beyond = np.empty(len(at.limit))
        for state, *kinds in self._by_state(at):
            for rows in kinds:
                beyond[rows] = self._beyond(state, self.points[state], at.limit[rows], at.column[rows])
        return beyond * self.limits.mw_per_unit[at.limit]

    def allowance(self, at: Violations) -> FloatArray:
        """Return the excess that each may have if it is eased: what it has without DER, and a drift.

        A step that DER sets off is not held against it: that of a capacitor, of a tap, or of a load whose law jumps at
        some voltage. It is the part of the change that the slope at the DER does not account for.
        """
        limits, anyway = self.limits, self._with_no_der.excess(at)
        is_current = at.limit < limits.conductors
        drift = np.where(is_current, DRIFT_SHARE * self._with_no_der.rating_mw(at), DRIFT_PU * MW_PER_PU)
        allowed = np.fmax(anyway + drift * (is_current | self._is_off_voltage(at)), 0.0)
        if limits.added_a is not None:
            added_a = limits.added_a[limits.network.conductors.owner[at.limit[is_current]]]
            allowed[is_current] = np.fmax(allowed[is_current], added_a * limits.mw_per_unit[at.limit[is_current]])
        if self.der is not None and ((excess := self.excess(at)) > allowed + TOLERANCE_MW).any():
            stepped = excess - (excess - self._with_less_der.excess(at)) / NUDGE
            allowed = np.fmax(allowed, np.where(stepped > anyway + drift / 2, stepped + drift, 0.0))
        return allowed

    @cached_property
    def _with_no_der(self) -> "ReplayedHours":
        return replace(self, der=None)

    @cached_property
    def _with_less_der(self) -> "ReplayedHours":
        assert self.der is not None
        return replace(self, der=self.der * (1 - NUDGE))

    def _is_off_voltage(self, at: Violations) -> BoolArray:
        """Tell for each voltage limit whether some bus is outside that side's limit without DER."""
        is_off = np.zeros(len(at.limit), bool)
        for state, _, voltages in self._by_state(at):
            extremes, side = self.before(state).extremes, self._side_and_site(at.limit[voltages])[0]
            is_off[voltages] = (
                np.array([extremes.undervoltage_pu, extremes.overvoltage_pu])[side, at.column[voltages]] > 0
            )
        return is_off

    def net_excess(self, at: Violations, built: BoolArray) -> FloatArray:
        """Return the excess beyond what each may have, once these parts are built."""
        mw, eased = self.excess(at), np.append(built, [True, False])[self.part(at)]
        if eased.any():
            mw[eased] -= self.allowance(at.only(eased))
        return mw

    def excused(self, at: Violations) -> FloatArray:
        """Return the excess that each has without DER, if it is not tolerated."""
        mw, strict = np.zeros(len(at.limit)), self.part(at) != TOLERATED
        mw[strict] = np.fmax(self._with_no_der.excess(at.only(strict)), 0.0)
        return mw

    def rating_mw(self, at: Violations) -> FloatArray:
        """Return each current's limit, and infinity for a voltage."""
        amps = np.full(len(at.limit), np.inf)
        for state, currents, _ in self._by_state(at):
            amps[currents] = self.points[state].rating_a[at.limit[currents], 0]
        return amps * self.limits.mw_per_unit[at.limit]

    def carried_mva(self, at: Violations) -> FloatArray:
        """Return the power through each conductor, and 0 for a voltage."""
        mva = np.zeros(len(at.limit))
        for state, currents, _ in self._by_state(at):
            conductors, which = np.unique(at.limit[currents], return_inverse=True)
            mva[currents] = np.hypot(*self.points[state].carried(conductors)[:, which, at.column[currents]])
        return mva

    def part(self, at: Violations) -> IntArray:
        """Return the part that eases each. No voltage need be cured during an outage."""
        return np.where((at.state > 0) & (at.limit >= self.limits.conductors), TOLERATED, self.limits.part[at.limit])

    def violations(self, built: BoolArray) -> Violations:
        """Return the limits that are passed once these parts are built, each in its worst state."""
        each, eases = [], np.append(built, [True, False])
        for state, point in enumerate(self.points):
            limit, column = np.divmod(np.flatnonzero(point.current_a > point.rating_a), len(self.hours))
            if (point.extremes.undervoltage_pu + point.extremes.overvoltage_pu > 0).any():
                site, at = np.nonzero(np.abs(violation := point.violation_pu) > 0)
                voltages = self.limits.conductors + site + len(violation) * (violation[site, at] > 0)
                limit, column = np.append(limit, voltages), np.append(column, at)
            passed = Violations(np.full(len(limit), state), limit, column, np.zeros(len(limit)))
            passed = passed if self.der is not None else passed.only(~eases[self.part(passed)])
            passed.mw[:] = self.net_excess(passed, built)
            each.append(passed.only(passed.mw > TOLERANCE_MW))
        every = Violations.joined(each)
        return every.worst_by(every.limit * len(self.hours) + every.column) if len(each) > 1 else every

    def part_slopes(self, at: Violations) -> FloatArray:
        """Return by (part, violation) what building each further part adds to the excess of a limit that it shares.

        A part does most where the flow is largest, so it is tried with the DER and without, and the better counts.
        That keeps a cut valid for other DER. All further parts together do at least what they truly do.
        """
        limits = self.limits
        if limits.shared is None:
            return np.zeros((0, len(at.limit)))
        built = np.zeros(len(limits.shared), bool) if limits.built is None else limits.built
        further = limits.shared[:, at.limit] & ~built[:, None] & (self.part(at) == STRICT)
        replays, slopes = [self] if self.der is None else [self, self._with_no_der], np.zeros(further.shape)

        def change(parts: BoolArray) -> FloatArray:
            season = self.season.with_parts(built | parts)
            changes = [replace(each, season=season, _without_der={}).excess(at) - each.excess(at) for each in replays]
            return np.nan_to_num(np.fmin.reduce(changes))

        for part in np.flatnonzero(further.any(axis=1)).tolist():
            slopes[part] = further[part] * change(np.arange(len(built)) == part)
        if further.any():
            rest = change(further.any(axis=1)) - slopes.sum(axis=0)
            slopes += further * np.minimum(rest, 0.0) / np.maximum(further.sum(axis=0), 1)
        return slopes

    def slopes(self, at: Violations) -> FloatArray:
        """Return the excess for each MW or MVAr injected, by ([real, reactive], site, violation)."""
        slopes = np.empty((2, len(self.limits.network.sites), len(at.limit)))
        for state, currents, voltages in self._by_state(at):
            if len(currents):
                slopes[..., currents] = self.points[state].current_slopes(at.limit[currents], at.column[currents])
            if len(voltages):
                side, site = self._side_and_site(at.limit[voltages])
                slopes[..., voltages] = self.points[state].voltage_slopes(site, at.column[voltages]) * (2 * side - 1)
        slopes *= self.limits.mw_per_unit[at.limit]
        slopes[..., ~np.isfinite(slopes.sum(axis=(0, 1)))] = 0.0
        return slopes
