"""Planned switching through ties to other feeders, for an overload that switching within the feeder leaves."""

import numpy as np

from models.arrays import FloatArray
from models.network.demand import hour_blocks
from models.network.outages.restoration import Plan
from models.network.outages.state import SwitchingStep
from tasks.inputs.catalog.wires import Reconfiguration
from tasks.study.figures import InputFigures, SwitchedTotals
from tasks.study.outages.search import Trial, best_plan
from tasks.study.outages.switching import SwitchingModel
from tasks.study.seasons import WHOLE_YEAR


def planned_transfers(
    models: list[SwitchingModel], spec: Reconfiguration, figures: InputFigures
) -> tuple[dict[str, tuple[SwitchingStep, ...]], InputFigures]:
    """Return the switching steps for each of the feeder's seasons, and the summary updated with their effect."""
    groups: dict[str, list[SwitchingModel]] = {}
    for model in models:
        groups.setdefault(model.period.season if spec.by == "season" else WHOLE_YEAR, []).append(model)
    steps, done = dict[str, tuple[SwitchingStep, ...]](), dict(figures.reconfiguration)
    for name, group in groups.items():
        intact = [model.switch_states(None) for model in group]
        alike = all(states.switches == intact[0].switches for states in intact)  # unless a neighbour switches by season
        if not (alike and done[name].after.hours_overloaded):
            continue
        plan, _ = best_plan(list(map(Trial, group)), intact, spec.max_operations)
        if not plan:
            continue
        taken = intact[0].steps(plan)
        steps |= dict.fromkeys((model.period.season for model in group), taken)
        operated = set(done[name].open + done[name].close) ^ {step.device for step in taken}
        closed = set(done[name].close) | {step.device for step in taken if step.close}
        done[name] = done[name].model_copy(
            update={
                "open": sorted(operated - closed),
                "close": sorted(operated & closed),
                "found_by": done[name].found_by.replace(", proven by trying all", "") + ", then ties to other feeders",
                "after": _totals(group, plan),
            }
        )
    return steps, figures.model_copy(update={"reconfiguration": done})


def _totals(models: list[SwitchingModel], plan: Plan) -> SwitchedTotals:
    """Return a year's overloads and losses under a plan. The losses include those that the neighbours gain."""
    by_period = []
    for model in models:
        after = _hourly(model, plan)
        amps = after[:, 0].max(axis=0), after[:, 1].sum(axis=0)
        by_period.append([*amps, after[:, 2].sum(axis=0) - _hourly(model, Plan())[1:, 2].sum(axis=0)])
    per_year = np.concatenate([model.area.feeders[0].case.per_year[model.period.hours] for model in models])
    worst_a, total_a, loss_mw = np.hstack(by_period)
    return SwitchedTotals(
        hours_overloaded=(worst_a > 0) @ per_year,
        overload_a=worst_a.max(),
        overload_ah=total_a @ per_year,
        losses_mwh=loss_mw @ per_year,
        peak_losses_kw=1e3 * loss_mw.max(),
    )


def _hourly(model: SwitchingModel, plan: Plan) -> FloatArray:
    """Return figures by (feeder, [largest overload, sum of overloads, MW lost], hour of the period)."""
    every, by_feeder = np.flatnonzero(model.period.hours), []
    for island in map(model.island, model.supplies(model.switch_states(None), plan)):
        demand, blocks = island.share_of(model.area.demand), []
        drawn = demand.total()[0]
        for hours in hour_blocks(every, island.network.size):
            point = island.network.operate(demand, hours)
            over = point.overload_a
            blocks.append([over.max(axis=0, initial=0.0), over.sum(axis=0), point.imported[0] - drawn[hours]])
        by_feeder.append(np.hstack(blocks))
    return np.nan_to_num(by_feeder)
