"""Transformers, switches, seasonal ratings, bounds on DER, and the policy choices."""

from functools import partial

import numpy as np
import pandapower as pp
import pytest

import lmv
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import as_in_paper, evaluate, hourly, said

pytestmark = pytest.mark.filterwarnings("ignore::lmv.LmvWarning")


def two_feeders():
    """Under one 5 MVA transformer, each ending in a service transformer."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, [69, 12.5, 12.5, 12.5, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, 5, 66, 12.5, 0.5, 7, 6, 0.2)
    for bus in (2, 3):
        networks.line(net, 1, bus, c_nf=250)
        pp.create_transformer_from_parameters(net, bus, bus + 2, 0.1 * bus, 12.5, 0.4, 1, 4, 0.5, 0.3)
    networks.line(net, 5, 6, km=0.02)
    pp.create_loads(net, [2, 3, 4, 5, 6], [2.4, 2.3, 0.21, 0.1, 0.1], [0.8, 0.7, 0.05, 0.03, 0.03])
    return net


TRANSFORMERS = {
    "upgrades": [
        {"branch": "trafo:0", "cost": 9000, "added_mva": 2.5},
        {"branch": "trafo:1", "cost": 100, "added_mva": 0.1},
    ]
}


def test_every_feeder_under_a_transformer_sees_its_mcc(engine):
    net = two_feeders()
    result = evaluate(net, project=TRANSFORMERS, root_voltage=0.98, voltage_pu=(0.85, 1.1), engine=engine)
    added_a = 1e3 * np.array([2.5 / 66, 0.1 / 12.5]) / np.sqrt(3)
    np.testing.assert_allclose(result.mcc.mcc, 0.15 * np.array([9000, 100]) / added_a)
    oracle, hour = Oracle(net), result.lmv.isel(time=0)
    for bus in range(1, 7):
        expected = oracle.lmv(bus, 40.0, result.mcc.mcc.to_series(), partial(oracle.solve, 0.98), step=1e-5)
        assert [float(hour.p_lmv[bus]), float(hour.q_lmv[bus])] == pytest.approx(expected, rel=1e-4)
    assert hour.p_congestion[1:].min() > 400
    assert oracle.with_procurement(result.procurement.isel(scenario=0, time=0)).overload_a.max() <= 0.02


def test_der_is_bounded_by_its_service_transformer():
    net, scenarios = two_feeders(), {"behind": {"max_kw": "service_transformer"}}
    net.load["sn_mva"] = [0.04, np.nan, 9, 9, 9]
    own = {"project": TRANSFORMERS, "root_voltage": 0.98, "voltage_pu": (0.85, 1.2), "scenarios": scenarios}
    bought = evaluate(net, rating_mva={"trafo:0": 3}, **own).procurement.isel(scenario=0, time=0)
    np.testing.assert_allclose(bought.p_der_kw, [0, 0, 40, 0, 200, 150, 150], atol=1)
    with pytest.raises(lmv.LmvError, match="no load with `sn_mva`"):
        evaluate(networks.chain(), scenarios=scenarios)


def test_der_is_bounded_by_a_table_in_which_other_nodes_take_nothing():
    net = networks.chain()
    net.bus["name"] = ["a", "b", "c", "far end"]
    limits = {2: {"max_kw": 7, "max_kvar": 0}, "far end": {"max_kw": 5}}
    bought = evaluate(net, scenarios={"table": {"limits": limits}}).procurement.isel(scenario=0, time=0)
    np.testing.assert_allclose([bought.p_der_kw, bought.q_der_kvar], [[0, 0, 7, 5], [0, 0, 0, 5]], atol=0.3)


def test_rated_switches_count_only_when_asked_and_carry_pandapowers_current(engine):
    net = two_feeders()
    net.line.loc[1, ["from_bus", "to_bus"]] = 3, pp.create_bus(net, 12.5)
    pp.create_switch(net, 1, 7, "b", in_ka=0.11)
    pp.create_switch(net, 3, 1, "l", in_ka=0.112)
    pp.create_switch(net, 5, 2, "t", in_ka=0.25)
    own = {
        "root_voltage": 0.98,
        "voltage_pu": (0.85, 1.1),
        "rating_mva": {"trafo:0": 9, "trafo:1": 1},
        "engine": engine,
    }
    assert evaluate(net, **own).mcc.sizes["branch"] == 0
    project = {"upgrades": [{"branch": f"switch:{k}", "cost": 500, "added_ampacity_a": 100} for k in range(3)]}
    with pytest.raises(lmv.LmvError, match="rated_switches: true"):
        evaluate(net, project=project, **own)

    result, oracle = (
        evaluate(net, project=project, rated_switches=True, scenarios={"loads": {"nodes": "loads"}}, **own),
        Oracle(net),
    )

    def amps():
        return 1e3 * np.array([oracle.net.res_line.i_to_ka[1], *oracle.net.res_switch.i_ka[1:]])

    oracle.solve(0.98)
    np.testing.assert_allclose(result.mcc.max_overload_a, amps() - [110, 112, 250], atol=1e-4)
    assert result.scan.attrs["audit"] == "agrees"
    nothing, solve = result.mcc.mcc.to_series()[:0], partial(oracle.solve, 0.98)
    expected = oracle.lmv(6, 40.0, nothing, solve, step=1e-5, also=lambda: result.mcc.mcc.values @ amps())
    assert [float(result.lmv.p_lmv[0, 6]), float(result.lmv.q_lmv[0, 6])] == pytest.approx(expected, rel=1e-4)
    oracle.with_procurement(result.procurement.isel(scenario=0, time=0))
    assert (amps() <= np.array([110, 112, 250]) + 0.02).all()


def test_each_hour_has_the_rating_of_its_local_season(engine):
    """The study begins at 23:00 on 30 June in the Azores' winter zone, so its first hour is in June."""
    load, seasons = (0.9, 1.0, 0.9), {"early": {"months": [6], "ampacity_a": {"line:1": 80}}}
    result = as_in_paper(networks.chain(), load, seasons=seasons, timezone="Etc/GMT+1", engine=engine, until="value")
    amps = np.array([Oracle(networks.chain(), one).solve(1.05).current_a["line:1"] for one in load])
    np.testing.assert_allclose(result.scan.overload_a[:, 1], np.maximum(amps - [80, 100, 100], 0), atol=0.01)
    assert result.scan.season_ampacity_a[:, 1].values.tolist() == [80, 100]
    assert result.mcc.max_overload_a.item() == pytest.approx(amps[0] - 80, abs=0.01)
    for h, rating in enumerate((80, 100)):
        replayed = Oracle(networks.chain(), load[h]).with_procurement(result.procurement.isel(scenario=0, time=h))
        assert replayed.current_a["line:1"] == pytest.approx(rating, abs=0.02)


