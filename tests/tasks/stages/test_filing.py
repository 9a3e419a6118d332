"""Dependable DER, levelized values, the cash flow and sensitivities. All inputs are synthetic."""

import numpy as np
import pytest

import lmv
from tasks.study.decisions import Finding
from tests.support.decisions import answer, loading, row_of_lines
from tests.support.studies import evaluate, hourly

DAYS = np.tile(np.where((np.arange(24) >= 16) & (np.arange(24) < 20), 1.0, 0.5), 2)
RECC = 0.07 / 1.07 / (1 - 1.07**-40)
ASSET = {"rating_mw": 10, "peak_mw": 11}


def plan(net=ASSET, cost=5e6, until="decide", **settings):
    return evaluate(net, DAYS, project={"cost": cost}, until=until, **{"finance": {"discount_rate": 0.07}} | settings)


def bid(name, kw, price, node="asset", **more):
    return {"name": name, "node": node, "kw": kw, "per_kw_year": price} | more


def test_only_the_available_kw_count_and_all_are_paid_for():
    sheds = {"max_share": 1, "max_events": 400, "availability": 0.8, "cost": {"per_kw_year": 50, "per_mwh": 10}}
    decision = plan(resources={"demand_response": sheds}).decision
    assert decision.size_kw.sum() == pytest.approx(1250, rel=1e-3)
    assert decision.present_cost.item() == pytest.approx(1250 * 50 + 10 * 8, rel=1e-3)
    assert decision.firm_kw.item() == pytest.approx(1000, rel=1e-3)


def test_a_bid_has_its_own_availability_or_its_resources():
    bids = [bid("own", 5000, 50, resource="battery", availability=0.5), bid("listed", 500, 10, resource="battery")]
    accepted = plan(resources={"battery": {"availability": 0.8}}, bids=bids).decision.accepted_kw
    assert accepted.to_numpy().ravel() == pytest.approx([(1000 - 400) / 0.5, 500], rel=1e-3)


def test_a_margin_raises_the_firm_kw_and_the_size():
    decision = plan(bids=[bid("engine", 5000, 50)], margin=0.15).decision
    assert [decision.firm_kw.item(), decision.accepted_kw.item()] == pytest.approx([1150, 1150], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("margin", {"margin": -0.1}),
        ("margin", {"margin": 15}),
        ("availability", {"resources": {"battery": {"availability": 90}}}),
        ("availability", {"bids": [bid("engine", 1, 1, availability=0)]}),
    ],
)
def test_a_share_outside_its_range_is_named(name, settings):
    with pytest.raises(lmv.LmvError, match=name):
        plan(**settings)


def test_equal_bids_share_the_loss_of_one():
    decision = plan(bids=[bid(name, 2000, 50) for name in "abc"], withstand_largest_unit=True).decision
    assert decision.accepted_kw.to_numpy().ravel() == pytest.approx([500] * 3, rel=1e-3)
    assert decision.gap.item() < 1e-3


def test_one_bid_alone_cannot_withstand_its_own_loss():
    result = plan(bids=[bid("engine", 5000, 50)], withstand_largest_unit=True)
    assert answer(result)["verdict"].startswith("DER cannot defer the project")


@pytest.mark.parametrize("buses", [4, 14])
@pytest.mark.parametrize("fixed", [0, 100_000])
def test_a_plan_holds_in_pandapower_with_each_site_out(buses, fixed):
    net = row_of_lines([230] + [400] * (buses - 1), [5.4 / buses] * buses, ohm=0.05)
    battery = {"reactive": False, "cost": {"per_kw": 1000, "fixed": fixed, "life_years": 15}}
    result = plan(net, resources={"battery": battery}, withstand_largest_unit=True, root_voltage=1.0)
    sizes = result.decision.size_kw.squeeze().to_series().loc[lambda kw: kw > 0]
    assert answer(result)["verdict"].startswith("DER is cheaper.") and len(sizes) > 1
    worst = max(loading(net, sizes.drop(bus).to_dict()) for bus in sizes.index)
    assert 0.995 < worst < 1 + 1e-5


def test_value_is_levelized_over_the_years_of_need():
    """20 kW is lacking in the second year, and 521 and 1,047 in the next two."""
    result = plan({"rating_mw": 10, "peak_mw": 10.02 / 1.05}, horizon={"years": 4, "growth": 0.05})
    kw, weight = np.array([20, 521, 1047.05]), 1.07 ** -np.arange(1.0, 4)
    per_kw = 5e6 * RECC * weight.sum() / (kw @ weight)
    assert answer(result)["lnba_per_kw_year"] == pytest.approx(per_kw, rel=2e-3)
    assert answer(result)["lnba_per_mwh"] == pytest.approx(per_kw / (8 / 1e3), rel=2e-3)


