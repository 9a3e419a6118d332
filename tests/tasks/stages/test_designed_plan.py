"""The plan on designed wires, against every set of parts in pandapower. All inputs are synthetic."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import lmv
from tests.support.decisions import answer, row_of_lines
from tests.support.studies import hourly

RECC = 0.07 / 1.07 / (1 - 1.07**-40)
LARGE = {"kind": "line", "name": "large", "ampacity_a": 600, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.4}
pytestmark = pytest.mark.filterwarnings("ignore::lmv.LmvWarning")


def long_feeder():
    """Its first line overloads, and its far end is low until all three are rebuilt."""
    net = row_of_lines([230, 300, 300], [1.5, 1.5, 2.2], ohm=1.5)
    net.ext_grid.vm_pu = 1.02
    net.line.length_km, net.line.r_ohm_per_km, net.line.x_ohm_per_km = 3.0, 0.8, 0.45
    return net


def planned(price, until="decide", **settings):
    return lmv.evaluate(
        long_feeder(),
        hourly(0.5, 1.0),
        40.0,
        root_voltage=1.02,
        equipment=pd.DataFrame([LARGE | {"cost_per_km": 300_000}]),
        bids=[{"name": "engine", "node": 3, "kw": 5000, "per_kw_year": price}],
        finance={"discount_rate": 0.07},
        until=until,
        **settings,
    )


def excess(rebuilt, kw, scale=1.0):
    net = copy.deepcopy(long_feeder())
    net.line.loc[rebuilt, ["max_i_ka", "r_ohm_per_km", "x_ohm_per_km"]] = 0.6, 0.2, 0.4
    net.load.p_mw *= scale
    pp.create_sgen(net, 3, kw / 1e3)
    pp.runpp(net, numba=False)
    return max(net.res_line.loading_percent.max() / 100 - 1, 0.95 - net.res_bus.vm_pu.min())


@pytest.fixture(scope="module")
def least_kw():
    """By set of rebuilt lines."""
    sets = product([False, True], repeat=3)
    return {
        each: 0.0
        if excess(list(each), 0) <= 0
        else brentq(lambda kw, each=each: excess(list(each), kw), 0, 4000, xtol=0.1)
        for each in sets
    }


@pytest.mark.parametrize("price", [20, 65, 90, 150, 1000])
def test_the_plan_is_the_cheapest_mix_of_true_impedances_and_der(least_kw, price):
    result = planned(price)
    decision = result.decision.isel(scenario=0, year=0)
    assert decision.sizes["part"] == 3
    best = min(9e5 * RECC * sum(rebuilt) + price * kw for rebuilt, kw in least_kw.items())
    assert decision.present_cost.item() == pytest.approx(best, rel=0.01)
    assert decision.lower_bound.item() <= best * (1 + 1e-3)
    built = result.design.asset.to_numpy()[decision.built.to_numpy() > 0]
    assert excess([f"line:{k}" in built for k in range(3)], decision.accepted_kw.item()) < 1e-6
    assert answer(result)["verdict"].startswith("Wires are cheaper." if price == 1000 else "DER is cheaper.")


def test_every_year_of_a_plan_holds_in_its_own_network():
    result = planned(90, horizon={"years": 4, "growth": 0.03}, load={"scale": 0.9})
    decision = result.decision.isel(scenario=0)
    assert answer(result)["verdict"].startswith("DER is cheaper.")
    for year, (built, kw) in enumerate(
        zip(decision.built.to_numpy() > 0, decision.accepted_kw.to_numpy(), strict=True)
    ):
        rebuilt = np.isin([f"line:{k}" for k in range(3)], result.design.asset.to_numpy()[built])
        assert excess(rebuilt, kw.item(), 0.9 * 1.03**year) < 1e-6


def test_sensitivity_designs_the_wires_again_for_another_load():
    moved = planned(1000, load={"scale": 0.98}, until="sensitivity").sensitivity.sel(input="load").squeeze()
    fewer = planned(1000, load={"scale": 0.98 * 0.95}).decision
    assert moved.wires_present_cost[0].item() == pytest.approx(fewer.wires_present_cost.item())
    assert moved.wires_present_cost[0] < moved.wires_present_cost[1]
    assert moved.net_benefit.to_numpy() == pytest.approx(0)
