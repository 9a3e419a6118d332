"""Plans whose right answer can be worked out by hand. All inputs are synthetic, and two days stand for the year."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import lmv
from models.optimisation import sizing
from models.solvers.failure import SolverFailure
from tests.support import in_process
from tests.support.decisions import answer, decide, row_of_lines
from tests.support.oracle import Oracle
from tests.support.studies import Study, evaluate, hourly

DAYS = np.tile(np.where((np.arange(24) >= 16) & (np.arange(24) < 20), 1.0, 0.5), 2)
RATE = {"discount_rate": 0.07}
RECC = 0.07 / 1.07 / (1 - 1.07**-40)  # of the cost, for each year of deferral
Q = 1.07 ** -np.arange(10.0)
ASSET = {"rating_mw": 10, "peak_mw": 11}


def plan(net, cost=1e6, years=5, growth=0.0, lead_years=0, **settings):
    settings = {"finance": RATE, "horizon": {"years": years, "growth": growth, "lead_years": lead_years}} | settings
    return evaluate(net, DAYS, project={"cost": cost} if cost else settings.pop("project"), until="decide", **settings)


def shedding(price, share=1):
    return {"demand_response": {"max_share": share, "cost": {"per_kw_year": price}}}


def bid(kw, price, name="engine", node="asset", **more):
    return {"name": name, "node": node, "kw": kw, "per_kw_year": price} | more


def in_service(result):
    return result.decision.in_service_year.isel(scenario=0).to_series().to_dict()


@pytest.fixture(scope="module")
def banks(tmp_path_factory):
    """A bank for $6M over feeder A for $300,000 and feeder B, three times, through the files that a planner reads."""
    study = Study(tmp_path_factory.mktemp("banks")).create()
    hourly(*DAYS).rename("load").rename_axis("time").to_csv(study.folder / "load.csv")
    assets, forecast = ["feeder,parent,rating_mw,peak_mw,cost"], ["feeder,year,peak_mw"]
    bids = ["name,feeder,node,kw,per_kw_year,divisible"]
    for name, a_mw, b_mw, year, site, kw in (
        ("veto", 10.5, 11, 2023, "B", 500),
        ("late", 10.5, 11, 2026, "A", 500),
        ("small", 10.1, 15, 2023, "A", 100),
    ):
        assets += [f"{name},,21,{a_mw + 9},6e6", f"{name}_A,{name},10,{a_mw},3e5", f"{name}_B,{name},30,9,"]
        forecast += [f"{name}_A,2026,{a_mw}"]
        for at, mw in {year - 1: 9, year: b_mw, 2026: b_mw}.items():
            forecast += [f"{name}_B,{at},{mw}", f"{name},{at},{a_mw + mw}"]
        bids.append(f"engine,{name},{name}_{site},{kw},100,no")
    for name, rows in {"assets": assets, "forecast": forecast, "bids": bids}.items():
        (study.folder / f"{name}.csv").write_text("\n".join(rows))
        if name != "assets":
            study.set(name, f"{name}.csv")
    system = {"network": {"assets": "assets.csv"}, "finance": RATE, "horizon": {"years": 6}}
    study.set("feeders", {"system": system})
    assert not in_process.run(study).failed
    return study


def parts(study, feeder):
    rows = pd.read_csv(study.results / "plan.csv").query("feeder == @feeder and kind == 'wires'")
    return dict(zip(rows.item, rows.in_service_year.fillna(0), strict=True))


def test_a_small_part_that_must_be_built_does_not_veto_the_deferral_of_the_bank(banks):
    row = banks.summary()["veto"]
    assert float(row["net_benefit"]) == pytest.approx(1_173_216, abs=1)
    assert (row["deferral_years"], row["last_year_of_deferral"]) == ("4", "2026")
    assert row["net_present_saving"] == row["net_benefit"]
    assert parts(banks, "veto") == {"veto": 0, "veto_A": 2021}
    assert (
        "Build veto_A in 2021. Put off veto from 2023 past 2026, with 500 kW from the bid `engine`." in row["verdict"]
    )


def test_a_bid_is_taken_only_in_the_years_in_which_it_pays(banks):
    assert float(banks.summary()["late"]["net_benefit"]) == pytest.approx(264_241, abs=1)
    assert parts(banks, "late") == {"late": 0, "late_A": 2021}
    signed = pd.read_csv(banks.results / "plan.csv").query("feeder == 'late' and item == 'engine'")
    assert signed.in_service_year.tolist() == [2026]


def test_the_verdict_gives_the_year_of_a_bank_that_is_not_put_off(banks):
    """Feeder A is worth $21,031 a year, and its bid costs $10,000."""
    row = banks.summary()["small"]
    assert "Build small in 2023. Put off small_A from 2021 past 2026" in row["verdict"]
    assert float(row["net_benefit"]) == pytest.approx((3e5 * RECC - 10_000) * Q[:6].sum())


def test_the_rows_of_a_plan_add_up_to_its_present_cost(banks):
    totals, tree = (
        pd.read_csv(banks.results / "plan.csv").groupby("feeder").present_cost.sum(),
        lmv.open_results(banks.results),
    )
    assert totals.to_dict() == pytest.approx(
        {name: tree[f"{name}/decision"].present_cost.item() for name in totals.index}
    )
    assert totals["veto"] == pytest.approx(3e5 * RECC * Q[:6].sum() + 50_000 * Q[2:6].sum())


def test_a_battery_is_paid_for_in_full_unless_it_moves_on():
    """Its 1,000 kW for four hours cost $1,050,000, and put off a year's $143,485."""
    cost = {"per_kw": 312, "per_kwh": 297, "life_years": 15, "credit": 0.3}
    finance = RATE | {"inflation": 0.025, "revenue_requirement": 1.4}
    kept, moved = (
        answer(plan(ASSET, 2e6, 10, 0.05, finance=finance, resources={"battery": {"cost": cost | {"redeploy": moves}}}))
        for moves in (False, True)
    )
    assert kept["verdict"].startswith("Wires are cheaper.")
    assert (kept["net_benefit"], kept["deferral_value"]) == (0, pytest.approx(143_485, abs=1))
    assert moved["net_benefit"] == pytest.approx(143_485 - 92_952, rel=1e-3)


