"""The stage `value`, and the needs that it rests on."""

from functools import partial

import networkx as nx
import numpy as np
import pandapower as pp
import pytest

import lmv
from tasks.report.need_rows import daily_window, need_rows
from tasks.stages.in_memory import build_context
from tasks.study.needs import find_needs
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import ROOT, as_in_paper, hourly, said

DAY = (0.6,) * 16 + (0.97, 1.0, 0.98) + (0.6,) * 5
value = partial(as_in_paper, until="value")


def test_pv_at_every_node_is_its_closed_form_on_the_stored_lmvs():
    sun = np.where(np.arange(24) == 16, 1.0, np.where(np.arange(24) == 17, 0.3, 0.0))
    result = value(networks.chain(), DAY, resources={"pv": {"profile": hourly(*sun)}})
    p, q = ((result.lmv[f"{power}_lmv"] - result.lmv[f"{power}_energy"]).values[:, 1:] for power in "pq")
    real = np.minimum(sun[16:19, None], p / np.hypot(p, q))
    stored = result.value.sel(resource="pv")
    np.testing.assert_allclose(stored.p_value[1:], (p * real).sum(axis=0) / 1e3)
    np.testing.assert_allclose(stored.q_value[1:], (np.abs(q) * np.sqrt(1 - real**2)).sum(axis=0) / 1e3)
    assert stored.p_value[0] == stored.q_value[0] == 0
    assert (stored.dependable_share > 0).values.tolist() == [False, False, True, True]


