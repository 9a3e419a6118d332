"""Pools of buses for the lower bound, and real sites for what a pool was given.

A pool has the best slopes and the summed bounds of its buses, so it can only cost less than they do. A bus's *regret*
is what the pool's dispatch would lose there, at the prices of the limits. It ranks the buses, and tells where to split.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.optimisation.cuts import Cuts
from models.optimisation.problem import MW, SITES, DerUnit, Option, Plan, Problem
from models.optimisation.separate import NeedGroup
from models.optimisation.sizing import Sizing

FEW_BUSES = 8  # are each a pool of their own
SPARE = 1.03  # times a pool's size, for which its best buses must have room
LIGHTLY = 0.3  # the share of its weakest branch's rating that a bus is given, as losses grow with the square
PRICED_CUTS = 64  # of a period, by which buses are ranked
SPLIT_AT = 0.6  # of the way from the best bus to the chosen ones
WORTH_SPLITTING = 0.35  # of the largest regret
MOST_SPREAD = 200  # sites for a pool that must withstand the loss of one, which is then within the gap


class Siting(NamedTuple):
    """Real buses for an option."""

    option: Option
    buses: IntArray
    weights: FloatArray
    usual: FloatArray | None = None
    opened: FloatArray | None = None  # by period, whether each bus is opened as a site; None if sites are not counted


class Pools:
    def __init__(self, problem: Problem, needs: NeedGroup, others: BoolArray) -> None:
        """Buses start in one pool if they relieve the leading limits alike. `others` serve only other needs."""
        self.problem, self.needs, sites, useful = problem, needs, problem.needs[0].limits.network.sites, needs.buses
        options = [problem.options[k] for k in np.flatnonzero(problem.may_stand @ ~others)]
        self.allowed = {option: self._allowed(option, useful) & ~others for option in options}
        self.aside: list[Option] = []  # options that get no units for now
        groups, room = defaultdict[object, list[Option]](list), problem.needs[0].hosting_mw / problem.scale_mw
        is_bounded = np.isfinite(problem.offer.capacity[problem.offer.capacity > 0]).any()
        for option in options:  # those that share their buses' bounds share their pools
            groups["all" if is_bounded else "shedding" if option.load_share is not None else option].append(option)
        self.group = {option: number for number, members in enumerate(groups.values()) for option in members}
        self.pool = np.tile(np.arange(sites.owners), (len(groups), 1))  # by (group, bus)
        for pool, members in zip(self.pool, groups.values(), strict=True):
            listed = [self.allowed[option] for option in members if not option.is_bid]
            if (pooled := np.any([useful & False, *listed], axis=0)).sum() > FEW_BUSES:
                is_small = (room < 1) & any(option.price.per_site for option in members)
                keys = [*listed, *needs.band[needs.band.any(axis=1)], is_small, pool * ~pooled]
                pool[:] = np.unique(keys, axis=1, return_inverse=True)[1].ravel()

    def _allowed(self, option: Option, useful: BoolArray) -> BoolArray:
        allowed = (useful | option.is_bid) & (option.most_mw > 0)
        allowed[allowed] = self.problem.most_mw(option, np.flatnonzero(allowed)).any(axis=1)
        allowed &= self.problem.purchase_prices(option)[SITES].min() <= self.problem.ceiling
        sites = self.problem.needs[0].limits.network.sites
        if option.phase is not None:
            allowed &= np.isin(np.arange(len(useful)), sites.owner[sites.phase == option.phase])
        return allowed | self.problem.given[option].any(axis=(0, 2)) if option in self.problem.given else allowed

    def units(self, within: Sequence[DerUnit] | None = None) -> list[DerUnit]:
        """Return a unit for each option and pool, or only for the buses of these earlier units."""
        allowed, units = {option: buses for option, buses in self.allowed.items() if option not in self.aside}, []
        if within is not None:
            allowed = {option: buses & False for option, buses in allowed.items()}
            for unit in (unit for unit in within if unit.option in allowed):
                allowed[unit.option][unit.buses] = self.allowed[unit.option][unit.buses]
        for option, buses in ((option, np.flatnonzero(each)) for option, each in allowed.items()):
            pool, first = self.pool[self.group[option], buses], self.group[option] * self.pool.shape[1]
            units += [DerUnit(option, buses[pool == k], first + k) for k in np.unique(pool).tolist()]
        return units

    @property
    def columns_an_hour(self) -> int:
        """About as many as its units add to a program."""
        return sum(20 if getattr(unit.option.resource, "reactive", False) else 3 for unit in self.units())

    def split(self, regrets: Mapping[DerUnit, FloatArray], choices: Mapping[DerUnit, list[Siting]]) -> bool:
        """Part the buses that gave a pool its best slopes from those that were chosen. Return whether any was split."""
        splits = []
        for unit, regret in regrets.items():
            first = choices[unit][0]
            chosen = np.searchsorted(unit.buses, first.buses)
            lost = first.weights @ regret[chosen] / first.weights.sum()
            if lost.sum() > 1e-9:
                better = regret[:, lost.argmax()] < SPLIT_AT * lost.max()
            else:  # it is the bounds that differ
                better = np.isin(np.arange(len(unit.buses)), chosen[: max(len(unit.buses) // 2, 1)])
            splits.append((float(lost.sum()), self.group[unit.option], unit.buses[better]))
        largest = max((lost for lost, *_ in splits), default=0.0)
        for lost, group, buses in splits:
            if lost >= WORTH_SPLITTING * largest:
                self.pool[group, buses] += self.pool.shape[1]
                self.pool[group] = np.unique(self.pool[group], return_inverse=True)[1]
        return bool(splits)


def regrets(relaxed: Sizing, plan: Plan, priced: Mapping[int, tuple[Cuts, FloatArray]]) -> dict[DerUnit, FloatArray]:
    """Return by (bus, cut and flow) those of each pool that is used. `priced` has each period's cuts and prices."""
    dearest = {
        period: np.argsort(-price)[: min(np.count_nonzero(price > 0), PRICED_CUTS)]
        for period, (_, price) in priced.items()
    }
    priced = {period: (cuts.only(dearest[period]), price[dearest[period]]) for period, (cuts, price) in priced.items()}
    by_unit = {}
    for number, unit in enumerate(plan.units):
        if len(unit.buses) == 1 or not plan.held[MW, number].any():
            continue
        columns = [np.zeros((len(unit.buses), 1))]
        for period, (cuts, price) in priced.items():
            if plan.held[MW, number, period] and len(price):
                dispatch = relaxed.dispatches[period]
                at = np.searchsorted(dispatch.hours, cuts.hour)
                worth = price * np.array([relaxed.x[flow.columns[at]] for flow in dispatch.operations[unit].flows])
                slopes = dispatch.bus_slopes(unit, cuts).swapaxes(0, 1)[:, worth > 0]
                columns.append((slopes - slopes.min(axis=0)) * worth[worth > 0])
        by_unit[unit] = np.hstack(columns)
    return by_unit


