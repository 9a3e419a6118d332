"""Priced voltage violations on every engine, against pandapower."""

from functools import partial

import numpy as np
import pytest

from lmv import HourStatus
from tasks.report.need_rows import need_rows
from tasks.stages.in_memory import build_context
from tasks.study.needs import find_needs
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import as_in_paper, hourly, said

LIMITS = (0.95, 1.04)
PROJECT = {"voltage_cost": 2000}


def sagging(amps=(400, 400, 400)):
    net = networks.chain(amps)
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = 2.5, 2.0
    return net


def rising():
    net = networks.exporting(r=2.0)
    net.line[["max_i_ka", "x_ohm_per_km"]] = 0.4, 2.0
    return net


def assert_lmvs_are_finite_differences(result, oracle, solve):
    weights, hour = result.mcc.voltage_mcc.to_series(), result.lmv.isel(time=0)
    for bus in (1, 2, 3):
        expected = oracle.lmv(
            bus, 40.0, result.mcc.mcc.to_series(), solve, also=lambda: (weights * oracle.violation_pu(*LIMITS)).sum()
        )
        assert [float(hour.p_lmv[bus]), float(hour.q_lmv[bus])] == pytest.approx(expected, rel=1e-4)


def test_one_price_follows_everyones_peak_and_the_hours_of_any_violation():
    load = (1.0, 0.55, 0.2)
    mcc = as_in_paper(sagging(), load, project=PROJECT, root_voltage=1.0, voltage_pu=LIMITS, until="mcc").mcc
    violation = np.array([Oracle(sagging(), one).solve(1.0).violation_pu(*LIMITS) for one in load])
    hours = (violation > 0).sum(axis=0)
    assert hours.tolist() == [0, 1, 2, 2]
    np.testing.assert_allclose(mcc.voltage_mcc, 0.15 * 2000 / (violation.max(axis=0).sum() * hours.max()))
    assert (mcc.node.values.tolist(), mcc.attrs["annual_wires_cost"]) == ([1, 2, 3], 300)


def long_line(cuts_km, load_at=-1):
    km = np.diff([0, *cuts_km, 10])
    net = networks.chain([900] * len(km), [0.0] * len(km))
    net.line["length_km"] = km
    net.load.loc[net.load.index[load_at], ["p_mw", "q_mvar"]] = 2.6, 0.8
    return net


@pytest.mark.parametrize("cuts_km", [[5], [7.5], np.linspace(0.5, 9.5, 19)])
def test_buses_that_carry_nothing_do_not_move_the_prices(cuts_km):
    whole, cut = (
        as_in_paper(long_line(one), (1, 0.9, 0.3), project=PROJECT, root_voltage=1.0) for one in ([], cuts_km)
    )
    worst_pu = 0.95 - Oracle(long_line([])).solve(1.0).voltage_pu.min()
    assert float(cut.mcc.voltage_mcc.sum()) == pytest.approx(0.15 * 2000 / (worst_pu * 2))
    np.testing.assert_allclose(cut.lmv.p_lmv[:, -1], whole.lmv.p_lmv[:, -1], rtol=1e-8)
    paid = [one.procurement.attrs["scenarios"]["unconstrained"]["der_cost"] for one in (whole, cut)]
    assert paid[1] == pytest.approx(paid[0], rel=0.01)


def test_an_empty_bus_has_no_price_and_its_limit_is_still_held():
    net = long_line([9], load_at=0)
    net.bus["min_vm_pu"] = 0.9, 0.9, 0.96
    result = as_in_paper(net, project=PROJECT, root_voltage=1.0)
    assert (result.mcc.node.values.tolist(), result.mcc.voltage_mcc.values.tolist()) == ([2], [0])
    assert said(result, "no load and no generator")
    assert Oracle(net).with_procurement(result.procurement.isel(scenario=0, time=0)).voltage_pu[2] > 0.96 - 2e-5


