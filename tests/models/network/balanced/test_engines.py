"""One suite for every engine: agreement, and a true answer in each hard hour."""

from functools import partial

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from lmv import HourStatus
from models.solvers.failure import SolverFailure
from models.status import SolvedBy
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import as_in_paper, hourly, said

SCENARIOS = {
    "relieving": {},
    "free": {"reactive": "free"},
    "bounded": {"nodes": "loads", "max_kw": 450, "max_kvar": 200},
}
WIRES = {"cost": 1000, "upgrades": [{"branch": f"trafo:{k}", "cost": 200, "added_ampacity_a": 20} for k in (0, 1)]}


def only(result, scenario=0):
    return result.procurement.isel(scenario=scenario, time=0)


def opt3_objective(net, result, scenario, h, load):
    """The paper's `cP·P0 + cQ·Q0 + Σ λ·DER`, less its value with no DER. Imports are pandapower's."""
    hour, lmv = result.procurement.isel(scenario=scenario, time=h), result.lmv.isel(time=h)
    oracle, price, no_mcc = Oracle(net, load), float(lmv.p_energy[0]), 0 * result.mcc.mcc.to_series()
    before = oracle.solve(result.scan.root_voltage_pu[h]).cost(price, no_mcc)
    paid = float((lmv.p_lmv * hour.p_der_kw + lmv.q_lmv * hour.q_der_kvar).sum()) / 1e3
    return oracle.with_procurement(hour).cost(price, no_mcc) + paid - before


@pytest.mark.parametrize("limits", [(0.85, 1.05), (0.85, 1.0)])
def test_engines_agree_with_transformers_cables_and_shunts(engine, limits):
    net, load = networks.substation(), (1.0, 0.95, 0.3)
    run = partial(as_in_paper, net, load, (40, 900, 25), WIRES, scenarios=SCENARIOS, voltage_pu=limits, lmv_hours="all")
    ours, native = run(engine=engine), run()
    assert ours.mcc.sizes["branch"] == 3
    np.testing.assert_allclose(ours.scan.overload_a, native.scan.overload_a, atol=0.01)
    for name in ("p_lmv", "q_lmv"):
        np.testing.assert_allclose(ours.lmv[name], native.lmv[name], rtol=1e-4)
    for part in ("loss", "congestion", "voltage"):
        np.testing.assert_allclose(
            ours.lmv[f"p_{part}"], native.lmv[f"p_{part}"], atol=1e-4 * float(native.lmv.p_lmv.max())
        )
    assert not ours.procurement.unrelieved_a.any()
    for scenario in range(len(SCENARIOS)):
        for h in (0, 1):
            expected = opt3_objective(net, native, scenario, h, load[h])
            assert opt3_objective(net, ours, scenario, h, load[h]) == pytest.approx(expected, rel=1e-3)
    by_solver = [engine != "native"] * 2 + [False]
    assert (ours.scan.solved_by > SolvedBy.SWEEP).values.tolist() == by_solver
    assert (ours.lmv.solved_by > SolvedBy.SWEEP).values.tolist() == by_solver


def test_an_ordinary_hour_is_solved_as_the_papers_relaxation(engine):
    result = as_in_paper(networks.chain(), engine=engine)
    expected = SolvedBy.SWEEP if engine == "native" else SolvedBy.RELAXATION
    assert result.scan.solved_by.item() == result.lmv.solved_by.item() == expected
    assert result.procurement.solved_by.item() == SolvedBy.RELAXATION
    assert result.scan.status.item() == result.lmv.status.item() == result.procurement.status.item() == HourStatus.OK


def test_opt3_is_as_cheap_as_a_general_optimiser_on_pandapower():
    net = networks.chain()
    result = as_in_paper(net, scenarios={"two": {"nodes": [2, 3], "reactive": "free"}})
    lmv, oracle, no_mcc = result.lmv.isel(time=0), Oracle(net), 0 * result.mcc.mcc.to_series()
    prices = np.concatenate([lmv.p_lmv[2:], lmv.q_lmv[2:]])
    before = oracle.solve(1.05).cost(40, no_mcc)

    def solved(x):
        return oracle.solve(1.05, {2: x[0], 3: x[1]}, {2: x[2], 3: x[3]})

    best = minimize(
        lambda x: (solved(x).cost(40, no_mcc) + prices @ x - before) / 100,
        [0.05, 0.05, 0.0, 0.0],
        bounds=[(0, 1), (0, 1), (-1, 1), (-1, 1)],
        constraints={"type": "ineq", "fun": lambda x: 1 - solved(x).current_a["line:1"] / 100},
        method="SLSQP",
        options={"eps": 1e-6, "ftol": 1e-6},
    )
    assert best.success
    assert opt3_objective(net, result, 0, 0, 1.0) == pytest.approx(100 * best.fun, rel=1e-3)