def choose_sites(relaxed: Sizing, plan: Plan, regret: Mapping[DerUnit, FloatArray]) -> dict[DerUnit, list[Siting]]:
    """Return the buses that are to stand for each unit that is used, and for each bid that may top it up."""
    choices = {}
    for number, unit in enumerate(plan.units):
        if unit in regret:
            choices[unit] = list(_of_pool(relaxed, plan, number, regret[unit].sum(axis=1)))
        elif plan.held[MW, number].any() or (unit.option.is_bid and not unit.option.counts_sites):
            choices[unit] = [Siting(unit.option, unit.buses, np.ones(1), None, plan.bought[SITES, number])]
    return choices


def _of_pool(relaxed: Sizing, plan: Plan, number: int, regret: FloatArray) -> Iterator[Siting]:
    """Yield the best buses that have room for the pool's size, and then some to spare: all, if it takes many."""
    problem, unit, period = plan.problem, plan.units[number], int(plan.held[MW, number].argmax())
    option, size, need = unit.option, plan.held[MW, number, period], problem.needs[period]
    room, usual = problem.most_mw(option, unit.buses)[:, period], None
    if dispatch := relaxed.dispatches.get(period):
        output = np.hypot(*dispatch.operations[unit].output(relaxed.x))
        usual, most = dispatch.profiles[:, output.argmax()], need.hosting_mw[unit.buses]
        most = most / (1 if option.phase is None else need.limits.network.sites.counts[unit.buses])
        most *= 1.0 if option.counts_sites else LIGHTLY
        if option.load_share is not None:
            most = option.load_share * unit.loads(need, usual[:, None])[:, 0]
        room = np.minimum(room, most * size / max(output.max(), 1e-9 * size))
    room = np.maximum(room, 1e-9 * size)
    if not option.counts_sites:
        room = np.minimum(room, size / min(len(room), MOST_SPREAD)) if problem.withstands else room
        order = np.lexsort((-room, regret))
        enough = int(np.searchsorted(np.cumsum(room[order]), SPARE * size)) + 1
        for members in filter(len, np.split(order, [enough, len(order) if enough > 2 else 2 * enough])[:2]):
            for piece in np.split(members, len(members)) if len(members) <= 2 else [np.sort(members)]:
                yield Siting(option, unit.buses[piece], np.minimum(room[piece], 2 * size), usual)
        return
    sites, serving = plan.held[SITES, number], problem.serving(option)
    if problem.withstands:  # k sites cost k·fixed + whole·k/(k − 1), which is least at this k
        whole, fixed = np.dot(option.price[:SITES], plan.held[:SITES, number, period]), option.price.per_site
        sites = np.maximum(sites, (sites > 0) * np.clip(np.round(1 + np.sqrt(whole.clip(0) / fixed)), 2, len(room)))
    given = problem.given[option][SITES, unit.buses] if option in problem.given else np.zeros((len(room), 1))
    order = np.lexsort((regret, -np.minimum(room, size / sites.max()), -given.cumsum(axis=1).sum(axis=1)))
    alike = defaultdict[tuple[float, ...], list[int]](list)  # sites that are full, and open in the same years
    for rank, bus in enumerate(order[: int(sites.max())].tolist()):
        opened = given[bus] + np.zeros(len(sites))
        for t in np.flatnonzero(sites > rank).tolist():
            opened[t] += not serving[t] @ opened
        alike[room[bus] if room[bus] < SPARE * size / sites.max() else -bus - 1, *opened].append(bus)
    for (_, *dates), buses in alike.items():
        yield Siting(option, unit.buses[np.sort(buses)], np.ones(len(buses)), usual, np.array(dates))


