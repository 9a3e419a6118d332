"""Which buses a sizing program is given. A large feeder has too many, and most are as good as their neighbours.

Buses that relieve the same limits about as well form a group. An option gets the best bus of each group that could
take the whole need, or else a pool of them all. The prices of the limits that bind then show which other bus would
do better.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from models.arrays import FloatArray, IntArray
from models.resources.kinds import Inverter
from models.sizing.model import Answer, SizingModel
from models.sizing.need import RELIEVES, Need
from models.sizing.options import Holding, Option, Plan, Problem, Unit

FEW = 8  # so few buses are all given, each on its own
MANY = 24
AMPLE_POWER, AMPLE_SIZE = 1.2, 4.0  # in needs: a bus with this much room can be a group's only one
BETTER, UNDERRATED, FAR_BETTER = 1.004, 1.03, 1.1
GRADES = RELIEVES, 0.42, 0.7  # by phase, a third, a half or all of a bus's power may reach a conductor


def single(option: Option, bus: int) -> Unit:
    return Unit(option, np.array([bus]), np.ones(1))


def _merit(need: Need) -> FloatArray:
    return np.sum([peak.mw * peak.relief for peak in need.leading], axis=0)


def _groups(need: Need) -> tuple[IntArray, IntArray]:
    """By (group, leading limit) the grade of its relief, which is 0 for none; and each bus's group."""
    relief = np.array([peak.relief for peak in need.leading])
    return np.unique(np.digitize(relief.T, GRADES), axis=0, return_inverse=True)


def _usual_mw(problem: Problem, option: Option) -> FloatArray:
    """By bus: about the most that it could give at the peak of the need."""
    need, most = problem.need, np.minimum(problem.most_mw(option), problem.need.hosting_mw)
    if option.load_share is None:
        return np.minimum(most, 1e2 * need.scale_mw)
    peaks = np.array([peak.hour for peak in need.leading])
    return np.minimum(most, option.load_share * problem.load(np.arange(len(most)), peaks).max(axis=1))


def pool(option: Option, buses: IntArray, usual_mw: FloatArray) -> Unit:
    if len(buses) == 1:
        return single(option, int(buses[0]))
    return Unit(option, buses, usual_mw / usual_mw.sum(), usual_mw=usual_mw)


def first_units(problem: Problem, owned: Plan, pools: bool = False) -> list[Unit]:
    """What is owned, and then the candidates. With `pools`, every group has one."""
    units = list(_kept(problem, owned))
    owned_mw = {option: owned.sizes(option)[0] * option.owned for option in problem.options}
    room = problem.offer.capacity[0] - sum(owned_mw.values())
    for option in problem.options:
        units += _candidates(problem, option, owned_mw[option], room, pools)
    return distinct(units)


def distinct(units: Sequence[Unit]) -> list[Unit]:
    found: dict[tuple[Option, bytes, bool], Unit] = {}
    for unit in units:
        found.setdefault((unit.option, unit.buses.tobytes(), len(unit.buses) > 1 and unit.least_mw > 0), unit)
    return list(found.values())