@pytest.mark.parametrize("price", [0.0, -10.0])
def test_no_losses_are_invented_at_a_price_of_zero_or_less(engine, price):
    net = networks.chain()
    result = as_in_paper(net, price=price, engine=engine)
    oracle, hour = Oracle(net), result.lmv.isel(time=0, node=3)
    np.testing.assert_allclose(result.scan.peak_current_a, oracle.solve(1.05).current_a, atol=0.01)
    expected = oracle.lmv(3, price, result.mcc.mcc.to_series(), partial(oracle.solve, 1.05))
    assert [float(hour.p_lmv), float(hour.q_lmv)] == pytest.approx(expected, rel=1e-4)
    assert hour.status == only(result).status == HourStatus.NONPOSITIVE_PRICE
    assert oracle.with_procurement(only(result)).current_a["line:1"] == pytest.approx(100, abs=0.02)
    assert only(result).p_der_kw.sel(node=1) == pytest.approx(0, abs=0.1)


def test_reverse_flow_needs_absorption(engine):
    net = networks.exporting()
    result = as_in_paper(net, engine=engine, scenarios={"inject": {}, "both": {"real": "both"}})
    oracle, hour = Oracle(net), result.lmv.isel(time=0, node=3)
    root = partial(oracle.highest, 1.05, net.bus.index, float(result.scan.root_voltage_pu[0]))
    expected = oracle.lmv(3, 40.0, result.mcc.mcc.to_series(), root)
    assert [float(hour.p_lmv), float(hour.q_lmv)] == pytest.approx(expected, rel=1e-4)
    assert hour.p_lmv < hour.p_energy
    assert result.scan.status.item() == hour.status == HourStatus.REVERSE_FLOW

    inject, both = only(result, 0), only(result, 1)
    assert inject.status == HourStatus.UNRELIEVED
    assert inject.unrelieved_a == pytest.approx(oracle.with_procurement(inject).overload_a.max(), abs=1e-4)
    assert inject.unrelieved_a > 0.9 * result.mcc.max_overload_a.item()
    assert inject.p_der_kw.min() >= 0
    assert said(result, "scenario inject", "line:1", "real: both")
    assert both.unrelieved_a == 0
    assert both.p_der_kw.sum() < -300
    assert both.p_cost > 0
    assert oracle.with_procurement(both).current_a["line:1"] == pytest.approx(100, abs=0.05)


def test_an_upper_voltage_limit_binds_in_opt3(engine):
    """The only DER sits behind a long line, so relief raises its voltage to the limit."""
    net = networks.chain(amps=(400, 80, 400), load_mw=(0.3, 2.4, 0.01))
    net.line.loc[2, ["r_ohm_per_km", "x_ohm_per_km"]] = 12.0, 6.0
    own = {"root_voltage": 1.0, "voltage_pu": (0.9, 1.03), "scenarios": {"far": {"nodes": [3]}}}
    result = as_in_paper(net, engine=engine, **own)
    replayed = Oracle(net).with_procurement(only(result))
    assert replayed.voltage_pu.max() == pytest.approx(1.03, abs=2e-5)
    assert only(result).unrelieved_a == pytest.approx(replayed.overload_a.max(), abs=0.02)
    assert only(result).unrelieved_a == pytest.approx(float(only(as_in_paper(net, **own)).unrelieved_a), abs=0.02)

    net.line.loc[1, "max_i_ka"] = 0.0981
    result = as_in_paper(net, engine=engine, **own)
    replayed = Oracle(net).with_procurement(only(result))
    assert only(result).status == HourStatus.VOLTAGE_LIMITED
    assert replayed.voltage_pu.max() == pytest.approx(1.03, abs=2e-5)
    assert replayed.overload_a.max() <= 0.02
    expected = opt3_objective(net, as_in_paper(net, **own), 0, 0, 1.0)
    assert opt3_objective(net, result, 0, 0, 1.0) == pytest.approx(expected, rel=1e-3)


