"""On seeded small feeders, the lower bound and the plan lie on either side of a plain program's optimum."""

import os

import numpy as np
import pandapower as pp
import pytest

import lmv
from models.optimisation.investment import CompiledInvestment
from models.optimisation.search import PlanSearch
from models.optimisation.separate import all_needs, price_shares
from models.optimisation.sites import Pools
from tasks.inputs.network.empty import empty_network
from tasks.stages.decide.planner import ScenarioPlanner
from tasks.stages.decide.years import Years
from tasks.stages.in_memory import build_context
from tests.support import networks
from tests.support.decisions import PEAKY, row_of_lines
from tests.support.opendss import BASES, CODES, written
from tests.support.plain_plan import least_present_cost
from tests.support.studies import hourly
from tests.support.substations import two_banks

RATE, LIFE, BUSES = 0.07, 15, 10
SEEDS = range(*map(int, os.environ.get("LMV_SEEDS", "0:2").split(":")))
pytestmark = pytest.mark.filterwarnings("ignore::lmv.LmvWarning")


def balanced(rng, folder):
    net = empty_network()
    pp.create_buses(net, BUSES + 1, 12.47)
    pp.create_ext_grid(net, 0)
    for bus in range(1, BUSES + 1):
        networks.line(
            net, int(rng.integers(max(bus - 3, 1), bus)) if bus > 1 else 0, bus, *rng.uniform(0.1, 0.6, 2), 900
        )
        pp.create_load(net, bus, mw := rng.uniform(0.2, 0.8), mw * rng.uniform(0.1, 0.4))
    return net, {}


def with_small_sites(rng, folder):
    return balanced(rng, folder)[0], {"scenarios": {"small": {"max_kw": 90}}}


def by_phase(rng, folder):
    text = CODES
    for bus in range(1, BUSES + 1):
        parent = f"n{rng.integers(max(bus - 3, 1), bus)}" if bus > 1 else "sub"
        km, kw = rng.uniform(0.2, 1), rng.uniform(300, 700)
        text += f"New Line.l{bus} bus1={parent} bus2=n{bus} linecode=oh3 length={km} units=km normamps=900\n"
        text += f"New Load.n{bus} bus1=n{bus}.{bus % 3 + 1} phases=1 kv=7.2 kw={kw} pf=0.95 vminpu=0.7\n"
    return written(folder, text + BASES), {}


def with_outages(rng, folder):
    """Energy that is only held ready is counted otherwise, so here it is free and a repair lasts all days."""
    outages = {"outages": ["trafo:0"], "emergency": 1.0, "switches": [0], "repair_hours": 72}
    return two_banks(mw=rng.uniform(2.3, 3.2, 4)), {"contingencies": outages}


def study(kind, seed, folder):
    rng = np.random.default_rng(seed)
    net, settings = kind(rng, folder)
    shape = hourly(*np.outer(rng.uniform(0.93, 1, 3), PEAKY[:24]).ravel())
    settings |= {"load": {"shape": shape}, "price": 40.0, "voltage_pu": (0.6, 1.4)}
    peak = lmv.evaluate(net, until="scan", **settings).scan.peak_current_a.to_series()
    tight = ["trafo:1"] if kind is with_outages else [peak.index[0], peak.index[rng.integers(2, 6)]]
    settings |= {"ampacity_a": {k: peak[k] * rng.uniform(0.9, 0.98) for k in tight}} if len(tight) > 1 else {}
    cost = {
        "per_kw": rng.uniform(200, 700),
        "fixed": rng.choice([0, 2e4]) * (kind is not with_small_sites),
        "life_years": LIFE,
    }
    sheds = {
        "max_share": rng.uniform(0.04, 0.12),
        "max_events": 3 if kind is with_outages else 2,
        "max_event_hours": 24,
    }
    sheds["cost"] = {"per_kw_year": rng.uniform(40, 120), "per_mwh": 0 if kind is with_outages else 2000}
    return net, settings | {
        "project": {"cost_by_asset": {k: rng.uniform(3e5, 2e6) * (8 if kind is with_outages else 1) for k in tight}},
        "horizon": {"years": 3, "growth": 0.025, "discount_rate": RATE},
        "resources": {"battery": {"hours": 3, "reactive": False, "cost": cost}, "demand_response": sheds},
    }


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [balanced, with_small_sites, by_phase, with_outages])
def test_the_bound_never_passes_the_optimum_and_the_plan_is_within_the_gap(kind, seed, tmp_path):
    net, settings = study(kind, seed, tmp_path)
    stored, context = lmv.evaluate(net, until="decide", **settings).decision.squeeze(), build_context(net, settings, {})
    cost, sheds = settings["resources"]["battery"]["cost"], settings["resources"]["demand_response"]
    wires = [0.15 * settings["project"]["cost_by_asset"].get(label, 0.0) for label in context.network.branches.label]
    least = least_present_cost(
        [context.case.varied(year.variant) for year in context.years],
        np.array(wires),
        0.09 if kind is with_small_sites else 20.0,
        1 / (1 + RATE),
        {"hours": 3, "efficiency": 0.88, "per_mw": 1e3 * cost["per_kw"], "per_site": cost["fixed"]},
        {"share": sheds["max_share"], "events": sheds["max_events"], "per_mw": 1e3 * sheds["cost"]["per_kw_year"]}
        | {"per_mwh": sheds["cost"]["per_mwh"]},
    )
    assert stored.lower_bound <= least * (1 + 2e-4) and least <= stored.present_cost * (1 + 2e-4)
    assert stored.gap <= 0.01


