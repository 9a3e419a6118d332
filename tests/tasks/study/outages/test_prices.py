"""LMVs and purchases with something out, against pandapower in every state."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

from tasks.stages.in_memory import build_context
from tests.support.studies import evaluate
from tests.support.substations import restored, tied_feeders, two_banks

BANKS = {"upgrades": [{"branch": f"trafo:{k}", "cost": 3e5, "added_mva": 5} for k in (0, 1)]}
SPEC = {"outages": "sources", "switches": [0, 1], "emergency": 1.15}


def studied(net, load=(1.0, 0.95, 0.5), project=BANKS, spec=SPEC, **settings):
    return evaluate(net, load, project=project, root_voltage="source", ext_grid=0, contingencies=spec, **settings)


def states(net, result, emergency, load=1.0):
    return [restored(net, result, outage, emergency, load) for outage in ("", *result.scan.outage.to_numpy())]


def worst_overload(oracles, root_pu, **injections):
    return pd.concat([one.solve(root_pu, **injections).overload_a for one in oracles], axis=1).max(axis=1)


@pytest.mark.parametrize("sources", [1, 2])
def test_lmvs_are_the_slopes_of_each_overload_in_its_worst_state(sources):
    net = two_banks(sources)
    net.line.loc[[0, 2], "max_i_ka"] = 0.5
    result = studied(net, project=BANKS | {"cost": 1e5})
    oracles, mcc = states(net, result, 1.15), result.mcc.mcc.to_series()
    assert len(mcc) == {1: 4, 2: 2}[sources]

    def cost(**injection):
        overload, bought = worst_overload(oracles, 1.04, **injection), oracles[0].net.res_ext_grid.sum()
        return 40 * (bought.p_mw + 0.05 * bought.q_mvar) + mcc @ overload[mcc.index]

    for bus, power, name in ((4, "p_mw", "p_lmv"), (5, "p_mw", "p_lmv"), (6, "q_mvar", "q_lmv")):
        slope = (cost(**{power: {bus: -1e-4}}) - cost(**{power: {bus: 1e-4}})) / 2e-4
        assert float(result.lmv[name].sel(node=bus)[0]) == pytest.approx(slope, rel=1e-4)


def test_a_cost_is_spread_once_and_a_node_that_is_cut_off_gets_no_value():
    net = two_banks(mw=(3, 3, 5, 4))
    once = studied(net, spec={"outages": ["line:1"], "switches": [1]})
    twice = studied(net, spec={"outages": ["line:1", "line:0"], "switches": [1]})
    for result in (once, twice):
        assert result.mcc.attrs["annual_wires_cost"] == pytest.approx(0.15 * 3e5)
    worst = twice.scan.outage_overload_a.max("outage")
    assert twice.scan.overload_a.max("time").to_numpy() == pytest.approx(worst.to_numpy())
    congestion = once.lmv.p_congestion.isel(time=0)
    assert congestion.sel(node=4) > congestion.sel(node=5) > 0 == congestion.sel(node=3)

    net.trafo.loc[1, "sn_mva"], net.switch.loc[0, "closed"] = 5, True
    net.trafo.loc[0, "sn_mva"] = 11
    parallel = studied(net, spec={"outages": ["trafo:1"]})
    assert (parallel.lmv.p_congestion.sel(node=[3, 6]) > 0).all()


@pytest.mark.parametrize(("seed", "sources"), [(0, 1), (1, 3), (2, 2)])
def test_a_purchase_leaves_no_overload_in_any_state(seed, sources):
    net, scenarios = (
        tied_feeders(seed, sources),
        {"free": {}, "small": {"nodes": "loads", "max_kw": 450, "max_kvar": 150}},
    )
    spec = {"outages": "sources", "switches": "all", "max_operations": 1}
    result = studied(net, (1.0,), {"cost": 1e5}, spec, scenarios=scenarios, voltage_pu=[0.9, 1.05])
    oracles = states(net, result, 1.0)
    assert worst_overload(oracles, 1.03).max() > 10
    for name in scenarios:
        bought = result.procurement.sel(scenario=name).isel(time=0)
        left = pd.concat([one.with_procurement(bought).overload_a for one in oracles])
        assert left.max() == pytest.approx(float(bought.unrelieved_a), abs=1e-3)
        assert name == "small" or left.max() == 0
    assert bought.p_der_kw.max() <= 450 + 1e-3


def test_a_purchase_costs_what_a_general_solver_finds():
    net, limits = two_banks(), {"nodes": [3, 4, 5, 6], "max_kw": 700, "max_kvar": 300}
    result = studied(net, (1.0,), scenarios={"some": limits})
    case = build_context(
        net,
        {
            "load": {"shape": pd.Series([1.0], result.scan.time)},
            "price": 40.0,
            "root_voltage": "source",
            "contingencies": SPEC,
        },
        {},
    ).case
    lmv = np.array([result.lmv[name].sel(node=limits["nodes"])[0] for name in ("p_lmv", "q_lmv")]).ravel()

    def point(x):
        der = np.zeros((2, len(case.network.sites), 1))
        der[:, limits["nodes"], 0] = x.reshape(2, 4)
        return case.operate(np.array([0]), der)

    def cost(x):
        return (lmv @ x + [40, 2] @ point(x).imported[:, 0]) / lmv.max()

    def room(x):
        return (point(x).rating_a - point(x).current_a)[np.isfinite(point(x).rating_a)]

    bounds = [(0, 0.7)] * 4 + [(0, 0.3)] * 4
    theirs = minimize(cost, np.full(8, 0.3), method="SLSQP", bounds=bounds, constraints={"type": "ineq", "fun": room})
    bought = result.procurement.sel(node=limits["nodes"]).squeeze()
    ours = np.append(bought.p_der_kw, bought.q_der_kvar) / 1e3
    assert theirs.success and room(ours).min() >= 0
    assert cost(ours) == pytest.approx(theirs.fun, rel=1e-3)


def test_outages_that_never_bind_change_no_number():
    net = two_banks(mw=(1, 2, 1, 1))
    net.line.loc[1, "max_i_ka"] = 0.08
    plain = evaluate(net, (1.0, 0.9), root_voltage="source")
    secured = studied(net, (1.0, 0.9), {"cost": 1000}, {"outages": ["trafo:1"], "switches": [0], "emergency": 2})
    for name in ("mcc", "lmv", "procurement"):
        xr.testing.assert_allclose(getattr(secured, name), getattr(plain, name), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_screen_loses_nothing(seed):
    rng, net = np.random.default_rng(seed), tied_feeders(seed, 2)
    net.load["type"] = rng.choice(["homes", "shops"], len(net.load))
    pp.create_sgens(net, rng.choice(net.load.bus, 3), 2.0)
    time, clock = pd.date_range("2021", periods=8760, freq="h"), np.arange(8760) * 2 * np.pi
    season = 0.7 - 0.3 * np.cos(clock / 8760)
    homes, shops, sun = (
        pd.Series(season * (mean + np.sin(clock / 24 - late)).clip(0) * rng.uniform(0.7, 1, 8760), time)
        for mean, late in ((1.5, 3.0), (1.2, 1.8), (0, 1.6))
    )
    settings = {
        "load": {"classes": {"homes": homes, "shops": shops}, "scale": 1.7},
        "generation": {"shape": sun},
        "contingencies": {"outages": "sources", "switches": "all", "max_operations": 1},
    }
    case = build_context(net, settings | {"price": 40.0, "ext_grid": 0}, {}).case
    screened, whole = (case.network.findings(case.demand, screen) for screen in (True, False))
    assert any(len(one.hour) for one in whole)
    for ours, theirs in zip(screened, whole, strict=True):
        assert ours.hours_solved < 0.8 * theirs.hours_solved
        for field in ("conductor", "hour", "current_a", "peak_loading"):
            assert getattr(ours, field) == pytest.approx(getattr(theirs, field))
