"""What each overloaded asset, and each kind of voltage violation, needs, hour by hour, and from where."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.costs import penalty_costs
from models.network.deficiency import deficiency, voltage_deficiency
from models.network.outages.worst import overloading_states, worst_states
from models.network.relief import Relief, best_relief
from tasks.study.context import Context

UNDERVOLTAGE, OVERVOLTAGE = "undervoltage", "overvoltage"
HOURS_TRIED = 64  # of a need, in finding the power that clears it
NEAR_THE_PEAK = 0.75  # an hour with less than this share of the peak deficiency is cleared by what clears the peak
USEFUL = 0.5  # a node can relieve a voltage if its kW do this share of what the best node's do


class Need(NamedTuple):
    """Arrays are by the hours in which the asset is in need. For a voltage, the asset is the worst bus."""

    kind: str
    asset: str
    name: str
    member: int  # the conductor, or the site
    phase: str  # empty in a balanced model
    hours: IntArray  # positions in the study's time
    rating: FloatArray  # in A, or the limit in p.u.
    excess: FloatArray  # likewise
    kw: FloatArray  # negative where power must be absorbed
    kva: FloatArray
    needs_reactive: BoolArray  # no amount of real power would do
    relieving: BoolArray  # by bus
    states: tuple[int, ...] = (0,)  # those that overload it, that of its peak first; 0 is the intact network
    relief: FloatArray = np.empty(0)  # of a voltage, by site: how far one MW moves it at its peak

    @property
    def of_voltage(self) -> bool:
        return self.kind in (UNDERVOLTAGE, OVERVOLTAGE)


def priced_needs(context: Context) -> list[Need]:
    """Return the overloads, and the voltage violations if a project is to cure them."""
    return list(_overloads(context)) if context.voltage_cost is None else find_needs(context)


def find_needs(context: Context) -> list[Need]:
    return [*_overloads(context), *_violations(context, UNDERVOLTAGE, -1), *_violations(context, OVERVOLTAGE, 1)]


def _overloads(context: Context) -> Iterator[Need]:
    network, watched, hours = context.network, context.overloaded_conductors, context.hours_of_need
    rating, excess, kw, kva, reactive = hourly = np.zeros((5, len(watched), len(hours)))
    branch, relieving = network.conductors.owner[watched], np.zeros((len(watched), len(network.buses.label)), bool)
    state, overloads = np.zeros(excess.shape, np.int64), np.zeros((len(watched), len(context.case.outages)), bool)
    for part, rows in context.in_blocks(hours):
        point, states = part.case.operate(hours[rows]), part.case.states
        rating[:, rows], excess[:, rows] = point.rating_a[watched], point.overload_a[watched]
        kw[:, rows], kva[:, rows], reactive[:, rows] = deficiency(point, watched)
        state[:, rows], here = worst_states(point)[watched], overloading_states(point, watched)
        overloads |= here
        for row, number in np.argwhere(here).tolist():
            relieving[row, network.sites.owner[states[number].downstream(watched[row])]] = True
    for row, (conductor, k, over) in enumerate(zip(watched.tolist(), branch, excess > 0, strict=True)):
        if over.any():
            absorbs = kw[row, over] < 0
            kind = "reverse overload" if absorbs.all() else "overload both ways" if absorbs.any() else "overload"
            label, name = str(network.branches.label[k]), str(network.branches.name[k])
            named = kind, label, name, conductor, network.conductors.phase_name(conductor)
            causes = tuple(
                dict.fromkeys([int(state[row, excess[row].argmax()]), *np.flatnonzero(overloads[row]).tolist()])
            )
            rating_a, excess_a, need_kw, need_kva, is_reactive = hourly[:, row, over]
            yield Need(
                *named, hours[over], rating_a, excess_a, need_kw, need_kva, is_reactive > 0, relieving[row], causes
            )


def spread_over(severity: FloatArray, most: int) -> IntArray:
    """Return at most so many positions, ascending, that lie evenly by rank from the least severe to the most."""
    ranks = np.unique(np.linspace(0, len(severity) - 1, min(most, len(severity))).round().astype(np.int64))
    return np.sort(np.argsort(severity, kind="stable")[ranks])


def _violations(context: Context, kind: str, sign: int) -> Iterator[Need]:
    """A violation with no cost may last all year, so its kW are solved for some hours and interpolated for the rest."""
    buses, sites = context.network.buses, context.network.sites
    every_pu = np.nan_to_num(context.result("scan")[f"{kind}_pu"].to_numpy())
    if not len(hours := np.flatnonzero(every_pu)):
        return
    excess, watched = every_pu[hours], context.scope.buses[sites.owner]
    tried = spread_over(excess, HOURS_TRIED if context.voltage_cost is None else len(hours))
    solved, worst, relief = np.zeros((3, len(tried))), 0, np.zeros(len(sites))
    for part, rows in context.in_blocks(hours[tried]):
        lack = voltage_deficiency(part.network, partial(part.case.operate, hours[tried[rows]]), sign, watched)
        solved[:, rows] = lack.limit_pu, lack.kw, lack.kva
        if excess[tried[rows]].max() == excess.max():
            peak = excess[tried[rows]].argmax()
            worst, relief = int(lack.site[peak]), lack.relief[:, peak].copy()
    order = np.argsort(excess[tried], kind="stable")
    hourly = np.array([np.interp(excess, excess[tried][order], values[order]) for values in solved])
    hourly[:, tried] = solved
    (limit, kw, kva), bus, best = hourly, sites.owner[worst], sites.worst(relief)
    named = kind, f"bus:{buses.label[bus]}", str(buses.name[bus]), worst, sites.phase_name(worst)
    relieving = (best > 0) & (best >= USEFUL * best.max())
    yield Need(*named, hours, limit, excess, kw, kva, kw == 0, relieving, relief=relief)


def least_relief(context: Context, need: Need) -> Relief | None:
    """Return the real power at the best site that clears this need alone, with the losses that it saves."""
    network, size = context.network, need.excess if need.of_voltage else np.abs(need.kw)
    worst = np.argsort(-size, kind="stable")[: min(HOURS_TRIED, np.sum(size >= NEAR_THE_PEAK * size.max()))]
    hours, sign = need.hours[worst], 1 if need.kind == OVERVOLTAGE else -1

    def excess(trials: IntArray, site: IntArray, mw: FloatArray) -> FloatArray:
        above = np.empty(len(trials))
        for part, rows in context.in_blocks(hours[trials]):
            der = np.zeros((2, len(network.sites), len(rows)))
            der[0, site[rows], np.arange(len(rows))] = mw[rows]
            states = part.case.states
            points = [states[k].operate(part.case.demand, hours[trials[rows]], der) for k in need.states]
            if need.of_voltage:
                limit = network.voltage_limits_pu[max(sign, 0), need.member]
                above[rows] = sign * (points[0].voltage_pu[need.member] - limit)
            else:
                above[rows] = np.max(
                    [point.current_a[need.member] - point.rating_a[need.member] for point in points], axis=0
                )
        return above

    if need.of_voltage:  # other buses may be the worst in some hours
        none = np.zeros(len(hours), np.int64)
        worst = worst[excess(np.arange(len(hours)), none, np.zeros(len(hours))) > 0]
        hours = need.hours[worst]
        kv = context.case.net.bus.vn_kv.loc[network.buses.label].to_numpy()[network.sites.owner]
        # The power that moves a primary voltage would collapse a service, so no lower level is tried.
        sites = np.flatnonzero(need.relieving[network.sites.owner] & (kv > kv[need.member] / 2))
    else:  # switching may take a bus away for a season, or in an outage
        states = [part.case.states[k] for part, _ in context.by_variant(hours) for k in need.states]
        fed = [state.downstream(need.member) for state in states]
        sites = np.flatnonzero(np.all(fed, axis=0))
    if not (len(sites) and len(worst) and need.kw[worst].all()):
        return None
    along = np.argsort(network.buses.node[network.sites.owner[sites]], kind="stable")
    return best_relief(excess, sites[along], need.kw[worst] / 1e3)


def need_costs(context: Context) -> FloatArray:
    """Each need at its MCC, by hour of need: a row for each overloaded branch, and a last one for all voltages."""
    costs = np.zeros((len(context.overloaded_branches) + 1, len(context.hours_of_need)))
    for point, rows in context.points(context.hours_of_need):
        overload, voltage = penalty_costs(point, context.penalties)
        costs[:, rows] = np.vstack([context.network.conductors.total(overload)[context.overloaded_branches], voltage])
    return costs


def need_by_hour(needs: list[Need], hours: int) -> FloatArray:
    """In each hour of the study, the largest of these needs in kW, with its sign."""
    largest = np.zeros(hours)
    for need in needs:
        larger = np.abs(need.kw) > np.abs(largest[need.hours])
        largest[need.hours[larger]] = need.kw[larger]
    return largest


def by_asset(needs: list[Need]) -> dict[tuple[str, str], list[Need]]:
    """Group the phases of each asset. The key is the asset, with the kind of need if it is a voltage."""
    assets = defaultdict(list)
    for need in needs:
        assets[need.asset, need.kind * need.of_voltage].append(need)
    return assets


def largest_deficiency(needs: list[Need]) -> FloatArray:
    """Return by hour, up to the last in need, the kW of the asset that needs most on all its phases together."""
    largest = np.zeros(1 + max(need.hours.max() for need in needs))
    for phases in by_asset(needs).values():
        total = sum(np.bincount(need.hours, np.abs(need.kw), len(largest)) for need in phases)
        largest = np.maximum(largest, total)
    return largest
