"""Planned switching through ties to other feeders, for an overload that switching within the feeder leaves."""

import numpy as np

from models.arrays import FloatArray
from models.network.demand import hour_blocks
from models.outages.restoration import Plan
from models.outages.state import Step
from tasks.inputs.catalog.wires import Reconfiguration
from tasks.study.figures import InputFigures, SwitchedTotals
from tasks.study.outages.search import Trial, best_plan
from tasks.study.outages.yard import Yard
from tasks.study.seasons import WHOLE_YEAR


def planned_transfers(
    yards: list[Yard], spec: Reconfiguration, figures: InputFigures
) -> tuple[dict[str, tuple[Step, ...]], InputFigures]:
    """The steps by the feeder's season, and the figures with what they do."""
    groups: dict[str, list[Yard]] = {}
    for yard in yards:
        groups.setdefault(yard.period.season if spec.by == "season" else WHOLE_YEAR, []).append(yard)
    steps, done = dict[str, tuple[Step, ...]](), dict(figures.reconfiguration)
    for name, own in groups.items():
        boards = [yard.board(None) for yard in own]
        alike = all(board.switches == boards[0].switches for board in boards)  # unless a neighbour switches by season
        if not (alike and done[name].after.hours_overloaded):
            continue
        plan, _ = best_plan(list(map(Trial, own)), boards, spec.max_operations)
        if not plan:
            continue
        taken = boards[0].steps(plan)
        steps |= dict.fromkeys((yard.period.season for yard in own), taken)
        operated = set(done[name].open + done[name].close) ^ {step.device for step in taken}
        closed = set(done[name].close) | {step.device for step in taken if step.close}
        done[name] = done[name].model_copy(
            update={
                "open": sorted(operated - closed),
                "close": sorted(operated & closed),
                "found_by": done[name].found_by.replace(", proven by trying all", "") + ", then ties to other feeders",
                "after": _totals(own, plan),
            }
        )
    return steps, figures.model_copy(update={"reconfiguration": done})


def _totals(yards: list[Yard], plan: Plan) -> SwitchedTotals:
    """The losses include those that the neighbours gain."""
    found = []
    for yard in yards:
        after = _hourly(yard, plan)
        amps = after[:, 0].max(axis=0), after[:, 1].sum(axis=0)
        found.append([*amps, after[:, 2].sum(axis=0) - _hourly(yard, Plan())[1:, 2].sum(axis=0)])
    per_year = np.concatenate([yard.area.members[0].case.per_year[yard.period.hours] for yard in yards])
    worst_a, total_a, loss_mw = np.hstack(found)
    return SwitchedTotals(
        hours_overloaded=(worst_a > 0) @ per_year,
        overload_a=worst_a.max(),
        overload_ah=total_a @ per_year,
        losses_mwh=loss_mw @ per_year,
        peak_losses_kw=1e3 * loss_mw.max(),
    )


def _hourly(yard: Yard, plan: Plan) -> FloatArray:
    """By (member, [largest overload, sum of overloads, MW lost], hour of the period)."""
    every, found = np.flatnonzero(yard.period.hours), []
    for piece in map(yard.piece, yard.supplies(yard.board(None), plan)):
        demand, blocks = piece.share_of(yard.area.demand), []
        drawn = demand.total()[0]
        for hours in hour_blocks(every, piece.network.size):
            point = piece.network.operate(demand, hours)
            over = point.overload_a
            blocks.append([over.max(axis=0, initial=0.0), over.sum(axis=0), point.imported[0] - drawn[hours]])
        found.append(np.hstack(blocks))
    return np.nan_to_num(found)