@pytest.mark.parametrize("price", [50, 200])
def test_the_years_before_the_lead_time_are_bridged_and_earn_nothing(price):
    """From the third year, 1,444 kW cost more than the wires' $70,102 at either price."""
    result = plan(ASSET, growth=0.02, lead_years=2, resources=shedding(price))
    assert (answer(result)["deferral_years"], answer(result)["net_benefit"]) == (0, pytest.approx(0, abs=1e-6))
    bridge = price * (1000 + 1220 / 1.07)
    assert result.decision.present_cost.item() == pytest.approx(bridge + 1e6 * RECC * Q[2:5].sum())
    assert "Build asset in 2023 (order by 2021). Bridge 2021 to 2022" in answer(result)["verdict"]


def test_what_no_der_can_bridge_is_reported_with_its_hours_and_kw():
    result = plan(ASSET, years=3, lead_years=1, bids=[bid(400, 50)])
    stored = result.decision.isel(scenario=0)
    assert stored.unbridged_hours.values.tolist() == [8, 0, 0]
    assert stored.unmet_kw[0] == pytest.approx(600, rel=1e-3)
    assert "In 2021 no plan clears the need: up to 600 kW is left, in 8 hours." in answer(result)["verdict"]
    assert answer(result)["net_benefit"] == pytest.approx(0, abs=1e-6)


def test_an_upgrades_own_lead_time_replaces_the_horizons():
    upgrade = {"branch": "asset", "cost": 1e6, "added_mva": 5, "lead_years": 3}
    result = plan(ASSET, None, lead_years=1, project={"upgrades": [upgrade]}, resources=shedding(200))
    assert in_service(result) == {"asset": 2024}
    assert result.decision.present_cost.item() == pytest.approx(200_000 * Q[:3].sum() + 1e6 * RECC * Q[3:5].sum())


def test_one_more_option_does_not_lower_the_benefit():
    """An engine is a little cheaper than the bid in the first year, but is paid for after the need has shrunk."""
    settings = {
        "forecast": [{"year": 2022, "peak_mw": 6.25}, {"year": 2025, "peak_mw": 6.3}],
        "bids": [bid(1000, 60)],
        "finance": None,
        "horizon": {"years": 5} | RATE,
    }
    engine = {"engine": {"kind": "fixed", "cost": {"per_kw": 540, "life_years": 15}}}
    need_kw = np.array([600, *np.linspace(50, 100, 4)])
    for resources in ({}, engine):
        result = plan({"rating_mw": 6.2, "peak_mw": 6.8}, 2e5, resources=resources, **settings)
        assert answer(result)["deferral_years"] == 5
        assert answer(result)["net_benefit"] == pytest.approx((30_000 - 60 * need_kw) @ Q[:5], rel=1e-3)


def test_the_trunks_cost_is_not_credited_to_der_on_a_tap():
    """The tap is 12 kW over from the start, and the trunk 2,700 kW from the sixth year."""
    net = row_of_lines([400, 10], [8, 0.226], ohm=0.05)
    net.line["length_km"] = [3.0, 0.03]
    depot = {"spot_loads": [{"bus": 1, "kw": 3000, "year": 2026}]}
    settings = {"finance": RATE, "horizon": {"years": 10, "growth": 0.0}, "resources": shedding(150)}
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(net, hourly(*DAYS), 40, {"cost": 3e6}, "decide", load=depot, **settings)
    assert in_service(result) == {"line:0": 2026, "line:1": 2021}
    assert answer(result)["verdict"].startswith("Wires are cheaper.")
    assert answer(result)["net_benefit"] == 0


