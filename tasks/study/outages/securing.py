"""Building the case: planned transfers to neighbours first, then the restoration of each outage in each period."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from models.outages.frame import Frame
from models.outages.secured import SecuredNetwork
from models.outages.state import State, Step
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.switches import Element, label, listed_devices, operable, with_steps
from tasks.inputs.references import foreign_names
from tasks.study.case import Case
from tasks.study.outages.area import Area, Member, Period, within_reach
from tasks.study.outages.emergency import emergency_ratings
from tasks.study.outages.listed import listed_outages
from tasks.study.outages.search import Trial, best_plan
from tasks.study.outages.transfers import planned_transfers
from tasks.study.outages.yard import Supply, Yard
from tasks.study.variant import Rewiring, Variant


class _Restoration(NamedTuple):
    outage: Element | None
    steps: tuple[Step, ...] = ()
    proven: bool = True

    def supplies(self, yard: Yard) -> list[Supply]:
        board = yard.board(self.outage)
        return yard.supplies(board, board.plan(self.steps))


def secured(own: Member, islands: Islands, neighbour: Callable[[int], Member], solving: bool) -> Case:
    """The case as it is, if it has no outage and moves no load. Without `solving`, names are only checked."""
    settings, whole, case = own.settings, islands.net, own.case
    spec, planned = settings.contingencies, settings.reconfiguration
    outages, restoring, moving, operations = list[Element](), list[Element](), list[Element](), 0
    if spec:
        outages, warnings = listed_outages(whole, case, spec)
        restoring = listed_devices(whole, spec.switches, "contingencies.switches")
        for season in ("", *settings.seasons):
            emergency_ratings(whole, settings, season)
        case, operations = replace(case, figures=case.figures.warned(*warnings)), spec.max_operations * bool(outages)
    if (
        planned
        and planned.uses_ties
        and any(one.after.hours_overloaded for one in case.figures.reconfiguration.values())
    ):
        moving = listed_devices(whole, planned.switches, "reconfiguration.switches")
        operations = max(operations, planned.max_operations)
    if not (solving and (outages or moving)):
        return case

    others, spare = within_reach(islands, own.ext_grid, operable(whole, restoring + moving), operations)
    area = Area(whole, [own, *map(neighbour, others)], spare)
    periods, transfers = list(area.periods()), dict[str, tuple[Step, ...]]()
    if planned and moving and others:
        transfers, figures = planned_transfers([Yard(area, one, moving) for one in periods], planned, case.figures)
        case = replace(case, figures=figures)
    if not (outages or transfers):
        return case

    def yard(within: Area, period: Period) -> Yard:
        return Yard(within, period, restoring, emergency_ratings(whole, settings, period.season) if spec else None)

    yards = [yard(area, one._replace(net=with_steps(one.net, transfers.get(one.season, ())))) for one in periods]
    plans = [_restorations(one, outages, spec.max_operations if spec else 0) for one in yards]
    if len(used := _members_in_use(yards, plans)) < len(area.members):
        area = replace(area, members=[area.members[number] for number in used])
        yards = [yard(area, area.narrowed(one.period, used)) for one in yards]
    return _case(case, yards, plans, spec.repair_hours if spec else 0)


def _restorations(yard: Yard, outages: list[Element], most_operations: int) -> list[_Restoration]:
    trial, found = Trial(yard), [_Restoration(None)]
    for board in map(yard.board, outages):
        plan, proven = best_plan([trial], [board], most_operations)
        found.append(_Restoration(board.outage, board.steps(plan), proven))
    return found


def _members_in_use(yards: list[Yard], plans: list[list[_Restoration]]) -> list[int]:
    used = {0}
    for yard, own in zip(yards, plans, strict=True):
        for supply in (supply for plan in own for supply in plan.supplies(yard)):
            before = np.isin(yard.area.buses, yard.period.networks[supply.source].buses.label)
            if supply.change.operated or supply.buses != before.tobytes():
                used.add(supply.source)
    return sorted(used)


def _case(given: Case, yards: list[Yard], plans: list[list[_Restoration]], repair_hours: int) -> Case:
    area = yards[0].area
    pieces = [
        [list(map(yard.piece, plan.supplies(yard))) for plan in own] for yard, own in zip(yards, plans, strict=True)
    ]
    every = list(dict.fromkeys(piece.network for period in pieces for state in period for piece in state))
    variants = []
    for yard, own, by_state in zip(yards, plans, pieces, strict=True):
        frame = Frame.of(yards[0].period.networks, [piece.network for piece in by_state[0]], every)
        served, states = [sum(map(yard.supplied, state)) for state in by_state], []
        for plan, (first, *others), share in zip(own, by_state, served, strict=True):
            watched = [first, *(piece for piece in others if piece.is_rated)]
            idle = [] if plan.outage else [piece for piece in others if not piece.is_rated]
            lost = np.where((area.demand.table == "load") & (served[0] - share > 1e-9), served[0] - share, 0.0)
            outage = label(plan.outage) if plan.outage else ""
            states.append(State(frame, (*watched, *idle), len(watched), lost, outage, plan.steps, plan.proven))
        network = SecuredNetwork(tuple(states), yard.period.hours, repair_hours, len(given.demand.label))
        node = frame.buses.node[np.searchsorted(frame.buses.label, area.buses[area.element_bus])]
        variants.append(
            Variant(yard.period.name, yard.period.hours, Rewiring(network, node, partial(copy.copy, yard.period.net)))
        )
    theirs = np.array([area.demand.p_mw, area.demand.q_mvar])[:, len(given.demand.label) :]
    nameplate = None if given.nameplate is None else np.hstack([given.nameplate, theirs])
    case = replace(given, demand=area.demand, nameplate=nameplate).varied(variants[0])
    seasons = tuple(variants) if given.seasons or len(variants) > 1 else ()
    return replace(case, foreign=foreign_names(area.whole, case.network), seasons=seasons)