def test_the_energy_of_nested_needs_is_counted_once():
    net = row_of_lines([230, 115], [2.7, 2.7], ohm=0.001)
    decision = plan(net, root_voltage=1.0).decision
    assert decision.need_mwh.item() == pytest.approx(decision.firm_kw.item() * 8 / 1e3, rel=5e-3)


def test_the_cash_flow_has_the_capital_in_its_year_and_the_plans_present_values():
    cost = {"per_kw": 500, "per_kwh": 100, "fixed": 1e4, "credit": 0.3, "per_kw_year": 10, "life_years": 15}
    finance, horizon = {"discount_rate": 0.07, "inflation": 0.02}, {"years": 5, "growth": 0.0}
    decision = plan(resources={"battery": {"cost": cost}}, finance=finance, horizon=horizon).decision.isel(scenario=0)
    flow, risen = decision.cash_flow.sel(payer="plan"), 1.02 ** np.arange(15)
    assert flow.sel(payment="DER capital").to_numpy() == pytest.approx([0.7 * 910_000, 0, 0, 0, 0], rel=1e-3)
    assert flow.sel(payment="DER running").to_numpy() == pytest.approx(10_000 * risen[:5], rel=1e-3)
    later = 10_000 * risen[5:] @ 1.07 ** -np.arange(5.0, 15)
    assert decision.owed_after.to_numpy() == pytest.approx([later, 0], rel=1e-3)
    present = (decision.cash_flow * decision.discount_factor).sum(["year", "payment"]) + decision.owed_after
    assert present.to_numpy() == pytest.approx([decision.present_cost.item(), decision.wires_present_cost.item()])


def test_sensitivity_solves_the_plan_again_and_finds_where_the_verdict_turns():
    """Deferral is worth twice the cheap bid's 1,000 kW. The dear one is taken only as the need grows."""
    price = 5e6 * RECC / 2e3
    result = plan(bids=[bid("cheap", 1000, price), bid("dear", 5000, 2 * price)], until="sensitivity")
    moved, decision = result.sensitivity.isel(scenario=0), result.decision
    assert moved.net_benefit.sel(step="base").to_numpy() == pytest.approx(decision.net_benefit.item())
    assert moved.der_kw.sel(input="load").to_numpy() == pytest.approx([450, 1000, 0], abs=1)
    turns = moved.turns_at.to_series().dropna().to_dict()
    expected = {("DER costs", "up"): 2, ("wires costs", "down"): 0.5, ("availability", "down"): 2 / 3}
    expected |= {("load", "down"): 10 / 11, ("load", "up"): 11.5 / 11}
    assert turns == pytest.approx(expected, rel=0.011)
    assert moved.turns_to.sel(input="load").to_numpy().tolist() == [Finding.NO_NEED, Finding.WIRES_ARE_CHEAPER]


def test_sensitivity_moves_every_year_and_gives_a_break_even_without_costs():
    moved = plan(horizon={"years": 3, "growth": 0.02}, until="sensitivity").sensitivity.isel(scenario=0)
    by_load = moved.break_even_per_kw_year.sel(input="load").to_numpy()
    assert by_load == pytest.approx(5e6 * RECC / np.array([450, 1000, 1550]), rel=2e-3)
    assert (moved.finding == Finding.NO_DER_COSTS).all()


@pytest.mark.filterwarnings("ignore::lmv.LmvWarning")
def test_sensitivity_finds_the_load_at_which_a_need_would_begin():
    moved = lmv.evaluate({"rating_mw": 11, "peak_mw": 10}, hourly(*DAYS), 30.0, until="sensitivity").sensitivity
    turn = moved.sel(input="load", direction="up")
    assert (turn.turns_at.item(), turn.turns_to.item()) == (pytest.approx(1.1, rel=2e-3), Finding.NEEDS_COST)


@pytest.mark.parametrize(("withstands", "verdict"), [(False, "DER is cheaper."), (True, "DER cannot defer")])
def test_recharging_may_not_rest_on_one_site(withstands, verdict):
    """The asset is full outside its peak, so the batteries can charge only from the one plant."""
    resources = {"plant": {"kind": "fixed"}}
    bids = [bid("plant", 9000, 1, resource="plant"), *(bid(name, 2000, 10, resource="battery") for name in "ab")]
    load = np.where(DAYS == 1, 1.0, 9.999 / 11)
    settings = {"resources": resources, "bids": bids, "withstand_largest_unit": withstands}
    result = evaluate(ASSET, load, project={"cost": 5e6}, until="decide", **settings)
    assert answer(result)["verdict"].startswith(verdict)