def _candidates(
    problem: Problem, option: Option, owned_mw: FloatArray, room: FloatArray, pools: bool
) -> Iterator[Unit]:
    most = problem.most_mw(option)
    if option.is_bid:
        yield from (single(option, bus) for bus in np.flatnonzero(most > 0).tolist())
        return
    need = problem.need_of(option)
    useful = (most > 0) & need.useful
    if (most > 0).sum() <= FEW // 2 or useful.sum() <= FEW:
        yield from (single(option, bus) for bus in np.flatnonzero(useful if useful.any() else most > 0)[:FEW].tolist())
        return
    (grades, group), merit = _groups(need), _merit(need)
    usual, most = np.minimum(_usual_mw(problem, option) - owned_mw, room), np.minimum(most, room + owned_mw)
    mw = np.array([peak.mw for peak in need.leading])
    strong = useful & (grades.sum(axis=1) > 0)[group]
    for number, own in enumerate(grades):
        inside = useful & (group == number) & (usual > 1e-4 * need.scale_mw)
        if not inside.any() or (strong.any() and not own.any() and not pools):
            continue
        wanted = mw[own > 0].max() if own.any() else mw.max()
        ample = useful & (usual + owned_mw >= AMPLE_POWER * wanted) & (most >= AMPLE_SIZE * wanted)
        ample &= option.load_share is None
        wider = (grades >= own).all(axis=1) & (grades > own).any(axis=1)
        if (inside & ample).any() and not (ample & wider[group]).any():
            yield single(option, int(np.argmax(merit * (inside & ample))))
        if pools or not (ample & (inside | wider[group])).any():
            buses = np.flatnonzero(inside)
            buses = buses[np.argsort(-merit[buses] * (usual[buses] if option.price.per_site else 1.0), kind="stable")]
            if option.load_share is None and (most[buses[:3]] >= AMPLE_SIZE * wanted).all() and not pools:
                largest = buses[np.argsort(-usual[buses] * merit[buses], kind="stable")[:3]]
                if usual[largest].sum() >= AMPLE_POWER * wanted:
                    enough = np.searchsorted(np.cumsum(usual[largest]), AMPLE_POWER * wanted) + 1
                    yield from (single(option, bus) for bus in largest[:enough].tolist())
                    continue
            yield from _pooled(option, buses, usual)


def _kept(problem: Problem, owned: Plan) -> Iterator[Unit]:
    """What was built in earlier years. The pools of one option in one group become one."""
    options = {option.name: option for option in problem.options if option.owned}
    group, together = _groups(problem.need)[1], dict[tuple[str, int], list[Holding]]()
    for one in owned.holdings:
        if one.unit.option.owned:
            first = int(one.unit.buses[0])
            key = one.unit.option.name, first if len(one.unit.buses) == 1 else -1 - int(group[first])
            together.setdefault(key, []).append(one)
    for (name, _), holdings in together.items():
        mw, mwh = Plan(tuple(holdings)).sizes(options[name])
        buses = np.flatnonzero(mw)
        weights = mw[buses] / mw.sum()
        usual = None if len(buses) == 1 else np.maximum(_usual_mw(problem, options[name])[buses], 1e-9)
        yield Unit(options[name], buses, weights, float(mw.sum()), float((mwh[buses] / weights).max()), usual)


def better_units(model: SizingModel, answer: Answer) -> list[Unit]:
    """Buses at which the output of a chosen unit would be worth more, or which relieve what is left unmet."""
    problem, found = model.problem, []
    rows, by_site = model.cuts.prices(answer.x)

    def price(option: Option) -> FloatArray:
        return problem.connection(option).by_bus(by_site, model.window.hours[rows])

    def best_untried(option: Option, worth: FloatArray, count: int) -> list[Unit]:
        worth = worth * (problem.most_mw(option) > 0)
        worth[[int(unit.buses[0]) for unit in model.units if unit.option is option and len(unit.buses) == 1]] = 0.0
        return [single(option, bus) for bus in np.argsort(-worth)[:count].tolist() if worth[bus] > 0]

    if answer.plan.shortfall:
        for option in problem.options:
            worth = np.abs(price(option)[0].sum(axis=1))
            found += best_untried(option, worth * np.minimum(_usual_mw(problem, option), problem.need.scale_mw), 2)
        return found
    for one, output in zip(answer.plan.holdings, answer.output, strict=True):
        option, buses = one.unit.option, one.unit.buses
        if option.is_bid or one.mw <= one.unit.least_mw * BETTER:
            continue
        prices, most = price(option), problem.most_mw(option)
        worth = (prices * output[:, None, rows]).sum(axis=(0, 2))
        if isinstance(option.resource, Inverter) and option.resource.reactive:
            # Behind a winding that shifts the phase, reactive power may do far more, and it takes no sun or energy.
            lever = np.abs(prices[1]) @ np.hypot(*output[:, rows])
            roomy = np.minimum(_usual_mw(problem, option) / max(one.peak_mw, 1e-12), most / one.mw) >= 0.5
            found += best_untried(option, lever * roomy * (lever > FAR_BETTER * lever[buses] @ one.unit.weights), 1)
        if len(buses) == 1:
            is_full = one.mw * BETTER >= most[buses[0]]
            fits = (_usual_mw(problem, option) >= one.peak_mw) & (most >= one.mw) if not is_full else most > 0
            share = answer.plan.cost_of(option) / answer.plan.cost if answer.plan.cost else 1.0
            margin = 0.5 if is_full else 1 + (BETTER - 1) / max(share, 0.01)
            found += best_untried(option, worth * fits * (worth > worth[buses[0]] * margin), 1)
        if option.load_share is not None:
            found += _underrated(problem, answer.plan, one, worth)
    return found