def given_sites(problem: Problem) -> Iterator[Siting]:
    for option, given in problem.given.items():
        if not (option.counts_sites or option.is_bid) and len(buses := np.flatnonzero(given[MW].any(axis=1))):
            usual = problem.needs[0].profiles[:, problem.needs[0].imported.argmax()]
            yield Siting(option, buses, given[MW, buses].sum(axis=1), usual)


def real_units(problem: Problem, choices: Sequence[Siting]) -> tuple[list[DerUnit], FloatArray]:
    """Return units whose buses are the same or apart, and by (unit, period) the sites that each opens."""
    member = np.zeros((len(choices) + 1, problem.offer.capacity.shape[1]), bool)
    for row, choice in zip(member, choices, strict=False):
        row[choice.buses] = True
    cell = np.unique(np.packbits(member, axis=0), axis=1, return_inverse=True)[1].ravel()
    units: dict[tuple[Option, int], tuple[DerUnit, FloatArray]] = {}
    for option, buses, weights, usual, opened in choices:
        for k in np.unique(cell[buses]).tolist():
            inside = cell[buses] == k
            unit = DerUnit(option, buses[inside], k, weights[inside] / weights[inside].sum(), usual)
            units.setdefault(
                (option, k), (unit, np.zeros(len(problem.needs)) if opened is None else opened * inside.sum())
            )
    opened_by_unit = np.reshape([opened for _, opened in units.values()], (len(units), len(problem.needs)))
    return [unit for unit, _ in units.values()], opened_by_unit