@pytest.mark.parametrize("root", [1.0, "highest"])
def test_undervoltage_beside_an_overload(engine, root):
    net = sagging(amps=(400, 100, 400))
    result = as_in_paper(
        net, (1.0, 0.2), project=PROJECT | {"cost": 900}, root_voltage=root, voltage_pu=LIMITS, engine=engine
    )
    oracle, bought = Oracle(net), result.procurement.isel(scenario=0, time=0)
    assert_lmvs_are_finite_differences(result, oracle, partial(oracle.solve, result.scan.root_voltage_pu[0]))
    assert result.lmv.sizes["time"] == 1
    assert min(result.lmv.p_voltage[0, 3], result.lmv.p_congestion[0, 3]) > 10
    oracle.with_procurement(bought)
    assert oracle.voltage_pu.min() == pytest.approx(0.95, abs=2e-5)
    assert oracle.overload_a.max() <= 0.02
    assert (bought.status, bought.unrelieved_pu) == (HourStatus.OK, 0)


def test_undervoltage_while_another_node_holds_the_root_down(engine):
    net = sagging()
    net.line.loc[2, "from_bus"] = 0
    net.load["p_mw"] = 0.3, 2.4, -1.5
    result = as_in_paper(net, project=PROJECT, voltage_pu=LIMITS, engine=engine)
    assert result.scan.root_voltage_pu[0] < 1.03
    oracle = Oracle(net)
    assert_lmvs_are_finite_differences(result, oracle, partial(oracle.highest, 1.04, net.bus.index, 1.02))


def test_overvoltage_from_pv(engine):
    scenarios = {"reactive": {}, "both": {"real": "both"}, "curtail": {"real": "both", "max_kvar": 0}}
    result = as_in_paper(
        rising(), project=PROJECT, root_voltage=1.0, voltage_pu=LIMITS, engine=engine, scenarios=scenarios
    )
    oracle = Oracle(rising())
    assert_lmvs_are_finite_differences(result, oracle, partial(oracle.solve, 1.0))
    assert result.lmv.p_voltage[0, 3] < 0
    for name in scenarios:
        bought = result.procurement.sel(scenario=name).isel(time=0)
        assert oracle.with_procurement(bought).voltage_pu.max() == pytest.approx(1.04, abs=2e-5)
        assert bought.unrelieved_pu == 0 < bought.p_cost + bought.q_cost
    assert result.procurement.q_der_kvar.sel(scenario="reactive").sum() < -100
    assert result.procurement.p_der_kw.sel(scenario="curtail").sum() < -100


@pytest.mark.parametrize(("network", "sign"), [(sagging, 1), (rising, -1)])
def test_small_der_gives_the_most_relief_and_says_what_is_left(engine, network, sign):
    small = {"small": {"max_kw": 20, "max_kvar": 20, "real": "both"}}
    result = as_in_paper(
        network(), project=PROJECT, root_voltage=1.0, voltage_pu=LIMITS, engine=engine, scenarios=small
    )
    everything, bought = dict.fromkeys([1, 2, 3], sign * 0.02), result.procurement.isel(scenario=0, time=0)
    least = Oracle(network()).solve(1.0, everything, everything).violation_pu(*LIMITS).max()
    assert (bought.status, bought.unrelieved_pu) == (HourStatus.UNRELIEVED, pytest.approx(least, abs=2e-5))
    assert said(result, "scenario small", "voltage outside its limits")


def test_a_voltage_cost_with_no_violation_is_left_out():
    result = as_in_paper(networks.chain(), project=PROJECT | {"cost": 1000}, until="value")
    assert result.mcc.attrs["annual_wires_cost"] == 150
    assert said(result, "voltage_cost is left out")
    np.testing.assert_array_equal(result.lmv.p_lmv, as_in_paper(networks.chain()).lmv.p_lmv)


def test_the_need_of_a_voltage_project():
    own = {"project": PROJECT, "root_voltage": 1.0, "voltage_pu": LIMITS}
    result = as_in_paper(sagging(), (1.0, 0.2), **own)
    context = build_context(sagging(), own | {"load": {"shape": hourly(1, 0.2)}, "price": 40}, vars(result))
    (row,) = need_rows(context, find_needs(context), priced=True)
    assert (row["asset"], row["need"], row["relieving_nodes"]) == ("bus:3", "undervoltage", "2 to 3")
    oracle = Oracle(sagging())
    assert row["peak_violation_pu"] == pytest.approx(0.95 - oracle.solve(1.0).voltage_pu[3])
    assert oracle.solve(1.0, {3: row["peak_deficiency_kw"] / 1e3}).voltage_pu[3] == pytest.approx(0.95, abs=1e-5)
    assert (row["annual_wires_cost"], row["mcc_unit"]) == (300, "$/p.u./h")