def test_a_profile_in_other_units_is_scaled_aloud_or_by_its_rating():
    watts = hourly(*[0] * 16, 1000, 2000, 500, *[0] * 5)
    resources = {
        "rated": {"kind": "fixed", "profile": watts, "full_output_at": 4000},
        "guessed": {"kind": "fixed", "profile": watts},
    }
    result = value(networks.chain(), DAY, resources=resources)
    np.testing.assert_allclose(result.value.p_value[1], 2 * result.value.p_value[0])
    assert said(result, "resources.guessed", "2000", "full_output_at")
    assert not said(result, "resources.rated")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"resources": {"pv": {}}}, "PV needs a `profile`"),
        ({"resources": {"mine": {"hours": 2}}}, "resources.mine.kind: missing"),
        ({"resources": {"battery": {"max_events": 2}}}, "does not apply to the kind battery"),
        ({"resources": {"battery": {"efficiency": 88}}}, "less than or equal to 1"),
        ({"resources": {"ev": {"arrive": 18, "depart": 20}}}, "do not fit in a stay of 2"),
        ({"resources": {"pv": {"profile": hourly(1)}}}, "no value for 23 hours"),
        ({"resources": {"ev": {}}, "portfolio": [{"resource": "evs", "node": 2, "kw": 1}]}, "Did you mean `ev`"),
        ({"resources": {"ev": {}}, "portfolio": [{"resource": "ev", "node": 9, "kw": 1}]}, "no bus 9"),
        ({"horizon": {"years": 5, "growth": 3, "discount_rate": 0.07}}, "horizon.growth"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(lmv.LmvError, match=message):
        value(networks.chain(), DAY, **settings)


def with_portfolio(kw, node=3, net=None, **resource):
    resources = {"one": resource or {"kind": "battery", "hours": 2, "reactive": False}}
    portfolio = [{"resource": "one", "node": node, "kw": kw}]
    return value(net or networks.chain(), DAY, resources=resources, portfolio=portfolio)


def test_a_portfolio_that_clears_the_overload_does_so_in_pandapower_and_loses_its_price():
    """A battery that only followed the price would be empty after two of the three hours."""
    result = with_portfolio(2000)
    stored, figures = result.value, result.value.attrs["portfolio"]
    assert figures["clears"]
    for h in range(14, 22):
        oracle = Oracle(networks.chain(), DAY[h]).solve(1.05, {3: float(stored.member_p_kw[0, h]) / 1e3})
        assert oracle.overload_a.max() == 0
    assert float(stored.member_p_kw.clip(min=0).sum()) == pytest.approx(-0.88 * stored.member_p_kw.clip(max=0).sum())
    assert stored.ex_post_p_lmv.max() < 42 < 100 < result.lmv.p_lmv.max()
    assert 0 < figures["ex_post_payment"] < 0.02 * figures["ex_ante_payment"]


def test_a_small_portfolio_leaves_what_pandapower_finds_and_keeps_its_price():
    result = with_portfolio(5, kind="fixed")
    oracle, figures = Oracle(networks.chain()), result.value.attrs["portfolio"]
    assert (figures["clears"], figures["branches"], figures["hours_overloaded"]) == (False, ["line:1"], 3)
    assert figures["overload_a"] == pytest.approx(oracle.solve(1.05, {3: 0.005}).overload_a.max(), abs=1e-6)

    def solve(p_mw=None, q_mvar=None):
        return oracle.solve(1.05, {2: 0, 3: 0.005} | (p_mw or {}), q_mvar)

    expected = oracle.lmv(2, 40.0, result.mcc.mcc.to_series(), solve)
    after = result.value.isel(time=1, node=2)
    assert [float(after.ex_post_p_lmv), float(after.ex_post_q_lmv)] == pytest.approx(expected, rel=1e-4)


def test_a_portfolio_can_miss_the_need_or_make_a_new_one():
    assert with_portfolio(5000, node=1).value.attrs["portfolio"]["hours_overloaded"] == 3
    figures = with_portfolio(4000, kind="fixed").value.attrs["portfolio"]
    assert figures["hours_newly_overloaded"] == 21
    assert "leaves line:1 overloaded" in figures["verdict"]


def test_zones_are_contiguous_and_their_errors_are_those_of_averaging():
    net = pp.from_json(str(ROOT / "data/feeder2.json"))
    result = value(net, (1.0, 0.9), project={"cost": 1e6}, voltage_pu=(0.95, 1.04), zones=5)
    stored, price = result.value, result.lmv.p_lmv - result.lmv.p_energy
    graph = nx.Graph(zip(net.line.from_bus, net.line.to_bus, strict=True))
    for zone in range(1, 6):
        own = stored.node.values[stored.node_zone == zone]
        assert nx.is_connected(graph.subgraph(own))
        np.testing.assert_allclose(stored.zone_p_price[zone], price.sel(node=own).mean("node"))
        assert stored.zone_rms_error[zone] == pytest.approx(float(price.sel(node=own).var("node").mean() ** 0.5))
    assert stored.node_zone[0] == 0
    assert len(set(stored.node_zone.values[32:36])) == 1
    assert stored.zone_rms_error[1:].max() < 0.2 * stored.zone_rms_error[0]
    assert (np.diff(stored.zone_value[1:]) < 0).all()


def test_each_year_is_the_study_at_that_years_load():
    scenarios = {"any": {}, "small": {"max_kw": 80, "max_kvar": 0}}
    own = {"project": {"upgrades": [{"branch": "line:1", "cost": 1e4, "added_ampacity_a": 12}]}, "scenarios": scenarios}
    horizon = {"years": 5, "growth": 0.05, "discount_rate": 0.1}
    net = networks.chain(amps=(400, 106, 400))
    stored = value(net, DAY, horizon=horizon, **own).value
    for year in range(5):
        net.load["scaling"] = 1.05**year
        alone = as_in_paper(net, DAY, **own)
        figures = alone.procurement.attrs["scenarios"]["any"]
        assert stored.year_tariff_payment[year, 0] == pytest.approx(figures["der_cost"], rel=1e-5)
        assert stored.year_der_kw[year, 0] == pytest.approx(figures["peak_der_kw"], rel=1e-4)
        assert stored.year_overload_a[year] == pytest.approx(float(alone.scan.overload_a.max()))
        assert stored.year_wires_cost[year] == alone.mcc.attrs["annual_wires_cost"]
    assert stored.year_tariff_clears.values[:3, 1].tolist() == [1, 1, 0]
    assert stored.attrs["years_of_need"] == {"": [2022, 2023, 2024, 2025]}


def test_a_large_feeders_later_year_is_solved_in_some_hours_and_pays_nearly_the_same():
    net = networks.chain()
    taps = pp.create_buses(net, 3000, 12.5)
    pp.create_lines_from_parameters(net, [0] * len(taps), taps, 0.01, 0.3, 0.3, 0.0, 0.4)
    shape, horizon = np.linspace(0.9, 1, 40), {"years": 2, "growth": 0.1, "discount_rate": 0.1}
    stored = value(net, shape, horizon=horizon).value.isel(year=1, scenario=0)
    net.load["scaling"] = 1.1
    exact = as_in_paper(net, shape).procurement
    assert stored.year_tariff_hours_solved < stored.year_hours_of_need == 40
    assert stored.year_tariff_payment == pytest.approx(float((exact.p_cost + exact.q_cost).sum()), rel=1e-3)
    assert stored.year_der_mwh == pytest.approx(float(exact.gross_der_kw.sum()) / 1e3, rel=1e-3)


def test_a_later_need_that_no_project_covers_has_no_cost():
    horizon = {"years": 2, "growth": 0.1, "discount_rate": 0.1}
    stored = value(networks.chain(amps=(400, 106, 400)), DAY, project={}, horizon=horizon).value
    np.testing.assert_equal(stored.year_wires_cost.values, [0, np.nan])
    assert stored.year_der_kw[1] > 100
    assert stored.year_tariff_payment[1].isnull()


def needs_of(net, load, **settings):
    result = as_in_paper(net, load, **settings)
    given = (
        {"load": {"shape": hourly(*load)}, "price": 40, "timezone": "America/Chicago"} | as_in_paper.keywords | settings
    )
    context = build_context(net, given, {"scan": result.scan, "mcc": result.mcc})
    return need_rows(context, find_needs(context), priced=True)


def test_a_need_in_local_time():
    load = [0.6] * 48
    load[3:7], load[27], load[29] = (0.98, 1, 0.98, 0.98), 0.98, 0.98  # the study begins at 19:00 in Chicago
    (row,) = needs_of(networks.chain(), load)
    oracle = Oracle(networks.chain())
    assert row["peak_deficiency_a"] == pytest.approx(oracle.solve(1.05).overload_a["line:1"])
    assert oracle.solve(1.05, {2: row["peak_deficiency_kw"] / 1e3}).overload_a.max() == 0
    assert oracle.solve(1.05, {2: 0.97 * row["peak_deficiency_kw"] / 1e3}).overload_a.max() > 0
    assert (row["months"], row["daily_window"], row["peak_time"]) == ("Jun, Jul", "22:00 to 02:00", "2021-06-30 23:00")
    assert (row["hours_per_year"], row["events_per_year"], row["longest_event_hours"]) == (6, 3, 4)
    small = (row["annual_mwh"] - row["peak_deficiency_kw"] / 1e3) / 5
    assert row["largest_daily_mwh"] == pytest.approx(max(row["peak_deficiency_kw"] / 1e3 + small, 3 * small))
    assert (row["relieving_nodes"], row["annual_wires_cost"]) == ("2 to 3", pytest.approx(150))
    assert row["cost_per_kw_year"] == pytest.approx(150 / row["peak_deficiency_kw"])


def test_reverse_flow_needs_absorption():
    (row,) = needs_of(networks.exporting(), (1.0,), root_voltage=1.0)
    assert row["need"] == "reverse overload"
    left = Oracle(networks.exporting()).solve(1.0, {2: -1.02 * row["peak_deficiency_kw"] / 1e3}).current_a["line:1"]
    assert 99 < left < 100


@pytest.mark.parametrize(
    ("hours", "expected"), [([23], "23:00 to 24:00"), ([7, 8, 18], "07:00 to 19:00"), (range(24), "00:00 to 24:00")]
)
def test_daily_windows(hours, expected):
    assert daily_window(np.array(hours)) == expected
