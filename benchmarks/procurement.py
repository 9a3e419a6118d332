"""Opt3 against Clarabel on the whole model, and a whole feeder against the paper's way."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import lmv
from benchmarks import cases, papers_way
from benchmarks.measuring import Row, faster, require_same, timed
from models.network.balanced.dispatch import Dispatch, DispatchProblem
from models.network.balanced.engines.conic_model import ConicModel
from models.network.balanced.engines.native import NativeEngine
from models.network.balanced.procurement import pooled
from models.network.costs import dispatch_prices, objective
from models.network.interface import PricedHours, Purchase
from tasks.stages.mcc import capital_costs
from tasks.stages.price import root_price
from tasks.stages.scan import rescanned
from tasks.stages.value.what_if import with_mcc
from tasks.study.context import Context
from tasks.study.offers import scenario_offer

SAMPLED_HOURS = 12
SCENARIOS = {"DER of any size": {}, "10 kW a node": {"max_kw": 10, "max_kvar": 10}}


class _FullModel(NativeEngine):
    def dispatch(self, problem: DispatchProblem) -> Dispatch | None:
        return ConicModel(problem).solve()


def _objective(context: Context, hour: PricedHours, bought: Purchase | None) -> float:
    assert bought and not bought.unrelieved_a.any(), "An overload is left, so no time is given."
    network, demand, root_pu = context.network, context.case.demand, np.array([bought.root_voltage_pu])
    prices = dispatch_prices(
        network.operate(demand, hour.hours), hour.root_price[:, 0], hour.lmv[..., 0], hour.penalties
    )
    return objective(*prices, bought.der, network.operate(demand, hour.hours, bought.der[..., None], root_pu))


def against_the_full_model() -> Iterator[Row]:
    for nodes in (1000, 3000):
        net, settings = cases.feeder(nodes)
        ingested = cases.ingested(net, settings | {"scenarios": SCENARIOS})
        scanned = rescanned(ingested)
        context = with_mcc(scanned, capital_costs(scanned))
        loading = context.result("scan").max_loading_percent.to_numpy()[context.hours_of_need]
        chosen = context.hours_of_need[np.argsort(loading)[np.linspace(0, len(loading) - 1, SAMPLED_HOURS).astype(int)]]
        price, engines = (
            root_price(context, chosen),
            [kind(context.network, context.case.demand) for kind in (NativeEngine, _FullModel)],
        )
        priced = PricedHours(chosen, price, engines[0].prices(chosen, price, context.penalties).lmv, context.penalties)
        for name, scenario in context.settings.scenarios.items():
            offer = scenario_offer(context.case, name, scenario)
            (ours_s, ours), (theirs_s, theirs) = (timed(partial(each.procure, priced, offer), 2) for each in engines)
            objectives = (
                [_objective(context, priced.only(np.array([h])), side[h]) for h in side] for side in (ours, theirs)
            )
            require_same("Objectives", next(objectives), next(objectives), rtol=1e-3)
            work = f"An hour of Opt3, {nodes:,} nodes, {name}"
            yield faster(work, "Clarabel on the full model", ours_s / len(chosen), theirs_s / len(chosen), 3)


def against_the_papers_way() -> Iterator[Row]:
    net, settings = cases.feeder(88)
    settings["root_voltage"] = "highest"  # as in the paper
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