def test_the_annual_share_comes_from_a_rate_and_a_life():
    def annual(**financing):
        return evaluate(networks.chain(), annualization=financing, until="mcc").mcc.attrs["annual_wires_cost"]

    payment = annual(discount_rate=0.08, life_years=30)
    assert sum(payment / 1.08**year for year in range(1, 31)) == pytest.approx(1000)
    assert annual(discount_rate=0, life_years=40, carrying_charge=0.02) == pytest.approx(45)


def test_the_reactive_price_may_be_a_series(engine):
    result = as_in_paper(networks.chain(), (1.0, 1.0), reactive_price=hourly(9, -3), engine=engine)
    oracle, mcc = Oracle(networks.chain()), result.mcc.mcc.to_series()
    for h, price in enumerate((9, -3)):
        expected = oracle.lmv(
            3, 40.0, mcc, partial(oracle.solve, 1.05), also=lambda c=price: (c - 2) * oracle.net.res_ext_grid.q_mvar[0]
        )
        assert [float(result.lmv.p_lmv[h, 3]), float(result.lmv.q_lmv[h, 3])] == pytest.approx(expected, rel=1e-4)
    assert not result.procurement.unrelieved_a.any()


def test_overload_in_squared_amps(engine):
    project = {"upgrades": [{"branch": "line:1", "cost": 1000, "added_ampacity_a": 20}]}
    result = as_in_paper(networks.chain(), project=project, overload_measure="amps_squared", engine=engine)
    mcc, oracle = 150 / (120**2 - 100**2), Oracle(networks.chain())
    assert (result.mcc.mcc.item(), result.mcc.mcc.units) == (pytest.approx(mcc), "$/A²/h")
    solve = partial(oracle.solve, 1.05)
    expected = oracle.lmv(
        3, 40.0, 0 * result.mcc.mcc.to_series(), solve, also=lambda: mcc * oracle.current_a["line:1"] ** 2
    )
    assert [float(result.lmv.p_lmv[0, 3]), float(result.lmv.q_lmv[0, 3])] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"project": {"upgrades": [{"branch": "line:1", "cost": 1}]}}, "either `added_ampacity_a` or `added_mva`"),
        ({"seasons": {"a": {"months": [1, 2]}, "b": {"months": [2]}}}, "month 2 is in two seasons"),
        ({"seasons": {"a": {"months": [1], "rating_mva": {"line:9": 1}}}}, "seasons.a.rating_mva: the network has no"),
        ({"ampacity_a": {"line:1": 90}, "rating_mva": {"line:1": 2}}, "has a rating already"),
        ({"annualization": {"discount_rate": 8, "life_years": 30}}, "annualization.discount_rate: should be less"),
        ({"annualization": {"discount_rate": 0.08, "life_year": 30}}, "Did you mean `life_years`"),
        ({"reconfiguration": {"switches": "all", "by": "season"}}, "needs `seasons`"),
        ({"scenarios": {"a": {"limits": {9: {"max_kw": 1}}}}}, "no bus 9"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(lmv.LmvError, match=message):
        evaluate(networks.chain(), **settings)


def test_an_upgrade_in_mva_that_is_too_small_is_called_out():
    project = {"upgrades": [{"branch": "line:1", "cost": 1, "added_mva": 0.05}]}
    assert said(evaluate(networks.chain(), project=project, until="mcc"), "adds 2.309 A", "would not cure")