def _underrated(problem: Problem, plan: Plan, one: Holding, worth: FloatArray) -> list[Unit]:
    """The buses at which its output is worth much more than at its own, and than the pools that have them do."""
    option, served = one.unit.option, np.full(len(worth), worth[one.unit.buses] @ one.unit.weights)
    for unit in (other.unit for other in plan.holdings if other.unit.option is option):
        served[unit.buses] = np.maximum(served[unit.buses], worth[unit.buses] @ unit.weights)
    usual, order = _usual_mw(problem, option), np.argsort(-worth, kind="stable")
    buses = order[((worth > UNDERRATED * np.abs(served)) & (usual > 1e-4 * problem.need.scale_mw))[order]]
    return _pooled(option, buses, usual)


def _pooled(option: Option, buses: IntArray, usual: FloatArray) -> list[Unit]:
    return [single(option, bus) for bus in buses.tolist()] if len(buses) <= 3 else [pool(option, buses, usual[buses])]


def many_units(model: SizingModel, answer: Answer) -> list[Unit]:
    """Each useful bus on its own. Of very many, the best for the limits that bind, and a spread of the others."""
    problem, found = model.problem, list[Unit]()
    rows, by_site = model.cuts.prices(answer.x)
    for option in (one for one in problem.options if not one.is_bid):
        worth = np.hypot(*problem.connection(option).by_bus(by_site, model.window.hours[rows])).sum(axis=1)
        order = np.argsort(-worth, kind="stable")
        best, others = np.split(order[((problem.most_mw(option) > 0) & problem.need_of(option).useful)[order]], [MANY])
        found += [single(option, bus) for bus in [*best.tolist(), *others[:: 1 + len(others) // MANY].tolist()]]
    return found


def trimmed(problem: Problem, plan: Plan, spare: float) -> list[Unit]:
    """The plan's units, with each new pool cut to the best of its buses that hold `spare` times what it was given.

    A pool that pays for each site chooses first, as it gains most from having few.
    """

    def turn(one: Holding) -> tuple[bool, ...]:
        return _is_new_pool(one.unit), not one.unit.option.price.per_site, one.unit.option.load_share is None

    room, units = problem.offer.capacity[0].copy(), []
    for one in sorted(plan.holdings, key=turn):
        unit = one.unit
        if _is_new_pool(unit) and unit.usual_mw is not None and np.isfinite(spare):
            most = np.minimum(problem.most_mw(unit.option), room)[unit.buses]
            usual = np.minimum(unit.usual_mw, most)
            buses, most, usual = (field[usual > 1e-3 * unit.usual_mw] for field in (unit.buses, most, usual))
            if not len(buses):
                continue
            wanted = spare + (0.0 if unit.option.price.per_site else 0.03)
            holds = np.cumsum(usual) * np.minimum.accumulate(most / usual)
            enough = (np.cumsum(usual) >= wanted * one.peak_mw) & (holds >= wanted * one.mw)
            count = int(enough.argmax()) + 1 if enough.any() else len(buses)
            unit = pool(unit.option, buses[:count], usual[:count])
        grows = spare if unit.option.price.per_site and np.isfinite(spare) else 1.0
        room[unit.buses] = np.maximum(room[unit.buses] - grows * one.mw * unit.weights, 0.0)
        units.append(unit)
    return units


def _is_new_pool(unit: Unit) -> bool:
    return len(unit.buses) > 1 and not unit.least_mw