@pytest.mark.parametrize("seed", SEEDS)
def test_one_more_bid_or_year_never_lowers_the_net_benefit_by_more_than_the_gap(seed, tmp_path):
    net, settings = study(balanced, seed + 100, tmp_path)
    bids = [{"name": "engine", "node": BUSES, "kw": 150, "per_kw_year": 70, "divisible": False, "term_years": 2}]
    base, *more = (
        lmv.evaluate(net, until="decide", **settings | change).decision.squeeze()
        for change in ({}, {"bids": bids}, {"horizon": settings["horizon"] | {"years": 4}})
    )
    for stored in more:
        assert stored.net_benefit[-1] >= base.net_benefit[-1] - (stored.present_cost - stored.lower_bound) - 1e-3


@pytest.mark.parametrize("site, wins", [(1e3, True), (4e5, False)])
def test_a_large_plan_opens_a_site_with_a_cost_just_where_that_pays(site, wins, tmp_path):
    net, settings = study(balanced, 3, tmp_path)
    settings |= {"horizon": {"years": 10, "growth": 0.004, "discount_rate": RATE}}
    battery = {"battery": {"hours": 3, "cost": {"per_kw": 150, "fixed": site, "life_years": LIFE}}}
    sheds = {"demand_response": {"max_share": 0.3, "cost": {"per_kw_year": 60}}}
    both, *alone = (
        lmv.evaluate(net, until="decide", **settings | {"resources": resources}).decision.squeeze()
        for resources in (battery | sheds, battery, sheds)
    )
    assert both.lower_bound <= min(each.present_cost for each in alone) and both.gap <= 0.01
    assert bool(both.size_kw.sel(resource="battery").any()) == wins


def test_needs_that_share_the_price_of_their_der_have_bounds_that_add_up():
    """DER at the far end relieves both lines, so the sum of what each would cost alone is too much."""
    net = row_of_lines([270, 900, 900, 900, 900, 48], [1, 1, 1, 1, 1, 1.2])
    settings = {"load": {"shape": hourly(*PEAKY[:24])}, "price": 40.0, "project": {"cost": 5e6}}
    settings["resources"] = {"demand_response": {"max_share": 0.3, "max_event_hours": 8, "cost": {"per_kw_year": 60}}}
    result = lmv.evaluate(net, until="decide", **settings)
    years = Years(build_context(net, settings, {"scan": result.scan}))
    problem = ScenarioPlanner(years, "unconstrained").problem([0], years.wires)
    search, groups = PlanSearch(problem, CompiledInvestment), all_needs(problem).apart(by_size=True)
    search.pools = [Pools(problem, group, ~group.buses) for group in groups]
    search.share_prices()
    shared, least = search.bound, result.decision.present_cost.item()
    assert len(groups) == 2 and np.allclose(price_shares(groups)[:, -1], [0.1, 0.9])
    assert least / 2 < shared <= least < search.relax(fine=False).bound
