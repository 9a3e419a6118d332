"""The stage `decide`: the verdict, the years and the sizes."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import lmv
from tests.support import networks
from tests.support.decisions import (
    CLOCK,
    FINANCE,
    FLAT,
    HOT,
    PEAKY,
    answer,
    carried_kw,
    decide,
    least_battery,
    loading,
    one_line,
    row_of_lines,
)
from tests.support.studies import hourly, said
from tests.support.substations import switched, two_banks

DAY = PEAKY[:24]
TEN_YEARS = {"years": 10, "growth": 0.04, "discount_rate": 0.07}


def generator(per_kw_year, **more):
    return {
        "engine": {
            "kind": "pv",
            "profile": hourly(*np.ones(24)),
            "reactive": False,
            "cost": {"per_kw_year": per_kw_year},
            **more,
        }
    }


def test_without_costs_it_gives_the_firm_kw_and_the_price_below_which_der_wins():
    result = decide(one_line(6), DAY)
    firm_kw = 6000 - carried_kw()
    assert float(result.decision.firm_kw[0, 0]) == pytest.approx(firm_kw, rel=1e-4)
    assert answer(result)["break_even_per_kw_year"] == pytest.approx(75_000 / firm_kw, rel=1e-4)
    assert answer(result)["verdict"] == f"DER wins below {75_000 / firm_kw:.0f} $/kW-year."
    assert answer(result).get("net_benefit") is None


@pytest.mark.parametrize(("factor", "verdict"), [(0.99, "DER is cheaper."), (1.01, "Wires are cheaper.")])
def test_the_verdict_turns_at_that_price(factor, verdict):
    found = answer(decide(one_line(6), DAY, resources=generator(factor * 75_000 / (6000 - carried_kw()))))
    assert found["verdict"] == verdict
    assert found["real_der_cost"] == pytest.approx(factor * 75_000, rel=1e-4)
    assert found["net_benefit"] == pytest.approx(750 * (factor < 1), abs=10)


@pytest.mark.parametrize(("shape", "mw"), [(HOT, 6.0), (HOT, 6.4), (FLAT, 5.5)])
def test_a_battery_is_as_large_as_its_recharging_makes_it(shape, mw):
    battery = {"reactive": False, "cost": {"per_kw_year": 10}}
    result = decide(one_line(mw), shape, resources={"battery": battery})
    if (kw := least_battery(1e3 * mw * shape)) is None:
        assert answer(result)["verdict"] == "DER cannot defer the project: line:0 would stay overloaded."
        assert "recharging" in answer(result)["ends_because"]
    else:
        assert float(result.decision.size_kw.sum()) == pytest.approx(kw, rel=2e-3)
        assert float(result.decision.size_kwh.sum()) == pytest.approx(4 * kw, rel=2e-3)


def test_every_engine_sizes_a_battery_alike(engine):
    battery = {"reactive": False, "cost": {"per_kw_year": 10}}
    stored = decide(one_line(6), DAY, resources={"battery": battery}, engine=engine).decision
    assert float(stored.size_kw.sum()) == pytest.approx(least_battery(6000 * DAY), rel=2e-3)


@pytest.mark.parametrize("mvar", [3.0, -3.0])
def test_an_inverter_gives_or_draws_reactive_power_as_the_flow_lags_or_leads(engine, mvar):
    net = one_line(4.5)
    net.load.q_mvar = mvar
    pv = {"profile": hourly(*np.full(24, 0.3)), "cost": {"per_kw_year": 10}}
    stored = decide(net, DAY, resources={"pv": pv}, engine=engine).decision

    def over(kw):
        net.load.q_mvar = mvar - np.sign(mvar) * kw / 1e3 * (1 - 0.3**2) ** 0.5
        return loading(net, {1: 0.3 * kw}) - 1

    assert float(stored.size_kw.sum()) == pytest.approx(brentq(over, 0, 3000), rel=3e-3)


def test_battery_sizes_are_those_of_storagevet(reference_data):
    load = pd.read_csv(reference_data / "reference/deferral/load.csv", index_col=0, parse_dates=True).load_kw
    net = row_of_lines([11_700 / (3**0.5 * 12.47)], [load.max() / 1e3], ohm=1e-6)
    cost = {"per_kw": 100, "per_kwh": 100, "life_years": 15}
    battery = {"hours": [0.5, 12], "efficiency": 0.85, "reactive": False, "cost": cost}
    horizon = {"years": 8, "growth": 0.02, "discount_rate": 0.07}
    found = lmv.evaluate(
        net, load, 40, {"cost": 1e8}, "decide", root_voltage=1.0, horizon=horizon, resources={"battery": battery}
    )
    sizes = found.decision.sel(year=[2018, 2020, 2023, 2024]).sum(["scenario", "resource", "node"])
    np.testing.assert_allclose(sizes.size_kw, [187.8, 668.1, 1425.1, 1687.6], rtol=1e-3)
    np.testing.assert_allclose(sizes.size_kwh, [301.3, 1871.2, 6346.3, 8398.1], rtol=1e-3)


def test_capital_is_paid_in_full_and_owned_sizes_never_fall():
    cost = {"per_kw": 300, "per_kwh": 50, "fixed": 20_000, "life_years": 15, "credit": 0.3, "per_kw_year": 20}
    battery = {"hours": [1, 12], "reactive": False, "cost": cost, "market_value_per_kw_year": 5}
    horizon = {"years": 3, "growth": -0.02, "discount_rate": 0.07}
    settings = {"resources": {"battery": battery}, "finance": FINANCE, "horizon": horizon}
    stored = decide(one_line(5.6), DAY, project={"cost": 5e6}, **settings).decision
    over = np.maximum(5600 * DAY - carried_kw(), 0)
    np.testing.assert_allclose(stored.size_kw.sum(["scenario", "resource", "node"]), over.max(), rtol=1e-3)
    np.testing.assert_allclose(stored.size_kwh.sum(["scenario", "resource", "node"]), over.sum(), rtol=1e-3)
    q = 1.025 / 1.07
    yearly = (300 * over.max() + 50 * over.sum() + 20_000) * 0.7 * (1 - q) / (1 - q**15) + 15 * over.max()
    np.testing.assert_allclose(stored.real_der_cost[0], yearly * 1.025 ** np.arange(3), rtol=1e-3)
    assert float(stored.present_cost[0]) == pytest.approx(yearly * (1 - q**15) / (1 - q), rel=1e-3)


def test_free_der_saves_what_the_cash_flows_say():
    q, horizon = 1.025 / 1.07, {"years": 15, "growth": 0, "discount_rate": 0.07}

    def wires_from(year):
        return sum(7e5 * q ** (year + 40 * k) for k in range(50)) + sum(7500 * q**t for t in range(year, 2000))

    result = decide(one_line(5.3), DAY, resources=generator(0), finance=FINANCE, horizon=horizon)
    assert answer(result)["net_benefit"] == pytest.approx(wires_from(0) - wires_from(15))
    assert answer(result)["deferral_years"] == 15
    assert result.mcc.attrs["annual_wires_cost"] == 75_000


def test_deferral_lasts_while_the_growing_der_costs_less_than_it_is_worth():
    result = decide(one_line(5.3), DAY, resources=generator(60), horizon=TEN_YEARS)
    saving = 75_000 - 60 * (5300 * 1.04 ** np.arange(10) - carried_kw())
    assert answer(result)["deferral_years"] == (saving > 0).sum() == 5
    assert answer(result)["net_benefit"] == pytest.approx((saving / 1.07 ** np.arange(10))[:5].sum(), rel=1e-4)


def test_a_listed_upgrade_that_would_be_too_small_is_named_and_blocks_nothing():
    project = {"upgrades": [{"branch": "line:0", "cost": 5e5, "added_ampacity_a": 50}]}
    result = decide(one_line(5.3), DAY, project=project, resources=generator(1), horizon=TEN_YEARS)
    year = int(result.value.year[np.argmax(result.value.year_overload_a.values > 50)])
    assert year == 2025 and answer(result)["status"] == "needs cost" and answer(result)["deferral_years"] == 10
    assert answer(result)["verdict"].endswith("Needs a larger project: the upgrade of line:0 is too small from 2025.")


def test_the_decision_does_not_jump_when_the_trunk_just_overloads():
    trunk_a = 999 * loading(row_of_lines([999, 999], [3, 2.8]), {})
    results = [
        decide(row_of_lines([trunk_a + margin, 100], [3, 2.8]), DAY, resources=generator(50))
        for margin in (0.02, -0.02)
    ]
    assert results[1].procurement.p_cost.sum() > 2 * results[0].procurement.p_cost.sum()
    assert answer(results[1])["verdict"] == answer(results[0])["verdict"]
    for key in ("firm_kw", "real_der_cost", "net_benefit", "break_even_per_kw_year"):
        assert answer(results[1])[key] == pytest.approx(answer(results[0])[key], rel=1e-4)


def test_demand_response_sheds_only_its_share_of_each_bus():
    net, evening = row_of_lines([230, 400, 400], [2.5, 3, 0]), np.where(CLOCK[:24] == 18, 1, 0.5)
    shed = {"cost": {"per_kw_year": 60, "per_mwh": 1000}, "max_share": 0.12}
    stored = decide(net, evening, resources={"demand_response": shed}).decision
    kw = stored.size_kw.values[0, 0, 0]
    assert kw[[0, 2, 3]] == pytest.approx([0, 360, 0], abs=0.01)
    assert loading(net, {1: kw[1], 2: kw[2]}) == pytest.approx(1, abs=1e-5)
    assert float(stored.real_der_cost[0, 0]) == pytest.approx(61 * kw.sum(), rel=1e-4)
    short = decide(net, evening, resources={"demand_response": shed | {"max_share": 0.05}})
    assert answer(short)["verdict"].startswith("DER cannot defer")


def test_a_capital_cost_needs_a_discount_rate():
    with pytest.raises(lmv.LmvError, match="no discount rate"):
        decide(one_line(6), DAY, resources={"battery": {"cost": {"per_kw": 900}}})


def test_what_earns_more_than_it_costs_is_free_and_no_better():
    result = decide(one_line(6), DAY, resources=generator(10, market_value_per_kw_year=50))
    assert answer(result)["net_benefit"] == pytest.approx(75_000)
    assert float(result.decision.size_kw.sum()) == pytest.approx(6000 - carried_kw(), rel=1e-3)
    assert said(result, "earns more")


@settings(max_examples=4)
@given(st.floats(1e5, 2e6), st.floats(0.2, 3), st.floats(1, 3), st.floats(0.3, 1), st.floats(5.2, 6))
def test_a_dearer_project_or_cheaper_der_never_turns_the_verdict_towards_wires(cost, price, dearer, cheaper, mw):
    def outcome(cost, price):
        resources = {
            "battery": {"hours": [2, 8], "cost": {"per_kw": 300 * price, "per_kwh": 100 * price, "fixed": 5e4 * price}},
            "demand_response": {"max_share": 0.1, "cost": {"per_kw_year": 60 * price, "per_mwh": 1000 * price}},
        }
        net, horizon = row_of_lines([230, 400], [mw / 2, mw / 2]), TEN_YEARS | {"years": 2}
        return answer(decide(net, DAY, project={"cost": cost}, resources=resources, finance=FINANCE, horizon=horizon))

    base = outcome(cost, price)
    for better in (outcome(cost * dearer, price), outcome(cost, price * cheaper)):
        assert better["net_benefit"] >= base["net_benefit"] * (1 - 1e-3)
        assert better["verdict"].startswith("DER is cheaper.") or base["verdict"].startswith("Wires are cheaper.")


@pytest.mark.parametrize("repair_hours", [2, 24])
def test_a_battery_that_is_held_ready_for_an_outage_lasts_the_repair(repair_hours):
    load = np.where((CLOCK[:48] >= 12) & (CLOCK[:48] < 18), 1.0, 0.3)
    battery = {"hours": [0.5, 12], "reactive": False, "nodes": [4], "cost": {"per_kw": 100, "per_kwh": 100}}
    outages = {"outages": ["trafo:0"], "emergency": 1.0, "switches": [0], "repair_hours": repair_hours}
    found = decide(
        two_banks(),
        load,
        resources={"battery": battery},
        contingencies=outages,
        finance=FINANCE,
        project={"cost_by_asset": {"trafo:1": 5e7}},
    )
    kw = float(found.decision.size_kw.sum())
    assert float(found.decision.size_kwh.sum()) == pytest.approx(min(repair_hours, 6) * kw, rel=1e-3)
    net = switched(two_banks(), "trafo:0", ["switch:0"])
    net.ext_grid["vm_pu"] = 1.0
    pp.create_sgen(net, 4, kw / 1e3)
    pp.runpp(net, numba=False)
    assert net.res_trafo.loading_percent.max() == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize("room", [np.inf, 1.002, 0.99])
def test_many_needs_on_days_of_their_own_each_get_their_least_battery(room):
    """With 1% too little room for the largest, its line is built."""
    net, laterals = one_line(6), range(1, 9)
    for bus in laterals[1:]:
        networks.line(net, 0, pp.create_bus(net, 12.47), 0.1, 0.1, 230)
        pp.create_load(net, bus, 6 + bus / 10)
    net.load["type"] = [f"day {bus}" for bus in laterals]
    shapes = {
        kind: np.concatenate([DAY * (1 if day == k else 0.6) for day in range(8)])
        for k, kind in enumerate(net.load.type)
    }
    battery = {"hours": 4, "efficiency": 0.88, "reactive": False, "cost": {"per_kw_year": 5}}
    expected = [least_battery(1e3 * mw * shapes[kind]) for mw, kind in zip(net.load.p_mw, net.load.type, strict=True)]
    battery |= {"max_kw": room * max(expected)} if np.isfinite(room) else {}
    classes = {kind: hourly(*shape) for kind, shape in shapes.items()}
    with pytest.warns(lmv.LmvWarning, match="less than a year"):
        settings = {"load": {"classes": classes}, "resources": {"battery": battery}, "root_voltage": 1.0}
        result = lmv.evaluate(net, None, 40.0, {"cost": 5e5}, "decide", **settings)
    sizes = result.decision.size_kw.squeeze().sel(node=list(laterals)).values
    assert sizes == pytest.approx([*expected[:-1], expected[-1] * (room > 1)], rel=1e-3)
    assert result.decision.built.squeeze().to_series()[lambda built: built > 0].index.tolist() == ["line:7"] * (
        room < 1
    )


@pytest.mark.parametrize(("shared_ohm", "clears"), [(0.1, True), (3.0, False)])
def test_an_overvoltage_elsewhere_bars_only_der_that_would_really_raise_it(shared_ohm, clears):
    net = row_of_lines([2000, 230], [0, 5.5])
    net.line.loc[0, ["r_ohm_per_km", "x_ohm_per_km"]] = shared_ohm, 0.1
    networks.line(net, 1, sunny := pp.create_bus(net, 12.47), 2.0, 0.1, 2000)
    pp.create_sgen(net, sunny, 6.0)
    result = decide(net, scenarios={"at the load": {"nodes": [2]}}, generation={"shape": "constant"})
    assert float(result.scan.max_voltage_pu.max()) > 1.05
    assert np.isfinite(float(result.decision.firm_kw[0, 0])) == clears
