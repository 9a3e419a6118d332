"""Building the case: planned transfers to neighbours first, then the restoration of each outage in each period."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from models.network.outages.contingency import ContingencyNetwork
from models.network.outages.frame import Frame
from models.network.outages.state import OutageState, SwitchingStep
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.switches import Element, label, listed_devices, operable, with_steps
from tasks.inputs.references import foreign_names
from tasks.study.case import Case
from tasks.study.outages.area import Area, AreaFeeder, AreaPeriod, within_reach
from tasks.study.outages.emergency import emergency_ratings
from tasks.study.outages.listed import listed_outages
from tasks.study.outages.rewiring import Supply
from tasks.study.outages.search import Trial, best_plan
from tasks.study.outages.switching import SwitchingModel
from tasks.study.outages.transfers import planned_transfers
from tasks.study.variant import Rewiring, Variant


class _Restoration(NamedTuple):
    outage: Element | None
    steps: tuple[SwitchingStep, ...] = ()
    proven: bool = True

    def supplies(self, model: SwitchingModel) -> list[Supply]:
        states = model.switch_states(self.outage)
        return model.supplies(states, states.plan(self.steps))


def with_contingencies(
    studied: AreaFeeder, islands: Islands, neighbour: Callable[[int], AreaFeeder], solving: bool
) -> Case:
    """Add planned transfers and restored outages to a case, if it has any. Without `solving`, only check names."""
    settings, whole, case = studied.settings, islands.net, studied.case
    spec, planned = settings.contingencies, settings.reconfiguration
    outages, restoring, moving, operations = list[Element](), list[Element](), list[Element](), 0
    if spec:
        outages, warnings = listed_outages(whole, case, spec)
        restoring = listed_devices(whole, spec.switches, "contingencies.switches")
        for season in ("", *settings.seasons):
            emergency_ratings(whole, settings, season)
        case, operations = replace(case, figures=case.figures.warned(*warnings)), spec.max_operations * bool(outages)
    overloaded = any(season.after.hours_overloaded for season in case.figures.reconfiguration.values())
    if planned and planned.uses_ties and overloaded:
        moving = listed_devices(whole, planned.switches, "reconfiguration.switches")
        operations = max(operations, planned.max_operations)
    if not (solving and (outages or moving)):
        return case

    others, spare = within_reach(islands, studied.ext_grid, operable(whole, restoring + moving), operations)
    area = Area(whole, [studied, *map(neighbour, others)], spare)
    periods, transfers = list(area.periods()), dict[str, tuple[SwitchingStep, ...]]()
    if planned and moving and others:
        intact = [SwitchingModel(area, period, moving) for period in periods]
        transfers, figures = planned_transfers(intact, planned, case.figures)
        case = replace(case, figures=figures)
    if not (outages or transfers):
        return case

    def model(within: Area, period: AreaPeriod) -> SwitchingModel:
        emergency = emergency_ratings(whole, settings, period.season) if spec else None
        return SwitchingModel(within, period, restoring, emergency)

    models = [model(area, each._replace(net=with_steps(each.net, transfers.get(each.season, ())))) for each in periods]
    plans = [_restorations(each, outages, spec.max_operations if spec else 0) for each in models]
    if len(used := _feeders_in_use(models, plans)) < len(area.feeders):
        area = replace(area, feeders=[area.feeders[number] for number in used])
        models = [model(area, area.narrowed(each.period, used)) for each in models]
    return _case(case, models, plans, spec.repair_hours if spec else 0)


def _restorations(model: SwitchingModel, outages: list[Element], most_operations: int) -> list[_Restoration]:
    trial, restorations = Trial(model), [_Restoration(None)]
    for states in map(model.switch_states, outages):
        plan, proven = best_plan([trial], [states], most_operations)
        restorations.append(_Restoration(states.outage, states.steps(plan), proven))
    return restorations


def _feeders_in_use(models: list[SwitchingModel], plans: list[list[_Restoration]]) -> list[int]:
    used = {0}
    for model, restorations in zip(models, plans, strict=True):
        for supply in (supply for plan in restorations for supply in plan.supplies(model)):
            before = np.isin(model.area.buses, model.period.networks[supply.source].buses.label)
            if supply.operated or (supply.buses != before).any():
                used.add(supply.source)
    return sorted(used)


def _case(given: Case, models: list[SwitchingModel], plans: list[list[_Restoration]], repair_hours: int) -> Case:
    area = models[0].area
    islands = [
        [list(map(model.island, plan.supplies(model))) for plan in restorations]
        for model, restorations in zip(models, plans, strict=True)
    ]
    every = list(dict.fromkeys(island.network for period in islands for state in period for island in state))
    variants = []
    for model, restorations, by_state in zip(models, plans, islands, strict=True):
        frame = Frame.of(models[0].period.networks, [island.network for island in by_state[0]], every)
        served, states = [sum(map(model.supplied, state)) for state in by_state], []
        for plan, (first, *others), share in zip(restorations, by_state, served, strict=True):
            watched = [first, *(island for island in others if island.is_rated)]
            idle = [] if plan.outage else [island for island in others if not island.is_rated]
            lost = np.where((area.demand.table == "load") & (served[0] - share > 1e-9), served[0] - share, 0.0)
            outage = label(plan.outage) if plan.outage else ""
            states.append(OutageState(frame, (*watched, *idle), len(watched), lost, outage, plan.steps, plan.proven))
        network = ContingencyNetwork(tuple(states), model.period.hours, repair_hours, len(given.demand.label))
        node = frame.buses.node[np.searchsorted(frame.buses.label, area.buses[area.element_bus])]
        rewired = Rewiring(network, node, partial(copy.copy, model.period.net))
        variants.append(Variant(model.period.name, model.period.hours, rewired))
    theirs = np.array([area.demand.p_mw, area.demand.q_mvar])[:, len(given.demand.label) :]
    nameplate = None if given.nameplate is None else np.hstack([given.nameplate, theirs])
    case = replace(given, demand=area.demand, nameplate=nameplate).varied(variants[0])
    seasons = tuple(variants) if given.seasons or len(variants) > 1 else ()
    return replace(case, foreign=foreign_names(area.whole, case.network), seasons=seasons)