def test_no_root_voltage_meets_both_limits(engine):
    net = networks.chain()
    result = as_in_paper(net, engine=engine, voltage_pu=(1.035, 1.04))
    lowest = Oracle(net).solve(1.04).voltage_pu.min()
    assert result.scan.root_voltage_pu.item() == pytest.approx(1.04)
    assert result.scan.undervoltage_pu.item() == pytest.approx(1.035 - lowest, abs=1e-6)
    assert result.scan.status.item() == only(result).status == HourStatus.UNDERVOLTAGE
    assert result.lmv.p_congestion.max() > 0
    assert said(result, "lower voltage limit")
    replayed = Oracle(net).with_procurement(only(result))
    assert replayed.current_a["line:1"] == pytest.approx(100, abs=0.02)
    assert replayed.voltage_pu.min() > lowest


def test_a_fixed_root_voltage_records_overvoltage(engine):
    result = as_in_paper(
        networks.exporting(r=2.0), engine=engine, root_voltage=1.04, scenarios={"both": {"real": "both"}}
    )
    assert result.scan.status.item() == HourStatus.OVERVOLTAGE
    assert result.scan.overvoltage_pu.item() == pytest.approx(result.scan.max_voltage_pu.item() - 1.05)
    assert only(result).unrelieved_a == 0


def test_tight_bounds_give_the_most_relief(engine):
    net = networks.chain()
    result = as_in_paper(net, engine=engine, scenarios={"tiny": {"max_kw": 10, "max_kvar": 10}, "none": {"nodes": []}})
    everything = dict.fromkeys([1, 2, 3], 0.01)
    least = Oracle(net).solve(1.05, everything, everything).overload_a["line:1"]
    assert only(result).unrelieved_a == pytest.approx(least, abs=0.02)
    assert only(result).branch_unrelieved_a.sel(branch="line:1") == only(result).unrelieved_a
    assert only(result, 1).unrelieved_a == pytest.approx(result.mcc.max_overload_a.item(), abs=0.02)
    assert (result.procurement.status == HourStatus.UNRELIEVED).all()
    assert result.procurement.p_der_kw.max() <= 10
    assert said(result, "scenario tiny", "line:1", "larger DER")


def test_relieving_falls_back_to_free(engine):
    """Real power at the far node needs absorption beside it to stay within the voltage limit."""
    net = networks.chain(amps=(400, 100, 400), load_mw=(0.3, 2.4, 0.01))
    net.line.loc[2, ["r_ohm_per_km", "x_ohm_per_km"]] = 12.0, 30.0
    result = as_in_paper(
        net, engine=engine, root_voltage=1.0, voltage_pu=(0.9, 1.01), scenarios={"far": {"nodes": [3]}}
    )
    assert only(result).status == HourStatus.FREE_SIGN
    assert only(result).q_der_kvar.sel(node=3) < 0 < result.lmv.q_congestion.sel(node=3).item()
    assert Oracle(net).with_procurement(only(result)).overload_a.max() <= 0.02


def test_an_hour_past_collapse_is_flagged_and_the_others_are_kept(engine):
    net = networks.chain()
    net.load[["p_mw", "q_mvar"]] *= 100
    result = as_in_paper(net, (100.0, 1.0, 0.5), engine=engine, lmv_hours="all")
    assert result.scan.status.values.tolist() == result.lmv.status.values.tolist() == [HourStatus.COLLAPSE, 1, 1]
    assert result.scan.overload_a[0].isnull().all()
    assert result.lmv.p_lmv[0].isnull().all()
    assert result.scan.attrs["hours_unsolved"] == result.mcc.hours_overloaded.item() == 1
    assert result.procurement.status.item() == HourStatus.OK
    assert said(result, "1 hour", "no solution", "2021-07-01 00:00")


