"""Opt3 against Clarabel on the whole model, and a whole feeder against the paper's way."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import lmv
from benchmarks import cases, papers_way
from benchmarks.measuring import Row, faster, require_same, timed
from models.network.balanced.engines.conic_model import ConicModel
from models.network.balanced.engines.native import NativeEngine
from models.network.balanced.model import BalancedPoint, pooled
from models.network.balanced.power_flow import power_flow
from models.network.balanced.procurement import Hour, Procurement, Solve, procure
from models.network.costs import objective
from models.network.interface import Offer
from tasks.stages.mcc import capital_costs
from tasks.stages.price import root_price
from tasks.stages.scan import rescanned
from tasks.stages.value.what_if import with_mcc
from tasks.study.offers import scenario_offer

SAMPLED_HOURS = 12
SCENARIOS = {"DER of any size": {}, "10 kW a node": {"max_kw": 10, "max_kvar": 10}}


def _procure_all(solve: Solve, hours: list[Hour], offer: Offer) -> list[Procurement]:
    return [procure(solve, hour, offer) for hour in hours]


def _objective(hour: Hour, bought: Procurement) -> float:
    return objective(*hour.dispatch_prices(), bought.der, BalancedPoint.of(bought.flows))


def against_the_full_model() -> Iterator[Row]:
    for nodes in (1000, 3000):
        net, settings = cases.feeder(nodes)
        ingested = cases.ingested(net, settings | {"scenarios": SCENARIOS})
        scanned = rescanned(ingested)
        context, feeder = with_mcc(scanned, capital_costs(scanned)), cases.balanced(ingested)
        loading = context.result("scan").max_loading_percent.to_numpy()[context.hours_of_need]
        chosen = context.hours_of_need[np.argsort(loading)[np.linspace(0, len(loading) - 1, SAMPLED_HOURS).astype(int)]]
        demand, price = np.array(context.case.demand.at(chosen, feeder.size)), root_price(context, chosen)
        engine = NativeEngine(feeder)
        flows, lmvs = power_flow(feeder, *demand), engine.prices(demand[0], demand[1], price, context.penalties)
        hours = [
            Hour(demand[..., h], flows.hour(h), price[:, h], lmvs.lmv[..., h], context.penalties)
            for h in range(len(chosen))
        ]
        for name, scenario in context.settings.scenarios.items():
            offer, _ = pooled(feeder, scenario_offer(context.case, name, scenario))
            (ours_s, ours), (theirs_s, theirs) = (
                timed(partial(_procure_all, solve, hours, offer), 2)
                for solve in (
                    engine.dispatch,
                    lambda problem: ConicModel(problem.before.feeder, problem).solve(),
                )
            )
            objectives, their_objectives = [list(map(_objective, hours, side)) for side in (ours, theirs)]
            require_same("Objectives", objectives, their_objectives, rtol=1e-3)
            require_same("Overloads left", [one.unrelieved_a.max() for one in (*ours, *theirs)], 0.0)
            work = f"An hour of Opt3, {nodes:,} nodes, {name}"
            yield faster(work, "Clarabel on the full model", ours_s / len(hours), theirs_s / len(hours), 3)


def against_the_papers_way() -> Iterator[Row]:
    net, settings = cases.feeder(88)
    ours_s, ours = timed(lambda: lmv.evaluate(net, until="value", **settings))
    assert ours.mcc and ours.lmv and ours.procurement
    context = cases.ingested(net, settings)
    feeder, every = cases.balanced(context), np.arange(len(context.case.time))
    price = root_price(context, every).T
    price[price[:, 0] <= 0] = 1.0, 0.05  # the relaxation is not exact at these prices
    per_a = (0.15 * ours.mcc.allocated_cost / ours.mcc.added_ampacity_a).to_series()
    theirs_s, (overload_a, lmvs, costs) = timed(
        partial(
            papers_way.study,
            feeder,
            np.array(context.case.demand.at(every, feeder.size)).transpose(2, 0, 1),
            price,
            per_a.reindex(feeder.branches.label, fill_value=0.0).to_numpy(),
            [
                pooled(feeder, scenario_offer(context.case, *one))[0].capacity
                for one in context.settings.scenarios.items()
            ],
        ),
        1,
    )
    require_same("Overloads", ours.scan.overload_a, overload_a, atol=0.01)
    require_same("LMVs", ours.lmv.p_lmv, lmvs[:, 0, feeder.buses.node], rtol=1e-3)
    require_same("DER costs", (ours.procurement.p_cost + ours.procurement.q_cost).sum("time"), costs, rtol=1e-3)
    yield faster("Feeder 1, every stage in memory", "one SOCP for each hour and step", ours_s, theirs_s, 150)