def test_a_bids_prices_rise_by_its_escalation_until_the_wires_win():
    result = plan(ASSET, bids=[bid(1000, 50, escalation=0.15)])
    payments = 50_000 * 1.15 ** np.arange(3)
    assert in_service(result) == {"asset": 2024}
    assert result.decision.present_cost.item() == pytest.approx(payments @ Q[:3] + 1e6 * RECC * Q[3:5].sum())


@pytest.mark.parametrize(("min_kw", "accepted_kw"), [(0, 1000), (1300, 1300), (1500, 0)])
def test_a_bid_is_taken_for_at_least_its_least_size_or_not_at_all(min_kw, accepted_kw):
    result = plan(ASSET, years=2, bids=[bid(2000, 50, min_kw=min_kw)])
    assert result.decision.accepted_kw.values.ravel() == pytest.approx([accepted_kw] * 2)


def test_a_contract_is_paid_over_its_whole_term_and_not_signed_before_its_first_year():
    result = plan(ASSET, years=3, bids=[bid(1000, 60, "stopgap"), bid(1000, 10, first_year=2022, term_years=4)])
    assert result.decision.present_cost.item() == pytest.approx(60_000 + 10_000 * Q[1:5].sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"term_years": 0}, "term_years"),
        ({"min_kw": 1200}, "`min_kw`, 1200, is above `kw`"),
        ({"escalation": 5}, "escalation"),
    ],
)
def test_a_bid_that_cannot_hold_is_refused_by_its_name(change, message):
    with pytest.raises(lmv.LmvError, match=message) as refusal:
        plan(ASSET, bids=[bid(1000, 50, **change)])
    assert "engine" in str(refusal.value)


def test_waiting_is_worth_what_the_manuals_example_works_out():
    forecast = [{"year": 2022, "peak_mw": 10}, {"year": 2024, "peak_mw": 10}]
    forecast += [{"year": year, "case": "high", "peak_mw": mw} for year, mw in ((2023, 11), (2024, 12))]
    cases = {"low": {"probability": 0.6}, "high": {"probability": 0.4}}
    horizon = {"years": 4, "discount_rate": 0.1, "lead_years": 2, "cases": cases, "case_known_in": 2022}
    asset = {"rating_mw": 10, "peak_mw": 10}
    stored = plan(asset, finance=None, horizon=horizon, forecast=forecast, resources=shedding(400)).decision
    costs = stored.plan_cost.isel(scenario=0).to_series().to_dict()
    assert costs == pytest.approx({"in_time": 236_664, "fixed": 236_664, "wait": 177_310, "best": 177_310}, abs=1)
    assert stored.worth_of_waiting.item() == pytest.approx(59_354, abs=1)


def test_a_solver_that_fails_gives_a_status_and_no_verdict(monkeypatch):
    def fail(*_):
        raise SolverFailure("numerical trouble")

    monkeypatch.setattr(sizing, "solve_integer", fail)
    decision = answer(plan(ASSET, bids=[bid(1000, 50, divisible=False)]))
    assert (decision["status"], decision["verdict"][:10]) == ("incomplete", "Incomplete")
    assert decision.get("net_benefit") is None


def test_on_the_primary_alone_an_overloaded_service_needs_no_cost_and_takes_no_equipment():
    net = row_of_lines([230], [4.9])
    pp.create_transformer_from_parameters(net, 1, home := pp.create_bus(net, 0.4), 0.2, 12.47, 0.4, 1, 4, 0, 0)
    pp.create_load(net, home, 0.3)
    engine = {"engine": {"kind": "fixed", "cost": {"per_kw_year": 50}}}
    whole, primary = (decide(net, DAYS, scope=scope, resources=engine) for scope in ("all", "primary"))
    assert (answer(whole)["status"], answer(primary)["status"]) == ("needs cost", "ok")
    at_root, at_primary, at_home = primary.decision.size_kw.values.ravel()
    assert at_root == at_home == 0
    assert Oracle(net).solve(1.0, {1: at_primary / 1e3}).current_a["line:0"] == pytest.approx(230, rel=1e-3)


def test_load_can_be_enrolled_for_a_case_that_then_has_no_need():
    cases = {"low": {"growth": 0.0, "probability": 0.5}, "high": {"growth": 0.05, "probability": 0.5}}
    horizon = {"years": 4, "lead_years": 1, "cases": cases}
    result = plan({"rating_mw": 10, "peak_mw": 9.8}, resources=shedding(10), horizon=horizon)
    cost = result.decision.plan_cost.isel(scenario=0).to_series()
    kw = 1e3 * (9.8 * 1.05 ** np.arange(1, 4) - 10)
    assert cost["wait"] == pytest.approx(10 * (kw * [1, 0.5, 0.5]) @ Q[1:4], rel=1e-3)
