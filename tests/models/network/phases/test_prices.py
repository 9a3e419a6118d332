"""LMVs, slopes and Opt3 by phase."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import lmv
from models.network.pricing import Penalties
from models.status import HourStatus
from tests.support.opendss import BASES, BIRCH, CODES, OpenDss, case_of, random_feeder, written
from tests.support.studies import evaluate, said

LIMITS = {"voltage_pu": (0.90, 1.06)}


def differences(case, value, sites, mw):
    """Of `value(point)` for each MW and MVAr injected at these sites in the first hour, by ([real, reactive], site)."""
    der = np.zeros((2, len(case.network.sites), 2, 2, len(sites)))
    for power in range(2):
        der[power, sites, :, power, np.arange(len(sites))] = [mw, -mw]
    up, down = value(case.operate(np.zeros(4 * len(sites), int), der.reshape(*der.shape[:2], -1))).reshape(2, 2, -1)
    return (up - down) / (2 * mw)


@pytest.mark.parametrize(("seed", "squared"), [(0, False), (3, True)])
def test_each_part_and_slope_is_a_derivative(tmp_path, seed, squared):
    case = case_of(written(tmp_path, random_feeder(seed)), 1.0, voltage_pu=(0.99, 1.03))
    network, point, price = case.network, case.operate(np.arange(1)), np.array([[40.0], [3.0]])
    sites, rng = np.arange(len(network.sites)), np.random.default_rng(seed)
    penalties = Penalties(rng.uniform(0, 5, len(network.conductors)), squared, rng.uniform(0, 900, len(sites)))
    prices, conductor, site = point.prices(price, penalties), point.overload_a.argmax(), sites[-5]
    assert point.overload_a.any() and point.violation_pu.any()
    expected = [
        (-prices.energy - prices.loss, lambda at: price[:, 0] @ at.imported),
        (
            -prices.congestion,
            lambda at: penalties.overload @ (at.overload_a * (2 * at.current_a - at.overload_a) ** squared),
        ),
        (-prices.voltage, lambda at: penalties.voltage @ np.abs(at.violation_pu)),
        (point.current_slopes(np.array([conductor]), np.array([0])), lambda at: at.current_a[conductor]),
        (point.voltage_slopes(np.array([site]), np.array([0])), lambda at: at.voltage_pu[site]),
    ]
    for ours, value in expected:
        theirs = differences(case, value, sites, 2e-5)
        assert ours[..., 0] == pytest.approx(theirs, rel=1e-3, abs=2e-4 * np.abs(theirs).max())


def test_an_lmv_is_what_a_probe_costs_in_opendss():
    result = evaluate(BIRCH, until="price", project={"cost": 1000}, **LIMITS)
    mcc = result.mcc.swap_dims(branch="branch_name").phase_mcc

    def cost(node, kw):
        theirs = OpenDss(BIRCH, f"new load.probe bus1=farm.{node} phases=1 kv=7.2 kw={kw} kvar=0 vminpu=0.5")
        theirs.run("solve tolerance=1e-11")
        amps = sum(
            mcc.sel(branch_name=name).values @ theirs.amps(f"line.{name}").max(axis=0) for name in ("exit", "east")
        )
        return amps - np.dot([0.04, 0.002], theirs.dss.Circuit.TotalPower())

    ours = result.lmv.swap_dims(node="node_name").sel(node_name="farm").isel(time=0)
    assert ours.phase_p_lmv.values == pytest.approx([1e3 * (cost(k, 0.5) - cost(k, -0.5)) for k in (1, 2, 3)], rel=1e-4)
    parts = ours.p_energy + ours.phase_p_loss + ours.phase_p_congestion + ours.phase_p_voltage
    assert parts.values == pytest.approx(ours.phase_p_lmv.values)
    assert ours.p_lmv == pytest.approx(ours.phase_p_lmv.mean())
    assert np.isnan(result.lmv.swap_dims(node="node_name").phase_p_lmv.sel(node_name="lane")).values.tolist() == [
        [1, 0, 1]
    ]


def test_the_reference(reference_data):
    folder, year = reference_data / "reference/phases", pd.read_csv(reference_data / "reference/feeder2/hourly.csv")
    year.index = pd.to_datetime(year.iloc[:, 0])
    result = lmv.evaluate(folder / "Master.dss", year.zone_load_mw, year.lmp, {"cost": 600000}, "price", **LIMITS)
    assert result.scan.attrs["hours_overloaded"] == 62
    mcc, prices = result.mcc.swap_dims(branch="branch_name"), result.lmv.swap_dims(node="node_name")
    for row in pd.read_csv(folder / "expected_mcc.csv").itertuples():
        assert mcc.phase_mcc.sel(branch_name=row.line, phase=row.phase) == pytest.approx(row.mcc, rel=1e-3)
    for row in pd.read_csv(folder / "expected_lmv.csv").itertuples():
        own = prices.sel(time=row.time, node_name=row.bus, phase=row.phase)
        assert [own.phase_p_lmv, own.phase_q_lmv] == pytest.approx([row.p_lmv, row.q_lmv], rel=1e-3)


def test_a_balanced_feeder_gets_the_balanced_answer(tmp_path):
    text = CODES + "".join(
        f"New Line.{b} bus1={a} bus2={b} linecode=oh3 length=2 units=km normamps={amps}\n"
        f"New Load.{b} bus1={b} kv=12.47 kw=2000 pf=0.93 vminpu=0.7\n"
        for a, b, amps in (("sub", "a", 280), ("a", "b", 190), ("b", "c", 300))
    )
    master, settings = written(tmp_path, text + BASES), {"root_voltage": 1.03, "voltage_pu": (0.9, 1.05)}
    each, balanced = (evaluate(master, (1.0, 0.96), phases=one, **settings) for one in ("each", "balanced"))
    assert each.scan.attrs["audit"] == "agrees"
    assert each.mcc.mcc.values == pytest.approx(balanced.mcc.mcc.values, rel=1e-5)
    for name in ("p_lmv", "q_lmv"):
        for phase in "abc":
            assert each.lmv[f"phase_{name}"].sel(phase=phase).values == pytest.approx(
                balanced.lmv[name].values, rel=1e-4
            )
    ours, theirs = (one.procurement.attrs["scenarios"]["unconstrained"]["der_cost"] for one in (each, balanced))
    assert ours == pytest.approx(theirs, rel=0.01)


def bought_der(result, sites):
    one = result.procurement.isel(scenario=0, time=0)
    return np.array([sites.of_table(one[f"phase_{name}"].values) for name in ("p_der_kw", "q_der_kvar")]) / 1e3


def test_opt3_clears_the_overload_in_opendss_at_nearly_the_least_cost():
    scenario = {"nodes": ["cross", "school", "farm"], "max_kw": 250, "max_kvar": 60}
    result, case = evaluate(BIRCH, scenarios={"few": scenario}, **LIMITS), case_of(BIRCH, 1.0, **LIMITS)
    network, sites = case.network, case.network.sites
    der, ampacity = bought_der(result, sites), network.branches.ampacity_a
    assert (np.abs(sites.total(np.abs(der.T))) <= [0.25 + 1e-9, 0.06 + 1e-9]).all()
    theirs = OpenDss(BIRCH)
    for k in np.flatnonzero(der.any(axis=0)):
        bus = f"{network.buses.name[sites.owner[k]]}.{sites.phase[k] + 1}"
        theirs.run(
            f"new load.der{k} bus1={bus} phases=1 kv=7.2 kw={-1e3 * der[0, k]} kvar={-1e3 * der[1, k]} vminpu=0.5"
        )
    assert (theirs.run("solve tolerance=1e-10").worst_amps(network) - ampacity).max() == pytest.approx(0, abs=0.01)

    prices = np.array([sites.of_table(result.lmv[f"phase_{name}"].values[0]) for name in ("p_lmv", "q_lmv")])
    (own,) = np.nonzero(np.isin(network.buses.name[sites.owner], scenario["nodes"]))
    sign = np.array([np.ones(len(own)), np.where(prices[1, own] >= 2, 1, -1)])

    def after(x):
        tried = np.zeros(der.shape)
        tried[:, own] = sign * x.reshape(2, -1)
        point = case.operate(np.arange(1), tried[..., None])
        room = np.append(
            ampacity[network.conductors.owner] - point.current_a[:, 0], [[0.25], [0.06]] - x.reshape(2, 3, 3).sum(2)
        )
        return [40, 2] @ point.imported[:, 0] + (prices * tried).sum(), room

    start, limits = np.abs(der[:, own]).ravel(), {"type": "ineq", "fun": lambda x: after(x)[1]}
    best = minimize(
        lambda x: after(x)[0], start, method="SLSQP", bounds=[(0, 1)] * 18, constraints=limits, options={"eps": 1e-4}
    )
    paid = float((result.procurement.p_cost + result.procurement.q_cost).sum())
    assert after(start)[0] - best.fun < 0.01 * paid


def test_too_little_der_gives_the_most_relief():
    result = evaluate(BIRCH, scenarios={"small": {"nodes": ["lane"], "max_kw": 100, "max_kvar": 0}}, **LIMITS)
    bought = result.procurement.swap_dims(node="node_name").isel(scenario=0, time=0)
    assert bought.status == HourStatus.UNRELIEVED
    assert 0 < bought.phase_p_der_kw.sel(node_name="lane", phase="b") <= 100
    assert said(result, "leaves", "overloaded")


def test_a_voltage_project_buys_on_the_low_phase():
    ratings = {"exit": 900, "east": 900}
    result = evaluate(BIRCH, project={"voltage_cost": 5000}, voltage_pu=(0.965, 1.06), ampacity_a=ratings)
    case = case_of(BIRCH, 1.0, voltage_pu=(0.965, 1.06))
    der = bought_der(result, case.network.sites)
    assert result.mcc.phase_voltage_mcc.sum("node").argmax("phase") == 1
    assert case.operate(np.arange(1), der[..., None]).voltage_pu.min() == pytest.approx(0.965, abs=2e-5)
    assert result.procurement.unrelieved_pu.item() == 0


def test_reverse_flow_on_one_phase_needs_der_that_absorbs(tmp_path):
    text = BIRCH.read_text() + "New Generator.sun bus1=lane.2 phases=1 kv=7.2 kw=1300 pf=1 vmaxpu=1.3 status=fixed\n"
    result = evaluate(
        written(tmp_path, text), (0.5, 1.0), scenarios={"in": {}, "both": {"real": "both"}}, voltage_pu=(0.9, 1.1)
    )
    assert result.scan.status[0] == HourStatus.REVERSE_FLOW
    first = result.procurement.swap_dims(node="node_name").isel(time=0)
    assert first.unrelieved_a.values.astype(bool).tolist() == [True, False]
    assert first.phase_p_der_kw.sel(scenario="both", node_name="lane", phase="b") < -100