def test_a_solver_failure_is_flagged_and_the_other_hours_are_kept(engine, monkeypatch):
    from models.network.balanced.engines.native import NativeEngine
    from models.network.balanced.engines.pyomo_engine import PyomoEngine

    kind = NativeEngine if engine == "native" else PyomoEngine
    dispatch = kind.dispatch

    def failing_at_peak(self, problem):
        if problem.demand[0].sum() > 2.49:
            raise SolverFailure("stalled")
        return dispatch(self, problem)

    monkeypatch.setattr(kind, "dispatch", failing_at_peak)
    bought = as_in_paper(networks.chain(), (1.0, 0.99), engine=engine).procurement
    assert bought.status.values.tolist() == [[HourStatus.SOLVER_FAILED, HourStatus.OK]]
    assert bought.p_cost.isnull().values.tolist() == [[True, False]]
    assert bought.attrs["scenarios"]["unconstrained"]["hours_unsolved"] == 1


def test_a_line_of_no_impedance_keeps_its_rating(engine):
    net = networks.chain()
    net.line.loc[1, ["r_ohm_per_km", "x_ohm_per_km"]] = 0.0
    result = as_in_paper(net, engine=engine)
    assert result.mcc.branch.values.tolist() == ["line:1"]
    assert only(result).status == HourStatus.OK
    joined = networks.chain()
    joined.line.loc[1, "in_service"] = False
    pp.create_switch(joined, 1, 2, "b")
    oracle = Oracle(joined).with_procurement(only(result))
    taken = complex(1.0, 0.4) - complex(only(result).p_der_kw[2], only(result).q_der_kvar[2]) / 1e3
    through = taken + complex(*oracle.net.res_line.loc[2, ["p_from_mw", "q_from_mvar"]])
    assert abs(through) / (np.sqrt(3) * 12.5e-3 * oracle.voltage_pu[2]) == pytest.approx(100, abs=0.02)


@settings(max_examples=10)
@given(
    seed=st.integers(0, 10_000),
    pv_share=st.floats(0, 2),
    prices=st.tuples(st.floats(-100, 0), st.floats(0, 5000), st.floats(-100, 5000)),
    scenario=st.sampled_from(
        [{}, {"real": "both"}, {"reactive": "free", "real": "both"}, {"max_kw": 20, "max_kvar": 20}]
    ),
    root=st.sampled_from(["highest", "source"]),
)
def test_no_stored_hour_contradicts_the_exact_power_flow(engine, seed, pv_share, prices, scenario, root):
    check_stored_hours(engine, seed, pv_share, prices, scenario, root)


def check_stored_hours(engine, seed, pv_share, prices, scenario, root):
    net, load, sun = networks.random_tree(seed, 8, pv_share), (1.0, 0.3, 0.95), (0.0, 1.0, 0.2)
    own = {"generation": {"shape": hourly(*sun)}, "root_voltage": root, "voltage_pu": (0.95, 1.04)}
    networks.derate(net, as_in_paper(net, load, until="scan", **own).scan.peak_current_a.to_series(), seed)
    result = as_in_paper(net, load, prices, engine=engine, scenarios={"one": scenario}, **own)
    scan, mcc = result.scan, result.mcc.mcc.to_series()
    assert all((cube.status < HourStatus.SOLVER_FAILED).all() for cube in (scan, result.lmv, result.procurement))
    for h, time in enumerate(scan.time.values):
        oracle, root_pu = Oracle(net, load[h], sun[h]), float(scan.root_voltage_pu[h])
        before = oracle.solve(root_pu).voltage_pu.copy()
        np.testing.assert_allclose(scan.overload_a[h], oracle.overload_a[scan.branch.values], atol=0.01)
        if time not in result.lmv.time:
            continue
        priced, bought = result.lmv.sel(time=time), result.procurement.sel(time=time).isel(scenario=0)
        bus = int(abs(priced.p_congestion).idxmax())
        solve = (
            partial(oracle.highest, 1.04, net.bus.index, root_pu)
            if root == "highest"
            else partial(oracle.solve, root_pu)
        )
        ours, expected = (
            [float(priced[name].sel(node=bus)) for name in ("p_lmv", "q_lmv")],
            oracle.lmv(bus, prices[h], mcc, solve),
        )
        assert ours == pytest.approx(expected, abs=1e-4 * np.abs(expected).max() + 1e-6)
        oracle.with_procurement(bought)
        assert oracle.overload_a.max() == pytest.approx(float(bought.unrelieved_a), abs=0.03)
        assert (bought.status == HourStatus.UNRELIEVED) == (bought.unrelieved_a > 0)
        assert (oracle.voltage_pu <= np.maximum(before, 1.04) + 2e-5).all()
        assert (oracle.voltage_pu >= np.minimum(before, 0.95) - 2e-5).all()
